"""The usual laws. Their arguments may be arrays, for as many independent elements."""

import dataclasses
import functools
import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from smcjax.core.annotations import Key
from smcjax.core.inputs import concrete
from smcjax.core.pytrees import pytree
from smcjax.priors.base import Prior, Support
from smcjax.stats.saddlepoint import log_peak, log_power, stirling_remainder

_LOG_ROOT_TAU = 0.5 * math.log(math.tau)
_ANY_SIGN = ("mean", "location", "low")


class _Family(Prior):
    """Checks and broadcasts the arguments, and keeps draws and densities within the support.

    `_draw(key, *arguments)` and `_log_prob(x, *arguments)` get float arrays of one shape.
    """

    def sample(self, key: Key) -> jax.Array:
        arguments = jnp.broadcast_arrays(*self._arguments())
        return inside(self._draw(key, *arguments), self.support)

    def log_prob(self, value: ArrayLike) -> jax.Array:
        given = (jnp.asarray(part, float) for part in (value, *self.support))
        x, low, high, *arguments = jnp.broadcast_arrays(*given, *self._arguments())
        outside = (x <= low) | (x >= high)
        # A harmless point in place of one outside keeps gradients finite.
        has_end = jnp.isfinite(high)
        harmless = jnp.where(has_end, low / 2 + jnp.where(has_end, high, 0.0) / 2, 1.0)
        terms = self._log_prob(jnp.where(outside, harmless, x), *arguments)
        return jnp.where(outside, -jnp.inf, terms)

    def validate(self, name: str) -> None:
        values = {field.name: concrete(getattr(self, field.name)) for field in self._fields()}
        for field, value in values.items():
            low = values["low"] if field == "high" else -math.inf if field in _ANY_SIGN else 0
            if value is None or low is None:
                continue
            if value.dtype.kind not in "iuf" or not np.all(np.isfinite(value) & (value > low)):
                above = "" if field in _ANY_SIGN else f" above {low}"
                raise ValueError(
                    f"The {field} of the {type(self).__name__} for {name} must be a finite "
                    f"number{above}, got {value}."
                )

    def _arguments(self) -> list[jax.Array]:
        self.validate("a parameter")
        return [jnp.asarray(getattr(self, field.name), float) for field in self._fields()]

    def _fields(self) -> tuple[dataclasses.Field, ...]:
        return dataclasses.fields(self)  # type: ignore[arg-type]

    def _draw(self, key: Key, *arguments: jax.Array) -> jax.Array:
        raise NotImplementedError

    def _log_prob(self, x: jax.Array, *arguments: jax.Array) -> jax.Array:
        raise NotImplementedError


def inside(draw: jax.Array, support: Support, room: ArrayLike = 1.0) -> jax.Array:
    """A draw that has rounded to a bound or overflowed, as the nearest number within.

    It can then be multiplied or divided by `room` without leaving the floats.
    """
    low, high = (lax.stop_gradient(jnp.full_like(draw, side)) for side in support)
    floats, room = jnp.finfo(draw.dtype), jnp.full_like(draw, room)
    least = jnp.maximum(jnp.nextafter(low, high), low + floats.tiny * room)
    most = jnp.minimum(jnp.nextafter(high, low), high - floats.tiny * room)
    return jnp.clip(draw, least, jnp.minimum(most, floats.max / room))


@pytree
class _MeanAndSpread(_Family):
    """Keeps the spread as it was given, since the square of an `sd` may leave the floats.

    Its arguments are the mean and the standard deviation.
    """

    mean: ArrayLike
    variance: ArrayLike | None = None
    _: dataclasses.KW_ONLY
    sd: ArrayLike | None = None

    def __post_init__(self) -> None:
        if (self.variance is None) == (self.sd is None):
            given = "neither" if self.sd is None else "both"
            raise ValueError(f"{type(self).__name__} takes either sd= or variance=, got {given}.")

    def __repr__(self) -> str:
        given = (f"{field.name}={getattr(self, field.name)!r}" for field in self._fields())
        return f"{type(self).__name__}({', '.join(given)})"

    def _fields(self) -> tuple[dataclasses.Field, ...]:
        unused = "sd" if self.sd is None else "variance"
        return tuple(field for field in super()._fields() if field.name != unused)

    def _arguments(self) -> list[jax.Array]:
        mean, spread = super()._arguments()
        return [mean, jnp.sqrt(spread) if self.sd is None else spread]


@pytree
class Normal(_MeanAndSpread):
    """A normal law, by its mean and either `sd=` or `variance=`.

    A second argument that is not named is the variance.

    >>> round(float(Normal(mean=0.0, sd=10.0).log_prob(10.0)), 3)
    -3.722
    """

    __repr__ = _MeanAndSpread.__repr__

    # A coefficient's units are unknown, and a blind step could overflow the link.
    spread: ClassVar[float] = 0.0

    def start(self, typical: jax.Array) -> jax.Array:
        return jnp.asarray(self.mean, float)

    def _draw(self, key: Key, *arguments: jax.Array) -> jax.Array:
        return _draw_normal(key, *arguments)

    def _log_prob(self, x: jax.Array, *arguments: jax.Array) -> jax.Array:
        return _log_normal(x, *arguments)


@pytree
class StudentT(_Family):
    """The law of location + scale · t, where t is Student's with `df` degrees of freedom.

    >>> round(float(StudentT(df=1.0).log_prob(0.0)), 3)
    -1.145
    """

    df: ArrayLike
    location: ArrayLike = 0.0
    scale: ArrayLike = 1.0

    spread: ClassVar[float] = 0.0

    def start(self, typical: jax.Array) -> jax.Array:
        return jnp.asarray(self.location, float)

    def _draw(self, key: Key, *arguments: jax.Array) -> jax.Array:
        df, location, scale = arguments
        return location + scale * jax.random.t(key, df, df.shape)

    def _log_prob(self, x: jax.Array, *arguments: jax.Array) -> jax.Array:
        df, location, scale = arguments
        half = df / 2
        over_normal = stirling_remainder(half + 0.5) - stirling_remainder(half)
        over_normal += (half - 0.5) * jnp.log1p(1 / df) - 0.5
        peak = over_normal - jnp.log(scale) - _LOG_ROOT_TAU
        return peak - (half + 0.5) * _log1p_square((x - location) / scale / jnp.sqrt(df))


@pytree
class LogNormal(_MeanAndSpread):
    """The law of a number whose logarithm is `Normal` with these arguments.

    >>> round(float(LogNormal(mean=0.0, sd=1.0).log_prob(1.0)), 3)
    -0.919
    """

    __repr__ = _MeanAndSpread.__repr__

    positive: ClassVar[bool] = True

    def start(self, typical: jax.Array) -> jax.Array:
        mean, sd = self._arguments()
        return (mean + sd**2 * jnp.log(typical)) / (1 + sd**2)

    def _draw(self, key: Key, *arguments: jax.Array) -> jax.Array:
        return jnp.exp(_draw_normal(key, *arguments))

    def _log_prob(self, x: jax.Array, *arguments: jax.Array) -> jax.Array:
        return _log_normal(jnp.log(x), *arguments) - jnp.log(x)


@pytree
class Gamma(_Family):
    """The density proportional to v^(shape-1) exp(-rate v).

    >>> round(float(Gamma(shape=1.0, rate=1.0).log_prob(3.0)), 3)
    -3.0
    """

    shape: ArrayLike
    rate: ArrayLike

    positive: ClassVar[bool] = True

    def start(self, typical: jax.Array) -> jax.Array:
        shape, rate = self._arguments()
        return jnp.log((shape + 1) / (1 / typical + rate))

    def _draw(self, key: Key, *arguments: jax.Array) -> jax.Array:
        shape, rate = arguments
        return jnp.exp(jax.random.loggamma(key, shape) - jnp.log(rate))

    def _log_prob(self, x: jax.Array, *arguments: jax.Array) -> jax.Array:
        shape, rate = arguments
        return _log_gamma(rate * x, jnp.log(rate) + jnp.log(x), shape, 1) + jnp.log(rate)


@pytree
class InverseGamma(_Family):
    """The density proportional to v^(-shape-1) exp(-scale / v), the usual prior of a variance.

    >>> round(float(InverseGamma(shape=1.0, scale=1.0).log_prob(1.0)), 3)
    -1.0
    """

    shape: ArrayLike
    scale: ArrayLike

    positive: ClassVar[bool] = True

    def start(self, typical: jax.Array) -> jax.Array:
        shape, scale = self._arguments()
        return jnp.log((typical + scale) / (shape + 1))

    def _draw(self, key: Key, *arguments: jax.Array) -> jax.Array:
        shape, scale = arguments
        return jnp.exp(jnp.log(scale) - jax.random.loggamma(key, shape))

    def _log_prob(self, x: jax.Array, *arguments: jax.Array) -> jax.Array:
        shape, scale = arguments
        return _log_gamma(scale / x, jnp.log(scale) - jnp.log(x), shape, -1) - jnp.log(scale)


@pytree
class Exponential(_Family):
    """The density rate · exp(-rate v), whose mean is 1 / rate.

    >>> float(Exponential(rate=1.0).log_prob(2.0))
    -2.0
    """

    rate: ArrayLike

    positive: ClassVar[bool] = True

    def start(self, typical: jax.Array) -> jax.Array:
        return -jnp.log(1 / typical + self.rate)

    def _draw(self, key: Key, *arguments: jax.Array) -> jax.Array:
        (rate,) = arguments
        return jax.random.exponential(key, rate.shape) / rate

    def _log_prob(self, x: jax.Array, *arguments: jax.Array) -> jax.Array:
        (rate,) = arguments
        return jnp.log(rate) - rate * x


@pytree
class HalfNormal(_Family):
    """The law of |z| · scale for a standard normal z: a light-tailed prior for a deviation.

    >>> round(float(HalfNormal(scale=1.0).log_prob(1.0)), 3)
    -0.726
    """

    scale: ArrayLike

    positive: ClassVar[bool] = True

    def start(self, typical: jax.Array) -> jax.Array:
        return jnp.log(jnp.minimum(typical, self.scale))

    def _draw(self, key: Key, *arguments: jax.Array) -> jax.Array:
        (scale,) = arguments
        return scale * jnp.abs(jax.random.normal(key, scale.shape))

    def _log_prob(self, x: jax.Array, *arguments: jax.Array) -> jax.Array:
        (scale,) = arguments
        return -0.5 * (x / scale) ** 2 - jnp.log(scale / 2) - _LOG_ROOT_TAU


@pytree
class HalfCauchy(_Family):
    """The density proportional to 1 / (1 + (v / scale)²): a heavy-tailed prior for a deviation.

    >>> round(float(HalfCauchy(scale=1.0).log_prob(1.0)), 3)
    -1.145
    """

    scale: ArrayLike

    positive: ClassVar[bool] = True

    def start(self, typical: jax.Array) -> jax.Array:
        return jnp.log(typical)

    def _draw(self, key: Key, *arguments: jax.Array) -> jax.Array:
        (scale,) = arguments
        return scale * jnp.abs(jax.random.cauchy(key, scale.shape))

    def _log_prob(self, x: jax.Array, *arguments: jax.Array) -> jax.Array:
        (scale,) = arguments
        return -_log1p_square(x / scale) - jnp.log(scale * (math.pi / 2))


@pytree
class Uniform(_Family):
    """A flat density between two bounds, such as those of a stable autoregression.

    >>> Uniform(-1.0, 1.0).log_prob(jnp.array([0.0, 2.0])).round(3)
    Array([-0.693,   -inf], dtype=float32)
    """

    low: ArrayLike
    high: ArrayLike

    @property
    def support(self) -> Support:
        return self.low, self.high

    def start(self, typical: jax.Array) -> jax.Array:
        return jnp.zeros((), float)

    def _draw(self, key: Key, *arguments: jax.Array) -> jax.Array:
        low, high = arguments
        return jax.random.uniform(key, low.shape, minval=low, maxval=high)

    def _log_prob(self, x: jax.Array, *arguments: jax.Array) -> jax.Array:
        low, high = arguments
        return jnp.where(jnp.isnan(x), x, -jnp.log(high - low))


@pytree
class Beta(_Family):
    """The density proportional to (v - low)^(a-1) (high - v)^(b-1).

    >>> persistence = Beta(20.0, 1.5, low=-1.0, high=1.0)
    >>> persistence.support
    (-1.0, 1.0)
    """

    a: ArrayLike
    b: ArrayLike
    low: ArrayLike = 0.0
    high: ArrayLike = 1.0

    @property
    def support(self) -> Support:
        return self.low, self.high

    def start(self, typical: jax.Array) -> jax.Array:
        a, b, *_ = self._arguments()
        return jnp.log(a / b)

    def _draw(self, key: Key, *arguments: jax.Array) -> jax.Array:
        a, b, low, high = arguments
        log_a, log_b = jax.random.loggamma(key, jnp.stack([a, b]))
        return jax.nn.sigmoid(log_a - log_b) * high + jax.nn.sigmoid(log_b - log_a) * low

    def _log_prob(self, x: jax.Array, *arguments: jax.Array) -> jax.Array:
        a, b, low, high = arguments
        width = high - low
        return _log_beta((x - low) / width, (high - x) / width, a, b) - jnp.log(width)


@jax.jit
def _log_beta(p: jax.Array, q: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
    """log(p^(a - 1) q^(b - 1) / B(a, b)), where q = 1 - p."""
    total, gap = a + b, a * q - b * p
    log_total = jnp.log(total)
    peak = log_peak(a, b) + jnp.log(a) + jnp.log(b) + log_total
    first = log_power(a, total * p, gap, log_total + jnp.log(p), 1)
    return peak + first + log_power(b, total * q, -gap, log_total + jnp.log(q), 1)


def _draw_normal(key: Key, mean: jax.Array, sd: jax.Array) -> jax.Array:
    return mean + sd * jax.random.normal(key, mean.shape)


def _log_normal(x: jax.Array, mean: jax.Array, sd: jax.Array) -> jax.Array:
    return -0.5 * ((x - mean) / sd) ** 2 - jnp.log(sd) - _LOG_ROOT_TAU


@functools.partial(jax.jit, static_argnames="less")
def _log_gamma(z: jax.Array, log_z: jax.Array, shape: jax.Array, less: int) -> jax.Array:
    """log(z^(shape - less) exp(-z) / Γ(shape)). `log_z` stands in where z underflows."""
    is_sound = (z > jnp.finfo(z.dtype).tiny) & jnp.isfinite(z)
    log_z = jnp.where(is_sound, jnp.log(jnp.where(is_sound, z, 1.0)), log_z)
    return jnp.log(shape) - stirling_remainder(shape) + log_power(shape, z, shape - z, log_z, less)


def _log1p_square(z: jax.Array) -> jax.Array:
    """log(1 + z²), also where z² would overflow."""
    larger = jnp.maximum(jnp.abs(z), 1.0)
    return 2 * jnp.log(larger) + jnp.log1p((jnp.minimum(jnp.abs(z), 1.0) / larger) ** 2)

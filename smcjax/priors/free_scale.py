"""The law of a prior's logarithm or logit, for the priors whose mass may lie beyond the floats.

Nine tenths of a Gamma(0.001, 0.001) are below the least float32, but its logarithm is an ordinary
number. The samplers draw and weigh that, and only the model sees a value that has been clipped.
"""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from smcjax.core.annotations import Key
from smcjax.priors.base import Prior, adapted_in
from smcjax.priors.families import Beta, Gamma, InverseGamma, LogNormal, Normal
from smcjax.priors.squared import Squared
from smcjax.stats.saddlepoint import log_peak, stirling_remainder

_Shape = tuple[int, ...]

# This far from its mode, the log density of a logit is a straight line.
_STRAIGHT = 60.0


class LogGamma(NamedTuple):
    """The law of power · log v, where v has a gamma law."""

    shape: ArrayLike
    rate: ArrayLike
    power: float = 1.0

    @property
    def width(self) -> jax.Array:
        """The length of its longer tail."""
        return abs(self.power) / jnp.asarray(self.shape, float)

    def sample(self, key: Key, size: _Shape) -> jax.Array:
        shape, rate = _broadcast(size, self.shape, self.rate)
        return self.power * (jax.random.loggamma(key, shape) - jnp.log(rate))

    def log_prob(self, x: jax.Array) -> jax.Array:
        shape, rate = _aligned(x, self.shape, self.rate)
        # The quotient keeps more digits than a difference of logs, but may leave the floats.
        log_mean = jnp.log(shape / rate)
        log_mean = jnp.where(jnp.isfinite(log_mean), log_mean, jnp.log(shape) - jnp.log(rate))
        excess = x / self.power - log_mean
        peak = jnp.log(shape / abs(self.power)) - stirling_remainder(shape)
        return peak - shape * (jnp.expm1(excess) - excess)


class LogOfLogNormal(NamedTuple):
    """The law of power · z, where z is normal."""

    normal: Normal
    power: float = 1.0

    @property
    def width(self) -> jax.Array:
        return self.power * self.normal._arguments()[1]

    def sample(self, key: Key, size: _Shape) -> jax.Array:
        return self.power * self.normal._draw(key, *_broadcast(size, *self.normal._arguments()))

    def log_prob(self, x: jax.Array) -> jax.Array:
        return self.normal.log_prob(x / self.power) - jnp.log(self.power)


class LogitBeta(NamedTuple):
    """The law of log(p / (1 - p)), where p has a beta law."""

    a: ArrayLike
    b: ArrayLike

    @property
    def width(self) -> jax.Array:
        return 1 / jnp.minimum(*jnp.broadcast_arrays(*(jnp.asarray(x, float) for x in self)))

    def sample(self, key: Key, size: _Shape) -> jax.Array:
        log_a, log_b = jax.random.loggamma(key, jnp.stack(_broadcast(size, *self)))
        return log_a - log_b

    def log_prob(self, x: jax.Array) -> jax.Array:
        a, b = _aligned(x, *self)
        # Measured from the mode, towards the side of the smaller shape, no large terms cancel.
        smaller, larger = jnp.where(a < b, a, b), jnp.where(a < b, b, a)
        share = smaller / (a + b)
        excess = jnp.where(a < b, x, -x) - jnp.log(smaller / larger)
        near = jnp.where(excess < _STRAIGHT, excess, _STRAIGHT)
        fall = (a + b) * jnp.log1p(share * jnp.expm1(near)) - smaller * near
        return log_peak(a, b) + jnp.log(share * larger) - fall - larger * (excess - near)


FreeLaw: TypeAlias = LogGamma | LogOfLogNormal | LogitBeta


def free_law(prior: Prior) -> FreeLaw | None:
    """That of one of our families, or of the same family in NumPyro. It computes nothing."""
    given: Any = prior
    if type(prior) is Squared:
        root = free_law(given.sd)
        is_log = root is not None and not isinstance(root, LogitBeta)
        return root._replace(power=2 * root.power) if is_log else None  # type: ignore[union-attr, call-arg]
    # A subclass may have another density, so the type has to be the very same.
    if type(prior) is Gamma:
        return LogGamma(given.shape, given.rate)
    if type(prior) is InverseGamma:
        return LogGamma(given.shape, given.scale, -1.0)
    if type(prior) is LogNormal:
        return LogOfLogNormal(Normal(given.mean, given.variance, sd=given.sd))
    if type(prior) is Beta:
        return LogitBeta(given.a, given.b)
    match numpyro_family(adapted_in(prior)):
        case "Gamma", law:
            return LogGamma(law.concentration, law.rate)
        case "InverseGamma", law:
            return LogGamma(law.concentration, law.rate, -1.0)
        case "LogNormal", law:
            return LogOfLogNormal(Normal(law.loc, sd=law.scale))
        case "Beta", law:
            return LogitBeta(law.concentration1, law.concentration0)
    return None


def numpyro_family(law: Any) -> tuple[str, Any]:
    """The name of a law of NumPyro's, or "", and that law before any `expand` or `to_event`."""
    while type(law).__module__.startswith("numpyro."):
        if type(law).__name__ not in ("ExpandedDistribution", "Independent"):
            return type(law).__name__, law
        law = law.base_dist
    return "", None


def _broadcast(size: _Shape, *arguments: ArrayLike) -> list[jax.Array]:
    return [jnp.broadcast_to(jnp.asarray(argument, float), size) for argument in arguments]


def _aligned(x: jax.Array, *arguments: ArrayLike) -> list[jax.Array]:
    """Floats of the rank of x. They are not broadcast, so a law's constant is found once."""
    arrays = [jnp.asarray(argument, float) for argument in arguments]
    return [jnp.expand_dims(array, tuple(range(x.ndim - array.ndim))) for array in arrays]

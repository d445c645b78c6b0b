"""What an observation family has to provide."""

import dataclasses
from collections.abc import Mapping
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.core.annotations import Key, Seed
from smcjax.core.inputs import concrete
from smcjax.core.keys import key_at, with_generator
from smcjax.dglm.labels import as_numbers
from smcjax.dglm.priors import Parameter, Prior, as_parameter, require_parameter
from smcjax.linalg import Array
from smcjax.priors.base import is_prior

NEGLIGIBLE_LOG_VARIANCE = 1e-16  # of a log or a logit, which has no units
_STEP_SIZES = (1, 4, 0.25, *(8.0**-j for j in range(2, 10)))


class Update(NamedTuple):
    """What one observation says about the linear predictor η, whose prior moments are f and q.

    Attributes:
        shift: The posterior mean less the prior mean, f* - f.
        variance: The posterior variance q*.
        log_predictive: log p(y) under the conjugate prior.

    >>> from smcjax import dglm
    >>> update = dglm.Normal(variance=1.0).update(2.0, f=0.0, q=1.0, solved=True)
    >>> float(update.shift), float(update.variance)
    (1.0, 0.5)
    """

    shift: jax.Array
    variance: jax.Array
    log_predictive: jax.Array


class Family:
    """The law of an observation y given the linear predictor η.

    Subclass it as a pytree. A field may be a number, a prior, or an array with one value for each
    time. The methods are elementwise, and see only numbers and the values of their own times.
    `log_density` is enough for inference; `sample` and `mean` add forecasts.

    >>> import chex
    >>> from smcjax import dglm
    >>> @chex.dataclass(frozen=True)
    ... class Exponential(dglm.Family):
    ...     def log_density(self, y, eta):
    ...         return -eta - y * jnp.exp(-eta)
    >>> model = dglm.Model(Exponential(), dglm.level(variance=0.1))
    """

    stand_in: ClassVar[float] = 1.0
    """A value in the support, which is weighed in place of a missing y and then discarded."""

    def log_density(self, y: jax.Array, eta: jax.Array) -> jax.Array:
        """log p(y | η), and -inf where η is outside its range."""
        raise self._undefined("log_density")

    def sample(self, key: Key, eta: jax.Array) -> jax.Array:
        """Draw y as floats, with inf for a value too large to hold."""
        raise self._undefined("sample")

    def mean(self, eta: jax.Array) -> jax.Array:
        """E[y | η]."""
        raise self._undefined("mean")

    def update(self, y: jax.Array, f: jax.Array, q: jax.Array, solved: bool) -> Update:
        """Match a conjugate prior to the moments f and q > 0 of η, and condition it on y.

        `solved` asks for the exact match, where there is a cheaper approximate one. A family with
        no conjugate prior inherits Laplace's method under a normal prior.
        """

        def objective(shift: jax.Array) -> jax.Array:
            return self.log_density(y, f + shift) - 0.5 * shift**2 / q

        def newton(_: int, shift: jax.Array) -> jax.Array:
            slope, curvature = self.expand(y, f + shift)
            step = (q * slope - shift) / (1 + q * curvature)
            trials = jnp.stack([shift + step * size for size in _STEP_SIZES])
            heights = jax.vmap(objective)(trials)
            heights = jnp.where(heights < jnp.inf, heights, -jnp.inf)  # a density may overflow
            # Near the mode the heights differ by rounding alone, and the full step is right.
            best = jnp.where(heights[0] > heights.max(axis=0) - 1e-3, 0, heights.argmax(axis=0))
            return jnp.take_along_axis(trials, best[None], axis=0)[0]

        shift = jax.lax.fori_loop(0, 12, newton, jnp.zeros_like(f))
        gain = q * self.expand(y, f + shift)[1]
        return Update(shift, q / (1 + gain), objective(shift) - 0.5 * jnp.log1p(gain))

    def log_kernel(self, y: jax.Array, eta: jax.Array) -> jax.Array:
        """`log_density`, less any costly term that holds neither η nor an unknown parameter."""
        return self.log_density(y, eta)

    def expand(self, y: jax.Array, eta: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The slope and the curvature, at least 0, of a parabola like the log density near η."""
        ones = jnp.ones_like(eta)

        def slope_at(eta: jax.Array) -> jax.Array:
            return jax.jvp(lambda eta: self.log_kernel(y, eta), (eta,), (ones,))[1]

        slope, bend = jax.jvp(slope_at, (eta,), (ones,))
        return slope, jnp.maximum(-bend, 0.0)

    def negligible_variance(self) -> float:
        """A variance of η that `update` need not tell from zero. It is 0 if η may have units."""
        return 0.0

    def typical_predictor(self, y: jax.Array) -> jax.Array:
        """For each y, an η under which it is a usual value. The search for the mode starts here."""
        log = jnp.log(jnp.abs(y) + 0.5)
        usual = jnp.stack([jnp.zeros_like(y), y, log, -log])
        heights = jnp.nan_to_num(jax.vmap(self.log_density, (None, 0))(y, usual), nan=-jnp.inf)
        start = jnp.take_along_axis(usual, heights.argmax(axis=0)[None], axis=0)[0]
        return start + self.update(y, start, 100 * (1 + start**2), False).shift

    def typical_variance(self, y: jax.Array) -> jax.Array:
        """A rough size for the variance of a step of η, from which chains start. y may hold NaN."""
        return jnp.asarray(0.1)

    def typical_value(self, y: jax.Array) -> jax.Array:
        """A rough size for the family's own positive parameters, from which chains start."""
        return jnp.asarray(1.0)

    def validate(self, y: np.ndarray | None) -> None:
        """Raise `ValueError` for wrong fields, or for a y outside the support, where y is known."""

    def __post_init__(self) -> None:
        for name, value in self.fields().items():
            if isinstance(value, list | tuple) or hasattr(value, "to_numpy"):
                object.__setattr__(self, name, as_numbers(name, value))
            elif is_prior(value):
                object.__setattr__(self, name, as_parameter(value))

    def fields(self) -> dict[str, Parameter]:
        """The fields by name."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}  # type: ignore[arg-type]

    def covariates(self) -> dict[str, Array]:
        """The fields that vary in time."""
        return {
            name: getattr(self, name) for name, x in self.fields().items() if getattr(x, "ndim", 0)
        }

    def priors(self) -> dict[str, Prior]:
        """The fields that are unknown."""
        return {name: x for name, x in self.fields().items() if isinstance(x, Prior)}

    def at(self, times: int | slice | jax.Array) -> Self:
        """The family at one time, or at a slice of times."""
        selected = {name: jnp.asarray(x, float)[times] for name, x in self.covariates().items()}
        return self.replaced(selected)

    def replaced(self, fields: Mapping[str, Parameter]) -> Self:
        """The family with new values in some fields."""
        return dataclasses.replace(self, **fields) if fields else self  # type: ignore[type-var]

    def _undefined(self, method: str) -> ValueError:
        return ValueError(f"{type(self).__name__} does not define {method}, which this call needs.")


def fill_missing(family: Family, y: jax.Array) -> tuple[jax.Array, Family, jax.Array]:
    """Where y is present, and the family and y with harmless values where it is not."""
    present = ~jnp.isnan(y)
    gaps = {
        name: jnp.where(present | ~jnp.isnan(x), x, 1.0)
        for name, x in family.fields().items()
        if isinstance(x, jax.Array) and x.shape == y.shape and jnp.issubdtype(x.dtype, jnp.floating)
    }
    return present, family.replaced(gaps), jnp.where(present, y, family.stand_in)


def sample_numbered(family: Family, seed: Seed, number: jax.Array, eta: jax.Array) -> jax.Array:
    """`family.sample` with the `number`-th key of a seed, of the fastest kind that it accepts."""
    return with_generator("auto", lambda kind: family.sample(key_at(seed, 0, number, kind), eta))


def require_positive(family: Family, name: str, y: np.ndarray | None) -> None:
    """Refuse a field that is neither positive at every time nor a prior on positive values."""
    value = getattr(family, name)
    known = None if isinstance(value, Prior) else concrete(value)
    if name not in family.covariates() and not (known is not None and known != known):
        require_parameter(f"The family's {name}", value, "positive")
    elif known is not None:
        right = np.isfinite(known) & (known > 0)
        require_field(name, known, right, y, "it must be finite and positive")


def require_field(
    name: str, values: np.ndarray, right: np.ndarray, y: np.ndarray | None, rule: str
) -> None:
    """Refuse a field's first wrong value. It may be NaN at a time with no observation."""
    observed = np.full(values.shape, not values.ndim and (y is None or not np.isnan(y).all()))
    if values.ndim and y is not None:
        observed[: len(y)] = ~np.isnan(y)
    require_rows(name, values, ~right & (observed | ~np.isnan(values)), rule)


def require_rows(name: str, values: np.ndarray, wrong: np.ndarray, rule: str) -> None:
    """Raise a `ValueError` that names the first row at which `wrong` holds."""
    if np.any(wrong):
        position = tuple(np.argwhere(np.atleast_1d(wrong))[0])
        where = f"{name}[{position[0]}] (row {position[0] + 1})" if np.ndim(wrong) else name
        raise ValueError(f"{where} is {np.atleast_1d(values)[position]:.10g}, but {rule}.")

"""What every prior offers, and the same for another library's distribution."""

import math
from typing import Any, ClassVar, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from smcjax.core.annotations import Key, PyTree
from smcjax.core.inputs import concrete
from smcjax.core.pytrees import mixed, pytree

Support: TypeAlias = tuple[ArrayLike, ArrayLike]
"""An open interval (low, high), with an infinity for a side that has no bound."""

WHOLE_LINE = (-math.inf, math.inf)

# NumPyro's constraints that put an interval on each element and tie no two together.
_INTERVALS = {"_Real", "_GreaterThan", "_LessThan", "_Interval"}
_DRAWS_FOR_A_START = 15


class Distribution(Protocol):
    """The least that a prior provides."""

    def sample(self, key: Key) -> PyTree:
        """One draw."""

    def log_prob(self, value: PyTree) -> jax.Array:
        """The normalised log density."""


class Prior:
    """The law of a parameter.

    A prior of your own is a `smcjax.pytree` with `sample`, `log_prob` and, unless it covers the
    whole line, `support`. From those follow `value`, `log_density` and `start`, which state the
    law for a free coordinate x, as `cubs` needs it. A prior for `cubs` alone may give just these.

    >>> from smcjax import priors
    >>> prior = priors.Exponential(rate=2.0)
    >>> prior.support, round(float(prior.log_prob(0.5)), 3), float(prior.value(0.0))
    ((0.0, inf), -0.307, 1.0)
    """

    positive: ClassVar[bool] = False
    """Whether every value is above zero, so that the prior suits a variance."""
    spread: ClassVar[float] = 1.0
    """The standard deviation, in x, of the starting points of the chains."""

    @property
    def support(self) -> Support:
        """The open interval on which the density is positive."""
        return (0.0, math.inf) if self.positive else WHOLE_LINE

    def sample(self, key: Key) -> jax.Array:
        """One draw, with the shape of the prior's arguments."""
        raise NotImplementedError(f"{type(self).__name__} needs a method sample(key).")

    def log_prob(self, value: ArrayLike) -> jax.Array:
        """The normalised log density of each element, which is -inf outside the support."""
        raise NotImplementedError(f"{type(self).__name__} needs a method log_prob(value).")

    def value(self, x: jax.Array) -> jax.Array:
        """The parameter at x: x itself, a bound ± eˣ, or a logistic curve between two bounds."""
        low, high = self.support
        match _is_bound(low), _is_bound(high):
            case True, True:
                return jax.nn.sigmoid(x) * high + jax.nn.sigmoid(-x) * low
            case True, False:
                return jnp.exp(x) + low
            case False, True:
                return jnp.subtract(high, jnp.exp(x))
        return x

    def log_density(self, x: jax.Array) -> jax.Array:
        """The log density of x, with its Jacobian, up to a constant."""
        x = jnp.asarray(x, float)
        match tuple(map(_is_bound, self.support)):
            case True, True:
                return self.log_prob(self.value(x)) + jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x)
            case False, False:
                return self.log_prob(x)
        # The margin leaves room to add up many such values.
        in_range = jnp.abs(x) < 0.9 * math.log(jnp.finfo(x.dtype).max)
        x = jnp.where(in_range, x, 0.0)
        return jnp.where(in_range, self.log_prob(self.value(x)) + x, -jnp.inf)

    def start(self, typical: jax.Array) -> jax.Array:
        """An x to start from, given a rough positive size that the data suggest."""
        keys = jax.random.split(jax.random.key(0), _DRAWS_FOR_A_START)
        median = self.coordinate(jnp.median(jax.vmap(self.sample)(keys)))
        if tuple(map(_is_bound, self.support)) != (True, False):
            return median
        # The median of a vague prior may lie where no chain should start.
        suggested = jnp.log(jnp.asarray(typical, float))
        is_plausible = ~(self.log_density(suggested) < self.log_density(median) - 5)
        return jnp.where(is_plausible, suggested, median)

    def coordinate(self, value: ArrayLike) -> jax.Array:
        """The inverse of `value`."""
        (low, high), value = self.support, jnp.asarray(value, float)
        match _is_bound(low), _is_bound(high):
            case True, True:
                return jnp.log(value - low) - jnp.log(high - value)
            case True, False:
                return jnp.log(value - low)
            case False, True:
                return jnp.log(high - value)
        return value

    def validate(self, name: str) -> None:
        """Raise `ValueError` if this is no prior for the parameter `name`."""

    def is_positive(self) -> bool:
        """False if negative values are known to be possible."""
        low = concrete(self.support[0])
        return low is None or bool(np.all(low >= 0))


def is_prior(candidate: object) -> bool:
    """Whether something is one prior, ours or another library's."""
    return all(callable(getattr(candidate, method, None)) for method in ("sample", "log_prob"))


def as_prior(distribution: Distribution) -> Prior:
    """Ours as it is, and any other distribution with the methods of ours."""
    return distribution if isinstance(distribution, Prior) else _Adapted(distribution)


def adapted_in(prior: Prior) -> Any:
    """The distribution that `as_prior` wrapped, or None."""
    return prior.distribution if isinstance(prior, _Adapted) else None


@pytree
class _Adapted(Prior):
    """Reads a `support` that is a pair or one of NumPyro's constraints."""

    distribution: Any = mixed()

    @property
    def spread(self) -> float:  # type: ignore[override]
        return float(any(map(_is_bound, self.support)))

    @property
    def support(self) -> Support:
        limits = self._constraint
        if isinstance(limits, tuple | list):
            low, high = limits
        else:
            low, high = getattr(limits, "lower_bound", None), getattr(limits, "upper_bound", None)
        return -math.inf if low is None else low, math.inf if high is None else high

    def sample(self, key: Key) -> PyTree:
        return self.distribution.sample(key)

    def log_prob(self, value: PyTree) -> jax.Array:
        if not any(map(_is_bound, self.support)):
            return self.distribution.log_prob(value)
        # NumPyro's densities carry their formulas on beyond the support.
        value = jnp.asarray(value, float)
        terms = jnp.asarray(self.distribution.log_prob(value))
        value, low, high = jnp.broadcast_arrays(
            value, *(jnp.asarray(b, float) for b in self.support)
        )
        inside = jnp.all((low < value) & (value < high), tuple(range(terms.ndim, value.ndim)))
        return jnp.where(inside, terms, -jnp.inf)

    def validate(self, name: str) -> None:
        kind = type(self._constraint)
        is_numpyro = kind.__module__.startswith("numpyro")
        if is_numpyro and not _INTERVALS & {base.__name__ for base in kind.__mro__}:
            raise ValueError(
                f"The prior of {name} lives on {self._constraint}, but the samplers move each "
                "number within an interval. Put priors on free numbers, and transform those in "
                "the model."
            )

    @property
    def _constraint(self) -> Any:
        limits = getattr(self.distribution, "support", None)
        while hasattr(limits, "base_constraint"):
            limits = limits.base_constraint  # type: ignore[union-attr]
        return limits


def _is_bound(side: ArrayLike) -> bool:
    known = concrete(side)
    return known is None or bool(np.isfinite(known).any())

"""A prior on a standard deviation, for a parameter that is a variance."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from smcjax.core.annotations import Key
from smcjax.core.inputs import concrete
from smcjax.core.pytrees import pytree, static
from smcjax.priors.base import Distribution, Prior, Support, as_prior, is_prior
from smcjax.priors.families import inside


@pytree
class Squared(Prior):
    """The law of s², where s has the prior `sd`: p(v) = (p_sd(√v) + p_sd(-√v)) / (2√v).

    >>> from smcjax import priors
    >>> variance = Squared(priors.Uniform(1.0, 3.0))
    >>> variance.support, round(float(jnp.exp(variance.log_prob(4.0))), 3)
    ((1.0, 9.0), 0.125)
    """

    sd: Distribution
    # Settled when it is built, because under `jit` an infinite bound cannot be told from another.
    _support: tuple[float, float] = static(init=False, repr=False, default=(0.0, math.inf))

    positive: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not is_prior(self.sd):
            raise ValueError(f"Squared takes a prior, such as HalfNormal(1.0), got {self.sd!r}.")
        object.__setattr__(self, "sd", as_prior(self.sd))
        low, high = map(concrete, as_prior(self.sd).support)
        support = 0.0, math.inf
        if low is not None and high is not None:
            least, most = float(low.min()), float(high.max())
            support = max(least, -most, 0.0) ** 2, max(-least, most) ** 2
        object.__setattr__(self, "_support", support)

    @property
    def support(self) -> Support:
        return self._support

    def sample(self, key: Key) -> jax.Array:
        return inside(jnp.square(self.sd.sample(key)), self.support)

    def log_prob(self, value: ArrayLike) -> jax.Array:
        value = jnp.asarray(value, float)
        root = jnp.sqrt(jnp.where(value <= 0, 1.0, value))
        terms = self.sd.log_prob(root)
        if not as_prior(self.sd).positive:
            terms = jnp.logaddexp(terms, self.sd.log_prob(-root))
        terms, root, value = jnp.broadcast_arrays(terms, root, value)
        return jnp.where(value <= 0, -jnp.inf, terms - jnp.log(2 * root))

    def start(self, typical: jax.Array) -> jax.Array:
        sd = as_prior(self.sd)
        x = self.coordinate(sd.value(sd.start(jnp.sqrt(typical))) ** 2)
        return jnp.where(jnp.isfinite(x), x, super().start(typical)) if not sd.positive else x

    def validate(self, name: str) -> None:
        as_prior(self.sd).validate(f"the square root of {name}")

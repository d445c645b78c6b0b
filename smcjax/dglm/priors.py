"""Priors, which mark a parameter of a dynamic GLM as unknown."""

import dataclasses
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from smcjax.inputs import concrete
from smcjax.pytrees import pytree

_MAX_LOG = 60.0  # beyond exp(±60), products of a few such values leave float32


class Prior:
    """The law of one number, written for a free coordinate x that ranges over the whole line.

    A prior of your own is a pytree with `value`, `log_density` and `start`.

    >>> float(InverseGamma(2.0, 1.0).value(0.0))
    1.0
    """

    positive: ClassVar[bool] = False
    """Whether every value is above zero, so that the prior suits a variance."""
    spread: ClassVar[float] = 1.0
    """The standard deviation, in x, of the starting points of the chains."""

    def value(self, x: jax.Array) -> jax.Array:
        """The parameter at x."""
        raise NotImplementedError

    def log_density(self, x: jax.Array) -> jax.Array:
        """The log density of x, with its Jacobian, up to a constant."""
        raise NotImplementedError

    def start(self, typical: jax.Array) -> jax.Array:
        """An x to start from, given a rough positive size that the data suggest."""
        raise NotImplementedError

    def validate(self, name: str) -> None:
        """Raise `ValueError` if this is no prior for the parameter `name`."""

    def is_positive(self) -> bool:
        """False if negative values are known to be possible."""
        return self.positive

    def _require(self, name: str, **lower_bounds: Any) -> None:
        for field, bound in lower_bounds.items():
            value, low = concrete(getattr(self, field)), concrete(bound)
            if value is None or low is None:
                continue
            if value.ndim or not (np.isfinite(value) and value > low):
                above = f" above {low}" if np.isfinite(low) else ""
                raise ValueError(
                    f"The {field} of the {type(self).__name__} for {name} must be one finite "
                    f"number{above}, got {value}."
                )


class _OnLogScale(Prior):
    positive: ClassVar[bool] = True

    def value(self, x: jax.Array) -> jax.Array:
        return jnp.exp(x)

    def validate(self, name: str) -> None:
        self._require(name, **{field.name: 0 for field in dataclasses.fields(self)})  # type: ignore[arg-type]


@pytree
class InverseGamma(_OnLogScale):
    """The density proportional to v^(-shape-1) exp(-scale / v), the usual prior of a variance.

    >>> prior = InverseGamma(0.001, 0.001)
    """

    shape: ArrayLike
    scale: ArrayLike

    def log_density(self, x: jax.Array) -> jax.Array:
        return jnp.where(
            jnp.abs(x) < _MAX_LOG, -x * self.shape - jnp.exp(-x) * self.scale, -jnp.inf
        )

    def start(self, typical: jax.Array) -> jax.Array:
        return jnp.log((typical + self.scale) / (self.shape + 1))


@pytree
class GammaPrior(_OnLogScale):
    """The density proportional to v^(shape-1) exp(-rate v).

    A variance whose square root is half-normal with scale s has `GammaPrior(0.5, 0.5 / s**2)`.

    >>> prior = GammaPrior(2.0, 0.1)
    """

    shape: ArrayLike
    rate: ArrayLike

    def log_density(self, x: jax.Array) -> jax.Array:
        return jnp.where(jnp.abs(x) < _MAX_LOG, x * self.shape - jnp.exp(x) * self.rate, -jnp.inf)

    def start(self, typical: jax.Array) -> jax.Array:
        return jnp.log((self.shape + 1) / (1 / typical + self.rate))


@pytree
class NormalPrior(Prior):
    """A normal law, for a coefficient.

    >>> prior = NormalPrior(mean=0.0, variance=100.0)
    """

    mean: ArrayLike
    variance: ArrayLike

    # A coefficient's units are unknown, and a blind step could overflow the link.
    spread: ClassVar[float] = 0.0

    def value(self, x: jax.Array) -> jax.Array:
        return x

    def log_density(self, x: jax.Array) -> jax.Array:
        return -0.5 * (x - self.mean) ** 2 / self.variance

    def start(self, typical: jax.Array) -> jax.Array:
        return jnp.asarray(self.mean, float)

    def validate(self, name: str) -> None:
        self._require(name, mean=-math.inf, variance=0)


@pytree
class UniformPrior(Prior):
    """A flat density between two bounds, such as those of a stable autoregression.

    >>> float(UniformPrior(-1.0, 1.0).value(0.0))
    0.0
    """

    low: ArrayLike
    high: ArrayLike

    def value(self, x: jax.Array) -> jax.Array:
        return jax.nn.sigmoid(x) * self.high + jax.nn.sigmoid(-x) * self.low

    def log_density(self, x: jax.Array) -> jax.Array:
        return jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x)

    def start(self, typical: jax.Array) -> jax.Array:
        return jnp.zeros((), float)

    def validate(self, name: str) -> None:
        self._require(name, low=-math.inf, high=self.low)

    def is_positive(self) -> bool:
        low = concrete(self.low)
        return low is None or bool(low >= 0)


Parameter = ArrayLike | Prior


def require_parameter(name: str, value: Any, sign: str = "") -> None:
    """Refuse all but a prior or one finite number. `sign` is "positive" or "non-negative"."""
    if isinstance(value, Prior):
        value.validate(name)
        if sign and not value.is_positive():
            raise ValueError(
                f"{name} is {sign}, but its prior {value} allows negative values. "
                "Use InverseGamma or GammaPrior."
            )
        return
    known = concrete(value)
    if known is None and jnp.ndim(value) == 0:
        return
    if known is not None and known.dtype.kind in "iuf" and known.ndim == 0:
        allowed = {"": True, "positive": known > 0, "non-negative": known >= 0}
        if np.isfinite(known) and allowed[sign]:
            return
    kind = f"{sign} number" if sign else "number"
    raise ValueError(
        f"{name} must be one finite {kind}, or a prior such as dglm.InverseGamma; got {value!r}."
    )

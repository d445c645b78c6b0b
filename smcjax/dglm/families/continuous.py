"""The normal, log-normal and gamma families."""

import jax
import jax.numpy as jnp
import numpy as np

from smcjax import random
from smcjax.core.annotations import Key
from smcjax.core.pytrees import pytree
from smcjax.dglm.families import special
from smcjax.dglm.families.base import (
    NEGLIGIBLE_LOG_VARIANCE,
    Family,
    Update,
    require_positive,
    require_rows,
)
from smcjax.dglm.families.conjugate import log_gamma_update
from smcjax.dglm.priors import Parameter
from smcjax.linalg import divide


@pytree
class Normal(Family):
    """y ~ N(η, variance), for which conjugate updating is the Kalman filter.

    `variance` is a number, one value for each time, or a prior (of "observation_variance").

    >>> float(Normal(variance=1.0).update(2.0, 0.0, 3.0, solved=True).shift)
    1.5
    """

    variance: Parameter

    def log_density(self, y: jax.Array, eta: jax.Array) -> jax.Array:
        return _log_normal(*jnp.broadcast_arrays(y - eta, self._variance))

    def mean(self, eta: jax.Array) -> jax.Array:
        return eta

    def sample(self, key: Key, eta: jax.Array) -> jax.Array:
        return eta + jnp.sqrt(self._variance) * jax.random.normal(key, jnp.shape(eta))

    def update(self, y: jax.Array, f: jax.Array, q: jax.Array, solved: bool) -> Update:
        total = self._variance + q
        return Update(q / total * (y - f), q / total * self._variance, _log_normal(y - f, total))

    def typical_predictor(self, y: jax.Array) -> jax.Array:
        return y

    def typical_variance(self, y: jax.Array) -> jax.Array:
        steps = jnp.nanmean(jnp.diff(y) ** 2) / 3
        spread = jnp.where(steps > 0, steps, jnp.nanvar(y))
        return jnp.where(spread > 0, spread, 1.0)

    def typical_value(self, y: jax.Array) -> jax.Array:
        return self.typical_variance(y)

    def validate(self, y: np.ndarray | None) -> None:
        require_positive(self, "variance", y)

    @property
    def _variance(self) -> jax.Array:
        return jnp.asarray(self.variance, float)


@pytree
class LogNormal(Normal):
    """log y ~ N(η, variance).

    >>> round(float(LogNormal(variance=2.0).mean(0.0)), 3)
    2.718
    """

    def log_density(self, y: jax.Array, eta: jax.Array) -> jax.Array:
        return super().log_density(jnp.log(y), eta) - jnp.log(y)

    def mean(self, eta: jax.Array) -> jax.Array:
        return jnp.exp(eta + 0.5 * self._variance)

    def sample(self, key: Key, eta: jax.Array) -> jax.Array:
        return jnp.exp(super().sample(key, eta))

    def update(self, y: jax.Array, f: jax.Array, q: jax.Array, solved: bool) -> Update:
        shift, variance, log_predictive = super().update(jnp.log(y), f, q, solved)
        return Update(shift, variance, log_predictive - jnp.log(y))

    def typical_predictor(self, y: jax.Array) -> jax.Array:
        return jnp.log(y)

    def typical_variance(self, y: jax.Array) -> jax.Array:
        return super().typical_variance(jnp.log(y))

    def validate(self, y: np.ndarray | None) -> None:
        super().validate(y)
        _require_positive_data(y)


@pytree
class Gamma(Family):
    """y is gamma with mean μ = exp(η) and the given shape ν, so with variance μ² / ν.

    The conjugate prior is a gamma law for 1 / μ. `shape` is a number, one value for each time, or
    a prior (of "observation_shape").

    >>> round(float(Gamma(shape=1.0).log_density(2.0, 0.0)), 4)
    -2.0
    """

    shape: Parameter

    def log_density(self, y: jax.Array, eta: jax.Array) -> jax.Array:
        fall = self._shape * special.deviance(jnp.log(y) - eta)
        return special.log_peak(self._shape) - fall - jnp.log(y)

    def mean(self, eta: jax.Array) -> jax.Array:
        return jnp.exp(eta)

    def sample(self, key: Key, eta: jax.Array) -> jax.Array:
        log_draw = eta + jnp.log(random.gamma(key, self._shape, jnp.shape(eta)) / self._shape)
        return jnp.maximum(jnp.exp(log_draw), jnp.finfo(log_draw.dtype).tiny)

    def update(self, y: jax.Array, f: jax.Array, q: jax.Array, solved: bool) -> Update:
        # As a function of λ = ν y / μ, the likelihood is that of a Poisson count ν.
        log_scale = jnp.log(self._shape * y)
        shift, variance, log_ratio, mode = log_gamma_update(self._shape, log_scale - f, q, solved)
        return Update(-shift, variance, self.log_density(y, log_scale - mode) + log_ratio)

    def expand(self, y: jax.Array, eta: jax.Array) -> tuple[jax.Array, jax.Array]:
        residual = jnp.log(y) - eta
        return self._shape * jnp.expm1(residual), self._shape * jnp.exp(residual)

    def negligible_variance(self) -> float:
        return NEGLIGIBLE_LOG_VARIANCE

    def typical_predictor(self, y: jax.Array) -> jax.Array:
        return jnp.log(y)

    def typical_value(self, y: jax.Array) -> jax.Array:
        return jnp.asarray(5.0)

    def validate(self, y: np.ndarray | None) -> None:
        require_positive(self, "shape", y)
        _require_positive_data(y)

    @property
    def _shape(self) -> jax.Array:
        return jnp.asarray(self.shape, float)


def _log_normal(residual: jax.Array, variance: jax.Array) -> jax.Array:
    return -0.5 * (divide(residual**2, variance) + jnp.log(2 * jnp.pi * variance))


def _require_positive_data(y: np.ndarray | None) -> None:
    if y is not None:
        require_rows("y", y, y <= 0, "this family needs positive values; NaN marks a missing one")

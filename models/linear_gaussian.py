"""The linear Gaussian model, and its exact Kalman filter."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import smcjax
from smcjax import linalg
from smcjax.models import _gaussian as gaussian
from smcjax.models._checks import known, require


@chex.dataclass(frozen=True, mappable_dataclass=False)
class LinearGaussian(smcjax.StateSpaceModel):
    """A state of shape (d,), observed through k linear combinations.

        x[0] ~ N(initial_mean, initial_covariance)
        x[t] ~ N(transition_matrix x[t-1] + transition_offset, transition_covariance)
        y[t] ~ N(observation_matrix x[t], observation_covariance)

    y has shape (T, k), or (T,) if k = 1, and any component may be NaN. A number stands for a 1 × 1
    matrix. The state's covariances may be singular, except for `log_initial` and `log_transition`.
    The proposal is the optimal one and the look-ahead is exact, so `auxiliary(guided(model))` is
    fully adapted.

    >>> trend = LinearGaussian(
    ...     transition_matrix=[[1, 1], [0, 1]], transition_covariance=np.diag([0.0, 0.1]),
    ...     observation_matrix=[[1, 0]], observation_covariance=1.0,
    ...     initial_mean=[0, 0], initial_covariance=np.eye(2))
    """

    transition_matrix: Any
    transition_covariance: Any
    observation_matrix: Any
    observation_covariance: Any
    initial_mean: Any
    initial_covariance: Any
    transition_offset: Any = 0.0

    def validate(self, y: jax.Array | None) -> None:
        states = _shape(self.initial_mean)[1]
        outputs = _shape(self.observation_matrix)[0]
        shapes = {
            "transition_matrix": (states, states),
            "transition_covariance": (states, states),
            "observation_matrix": (outputs, states),
            "observation_covariance": (outputs, outputs),
            "initial_covariance": (states, states),
        }
        for name, shape in shapes.items():
            value = getattr(self, name)
            if _shape(value) != shape:
                raise ValueError(f"{name} must have shape {shape}, got {_shape(value)}.")
            if name.endswith("covariance"):
                require(name, value, _is_covariance, "symmetric and positive semidefinite")
        for name in (*shapes, "initial_mean", "transition_offset"):
            require(name, getattr(self, name), np.isfinite, "finite")
        if y is not None and y.shape[1:] != (outputs,) and (y.ndim, outputs) != (1, 1):
            raise ValueError(f"y must have shape (T, {outputs}), got {y.shape}.")

    def sample_initial(self, key: jax.Array) -> jax.Array:
        return _draw(key, *self._initial())

    def sample_transition(self, key: jax.Array, x: jax.Array, t: jax.Array) -> jax.Array:
        return _draw(key, *self._transition(x))

    def log_observation(self, y: jax.Array, x: jax.Array, t: jax.Array) -> jax.Array:
        residual, _, root, count = gaussian.seen_part(y, *self._observation(), x)
        return gaussian.log_density(root, residual, count)

    def sample_observation(self, key: jax.Array, x: jax.Array, t: jax.Array) -> jax.Array:
        matrix, covariance = self._observation()
        return _draw(key, linalg.matvec(matrix, x), linalg.cholesky(covariance))

    def log_initial(self, x: jax.Array) -> jax.Array:
        mean, root = self._initial()
        return gaussian.log_density(root, x - mean, len(x))

    def log_transition(self, x_next: jax.Array, x: jax.Array, t: jax.Array) -> jax.Array:
        mean, root = self._transition(x)
        return gaussian.log_density(root, x_next - mean, len(x))

    def propose(
        self, key: jax.Array, x: jax.Array, y: jax.Array, t: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        return self._draw_given(key, self._transition(x), y, t)

    def propose_initial(self, key: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self._draw_given(key, self._initial(), y, jnp.int32(0))

    def log_look_ahead(self, y: jax.Array, x: jax.Array, t: jax.Array) -> jax.Array:
        return gaussian.condition(*self._transition(x), y, *self._observation()).log_density

    def _draw_given(
        self, key: jax.Array, prior: tuple[jax.Array, jax.Array], y: jax.Array, t: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        mean, root, log_predictive = gaussian.condition(*prior, y, *self._observation())
        x = _draw(key, mean, root)
        # By Bayes' rule, prior over posterior is p(y) / p(y | x), even for a singular prior.
        return x, log_predictive - self.log_observation(y, x, t)

    def _initial(self) -> tuple[jax.Array, jax.Array]:
        mean = jnp.atleast_1d(jnp.asarray(self.initial_mean, float))
        return mean, linalg.cholesky(_matrix(self.initial_covariance))

    def _transition(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        offset = jnp.asarray(self.transition_offset, float)
        mean = linalg.matvec(_matrix(self.transition_matrix), x) + offset
        return mean, linalg.cholesky(_matrix(self.transition_covariance))

    def _observation(self) -> tuple[jax.Array, jax.Array]:
        return _matrix(self.observation_matrix), _matrix(self.observation_covariance)


def local_level(
    level_variance: Any, noise_variance: Any, initial_mean: Any = 0.0, initial_variance: Any = 1e7
) -> LinearGaussian:
    """A random walk seen through noise. The state has shape (1,).

    >>> nile = local_level(level_variance=1469.1, noise_variance=15099.0)
    """
    variances = {"level_variance": level_variance, "initial_variance": initial_variance}
    for name, variance in variances.items():
        require(name, variance, lambda value: value >= 0, "at least 0")
    require("noise_variance", noise_variance, lambda value: value > 0, "positive")
    return LinearGaussian(
        transition_matrix=1.0,
        transition_covariance=level_variance,
        observation_matrix=1.0,
        observation_covariance=noise_variance,
        initial_mean=initial_mean,
        initial_covariance=initial_variance,
    )


class KalmanResult(NamedTuple):
    """The exact log p(y), its terms (T,), and the law of x[t] given y[0..t]: (T, d), (T, d, d)."""

    log_likelihood: jax.Array
    log_likelihood_increments: jax.Array
    means: jax.Array
    covariances: jax.Array


def kalman_filter(model: LinearGaussian, y: Any) -> KalmanResult:
    """Filter exactly, in square-root form. It is differentiable, and skips NaN components.

    >>> model = local_level(level_variance=1.0, noise_variance=1.0, initial_variance=1.0)
    >>> print(f"{kalman_filter(model, [2.0]).means[0, 0]:.3f}")
    1.000
    """
    series = known(y)
    y = jnp.asarray(y if series is None else series.astype(float), float)
    if y.ndim == 0 or len(y) == 0:
        raise ValueError(f"y must hold at least one observation, got shape {y.shape}.")
    require("y", series, lambda y: ~np.isinf(y.astype(float)), "finite, or NaN where missing")
    model.validate(y)
    return _kalman_filter(model, y)


@jax.jit
def _kalman_filter(model: LinearGaussian, y: jax.Array) -> KalmanResult:
    def advance(prior: tuple[jax.Array, jax.Array], y: jax.Array) -> tuple[Any, Any]:
        mean, root, log_density = gaussian.condition(*prior, y, *model._observation())
        next_mean, noise_root = model._transition(mean)
        moved_root = linalg.matmul(_matrix(model.transition_matrix), root)
        next_root = linalg.triangularise(jnp.hstack([moved_root, noise_root]))
        return (next_mean, next_root), (log_density, mean, linalg.matmul(root, root.T))

    terms, means, covariances = lax.scan(advance, model._initial(), y)[1]
    return KalmanResult(jnp.sum(terms), terms, means, covariances)


def _draw(key: jax.Array, mean: jax.Array, root: jax.Array) -> jax.Array:
    return mean + linalg.matvec(root, jax.random.normal(key, mean.shape))


def _matrix(value: Any) -> jax.Array:
    return jnp.atleast_2d(jnp.asarray(value, float))


def _shape(value: Any) -> tuple[int, ...]:
    array = known(value)
    return (_matrix(value) if array is None else np.atleast_2d(array)).shape


def _is_covariance(matrix: np.ndarray) -> bool:
    matrix = np.atleast_2d(matrix).astype(float)
    if not np.isfinite(matrix).all():
        return False
    tolerance = 1e-5 * np.abs(matrix).max()
    symmetric = np.abs(matrix - matrix.T).max() <= tolerance
    semidefinite = np.linalg.eigvalsh(matrix)[0] >= -tolerance and (np.diag(matrix) >= 0).all()
    return bool(symmetric and semidefinite)

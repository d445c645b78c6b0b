"""The linear Gaussian model, and the local level."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

import smcjax
from smcjax import linalg
from smcjax.models import _gaussian as gaussian
from smcjax.models._checks import PANEL_HINT, known, require
from smcjax.models._gaussian import as_matrix
from smcjax.models.kalman import KalmanResult, kalman_filter

__all__ = ["KalmanResult", "LinearGaussian", "kalman_filter", "local_level"]

# A state this many of its own steps from zero loses about a thousandth of each in float32.
_FAR = 1e4


@chex.dataclass(frozen=True, mappable_dataclass=False)
class LinearGaussian(smcjax.StateSpaceModel):
    """A state of shape (d,), observed through k linear combinations.

        x[0] ~ N(initial_mean, initial_covariance)
        x[t] ~ N(transition_matrix x[t-1] + transition_offset, transition_covariance)
        y[t] ~ N(observation_matrix x[t], observation_covariance)

    y has shape (T, k), or (T,) if k = 1, and any component may be NaN. A number stands for a 1 × 1
    matrix. The state's covariances may be singular, except for `log_initial` and `log_transition`,
    and so may the observation's under `guided`. The proposal is the optimal one and the look-ahead
    is exact, so `auxiliary(guided(model))` is fully adapted.

    >>> trend = LinearGaussian(
    ...     transition_matrix=[[1, 1], [0, 1]], transition_covariance=np.diag([0.0, 0.1]),
    ...     observation_matrix=[[1, 0]], observation_covariance=1.0,
    ...     initial_mean=[0, 0], initial_covariance=np.eye(2))
    """

    transition_matrix: ArrayLike
    transition_covariance: ArrayLike
    observation_matrix: ArrayLike
    observation_covariance: ArrayLike
    initial_mean: ArrayLike
    initial_covariance: ArrayLike
    transition_offset: ArrayLike = 0.0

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
            raise ValueError(f"y must have shape (T, {outputs}), got {y.shape}. {PANEL_HINT}")

    def sample_initial(self, key: jax.Array) -> jax.Array:
        return _draw(key, *self._initial())

    def sample_transition(self, key: jax.Array, x: jax.Array, t: jax.Array) -> jax.Array:
        return _draw(key, *self._transition(x))

    def log_observation(self, y: jax.Array, x: jax.Array, t: jax.Array) -> jax.Array:
        residual, matrix, root, count = gaussian.seen_part(y, *self._observation(), x)
        # An exact observation has no density, so it gets noise of the size of rounding. The
        # proposal's ratio divides that out again.
        steps = jnp.sum(abs(linalg.matmul(matrix, self._transition(x)[1])), axis=1)
        size = jax.lax.stop_gradient(jnp.nan_to_num(abs(jnp.atleast_1d(y).astype(float))) + steps)
        noise = gaussian.rounding(root.dtype) * jnp.where(size > 0, size, 1.0)
        root += jnp.diag(jnp.where(jnp.diag(root) == 0, noise, 0.0))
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
        step = gaussian.condition(*self._transition(x), y, *self._observation())
        return self._draw_given(key, step, y, t)

    def propose_initial(self, key: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        step = gaussian.condition(*self._initial(), y, *self._observation())
        step = gaussian.refined(step, y, *self._observation())
        return self._draw_given(key, step, y, jnp.int32(0))

    def log_look_ahead(self, y: jax.Array, x: jax.Array, t: jax.Array) -> jax.Array:
        return gaussian.condition(*self._transition(x), y, *self._observation()).log_density

    def recentred(self, y: jax.Array) -> tuple["LinearGaussian", jax.Array, jax.Array]:
        """The model about its first filtered mean, in the components that are far from zero."""
        rows = jnp.asarray(y, float).reshape(len(y), -1)
        first_seen = jnp.take_along_axis(rows, jnp.argmin(jnp.isnan(rows), axis=0)[None], 0)[0]
        mean, root = self._initial()
        first = gaussian.condition(mean, root, first_seen, *self._observation())
        steps = jnp.diag(as_matrix(self.transition_covariance))
        finest = jnp.sqrt(jnp.where(steps > 0, steps, linalg.dot(first.root, first.root)))
        origin = jax.lax.stop_gradient(jnp.where(abs(first.mean) > _FAR * finest, first.mean, 0.0))
        growth = linalg.matvec(as_matrix(self.transition_matrix) - jnp.eye(len(mean)), origin)
        offset = growth + jnp.asarray(self.transition_offset, float)
        seen_origin = linalg.matvec(as_matrix(self.observation_matrix), origin)
        moved = dataclasses.replace(self, initial_mean=mean - origin, transition_offset=offset)
        return moved, origin, seen_origin.reshape(y.shape[1:])

    def _draw_given(
        self, key: jax.Array, step: gaussian.Conditioned, y: jax.Array, t: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        mean, root, log_predictive, *_ = step
        x = _draw(key, mean, root)
        # By Bayes' rule, prior over posterior is p(y) / p(y | x), even for a singular prior.
        return x, log_predictive - self.log_observation(y, x, t)

    def _initial(self) -> tuple[jax.Array, jax.Array]:
        mean = jnp.atleast_1d(jnp.asarray(self.initial_mean, float))
        return mean, linalg.cholesky(as_matrix(self.initial_covariance))

    def _transition(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        offset = jnp.asarray(self.transition_offset, float)
        mean = linalg.matvec(as_matrix(self.transition_matrix), x) + offset
        return mean, linalg.cholesky(as_matrix(self.transition_covariance))

    def _observation(self) -> tuple[jax.Array, jax.Array]:
        return as_matrix(self.observation_matrix), as_matrix(self.observation_covariance)


def local_level(
    level_variance: ArrayLike,
    noise_variance: ArrayLike,
    initial_mean: ArrayLike = 0.0,
    initial_variance: ArrayLike = 1e7,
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


def _draw(key: jax.Array, mean: jax.Array, root: jax.Array) -> jax.Array:
    return mean + linalg.matvec(root, jax.random.normal(key, mean.shape))


def _shape(value: ArrayLike) -> tuple[int, ...]:
    array = known(value)
    return (as_matrix(value) if array is None else np.atleast_2d(array)).shape


def _is_covariance(matrix: np.ndarray) -> bool:
    matrix = np.atleast_2d(matrix).astype(float)
    if not np.isfinite(matrix).all():
        return False
    if (np.diag(matrix) < 0).any():
        return False
    # Judged as correlations, so that no component's units hide a fault in another's.
    scales = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), np.abs(matrix).max() or 1.0))
    matrix = matrix / np.outer(scales, scales)
    return bool(np.abs(matrix - matrix.T).max() <= 1e-5 and np.linalg.eigvalsh(matrix)[0] >= -1e-5)

"""A linear Gaussian model whose first steps are drawn exactly, so that a vague start does no harm.

The optimal proposal uses one observation. That is too little when the first rows are missing, or
when a state has more vague components than a row has numbers: particles then spread over the vague
law, and the row that settles the state leaves one of them.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import smcjax
from smcjax.core.annotations import Key, PyTree
from smcjax.linalg import cholesky, matmul, matvec
from smcjax.models import LinearGaussian, kalman_filter
from smcjax.models import _gaussian as gaussian

# A step that widens the predicted law of y by this factor leaves about a tenth of the particles.
_HARMFUL_WIDENING = 10.0


class _Future(NamedTuple):
    """The seen rows from some step on, as one observation of that step's state.

    `y` ~ N(`matrix` x, `covariance`). The places of earlier rows hold NaN.
    """

    y: jax.Array
    matrix: jax.Array
    covariance: jax.Array


class _Rows(NamedTuple):
    """The first rows (steps, k), what rounding took from them, and their places (steps, n, k)."""

    values: jax.Array
    remainders: jax.Array
    places: jax.Array

    def futures(self, model: LinearGaussian, origin: jax.Array | float = 0.0) -> _Future:
        values = self.values - jnp.reshape(origin, (1, -1)) + self.remainders
        return _futures(_System.of(model), values, self.places)


@smcjax.pytree
class ExactStart(smcjax.StateSpaceModel):
    """`model`, with the first `length` states drawn given the first `length` rows of its data.

    Those rows then weigh every particle alike, by their Kalman likelihood. The joint law of all
    states and the data is unchanged, and so are the likelihood and the smoothed paths.
    """

    model: LinearGaussian
    futures: _Future
    log_increments: jax.Array
    rows: _Rows

    @property
    def length(self) -> int:
        """The number of steps that are drawn exactly."""
        return len(self.log_increments)

    def validate(self, y: jax.Array | None) -> None:
        self.model.validate(y)

    def sample_initial(self, key: Key) -> jax.Array:
        return _draw(key, *self._law(None, 0))

    def sample_transition(self, key: Key, x: jax.Array, t: jax.Array) -> jax.Array:
        return _draw(key, *self._law(x, t))

    def log_initial(self, x: jax.Array) -> jax.Array:
        mean, root = self._law(None, 0)
        return gaussian.log_density(root, x - mean, len(x))

    def log_transition(self, x_next: jax.Array, x: jax.Array, t: jax.Array) -> jax.Array:
        mean, root = self._law(x, t)
        return gaussian.log_density(root, x_next - mean, len(x))

    def log_observation(self, y: jax.Array, x: jax.Array, t: jax.Array) -> jax.Array:
        known = self.log_increments[jnp.minimum(t, self.length - 1)]
        return jnp.where(t < self.length, known, self.model.log_observation(y, x, t))

    def sample_observation(self, key: Key, x: jax.Array, t: jax.Array) -> jax.Array:
        return self.model.sample_observation(key, x, t)

    def propose_initial(self, key: Key, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self.sample_initial(key), jnp.zeros((), float)

    def propose(
        self, key: Key, x: jax.Array, y: jax.Array, t: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        return lax.cond(
            t < self.length,
            lambda: (self.sample_transition(key, x, t), jnp.zeros((), float)),
            lambda: self.model.propose(key, x, y, t),
        )

    def log_look_ahead(self, y: jax.Array, x: jax.Array, t: jax.Array) -> jax.Array:
        return jnp.where(t < self.length, 0.0, self.model.log_look_ahead(y, x, t))

    def recentred(self, y: jax.Array) -> tuple["ExactStart", jax.Array, jax.Array]:
        model, state_origin, data_origin = self.model.recentred(y)
        futures = self.rows.futures(model, data_origin)
        return dataclasses.replace(self, model=model, futures=futures), state_origin, data_origin

    def _law(self, x: jax.Array | None, t: jax.Array | int) -> tuple[jax.Array, jax.Array]:
        """The mean and covariance root of the state at t, given the one before."""
        system = _System.of(self.model)
        if x is None:
            mean, covariance = system.initial_mean, system.initial_covariance
        else:
            mean, covariance = matvec(system.transition, x) + system.offset, system.state_noise
        # The last future has seen nothing, and serves all later steps.
        future = jax.tree.map(lambda rows: rows[jnp.minimum(t, self.length)], self.futures)
        return gaussian.condition(mean, cholesky(covariance), *future)[:2]


def with_exact_start(model: LinearGaussian, y: PyTree, length: int) -> smcjax.StateSpaceModel:
    """The model for the data `y`, with its first `length` steps drawn exactly."""
    first = np.asarray(y, float)[:length]
    if np.isnan(first).all():
        return model
    log_increments = kalman_filter(model, first).log_likelihood_increments
    rows = first.reshape(len(first), -1)
    seen = ~np.isnan(rows).all(axis=1)
    # Row t fills a block of places of its own, or none if it is missing.
    blocks = seen[:, None] & (np.cumsum(seen)[:, None] - 1 == np.arange(seen.sum()))
    places = np.stack([np.kron(block[:, None], np.eye(rows.shape[1])) for block in blocks])
    rounded = rows.astype(jax.dtypes.canonicalize_dtype(float))
    kept = _Rows(*(jnp.asarray(part, float) for part in (rounded, rows - rounded, places)))
    return ExactStart(model, kept.futures(model), log_increments, kept)


def steps_to_settle(model: LinearGaussian, y: PyTree) -> int:
    """How many first steps to draw exactly: through the last early row that would be harmful."""
    y = np.asarray(y, float)
    system = jax.tree.map(np.float64, _System.of(model))
    seen = np.flatnonzero(~np.isnan(y.reshape(len(y), -1)).all(axis=1))
    early = [t for t in seen[: 2 * len(system.initial_mean)] if t > 0]
    if not early:
        return 0
    covariances = np.asarray(kalman_filter(model, y[: early[-1]]).covariances, float)
    least = system.design @ system.state_noise @ system.design.T + system.noise
    reach = system.design @ system.transition

    def log_widening(t: int) -> float:
        predicted = least + reach @ covariances[t - 1] @ reach.T
        return (np.linalg.slogdet(predicted)[1] - np.linalg.slogdet(least)[1]) / 2

    return max(
        (int(t) + 1 for t in early if log_widening(t) > np.log(_HARMFUL_WIDENING)), default=0
    )


class _System(NamedTuple):
    """The fields of a `LinearGaussian` as vectors and matrices."""

    initial_mean: jax.Array
    offset: jax.Array
    initial_covariance: jax.Array
    transition: jax.Array
    state_noise: jax.Array
    design: jax.Array
    noise: jax.Array

    @classmethod
    def of(cls, model: LinearGaussian) -> "_System":
        mean = jnp.atleast_1d(jnp.asarray(model.initial_mean, float))
        matrices = (
            model.initial_covariance,
            model.transition_matrix,
            model.transition_covariance,
            model.observation_matrix,
            model.observation_covariance,
        )
        offset = jnp.broadcast_to(jnp.asarray(model.transition_offset, float), mean.shape)
        return cls(mean, offset, *(jnp.atleast_2d(jnp.asarray(m, float)) for m in matrices))


@jax.jit
def _futures(system: _System, rows: jax.Array, places: jax.Array) -> _Future:
    """The future of each step, and an empty one after the last. `places` is (steps, n, k)."""

    def step_back(later: _Future, step: tuple[jax.Array, jax.Array]) -> tuple[_Future, _Future]:
        row, place = step
        seen = ~jnp.isnan(row)
        is_new = matvec(place, seen.astype(place.dtype)) > 0
        y = later.y - matvec(later.matrix, system.offset)
        future = _Future(
            jnp.where(is_new, matvec(place, jnp.where(seen, row, 0.0)), y),
            matmul(later.matrix, system.transition) + matmul(place, system.design),
            later.covariance
            + _sandwich(later.matrix, system.state_noise)
            + _sandwich(place, system.noise),
        )
        return future, future

    size, states = places.shape[1], len(system.initial_mean)
    empty = _Future(
        jnp.full(size, jnp.nan, float), jnp.zeros((size, states)), jnp.zeros((size, size))
    )
    _, futures = lax.scan(step_back, empty, (rows, places), reverse=True)
    return jax.tree.map(lambda rows, last: jnp.concatenate([rows, last[None]]), futures, empty)


def _sandwich(outer: jax.Array, inner: jax.Array) -> jax.Array:
    return matmul(matmul(outer, inner), outer.T)


def _draw(key: Key, mean: jax.Array, root: jax.Array) -> jax.Array:
    return mean + matvec(root, jax.random.normal(key, mean.shape))

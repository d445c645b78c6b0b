"""The observed information, from differences of noisy scores.

Second derivatives of one filter run are too noisy on a long series. Instead each sweep takes
central differences of the score, about a standard error wide, along the axes in which the
information found so far is the identity.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jax.tree_util import Partial

from smcjax.core.compiling import light_jit
from smcjax.core.loop import Progress, map_from_host, run_loop
from smcjax.linalg import matmul
from smcjax.parameters.runs import run_with_score
from smcjax.parameters.target import Target

# The first sweeps find each coordinate's scale and the next the correlations. The rest count.
_SCALING, _UNCOUNTED, NUM_SWEEPS = 6, 10, 36
# In standard errors: narrower differences are noisier, and wider ones see more than the curvature.
_REACH = 0.7


class Curvature(NamedTuple):
    """As in `FitResult`, for position / scales, whose squares fit in float32. NaN if no top."""

    covariance: jax.Array
    noise: jax.Array
    remaining_gain: jax.Array


class Sweep(NamedTuple):
    """One measurement, which `counts` unless it served to find the axes."""

    information: jax.Array
    score: jax.Array
    counts: jax.Array


def measure_curvature(
    key: jax.Array,
    target: Target,
    position: jax.Array,
    scales: jax.Array,
    held: jax.Array,
    progress: Progress | None,
) -> Curvature:
    """Measure around a position, with 72 gradients for each of its coordinates.

    A `held` coordinate stays where it is, and is given a variance of 1.
    """
    root = 2 * np.eye(len(position), dtype=position.dtype)
    step = Partial(_sweep, key, target, position, scales, held)
    return curvature_of(run_loop(step, root, NUM_SWEEPS, progress, from_host=True)[1])


def _sweep(
    key: jax.Array,
    target: Target,
    position: jax.Array,
    scales: jax.Array,
    held: jax.Array,
    root: jax.Array,
    index: jax.Array,
) -> tuple[jax.Array, Sweep]:
    """`root` is the Cholesky factor of the current guess of the information."""
    axes, points = _points(key, position, scales, held, root, index)
    scores = map_from_host(Partial(_score, target), points)
    return _revise(root, axes, scales, held, scores, index)


def _score(target: Target, point: tuple[jax.Array, jax.Array]) -> jax.Array:
    return run_with_score(target, *point, None)[1]


@light_jit
def _points(
    key: jax.Array,
    position: jax.Array,
    scales: jax.Array,
    held: jax.Array,
    root: jax.Array,
    index: jax.Array,
) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
    """The axes, and a key and a position for either end of each."""
    axes = solve_triangular(root, jnp.eye(len(root)), lower=True)
    scales = jnp.where(held, 0.0, scales)
    points = position[None] + _REACH * scales[None] * jnp.concatenate([axes, -axes])
    return axes, (jax.random.split(jax.random.fold_in(key, index), len(points)), points)


@light_jit
def _revise(
    root: jax.Array,
    axes: jax.Array,
    scales: jax.Array,
    held: jax.Array,
    scores: jax.Array,
    index: jax.Array,
) -> tuple[jax.Array, Sweep]:
    size, identity, scores = len(root), jnp.eye(len(root)), scales[None] * scores
    scores = jnp.where(held[None], _REACH * jnp.concatenate([-axes, axes]), scores)
    falls = (scores[size:] - scores[:size]) / (2 * _REACH)
    usable = jnp.all(jnp.isfinite(falls), axis=1)
    ratio = matmul(axes, falls.T)
    # An axis that reaches outside the model's domain is made to look steep, which shortens it.
    ratio = jnp.where(usable[None] & usable[:, None], (ratio + ratio.T) / 2, 0.0)
    ratio += jnp.diag(jnp.where(usable, 0.0, 10.0))

    def rescaled() -> jax.Array:
        return jnp.diag(jnp.sqrt(jnp.clip(jnp.diag(ratio), 0.1, 100)))

    def blended() -> jax.Array:
        weight = 2 / (index.astype(float) - _SCALING + 5)
        values, vectors = jnp.linalg.eigh(identity + weight * (ratio - identity))
        return jnp.linalg.cholesky(matmul(vectors * jnp.clip(values, 0.5, 4)[None], vectors.T))

    information = matmul(matmul(root, ratio), root.T)
    sweep = Sweep(information, scores.mean(axis=0), jnp.all(usable) & (index >= _UNCOUNTED))
    return matmul(root, lax.cond(index < _SCALING, rescaled, blended)), sweep


@light_jit
def curvature_of(sweeps: Sweep) -> Curvature:
    """The mean of independent measurements, and its noise."""
    information = jnp.mean(sweeps.information, axis=0, where=sweeps.counts[:, None, None])
    score = jnp.mean(sweeps.score, axis=0, where=sweeps.counts[:, None])
    covariance = cho_solve((jnp.linalg.cholesky(information), True), jnp.eye(len(score)))
    # To first order, a change dH in the information moves the covariance by -C dH C.
    variances = jnp.sum(matmul(covariance[None], sweeps.information) * covariance[None], axis=-1)
    scatter = jnp.std(
        variances / jnp.diag(covariance)[None], axis=0, where=sweeps.counts[:, None], ddof=1
    )
    noise = jnp.max(scatter) / (2 * jnp.sqrt(jnp.sum(sweeps.counts, dtype=float)))
    return Curvature(covariance, noise, jnp.sum(score[None] * covariance * score[:, None]) / 2)

"""The observed information with no gradient, from a quadratic through log likelihoods.

The points lie along the axes in which the information found so far is the identity, and along
their diagonals. The first blocks of runs find those axes. The rest repeat the same points, so that
likelihoods can be averaged and not their logs, in which a rare poor run would outweigh the others.
"""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import logsumexp
from jax.tree_util import Partial

from smcjax.core.compiling import light_jit
from smcjax.core.loop import Progress, map_from_host, run_loop
from smcjax.fitting.information import NUM_SWEEPS, Curvature, Sweep, curvature_of
from smcjax.linalg import dot, matmul
from smcjax.parameters.runs import run_each
from smcjax.parameters.target import Target

_SWEEPS_A_BLOCK, _UNCOUNTED = 4, 3
# In standard errors. Differences of values need a wider reach than those of scores.
_REACH = 1.7
# A block changes the information along an axis by at most this factor.
_MOST_CHANGE = 5.0


class _Plan(NamedTuple):
    """The points (k, d) in units of the axes, and their weights in the slopes and the bends."""

    position: jax.Array
    scales: jax.Array
    held: jax.Array
    design: np.ndarray
    for_slopes: np.ndarray
    for_bends: np.ndarray


def runs_a_sweep(size: int) -> int:
    """How many points there are for so many coordinates."""
    return 2 * size * (size + 1)


def curvature_from_values(
    key: jax.Array,
    target: Target,
    position: jax.Array,
    scales: jax.Array,
    held: jax.Array,
    progress: Progress | None,
) -> Curvature:
    """As `measure_curvature`, with 36 filter runs at each point."""
    size, identity = len(position), np.eye(len(position))
    pairs = itertools.combinations(identity, 2)
    lines = np.array([*identity, *((a + s * b) / 2**0.5 for a, b in pairs for s in (1, -1))])
    design = _REACH * np.vstack([lines, -lines, np.zeros((2 * size, size))])
    squares = (design[:, :, None] * design[:, None, :]).reshape(len(design), -1)
    fit = np.linalg.pinv(np.column_stack([np.ones(len(design)), design, -squares / 2]), 1e-9)
    arrays = identity, design, fit[1 : size + 1], fit[size + 1 :].reshape(size, size, -1)
    root, *rest = (array.astype(position.dtype) for array in arrays)
    plan = _Plan(position, scales, held, *rest)

    def watch(done: int, total: int) -> object:
        return progress and progress(_SWEEPS_A_BLOCK * done, _SWEEPS_A_BLOCK * total)

    step, length = Partial(_block, key, target, plan), NUM_SWEEPS // _SWEEPS_A_BLOCK
    root, blocks = run_loop(step, root, length, progress and watch, from_host=True)
    return _pool(plan, root, blocks)


def _block(
    key: jax.Array, target: Target, plan: _Plan, root: jax.Array, index: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """`root` is the Cholesky factor of the current guess of the information."""
    runs = map_from_host(Partial(_run, target), _points(key, plan, root, index))
    return _revise(plan, root, runs, index)


def _run(target: Target, point: tuple[jax.Array, jax.Array]) -> jax.Array:
    return run_each(target, *point).log_likelihood


def _offsets(plan: _Plan, root: jax.Array) -> jax.Array:
    return matmul(plan.design, solve_triangular(root, jnp.eye(len(root)), lower=True))


@light_jit
def _points(
    key: jax.Array, plan: _Plan, root: jax.Array, index: jax.Array
) -> tuple[jax.Array, jax.Array]:
    shifts = jnp.where(plan.held, 0.0, plan.scales)[None] * _offsets(plan, root)
    points = jnp.tile(plan.position[None] + shifts, (_SWEEPS_A_BLOCK, 1))
    return jax.random.split(jax.random.fold_in(key, index), len(points)), points


def _heights(plan: _Plan, root: jax.Array, runs: jax.Array) -> jax.Array:
    """At each point, from runs (n, k, series): the log of the mean likelihood, plus a constant."""
    each = logsumexp(runs - jnp.max(runs[:, -1:], axis=0, keepdims=True), axis=0)
    own = jnp.sum(_offsets(plan, root) ** 2, axis=1, where=plan.held[None]) / 2
    return jnp.sum(each - each[-1:], axis=1) - own


@light_jit
def _revise(
    plan: _Plan, root: jax.Array, runs: jax.Array, index: jax.Array
) -> tuple[jax.Array, jax.Array]:
    runs = runs.reshape(_SWEEPS_A_BLOCK, len(plan.design), -1)
    # An axis that reaches outside the model's domain is made to look steep, which shortens it.
    heights = jnp.fmax(_heights(plan, root, runs), -2 * _MOST_CHANGE * _REACH**2)
    values, vectors = jnp.linalg.eigh(dot(plan.for_bends, heights))
    values = jnp.clip(values, 1 / _MOST_CHANGE, _MOST_CHANGE)
    # The last change is halved, as no block will correct its noise.
    values **= jnp.where(index == _UNCOUNTED - 1, 0.5, 1.0)
    change = jnp.linalg.cholesky(matmul(vectors * values[None], vectors.T))
    block = logsumexp(runs, axis=0) - math.log(_SWEEPS_A_BLOCK)
    return jnp.where(index < _UNCOUNTED, matmul(root, change), root), block


@light_jit
def _pool(plan: _Plan, root: jax.Array, blocks: jax.Array) -> Curvature:
    """The jackknife turns the blocks into measurements whose mean has less bias."""
    blocks = blocks[_UNCOUNTED:]
    count = len(blocks)
    others = np.array([np.delete(np.arange(count, dtype=np.int32), i) for i in range(count)])

    def sweep(rest: jax.Array) -> Sweep:
        heights = count * _heights(plan, root, blocks) - (count - 1) * _heights(plan, root, rest)
        information = matmul(matmul(root, dot(plan.for_bends, heights)), root.T)
        return Sweep(information, dot(root, dot(plan.for_slopes, heights)), jnp.bool_(True))

    return curvature_of(jax.vmap(sweep)(blocks[others]))

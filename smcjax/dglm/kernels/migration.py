"""The default kernel's state, from a checkpoint of layout 1.

That layout held z for the whole state, with a feedback on θ[t-1] itself. Each chain keeps its
parameters and its path, and gets the z that gives this path under today's map.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.dglm.filtering.passes import propagate
from smcjax.dglm.kernels.adaptive import Chain, State, Tuning, Window
from smcjax.dglm.kernels.base import ObservedModel
from smcjax.dglm.kernels.reduction import Reduction
from smcjax.dglm.kernels.whitening import Given, Noise, bias_at, fit_sites, unroll, whiten
from smcjax.linalg import invert_lower, matvec
from smcjax.mcmc.walk import Moments, Walk

NUM_ARRAYS = 25


def from_layout_1(arrays: Sequence[Any], fresh: State, target: ObservedModel) -> State:
    """`arrays` are the leaves of the old state, in their order."""
    coordinates, z_first, z, feedback, bias_first, bias, spread_first, spread, path, _ = arrays[:10]
    mean, deviation, _, _, *walk, log_block_length, log_refresh = arrays[10:20]
    size, total, total_square, *moments = arrays[20:]
    reduction, model = target.reduced, target.model

    def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        return np.einsum("...ij,...j->...i", matrices.astype(float), vectors)

    first, noise = bias_first + times(spread_first, z_first), bias + times(spread, z)
    noise += times(feedback, path[:, :-1])
    # The moving components come first now, and those with no noise have lost their disturbances.
    ordered = np.zeros((len(first), len(reduction.prior_mean)))
    for name, start, stop in reduction.layout:
        ordered[:, start:stop] = first[:, model.slices[name]]
    v = np.linalg.solve(
        np.asarray(reduction.prior_root, float), (ordered - reduction.prior_mean).T
    ).T
    moving = {block.name for block in reduction.model.components.blocks}
    owners = [block.name for block in model.components.blocks for _ in block.noise]
    kept = [j for j, name in enumerate(owners) if name in moving]
    noise = noise[..., kept] if kept else np.zeros_like(noise[..., :1])

    if log_refresh.shape != fresh.tuning.log_refresh.shape:
        log_refresh = np.full(fresh.tuning.log_refresh.shape, log_refresh.min())
    tuning = Tuning(mean - reduction.taken, deviation, Walk(*walk), log_block_length, log_refresh)
    tuning = jax.tree.map(lambda x: jnp.asarray(x, float), tuning)
    chains = _chains_at(reduction, tuning, coordinates, v, noise)
    return State(chains, tuning, Window(size, total, total_square, Moments(*moments)))


@jax.jit
def _chains_at(
    reduction: Reduction, tuning: Tuning, coordinates: jax.Array, v: jax.Array, noise: jax.Array
) -> Chain:
    def solve(upper: jax.Array, vector: jax.Array) -> jax.Array:
        return matvec(invert_lower(upper.T).T, vector)

    def chain_at(coordinates: jax.Array, v: jax.Array, noise: jax.Array) -> Chain:
        given, size = Given.at(reduction, coordinates), len(reduction.start_mean)
        whitening = whiten(given, fit_sites(given.target, tuning.mean, tuning.deviation))
        start = reduction.start(v)
        expected = propagate(given.dynamics, start, noise) - matvec(
            given.dynamics.system.loading, noise
        )
        rest = noise - matvec(whitening.feedback, expected) - bias_at(whitening, v[size:])
        white = Noise(
            solve(whitening.initial_spread, v - whitening.initial_mean),
            jax.vmap(solve)(whitening.spread, rest),
        )
        return Chain(coordinates, white, whitening, unroll(given, whitening, white))

    return jax.vmap(chain_at)(coordinates, v, noise)

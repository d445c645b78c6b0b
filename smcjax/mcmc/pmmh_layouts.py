"""The checkpoints of `pmmh`: today's layout, and how to go on from each earlier one."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.core.annotations import PyTree
from smcjax.core.keys import key_at
from smcjax.core.loop import Checkpoint
from smcjax.core.migration import Earlier, StoredState, migrating
from smcjax.mcmc.driver import Chains, Run
from smcjax.mcmc.pseudo_marginal import State
from smcjax.mcmc.random_walk import RandomWalk

_OTHER_SETTINGS = "The checkpoint is of a pmmh run with other settings. Start a new one."


class SecondState(NamedTuple):
    """The state of layout 2."""

    points: Any
    first_ending: tuple
    walk: RandomWalk
    scales: Any
    accepted: Any
    undefined: Any


def versioned(checkpoint: Checkpoint | None, chains: Chains) -> Checkpoint | None:
    """The checkpoint, with its layout and the migrations."""
    second = Earlier(*(functools.partial(f, chains) for f in (_layout_2, _from_layout_2)))
    return migrating(checkpoint, 3, {1: functools.partial(_from_layout_1, chains), 2: second})


def _layout_2(chains: Chains, fresh: PyTree) -> PyTree:
    """Layout 2 had a row of positions for every iteration, those of warm-up too."""
    state, draws, _ = fresh[0]
    points, walk, scales, undefined = state.kernel
    length = int(np.asarray(chains.num_warmup)) + draws.collapsed_at.shape[1]
    rows = jax.tree.map(lambda x: jax.ShapeDtypeStruct((length, *x.shape), x.dtype), points.draw)
    ending, counts = (state.status, state.failed_at), state.status
    return SecondState(points, ending, walk, scales, counts, undefined), rows


def _from_layout_2(chains: Chains, done: int, old: PyTree, fresh: PyTree) -> tuple[int, PyTree]:
    if chains.thin != 1:
        raise ValueError(f"The checkpoint is of a pmmh run with thin=1, not {chains.thin}.")
    (state, rows), (run, schedule) = old, fresh
    draws = jax.tree.map(lambda x: jnp.swapaxes(x[int(schedule[0]) :], 0, 1), rows)
    kernel = State(state.points, state.walk, state.scales, state.undefined)
    status, failed_at = state.first_ending
    failed_at = np.where(status, failed_at, -1)
    resumed = run.state._replace(kernel=kernel, iteration=done, status=status, failed_at=failed_at)
    return done, (Run(resumed, draws, {"parameters": state.accepted}), schedule)


def _from_layout_1(chains: Chains, stored: StoredState, fresh: PyTree) -> tuple[int, PyTree]:
    """Layout 1 held plain logs and logits, no states, and targets under an unnormalised prior."""
    arrays: list[PyTree] = list(stored.arrays.values())
    kernel: Any = chains.kernel
    state, rows = _layout_2(chains, fresh)
    if len(arrays) != 13 or arrays[-1].shape != rows.position.shape or kernel.keeps_paths:
        raise ValueError(_OTHER_SETTINGS)
    current, *_, status, failed_at, means, covariance, accepted, undefined, positions = arrays
    low, high, centre, stretch = (
        np.asarray(x, float) for x in chains.target.models.space.transform
    )
    above, below = (np.log(np.where(np.isinf(x), 1, x)) for x in (centre - low, high - centre))
    slopes = np.where(np.isinf(low) & np.isfinite(high), -1, 1) / stretch

    def convert(old: np.ndarray) -> jax.Array:
        return jnp.asarray(slopes * old - (above - below) / stretch, float)

    key = key_at(fresh[0].state.seed, 2**31 - 1)
    points = kernel.weigh(chains.target, key, convert(current))
    walk = RandomWalk(convert(means), jnp.asarray(covariance * np.outer(slopes, slopes), float))
    ones = jnp.ones_like(state.scales)
    state = SecondState(points, (status, failed_at), walk, ones, accepted, undefined)
    rows = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), rows)
    rows = rows._replace(position=convert(positions), collapsed_at=rows.collapsed_at - 1)
    return _from_layout_2(chains, stored.done, (state, rows), fresh)

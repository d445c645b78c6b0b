"""The checkpoints of `particle_gibbs`: today's layout, and how to go on from the first."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.core.annotations import PyTree
from smcjax.core.loop import Checkpoint
from smcjax.core.migration import Earlier, migrating
from smcjax.mcmc.driver import Chains, Run
from smcjax.mcmc.gibbs_sweep import Path, State, walked_columns


class FirstCounts(NamedTuple):
    """In layout 1: acceptances by coordinate, renewals by step, and the first failure."""

    accepted: Any
    renewed: Any
    status: Any
    failed_at: Any


class FirstState(NamedTuple):
    """The state of layout 1, whose paths were whole states."""

    chains: Any
    counts: FirstCounts
    log_steps: Any


def versioned(checkpoint: Checkpoint | None, chains: Chains) -> Checkpoint | None:
    """The checkpoint, with its layout and the migration."""
    first = Earlier(*(functools.partial(f, chains) for f in (_layout_1, _from_layout_1)))
    return migrating(checkpoint, 2, {1: first})


def _layout_1(chains: Chains, fresh: PyTree) -> PyTree:
    """Layout 1 had a row for every `thin` sweeps, those of warm-up too."""
    (state, draws, accepted), (warmup, thin) = fresh
    length = int(warmup // thin) + draws.position.shape[1]
    each = state.kernel.chains._replace(path=state.kernel.chains.path.offsets)
    rows = jax.tree.map(lambda x: jax.ShapeDtypeStruct((length, *x.shape), x.dtype), each)
    counts = FirstCounts(each.position, accepted["path"], state.status, state.failed_at)
    return FirstState(each, counts, state.kernel.log_steps), rows


def _from_layout_1(chains: Chains, done: int, old: PyTree, fresh: PyTree) -> tuple[int, PyTree]:
    ((each, counts, log_steps), rows), (run, schedule) = old, fresh
    warmup, thin = schedule.tolist()
    draws = jax.tree.map(lambda x: jnp.swapaxes(x[warmup // thin :], 0, 1), rows)
    # Whole states are offsets from an origin of zero.
    path = Path(each.path, jax.tree.map(np.zeros_like, run.state.kernel.chains.path.origin))
    state = run.state._replace(
        kernel=State(each._replace(path=path), log_steps),
        iteration=done * thin,
        status=counts.status,
        failed_at=counts.failed_at,
    )
    accepted = {"path": counts.renewed}
    if (columns := walked_columns(chains.target.space, each)).size:
        accepted["parameters"] = counts.accepted[:, columns]
    return done, (Run(state, draws, accepted), schedule)

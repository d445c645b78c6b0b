"""Conditional SMC: a Markov kernel on whole paths that is exact for any number of particles.

Particle 0 is held on the current path, and the others are resampled independently at every step.
"""

from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial

from smcjax.core.annotations import Key, LogWeights, PyTree, Scalar
from smcjax.core.keys import fast_key
from smcjax.core.pytrees import take
from smcjax.core.status import Status, first_failure
from smcjax.model import Model, unwrap
from smcjax.model.checks import require_scalar
from smcjax.sequential.engine import Engine
from smcjax.sequential.filter import ParticleFilter
from smcjax.sequential.prepare import Prepared
from smcjax.sequential.records import History, history
from smcjax.sequential.state import FilterState, Population
from smcjax.sequential.streams import reweigh
from smcjax.weights.resampling import draw_ancestors

PathMethod: TypeAlias = Literal["backward", "ancestor", "trace"]


class DrawnPath(NamedTuple):
    """States (T, ...), the steps at which they left the old path, and how the filter ended."""

    states: PyTree
    is_new: jax.Array
    status: Scalar
    failed_at: Scalar


def draw_path(
    key: Key,
    prepared: Prepared,
    num_particles: int,
    old: PyTree,
    method: PathMethod,
    length: Scalar | None = None,
) -> DrawnPath:
    """The next path after `old`. If that is None, a first path from an ordinary filter.

    With a `length`, the rows from there on have no effect, and the path repeats its last state.
    """
    (filter_key, path_key), model = jax.random.split(key), prepared.system
    select = None if old is None else Partial(_select, method == "ancestor", old)
    sampler = ParticleFilter.of(model, num_particles, record=history(), select=select)
    result = Engine.of(sampler, prepared, whole=False).run(filter_key)
    kept: History = result.records
    end = prepared.length - 1 if length is None else length - 1
    assert kept.ancestors is not None
    noise = jax.random.gumbel(fast_key(path_key), kept.log_weights.shape)

    def parent_of(index: Scalar, t: Scalar) -> tuple[Scalar, Scalar]:
        if method != "backward":
            return kept.ancestors[t, index], jnp.bool_(False)  # type: ignore[index]
        before, x = take(kept, t - 1), take(take(kept.particles, t), index)
        log_odds = _log_parent_odds(model, before.particles, before.log_weights, x, t)
        parent = jnp.argmax(log_odds + noise[t - 1]).astype(jnp.int32)
        return parent, ~jnp.isfinite(jnp.max(log_odds))

    def step_back(index: Scalar, t: Scalar) -> tuple[Scalar, tuple[Scalar, Scalar]]:
        parent, undefined = parent_of(index, t)
        if length is not None:
            parent, undefined = jnp.where(t <= end, parent, index), undefined & (t <= end)
        return parent, (parent, undefined)

    last = jnp.argmax(kept.log_weights[end] + noise[end]).astype(jnp.int32)
    steps = jnp.arange(len(noise), dtype=jnp.int32)
    earlier, undefined = lax.scan(step_back, last, steps[1:], reverse=True)[1]
    indices, undefined = jnp.append(earlier, last), jnp.append(jnp.bool_(False), undefined)
    status, rows = result.status, steps
    if length is not None:
        status, rows = jnp.where(result.failed_at <= end, status, Status.OK), jnp.minimum(rows, end)
    outcome = jnp.where(undefined.any(), Status.MODEL_NAN, Status.OK)
    failure = first_failure(status, result.failed_at, outcome, jnp.argmax(undefined))
    return DrawnPath(
        jax.tree.map(lambda x: x[rows, indices], kept.particles), indices > 0, *failure
    )


def _select(
    redraws_ancestor: bool, path: PyTree, sampler: ParticleFilter, state: FilterState, y: PyTree
) -> Population:
    t, count, log_weights = state.seen, sampler.num_particles, state.relative_log_weights
    pinned, (others_key, own_key) = take(path, t), jax.random.split(state.key)
    own, status = jnp.int32(0), jnp.int32(Status.OK)
    if redraws_ancestor:
        model = sampler.propagator.system
        log_odds = _log_parent_odds(model, state.particles, log_weights, pinned, jnp.maximum(t, 1))
        own = jax.random.categorical(own_key, log_odds).astype(jnp.int32)
        status = jnp.where((t > 0) & ~jnp.isfinite(jnp.max(log_odds)), Status.MODEL_NAN, status)
    drawn = draw_ancestors(others_key, log_weights, "multinomial", count).at[0].set(own)
    ancestors = jnp.where(t > 0, drawn, jnp.arange(count, dtype=jnp.int32))
    return state.offspring(ancestors, pinned=pinned)._replace(status=status)


def _log_parent_odds(
    model: Model, particles: PyTree, log_weights: LogWeights, x: PyTree, t: Scalar
) -> LogWeights:
    """For each particle of step t - 1, its weight times the density of a move to `x`."""

    def log_move(parent: PyTree) -> Scalar:
        value = unwrap(model).log_transition(x, parent, t)  # type: ignore[attr-defined]
        require_scalar("log_transition", value)
        return jnp.asarray(value, float)

    return reweigh(log_weights, jax.vmap(log_move)(particles))

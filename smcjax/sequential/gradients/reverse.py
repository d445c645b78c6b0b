"""The filter's reverse pass, in memory that grows as √T.

With stop-gradient resampling, the derivative of the log likelihood in the log weight of particle
i at step t is its share a[t, i] of the final weight: the sum over its descendants. With a discount
λ and filter weights W,

    a[t] = (1 - λ) W[t] + λ Σ_children a[t + 1].

At λ = 1 this is what `jax.grad` of `particle_filter` computes. Written out, it needs only the
particles and ancestors of √T steps at a time, and never differentiates a particle of zero weight,
whose density often has no finite derivative.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from smcjax.core.inputs import PyTree
from smcjax.core.loop import Keep, repeat
from smcjax.core.pytrees import select, take
from smcjax.sequential.engine import Engine
from smcjax.sequential.gradients.estimators import Replay
from smcjax.sequential.records import history
from smcjax.sequential.state import EXTEND, START, FilterState
from smcjax.sequential.streams import Streams
from smcjax.sequential.watch import ended, watched
from smcjax.weights.truncation import log_increments

Build: TypeAlias = Callable[[PyTree], Engine]
"""The filter on its model and series, as a function of the parameters."""

# Blocks are longer than √T while they fit in this, since the last block need not be run twice.
_FREE_BYTES = 2**22


class _Row(NamedTuple):
    """What going back through one step needs. The weights serve only a discount."""

    parents: PyTree
    parent_log_weights: jax.Array | None
    ancestors: jax.Array
    resampled: jax.Array


class _Adjoint(NamedTuple):
    """Derivatives of the log likelihood, and the index of a particle that is sure to be alive."""

    params: PyTree
    particles: list[jax.Array]
    shares: jax.Array
    survivor: jax.Array


def filter_and_score(
    build: Build, params: PyTree, key: jax.Array, discount: jax.Array | None
) -> tuple[FilterState, PyTree]:
    """The filter's last state, and the gradient of its log likelihood in `params`."""
    engine = build(params)
    recording = dataclasses.replace(engine.sampler.propagator, record=history())
    engine = dataclasses.replace(
        engine, sampler=dataclasses.replace(engine.sampler, propagator=recording)
    )
    length, first_state = engine.prepared.length, watched(recording, engine.init(key))

    def step(state: FilterState) -> tuple[FilterState, _Row]:
        after, info = engine.step(state, state.seen)
        log_weights = None if discount is None else state.relative_log_weights
        return after, _Row(state.particles, log_weights, info.record.ancestors, info.fired)

    one_row = jax.eval_shape(step, first_state)[1]
    row_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(one_row))
    size = min(length, max(math.isqrt(length), _FREE_BYTES // row_bytes))
    last = (length - 1) // size
    size = -(-length // (last + 1))  # only the first block is shorter, and by as little as can be

    def visit(turn: jax.Array, carry: PyTree) -> PyTree:
        """Go through the blocks 0, ..., last and back again, differentiating on the way back.

        Both ways share one compiled loop. Two copies might round differently, and a replay that
        drew other ancestors would not match the block after it.
        """
        saved, tape, adjoint = carry
        block = last - jnp.abs(turn - last)
        stop = length - (last - block) * size
        steps = jnp.minimum(size, stop)

        def forward(i: jax.Array, carry: PyTree, keep: Keep) -> PyTree:
            state, row = step(carry[0])
            return keep(state, carry[0]), _put(carry[1], i, row)

        def backward(i: jax.Array, adjoint: _Adjoint, keep: Keep) -> _Adjoint:
            index = jnp.maximum(steps - 1 - i, 0)
            row, children = take(tape, index), take(tape.parents, index + 1)
            seed, t = state.seeds[EXTEND], stop - steps + index
            earlier = _through_step(build, params, seed, t, row, children, adjoint)
            return keep(_through_resampling(row, discount, earlier), adjoint)

        state, tape = repeat(forward, (take(saved, block), tape), steps, size)
        tape = tape._replace(parents=_put(tape.parents, steps, state.particles))
        adjoint = select(turn == last, _at_the_end(params, state), adjoint)
        adjoint = lax.cond(
            turn < last, lambda: adjoint, lambda: repeat(backward, adjoint, steps, size)
        )
        return _put(saved, block + 1, state), tape, adjoint

    saved = _put(_rows(first_state, last + 2), 0, first_state)
    tape = _rows(one_row, size + 1)
    unset = jax.tree.map(jnp.zeros_like, jax.eval_shape(_at_the_end, params, first_state))
    carry = saved, tape, unset
    saved, _, adjoint = lax.fori_loop(jnp.int32(0), jnp.int32(2 * last + 1), visit, carry)
    score = _through_start(build, params, first_state.seeds[START], adjoint)
    last_state = jax.tree.map(lambda rows: rows[-1], saved)
    return ended(first_state.particles, last_state), score


def _at_the_end(params: PyTree, state: FilterState) -> _Adjoint:
    score, particles = jax.tree.map(jnp.zeros_like, (params, _inexact(state.particles)))
    survivor = jnp.argmax(state.log_weights).astype(jnp.int32)
    return _Adjoint(score, particles, jnp.exp(state.log_weights), survivor)


def _through_step(
    build: Build,
    params: PyTree,
    seed: jax.Array,
    t: jax.Array,
    row: _Row,
    children: PyTree,
    adjoint: _Adjoint,
) -> _Adjoint:
    """From the particles after step t to the copies that it extended."""
    numbers = _living(jnp.arange(len(adjoint.shares), dtype=jnp.int32), adjoint)
    leaves, layout = jax.tree.flatten(take(row.parents, _living(row.ancestors, adjoint)))

    def extend(params: PyTree, inexact: list[jax.Array]) -> tuple[list[jax.Array], jax.Array]:
        engine = build(params)
        sampler = engine.filter
        moving = iter(inexact)
        copies = jax.tree.unflatten(layout, [next(moving) if _inexact(x) else x for x in leaves])
        replay = dataclasses.replace(sampler.propagator, system=Replay(sampler.propagator.system))
        pairs = Streams((copies, _living(children, adjoint)), None)
        step = replay.extend(seed, numbers, pairs, engine.prepared.row(t), t)
        increments = log_increments(step, sampler.truncation, sampler.num_particles)
        return _inexact(step.stream.particles[0]), increments

    _, pull_back = jax.vjp(extend, params, _inexact(leaves))
    score, particles = pull_back((adjoint.particles, adjoint.shares))
    total = jax.tree.map(jnp.add, adjoint.params, score)
    return adjoint._replace(params=total, particles=particles)


def _through_resampling(row: _Row, discount: jax.Array | None, adjoint: _Adjoint) -> _Adjoint:
    """From the copies to their parents."""

    def to_parents(values: jax.Array) -> jax.Array:
        parents = jnp.zeros_like(values).at[row.ancestors]
        return parents.add(values, mode="promise_in_bounds", wrap_negative_indices=False)

    particles, shares = lax.cond(
        row.resampled,
        lambda children: jax.tree.map(to_parents, children),
        lambda children: children,
        (adjoint.particles, adjoint.shares),
    )
    if discount is not None and row.parent_log_weights is not None:
        shares += (1 - discount) * (jnp.exp(row.parent_log_weights) / len(shares) - shares)
    return _Adjoint(adjoint.params, particles, shares, row.ancestors[adjoint.survivor])


def _through_start(build: Build, params: PyTree, seed: jax.Array, adjoint: _Adjoint) -> PyTree:
    numbers = _living(jnp.arange(len(adjoint.shares), dtype=jnp.int32), adjoint)

    def start(params: PyTree) -> list[jax.Array]:
        return _inexact(build(params).filter.propagator.start(seed, numbers).particles)

    (score,) = jax.vjp(start, params)[1](adjoint.particles)
    return jax.tree.map(jnp.add, adjoint.params, score)


def _living(values: PyTree, adjoint: _Adjoint) -> PyTree:
    """The survivor stands in for each particle with no share: 0 times its derivative is 0."""
    return select(adjoint.shares > 0, values, take(values, adjoint.survivor))


def _inexact(tree: PyTree) -> list[jax.Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if jnp.issubdtype(leaf.dtype, jnp.inexact)]


def _rows(like: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), like)


def _put(rows: PyTree, index: jax.Array | int, row: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: lax.dynamic_update_index_in_dim(a, b, index, 0), rows, row)

"""A filter that remembers its latest steps, and revisits them after a surprise."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from smcjax.core.platforms import if_wanted
from smcjax.core.pytrees import select
from smcjax.dglm.families.base import Family
from smcjax.dglm.filtering.centring import Centred
from smcjax.dglm.filtering.doubts import (
    WORTH_A_WARNING,
    WORTH_REVISITING,
    Move,
    conjugate_strain,
    fit_of,
    lasting_strain,
    stays_vague,
    strain,
)
from smcjax.dglm.filtering.revisiting import Stretch, Terms, replay, settle, take_site
from smcjax.dglm.filtering.step import ForwardInfo, ForwardState, Memory, Step, take_step
from smcjax.dglm.filtering.update import Belief, Rule, has_log_link, match_site
from smcjax.linalg import Array, matmul

ONLINE_REACH, SERIES_REACH = 1024, 4096  # how many steps back a revisit goes

# A model that every observation surprises would otherwise take hours. The second half of the
# credit is kept for what would need a warning.
_MOST_CREDIT, _CREDIT_A_STEP = 64.0, 1 / 32
_WORTH_ANOTHER = 0.1  # the strain that calls for a revisit, once there has been one


def with_memory(state: ForwardState, length: int) -> ForwardState:
    """The first state, with room for `length` steps."""
    rows = jnp.zeros((length, 2 + len(Terms._fields)))
    credit = jnp.full((), _MOST_CREDIT, float)
    memory = Memory(rows, state.belief, jnp.zeros(()), jnp.bool(False), credit, jnp.int32(-1))
    return dataclasses.replace(state, memory=memory)


def packed(state: ForwardState) -> ForwardState:
    """The state as the online filter hands it out: each array costs a step some microseconds."""
    if not isinstance(state.memory, Memory):
        return state
    rows, *others = state.memory
    rest = jnp.concatenate([x.ravel().astype(rows.dtype) for x in jax.tree.leaves(others)])
    return dataclasses.replace(state, memory=(rows, rest))


def unpacked(state: ForwardState) -> ForwardState:
    """The inverse of `packed`."""
    if state.memory is None:
        return state
    rows, rest = state.memory
    *parts, (drift, follows, credit, latest) = jnp.split(
        rest, np.cumsum([x.size for x in state.belief])
    )
    start = Belief(*(part.reshape(x.shape) for part, x in zip(parts, state.belief, strict=True)))
    memory = Memory(rows, start, drift, follows > 0, credit, latest.astype(jnp.int32))
    return dataclasses.replace(state, memory=memory)


def has_revisited(state: ForwardState) -> bool | None:
    """Whether a packed state has made a revisit, or None if that is traced."""
    rest = state.memory[1]
    return None if isinstance(rest, jax.core.Tracer) else bool(np.asarray(rest)[-1] >= 0)


def remember(centred: Centred, step: Step, y: Array, move: Move, reach: int | None) -> Step:
    """Store the step just taken. A step more than `reach` back joins the memory's start."""
    memory, t = step.state.memory, step.state.seen - 1
    assert memory is not None
    rows, start = memory.rows, memory.start
    # Indices are kept plain: JAX hands a step of over 1,000 operations to another thread.
    count = np.int32(len(rows))
    if reach is not None:
        oldest = jnp.maximum(t - reach, 0)
        old = lax.dynamic_index_in_dim(rows, lax.rem(oldest, count).astype("uint32"), 0, False)
        later, _ = take_site(centred, start, oldest, Terms(*old[2:]))
        start = select(t >= reach, later, start)
    row = jnp.stack([(~jnp.isnan(y)).astype(float), jnp.where(jnp.isnan(y), 0.0, y), *step.terms])
    rows = lax.dynamic_update_index_in_dim(rows, row, lax.rem(t, count).astype("uint32"), 0)
    credit = jnp.minimum(memory.credit + _CREDIT_A_STEP, _MOST_CREDIT)
    drift, follows = (
        move.next_drift(step.passed_on),
        memory.follows_bound | stays_vague(move.predictor),
    )
    memory = lax.stop_gradient(Memory(rows, start, drift, follows, credit, memory.revisited_at))
    return step._replace(state=dataclasses.replace(step.state, memory=memory))


def move_of(before: ForwardState, step: Step) -> Move:
    """How the step just taken moved η."""
    drift = jnp.zeros(()) if before.memory is None else before.memory.drift
    return lax.stop_gradient(Move(step.info.predictor, step.fresh(before), drift))


def strain_of(
    centred: Centred,
    rule: Rule,
    before: ForwardState,
    y: Array,
    move: Move,
    is_patient: bool = True,
) -> jax.Array:
    """The strain of the step just taken. With `is_patient`, "auto" counts only what lasts."""
    model = centred.model
    family, y = lax.stop_gradient((model.family.at(before.seen), y))
    if rule == "tilted" or not has_log_link(family):
        return strain(family, y, move)
    fit = fit_of(family, y, move.predictor)
    error = conjugate_strain(move, fit, model.num_states, rule)
    if rule == "auto" and before.memory is not None:
        lasting = lasting_strain(error, move.predictor, fit, before.memory.follows_bound)
        error = lasting if is_patient else jnp.maximum(error, lasting)
    return jnp.asarray(error)


def careful_step(
    centred: Centred, state: ForwardState, y: tuple, reach: int, forgets: bool, is_patient: bool
) -> tuple[Step, jax.Array]:
    """A step with any revisit that it needs, and the strain that is left.

    After its first revisit the filter's law is that of sites, so it leaves conjugate updating.
    """
    assert state.memory is not None
    is_tilted = state.memory.revisited_at >= 0

    def match(family: Family, *given: jax.Array) -> tuple:
        rules = (functools.partial(match_site, family, moments=x) for x in ("tilted", "auto"))
        return lax.cond(is_tilted, *rules, *given)

    step = take_step(centred, match if has_log_link(centred.model.family) else "auto", state, y)
    move = move_of(state, step)
    tilted, first = (
        strain_of(centred, rule, state, y[0], move, is_patient) for rule in ("tilted", "auto")
    )
    step = remember(centred, step, y[0], move, reach if forgets else None)
    return _revisit(centred, step, jnp.where(is_tilted, tilted, first), reach)


def _revisit(centred: Centred, step: Step, error: jax.Array, reach: int) -> tuple[Step, jax.Array]:
    """The step after any revisit that its strain `error` calls for, and the strain that is left.

    The derivatives stay those of the step as it was taken.
    """
    state, (increment, predictor), t = step.state, step.info, step.state.seen - 1
    assert state.memory is not None
    fixed = lax.stop_gradient(centred)

    def once(start: tuple) -> tuple:
        memory, *old = start
        first = jnp.maximum(t + 1 - reach, 0)
        times = first + jnp.arange(reach, dtype=jnp.int32)
        rows = memory.rows[times % len(memory.rows)]
        y = jnp.where(rows[:, 0] > 0, rows[:, 1], jnp.nan)
        stretch = Stretch(memory.start, times, y, t + 1 - first)
        found = settle(fixed, stretch, Terms(*rows.T[2:]))
        moments = jnp.stack([found.law.means[t - first], found.law.variances[t - first]])
        new = replay(fixed, stretch, found.terms)[0], moments, found.rise, jnp.zeros(())
        rows = jnp.where(found.is_settled, rows.at[:, 2:].set(jnp.stack(found.terms, 1)), rows)
        memory = memory._replace(
            rows=memory.rows.at[times % len(memory.rows)].set(rows),
            drift=jnp.zeros(()),
            credit=memory.credit - 1,
            revisited_at=jnp.where(found.is_settled, t, memory.revisited_at),
        )
        return memory, *select(found.is_settled, new, tuple(old))

    credit = state.memory.credit
    least = jnp.where(state.memory.revisited_at >= 0, _WORTH_ANOTHER, WORTH_REVISITING)
    least = jnp.where(credit > _MOST_CREDIT / 2, least, WORTH_A_WARNING)
    wanted = (error > least) & (credit >= 1) & state.tally.ok & jnp.isfinite(increment)
    moments = jnp.stack([predictor.mean, predictor.variance])
    start = lax.stop_gradient((state.memory, state.belief, moments, jnp.zeros(()), error))
    memory, belief, found, rise, error = if_wanted(wanted, once, start)

    mean, variance = found + _only_derivative(moments)
    info = ForwardInfo(increment + rise, predictor._replace(mean=mean, variance=variance))
    has_settled = memory.revisited_at != state.memory.revisited_at
    belief = select(has_settled, _moving_as(belief, state.belief), state.belief)
    state = dataclasses.replace(state, belief=belief, memory=memory)
    return step._replace(state=state, info=info), error


def _moving_as(belief: Belief, other: Belief) -> Belief:
    covariance = other.covariance + matmul(other.response, other.response.T)
    return belief._replace(
        mean=belief.mean + _only_derivative(other.state_mean),
        covariance=belief.covariance + _only_derivative(covariance),
    )


@jax.custom_jvp
def _only_derivative(x: jax.Array) -> jax.Array:
    return jnp.zeros_like(x)


_only_derivative.defjvp(lambda primals, tangents: (_only_derivative(*primals), tangents[0]))

"""Which collapses count for a filter: those behind a number that it reports.

The likelihood and the particles rest on the weights of the last step, and on those by which they
were resampled. A record rests on the weights of its own step, and a delayed one on ancestors too.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import lax

from smcjax.core.annotations import Particles, Scalar
from smcjax.core.pytrees import take
from smcjax.sequential.adapters import adapter_of
from smcjax.sequential.ancestry import Ancestry
from smcjax.sequential.records import longest_lag, summarises
from smcjax.sequential.state import FilterState, Population
from smcjax.sequential.streams import Propagator
from smcjax.weights.collapse import earlier, first_collapse, has_collapsed
from smcjax.weights.copies import (
    after_resampling,
    at_end_of_run,
    dwindled_at,
    may_have_dwindled,
    new_trail,
)
from smcjax.weights.summaries import summarise

if TYPE_CHECKING:
    from smcjax.sequential.filter import ParticleFilter
    from smcjax.sequential.rejection_state import RejectionState


def watched(propagator: Propagator, first: FilterState, is_given: bool = False) -> FilterState:
    """A first state, with room to follow its copies and ancestors."""
    count, lag = len(first.raw_log_weights), longest_lag(propagator.record)
    return replace(
        first,
        trail=new_trail(first.particles, is_given),
        ancestry=Ancestry.of(lag, count),
    )


def after_step(
    sampler: "ParticleFilter", old: FilterState, population: Population, new: FilterState
) -> FilterState:
    """The new state, with the verdict on the step from the old one."""
    propagator, count, t = sampler.propagator, sampler.num_particles, old.seen
    adapter = adapter_of(propagator.system)
    is_blind = adapter is not None and not adapter.is_guided
    collapsed = has_collapsed(_least_ess(population, new.ess, is_blind), count)
    collapsed_at = old.collapsed_at
    if not (old.is_online and summarises(propagator.record)):
        # Uneven weights that nothing was drawn by may yet even out, so their verdict is withdrawn.
        is_unused = ~jnp.asarray(population.resampled, bool)
        if population.log_odds is not None:  # the draw was by those, which are judged themselves
            is_unused |= ~collapsed
        if population.log_odds is not None or not is_blind:  # a verdict on the parents stands
            is_unused &= has_collapsed(old.ess, count)
        is_unused &= collapsed_at == t - 1
        collapsed_at = jnp.where(is_unused, -1, collapsed_at)
    new = replace(new, collapsed_at=first_collapse(collapsed_at, collapsed, t))
    if population.trail is not None:
        new = replace(new, trail=population.trail)
    elif old.trail is not None:
        copies = population.parents
        copies = take(old.particles, population.ancestors) if copies is None else copies
        trail = after_resampling(old.trail, old.particles, copies, t, old.is_online)
        new = replace(new, trail=trail)
    if old.ancestry is not None:
        new = replace(new, ancestry=old.ancestry.after(population.ancestors, t))
    if not old.is_online:
        return new
    step = judged_at_once(new, lambda: _noting_dwindling(new).collapsed_at)
    return replace(new, collapsed_at=step)


def ended(first: Particles, last: FilterState) -> FilterState:
    """The last state of a run that began with these particles, with its verdict on copies."""
    if last.trail is None:
        return last
    trail = at_end_of_run(last.trail, first, last.particles, last.seen - 1)
    return _noting_dwindling(replace(last, trail=trail))


def _noting_dwindling(state: FilterState) -> FilterState:
    """The state, as collapsed if a part of it with no noise is down to a few values."""
    if state.trail is None:
        return state
    step = dwindled_at(state.trail, state.particles, state.relative_log_weights, state.seen - 1)
    return replace(state, collapsed_at=first_collapse(state.collapsed_at, step >= 0, step))


def collapse_of_run(
    sampler: "ParticleFilter", last: FilterState, ess: jax.Array, resampled: jax.Array
) -> Scalar:
    """`collapsed_at` of a whole run, from its last state and the reports of its steps."""
    times = last.seen - len(ess) + jnp.arange(len(ess), dtype=jnp.int32)
    is_uneven, step = has_collapsed(ess, len(last.raw_log_weights)), last.collapsed_at
    if not sampler.schedule.adaptive:
        # A verdict that was withdrawn and given again dates from when the weights grew uneven.
        starts = jnp.where(is_uneven, jnp.where(resampled, times, times[0]), times + 1)
        step = jnp.minimum(step, jnp.max(starts, where=times <= step, initial=0))
    if summarises(sampler.propagator.record):
        first = jnp.min(times, where=is_uneven, initial=jnp.iinfo(jnp.int32).max)
        step = earlier(step, jnp.where(jnp.any(is_uneven), first, -1))
    return or_merged(step, last.ancestry)


def judged_at_once(state: "FilterState | RejectionState", dwindled: Callable[[], Scalar]) -> Scalar:
    """`collapsed_at` online, where each state is an answer and gets the checks of a run's end."""
    step = state.collapsed_at
    if state.trail is not None:
        is_due = may_have_dwindled(state.trail) & (step < 0)
        step = lax.cond(is_due, dwindled, lambda: state.collapsed_at)
    return or_merged(step, state.ancestry)


def or_merged(collapsed_at: Scalar, ancestry: Ancestry | None) -> Scalar:
    """The step of collapse, or else the first row of a delayed record with few ancestors."""
    if ancestry is None:
        return collapsed_at
    return first_collapse(collapsed_at, ancestry.merged_at >= 0, ancestry.merged_at)


def _least_ess(population: Population, ess: jax.Array, is_blind: bool) -> jax.Array:
    """The ESS, or that of the parents, where even weights could hide that those were few.

    `is_blind` says that the draws ignore the observation, so that copies of a parent differ.
    """
    if population.log_odds is not None:
        parents = summarise(population.log_odds).ess
        ess = jnp.where(population.resampled, jnp.minimum(ess, parents), ess)
    if is_blind:
        return ess
    # Under a good proposal the copies of one parent weigh the same, however badly it fits.
    log_weights, ancestors = lax.stop_gradient(population.log_weights), population.ancestors
    peak = jnp.max(log_weights)
    weights, best = (
        jnp.exp(log_weights - peak),
        jnp.max(jnp.where(log_weights == peak, ancestors, -1)),
    )
    share = jnp.sum(jnp.where(ancestors == best, weights, 0)) / jnp.sum(weights)
    return jnp.fmin(ess, share**-2)

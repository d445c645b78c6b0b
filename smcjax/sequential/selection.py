"""The filter's own selection: resample when the schedule says so, by weight times look-ahead."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from smcjax.core.annotations import Indices, LogWeights, PyTree, Scalar
from smcjax.core.status import Status, as_status
from smcjax.model import defines
from smcjax.sequential.ancestors import ancestors_if_due
from smcjax.sequential.frames import Frame
from smcjax.sequential.state import SELECT, FilterState, Population
from smcjax.sequential.streams import Propagator, Streams, reweigh
from smcjax.weights.copies import after_resampling
from smcjax.weights.resampling import Resampler
from smcjax.weights.schedules import Schedule
from smcjax.weights.summaries import summarise, tangent_only, with_tangent


class FirstStage(NamedTuple):
    """The weights W times a look-ahead a, which no derivative passes through.

    A look-ahead that rules out every particle is ignored: the weights themselves will tell.

    Attributes:
        log_multipliers: log a.
        log_odds: log(W a), scaled to have mean 1.
        log_scale: log Σ W a.
        ess: That of the odds.
        status: `MODEL_NAN` if the look-ahead was NaN.
    """

    log_multipliers: LogWeights
    log_odds: LogWeights
    log_scale: Scalar
    ess: Scalar
    status: Scalar


def first_stage(propagator: Propagator, state: FilterState, y: PyTree) -> FirstStage | None:
    """The weights by which to choose parents for `y`, if the system has a look-ahead."""
    if not defines(propagator.system, "log_look_ahead"):
        return None
    frame = Frame.of(propagator, state, y)
    guess = frame.propagator.look_ahead(frame.enter(state.streams), frame.y, state.seen)
    guess, log_weights = lax.stop_gradient((guess, state.relative_log_weights))
    log_scale, ess = summarise(reweigh(log_weights, guess))
    status = as_status(jnp.where(jnp.isnan(log_scale), Status.MODEL_NAN, Status.OK))
    usable = jnp.isfinite(log_scale)
    guess, log_scale = jnp.where(usable, guess, 0.0), jnp.where(usable, log_scale, 0.0)
    log_odds = reweigh(log_weights, guess) - log_scale
    return FirstStage(guess, log_odds, log_scale, jnp.where(usable, ess, state.ess), status)


def resample_if_due(
    state: FilterState, first: FirstStage | None, schedule: Schedule, resampler: Resampler
) -> Population:
    """The streams to extend: as they are, or resampled."""
    t, count = state.seen, len(state.raw_log_weights)
    themselves = jnp.arange(count, dtype=jnp.int32)
    if first is None:
        log_odds, status = None, as_status(Status.OK)
        due, possible = schedule.due(t, state.ess / count, state.fired), t > 0
    else:
        log_odds, status = first.log_odds, first.status
        due, possible = schedule.due(t + 1, first.ess / count, state.fired), status == Status.OK
    if due is False:
        log_weights = state.relative_log_weights
        return Population(
            state.streams, log_weights, themselves, jnp.bool_(False), trail=state.trail
        )
    due = possible & state.tally.ok & due

    def keep() -> tuple[Streams, LogWeights, Indices, jax.Array | None]:
        return state.streams, state.raw_log_weights, themselves, state.trail

    def resample() -> tuple[Streams, LogWeights, Indices, jax.Array | None]:
        odds = state.raw_log_weights - state.log_mean if log_odds is None else log_odds
        ancestors = ancestors_if_due(due, state.seeds[SELECT], t, odds, resampler)
        streams, log_weights = state._copy(ancestors, log_odds)
        if log_odds is None:  # they are all 0, which is cheaper to say outside the branch
            log_weights = with_tangent(state.raw_log_weights, log_weights)
        if (trail := state.trail) is not None:  # in this branch it costs the other steps nothing
            copies = streams.particles
            trail = after_resampling(trail, state.particles, copies, t, state.is_online, due)
        return streams, log_weights, ancestors, trail

    streams, carried, ancestors, trail = lax.cond(due, resample, keep)
    # Rescaling outside the branch fuses with the weighing that follows.
    resampled = tangent_only(carried) if log_odds is None else carried
    carried = jnp.where(state.tally.ok, jnp.where(due, resampled, carried - state.log_mean), 0.0)
    return Population(streams, carried, ancestors, due, status, log_odds, trail=trail)

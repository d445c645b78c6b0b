"""Rejection-controlled sequential importance sampling, one observation at a time."""

from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from smcjax.core.annotations import Key, PyTree, Series
from smcjax.core.errors import warn_caller
from smcjax.core.inputs import as_key, require_count
from smcjax.core.keys import draw_seeds
from smcjax.core.options import Generator
from smcjax.core.partition import Packed
from smcjax.core.platforms import size_by_platform
from smcjax.core.printing import Printable, Summary
from smcjax.core.pytrees import mixed, pytree, static, take
from smcjax.core.refusals import refuse_gradient
from smcjax.core.status import Status, warn_of_step
from smcjax.core.tally import Tally
from smcjax.model import Model
from smcjax.sequential.adapters import is_auxiliary
from smcjax.sequential.ancestry import Ancestry
from smcjax.sequential.kept import Kept, without_kept
from smcjax.sequential.lanes import Attempts, Stepper, refill
from smcjax.sequential.prepare import prepare
from smcjax.sequential.records import History, RecordLike, keeps_nothing, longest_lag
from smcjax.sequential.rejection_state import (
    ACCEPT,
    EXTEND,
    START,
    RejectionState,
    RestartPoint,
    collapsed_or_dwindled,
    descent,
)
from smcjax.sequential.results import StepInfo, unless_failed
from smcjax.sequential.streams import Propagator, Streams
from smcjax.sequential.watch import judged_at_once
from smcjax.weights.collapse import first_collapse, has_collapsed
from smcjax.weights.copies import Trail, new_trail
from smcjax.weights.cumulative import Fixed, cumulative_odds
from smcjax.weights.schedules import DEFAULT_SCHEDULE, Schedule, require_schedule
from smcjax.weights.summaries import summarise
from smcjax.weights.thresholds import Threshold, require_threshold, weight_quantile

# Attempt numbers are int32, and lanes draw numbers a little past the limit.
_MOST_ATTEMPTS = 2**30

_NO_GRADIENT = "the chance of a rejection depends on the parameters, and a derivative would miss it"


@pytree
class RejectionControl(Printable):
    """Rejection control as an `init` / `step` pair.

    `RejectionControl.of` takes the arguments of `rejection_control`. It holds the series, because
    a restart goes back over earlier observations; step t reads no later one.

    >>> import smcjax
    >>> model = smcjax.models.StochasticVolatility(mu=-1.0, phi=0.9, sigma=0.2)
    >>> sampler = RejectionControl.of(model, [0.3, -0.5], 100, schedule=smcjax.every(1))
    >>> state, info = sampler.step(sampler.init(jax.random.key(0)))
    >>> bool(info.fired)
    True
    """

    propagator: Propagator
    y: PyTree
    schedule: Schedule = mixed()
    threshold: Threshold = mixed()
    max_attempts: int
    num_particles: int = static()
    lanes: int = static()
    partial: bool = static()

    @classmethod
    def of(
        cls,
        model: Model,
        y: Series,
        num_particles: int,
        *,
        schedule: Schedule = DEFAULT_SCHEDULE,
        threshold: Threshold | None = None,
        partial: bool = False,
        max_attempts: int | None = None,
        lanes: int | None = None,
        record: RecordLike = None,
        generator: Generator = "auto",
        chunk_size: int | None = None,
    ) -> Self:
        """Check the options, and build the sampler."""
        prepared = prepare(model, y, pathwise=False)
        if is_auxiliary(model):
            message = "Rejection control does not resample, and so uses no look-ahead."
            warn_caller(UserWarning(f"{message} Pass the model without auxiliary."))
        count = require_count("num_particles", num_particles)
        threshold = weight_quantile(0.5) if threshold is None else threshold
        require_schedule(schedule)
        require_threshold(threshold, prepared.length)
        lanes = _default_lanes(count) if lanes is None else require_count("lanes", lanes)
        propagator = Propagator.of(model, record, generator, chunk_size=chunk_size).on(prepared)
        limit = _attempt_limit(max_attempts, count)
        return cls(propagator, prepared.y, schedule, threshold, limit, count, lanes, bool(partial))

    @property
    def length(self) -> int:
        """The number of observations, T."""
        return len(jax.tree.leaves(self.y)[0])

    def init(self, key: Key) -> RejectionState:
        """The state before the first observation."""
        return _init(self, as_key(key))

    def step(self, state: RejectionState) -> tuple[RejectionState, StepInfo]:
        """Take in the next observation, and hold a checkpoint if the schedule says so.

        Outside `jit`, the step at which the run fails or collapses warns. From a failure on, the
        records are NaN.
        """
        if isinstance(state.seen, jax.core.Tracer):
            return _online_step(Packed.of(self), state)
        if np.asarray(state.seen) >= len(state.log_thresholds):
            raise ValueError(f"The state has seen all {self.length} observations already.")
        after, info = _online_step(Kept.of(self).packed, state)
        warn_of_step(state, after, "To skip a bad reading, set it to NaN in y.")
        return after, info

    def __getstate__(self) -> dict[str, Any]:
        return without_kept(self)

    def _summary(self) -> Summary:
        return Summary(
            f"RejectionControl: {self.length} observations, {self.num_particles} streams"
        )

    @property
    def _num_slots(self) -> int:
        # The unbiased estimate needs two survivors, so a lone stream has a hidden companion.
        return max(self.num_particles, 2)

    def _stepper(self, state: RejectionState) -> Stepper:
        seeds = state.seeds
        return Stepper(self.propagator, self.y, state.log_thresholds, seeds[EXTEND], seeds[ACCEPT])

    def _restart(self, state: RejectionState, numbers: jax.Array) -> Streams:
        """The streams from which the attempts with these numbers start."""
        restart_point = state.restart_point

        def from_prior() -> Streams:
            return self.propagator.start(state.seeds[START], numbers)

        if restart_point is None:
            return from_prior()

        def from_parents() -> Streams:
            return take(restart_point.streams, state._parents(numbers))

        return lax.cond(restart_point.t == 0, from_prior, from_parents)

    def _begin_segment(self, state: RejectionState) -> RejectionState:
        """After a partial checkpoint, every attempt draws its parent by weight, and weighs 1.

        Continuing the survivors as they are would leave the attempts unlike in law, and the
        likelihood biased.
        """
        restart_point = RestartPoint(
            state.seen, state.slots.streams, cumulative_odds(state.slots.log_weights)
        )
        state = replace(state, restart_point=restart_point)
        numbers = jnp.arange(self._num_slots, dtype=jnp.int32)
        return replace(
            state,
            slots=Attempts.fresh(self._restart(state, numbers), numbers),
            next_number=jnp.int32(self._num_slots),
            log_estimate=jnp.zeros((), float),
            attempts=state.attempts + self._num_slots,
        )

    def _checkpoint(
        self, state: RejectionState, due: jax.Array
    ) -> tuple[RejectionState, jax.Array]:
        """Apply the threshold, and replace the rejected. Also returns the checkpoint's status."""
        t, slots = state.seen, state.slots
        log_threshold = self.threshold.log_value(slots.log_weights, t, state.fired)
        state = replace(state, log_thresholds=state.log_thresholds.at[t].set(log_threshold))
        stepper = self._stepper(state)
        slots, rejected = stepper.accept_or_reject(slots, t)
        first_step = jnp.int32(0) if state.restart_point is None else state.restart_point.t
        limit = jnp.asarray(self.max_attempts, jnp.int32)
        slots, unfilled, rounds = refill(
            stepper,
            slots._replace(log_weights=jnp.where(rejected, -jnp.inf, slots.log_weights)),
            rejected & due,  # under vmap this runs for members that are not due, too
            lambda numbers: self._restart(state, numbers),
            (first_step, t),
            (state.next_number, limit),
            self.lanes,
        )
        next_number = jnp.where(unfilled > 0, limit, jnp.max(slots.numbers) + 1)
        hopeless = (unfilled == self._num_slots) & jnp.all(state.slots.log_weights == -jnp.inf)
        status = jnp.where(unfilled > 0, Status.ATTEMPTS_EXHAUSTED, Status.OK)
        state = replace(
            state,
            slots=slots,
            next_number=next_number,
            fired=state.fired + 1,
            attempts=state.attempts + (next_number - state.next_number).astype(float),
            model_steps=state.model_steps + rounds.astype(float) * self.lanes,
        )
        return state, jnp.where(hopeless, Status.ZERO_WEIGHTS, status).astype(jnp.int32)

    def _account(
        self, state: RejectionState, status: jax.Array
    ) -> tuple[RejectionState, jax.Array, jax.Array]:
        """Bring the likelihood up to date. Also returns its increment and the ESS."""
        t, slots = state.seen, state.slots
        log_mean, ess = summarise(slots.log_weights)
        # If the m-th survivor is the P-th attempt, (m - 1) / (P - 1) is an unbiased estimate of
        # the chance of surviving, and independent of the survivors' weights.
        log_estimate = log_mean + jnp.log(
            (self._num_slots - 1) / (state.next_number - 1).astype(float)
        )
        status = jnp.where(jnp.isnan(log_mean), Status.MODEL_NAN, status)
        status = jnp.where(jnp.any(slots.status), jnp.max(slots.status), status)
        status = jnp.where(t < self.length, status, Status.OUT_OF_DATA)

        # Zero weights all round are no failure yet: a later checkpoint restarts those streams.
        dead = log_mean == -jnp.inf
        dead_since = jnp.where(dead, jnp.where(state.dead_since < 0, t, state.dead_since), -1)
        waiting = dead & (t < self.length - 1)
        log_estimate = jnp.where(waiting, state.log_estimate, log_estimate).astype(float)
        blamed = jnp.where(dead & (status != Status.ATTEMPTS_EXHAUSTED), dead_since, t)
        tally, increment = state.tally.add(log_estimate - state.log_estimate, status, blamed)
        state = replace(state, tally=tally, log_estimate=log_estimate, dead_since=dead_since)
        return state, increment, jnp.where(tally.ok, jnp.minimum(ess, self.num_particles), 0.0)


@jax.jit
def _init(sampler: RejectionControl, key: Key) -> RejectionState:
    seeds, count = draw_seeds(key, 4), sampler._num_slots
    numbers = jnp.arange(count, dtype=jnp.int32)
    streams = sampler.propagator.start(seeds[START], numbers)
    zero = jnp.int32(0)
    return RejectionState(
        tally=Tally.empty(),
        slots=Attempts.fresh(streams, numbers),
        restart_point=RestartPoint(zero, streams, Fixed(numbers, numbers))
        if sampler.partial
        else None,
        log_thresholds=jnp.full(sampler.length, -jnp.inf, float),
        next_number=jnp.int32(count),
        log_estimate=jnp.zeros((), float),
        dead_since=jnp.int32(-1),
        seen=zero,
        fired=zero,
        attempts=jnp.full((), count, float),
        model_steps=jnp.zeros((), float),
        seeds=seeds,
        collapsed_at=jnp.int32(-1),
        num_particles=sampler.num_particles,
        origin=sampler.propagator.origin,
        trail=new_trail(streams.particles) if sampler.partial else None,
        ancestry=Ancestry.of(longest_lag(sampler.propagator.record), count)
        if sampler.partial
        else None,
    )


@jax.jit
def _online_step(packed: Packed, state: RejectionState) -> tuple[RejectionState, StepInfo]:
    state, info = next_step(packed.unpack(), state)
    state = replace(state, collapsed_at=judged_at_once(state, lambda: collapsed_or_dwindled(state)))
    return state, unless_failed(state.tally, info)


@jax.jit
def next_step(sampler: RejectionControl, state: RejectionState) -> tuple[RejectionState, StepInfo]:
    """One step, without the checks that a whole run leaves to its end."""
    sampler = replace(
        sampler, propagator=refuse_gradient("Rejection control", sampler.propagator, _NO_GRADIENT)
    )
    state = _about(sampler.propagator.origin, state)
    t, count = state.seen, sampler._num_slots
    if state.restart_point is not None:
        after_checkpoint = (state.restart_point.t == t) & (t > 0) & state.tally.ok
        state = lax.cond(after_checkpoint, sampler._begin_segment, lambda state: state, state)
    slots = sampler._stepper(state).extend(state.slots, t)
    old = state.streams.particles
    state = replace(state, slots=slots, model_steps=state.model_steps + count)

    log_mean, ess = summarise(slots.log_weights)
    due = state.tally.ok & ~jnp.isnan(log_mean)
    due &= sampler.schedule.due(t + 1, ess / count, state.fired)
    state, status = lax.cond(
        due, sampler._checkpoint, lambda state, _: (state, jnp.int32(Status.OK)), state, due
    )
    state, increment, ess = sampler._account(state, status)
    if state.trail is not None:
        trail = Trail.of(state.trail).with_spread(old).opened(old, t)
        trail = trail.closed(slots.streams.particles, t + 1)
        state = replace(state, trail=trail.opened(state.streams.particles, t + 1).array())
    if state.restart_point is not None:
        ancestry = descent(state, state.restart_point.t)
        restart_point = state.restart_point._replace(t=jnp.where(due, t + 1, state.restart_point.t))
        state = replace(state, restart_point=restart_point, ancestry=ancestry)
    # Restarts make up for uneven weights, unless these are recorded or hand out parents first.
    counts = (t == sampler.length - 1) | (due & sampler.partial)
    counts |= not keeps_nothing(sampler.propagator.record)
    collapsed = counts & has_collapsed(ess, sampler.num_particles)
    state = replace(state, collapsed_at=first_collapse(state.collapsed_at, collapsed, t))
    sample = History(state.streams.particles, state.log_weights, None)
    record = sampler.propagator.measure(sample, state.streams.memory)
    return replace(state, seen=t + 1), StepInfo(increment, ess, due, record)


def _about(origin: PyTree, state: RejectionState) -> RejectionState:
    """A state that was stored with whole particles, as one that holds them less the origin."""
    if origin is None or state.origin is not None:
        return state

    def move(node: PyTree) -> PyTree:
        return node.less(origin) if isinstance(node, Streams) else node

    moved = jax.tree.map(move, state, is_leaf=lambda node: isinstance(node, Streams))
    return replace(moved, origin=origin)


def _default_lanes(num_particles: int) -> int:
    """Lanes still in flight when the slots are full are wasted, so a CPU gets few of them.

    An accelerator runs thousands in the time of one, and is better served by fewer rounds.
    """
    few = min(max(num_particles // 8, 32), 8192)
    return size_by_platform(cpu=few, gpu=max(num_particles, 1024))


def _attempt_limit(max_attempts: int | None, num_particles: int) -> int:
    if max_attempts is None:
        return min(max(10_000 * num_particles, 10**6), _MOST_ATTEMPTS)
    if isinstance(max_attempts, jax.core.Tracer):
        return max_attempts
    return min(require_count("max_attempts", max_attempts, max(num_particles, 2)), _MOST_ATTEMPTS)

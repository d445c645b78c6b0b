"""Rejection control over a whole series: the run, its pilot, and the replay of its paths."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial

from smcjax.core.annotations import Key, PyTree, Series
from smcjax.core.inputs import as_key
from smcjax.core.loop import Progress, half_of, run_loop
from smcjax.core.options import Generator
from smcjax.core.pytrees import take
from smcjax.core.refusals import refuse_gradient
from smcjax.core.status import warn_if_failed
from smcjax.core.tally import failure_value
from smcjax.model import Model
from smcjax.sequential.diagnosis import explained
from smcjax.sequential.prepare import prepare
from smcjax.sequential.records import Feature, RecordLike, as_record, features
from smcjax.sequential.rejection import (
    EXTEND,
    START,
    RejectionControl,
    RejectionState,
    next_step,
)
from smcjax.sequential.rejection_state import collapsed_or_dwindled
from smcjax.sequential.results import RejectionResult, StepInfo, common_fields
from smcjax.sequential.streams import Propagator, Streams
from smcjax.sequential.watch import or_merged
from smcjax.weights.schedules import DEFAULT_SCHEDULE, Schedule, Timetable
from smcjax.weights.thresholds import Threshold, fixed_thresholds


def rejection_control(
    key: Key,
    model: Model,
    y: Series,
    num_particles: int,
    *,
    schedule: Schedule = DEFAULT_SCHEDULE,
    threshold: Threshold | None = None,
    partial: bool = False,
    pilot: bool = False,
    max_attempts: int | None = None,
    lanes: int | None = None,
    record: RecordLike = None,
    generator: Generator = "auto",
    progress: Progress | None = None,
    chunk_size: int | None = None,
) -> RejectionResult:
    """Sequential importance sampling with rejection control (Liu, Chen and Wong, 1998).

    At a checkpoint with threshold c, a stream of weight w passes with probability min(1, w / c)
    and then weighs max(w, c). A rejected stream starts again from t = 0, and has to pass every
    earlier checkpoint. So the streams stay distinct, as resampled ones do not.

    If the m-th survivor is the P-th attempt, the likelihood estimate is (m - 1) / (P - 1) times
    the mean weight. It is unbiased when schedule and thresholds are fixed, or with `pilot`.

    Args:
        key: A random key.
        model: A `StateSpaceModel` or a `DynamicSystem`. A look-ahead is not used.
        y: The observations, with time first. NaN is missing.
        num_particles: The number of streams m.
        schedule: When to hold a checkpoint; the last observation can have one too.
        threshold: `weight_quantile` (by default, the median), `weight_mix` or `fixed_thresholds`.
        partial: Restart from a stream drawn by weight at the last checkpoint. The cost is then
            linear in T rather than exponential, but the streams share ancestors.
        pilot: Let a first run settle the checkpoints and thresholds, and return a second run that
            holds them fixed. Its streams are independent, and it has standard errors.
        max_attempts: The most attempts, in all or, with `partial`, for each checkpoint. By default
            10,000 for each stream, and at least a million.
        lanes: How many restarts run side by side. It changes the cost and not the result.
        record: As for `particle_filter`. At a checkpoint it sees the streams that passed.
        generator, chunk_size: As for `particle_filter`.
        progress: Called with (steps done, steps in all) during the run; not inside `jit`.

    >>> import smcjax
    >>> model = smcjax.models.StochasticVolatility(mu=-1.0, phi=0.9, sigma=0.2)
    >>> result = rejection_control(
    ...     jax.random.key(0), model, [0.3, -0.5, 1.2], 100, schedule=smcjax.every(2))
    >>> result.checkpoints.tolist()
    [False, True, False]
    """
    prepared = prepare(model, y, pathwise=False)
    sampler = RejectionControl.of(
        model,
        prepared,
        num_particles,
        schedule=schedule,
        threshold=threshold,
        partial=partial,
        max_attempts=max_attempts,
        lanes=lanes,
        record=record,
        generator=generator,
        chunk_size=chunk_size,
    )
    drive = _compiled_run if progress is None else _run
    result = drive(sampler, as_key(key), bool(pilot), progress)
    warn_if_failed(explained(result, model, y))
    prepared.check_precision(result.particles)
    return result


def replay_paths(model: Model, y: Series, result: RejectionResult, of: Feature = None) -> PyTree:
    """The whole path of each final stream, shape (T, m, ...), drawn again from its number.

    Pass the model and data of the run. With `result.log_weights`, the paths are a weighted sample
    of x[0..T-1] given all of y. `of(stream)` keeps a part of each step.

    >>> import smcjax
    >>> model, y = smcjax.models.StochasticVolatility(mu=-1.0, phi=0.9, sigma=0.2), [0.3, -0.5]
    >>> result = rejection_control(jax.random.key(0), model, y, 100)
    >>> replay_paths(model, y, result).shape
    (2, 100)
    """
    if not isinstance(result, RejectionResult) or result.partial:
        raise ValueError(
            "replay_paths needs a result of full rejection control. Otherwise, use "
            "record=smcjax.delayed(lag), or smcjax.trace_paths for a particle filter."
        )
    prepared = prepare(model, y, pathwise=False)
    if (prepared.length,) != result.ess.shape:
        raise ValueError(
            f"y has {prepared.length} observations, but the result is for {result.ess.shape}."
        )
    propagator = Propagator.of(model, generator=result.generator).on(prepared)
    propagator = refuse_gradient("replay_paths", propagator)
    warn_if_failed(result)
    return _replay(propagator, prepared.y, result.seeds, result.attempt_numbers, of)


@functools.partial(jax.jit, static_argnames="of")
def _replay(
    propagator: Propagator, y: PyTree, seeds: jax.Array, numbers: jax.Array, of: Feature
) -> PyTree:
    def advance(streams: Streams, t: jax.Array) -> tuple[Streams, PyTree]:
        streams = propagator.extend(seeds[EXTEND], numbers, streams, take(y, t), t).stream
        return streams, features(of, propagator.whole(streams.particles))

    times = jnp.arange(len(jax.tree.leaves(y)[0]), dtype=jnp.int32)
    return lax.scan(advance, propagator.start(seeds[START], numbers), times)[1]


def _run(
    sampler: RejectionControl,
    key: Key,
    pilot: bool,
    progress: Progress | None,
) -> RejectionResult:
    if not pilot:
        return _finish(sampler, *_drive(sampler, sampler.init(key), progress))
    pilot_key, key = jax.random.split(key)
    pilot_sampler = replace(sampler, propagator=replace(sampler.propagator, record=as_record(None)))
    trial, steps = _drive(pilot_sampler, pilot_sampler.init(pilot_key), half_of(progress, 0))
    sampler = replace(
        sampler, schedule=Timetable(steps.fired), threshold=fixed_thresholds(trial.log_thresholds)
    )
    # The run inherits the pilot's cost, and its failure: thresholds past a failure mean nothing.
    state = sampler.init(key)
    tally = state.tally._replace(status=trial.status, failed_at=trial.failed_at)
    state = replace(state, tally=tally, model_steps=trial.model_steps)
    return _finish(sampler, *_drive(sampler, state, half_of(progress, 1)))


_compiled_run = jax.jit(_run, static_argnums=2)


def _drive(
    sampler: RejectionControl, state: RejectionState, progress: Progress | None
) -> tuple[RejectionState, StepInfo]:
    return run_loop(Partial(_next_step, sampler), state, sampler.length, progress)


def _next_step(
    sampler: RejectionControl, state: RejectionState, _: jax.Array
) -> tuple[RejectionState, StepInfo]:
    return next_step(sampler, state)


def _finish(sampler: RejectionControl, state: RejectionState, steps: StepInfo) -> RejectionResult:
    # A failure is dated from when the weights died, which can be before it was certain.
    times = jnp.arange(sampler.length, dtype=jnp.int32)
    after_failure = ~state.tally.ok & (times >= state.failed_at)
    failed_terms = jnp.where(times == state.failed_at, failure_value(state.status), 0.0)
    steps = steps._replace(
        log_likelihood_increment=jnp.where(
            after_failure, failed_terms, steps.log_likelihood_increment
        ),
        ess=jnp.where(after_failure, 0.0, steps.ess),
    )
    fixed = not (sampler.schedule.adaptive or sampler.threshold.adaptive)
    return RejectionResult(
        **common_fields(state, steps, sampler.propagator),
        checkpoints=steps.fired,
        log_thresholds=state.log_thresholds,
        attempts=state.attempts,
        model_steps=state.model_steps,
        attempt_numbers=state.slots.numbers[: sampler.num_particles],
        seeds=state.seeds,
        generator=sampler.propagator.generator,
        partial=sampler.partial,
        independent=fixed and not sampler.partial,
        unbiased=fixed,
        collapsed_at=or_merged(collapsed_or_dwindled(state), state.ancestry),
    )

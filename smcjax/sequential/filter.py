"""The particle filter as stages: select, mutate and weigh, update."""

from collections.abc import Mapping, Sequence
from dataclasses import field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import lax

from smcjax.core.annotations import Key, PyTree, Series
from smcjax.core.inputs import as_function, as_key, require_count
from smcjax.core.loop import Progress
from smcjax.core.options import Generator
from smcjax.core.partition import unpack
from smcjax.core.printing import Printable, Summary
from smcjax.core.pytrees import mixed, pytree, restore_fields, static
from smcjax.core.status import as_status
from smcjax.model import Model
from smcjax.sequential import online
from smcjax.sequential.engine import Engine, Mutate, Select, StageOptions
from smcjax.sequential.frames import Frame
from smcjax.sequential.genealogy import Genealogy
from smcjax.sequential.kept import without_kept
from smcjax.sequential.prepare import prepare
from smcjax.sequential.records import History, RecordLike
from smcjax.sequential.results import (
    FilterResult,
    Start,
    StepInfo,
    WeightedStreams,
    as_streams,
    unless_failed,
)
from smcjax.sequential.selection import first_stage, resample_if_due
from smcjax.sequential.state import EXTEND, FilterState, Population
from smcjax.sequential.streams import Propagator, Streams, reported_status, reweigh
from smcjax.sequential.watch import after_step
from smcjax.weights.resampling import Resampler, require_resampler
from smcjax.weights.schedules import DEFAULT_SCHEDULE, Schedule, require_schedule
from smcjax.weights.summaries import summarise
from smcjax.weights.truncation import Truncation, log_increments, require_truncation


@pytree
class ParticleFilter(Printable):
    """The filter as an `init` / `step` pair, for online use, custom loops and new algorithms.

    `ParticleFilter.of` takes the model and options of `particle_filter`, and stepping through a
    series gives that function's result. `step` suits `lax.scan` as it is. It is three stages:

        population = sampler.select(state, y)
        population = sampler.mutate(state, population, y)
        state, info = sampler.update(state, population)

    >>> from smcjax.models import StochasticVolatility
    >>> online = ParticleFilter.of(StochasticVolatility(mu=-1.0, phi=0.9, sigma=0.2), 100)
    >>> state = online.init(jax.random.key(0))
    >>> state, info = online.step(state, 0.3)
    >>> int(state.seen), state.log_weights.shape
    (1, (100,))
    """

    propagator: Propagator
    schedule: Schedule = mixed()
    truncation: Truncation | None
    num_particles: int = static()
    resampler: Resampler = static()
    stages: StageOptions = field(default=StageOptions(), kw_only=True)

    @classmethod
    def of(
        cls,
        model: Model,
        num_particles: int,
        *,
        resampler: Resampler = "systematic",
        schedule: Schedule = DEFAULT_SCHEDULE,
        truncation: Truncation | None = None,
        record: RecordLike = None,
        generator: Generator = "auto",
        devices: Sequence[jax.Device] | None = None,
        standard_error: bool = False,
        chunk_size: int | None = None,
        select: Select | None = None,
        mutate: Mutate | None = None,
        unbiased: bool = False,
    ) -> Self:
        """Check the options, and build the filter. Three are not those of `particle_filter`.

        Args:
            select: A function `(sampler, state, y)` that `step` and `run` call in place of the
                method. A `jax.tree_util.Partial` takes new arrays without compiling again.
            mutate: Likewise, a function `(sampler, state, population, y)`.
            unbiased: Your word that those stages keep the likelihood estimate unbiased.
        """
        require_resampler("resampler", resampler)
        require_schedule(schedule)
        require_truncation(truncation)
        stages = StageOptions(
            select and as_function("select", select, "(sampler, state, y)"),
            mutate and as_function("mutate", mutate, "(sampler, state, population, y)"),
            unbiased=bool(unbiased) or (select is None and mutate is None),
            standard_error=bool(standard_error),
        )
        propagator = Propagator.of(model, record, generator, devices, chunk_size)
        count = require_count("num_particles", num_particles)
        return cls(propagator, schedule, truncation, count, resampler, stages=stages)

    def init(self, key: Key, start: Start | None = None) -> FilterState:
        """The state before the first observation, from the model's prior or from `start`."""
        return online.init(self, as_key(key), self._as_start(start))

    def step(
        self, state: FilterState, y: PyTree, control: Mapping[str, PyTree] | None = None
    ) -> tuple[FilterState, StepInfo]:
        """Take in one observation. None or NaN is a missing one.

        Outside `jit`, the step at which the run fails or collapses warns, or after a filter's first
        256 calls the next one does. A failed state stays failed, and its weights and records are
        NaN. The state before it is unchanged, so you can skip the observation by stepping from
        that one again with None.

        `control` gives new values for fields of the model, by name, for this step alone. Values of
        the same shapes never compile again.
        """
        return online.step(self, state, y, control)

    def run(
        self, key: Key, y: Series, start: Start | None = None, progress: Progress | None = None
    ) -> FilterResult:
        """Step through a whole series."""
        key, streams = as_key(key), self._as_start(start)
        prepared = prepare(self.propagator.system, y, first=0 if streams is None else streams.seen)
        return Engine.of(self, prepared).run(key, streams, progress)

    def select(self, state: FilterState, y: PyTree) -> Population:
        """The particles to extend: resampled by weight times any look-ahead, if that is due."""
        first = first_stage(self.propagator, state, y)
        return resample_if_due(state, first, self.schedule, self.resampler)

    def mutate(
        self, state: FilterState, population: Population, y: PyTree, keys: jax.Array | None = None
    ) -> Population:
        """Extend each particle, and multiply its weight by the incremental weight.

        `keys`, shape (N,), replaces the keys that the model would get from the state.
        """
        frame, t = Frame.of(self.propagator, state, y), state.seen
        propagator, y = frame.propagator, frame.y
        old = frame.enter(population.streams, population.ancestors)
        if keys is None:
            numbers = jnp.arange(self.num_particles, dtype=jnp.int32)
            step = propagator.extend(state.seeds[EXTEND], numbers, old, y, t)
        else:
            step = propagator.extend_with(keys, old, y, t)
        if population.pinned is not None:
            step = propagator.pin(step, old, frame.enter_pin(population.pinned), y, t)
        status = as_status(population.status)
        if step.status is not None:
            status = jnp.maximum(status, jnp.max(reported_status(step, population.log_weights)))
        increments = log_increments(step, self.truncation, self.num_particles)
        log_weights = reweigh(population.log_weights, increments)
        return population._replace(
            streams=frame.leave(step.stream),
            log_weights=log_weights,
            status=status,
            anchor=frame.anchor,
            parents=population.particles,
        )

    def update(self, state: FilterState, population: Population) -> tuple[FilterState, StepInfo]:
        """End a step: add to the likelihood, check for failure and collapse, and record."""
        log_mean, ess = summarise(population.log_weights)
        status = jnp.maximum(as_status(population.status), self.propagator.status_at(state.seen))
        tally, increment = state.tally.add(log_mean, status, state.seen)
        ess = jnp.where(tally.ok, ess, 0.0)
        new = replace(
            state,
            tally=tally,
            streams=_alike(population.streams, state.streams),
            raw_log_weights=population.log_weights,
            log_mean=log_mean,
            ess=ess,
            seen=state.seen + 1,
            fired=state.fired + jnp.asarray(population.resampled, jnp.int32),
            genealogy=_descend(state, population),
            anchor=state.anchor if population.anchor is None else population.anchor,
        )
        state = after_step(self, state, population, new)
        sample = History(state.particles, state.log_weights, population.ancestors)
        record = self.propagator.measure(sample, state.streams.memory)
        info = StepInfo(increment, ess, population.resampled, record)
        return state, unless_failed(tally, info) if state.is_online else info

    def __getstate__(self) -> dict[str, Any]:
        return without_kept(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_select" in state:  # release 7a86622 held each of these as a field of the filter
            old = map(state.pop, ("_select", "_mutate", "_unbiased", "_standard_error"))
            state["stages"] = StageOptions(*map(unpack, old))
            state.pop("_packed", None)
        restore_fields(self, state)

    def _as_start(self, start: Start | None) -> WeightedStreams | None:
        if start is None:
            return None
        streams = as_streams("start", start)
        if len(streams.log_weights) != self.num_particles:
            raise ValueError(
                f"start has {len(streams.log_weights)} streams, but num_particles is "
                f"{self.num_particles}. Match them, with smcjax.resample(..., num_samples=) if "
                "need be."
            )
        return streams

    def _with(self, propagator: Propagator) -> Self:
        return replace(self, propagator=propagator)

    def _summary(self) -> Summary:
        return Summary(f"{type(self).__name__}: {self.num_particles} particles")


def _alike(streams: Streams, old: Streams) -> Streams:
    """Streams that a user's stage built anew have no remainder, but a state keeps its layout."""
    if old.remainder is None or streams.remainder is not None:
        return streams
    return streams._replace(remainder=jax.tree.map(jnp.zeros_like, streams.particles))


def _descend(state: FilterState, population: Population) -> Genealogy | None:
    if (genealogy := state.genealogy) is None:
        return None

    def resampled() -> Genealogy:
        given = population.log_odds
        odds = jnp.exp(state.relative_log_weights if given is None else given)
        particles, odds = lax.stop_gradient((state.particles, odds / len(odds)))
        return genealogy.resampled(particles, odds, population.ancestors)

    return lax.cond(population.resampled, resampled, lambda: genealogy)

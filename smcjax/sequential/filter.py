"""The particle filter as stages: select, mutate and weigh, update."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Self, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from smcjax.annotations import Key, PyTree, Series
from smcjax.collapse import first_collapse, has_collapsed
from smcjax.inputs import as_function, as_key, require_count
from smcjax.keys import draw_seeds
from smcjax.loop import Progress
from smcjax.model import Model
from smcjax.model_checks import needs_promotion, promote
from smcjax.options import Generator
from smcjax.printing import Printable, Summary
from smcjax.pytrees import mixed, pytree, static
from smcjax.sequential import drivers
from smcjax.sequential.adapters import adapter_of
from smcjax.sequential.genealogy import Genealogy
from smcjax.sequential.records import History, RecordLike
from smcjax.sequential.results import FilterResult, Start, StepInfo, WeightedStreams, as_streams
from smcjax.sequential.selection import first_stage, resample_if_due
from smcjax.sequential.state import EXTEND, START, FilterState, Population
from smcjax.sequential.streams import Propagator, reported_status, reweigh, shift
from smcjax.status import Status, as_status
from smcjax.tally import Tally
from smcjax.weights.resampling import SORTED, Resampler, require_resampler
from smcjax.weights.schedules import DEFAULT_SCHEDULE, Schedule, require_schedule
from smcjax.weights.summaries import normalise, summarise
from smcjax.weights.truncation import Truncation, log_increments, require_truncation

Select: TypeAlias = Callable[["ParticleFilter", FilterState, PyTree], Population]
Mutate: TypeAlias = Callable[["ParticleFilter", FilterState, Population, PyTree], Population]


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
    _select: Select | None = mixed(default=None, kw_only=True)
    _mutate: Mutate | None = mixed(default=None, kw_only=True)
    _unbiased: bool = static(default=True, kw_only=True)
    _standard_error: bool = static(default=False, kw_only=True)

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
        return cls(
            Propagator.of(model, record, generator, devices, chunk_size),
            schedule,
            truncation,
            require_count("num_particles", num_particles),
            resampler,
            _select=select and as_function("select", select, "(sampler, state, y)"),
            _mutate=mutate and as_function("mutate", mutate, "(sampler, state, population, y)"),
            _unbiased=bool(unbiased) or (select is None and mutate is None),
            _standard_error=bool(standard_error),
        )

    def init(self, key: Key, start: Start | None = None) -> FilterState:
        """The state before the first observation, from the model's prior or from `start`."""
        return drivers.init(self, as_key(key), self._as_start(start))

    def step(
        self, state: FilterState, y: PyTree, control: Mapping[str, PyTree] | None = None
    ) -> tuple[FilterState, StepInfo]:
        """Take in one observation. A failure shows in `state.status` and `state.check()`.

        `control` gives new values for fields of the model, by name, for this step alone. Values of
        the same shapes never compile again.
        """
        return drivers.step(self, state, y, control)

    def run(
        self, key: Key, y: Series, start: Start | None = None, progress: Progress | None = None
    ) -> FilterResult:
        """Step through a whole series."""
        return drivers.run(self, as_key(key), y, self._as_start(start), progress)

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
        propagator, t = self.propagator.for_observation(y)[0], state.seen
        old = population.streams
        if keys is None:
            numbers = jnp.arange(self.num_particles, dtype=jnp.int32)
            step = propagator.extend(state.seeds[EXTEND], numbers, old, y, t)
        else:
            step = propagator.extend_with(keys, old, y, t)
        if population.pinned is not None:
            step = propagator.pin(step, old, population.pinned, y, t)
        status = as_status(population.status)
        if step.status is not None:
            status = jnp.maximum(status, jnp.max(reported_status(step, population.log_weights)))
        increments = log_increments(step, self.truncation, self.num_particles)
        log_weights = reweigh(population.log_weights, increments)
        return population._replace(streams=step.stream, log_weights=log_weights, status=status)

    def update(self, state: FilterState, population: Population) -> tuple[FilterState, StepInfo]:
        """End a step: add to the likelihood, check for failure and collapse, and record."""
        log_mean, ess = summarise(population.log_weights)
        status = jnp.maximum(as_status(population.status), self.propagator.status_at(state.seen))
        tally, increment = state.tally.add(log_mean, status, state.seen)
        ess = jnp.where(tally.ok, ess, 0.0)
        adapter = adapter_of(self.propagator.system)
        is_blind = adapter is not None and not adapter.is_guided
        collapsed = has_collapsed(_least_ess(population, ess, is_blind), self.num_particles)
        state = FilterState(
            tally=tally,
            streams=population.streams,
            raw_log_weights=population.log_weights,
            log_mean=log_mean,
            ess=ess,
            seen=state.seen + 1,
            fired=state.fired + jnp.asarray(population.resampled, jnp.int32),
            seeds=state.seeds,
            collapsed_at=first_collapse(state.collapsed_at, collapsed, state.seen),
            genealogy=_descend(state, population),
        )
        sample = History(state.particles, state.log_weights, population.ancestors)
        record = self.propagator.measure(sample, state.streams.memory)
        return state, StepInfo(increment, ess, population.resampled, record)

    @property
    def _is_plain(self) -> bool:
        """Whether only the model and the library's own stages see the states."""
        return type(self) is ParticleFilter and self._select is None and self._mutate is None

    def _stages(self, state: FilterState, y: PyTree) -> tuple[FilterState, StepInfo]:
        selected = (self._select or type(self).select)(self, state, y)
        _require_population("select", selected)
        mutated = (self._mutate or type(self).mutate)(self, state, selected, y)
        _require_population("mutate", mutated)
        return self.update(state, mutated)

    def _first_state(self, key: Key, start: WeightedStreams | None) -> FilterState:
        propagator, count = self.propagator, self.num_particles
        seeds, tally, zero = draw_seeds(key, 3), Tally.empty(), jnp.int32(0)
        if start is None:
            streams = propagator.start(seeds[START], jnp.arange(count, dtype=jnp.int32))
            log_weights, seen = jnp.zeros(count, float), zero
            log_mean, ess = jnp.zeros((), float), jnp.full((), count, float)
        else:
            particles = shift(self._promoted(start.particles), propagator.origin, sign=-1)
            streams, log_weights = propagator.adopt(particles), start.log_weights
            seen = jnp.asarray(start.seen, jnp.int32)
            log_mean, ess = summarise(log_weights)
            tally, _ = tally.add(jnp.where(jnp.isfinite(log_mean), 0.0, log_mean), Status.OK, seen)
        genealogy = None
        if self._standard_error:
            weights = lax.stop_gradient(jnp.exp(normalise(log_weights)))
            genealogy = Genealogy.of(weights, self._is_plain and self.resampler in SORTED)
        return FilterState(
            tally, streams, log_weights, log_mean, ess, seen, zero, seeds, zero - 1, genealogy
        )

    def _promoted(self, particles: PyTree) -> PyTree:
        """Given particles, with their integers as floats where the model's own become floats."""
        if all(jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in jax.tree.leaves(particles)):
            return particles
        own = jax.eval_shape(lambda: self.propagator.system.init(jax.random.key(0)))
        is_alike = len({jax.tree.structure(own), jax.tree.structure(particles)}) == 1
        return (
            promote(particles, own) if is_alike and needs_promotion(particles, own) else particles
        )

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


def _descend(state: FilterState, population: Population) -> Genealogy | None:
    if (genealogy := state.genealogy) is None:
        return None

    def resampled() -> Genealogy:
        given = population.log_odds
        odds = jnp.exp(state.relative_log_weights if given is None else given)
        particles, odds = lax.stop_gradient((state.particles, odds / len(odds)))
        return genealogy.resampled(particles, odds, population.ancestors)

    return lax.cond(population.resampled, resampled, lambda: genealogy)


def _require_population(stage: str, value: object) -> None:
    if not isinstance(value, Population):
        raise ValueError(
            f"{stage} must return a smcjax.Population, as state.offspring(ancestors) and "
            f"sampler.{stage}(...) do; got {type(value).__name__}."
        )

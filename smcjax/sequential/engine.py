"""Running a filter's stages on a prepared model: one step at a time, or over the whole series."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Self, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial

from smcjax.core.annotations import Key, Particles, PyTree, Scalar
from smcjax.core.compiling import light_jit
from smcjax.core.keys import draw_seeds
from smcjax.core.loop import Progress, run_loop
from smcjax.core.pytrees import mixed, pytree, static
from smcjax.core.status import Status
from smcjax.core.tally import Tally
from smcjax.sequential.genealogy import Genealogy
from smcjax.sequential.origins import Data
from smcjax.sequential.prepare import Prepared
from smcjax.sequential.records import History, errors_of
from smcjax.sequential.results import FilterResult, StepInfo, WeightedStreams, common_fields
from smcjax.sequential.state import START, FilterState, Population
from smcjax.sequential.watch import collapse_of_run, ended, watched
from smcjax.weights.resampling import SORTED
from smcjax.weights.summaries import normalise, summarise

if TYPE_CHECKING:
    from smcjax.sequential.filter import ParticleFilter

Select: TypeAlias = Callable[["ParticleFilter", FilterState, PyTree], Population]
Mutate: TypeAlias = Callable[["ParticleFilter", FilterState, Population, PyTree], Population]


@pytree
class StageOptions:
    """What takes the place of a filter's own stages, and what is asked of its runs."""

    select: Select | None = mixed(default=None)
    mutate: Mutate | None = mixed(default=None)
    unbiased: bool = static(default=True)
    standard_error: bool = static(default=False)
    follows_copies: bool = static(default=True)


@pytree
class Engine:
    """A filter on a prepared model. Its runs report failure and collapse, and whole states.

    Between steps the streams hold states less the model's origin. Where a user's code sees them,
    they hold whole states instead, with what rounding took from those.
    """

    sampler: "ParticleFilter"
    prepared: Prepared
    whole: bool = static()

    @classmethod
    def of(
        cls, sampler: "ParticleFilter", prepared: Prepared, *, whole: bool | None = None
    ) -> Self:
        """The options and stages of `sampler`, with the model and data of `prepared`.

        `whole` says whether the streams hold whole states. By default they do for a user's stages.
        """
        if not isinstance(prepared, Prepared):
            raise TypeError(f"An engine runs what prepare returns, got {type(prepared).__name__}.")
        whole = prepared.is_centred and (has_users_stages(sampler) if whole is None else whole)
        if not whole:  # the model is then passed only once
            sampler = replace(sampler, propagator=replace(sampler.propagator, system=None))  # type: ignore[arg-type]
        return cls(sampler, prepared, whole)

    @property
    def filter(self) -> "ParticleFilter":
        """The sampler, with a propagator that runs the prepared model."""
        propagator = self.sampler.propagator
        ready = propagator.framing(self.prepared) if self.whole else propagator.on(self.prepared)
        return replace(self.sampler, propagator=ready)

    def init(self, key: Key, start: WeightedStreams | None = None) -> FilterState:
        """The state before the first observation."""
        return first_state(self.filter, key, start)

    def step(self, state: FilterState, row: Scalar) -> tuple[FilterState, StepInfo]:
        """Take in the observation with this index."""
        given = self.prepared.data.row(row) if self.whole else Data(self.prepared.row(row))
        return _step(self.filter, state, given)

    def run(
        self, key: Key, start: WeightedStreams | None = None, progress: Progress | None = None
    ) -> FilterResult:
        """Step through the whole series."""
        result = (_compiled_run if progress is None else _run)(self, key, start, progress)
        self.prepared.check_precision(result.particles, None if start is None else result.seen)
        return result


def has_users_stages(sampler: "ParticleFilter") -> bool:
    """Whether code other than the model's and the library's sees the states."""
    is_subclassed = not type(sampler).__module__.startswith("smcjax.")
    return is_subclassed or sampler.stages.select is not None or sampler.stages.mutate is not None


@jax.jit
def first_state(sampler: "ParticleFilter", key: Key, start: WeightedStreams | None) -> FilterState:
    """The state before the first observation, from the model's prior or from `start`."""
    propagator, count = sampler.propagator, sampler.num_particles
    seeds, tally, zero = draw_seeds(key, 3), Tally.empty(), jnp.int32(0)
    if start is None:
        streams = propagator.start(seeds[START], jnp.arange(count, dtype=jnp.int32))
        log_weights, seen = jnp.zeros(count, float), zero
        log_mean, ess = jnp.zeros((), float), jnp.full((), count, float)
    else:
        streams, log_weights = propagator.resume(start.particles), start.log_weights
        seen = jnp.asarray(start.seen, jnp.int32)
        log_mean, ess = summarise(log_weights)
        tally, _ = tally.add(jnp.where(jnp.isfinite(log_mean), 0.0, log_mean), Status.OK, seen)
    genealogy = None
    if sampler.stages.standard_error:
        weights = lax.stop_gradient(jnp.exp(normalise(log_weights)))
        is_sorted = not has_users_stages(sampler) and sampler.resampler in SORTED
        genealogy = Genealogy.of(weights, is_sorted)
    return FilterState(
        tally, streams, log_weights, log_mean, ess, seen, zero, seeds, zero - 1, genealogy
    )


@jax.jit
def _first_watched(
    sampler: "ParticleFilter", key: Key, start: WeightedStreams | None
) -> FilterState:
    first = watched(sampler.propagator, first_state(sampler, key, start), start is not None)
    return first if sampler.stages.follows_copies else replace(first, trail=None)


def through_stages(
    sampler: "ParticleFilter", state: FilterState, y: PyTree
) -> tuple[FilterState, StepInfo]:
    """Select, mutate and update."""
    selected = (sampler.stages.select or type(sampler).select)(sampler, state, y)
    _require_population("select", selected)
    mutated = (sampler.stages.mutate or type(sampler).mutate)(sampler, state, selected, y)
    _require_population("mutate", mutated)
    return sampler.update(state, mutated)


@jax.jit
def _step(sampler: "ParticleFilter", state: FilterState, row: Data) -> tuple[FilterState, StepInfo]:
    propagator = replace(sampler.propagator, data_remainder=row.remainder)
    return through_stages(replace(sampler, propagator=propagator), state, row.y)


def _run(
    engine: Engine, key: Key, start: WeightedStreams | None, progress: Progress | None
) -> FilterResult:
    sampler, prepared = engine.filter, engine.prepared
    # The series is measured from its origin once, outside the loop.
    data = prepared.data if engine.whole else Data(prepared.y)
    first = _first_watched(sampler, key, start)
    state, rows = run_loop(Partial(_step_at, sampler, data), first, data.length, progress)
    return _collect(sampler, first.particles, state, *rows)


_compiled_run = jax.jit(_run)


def _step_at(
    sampler: "ParticleFilter", data: Data, state: FilterState, index: jax.Array
) -> tuple[FilterState, tuple[jax.Array, PyTree, PyTree]]:
    """A step that leaves `seen` as it began and reports in one row: each scalar costs a kernel."""
    seen = state.seen
    state, info = _step(sampler, replace(state, seen=seen + index), data.row(index))
    row = jnp.stack([info.log_likelihood_increment, info.ess, jnp.asarray(info.fired, float)])
    errors = None
    if state.genealogy is not None:
        propagator = replace(sampler.propagator, record=_error_record(sampler, state))
        sample = History(state.particles, state.log_weights, None)
        errors = propagator.measure(sample, state.streams.memory)
    return replace(state, seen=seen), (row, info.record, errors)


def _error_record(sampler: "ParticleFilter", state: FilterState) -> PyTree:
    def errors(values: PyTree, weights: jax.Array) -> PyTree:
        assert state.genealogy is not None
        known = state.genealogy.mean_errors(values, weights)
        is_sound = state.tally.ok & ~state.collapsed
        return jax.tree.map(lambda error: jnp.where(is_sound, error, jnp.inf), known)

    return errors_of(sampler.propagator.record, errors)


@light_jit
def _collect(
    sampler: "ParticleFilter",
    first: Particles,
    state: FilterState,
    rows: jax.Array,
    records: PyTree,
    errors: PyTree,
) -> FilterResult:
    propagator = sampler.propagator
    state = ended(first, replace(state, seen=state.seen + len(rows)))
    steps = StepInfo(rows[:, 0], rows[:, 1], rows[:, 2] > 0, records)
    if state.genealogy is not None:
        last = History(propagator.whole(state.particles), state.log_weights, None)
        errors = _error_record(sampler, state).finish(errors, last, state.streams.memory)
    return FilterResult(
        **common_fields(state, steps, propagator),
        resampled=steps.fired,
        biased=sampler.truncation is not None or not sampler.stages.unbiased,
        collapsed_at=collapse_of_run(sampler, state, steps.ess, steps.fired),
        log_likelihood_error=state.log_likelihood_error,
        mean_errors=errors,
    )


def _require_population(stage: str, value: object) -> None:
    if not isinstance(value, Population):
        raise ValueError(
            f"{stage} must return a smcjax.Population, as state.offspring(ancestors) and "
            f"sampler.{stage}(...) do; got {type(value).__name__}."
        )

"""Compiling the filter's stages, for one step at a time or for a whole series."""

import copy
import dataclasses
import operator
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from smcjax.annotations import Key, PyTree, Series
from smcjax.collapse import first_collapse, has_dwindled
from smcjax.compiling import light_jit
from smcjax.covariates import Coverage
from smcjax.inputs import checked_observation, concrete, split_series
from smcjax.loop import Progress, run_loop
from smcjax.model import Model, rewrap, unwrap
from smcjax.model_checks import explaining_traced_values
from smcjax.partition import Packed, partition
from smcjax.pytrees import take
from smcjax.sequential.differentiability import refusing_wrong_gradients
from smcjax.sequential.precision import warn_if_too_coarse
from smcjax.sequential.records import History, errors_of
from smcjax.sequential.results import FilterResult, StepInfo, WeightedStreams, common_fields
from smcjax.sequential.state import FilterState

if TYPE_CHECKING:
    from smcjax.sequential.filter import ParticleFilter


def init(sampler: "ParticleFilter", key: Key, start: WeightedStreams | None) -> FilterState:
    """`ParticleFilter.init`."""
    system = sampler.propagator.system
    system.validate(None)
    with explaining_traced_values(system):
        return first_state(sampler, key, start)


def step(
    sampler: "ParticleFilter", state: FilterState, y: PyTree, control: Mapping[str, PyTree] | None
) -> tuple[FilterState, StepInfo]:
    """`ParticleFilter.step`."""
    packed = Packed.of(sampler) if isinstance(state.seen, jax.core.Tracer) else _packed(sampler)
    after, info, limit = _online_step(packed, state, checked_observation(y), control)
    if limit.coverage.horizon is not None and (seen := concrete(state.seen)) is not None:
        limit.coverage.require(int(seen) + 1)
    return after, info


def run(
    sampler: "ParticleFilter",
    key: Key,
    y: Series,
    start: WeightedStreams | None,
    progress: Progress | None,
) -> FilterResult:
    """`ParticleFilter.run`."""
    recentres = sampler._is_plain and sampler.propagator.can_recentre
    y, remainder, length = split_series(y, keeps_remainder=recentres)
    seen = None if start is None else concrete(start.seen)
    propagator = sampler.propagator.for_series(y, length + (0 if seen is None else int(seen)))
    drive = _compiled_run if progress is None else _checked_run
    result = drive(sampler._with(propagator), key, y, remainder, start, progress)
    if not recentres and start is None:
        warn_if_too_coarse(propagator.system, y, result.particles)
    return result


def run_as_is(
    sampler: "ParticleFilter",
    key: Key,
    y: Series,
    start: WeightedStreams | None = None,
    progress: Progress | None = None,
) -> FilterResult:
    """A run whose propagator is ready for the series, with no further checks."""
    length = len(jax.tree.leaves(y)[0])
    first = first_state(sampler, key, start)
    state, rows = run_loop(Partial(_step_at, sampler, y), first, length, progress)
    return _collect(sampler, first.particles, state, *rows)


@jax.jit
def first_state(sampler: "ParticleFilter", key: Key, start: WeightedStreams | None) -> FilterState:
    """The state before the first observation."""
    return sampler._first_state(key, start)


@jax.jit
def plain_step(
    sampler: "ParticleFilter", state: FilterState, y: PyTree
) -> tuple[FilterState, StepInfo]:
    """One step of a sampler whose propagator is ready, with no further checks."""
    return sampler._stages(state, y)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Limit:
    """Brings what was found when compiling out of the compiled call."""

    coverage: Coverage


def _packed(sampler: "ParticleFilter") -> Packed:
    """The sampler, flattened and on the device once, until a field of its model is set anew."""
    fields = [jax.config.jax_enable_x64, *jax.tree.leaves(vars(sampler.propagator)["system"])]  # type: ignore[attr-defined]
    known, packed = vars(sampler).get("_packed", ((), None))
    if packed is None or len(known) != len(fields) or not all(map(operator.is_, known, fields)):
        numbers, skeleton = partition(sampler)
        with jax.ensure_compile_time_eval():
            packed = Packed([jnp.asarray(x) if np.isscalar(x) else x for x in numbers], skeleton)
        vars(sampler)["_packed"] = fields, packed
    return packed


@jax.jit
def _online_step(
    packed: Packed, state: FilterState, y: PyTree, control: Mapping[str, PyTree] | None
) -> tuple[FilterState, StepInfo, _Limit]:
    sampler = packed.unpack()
    propagator = sampler.propagator
    if control is not None:
        model = _controlled(unwrap(propagator.system), control)
        propagator = replace(propagator, system=rewrap(propagator.system, model))
    propagator, coverage = propagator.for_observation(y)
    sampler = sampler._with(propagator)
    if (promoted := sampler._promoted(state.particles)) is not state.particles:
        state = replace(state, streams=propagator.adopt(promoted))
    rows = jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), y)
    system, _ = refusing_wrong_gradients(propagator.system, rows)
    sampler = sampler._with(replace(propagator, system=system))
    state, info = sampler._stages(state, y)
    return state, info, _Limit(coverage)


def _controlled(model: Model, control: Mapping[str, PyTree]) -> Model:
    """A copy of the model with new values in some of its fields."""
    paths = jax.tree.leaves_with_path(model, is_leaf=lambda node: node is not model)
    fields = [jax.tree_util.keystr(path, simple=True) for path, _ in paths]
    if not isinstance(control, Mapping) or not set(control) <= set(fields):
        given = list(control) if isinstance(control, Mapping) else "a bare value"
        raise ValueError(
            f"control must be a dict of new values for fields of {type(model).__name__}, which "
            f"has {', '.join(fields) or 'none'}; got {given}."
        )
    changed = copy.copy(model)
    for name, value in control.items():
        object.__setattr__(changed, name, value)
    return changed


def _checked_run(
    sampler: "ParticleFilter",
    key: Key,
    y: Series,
    remainder: Series | None,
    start: WeightedStreams | None,
    progress: Progress | None,
) -> FilterResult:
    system, y = refusing_wrong_gradients(sampler.propagator.system, y)
    propagator = replace(sampler.propagator, system=system)
    if sampler._is_plain:
        propagator, y = propagator.recentred(y, remainder)
    return run_as_is(sampler._with(propagator), key, y, start, progress)


_compiled_run = jax.jit(_checked_run)


def _step_at(
    sampler: "ParticleFilter", y: Series, state: FilterState, index: jax.Array
) -> tuple[FilterState, tuple[jax.Array, PyTree, PyTree]]:
    """A step that leaves `seen` as it began and reports in one row: each scalar costs a kernel."""
    seen = state.seen
    state, info = plain_step(sampler, replace(state, seen=seen + index), take(y, index))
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


def noting_dwindling(first: PyTree, state: FilterState) -> FilterState:
    """The last state of a run, as collapsed if it is down to a few of the `first` particles."""
    dwindled = has_dwindled(first, state.particles, state.relative_log_weights)
    return replace(state, collapsed_at=first_collapse(state.collapsed_at, dwindled, state.seen - 1))


@light_jit
def _collect(
    sampler: "ParticleFilter",
    first: PyTree,
    state: FilterState,
    rows: jax.Array,
    records: PyTree,
    errors: PyTree,
) -> FilterResult:
    propagator = sampler.propagator
    state = noting_dwindling(first, replace(state, seen=state.seen + len(rows)))
    steps = StepInfo(rows[:, 0], rows[:, 1], rows[:, 2] > 0, records)
    if state.genealogy is not None:
        last = History(propagator.whole(state.particles), state.log_weights, None)
        errors = _error_record(sampler, state).finish(errors, last, state.streams.memory)
    return FilterResult(
        **common_fields(state, steps, propagator),
        resampled=steps.fired,
        biased=sampler.truncation is not None or not sampler._unbiased,
        collapsed_at=state.collapsed_at,
        log_likelihood_error=state.log_likelihood_error,
        mean_errors=errors,
    )

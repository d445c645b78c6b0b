"""A filter's `init` and `step`, for observations that arrive one at a time."""

import copy
import dataclasses
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.core.annotations import Key, PyTree
from smcjax.core.inputs import as_series, checked_observation, concrete, rounded_off
from smcjax.core.partition import Packed
from smcjax.core.pytrees import take
from smcjax.model import DynamicSystem, Model, StateSpaceModel, defines, rewrap, unwrap
from smcjax.model.checks import explaining_traced_values
from smcjax.model.covariates import Coverage
from smcjax.sequential.engine import first_state, through_stages
from smcjax.sequential.frames import ready_for, with_anchor
from smcjax.sequential.kept import Kept
from smcjax.sequential.origins import Data, can_recentre
from smcjax.sequential.precision import has_stalled, warn_if_too_coarse
from smcjax.sequential.prepare import refuse_readers_of_series
from smcjax.sequential.results import StepInfo, WeightedStreams
from smcjax.sequential.state import FilterState
from smcjax.sequential.watch import watched

if TYPE_CHECKING:
    from smcjax.sequential.filter import ParticleFilter

_NUM_FIRST_ROWS = 4
_HOW_TO_SKIP = (
    "If that observation is a bad reading, skip it: go on from the state before that step, which "
    "is unchanged, with step(state, None)."
)


def init(sampler: "ParticleFilter", key: Key, start: WeightedStreams | None) -> FilterState:
    """`ParticleFilter.init`."""
    system = sampler.propagator.system
    system.validate(None)
    refuse_readers_of_series(system, f"{type(sampler).__name__}.init")
    with explaining_traced_values(system):
        return _first_state(sampler, key, start)


def step(
    sampler: "ParticleFilter", state: FilterState, y: PyTree, control: Mapping[str, PyTree] | None
) -> tuple[FilterState, StepInfo]:
    """`ParticleFilter.step`."""
    kept = None if isinstance(state.seen, jax.core.Tracer) else Kept.of(sampler)
    if y is None:
        y = _missing_row(sampler, state, None if kept is None else kept.last_row)
    row = checked_observation(y)
    packed = Packed.of(sampler) if kept is None else kept.packed
    after, info, limit = _step(packed, state, _sent(y, row, state.anchor is not None), control)
    # Each array that a compiled call returns costs time, so it leaves out those that we have.
    vars(after).update(seeds=state.seeds, ess=info.ess)
    if limit.coverage.horizon is not None and (seen := concrete(state.seen)) is not None:
        limit.coverage.require(int(seen) + 1)
    if kept is not None:
        kept.calls, kept.last_row = kept.calls + 1, row
        if state.anchor is None and not kept.is_coarse:
            kept.is_coarse = _is_too_coarse(sampler, kept, state, after, y, control)
        kept.warn_of_step(state, after, _HOW_TO_SKIP)
    return after, info


class _Number(NamedTuple):
    """A number and what rounding takes from it, as one array: each transfer costs time."""

    parts: np.ndarray | jax.Array


def _sent(y: PyTree, row: PyTree, keeps_remainder: bool) -> Data | _Number:
    """One observation as the compiled step takes it fastest."""
    if isinstance(y, float):
        kind = np.float64 if jax.config.jax_enable_x64 else np.float32  # type: ignore[attr-defined]
        return (
            _Number(np.array((y, rounded_off(y)), kind))
            if keeps_remainder
            else Data(np.array(y, kind))
        )
    return Data(row, rounded_off(y) if keeps_remainder and not isinstance(y, jax.Array) else None)


def _is_too_coarse(
    sampler: "ParticleFilter",
    kept: Kept,
    state: FilterState,
    after: FilterState,
    y: PyTree,
    control: Mapping[str, PyTree] | None,
) -> bool:
    """At calls 1, 2, 4, 8 and so on, warn if float32 rounds away the steps of the model or data."""
    wants_row = len(kept.first_rows) < _NUM_FIRST_ROWS and isinstance(y, float | np.ndarray)
    if wants_row and np.any(y == y):  # a missing row shows nothing
        kept.first_rows.append(np.array(y))
        if [row.shape for row in kept.first_rows] == [np.shape(y)] * _NUM_FIRST_ROWS:
            as_series(np.stack(kept.first_rows))  # it warns of a series too far from zero
    if kept.calls.bit_count() > 1 or not has_stalled(state.particles, after.particles):
        return False
    system = _controlled(sampler.propagator.system, control)
    rows = jax.tree.map(lambda leaf: leaf[None], kept.last_row)
    return warn_if_too_coarse(system, rows, after.particles, after.seen)


def _missing_row(sampler: "ParticleFilter", state: FilterState, like: PyTree) -> PyTree:
    """NaN in the shape of the last observation, or else of the model's own, or else of a number."""
    model = unwrap(sampler.propagator.system)
    if like is None and isinstance(model, StateSpaceModel) and defines(model, "sample_observation"):
        like = jax.eval_shape(
            lambda rows: model.sample_observation(jax.random.key(0), take(rows, 0), jnp.int32(0)),
            state.particles,
        )

    def blank(leaf: jax.Array) -> np.ndarray:
        return np.full(leaf.shape, np.nan, complex if leaf.dtype.kind == "c" else float)[()]

    return np.nan if like is None else jax.tree.map(blank, like)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Limit:
    """Brings what was found when compiling out of the compiled call."""

    coverage: Coverage


@jax.jit
def _first_state(sampler: "ParticleFilter", key: Key, start: WeightedStreams | None) -> FilterState:
    state = watched(sampler.propagator, first_state(sampler, key, start), start is not None)
    state = replace(state, is_online=True)
    return with_anchor(state) if can_recentre(sampler.propagator.system) else state


@jax.jit
def _step(
    packed: Packed, state: FilterState, sent: Data | _Number, control: Mapping[str, PyTree] | None
) -> tuple[FilterState, StepInfo, _Limit]:
    sampler, row = packed.unpack(), Data(*sent.parts) if isinstance(sent, _Number) else sent
    propagator = replace(sampler.propagator, system=_controlled(sampler.propagator.system, control))
    propagator, coverage = ready_for(propagator, state, row, f"{type(sampler).__name__}.step")
    if propagator.promoted(state.particles) is not state.particles:
        state = replace(state, streams=propagator.resume(state.particles))
    state, info = through_stages(replace(sampler, propagator=propagator), state, row.y)
    return replace(state, seeds=None, ess=None), info, _Limit(coverage)  # type: ignore[arg-type]


def _controlled(system: DynamicSystem, control: Mapping[str, PyTree] | None) -> DynamicSystem:
    """The system with new values in some of its model's fields."""
    if control is None:
        return system
    model: Model = unwrap(system)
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
    return rewrap(system, changed)

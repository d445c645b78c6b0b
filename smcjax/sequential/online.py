"""A filter's `init` and `step`, for observations that arrive one at a time."""

import copy
import dataclasses
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.core.annotations import Key, PyTree
from smcjax.core.inputs import checked_observation, concrete, rounded_off
from smcjax.core.partition import Packed
from smcjax.core.pytrees import take
from smcjax.core.status import warn_of_step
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

_HOW_TO_SKIP = (
    "If this observation is a bad reading, skip it: go on from the state before this step, which "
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
    row, remainder = checked_observation(y), None if state.anchor is None else rounded_off(y)
    packed = Packed.of(sampler) if kept is None else kept.packed
    after, info, limit = _step(packed, state, row, remainder, control)
    if limit.coverage.horizon is not None and (seen := concrete(state.seen)) is not None:
        limit.coverage.require(int(seen) + 1)
    is_due = kept is not None and state.anchor is None and kept.is_check_due()
    if kept is not None and is_due and has_stalled(state.particles, after.particles):
        system = _controlled(sampler.propagator.system, control)
        rows = jax.tree.map(lambda leaf: leaf[None], row)
        kept.is_coarse = warn_if_too_coarse(system, rows, after.particles, after.seen)
    if kept is not None:
        kept.last_row = row
    warn_of_step(state, after, _HOW_TO_SKIP)
    return after, info


def _missing_row(sampler: "ParticleFilter", state: FilterState, like: PyTree) -> PyTree:
    """NaN in the shape of the last observation, or else of the model's own, or else of a number."""
    model = unwrap(sampler.propagator.system)
    if like is None and isinstance(model, StateSpaceModel) and defines(model, "sample_observation"):
        like = jax.eval_shape(
            lambda rows: model.sample_observation(jax.random.key(0), take(rows, 0), jnp.int32(0)),
            state.particles,
        )

    def blank(leaf: jax.Array) -> np.ndarray:
        is_real = jnp.issubdtype(leaf.dtype, jnp.inexact)
        return np.full(leaf.shape, np.nan, leaf.dtype if is_real else float)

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
    packed: Packed,
    state: FilterState,
    y: PyTree,
    remainder: PyTree,
    control: Mapping[str, PyTree] | None,
) -> tuple[FilterState, StepInfo, _Limit]:
    sampler, row = packed.unpack(), Data(y, remainder)
    propagator = replace(sampler.propagator, system=_controlled(sampler.propagator.system, control))
    propagator, coverage = ready_for(propagator, state, row, f"{type(sampler).__name__}.step")
    if propagator.promoted(state.particles) is not state.particles:
        state = replace(state, streams=propagator.resume(state.particles))
    state, info = through_stages(replace(sampler, propagator=propagator), state, y)
    return state, info, _Limit(coverage)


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

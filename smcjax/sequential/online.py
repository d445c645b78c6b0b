"""A filter's `init` and `step`, for observations that arrive one at a time."""

import copy
import dataclasses
import operator
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.core.annotations import Key, PyTree
from smcjax.core.inputs import checked_observation, concrete, rounded_off
from smcjax.core.partition import Packed, partition
from smcjax.model import DynamicSystem, Model, rewrap, unwrap
from smcjax.model.checks import explaining_traced_values
from smcjax.model.covariates import Coverage
from smcjax.sequential.engine import first_state, through_stages
from smcjax.sequential.frames import ready_for, with_anchor
from smcjax.sequential.origins import Data, can_recentre
from smcjax.sequential.precision import has_stalled, warn_if_too_coarse
from smcjax.sequential.prepare import refuse_readers_of_series
from smcjax.sequential.results import StepInfo, WeightedStreams
from smcjax.sequential.state import FilterState

if TYPE_CHECKING:
    from smcjax.sequential.filter import ParticleFilter

KEPT = "_kept"
"""Where a sampler holds what makes its eager steps fast."""


def init(sampler: "ParticleFilter", key: Key, start: WeightedStreams | None) -> FilterState:
    """`ParticleFilter.init`."""
    system = sampler.propagator.system
    system.validate(None)
    refuse_readers_of_series(system, f"{type(sampler).__name__}.init")
    with explaining_traced_values(system):
        return (_anchored_state if can_recentre(system) else first_state)(sampler, key, start)


def step(
    sampler: "ParticleFilter", state: FilterState, y: PyTree, control: Mapping[str, PyTree] | None
) -> tuple[FilterState, StepInfo]:
    """`ParticleFilter.step`."""
    kept = None if isinstance(state.seen, jax.core.Tracer) else _Kept.of(sampler)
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
    return after, info


@dataclasses.dataclass
class _Kept:
    """A sampler that is flattened and on the device, until a field of its model is set anew."""

    fields: list
    packed: Packed
    calls: int = 0
    is_coarse: bool = False

    @classmethod
    def of(cls, sampler: "ParticleFilter") -> "_Kept":
        fields = [jax.config.jax_enable_x64, *jax.tree.leaves(vars(sampler.propagator)["system"])]  # type: ignore[attr-defined]
        kept = vars(sampler).get(KEPT)
        known = () if kept is None else kept.fields
        if kept is None or len(known) != len(fields) or not all(map(operator.is_, known, fields)):
            numbers, skeleton = partition(sampler)
            with jax.ensure_compile_time_eval():
                numbers = [jnp.asarray(x) if np.isscalar(x) else x for x in numbers]
            kept = vars(sampler)[KEPT] = cls(fields, Packed(numbers, skeleton))
        return kept

    def is_check_due(self) -> bool:
        """At calls 1, 2, 4, 8 and so on: the check of precision waits for the device."""
        self.calls += 1
        return not self.is_coarse and self.calls.bit_count() == 1


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Limit:
    """Brings what was found when compiling out of the compiled call."""

    coverage: Coverage


@jax.jit
def _anchored_state(
    sampler: "ParticleFilter", key: Key, start: WeightedStreams | None
) -> FilterState:
    return with_anchor(first_state(sampler, key, start))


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

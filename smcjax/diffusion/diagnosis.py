"""The causes of failure that only a model on a time grid has."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from smcjax.core.annotations import Key, PyTree, Scalar, Seed
from smcjax.core.partition import Packed
from smcjax.core.pytrees import select
from smcjax.diffusion.compartments import CompartmentModel
from smcjax.diffusion.grid import EulerStep
from smcjax.diffusion.substeps import GridModel, SubstepModel, first_of, step_seed
from smcjax.sequential.diagnosis import state_out_of_domain
from smcjax.sequential.faults import Fault, cells, negative_cause


def cause_on_grid(model: GridModel, fault: Fault) -> str | None:
    """A counter that has had no time to count, or what went wrong within an interval."""
    if cause := _empty_first_interval(model, fault):
        return cause
    if isinstance(model, SubstepModel) and fault.has_nan and not _is_finite(fault.one().after):
        return _bad_substep(model, fault.one())
    return None


def _empty_first_interval(model: GridModel, fault: Fault) -> str | None:
    steps = model.grid.first_steps()
    if fault.t or fault.y is None or np.any(steps.size):
        return None
    ones = jax.tree.map(lambda leaf: jnp.ones_like(leaf[0]), fault.after)
    if isinstance(model, SubstepModel):
        reset = model._reset(ones, first_of(steps))
    else:
        reset = model.reset_accumulators(ones)
    if (counter := next(cells(reset, lambda x: x == 0), None)) is None:
        return None
    size = max(1, *(np.nanmax(abs(leaf), initial=0) for leaf in jax.tree.leaves(fault.y)))
    for count in np.ceil(size) * np.array([1, 10, 1000]):

        def counted(x: jax.Array, kept: jax.Array, count: float = count) -> jax.Array:
            return jnp.where(kept == 0, count, x).astype(x.dtype)

        if np.isfinite(fault.reweighed(jax.tree.map(counted, fault.after, reset))).any():
            return (
                f"the counter {counter.name('x')} is 0 at y[0], because the grid starts at the "
                "time of the first observation and nothing has been counted yet. Give time_grid a "
                "start= one interval before it"
            )
    return None


def _bad_substep(model: SubstepModel, fault: Fault) -> str | None:
    packed, key = Packed.of(model), fault.keys if fault.t else fault.start_keys
    seed, x, step, found = _last_sound(packed, key, fault.before, fault.t, is_first=fault.t == 0)
    if not _is_finite(x):
        given = model.sample_start(jax.random.split(key)[0]) if fault.t == 0 else None
        names = [cell.path for cell in cells(x, np.isnan)]
        for cell in cells(given, lambda size: ~(size >= 0)):
            if cell.path in names:
                return (
                    f"sample_start gives {cell.name('x')} = {cell.value:.6g}, but a compartment "
                    "cannot hold less than 0. Check that the others do not exceed the population"
                )
        return None
    if not found:
        return None
    when = f"at time {step.time:.7g}, on the way to row {fault.row}"
    if overdrawn := negative_cause(x, lambda x: _is_finite(_substep(packed, seed, x, step))):
        return state_out_of_domain(overdrawn, when, "the next step")
    for flow in model.flows(x, step) if isinstance(model, CompartmentModel) else []:
        for name in ("rate", "noise"):
            for cell in cells(getattr(flow, name), lambda value: ~(value >= 0)):
                return (
                    f"the flow from {flow.source!r} to {flow.target!r} has {cell.name(name)} = "
                    f"{cell.value:.6g} {when}. A {name} cannot be negative or NaN: check the "
                    "parameters and covariates behind it"
                )
    return None


@functools.partial(jax.jit, static_argnames="is_first")
def _last_sound(
    packed: Packed, key: Key, x: PyTree, t: Scalar, is_first: bool
) -> tuple[Seed, PyTree, EulerStep, jax.Array]:
    """The interval's seed, the state before its first bad step, that step, and if there is one."""
    model = packed.unpack()
    steps = model.grid.first_steps() if is_first else model.grid.steps_to(t)
    if is_first:
        start_key, key = jax.random.split(key)
        x = model._prepare_start(model.sample_start(start_key), first_of(steps))
    seed = step_seed(key)

    def typed(new: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf, old: jnp.asarray(leaf, old.dtype), new, x)

    def advance(carry: tuple, step: EulerStep) -> tuple[tuple, None]:
        state, bad, found = carry
        moved = select(step.size != 0, typed(model._step(seed, state, step)), state)
        fails = ~jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(moved)]).all()
        return (select(found | fails, state, moved), select(found, bad, step), found | fails), None

    start = typed(model._reset(x, first_of(steps))), first_of(steps), jnp.bool_(False)
    return seed, *lax.scan(advance, start, steps)[0]


@jax.jit
def _substep(packed: Packed, seed: Seed, x: PyTree, step: EulerStep) -> PyTree:
    return packed.unpack()._step(seed, x, step)


def _is_finite(tree: Any) -> bool:
    return next(cells(tree, lambda x: ~np.isfinite(x)), None) is None

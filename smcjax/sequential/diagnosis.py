"""Why a run failed, found on the host once it has. A healthy run pays nothing for this.

The model is run again as far as its first bad step. A suspect is named only if that step goes well
without it.
"""

from collections.abc import Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from smcjax.core.annotations import PyTree, Series
from smcjax.core.compiling import in_trace, is_traced
from smcjax.core.inputs import concrete
from smcjax.core.labels import dates_of, with_times
from smcjax.core.status import Checked, Status, with_cause
from smcjax.model import DynamicSystem, Model, StateSpaceModel, rewrap, unwrap
from smcjax.sequential.adapters import Bootstrap, adapter_of, as_system
from smcjax.sequential.faults import (
    Cell,
    Fault,
    cells,
    first_fault,
    is_undefined,
    map_reals,
    negative_cause,
    with_cell,
)
from smcjax.sequential.reading import quietly_read

_Result = TypeVar("_Result", bound=Checked)

_NUM_PARTICLES = 1000
_NO_FIT = "no particle can explain the observation. Check it, and the parameters, against the model"
_CHECK = "smcjax.check_model(key, model, y) tests the rest of the model"


def explained(result: _Result, model: Model, y: Series, start: Any = None) -> _Result:
    """The result of one run of `model` on `y`, which now knows its dates and any cause of failure.

    `start` is what the run went on from. Under a trace, and for a batch, no cause is looked for.
    """
    status = concrete(result.status)
    if status is not None and not status.ndim and status:
        step = int(result.failed_at)
        with_cause(result, find_cause(model, y, Status(int(status)), step, start))
    return with_times(result, dates_of(y))


def find_cause(
    model: Model,
    y: Series | int,
    status: Status | None = None,
    step: int | None = None,
    start: Any = None,
) -> str | None:
    """What goes wrong, where, and its remedy; or None if a small run shows nothing.

    Args:
        model, y: As the user passed them. For a simulation, `y` is its number of steps.
        status, step: How the run failed, and at which t, where those are known.
        start: The weighted streams from which it went on, if any.
    """
    is_ours = status in (None, Status.MODEL_NAN, Status.ZERO_WEIGHTS)
    if not is_ours or in_trace() or is_traced((model, y)):
        return None
    dies_at = -1 if status == Status.MODEL_NAN else step
    try:
        rows = None if isinstance(y, int) else quietly_read(y, model).y
        length = y if isinstance(y, int) else len(jax.tree.leaves(rows)[0])
        for system in _systems(model):
            fault = first_fault(system, rows, length, _NUM_PARTICLES, dies_at=dies_at, start=start)
            if fault is not None and (status is None or fault.has_nan == (dies_at == -1)):
                cause = _describe(fault, is_known=step is not None)
                return cause if not cause or step in (None, fault.t) else f"in a rerun, {cause}"
    except (ArithmeticError, LookupError, TypeError, ValueError):
        pass  # a model that refuses these trials must not hide the failure itself
    return None


def state_out_of_domain(cell: Cell, when: str, method: str) -> str:
    """The words for a negative state from which a method makes NaN."""
    return (
        f"{cell.name('x')} is {cell.value:.6g} {when}, and {method} gives NaN for a negative "
        "value. If it is a compartment, more was removed than it holds: take at most what is "
        "there, as a binomial draw does. Any other state has to be kept in its domain"
    )


def _systems(model: Model) -> Iterator[DynamicSystem]:
    """The model by itself first, so that its faults are not laid on its proposal."""
    if not isinstance(inner := unwrap(model), StateSpaceModel):
        yield as_system(model)
        return
    yield Bootstrap(inner)
    if (adapter := adapter_of(model)) is not None and adapter.is_guided:
        yield adapter


def _describe(fault: Fault, is_known: bool) -> str | None:
    # A kind of model may know more, as a compartment model does of its flows.
    own = getattr(fault.model, "_cause_of", lambda _: None)
    if cause := _missing_cell(fault) or _impossible_value(fault) or own(fault):
        return cause
    if not fault.has_nan:
        return None if is_known else f"at row {fault.row} of y, {_NO_FIT}"
    one = fault.one()
    return _negative_state(one) or _bad_field(one) or f"{_place_of_nan(one)}. {_advice(one)}"


def _missing_cell(fault: Fault) -> str | None:
    cell = next(cells(fault.y, np.isnan), None)
    if cell is None or not _is_cured(fault, map_reals(np.nan_to_num, fault.y), need_fit=False):
        return None
    if not isinstance(fault.system, Bootstrap):
        return (
            f"{cell.name('y', fault.row)} is NaN, and extend gives no weight for it. A "
            "DynamicSystem sees missing values: skip them with jnp.where(jnp.isnan(y), 0, ...)"
        )
    if next(cells(fault.y, lambda y: ~np.isnan(y)), None) is None:
        return None
    return (
        f"{cell.name('y', fault.row)} is NaN while the rest of its row is seen, and the model "
        "cannot weigh that. Only a row that is wholly missing is skipped for you: in "
        "log_observation, sum the terms as jnp.where(jnp.isnan(y), 0, terms)"
    )


def _is_cured(fault: Fault, y: PyTree, need_fit: bool) -> bool:
    """Whether another observation ends the fault. Without `need_fit`, an end to NaN is enough."""
    trials = (fault.retried(y=row) for row in (y, map_reals(lambda x: x + (x == 0), y)))
    if fault.has_nan and not need_fit:
        return any(not is_undefined(weights).any() for weights in trials)
    return any(np.isfinite(weights).any() for weights in trials)


def _impossible_value(fault: Fault) -> str | None:
    """A fraction or a negative number, where the density takes only counts or positive values."""
    suspects = list(cells(fault.y, lambda y: (y < 0) | (y % 1 > 0)))
    for mend in (lambda y: np.round(abs(y)), lambda y: np.floor(np.maximum(y, 0))):
        mended = map_reals(mend, fault.y)
        for cell in suspects:

            def fits(value: float, row: PyTree = mended, cell: Cell = cell) -> np.ndarray:
                return np.isfinite(fault.retried(y=with_cell(row, cell, value)))

            whole = float(mend(cell.value))
            if not (alive := fits(whole)).any() or fits(cell.value).any():
                continue
            nudge = max(1 / 32, float(np.spacing(np.float32(whole))))
            is_count = not (fits(whole + nudge).any() or fits(whole + 0.5).any())
            where = f"{cell.name('y', fault.row)} is {cell.value:.7g}"
            if is_count and cell.value > 0:
                return (
                    f"{where}, but the model observes a count, which is a whole number. Round it, "
                    "or use a density for real values"
                )
            if cell.value < 0 and not fits(-1).any():
                is_wide = (alive & fits(whole / 100) & fits(whole * 100)).any()
                if is_count or is_wide:
                    what = "a count, which" if is_count else "a quantity that"
                    return (
                        f"{where}, but the model observes {what} cannot be negative. Correct it, "
                        "or write NaN if it is a code for a missing value"
                    )
    return None


def _negative_state(fault: Fault) -> str | None:
    if not isinstance(fault.system, Bootstrap):
        return None
    if _first_undefined(fault.after) is None:
        cell = negative_cause(fault.after, lambda x: not is_undefined(fault.reweighed(x)))
        return cell and state_out_of_domain(cell, f"at row {fault.row}", _method(fault))
    cell = negative_cause(fault.before, lambda x: not is_undefined(fault.retried(before=x)))
    return cell and state_out_of_domain(cell, f"before row {fault.row}", _method(fault))


def _bad_field(fault: Fault) -> str | None:
    def is_sound(model: Model) -> bool:
        return not is_undefined(fault.retried(system=rewrap(fault.system, model)))

    model, name = fault.model, type(fault.model).__name__
    for cell in cells(model, lambda x: ~np.isfinite(x)):
        if is_sound(with_cell(model, cell, 1)):
            return f"{_place_of_nan(fault)}, because {cell.name(name)} is {cell.value}. Fill it in"
    if negative := negative_cause(model, is_sound):
        return (
            f"{_place_of_nan(fault)}, because {negative.name(name)} is negative "
            f"({negative.value:.6g}). A scale or a rate has to be positive"
        )
    return None


def _place_of_nan(fault: Fault) -> str:
    if (cell := _first_undefined(fault.after)) is not None:
        value = "NaN" if np.isnan(cell.value) else cell.value
        return f"{_method(fault)} returned {value} in {cell.name('x')} at row {fault.row}"
    value = "NaN" if np.isnan(fault.log_weights) else "an infinite density"
    return f"{_method(fault)} returned {value} at row {fault.row}"


def _advice(fault: Fault) -> str:
    given = fault.before if _first_undefined(fault.after) else fault.after
    values = [*cells({"x": given, "y": fault.y}, np.isfinite)][:6]
    shown = [f"{c._replace(path=c.path[1:]).name(c.path[0].key)} = {c.value:.6g}" for c in values]
    seen = f"It was given {', '.join(shown)}. " if shown else ""
    return f"{seen}Check its scales, rates and logarithms there; {_CHECK}"


def _method(fault: Fault) -> str:
    """The user's method that went wrong."""
    if not isinstance(fault.system, Bootstrap):
        return "extend"
    if fault.system.is_guided:
        return "propose" if fault.t else "propose_initial"
    if _first_undefined(fault.after) is not None:
        return "sample_transition" if fault.t else "sample_initial"
    return "sample_observation" if fault.y is None else "log_observation"


def _first_undefined(state: PyTree) -> Cell | None:
    return next(cells(state, lambda x: ~np.isfinite(x)), None)

"""A user's series in the form in which a given model reads it."""

import warnings
from typing import Any

import jax

from smcjax.core.annotations import Key, PyTree, Scalar, Series
from smcjax.core.inputs import as_series, split_series
from smcjax.core.labels import has_labels, in_time_order, require_dated
from smcjax.model import DynamicSystem, Model, defines, unwrap
from smcjax.model.checks import Findings, TrialStep, checked_step, inspect_step, require_same_shapes
from smcjax.sequential.adapters import as_system
from smcjax.sequential.origins import Data, can_recentre

# What a model's code raises when it is traced on a row that it cannot read.
MISREADINGS = (AttributeError, IndexError, KeyError, TypeError, ValueError)


def read_series(y: "Series | Data", model: Model) -> Data:
    """The series, checked and `arranged`. It warns of rounding that the model cannot make good."""
    if isinstance(y, Data):
        return y
    return Data(*split_series(arranged(y, model), can_recentre(model), ordered=True)[:2])


def arranged(y: Series, model: Model) -> Series:
    """The series with the rows of pandas objects oldest first, and not yet converted.

    A data frame stands for an array of shape (T, k) if the model can read that. If not, it becomes
    its one column, or a dict of its columns.
    """
    if not has_labels(y):
        return y
    system = as_system(model)
    y, _, order = in_time_order(y, even=not has_own_times(system))
    if hasattr(y, "columns"):
        y = _readable_form(system, y)
    if order is not None:
        refuse_undated_covariates(system, y)
    return y


def refuse_undated_covariates(system: DynamicSystem, y: Series) -> None:
    """After `y` has been sorted: refuse a model that indexes an array by t, which has not been."""
    found = None if has_own_times(system) else _findings(system, y)
    if found and (lookup := found.coverage.lookup):
        require_dated(lookup.name[0].lower() + lookup.name[1:], None)


def quietly_read(y: "Series | Data", model: Model) -> Data:
    """`read_series` of what has been read before."""
    with warnings.catch_warnings(action="ignore"):
        return read_series(y, model)


def has_own_times(tree: PyTree) -> bool:
    """Whether it holds a time grid, so that its rows need not be evenly spaced."""

    def is_grid(node: object) -> bool:
        return getattr(node, "_is_time_grid", False) is True

    return any(map(is_grid, jax.tree.leaves(tree, is_leaf=is_grid)))


def inspect_rows(system: DynamicSystem, y: Series) -> Findings:
    """Trace one step of the system on a row of `y`."""
    row = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), y)
    return inspect_step(_trial_step, system, row)


def refuse_other_layout(system: DynamicSystem, y: Series, error: Exception) -> None:
    """After the model has failed to read the rows of an array: say so if their layout is why."""
    if not isinstance(y, jax.Array):
        return
    name, shape = type(unwrap(system)).__name__, y.shape
    if y.ndim == 2 and 1 in shape and _findings(system, y.ravel()):
        remedy = "reads one number a step. Pass y.ravel()"
    elif y.ndim == 2 and shape[0] < shape[1] and _findings(system, y.T):
        remedy = f"reads rows of {shape[0]}, so y looks transposed. Time comes first: pass y.T"
    elif "string indexing" in str(error):
        remedy = "reads y by name. Pass a dict of series, or a data frame with those columns"
    else:
        return
    first_line = str(error).partition("\n")[0]
    raise ValueError(
        f"y has shape {shape}, but {name} {remedy}. The model raised: {first_line}"
    ) from error


def _readable_form(system: DynamicSystem, frame: Any) -> Series:
    for form in [frame, frame.iloc[:, 0]] if frame.shape[1] == 1 else [frame]:
        if _findings(system, form):
            return form
    columns = dict(frame.select_dtypes(["number", "bool"]).items())
    try:
        _inspect_quietly(system, columns)
    except KeyError as error:
        raise ValueError(
            f"{type(unwrap(system)).__name__} reads the name {error}, but the numeric columns of y "
            f"are {list(columns)}."
        ) from error
    except MISREADINGS:
        return frame  # on which the run will say what is wrong
    return columns


def _inspect_quietly(system: DynamicSystem, y: Series) -> Findings:
    with warnings.catch_warnings(action="ignore"):
        series = as_series(y)[0]
        system.validate(series)
        return inspect_rows(system, series)


def _findings(system: DynamicSystem, y: Series) -> Findings | None:
    """What tracing a step shows, or None if the system cannot read this series."""
    try:
        return _inspect_quietly(system, y)
    except MISREADINGS:
        return None


def _trial_step(system: DynamicSystem, key: Key, stream: PyTree, y: PyTree, t: Scalar) -> TrialStep:
    guess = system.log_look_ahead(y, stream, t) if defines(system, "log_look_ahead") else None
    step = checked_step(system.extend(key, stream, y, t))
    require_same_shapes("extend", step.stream, "init", stream)
    return TrialStep(step.stream, (step[1:], guess))

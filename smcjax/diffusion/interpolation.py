"""The covariates at the start of every step, worked out once in float64."""

from collections.abc import Callable, Mapping
from typing import Literal, TypeAlias, get_args

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from smcjax.core.annotations import PyTree
from smcjax.core.inputs import concrete, require_choice
from smcjax.core.labels import in_time_order
from smcjax.diffusion.times import STEP_SLACK, as_reals, as_times

Interpolation: TypeAlias = Literal["linear", "constant"]


def covariates_at_nodes(
    covariates: PyTree,
    covariate_times: ArrayLike | None,
    interpolation: Interpolation | Mapping[str, Interpolation],
    nodes: np.ndarray,
) -> PyTree:
    """Each covariate as an array of shape (*nodes.shape, ...). See `time_grid`."""
    has_tables = not all(map(callable, jax.tree.leaves(covariates)))
    if has_tables != (covariate_times is not None):
        raise ValueError("covariates and covariate_times go together: give both, or neither.")
    kind_of = _kinds(interpolation, covariates)

    def at_nodes(path: tuple, values: ArrayLike | Callable) -> np.ndarray | jax.Array:
        name = f"covariates{jax.tree_util.keystr(path)}"
        if callable(values):
            return _evaluate(name, values, nodes)
        assert covariate_times is not None
        if in_time_order(values, name, quiet=True).order is not None:
            raise ValueError(
                f"The rows of {name} are not oldest first, as covariate_times are. Call "
                ".sort_index() on it."
            )
        knots = as_times("covariate_times", covariate_times)
        return _interpolate(name, values, knots, _positions(knots, nodes, kind_of(path)))

    return jax.tree.map_with_path(at_nodes, covariates, is_leaf=lambda node: isinstance(node, list))


def _kinds(
    interpolation: Interpolation | Mapping[str, Interpolation], covariates: PyTree
) -> Callable[[tuple], Interpolation]:
    """The interpolation for each path in the tree of covariates."""
    if not isinstance(interpolation, Mapping):
        require_choice("interpolation", interpolation, get_args(Interpolation))
        return lambda path: interpolation
    names = list(covariates) if isinstance(covariates, Mapping) else []
    for name, kind in interpolation.items():
        if name not in names:
            raise ValueError(f"interpolation names {name!r}, but the covariates are {names}.")
        require_choice(f"interpolation[{name!r}]", kind, get_args(Interpolation))
    return lambda path: interpolation.get(path[0].key, "linear") if names else "linear"


def _positions(knots: np.ndarray, nodes: np.ndarray, kind: Interpolation) -> np.ndarray:
    """Each node as a row of the table, with a fraction where it lies between two."""
    first, last, gaps = nodes[0, 0], nodes[-1, -1], np.diff(knots)
    end = knots[-1] + (gaps[-1] if kind == "constant" and gaps.size else 0)
    slack = STEP_SLACK * gaps.min(initial=last - first)
    if knots[0] > first + slack or end < last - slack:
        raise ValueError(
            f"The covariates cover times {knots[0]} to {end}, but the model runs from "
            f"{first} to {last}. Extend the covariates, or shorten the data."
        )
    if kind == "linear":
        return np.interp(nodes, knots, np.arange(len(knots)))
    # A step that starts on a knot but for rounding takes that knot's row.
    steps = np.diff(nodes)
    slack = min(slack, STEP_SLACK * steps[steps > 0].min(initial=np.inf))
    return np.maximum(np.searchsorted(knots, nodes + slack, side="right") - 1.0, 0)


def _interpolate(
    name: str, values: ArrayLike, knots: np.ndarray, position: np.ndarray
) -> np.ndarray | jax.Array:
    traced = concrete(values) is None
    table = jnp.asarray(values, float) if traced else as_reals(name, values)
    if table.shape[:1] != knots.shape:
        raise ValueError(
            f"{name} has shape {table.shape}, but needs one row for each of the "
            f"{len(knots)} covariate_times."
        )
    below, above = np.floor(position).astype(int), np.ceil(position).astype(int)
    if not traced:
        unusable = ~np.isfinite(table).reshape(len(knots), -1).all(axis=1)
        if (rows := np.intersect1d(np.flatnonzero(unusable), [below, above])).size:
            raise ValueError(
                f"{name} is missing or infinite at time {knots[rows[0]]} (row {rows[0]}). "
                "Fill it in, or drop that row to interpolate across it."
            )
    share = (position - below).reshape(position.shape + (1,) * (table.ndim - 1))
    return table[below] + (table[above] - table[below]) * share


def _evaluate(name: str, function: Callable, nodes: np.ndarray) -> np.ndarray:
    values = as_reals(name, function(nodes.ravel()))
    if values.shape[:1] != (nodes.size,):
        raise ValueError(
            f"{name} must return one row for each time that it is given, but made shape "
            f"{values.shape} of {nodes.size} times."
        )
    if not (finite := np.isfinite(values).reshape(nodes.size, -1).all(axis=1)).all():
        raise ValueError(f"{name} is not finite at time {nodes.ravel()[~finite][0]}.")
    return values.reshape(nodes.shape + values.shape[1:])

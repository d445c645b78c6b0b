"""Matching the covariates of a panel to its units, and to each unit's rows, by label."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from smcjax.core.annotations import PyTree, Series
from smcjax.core.labels import in_time_order, index_of, matching_rows, require_dated
from smcjax.diffusion.grid import TimeGrid
from smcjax.sequential.reading import has_own_times


def covariates_by_unit(covariates: Any, series: Any) -> list[PyTree]:
    """The covariates of each series, in the order of the series."""
    is_named = hasattr(series, "keys")
    names = list(series.keys() if is_named else range(len(series)))
    if hasattr(covariates, "iloc"):
        own = names if is_named else [getattr(y, "name", None) for y in series]
        return _from_pandas(covariates, own, is_named)
    if isinstance(covariates, Mapping) and all(name in covariates for name in names):
        return [covariates[name] for name in names]
    if isinstance(covariates, Mapping) or len(covariates) != len(names):
        raise ValueError(
            f"covariates must have an entry for each of the {len(names)} series: a list in their "
            "order, or a dict with their names as its keys."
        )
    return list(covariates)


def in_step(y: Series, covariates: PyTree, name: str) -> tuple[Series, PyTree, bool]:
    """One unit's series oldest first, its covariates as arrays in step, and if its rows moved."""
    y, _, order = in_time_order(y, name, even=not has_own_times(covariates))
    index = next((part.index for part in jax.tree.leaves(y) if hasattr(part, "iloc")), None)

    def matched(path: tuple, values: Any) -> Any:
        if isinstance(values, TimeGrid):
            return values
        label, own = f"covariates{jax.tree_util.keystr(path)}", index_of(values)
        if order is not None and np.ndim(values) and len(values) >= len(order):
            require_dated(label, values, index)
        if own is not None and index is not None and len(own) >= len(index):
            rows = matching_rows(f"{label} of {name}", own, index)
            return np.asarray(values)[slice(None) if rows is None else rows]
        is_array = isinstance(values, list) or hasattr(values, "to_numpy")
        return np.asarray(values) if is_array else values

    def is_whole(node: object) -> bool:
        return isinstance(node, list | TimeGrid)

    return y, jax.tree.map_with_path(matched, covariates, is_leaf=is_whole), order is not None


def _from_pandas(table: Any, names: list, is_named: bool) -> list[PyTree]:
    """A Series has a value for each unit. A frame has a row, given as a dict, or a column."""
    is_frame = hasattr(table, "columns")
    rows = _positions(table.index, names)
    if rows is None and is_frame and (columns := _positions(table.columns, names)) is not None:
        return [table.iloc[:, column] for column in columns]
    if rows is None:
        is_numbered = list(table.index) == list(range(len(table)))
        is_partly_named = any(name in table.index for name in names)
        if len(table) != len(names) or (is_named and (is_partly_named or not is_numbered)):
            raise ValueError(
                f"The index of covariates must name each of the series once: {names}. To match "
                f"its {len(table)} rows to them by position, pass a list."
            )
        rows = list(range(len(names)))
    if is_frame:
        return [{name: column.iloc[row] for name, column in table.items()} for row in rows]
    return [table.iloc[row] for row in rows]


def _positions(labels: Any, names: list) -> list[int] | None:
    """Where each name is among the labels, if each is there once. A name may be their text."""
    places = {str(label): place for place, label in enumerate(labels)}
    wanted = list(map(str, names))
    is_one_to_one = len(places) == len(labels) and len(set(wanted)) == len(wanted)
    return [places[n] for n in wanted] if is_one_to_one and places.keys() >= set(wanted) else None

"""Checks of a model's parameters and data. A traced value cannot be inspected, and passes."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.typing import ArrayLike

import smcjax

# A parameter, which is an array where it is traced.
Real: TypeAlias = float | jax.Array
# An array, or a list or tuple that stands for one.
Numbers: TypeAlias = ArrayLike | Sequence["Numbers"]

PANEL_HINT = "Several independent series go in as smcjax.panel([y1, y2, ...])."


def known(value: Any) -> np.ndarray | None:
    """The value as a NumPy array, unless it is traced or None."""
    if value is None or any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return None
    return np.asarray(value)


def oldest_first(y: Any) -> Any:
    """A pandas series as an array, in the order that every method gives it. Any other as it is."""
    if not hasattr(y, "iloc") or not len(y):
        return y
    import pandas as pd

    # A panel applies the rules for dates, here to the numbers of the rows.
    order = np.asarray(smcjax.panel({"y": pd.Series(np.arange(len(y)), y.index)}).y)[0]
    rows = y.iloc[order]
    return rows.to_numpy(na_value=np.nan, dtype=complex if np.iscomplexobj(rows) else float)


def require(name: str, value: Any, holds: Callable[[np.ndarray], Any], expected: str) -> None:
    """Raise `ValueError` unless `holds(value)` everywhere."""
    array = known(value)
    if array is not None and not np.all(holds(array)):
        raise ValueError(f"{name} must be {expected}, got {array}.")


def require_positive(name: str, value: Any) -> None:
    """Raise `ValueError` unless the value is positive and finite everywhere."""
    require(name, value, lambda array: (array > 0) & np.isfinite(array), "positive and finite")


def require_non_negative(name: str, value: Any) -> None:
    """Raise `ValueError` unless the value is at least 0 and finite everywhere."""
    require(name, value, lambda array: (array >= 0) & np.isfinite(array), "at least 0")


def require_probability(name: str, value: Any) -> None:
    """Raise `ValueError` unless the value is from 0 to 1 everywhere."""
    require(name, value, lambda array: (array >= 0) & (array <= 1), "between 0 and 1")


def require_whole(name: str, value: Any, least: int) -> None:
    """Raise `ValueError` unless the value is an integer, known when compiling, and large enough."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}.")


def require_scalar_series(model: object, y: Any) -> None:
    """Raise `ValueError` unless y, if there is one, has one number for each step."""
    if y is not None and getattr(y, "ndim", None) != 1:
        shape = jax.tree.map(np.shape, y)
        raise ValueError(f"{type(model).__name__} needs y of shape (T,), got {shape}. {PANEL_HINT}")


def require_counts(model: object, y: Any) -> None:
    """Raise `ValueError` unless y, if there is one, has one count or NaN for each step."""
    require_scalar_series(model, y)
    if (counts := known(y)) is not None:
        for row in np.flatnonzero((counts < 0) | (counts % 1 > 0))[:1]:
            raise ValueError(f"y[{row}] is {counts[row]}, but a count is 0, 1, 2, ... or NaN.")

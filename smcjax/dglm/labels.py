"""The names and dates of pandas objects, which follow the data without pandas being imported."""

from typing import TYPE_CHECKING, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from smcjax.core.inputs import concrete
from smcjax.core.labels import Times as Times  # pickles name it here
from smcjax.core.labels import index_of, matching_rows
from smcjax.linalg import Array

if TYPE_CHECKING:
    import pandas as pd

Numbers: TypeAlias = "ArrayLike | list | tuple | pd.Series | pd.DataFrame"


class Indexed(np.ndarray):
    """Values that remember the pandas index of their rows. JAX sees a plain array."""

    index: "pd.Index | None" = None


def as_numbers(name: str, values: Numbers) -> Array:
    """An array of floats from a list, an array or a pandas object. Traced values stay traced."""
    if getattr(values, "is_panel", False) is True:
        raise ValueError(f"{name} is a panel, but a dglm.Model is of one series. Run it on each.")
    index = index_of(values)
    try:
        if hasattr(values, "to_numpy"):
            values = values.to_numpy(dtype=float, na_value=np.nan)
        if isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(float), np.nan)
        known = concrete(values)
        if known is None:
            return jnp.asarray(values, float)
        return _indexed(known.astype(float), index)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}.") from None


def as_columns(values: Array) -> Array:
    """Shape (T,) as (T, 1), with any index kept."""
    return _indexed(values.reshape(len(values), -1), index_of(values))


def column_names(values: Numbers) -> tuple[str, ...]:
    """The names of a data frame's columns or of a Series, if they are distinct strings."""
    names = tuple(getattr(values, "columns", [getattr(values, "name", None)]))
    usable = all(isinstance(name, str) for name in names) and len(set(names)) == len(names)
    return names if usable else ()


def aligned(name: str, values: Array, index: "pd.Index | None") -> Array:
    """A covariate with its rows in the order of y's `index`, and then those for a forecast."""
    own = index_of(values)
    rows = None if own is None or index is None else matching_rows(name, own, index)
    return values if own is None or rows is None else _indexed(np.asarray(values)[rows], own[rows])


def _indexed(values: Array, index: "pd.Index | None") -> Array:
    if index is None or not isinstance(values, np.ndarray):
        return values
    view = values.view(Indexed)
    view.index = index
    return view

"""The names and dates of pandas objects, which follow the data without pandas being imported."""

import warnings
from typing import TYPE_CHECKING, Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from smcjax.core.errors import RunWarning
from smcjax.core.inputs import concrete
from smcjax.linalg import Array

if TYPE_CHECKING:
    import pandas as pd

Numbers: TypeAlias = "ArrayLike | list | tuple | pd.Series | pd.DataFrame"


class Indexed(np.ndarray):
    """Values that remember the pandas index of their rows. JAX sees a plain array."""

    index: "pd.Index | None" = None


class Times:
    """The labels of a series' rows, in a form that can be a static field of a result."""

    def __init__(self, index: "pd.Index | None" = None, name: str = "y", start: int = 0) -> None:
        self.index, self.name, self.start = index, name, start

    @classmethod
    def of(cls, y: Numbers) -> "Times":
        """The index and the name of a pandas Series. Any other series has neither."""
        name = getattr(y, "name", None)
        return cls(_index_of(y), name if isinstance(name, str) else "y")

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Times) or (self.name, self.start) != (other.name, other.start):
            return False
        if self.index is None or other.index is None:
            return self.index is other.index
        return self.index.equals(other.index)

    def __hash__(self) -> int:
        return hash((self.name, None if self.index is None else len(self.index)))

    def labels(self, length: int) -> "pd.Index | np.ndarray":
        """The index, or else the numbers of `length` steps from `start`."""
        return self.start + np.arange(length) if self.index is None else self.index

    def following(self, seen: int, count: int, covariates: list[Array]) -> "Times":
        """The next `count` labels: those of a covariate that goes on, or at the same spacing."""
        if self.index is None:
            return Times(None, self.name, seen)
        for index in map(_index_of, covariates):
            if index is not None and len(index) >= seen + count and index[:seen].equals(self.index):
                return Times(index[seen : seen + count], self.name)
        return Times(_continued(self.index, count), self.name, seen)


def as_numbers(name: str, values: Numbers) -> Array:
    """An array of floats from a list, an array or a pandas object. Traced values stay traced."""
    if getattr(values, "is_panel", False) is True:
        raise ValueError(f"{name} is a panel, but a dglm.Model is of one series. Run it on each.")
    index = _index_of(values)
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
    return _indexed(values.reshape(len(values), -1), _index_of(values))


def column_names(values: Numbers) -> tuple[str, ...]:
    """The names of a data frame's columns or of a Series, if they are distinct strings."""
    names = tuple(getattr(values, "columns", [getattr(values, "name", None)]))
    usable = all(isinstance(name, str) for name in names) and len(set(names)) == len(names)
    return names if usable else ()


def aligned(name: str, values: Array, index: "pd.Index | None") -> Array:
    """A covariate with its rows in the order of y's `index`, and then those for a forecast."""
    own = _index_of(values)
    if own is None or index is None or own[: len(index)].equals(index):
        return values
    shared = index.isin(own)
    if not shared.any():
        opposed = own.is_monotonic_increasing != index.is_monotonic_increasing
        if opposed and own.dtype.kind == index.dtype.kind == "M":
            raise ValueError(f"The dates of {name} are not in the order of y's: sort them both.")
        return values
    # Row numbers that merely overlap y's labels, as after a slice, may or may not be meant.
    numbered = own.dtype.kind == "i" and np.array_equal(own, np.arange(len(own)))
    matchable = shared.all() and own.is_unique and index.is_unique
    if not matchable or (numbered and not own[: len(index)].isin(index).all()):
        warnings.warn(
            f"The index of {name} differs from that of y, so their rows are matched by position. "
            "To match them by label, use .loc[y.index]; to keep this, pass .to_numpy().",
            RunWarning,
            stacklevel=5,
        )
        return values
    later = own[~own.isin(index)]
    if index.is_monotonic_increasing:
        later = later[later > index[-1]].sort_values()
    rows = own.get_indexer(index.append(later))
    return _indexed(np.asarray(values)[rows], own[rows])


def _index_of(values: Any) -> "pd.Index | None":
    index = getattr(values, "index", None)
    return index if hasattr(index, "get_indexer") else None


def _indexed(values: Array, index: "pd.Index | None") -> Array:
    if index is None or not isinstance(values, np.ndarray):
        return values
    view = values.view(Indexed)
    view.index = index
    return view


def _continued(index: "pd.Index", count: int) -> "pd.Index | None":
    """The labels after an evenly spaced index, or None for any other."""
    import pandas as pd

    if isinstance(index, pd.PeriodIndex):
        return pd.period_range(index[-1] + 1, periods=count, name=index.name)
    if isinstance(index, pd.DatetimeIndex):
        step = index.freq or pd.DatetimeIndex(index, freq="infer").freq
        months = np.unique(np.diff(12 * index.year + index.month))
        if step is None and len(months) == 1 and months[0] > 0:  # the 15th of each month, say
            step = pd.DateOffset(months=int(months[0]))
        if step is None:
            return None
        return pd.date_range(index[-1], periods=count + 1, freq=step, name=index.name)[1:]
    if index.dtype.kind not in "iuf" or len(index) < 2:
        return None
    steps = np.diff(index)
    if not np.allclose(steps, steps[-1], rtol=1e-3, atol=0):
        return None
    step = steps.mean() if index.dtype.kind == "f" else steps[-1]
    return pd.Index(index[-1] + step * np.arange(1, count + 1), name=index.name)

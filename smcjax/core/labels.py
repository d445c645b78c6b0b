"""The labels of pandas objects: rows in the order of time, and the dates of results.

pandas is imported only once one of its objects has been passed in.
"""

import datetime
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import jax
import numpy as np

from smcjax.core import timeline
from smcjax.core.annotations import Series
from smcjax.core.errors import RunWarning, warn_caller

if TYPE_CHECKING:
    import pandas as pd

_Result = TypeVar("_Result")

_ISO_DATE = re.compile(r"\d{4}[-/]\d\d?([-/]\d\d?([ T].*)?)?")
_AS_THEY_STAND = "To use the rows as they stand, pass .to_numpy()."


class Times:
    """The labels of a series' rows, in a form that can be a static field of a result."""

    def __init__(self, index: "pd.Index | None" = None, name: str = "y", start: int = 0) -> None:
        self.index, self.name, self.start = index, name, start

    @classmethod
    def of(cls, y: Any) -> "Times":
        """The index and the name of a pandas Series. Any other series has neither."""
        name = getattr(y, "name", None)
        return cls(index_of(y), name if isinstance(name, str) else "y")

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

    def following(self, seen: int, count: int, covariates: Sequence[Any] = ()) -> "Times":
        """The next `count` labels: those of a covariate that goes on, or at the same spacing."""
        if self.index is None:
            return Times(None, self.name, seen)
        for index in map(index_of, covariates):
            if index is not None and len(index) >= seen + count and index[:seen].equals(self.index):
                return Times(index[seen : seen + count], self.name)
        return Times(_continued(self.index, count), self.name, seen)


class Ordered(NamedTuple):
    """A series with its rows oldest first.

    Attributes:
        y: The series. Its pandas parts stay pandas objects.
        times: The times of the rows, or None if no index gives them.
        order: The rows of the series as it was given, or None if none has moved.
    """

    y: Series
    times: "pd.Index | None" = None
    order: np.ndarray | None = None


def in_time_order(y: Series, name: str = "y", *, even: bool = True, quiet: bool = False) -> Ordered:
    """Apply the file reader's rules to the index of a pandas series, or of several in a tree.

    Args:
        y, name: The series, and what messages call it.
        even: Whether each row is one step, so that gaps and uneven times get a warning.
        quiet: Whether the caller has been warned already.
    """
    parts, structure = jax.tree.flatten(y, is_leaf=_is_list)
    labelled = [i for i, part in enumerate(parts) if _is_pandas(part)]
    if not labelled:
        return Ordered(y)
    given = [parts[i] for i in labelled]
    matched, index = _matched(given, name)
    order = None
    if index is not None:
        order, remarks = _time_order(index, name, even and not quiet)
        for remark in [] if quiet else remarks:
            warn_caller(remark)
        if order is not None:
            matched, index = [part.iloc[order] for part in matched], index[order]
    if len(labelled) < len(parts) and any(a is not b for a, b in zip(given, matched, strict=True)):
        raise ValueError(
            f"The pandas parts of {name} have to be put in order by their index, but its other "
            "parts have none. Sort them all, oldest first, or give each an index."
        )
    for i, part in zip(labelled, matched, strict=True):
        parts[i] = part
    return Ordered(jax.tree.unflatten(structure, parts), index, order)


def matching_rows(name: str, own: "pd.Index", index: "pd.Index") -> np.ndarray | None:
    """A covariate's rows for y's `index`, and then those for a forecast. None is by position."""
    if own[: len(index)].equals(index):
        return None
    shared = index.isin(own)
    if not shared.any():
        opposed = own.is_monotonic_increasing != index.is_monotonic_increasing
        if opposed and own.dtype.kind == index.dtype.kind == "M":
            raise ValueError(f"The dates of {name} are not in the order of y's: sort them both.")
        return None
    # Row numbers that merely overlap y's labels, as after a slice, may or may not be meant.
    numbered = own.dtype.kind == "i" and np.array_equal(own, np.arange(len(own)))
    matchable = shared.all() and own.is_unique and index.is_unique
    if not matchable or (numbered and not own[: len(index)].isin(index).all()):
        message = (
            f"The index of {name} differs from that of y, so their rows are matched by position. "
            "To match them by label, use .loc[y.index]; to keep this, pass .to_numpy()."
        )
        warn_caller(RunWarning(message))
        return None
    later = own[~own.isin(index)]
    if index.is_monotonic_increasing:
        later = later[later > index[-1]].sort_values()
    return own.get_indexer(index.append(later))


def require_dated(name: str, covariate: object, index: "pd.Index | None" = None) -> None:
    """After y has been sorted: refuse a covariate that cannot follow it to its `index`."""
    own = index_of(covariate)
    if own is None or index is None or not (own.is_unique and index.isin(own).all()):
        raise ValueError(
            f"The rows of y are not oldest first, and {name} does not have their dates, so it "
            "cannot be sorted with them. Call .sort_index() on the table before you take both."
        )


def index_of(values: Any) -> "pd.Index | None":
    """The index of a pandas object, or of an array that remembers one."""
    index = getattr(values, "index", None)
    return index if hasattr(index, "get_indexer") else None


def as_time_index(index: "pd.Index") -> "pd.Index | None":
    """The index as dates, periods, durations or numbers, or None if it does not hold times.

    Numbers count only by their name, or as falling years: most are the rows of an earlier table.
    """
    import pandas as pd

    if isinstance(index, pd.MultiIndex):
        varying = [k for k in range(index.nlevels) if index.get_level_values(k).nunique() > 1]
        levels = [as_time_index(index.get_level_values(k)) for k in varying]
        dates = [level for level in levels if level is not None and level.dtype.kind not in "iuf"]
        return levels[0] if len(levels) == 1 else next(iter(dates), None)
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return index
    if not len(index):
        return None
    if index.dtype.kind in "iuf":
        if isinstance(index.name, str) and timeline.role_of(index.name):
            return index if timeline.is_plausible(_clock_of(index)) else None
        falls = index.is_monotonic_decreasing and timeline.is_falling_clock(list(map(str, index)))
        return index if falls else None
    if isinstance(first := index[0], datetime.date) or _ISO_DATE.fullmatch(str(first)):
        has_zone = getattr(first, "tzinfo", None) or re.search(r":.*[-+Z]", str(first))
        try:
            return pd.to_datetime(index.astype(str), format="ISO8601", utc=bool(has_zone))
        except ValueError:
            return None
    return None


def with_times(result: _Result, times: Times | None) -> _Result:
    """The result, which now remembers the labels of its rows for plots and data frames.

    They are no part of its pytree, so that results for other dates still stack and share programs.
    """
    if times is not None and times.index is not None:
        vars(result)["_times"] = times
    return result


def times_of(result: object) -> Times | None:
    """What `with_times` gave the result."""
    return getattr(result, "_times", None)


def dates_of(y: Series) -> Times:
    """The times of the rows of a series that has been run, in the order in which it was.

    Numbers that rise evenly, as years do, are labels worth showing under any name.
    """
    index = in_time_order(y, quiet=True).times
    if index is None and _is_pandas(y) and len(y) > 1 and y.index.dtype.kind in "iuf":
        rises = y.index[0] != 0 and y.index[1] > y.index[0]
        index = y.index if rises and _continued(y.index, 1) is not None else None
    return Times(index)


def has_labels(y: Series) -> bool:
    """Whether any part of the series is a pandas object."""
    return any(map(_is_pandas, jax.tree.leaves(y, is_leaf=_is_list)))


def _is_list(node: object) -> bool:
    return isinstance(node, list)


def _is_pandas(values: object) -> bool:
    return hasattr(values, "iloc") and index_of(values) is not None


def _matched(parts: list, name: str) -> tuple[list, "pd.Index | None"]:
    """The parts of one series on one index, with NaN where one lacks a time; and those times."""
    first, clocks = parts[0].index, [as_time_index(part.index) for part in parts]
    if all(part.index.equals(first) for part in parts):
        return parts, clocks[0]
    times = [clock for clock in clocks if clock is not None]
    if not times:
        return parts, None
    kinds = {(type(t) if t.dtype.kind not in "iuf" else float, _zone(t) is None) for t in times}
    if len(times) < len(parts) or len(kinds) > 1 or not all(t.is_unique for t in times):
        raise ValueError(
            f"The parts of {name} have indexes that cannot be matched: each needs times of one "
            f"kind, without duplicates. {_AS_THEY_STAND}"
        )
    union = times[0]
    for other in times[1:]:
        union = union.union(other)
    union = union.sort_values()
    return [part.set_axis(t).reindex(union) for part, t in zip(parts, times, strict=True)], union


def _time_order(
    index: "pd.Index", name: str, even: bool
) -> tuple[np.ndarray | None, list[Warning]]:
    """The rows oldest first if they are not, and what the user should know of the times."""
    if index.hasnans:
        raise ValueError(
            f"The time of {name}[{index.isna().argmax()}] is missing. Fill it in or drop it."
        )
    times = _clock_of(index)
    found = timeline.disorder(times)
    if repeat := timeline.first_duplicate(times):
        cause = (
            f"The time {_shown(index, repeat[0])} of {name} is a duplicate, in rows {repeat[0]} "
            f"and {repeat[1]}. Remove or merge one of them, or pass several series as a "
            f"smcjax.panel. {_AS_THEY_STAND}"
        )
        if found:
            raise ValueError(cause)
        return None, [RunWarning(f"{cause} Each row is taken as one step.")]
    remarks: list[Warning] = []
    if found:
        index = index[found.order]
        what = f"The rows of {name} are {found.what} by time. Results are oldest first."
        remarks.append(UserWarning(f"{what} Call .sort_index() first to say so."))
    if even and (gap := _describe_gap(index, name)):
        remarks.append(RunWarning(gap))
    return found and found.order, remarks


def _describe_gap(index: "pd.Index", name: str) -> str | None:
    is_dated = index.dtype.kind == "M"
    if len(index) < 3 or (is_dated and index.freq is not None):
        return None
    # Days and months are regular on the local clock, and hours in UTC.
    clocks = [_clock_of(index)]
    if _zone(index) is not None and (local := index.tz_localize(None)).is_unique:
        clocks.append(_clock_of(local.sort_values()))
    spacings = list(map(timeline.Spacing.of, clocks))
    if any(spacing.first_break is None or spacing.is_trading_calendar for spacing in spacings):
        return None
    if is_dated and _frequency(index) is not None:  # such as business hours
        return None
    spacing = min(spacings, key=lambda spacing: (spacing.is_uneven, spacing.num_gaps))
    row = spacing.first_break or 0
    jump = f"from {_shown(index, row)} to {_shown(index, row + 1)}"
    if spacing.is_uneven:
        return (
            f"The times of {name} are not evenly spaced ({jump}), but each row is one step. "
            f"Resample it, or give the model a smcjax.time_grid. {_AS_THEY_STAND}"
        )
    return (
        f"The time of {name} jumps {jump} ({spacing.num_gaps} gap(s) in all), but each row is one "
        f"step. Insert the missing rows as NaN, with .asfreq() or .reindex(). {_AS_THEY_STAND}"
    )


def _clock_of(index: "pd.Index") -> np.ndarray:
    """An index of times in the form that `timeline` takes. Dates with a zone become UTC."""
    if hasattr(index, "to_timestamp"):
        index = index.to_timestamp()
    if index.dtype.kind == "M":
        naive = index if _zone(index) is None else index.tz_convert(None)
        return naive.to_numpy().astype("datetime64[us]")
    if index.dtype.kind == "m":
        return index.total_seconds().to_numpy()
    return index.to_numpy(float, na_value=np.nan)


def _frequency(dates: "pd.DatetimeIndex") -> Any:
    return dates.freq or type(dates)(dates, freq="infer").freq


def _zone(index: "pd.Index") -> object:
    return getattr(index, "tz", None)


def _shown(index: "pd.Index", row: int) -> str:
    return str(index[row]).replace(" 00:00:00", "")


def _continued(index: "pd.Index", count: int) -> "pd.Index | None":
    """The labels after an evenly spaced index, or None for any other."""
    import pandas as pd

    if isinstance(index, pd.PeriodIndex):
        return pd.period_range(index[-1] + 1, periods=count, name=index.name)
    if isinstance(index, pd.DatetimeIndex):
        step = _frequency(index)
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

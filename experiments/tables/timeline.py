"""The time column: finding it, putting the rows in its order, and its gaps."""

import dataclasses
import re
import warnings
from collections.abc import Callable

import numpy as np

from smcjax.experiments.tables.cells import is_date
from smcjax.experiments.tables.dates import is_monotone, read_dates
from smcjax.experiments.tables.options import ReadOptions, TableWarning, problem, remark
from smcjax.experiments.tables.table import DataTable
from smcjax.experiments.tables.text import require_few_cells

_TIME_NAMES = (
    *(["date"], ["time"], ["t"], ["year", "month", "day"], ["year", "month"]),
    *(["year"], ["month"], ["week"], ["day"]),
)


def find_time_columns(table: DataTable, options: ReadOptions) -> list[int]:
    """The columns named by `time`; or else the first of dates, or one with a name like "year"."""
    if options.time is False:
        return []
    if options.time is not None:
        names = options.time if isinstance(options.time, list) else [options.time]
        if not 1 <= len(names) <= 3:
            raise ValueError("time must be one column, or a list: year, month and perhaps day.")
        return [table.index(name) for name in names]
    if len(table.columns) == 1:
        return []
    for j, cells in enumerate(table.cells):
        if is_date(next((cell for cell in cells if cell.strip("-")), "")):
            return [j]
    found = next((names for names in _TIME_NAMES if all(name in table for name in names)), [])
    return [table.index(name) for name in found]


def arrange_by_time(table: DataTable, columns: list[int], options: ReadOptions) -> DataTable:
    """The table with its time axis, oldest row first.

    A time column that was only guessed at is given up with a warning if it is faulty, unless it
    shows that the file's order is not the order of time.
    """
    times = None
    try:
        times = _read_times(table, columns, options)
        if options.time is None and not _is_plausible(times):
            return table
        order = _time_order(table, times)
    except ValueError as error:
        if options.time is not None or options.gaps == "fill":
            raise
        if times is not None and (times[1:] < times[:-1]).any():
            raise ValueError(f"{error} Or set time = false to use the file's order.") from None
        advice = "The rows are used in the file's order; set time, or time = false."
        warnings.warn(f"{error} {advice}", TableWarning, stacklevel=2)
        return table
    if order is not None:
        table, times = table.take(order), times[order]
    table = dataclasses.replace(table, time=times, time_columns=tuple(columns))
    return (
        table if options.gaps == "ignore" or len(table) < 3 else _treat_gaps(table, times, options)
    )


def _read_times(table: DataTable, columns: list[int], options: ReadOptions) -> np.ndarray:
    first = table.cells[columns[0]]
    if len(columns) > 1:
        year, *rest = (table.cells[j] for j in columns)
        texts = [
            "-".join(p.removesuffix(".0") for p in row) for row in zip(year, *rest, strict=True)
        ]
        month = "%m" if rest[0][0][:1].isdigit() else "%b" if len(rest[0][0]) == 3 else "%B"
        form = "-".join(["%Y", month, "%d"][: len(columns)])
        return read_dates(texts, table.lines, table.source, options.date_format or form)
    is_compact = all(re.fullmatch(r"(1[6-9]|20)\d\d(0\d|1[0-2])[0-3]\d", cell) for cell in first)
    if options.date_format or is_compact or any(map(is_date, first[:10])):
        return read_dates(first, table.lines, table.source, options.date_format)
    times = table[columns[0] + 1]
    if np.isnan(times).any():
        raise problem(table.source, table.lines[np.isnan(times).argmax()], "the time is missing.")
    return times


def _is_plausible(times: np.ndarray) -> bool:
    """Whether a guessed column is a clock, and not a group label or a measured duration."""
    if times.dtype.kind == "M":
        return True
    distinct = np.unique(times)
    is_regular = is_monotone(times) or len(np.unique(np.diff(distinct))) == 1
    return is_regular and len(distinct) > 0.6 * len(times)


def _time_order(table: DataTable, times: np.ndarray) -> np.ndarray | None:
    order = np.argsort(times, kind="stable")
    repeats = np.flatnonzero(times[order][1:] == times[order][:-1])
    if repeats.size:
        first, second = order[repeats[0]], order[repeats[0] + 1]
        raise problem(
            table.source,
            table.lines[second],
            f"the time {_shown(times[first])} is a duplicate of line {table.lines[first]}. "
            "Remove or merge one of the rows.",
        )
    falls = times[1:] < times[:-1]
    if not falls.any():
        return None
    what = "newest first, and were reversed" if falls.all() else "out of order, and were sorted"
    remark(table.source, table.lines[int(falls.argmax()) + 1], f"the rows are {what} by time.")
    return order


def _treat_gaps(table: DataTable, times: np.ndarray, options: ReadOptions) -> DataTable:
    ticks, to_time = _clock(times)
    intervals = np.diff(ticks)
    shortest = intervals[intervals < 1.25 * intervals.min()]
    steps = intervals / shortest.mean()
    # Times that were rounded when saved, such as months as 0.08 and 0.09 years, are regular.
    irregular = np.abs(steps - np.rint(steps)) > 0.15
    uneven = irregular | (np.rint(steps) > 1)
    if not uneven.any():
        return table
    i = int(np.argmax(irregular if irregular.any() else uneven))
    line, jump = table.lines[i + 1], f"from {_shown(times[i])} to {_shown(times[i + 1])}"
    if irregular.any():
        cause = f"the times are not evenly spaced ({jump})"
        if options.gaps == "fill":
            raise problem(table.source, line, f"{cause}, so gaps cannot be filled.")
        remark(table.source, line, f'{cause}. Each row is one step; gaps = "ignore" accepts that.')
        return table
    if options.gaps == "warn":
        remark(
            table.source,
            line,
            f"the time jumps {jump} ({uneven.sum()} gap(s) in all). Each row is one step: set "
            'gaps = "fill" to insert missing observations, or gaps = "ignore".',
        )
        return table
    require_few_cells(table.source, int(steps.sum()) * len(table.columns))
    slots = np.concatenate([[0], np.cumsum(np.rint(steps))]).astype(int)
    rows = np.full(slots[-1] + 1, -1)
    rows[slots] = np.arange(len(table))
    filled = to_time(np.interp(np.arange(len(rows)), slots, ticks)).astype(times.dtype)
    filled[slots] = times
    return dataclasses.replace(table.take(rows), time=filled)


def _clock(times: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """The times in the unit in which they could be regular, and the way back from that unit."""
    if times.dtype.kind != "M":
        return times, lambda ticks: ticks
    days, months = times.astype("datetime64[D]"), times.astype("datetime64[M]")
    day_steps = np.diff(days).astype(int)
    if (np.diff(months).astype(int) > 0).all() and day_steps.min() >= 26 and (day_steps % 7).any():
        return months.astype(int), lambda ticks: np.rint(ticks).astype(int).astype("datetime64[M]")
    if day_steps.min() == 1 and np.is_busday(days).all():
        weekdays = np.busday_count(days[0], days)
        return weekdays, lambda ticks: np.busday_offset(days[0], np.rint(ticks).astype(int))
    elapsed = (times - times[0]).astype(float)
    return elapsed, lambda ticks: times[0] + np.rint(ticks).astype("timedelta64[us]")


def _shown(time: np.generic) -> str:
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time, unit="auto"))
    return f"{time:.10g}"

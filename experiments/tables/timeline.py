"""The time axis: putting the rows in its order, and its gaps."""

import dataclasses
import warnings

import numpy as np

from smcjax.core.timeline import Spacing, disorder, first_duplicate, is_plausible, shown
from smcjax.experiments.tables.options import ReadOptions, TableWarning, problem, remark
from smcjax.experiments.tables.table import DataTable
from smcjax.experiments.tables.text import require_few_cells
from smcjax.experiments.tables.time_columns import read_times


def arrange_by_time(table: DataTable, columns: list[int], options: ReadOptions) -> DataTable:
    """The table with its time axis, oldest row first.

    A time column that was only guessed at is given up with a warning if it is faulty, unless it
    shows that the file's order is not the order of time.
    """
    times = None
    try:
        times = read_times(table, columns, options)
        if options.time is None and not is_plausible(times):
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


def _time_order(table: DataTable, times: np.ndarray) -> np.ndarray | None:
    if repeat := first_duplicate(times):
        first, second = repeat
        raise problem(
            table.source,
            table.lines[second],
            f"the time {shown(times[first])} is a duplicate of line {table.lines[first]}. "
            "Remove or merge one of the rows.",
        )
    if (found := disorder(times)) is None:
        return None
    remark(table.source, table.lines[found.row], f"the rows are {found.what} by time.")
    return found.order


def _treat_gaps(table: DataTable, times: np.ndarray, options: ReadOptions) -> DataTable:
    spacing = Spacing.of(times)
    if (i := spacing.first_break) is None:
        return table
    line, jump = table.lines[i + 1], f"from {shown(times[i])} to {shown(times[i + 1])}"
    if spacing.is_uneven:
        cause = f"the times are not evenly spaced ({jump})"
        if options.gaps == "fill":
            raise problem(table.source, line, f"{cause}, so gaps cannot be filled.")
        remark(table.source, line, f'{cause}. Each row is one step; gaps = "ignore" accepts that.')
        return table
    if options.gaps == "warn" and spacing.is_trading_calendar:
        return table
    if options.gaps == "warn":
        remark(
            table.source,
            line,
            f"the time jumps {jump} ({spacing.num_gaps} gap(s) in all). Each row is one step: set "
            'gaps = "fill" to insert missing observations, or gaps = "ignore".',
        )
        return table
    require_few_cells(table.source, int(spacing.steps.sum()) * len(table.columns))
    rows, filled = spacing.filled()
    return dataclasses.replace(table.take(rows), time=filled)

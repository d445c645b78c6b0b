"""Which columns hold the time, and what they say."""

import datetime
import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from smcjax.core.timeline import YEAR, is_falling_clock, letters_of, role_of
from smcjax.experiments.tables.cells import fold, is_date, to_number
from smcjax.experiments.tables.dates import read_dates, read_weeks
from smcjax.experiments.tables.options import ReadOptions, problem, remark
from smcjax.experiments.tables.table import DataTable

_SHORT_NAMES = {"month": ("mm", "mo", "mon"), "day": ("dd", "dy")}
_WITH_YEAR = (["month", "day"], ["month"], ["week"], ["quarter"])
_CLOCK = re.compile(r"(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?(?:([ap])m)?")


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
    roles = _roles(table)
    for j, cells in enumerate(table.cells):
        if is_date(_first(cells)):
            clocks = [
                k for k, other in enumerate(table.cells) if _CLOCK.fullmatch(fold(_first(other)))
            ]
            clocks += [roles["hour"]] if "hour" in roles else []
            return [j, *clocks[:1]] if len(set(cells)) < len(cells) else [j]
    for role in ("date", "time", "t"):
        if role in roles:
            return [roles[role]]
    if "year" in roles:
        parts = [["year", *rest] for rest in _WITH_YEAR if set(rest) <= set(roles)]
        choices = [[roles[role] for role in names] for names in [*parts, ["year"]]]
        return next((columns for columns in choices if are_distinct(table, columns)), choices[0])
    named = [roles[role] for role in ("month", "week", "day", "other") if role in roles]
    return named[:1] or [j for j, cells in enumerate(table.cells) if is_falling_clock(cells)][:1]


def read_times(table: DataTable, columns: list[int], options: ReadOptions) -> np.ndarray:
    """The time of each row, as dates or as numbers."""
    if len(columns) == 1:
        return _read_column(table, columns[0], options)
    first, *rest = (table.cells[j] for j in columns)
    if is_date(first[0]) or _CLOCK.fullmatch(fold(rest[0][0])):
        return _read_column(table, columns[0], options) + _time_of_day(table, rest[0])
    role = _role_by_letter(rest[0]) or role_of(table.columns[columns[1]])
    rows = [[part.removesuffix(".0") for part in row] for row in zip(first, *rest, strict=True)]
    if len(rest) == 1 and (role in ("week", "quarter") or _role_by_letter(rest[0])):
        texts = [f"{year}-{role[0]}{fold(part).lstrip(role[0])}" for year, part in rows]
        return read_dates(texts, table.lines, table.source)
    month = "%m" if rest[0][0][:1].isdigit() else "%b" if len(rest[0][0]) == 3 else "%B"
    form = options.date_format or "-".join(["%Y", month, "%d"][: len(columns)])
    return read_dates(list(map("-".join, rows)), table.lines, table.source, form)


def are_distinct(table: DataTable, columns: Sequence[int]) -> bool:
    """Whether no two rows agree in all of these columns."""
    return len(set(zip(*(table.cells[j] for j in columns), strict=True))) == len(table)


def holds_years(cells: Sequence[str]) -> bool:
    """Whether every cell is a year of the last centuries."""
    return all(re.fullmatch(rf"{YEAR}(\.0)?", cell) for cell in cells)


def warn_of_falling_column(table: DataTable) -> None:
    """For a table without a time axis: say so if a column looks as if it ran back in time."""
    if len(table) < 3 or len(table.columns) < 2:
        return
    for j, cells in enumerate(table.cells):
        # Five digits or more may be a spreadsheet's or an astronomer's day numbers.
        may_count = (j == 0 and table.columns[0]) or re.fullmatch(r"\d{5,}", cells[0])
        if (
            _has_falling_years(cells)
            or _has_falling_dates(cells)
            or (may_count and _counts_down(cells))
        ):
            what = (
                f"column {table.name(j + 1)!r} falls from {cells[0]} to {cells[-1]}, as if the "
                "newest row came first, but the rows are used in the file's order. "
                "Set time to that column, reverse the file, or set time = false."
            )
            remark(table.source, table.lines[0], what)
            return


def _read_column(table: DataTable, column: int, options: ReadOptions) -> np.ndarray:
    cells, lines, source = table.cells[column], table.lines, table.source
    if options.date_format:
        return read_dates(cells, lines, source, options.date_format)
    if all(re.fullmatch(rf"{YEAR}[-/]?[0-5]\d", cell) for cell in cells):
        # 2021-03 and 202103 may be a month or a week, or the latter just a number.
        parts = [(int(cell[:4]), int(cell[-2:])) for cell in cells]
        numbers = {number for _, number in parts}
        is_weekly = any(
            word in letters_of(table.columns[column])
            for word in ("week", "woche", "semaine", "semana", "ww")
        )
        if min(numbers) >= 1 and max(numbers) <= 53:
            if is_weekly or (max(numbers) > 12 and not cells[0].isdigit() and len(numbers) > 13):
                return read_weeks(parts, lines, source)
            if max(numbers) <= 12:
                return read_dates([f"{year}-{n:02d}" for year, n in parts], lines, source)
    is_compact = all(re.fullmatch(rf"{YEAR}(0\d|1[0-2])[0-3]\d", cell) for cell in cells)
    if is_compact or any(map(is_date, cells[:10])):
        return read_dates(cells, lines, source)
    times = table[column + 1]
    if np.isnan(times).any():
        raise problem(source, lines[np.isnan(times).argmax()], "the time is missing.")
    return times


def _time_of_day(table: DataTable, cells: Sequence[str]) -> np.ndarray:
    offsets = []
    for line, cell in zip(table.lines, cells, strict=True):
        clock = _CLOCK.fullmatch(f"{cell}:00" if cell.isdigit() else fold(cell))
        if clock is None:
            raise problem(table.source, line, f"{cell!r} is not a time of day.")
        hours = int(clock[1]) % 12 + 12 * (clock[4] == "p") if clock[4] else int(clock[1])
        offsets.append(
            datetime.timedelta(0, float(clock[3] or 0), hours=hours, minutes=int(clock[2]))
        )
    return np.array(offsets, "timedelta64[us]")


def _roles(table: DataTable) -> dict[str, int]:
    """The first column for each kind of name."""
    roles: dict[str, int] = {}
    for names in (table.columns, table.aliases):
        for j, name in enumerate(names):
            roles.setdefault(role_of(name), j)
    for j, cells in enumerate(table.cells):
        roles.setdefault(_role_by_letter(cells), j)
    # "mm" is rain as often as it is a month, so it counts only straight after the year.
    for before, role in (("year", "month"), ("month", "day")):
        j = roles.get(before, len(table.columns)) + 1
        if j < len(table.columns) and letters_of(table.columns[j]) in _SHORT_NAMES[role]:
            limit = 12 if role == "month" else 31
            if all(cell.isdecimal() and 1 <= int(cell[:3]) <= limit for cell in table.cells[j]):
                roles.setdefault(role, j)
    return roles


def _role_by_letter(cells: Sequence[str]) -> str:
    """The part of a year that cells such as M01, Q1 or W01 stand for, whatever their name."""
    for role in ("month", "quarter", "week"):
        if all(re.fullmatch(rf"{role[0]}\d\d?", fold(cell)) for cell in cells):
            return role
    return ""


def _first(cells: Sequence[str]) -> str:
    return next((cell for cell in cells if cell.strip("-")), "")


def _has_falling_years(cells: Sequence[str]) -> bool:
    """As in "März 2021", "FY2021", "2021/22" or 2021.25."""
    years = []
    for cell in cells:
        if not (found := re.search(rf"(?<![\d.,]){YEAR}(?!\d)", cell)):
            return False
        years.append(int(found[0]))
    steps = np.diff(years)
    return years[0] > years[-1] and bool(((steps <= 0) & (steps >= -10)).all())


def _has_falling_dates(cells: Sequence[str]) -> bool:
    """As in "Wed 3 Mar 2021" or "12:00", judged leniently from a few of the rows."""
    sample = cells[:: max(len(cells) // 10, 1)]
    if not all(
        len(cell) < 50 and re.search(r"\d:\d\d|\d\W+[^\W\d]{3}|[^\W\d]{3}\W+\d", cell)
        for cell in sample
    ):
        return False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas remarks on time zones that it does not know
        dates = pd.to_datetime(list(sample), format="mixed", errors="coerce", utc=True)
    return bool(dates.notna().all() and dates.is_monotonic_decreasing and dates[0] > dates[-1])


def _counts_down(cells: Sequence[str]) -> bool:
    values = [to_number(cell, ".") for cell in cells]
    if None in values:
        return False
    steps = np.diff(np.array(values, float))
    return bool(
        (steps < 0).all() and np.mean(np.isclose(steps, steps.max(), rtol=0.1, atol=0)) > 0.6
    )

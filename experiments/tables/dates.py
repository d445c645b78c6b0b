"""From a column of cells to dates, finding their format."""

import datetime
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from smcjax.core.timeline import is_monotone
from smcjax.experiments.tables.cells import fold
from smcjax.experiments.tables.options import excerpt, problem, remark

_NAMED_MONTHS = [
    *("%d %b %Y", "%d-%b-%Y", "%d-%b-%y", "%b %d, %Y", "%b %d %Y"),
    *("%b %Y", "%b-%Y", "%b-%y"),
]
_DAYS = [
    *(
        f"{first}{mark}{second}{mark}{year}"
        for mark in "/.-"
        for year in ("%Y", "%y")
        for first, second in [("%d", "%m"), ("%m", "%d")]
        if (mark, first) != (".", "%m")
    ),
    *(form.replace("%b", month) for form in _NAMED_MONTHS for month in ("%b", "%B")),
    "%m/%Y",
    "%m-%Y",
]
_FORMATS = [
    day + clock
    for day in _DAYS
    for clock in ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
]
_PERIOD = re.compile(r"(\d{4})[- ]?([qm])(\d\d?)")
_WEEK = re.compile(r"(\d{4})[- ]?w(\d\d?)(?:-([1-7]))?")
_YEARS_AHEAD = 5


def read_dates(
    cells: Sequence[str], lines: Sequence[int], source: str, date_format: str | None = None
) -> np.ndarray:
    """The dates of a column, in UTC where they have a zone. Day and month are never guessed."""
    if not date_format and _WEEK.fullmatch(fold(cells[0])):
        weeks = [_WEEK.fullmatch(fold(cell)) for cell in cells]
        if None not in weeks:
            found = list(filter(None, weeks))
            days = np.array([int(week[3] or 1) - 1 for week in found], "timedelta64[D]")
            return read_weeks([(int(w[1]), int(w[2])) for w in found], lines, source) + days
    texts = list(cells) if date_format else [_period_as_date(cell) for cell in cells]
    formats = [date_format] if date_format else _formats_of(texts[0])
    readings = {form: _parse(texts, form) for form in formats}
    complete = {form: dates for form, dates in readings.items() if not np.isnat(dates).any()}
    if not complete:
        row = max((int(np.isnat(dates).argmax()) for dates in readings.values()), default=0)
        cause = (
            f'{excerpt(cells[row])} is not a date. Correct it or set date_format, as "%d/%m/%Y".'
        )
        raise problem(source, lines[row], cause)
    ordered = {form: dates for form, dates in complete.items() if is_monotone(dates)}
    (form, dates), *others = (ordered or complete).items()
    if not ordered and not date_format and "%y" in form:
        cause = "the dates are out of order and have no century. Write it, or set date_format."
        raise problem(source, lines[0], cause)
    if "%y" in form and not date_format and _has_doubtful_century(dates):
        first = dates.min().astype("datetime64[Y]")
        remark(source, lines[0], f"the dates have no century, and were taken to start in {first}.")
    for other_form, other_dates in others:
        if (differ := dates != other_dates).any():
            row = int(differ.argmax())
            raise problem(
                source,
                lines[row],
                f"{excerpt(cells[row])} may have the day or the month first. "
                f'Set date_format = "{form}" or "{other_form}".',
            )
    return dates


def read_weeks(weeks: Sequence[tuple[int, int]], lines: Sequence[int], source: str) -> np.ndarray:
    """The first day of each (year, week): ISO's Monday, or the Sunday of the US epidemic calendar.

    The two have their weeks 53 in different years, which tells them apart where it matters.
    """
    years, numbers = np.array(weeks).T

    def first_days(years: np.ndarray, weekday: str) -> np.ndarray:
        # In both calendars, week 1 is the one that holds 4 January.
        fourth = (years - 1970).astype("datetime64[Y]").astype("datetime64[D]") + 3
        return np.busday_offset(fourth, 0, roll="backward", weekmask=weekday)

    readings = []
    for weekday in ("Mon", "Sun"):
        days = first_days(years, weekday) + 7 * (numbers - 1)
        exists = (numbers >= 1) & (days < first_days(years + 1, weekday))
        if exists.all():
            readings.append(days.astype("datetime64[us]"))
    if not readings:
        row = int(exists.argmin())
        raise problem(source, lines[row], f"{years[row]} has no week {numbers[row]}.")
    return min(readings, key=lambda days: int(np.ptp(days).astype(int)))


def _period_as_date(cell: str) -> str:
    """The first month of a period such as 2020Q3 or 2020M07; other cells as they are."""
    if period := _PERIOD.fullmatch(re.sub(r"^(q\d)[- ](\d{4})$", r"\2\1", fold(cell))):
        month = int(period[3]) if period[2] == "m" else 3 * int(period[3]) - 2
        return f"{period[1]}-{month:02d}"
    return cell


def _formats_of(text: str) -> list[str]:
    if re.match(r"\d{4}", text):
        return ["ISO8601"]
    return [form for form in _FORMATS if _matches(text, form)]


def _matches(text: str, form: str) -> bool:
    try:
        datetime.datetime.strptime(text, form)
    except ValueError:
        return False
    return True


def _parse(texts: list[str], form: str) -> np.ndarray:
    dates = pd.to_datetime(texts, format=form, errors="coerce", utc=True)
    dates = dates.tz_localize(None)
    if "%y" in form:
        # strptime reads 60 as 2060, but data are seldom from the future.
        is_late = dates.year > datetime.date.today().year + _YEARS_AHEAD
        earlier = dates.where(~is_late, dates - pd.DateOffset(years=100))
        if is_monotone(earlier.to_numpy()) or not is_monotone(dates.to_numpy()):
            dates = earlier
    return dates.to_numpy().astype("datetime64[us]")


def _has_doubtful_century(dates: np.ndarray) -> bool:
    return bool(dates.min() < np.datetime64("1969") or dates.min() > np.datetime64("today"))

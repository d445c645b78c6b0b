"""The rules of a time axis, which the file reader and the index of a pandas series share.

Times are a NumPy array of numbers, or of dates as datetime64[us].
"""

import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

# Column names by what they hold, in lower case and without accents or punctuation.
_NAMES = {
    "date": "date datum fecha datetime",
    "time": "time",
    "t": "t",
    "year": "year yyyy yr jahr annee ano anno anio jaar ar rok vuosi ev yil год 年",
    "quarter": "quarter qtr quartal trimestre kwartaal",
    "month": "month monat mois mes mese maand manad miesiac месяц 月",
    "week": "week wk woche kw semaine semana settimana vecka epiweek isoweek mmwrweek неделя",
    "day": "day tag jour dia giorno dag день 日",
    "hour": "hour hr stunde heure hora",
    "other": (
        "timestamp epoch unixtime zeit temps tiempo period periode periodo timeperiod yearmonth "
        "yearweek yyyymm yyyyww decimaldate decimalyear дата 日期"
    ),
}
YEAR = r"(?:1[6-9]|20)\d\d"
# Markets close for a dozen days a year, and for a week at the most.
_SHARE_OF_HOLIDAYS = 0.08
_LONGEST_CLOSURE = 6


def role_of(name: str) -> str:
    """The kind of time that a column's name stands for, such as "year", or "" for none."""
    letters = letters_of(name)
    return next((role for role, names in _NAMES.items() if letters in names.split()), "")


def letters_of(name: str) -> str:
    """A name in lower case, without accents or punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", name).casefold())


def is_falling_clock(cells: Sequence[str]) -> bool:
    """Whether a column that no name gives away holds years, dates or Unix times, newest first."""
    shapes = (
        rf"{YEAR}(\.0)?",
        rf"{YEAR}(0[1-9]|1[0-2])([0-3]\d)?",
        r"1\d{9}(\d{3}|\d{6}|\d{9})?",
    )
    if len(cells) < 3 or not any(all(re.fullmatch(s, cell) for cell in cells) for s in shapes):
        return False
    steps = np.diff([float(cell) for cell in cells])
    # A measured series may fall throughout, but hardly by the same step most of the time.
    return bool((steps < 0).all() and np.mean(steps == steps.max()) >= 0.5)


def is_monotone(times: np.ndarray) -> bool:
    """Whether the times never fall, or never rise."""
    return bool((times[1:] >= times[:-1]).all() or (times[1:] <= times[:-1]).all())


def is_plausible(times: np.ndarray) -> bool:
    """Whether a guessed column is a clock, and not a group label or a measured duration."""
    if times.dtype.kind == "M":
        return True
    distinct = np.unique(times)
    is_regular = is_monotone(times) or len(np.unique(np.diff(distinct))) == 1
    return is_regular and len(distinct) > 0.6 * len(times)


def first_duplicate(times: np.ndarray) -> tuple[int, int] | None:
    """Two rows with the earliest time that repeats."""
    order = np.argsort(times, kind="stable")
    repeats = np.flatnonzero(times[order][1:] == times[order][:-1])
    return (int(order[repeats[0]]), int(order[repeats[0] + 1])) if repeats.size else None


class Disorder(NamedTuple):
    """The first row that goes back in time, the rows oldest first, and that change in words."""

    row: int
    order: np.ndarray
    what: str


def disorder(times: np.ndarray) -> Disorder | None:
    """How the rows depart from the order of time, if they do."""
    falls = times[1:] < times[:-1]
    if not falls.any():
        return None
    what = "newest first, and were reversed" if falls.all() else "out of order, and were sorted"
    return Disorder(int(falls.argmax()) + 1, np.argsort(times, kind="stable"), what)


class Spacing(NamedTuple):
    """Three or more rising `times`, and the `steps` between them in units of the shortest."""

    times: np.ndarray
    steps: np.ndarray

    @classmethod
    def of(cls, times: np.ndarray) -> Self:
        intervals = np.diff(_clock(times)[0])
        return cls(times, intervals / intervals[intervals < 1.25 * intervals.min()].mean())

    @property
    def is_uneven(self) -> bool:
        """Whether some interval is no whole number of steps."""
        return bool(self._fractional().any())

    @property
    def num_gaps(self) -> int:
        return int(np.count_nonzero(np.rint(self.steps) > 1))

    @property
    def first_break(self) -> int | None:
        """The row before the first uneven interval, or else before the first gap."""
        breaks = self._fractional() if self.is_uneven else np.rint(self.steps) > 1
        return int(breaks.argmax()) if breaks.any() else None

    @property
    def is_trading_calendar(self) -> bool:
        return not self.is_uneven and _is_trading_calendar(self.times)

    def filled(self) -> tuple[np.ndarray, np.ndarray]:
        """For every step, its row or -1 in a gap, and its time."""
        ticks, to_time = _clock(self.times)
        slots = np.concatenate([[0], np.cumsum(np.rint(self.steps))]).astype(int)
        rows = np.full(slots[-1] + 1, -1)
        rows[slots] = np.arange(len(self.times))
        times = to_time(np.interp(np.arange(len(rows)), slots, ticks)).astype(self.times.dtype)
        times[slots] = self.times
        return rows, times

    def _fractional(self) -> np.ndarray:
        # Times that were rounded when saved, such as months as 0.08 and 0.09 years, are regular.
        return np.abs(self.steps - np.rint(self.steps)) > 0.15


def _is_trading_calendar(times: np.ndarray) -> bool:
    """Whether these are the weekdays of at least a week, less a few holidays."""
    if times.dtype.kind != "M" or len(times) < 5:
        return False
    days = times.astype("datetime64[D]")
    closed = np.busday_count(days[:-1], days[1:]) - 1
    is_daily = np.is_busday(days).all() and closed.min() == 0
    are_few = closed.sum() <= 2 + _SHARE_OF_HOLIDAYS * len(days)
    return bool(is_daily and are_few and closed.max() <= _LONGEST_CLOSURE)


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


def shown(time: np.generic) -> str:
    """A time as a message gives it."""
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time, unit="auto"))
    return f"{time:.10g}"

"""The first call of each algorithm in a new process, and of the filter beside the peers'."""

import statistics
import time
import warnings
from collections.abc import Callable

import jax
import numpy as np

import smcjax
from smcjax.experiments.benchmarks import _volatility as task
from smcjax.experiments.benchmarks._entry_points import (
    CHAINS,
    ENTRY_POINTS,
    FEW,
    PARTICLES,
    SHORT,
)
from smcjax.experiments.benchmarks._plain_pmmh import plain_pmmh
from smcjax.experiments.report import Report
from smcjax.experiments.study import Study
from smcjax.experiments.timing import in_fresh_process
from smcjax.loop import Progress

LENGTH = 500
COLUMNS = ["", "first call", "next call, with new data"]
PLAIN = "PMMH written by hand in plain JAX"
_OTHER_LENGTHS = 120, 700


def run(study: Study) -> Report:
    report = Report(f"First calls: stochastic volatility, T = {LENGTH}, N = {PARTICLES:,}")
    repeats, y = 3 if study.full else 1, np.asarray(task.returns(LENGTH))
    filters = ["smcjax", *task.installed_peers(report)]
    rows = _medians(_time_filter, filters, y, 2 * repeats + 1, study.progress("Filters"))
    report.add_table("The filter under jit, in seconds", COLUMNS, rows)
    rows = _medians(_time_entry_point, list(ENTRY_POINTS), y, repeats, study.progress("Algorithms"))
    report.add_table("Each algorithm, in seconds", COLUMNS, rows)
    rows = _medians(_time_pmmh, ["pmmh", PLAIN], y, 2 * repeats + 1, study.progress("PMMH"))
    ratio = float(rows[0][1]) / float(rows[1][1])
    report.add_table(f"pmmh's first call takes {ratio:.2f} times a plain one's", COLUMNS, rows)
    rows = _medians(_time_other_lengths, list(CHAINS), y, repeats, study.progress("Lengths"))
    columns = ["", "first call", "a shorter or a longer chain"]
    report.add_table("Tracing and compiling a chain, in seconds", columns, rows)
    report.notes.append(
        f"Medians of {2 * repeats + 1} processes for a filter or PMMH, and {repeats} otherwise. "
        f"Imports are not counted. Fits, chains and dynamic GLMs take T = {SHORT} and at most "
        f"{FEW} particles."
    )
    return report


def _medians(
    measure: Callable[[str, np.ndarray], tuple[float, float]],
    names: list[str],
    y: np.ndarray,
    repeats: int,
    progress: Progress,
) -> list[list[str | float]]:
    times: dict[str, list[tuple[float, float]]] = {name: [] for name in names}
    for done, name in enumerate(names * repeats, start=1):
        times[name].append(in_fresh_process(measure, name, y))
        progress(done, len(names) * repeats)
    return [
        [name, *(round(statistics.median(column), 3) for column in zip(*rows, strict=True))]
        for name, rows in times.items()
    ]


def _time_filter(name: str, y: np.ndarray) -> tuple[float, float]:
    call = jax.jit(task.FILTERS[name](PARTICLES))
    return _time_two_calls(lambda key, y: call(key, task.MODEL, y), y)


def _time_entry_point(name: str, y: np.ndarray) -> tuple[float, float]:
    # Short chains need not mix to be timed.
    with warnings.catch_warnings(action="ignore", category=smcjax.RunWarning):
        return _time_two_calls(ENTRY_POINTS[name], y)


def _time_pmmh(name: str, y: np.ndarray) -> tuple[float, float]:
    return _time_two_calls(plain_pmmh, y[:SHORT]) if name == PLAIN else _time_entry_point(name, y)


def _time_other_lengths(name: str, y: np.ndarray) -> tuple[float, float]:
    """What JAX reports for the first call, and the most for a later one of another length."""
    seconds: list[float] = []
    ends: list[tuple[float, float]] = []

    def add(event: str, duration: float, **_: object) -> None:
        if event.startswith("/jax/core/compile/"):
            ends.append((time.perf_counter(), duration))

    jax.monitoring.register_event_duration_secs_listener(add)
    with warnings.catch_warnings(action="ignore", category=smcjax.RunWarning):
        for length in ((), *((n,) for n in _OTHER_LENGTHS)):
            ends.clear()
            jax.block_until_ready(CHAINS[name](jax.random.key(0), y, *length))
            seconds.append(_time_covered(ends))
    return seconds[0], max(seconds[1:])


def _time_covered(events: list[tuple[float, float]]) -> float:
    """The time within any of the events (end, duration), which nest."""
    total, reached = 0.0, np.inf
    for end, duration in reversed(events):
        total += max(min(end, reached) - (end - duration), 0.0)
        reached = min(reached, end - duration)
    return total


def _time_two_calls(
    call: Callable[[jax.Array, np.ndarray], object], y: np.ndarray
) -> tuple[float, float]:
    def seconds(key: jax.Array, y: np.ndarray) -> float:
        started = time.perf_counter()
        jax.block_until_ready(call(key, y))
        return time.perf_counter() - started

    return seconds(jax.random.key(0), y), seconds(jax.random.key(1), y[::-1].copy())

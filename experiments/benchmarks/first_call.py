"""The first call of each algorithm in a new process, and of the filter beside the peers'."""

import statistics
import time
import warnings
from collections.abc import Callable

import jax
import numpy as np

import smcjax
from smcjax.experiments.benchmarks import _volatility as task
from smcjax.experiments.benchmarks._entry_points import ENTRY_POINTS, FEW, PARTICLES, SHORT
from smcjax.experiments.report import Report
from smcjax.experiments.study import Study
from smcjax.experiments.timing import in_fresh_process
from smcjax.loop import Progress

LENGTH = 500
COLUMNS = ["", "first call", "next call, with new data"]


def run(study: Study) -> Report:
    report = Report(f"First calls: stochastic volatility, T = {LENGTH}, N = {PARTICLES:,}")
    repeats, y = 3 if study.full else 1, np.asarray(task.returns(LENGTH))
    filters = ["smcjax", *task.installed_peers(report)]
    rows = _medians(_time_filter, filters, y, 2 * repeats + 1, study.progress("Filters"))
    report.add_table("The filter under jit, in seconds", COLUMNS, rows)
    rows = _medians(_time_entry_point, list(ENTRY_POINTS), y, repeats, study.progress("Algorithms"))
    report.add_table("Each algorithm, in seconds", COLUMNS, rows)
    report.notes.append(
        f"Medians of {2 * repeats + 1} processes for a filter and {repeats} for an algorithm. "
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


def _time_two_calls(
    call: Callable[[jax.Array, np.ndarray], object], y: np.ndarray
) -> tuple[float, float]:
    def seconds(key: jax.Array, y: np.ndarray) -> float:
        started = time.perf_counter()
        jax.block_until_ready(call(key, y))
        return time.perf_counter() - started

    return seconds(jax.random.key(0), y), seconds(jax.random.key(1), y[::-1].copy())

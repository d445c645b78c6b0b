"""The first call of each algorithm in a new process, and what a chain of a new length compiles."""

import functools
import statistics
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import smcjax
from smcjax.core.loop import Progress
from smcjax.experiments.benchmarks import _volatility as task
from smcjax.experiments.benchmarks._entry_points import CHAINS, ENTRY_POINTS, FEW, PARTICLES, SHORT
from smcjax.experiments.benchmarks._plain_pmmh import plain_pmmh
from smcjax.experiments.report import Report
from smcjax.experiments.study import Study
from smcjax.experiments.timing import in_fresh_process, split_time

LENGTH = 500
COLUMNS = ["", "first call", "next call, with new data"]
# The warm-up of a first chain, a longer one and a shorter one. The draws change in proportion.
CHAIN_LENGTHS = 200, 700, 60
_PLAIN = "PMMH in plain JAX"


def run(study: Study) -> Report:
    report = Report(f"First calls: stochastic volatility, T = {LENGTH}, N = {PARTICLES:,}")
    repeats, y = 3 if study.full else 1, np.asarray(task.returns(LENGTH))
    filters = ["smcjax", *task.installed_peers(report)]
    rows = _medians(_time_filter, filters, y, 2 * repeats + 1, study.progress("Filters"))
    report.add_table("The filter under jit, in seconds", COLUMNS, rows)
    rows = _medians(_time_entry_point, list(ENTRY_POINTS), y, repeats, study.progress("Algorithms"))
    report.add_table("Each algorithm, in seconds", COLUMNS, rows)
    compare_pmmh(report, y, 2 * repeats + 1, study.progress("PMMH"))
    compare_lengths(report, y, repeats, study.progress("Lengths"))
    report.notes.append(
        f"Medians of {2 * repeats + 1} processes for a filter and for the two PMMH samplers, and "
        f"of {repeats} elsewhere. "
        f"Imports are not counted. Fits, chains and dynamic GLMs take T = {SHORT} and at most "
        f"{FEW} particles."
    )
    return report


def compare_pmmh(report: Report, y: np.ndarray, repeats: int, progress: Progress) -> None:
    """`pmmh` beside a sampler with the same model, prior, chains, particles and iterations."""
    rows = _medians(_time_entry_point, ["pmmh", _PLAIN], y, repeats, progress)
    report.values["pmmh_over_plain_jax"] = rows[0][1] / rows[1][1]
    report.add_table(
        "pmmh beside a sampler written by hand, in seconds",
        [*COLUMNS, "first call / plain JAX's"],
        [[*row, round(row[1] / rows[1][1], 2)] for row in rows],
    )


def compare_lengths(report: Report, y: np.ndarray, repeats: int, progress: Progress) -> None:
    """What a chain of another length compiles, as a share of what the first one did."""
    rows = _medians(_time_lengths, list(CHAINS), y, repeats, progress)
    shares = {
        name: {"longer": longer / first, "shorter": shorter / first}
        for name, first, longer, shorter in rows
    }
    report.values["share_compiled_again"] = shares
    report.add_table(
        "Seconds of tracing and compiling, for chains of three lengths in one process",
        ["", "first", "longer", "shorter", "longer / first", "shorter / first"],
        [[*row, *(f"{share:.0%}" for share in shares[row[0]].values())] for row in rows],
    )


def _medians(
    measure: Callable[[str, np.ndarray], tuple[float, ...]],
    names: list[str],
    y: np.ndarray,
    repeats: int,
    progress: Progress,
) -> list[list[Any]]:
    times: dict[str, list[tuple[float, ...]]] = {name: [] for name in names}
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
        return _time_two_calls(_plain_pmmh if name == _PLAIN else ENTRY_POINTS[name], y)


def _plain_pmmh(key: jax.Array, y: np.ndarray) -> jax.Array:
    return plain_pmmh(key, y[:SHORT])


def _time_lengths(name: str, y: np.ndarray) -> tuple[float, ...]:
    chain = functools.partial(CHAINS[name], jax.random.key(0), y)
    with warnings.catch_warnings(action="ignore", category=smcjax.RunWarning):
        return tuple(split_time(functools.partial(chain, n)).compiling for n in CHAIN_LENGTHS)


def _time_two_calls(
    call: Callable[[jax.Array, np.ndarray], object], y: np.ndarray
) -> tuple[float, float]:
    def seconds(key: jax.Array, y: np.ndarray) -> float:
        started = time.perf_counter()
        jax.block_until_ready(call(key, y))
        return time.perf_counter() - started

    return seconds(jax.random.key(0), y), seconds(jax.random.key(1), y[::-1].copy())

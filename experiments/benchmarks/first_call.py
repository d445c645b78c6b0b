"""The first call in a new process, compilation included, beside the peers'."""

import statistics
import time

import jax
import numpy as np

from smcjax.experiments.benchmarks import _volatility as task
from smcjax.experiments.report import Report
from smcjax.experiments.study import Study
from smcjax.experiments.timing import in_fresh_process

LENGTH, PARTICLES = 500, 1_000


def run(study: Study) -> Report:
    report = Report(f"First call: stochastic volatility, T = {LENGTH}, N = {PARTICLES:,}")
    repeats = 7 if study.full else 3
    names = ["smcjax", *task.installed_peers(report)]
    y, progress = np.asarray(task.returns(LENGTH)), study.progress("Timing")
    times: dict[str, list[tuple[float, float]]] = {name: [] for name in names}
    for done, name in enumerate(names * repeats, start=1):
        times[name].append(in_fresh_process(_time_two_calls, name, y))
        progress(done, len(names) * repeats)
    report.add_table(
        f"Seconds, the median of {repeats} processes",
        ["", "first call", "next call, with new parameters and data"],
        [
            [name, *(round(statistics.median(column), 3) for column in zip(*rows, strict=True))]
            for name, rows in times.items()
        ],
    )
    report.notes.append("Imports are not counted. Target: no slower than the fastest peer.")
    return report


def _time_two_calls(name: str, y: np.ndarray) -> tuple[float, float]:
    call, key = jax.jit(task.FILTERS[name](PARTICLES)), jax.random.key(0)

    def seconds(phi: float, y: np.ndarray) -> float:
        started = time.perf_counter()
        call(key, task.MODEL.replace(phi=phi), y).block_until_ready()  # type: ignore[attr-defined]
        return time.perf_counter() - started

    return seconds(0.974, y), seconds(0.9, y[::-1])

"""Squared error times seconds, for samplers whose exact answer is known."""

import functools
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from smcjax.annotations import Key
from smcjax.experiments.report import Estimate, Report


class Runs(NamedTuple):
    """The estimate of each run, and the seconds that it took."""

    estimates: ArrayLike
    seconds: ArrayLike


def measure(estimate: Callable[[Key], ArrayLike], key: Key, count: int) -> Runs:
    """Time runs after a first one. Compiling is taken off, as some peers do it at every call."""
    compiling, estimates, seconds = _compile_spans(), [], []
    for run_key in jax.random.split(key, 1 + count):
        compiling.clear()
        started = time.perf_counter()
        estimates.append(np.asarray(estimate(run_key), float))
        seconds.append(time.perf_counter() - started - _covered(compiling))
    return Runs(estimates[1:], seconds[1:])


@functools.cache
def _compile_spans() -> list[tuple[float, float]]:
    """The list to which JAX adds each span of compiling. Older versions cannot stop doing so."""
    spans: list[tuple[float, float]] = []

    def note(event: str, start_time: float, end_time: float, **kwargs: str | int) -> None:
        if event.startswith("/jax/core/compile/"):
            spans.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(note)
    return spans


def add_comparison(report: Report, title: str, exact: ArrayLike, runs: Mapping[str, Runs]) -> None:
    """A table of errors and times, with each sampler's cost over that of the first."""
    rows: list[list[object]] = []
    first = None
    for name, (estimates, seconds) in runs.items():
        errors = np.asarray(estimates) - np.asarray(exact)
        squares, median = (errors**2).reshape(len(errors), -1).mean(axis=1), np.median(seconds)  # type: ignore[arg-type]
        error = Estimate.of_mean(squares)
        first = first or Estimate(error.value * median, error.error / error.value)
        cost = error.value * median / first.value
        spread = cost * np.hypot(first.error, error.error / error.value)
        rows.append([name, len(squares), error, median, Estimate(cost, spread) if rows else 1])
    report.add_table(title, ["", "runs", "squared error", "seconds", "cost"], rows)


def _covered(spans: list[tuple[float, float]]) -> float:
    """The time within any of the spans, which may nest."""
    total, reached = 0.0, 0.0
    for start, end in sorted(spans):
        total, reached = total + max(end - max(start, reached), 0), max(end, reached)
    return total

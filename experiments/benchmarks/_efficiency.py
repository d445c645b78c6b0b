"""Squared error times seconds, for samplers whose exact answer is known."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from smcjax.core.annotations import Key
from smcjax.experiments.report import Estimate, Report
from smcjax.experiments.timing import split_time


class Runs(NamedTuple):
    """The estimate of each run, and the seconds that it took."""

    estimates: ArrayLike
    seconds: ArrayLike


def measure(estimate: Callable[[Key], ArrayLike], key: Key, count: int) -> Runs:
    """Time runs after a first one. Compiling is taken off, as some peers do it at every call."""
    estimates, seconds = [], []
    for run_key in jax.random.split(key, 1 + count):
        call = split_time(functools.partial(estimate, run_key))
        estimates.append(np.asarray(call.result, float))
        seconds.append(call.running)
    return Runs(estimates[1:], seconds[1:])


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

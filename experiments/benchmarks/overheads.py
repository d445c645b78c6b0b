"""What it costs to step the filter online, and to ask it for standard errors."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax

import smcjax
from smcjax.experiments.benchmarks import _volatility as task
from smcjax.experiments.report import Report
from smcjax.experiments.study import Study
from smcjax.experiments.timing import time_calls
from smcjax.models import BlindDeconvolution, local_level
from smcjax.models.deconvolution import Equalizer

LENGTH = 500


def run(study: Study) -> Report:
    report = Report(f"Stochastic volatility, T = {LENGTH}, float32")
    report.add_table(
        "An online step, in microseconds",
        ["N", "call", "step", "under your own jit", "ratio"],
        [row for size in (100, 1_000) for row in _online(study, size)],
    )
    report.add_table(
        "A run with standard_error=True, in nanoseconds per particle and step",
        ["N", "record", "without", "with", "ratio"],
        [_errors(study, *case) for case in itertools.product((1_000, 20_000), (False, True))],
    )
    report.notes.append("Interleaved calls, compiled beforehand.")
    return report


def _online(study: Study, size: int) -> list[list]:
    online = smcjax.ParticleFilter.of(task.MODEL, size)
    recentred = smcjax.ParticleFilter.of(local_level(0.1, 4.0, initial_variance=1.0), size)
    channel = BlindDeconvolution([0, 1], order=1, noise_variance=4.0, channel_covariance=1.0)
    equalizer, floats = Equalizer.of(channel, size), task.returns(LENGTH).tolist()

    def controlled(state: smcjax.FilterState, y: float) -> tuple:
        return online.step(state, y, control={"mu": y})

    def through(step: Callable, first: Any, series: list) -> Any:
        return functools.reduce(lambda state, y: step(state, y)[0], series, first)

    cases: dict[str, tuple[Any, Callable, list]] = {
        "a float": (online, online.step, floats),
        "a JAX array": (online, online.step, list(task.returns(LENGTH))),
        "with a control": (online, controlled, floats),
        "a recentred model": (recentred, recentred.step, floats),
        "an equalizer": (equalizer, equalizer.step, floats),
    }
    rows = []
    for name, (sampler, step, series) in cases.items():
        first = sampler.init(study.key)
        steps: dict[str, Callable] = {"ours": step, "own": jax.jit(step)}
        calls = {
            key: functools.partial(through, call, first, series) for key, call in steps.items()
        }
        timings = time_calls(calls, 15, study.progress(f"N = {size:,}, {name}"))
        ours, own = (1e6 * timings[key].seconds / LENGTH for key in steps)
        rows.append([size, name, round(ours), round(own), round(ours / own, 2)])
    return rows


def _errors(study: Study, size: int, recorded: bool) -> list:
    arguments = study.key, task.MODEL, task.returns(LENGTH), size
    call = functools.partial(
        smcjax.particle_filter, *arguments, record=smcjax.moments() if recorded else None
    )
    calls = {"without": call, "with": functools.partial(call, standard_error=True)}
    timings = time_calls(calls, 15, study.progress(f"N = {size:,}, errors"))
    plain, asked = (1e9 * timings[key].seconds / (size * LENGTH) for key in calls)
    record = "moments" if recorded else "none"
    return [size, record, round(plain, 1), round(asked, 1), round(asked / plain, 2)]

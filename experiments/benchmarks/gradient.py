"""The time and memory of the likelihood's gradient, beside its value and cuthbert's gradient."""

import functools
import itertools
from typing import Any

import jax

import smcjax
from smcjax.experiments.benchmarks import _volatility as task
from smcjax.experiments.report import Report
from smcjax.experiments.study import Study
from smcjax.experiments.timing import optional_peer, peak_memory, time_calls

LENGTH = 500
SIZES = (1_000, 10_000)
LARGE = 10_000


def run(study: Study) -> Report:
    report = Report(f"The gradient for stochastic volatility, T = {LENGTH}")
    has_peer = optional_peer("cuthbert", report) is not None
    y, costs, ratios = task.returns(LENGTH), [], []
    for size, adaptive in itertools.product(SIZES, (True, False)):
        case = [size, "ESS < N/2" if adaptive else "always"]
        ours = _ours(size, adaptive)
        runs: dict[str, Any] = {
            "value": ours,
            "value and gradient": jax.value_and_grad(ours, argnums=1),
        }
        if has_peer:
            theirs = task.cuthbert(size, adaptive, differentiable=True)
            runs["cuthbert's"] = jax.value_and_grad(theirs, argnums=1)
        calls = {
            k: functools.partial(jax.jit(f), study.key, task.MODEL, y) for k, f in runs.items()
        }
        timings = time_calls(calls, 5 if size > 1_000 else 15, study.progress(f"N = {size:,}"))
        value, both, *peer = (1e9 * t.seconds / (size * LENGTH) for t in timings.values())
        costs.append([*case, *(round(cost, 1) for cost in (value, both, *peer))])
        ratios.append([*case, round(both / value, 2), round(peer[0] / both, 2) if peer else None])
    columns = ["N", "resampling"]
    report.add_table("Nanoseconds per particle and step", [*columns, *runs], costs)
    report.add_table(
        "Ratios of time", [*columns, "with gradient / value", "cuthbert / ours"], ratios
    )
    peak = peak_memory(_large_gradient, study.seed)
    holder = "process" if jax.default_backend() == "cpu" else "device"
    report.add_table(
        f"Peak memory of the {holder}", ["T", "N", "MB"], [[LARGE, LARGE, peak // 10**6]]
    )
    report.values["peak_bytes"] = peak
    report.notes.append("Medians of interleaved calls, each under jit and compiled beforehand.")
    return report


def _ours(num_particles: int, adaptive: bool = True) -> task.Filter:
    schedule = smcjax.ess_below(0.5) if adaptive else smcjax.every(1)
    return functools.partial(smcjax.log_likelihood, num_particles=num_particles, schedule=schedule)


def _large_gradient(seed: int) -> Any:
    return jax.grad(_ours(LARGE), argnums=1)(jax.random.key(seed), task.MODEL, task.returns(LARGE))

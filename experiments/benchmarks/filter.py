"""The particle filter beside plain C, smcx, cuthbert and the propagate-and-weigh floor."""

import functools
import itertools

import jax
import numpy as np

from smcjax.core.keys import fast_key
from smcjax.experiments.benchmarks import _volatility as task
from smcjax.experiments.benchmarks._c_filter import CFilter, optional_c_filter
from smcjax.experiments.machine.precision import precision_in_all_threads
from smcjax.experiments.report import Report
from smcjax.experiments.study import Study
from smcjax.experiments.timing import Timing, time_calls

LENGTH = 500
SIZES = (1_000, 100_000)
# The number of timed calls at each number of particles.
REPEATS_BESIDE_C = {200: 101, 2_000: 41, 20_000: 9}


def run(study: Study) -> Report:
    report = Report(f"Stochastic volatility, T = {LENGTH}")
    if jax.default_backend() == "cpu" and (c_filter := optional_c_filter(report)):
        _compare_with_c(study, report, c_filter)
    peers = task.installed_peers(report)
    helped = [f"{peer}, our keys" for peer in peers]
    names = ["smcjax", "floor", *peers, *helped]
    costs, ratios, estimates = [], [], []
    for precision, size, adaptive in itertools.product(("float32", "float64"), SIZES, (1, 0)):
        case = [precision, size, "ESS < N/2" if adaptive else "always"]
        with precision_in_all_threads(precision):
            timings = _time_case(study, peers, size, bool(adaptive), f"{precision}, N = {size:,}")
        cost = {name: 1e9 * timings[name].seconds / (size * LENGTH) for name in names}
        costs.append([*case, *(round(value, 1) for value in cost.values())])
        speed_ups = [
            round(min(map(cost.__getitem__, group)) / cost["smcjax"], 2) if group else None
            for group in (peers, helped)
        ]
        ratios.append([*case, *speed_ups, round(cost["smcjax"] / cost["floor"], 2)])
        estimates.append([*case, *(timings[name].result for name in ("smcjax", *peers))])
    case_columns = ["precision", "N", "resampling"]
    report.add_table("Nanoseconds per particle and step", [*case_columns, *names], costs)
    report.add_table(
        "Ratios of time",
        [*case_columns, "fastest peer / ours", "the same, given our keys", "ours / floor"],
        ratios,
    )
    report.add_table("Log likelihoods", [*case_columns, "smcjax", *peers], estimates)
    report.notes.append("Interleaved calls, each under jit and compiled beforehand.")
    return report


def _compare_with_c(study: Study, report: Report, c_filter: CFilter) -> None:
    y, model, rows = task.returns(LENGTH), jax.device_put(task.MODEL), []
    for (size, repeats), adaptive in itertools.product(REPEATS_BESIDE_C.items(), (True, False)):
        runs = {"smcjax": task.ours(size, adaptive), "floor": task.floor(size)}
        calls = {
            name: functools.partial(jax.jit(f), study.key, model, y) for name, f in runs.items()
        }
        calls["C"] = functools.partial(
            c_filter, study.seed, task.MODEL, np.asarray(y), size, adaptive
        )
        timings = time_calls(calls, repeats, study.progress(f"Beside C, N = {size:,}"))
        ours, floor, c = (1e9 * timing.seconds / (size * LENGTH) for timing in timings.values())
        figures = [round(value, 1) for value in (ours, floor, c, ours / c, floor / c)]
        estimates = timings["smcjax"].result, timings["C"].result
        rows.append([size, "ESS < N/2" if adaptive else "always", *figures, *estimates])
    columns = ["N", "resampling", "smcjax", "floor", "C", "ours / C", "floor / C"]
    report.add_table(
        "Beside C on one core, in float32: nanoseconds per particle and step",
        [*columns, "our log likelihood", "C's"],
        rows,
    )


def _time_case(
    study: Study, peers: list[str], size: int, adaptive: bool, label: str
) -> dict[str, Timing]:
    y = task.returns(LENGTH)
    runs = {
        "smcjax": (task.ours(size, adaptive), study.key),
        "floor": (task.floor(size), study.key),
    }
    for peer in peers:
        runs[peer] = task.FILTERS[peer](size, adaptive), study.key
        runs[f"{peer}, our keys"] = task.FILTERS[peer](size, adaptive), fast_key(study.key)
    calls = {
        name: functools.partial(
            jax.jit(run).lower(key, task.MODEL, y).compile(), key, task.MODEL, y
        )
        for name, (run, key) in runs.items()
    }
    # A large call lasts seconds, so by default it is made once.
    repeats = 7 if size < 10_000 else 3 * study.full
    return time_calls(calls, repeats, study.progress(label))

"""A thousand small filters, beside one large filter and the peers under `vmap`."""

import functools
from collections.abc import Callable

import jax

import smcjax
from smcjax.experiments.benchmarks import _volatility as task
from smcjax.experiments.report import Report
from smcjax.experiments.study import Study
from smcjax.experiments.timing import time_calls

LENGTH, MEMBERS, PARTICLES = 100, 1_000, 1_000


def run(study: Study) -> Report:
    report = Report(f"{MEMBERS:,} filters of {PARTICLES:,} particles, T = {LENGTH}, ESS < N/2")
    y, keys = task.returns(LENGTH), jax.random.split(study.key, MEMBERS)
    member = functools.partial(task.ours(PARTICLES), model=task.MODEL, y=y)
    large = jax.jit(task.ours(MEMBERS * PARTICLES))
    calls: dict[str, Callable[[], jax.Array]] = {
        "smcjax.batch": functools.partial(smcjax.batch, member, keys),
        "one filter of as many particles": functools.partial(large, study.key, task.MODEL, y),
    }

    def under_vmap(name: str) -> Callable[[], jax.Array]:
        mapped = jax.jit(jax.vmap(task.FILTERS[name](PARTICLES), (0, None, None)))
        return functools.partial(mapped, keys, task.MODEL, y)

    calls["smcjax under vmap"] = under_vmap("smcjax")
    peers = {f"{name} under vmap": under_vmap(name) for name in task.installed_peers(report)}
    # A peer's call lasts many seconds, so by default it is timed once.
    timings = time_calls(calls, 7, study.progress("smcjax"))
    timings |= time_calls(peers, 3 if study.full else 1, study.progress("Peers"))
    report.add_table(
        "",
        ["", "ns a particle and step", "time / smcjax.batch", "mean log likelihood"],
        [
            [
                name,
                round(1e9 * timing.seconds / (MEMBERS * PARTICLES * LENGTH), 1),
                round(timing.seconds / timings["smcjax.batch"].seconds, 2),
                timing.result.mean(),
            ]
            for name, timing in timings.items()
        ],
    )
    return report

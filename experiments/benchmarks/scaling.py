"""How time and memory grow with the particles, the series and the batch."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

import smcjax
from smcjax.experiments.benchmarks import _volatility as task
from smcjax.experiments.report import Estimate, Report
from smcjax.experiments.study import Study
from smcjax.experiments.timing import time_calls
from smcjax.models import kalman_filter, local_level

# The sizes of each axis, and the (N, T, batch) at which the other two are held.
AXES = {
    "N": ((1_000, 10_000, 100_000, 1_000_000), {"T": 100, "batch": 1}),
    "T": ((1_000, 10_000, 100_000), {"N": 1_000, "batch": 1}),
    "batch": ((100, 1_000, 10_000), {"N": 200, "T": 100}),
}


def run(study: Study) -> Report:
    report = Report("Scaling: stochastic volatility, ESS < N/2")
    y = task.returns(max(AXES["T"][0]))
    rows = []
    for axis, (sizes, held) in AXES.items():
        shapes = {f"{size}": held | {axis: size} for size in sizes}
        calls = {name: _call(study.key, y, shape) for name, shape in shapes.items()}
        seconds = [timing.seconds for timing in time_calls(calls, 5, study.progress(axis)).values()]
        for i, shape in enumerate(shapes.values()):
            growth = round(seconds[i] / seconds[i - 1], 1) if i else None
            rows.append([shape["N"], shape["T"], shape["batch"], 1e3 * seconds[i], growth])
    report.add_table("Time", ["N", "T", "batch", "ms", "times the row above"], rows)
    report.add_table(
        "Bytes that the compiled program reserves, N = 10,000",
        ["T", "working memory", "outputs"],
        [[length, *_memory(study.key, y[:length])] for length in AXES["T"][0]],
    )
    report.add_table(
        "A local level model, T = 20, N = 10,000,000",
        ["log likelihood", "Kalman"],
        [_ten_million(study.key)],
    )
    return report


def _call(key: jax.Array, y: jax.Array, shape: dict[str, int]) -> Callable[[], jax.Array]:
    member = jax.jit(functools.partial(task.ours(shape["N"]), model=task.MODEL, y=y[: shape["T"]]))
    if shape["batch"] == 1:
        return functools.partial(member, key)
    return functools.partial(smcjax.batch, member, jax.random.split(key, shape["batch"]))


def _memory(key: jax.Array, y: jax.Array) -> tuple[int, int]:
    whole_result = jax.jit(functools.partial(smcjax.particle_filter, num_particles=10_000))
    sizes = whole_result.lower(key, task.MODEL, y).compile().memory_analysis()
    assert sizes is not None
    return sizes.temp_size_in_bytes, sizes.output_size_in_bytes


def _ten_million(key: jax.Array) -> tuple[Estimate, str]:
    model = local_level(level_variance=0.5, noise_variance=1.0, initial_variance=1.0)
    y = smcjax.simulate(jax.random.key(2026), model, 20).observations

    def estimate(key: jax.Array, count: int) -> jax.Array:
        return smcjax.particle_filter(key, model, y, count).log_likelihood

    # The error falls as 1 / √N, so small runs tell what the large one's is.
    small = smcjax.batch(functools.partial(estimate, count=1_000), jax.random.split(key, 200))
    exact = kalman_filter(model, y).log_likelihood
    return Estimate(estimate(key, 10**7), jnp.std(small) / 100), f"{exact:.4f}"

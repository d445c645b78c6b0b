"""Rejection control's lane pool beside `vmap` of a per-stream restart loop."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

import smcjax
from smcjax.core.keys import draw_seeds, key_at
from smcjax.experiments.benchmarks import _volatility as task
from smcjax.experiments.report import Report
from smcjax.experiments.study import Study
from smcjax.experiments.timing import time_calls
from smcjax.weights.thresholds import apply_threshold

LENGTH, PERIOD, STREAMS, ACCEPTANCE = 50, 10, 10_000, 0.2

SamplerRun = tuple[jax.Array, jax.Array, jax.Array]
"""The log likelihood, the attempts and the model steps."""


def run(study: Study) -> Report:
    y = task.returns(LENGTH)
    tuning_key, key = jax.random.split(study.key)
    log_thresholds = _tune_thresholds(tuning_key, y)
    arguments = key, task.MODEL, y, log_thresholds
    contenders: dict[str, Callable[..., SamplerRun]] = {
        "lane pool": _lane_pool,
        "vmap, an attempt at a time": _restart_by_attempt,
        "vmap, restarting at once": _restart_by_step,
    }
    calls = {name: functools.partial(jax.jit(fn), *arguments) for name, fn in contenders.items()}
    timings = time_calls(calls, 5, study.progress("Timing"))
    # One lane wastes nothing: it takes exactly the steps of the attempts up to the last survivor.
    _, attempts, useful = _lane_pool(*arguments, lanes=1)

    report = Report(f"Rejection control: stochastic volatility, T = {LENGTH}, m = {STREAMS:,}")
    fastest = timings["lane pool"].seconds
    report.add_table(
        f"A checkpoint every {PERIOD} steps; {STREAMS / attempts:.1%} of attempts pass them all",
        ["", "ms", "time / lane pool", "model steps", "useful", "log likelihood"],
        [
            [
                name,
                round(1e3 * timing.seconds, 1),
                round(timing.seconds / fastest, 2),
                int(timing.result[2]),
                f"{useful / timing.result[2]:.0%}",
                timing.result[0],
            ]
            for name, timing in timings.items()
        ],
    )
    report.notes.append("All three use the same thresholds and the same kind of key.")
    return report


def _tune_thresholds(key: jax.Array, y: jax.Array) -> jax.Array:
    """Bisect on the quantile level until the wanted share of attempts survives."""
    low, high = 0.0, 0.99
    for _ in range(8):
        level = (low + high) / 2
        options = {"schedule": smcjax.every(PERIOD), "threshold": smcjax.weight_quantile(level)}
        pilot = smcjax.rejection_control(key, task.MODEL, y, STREAMS, **options)  # type: ignore[arg-type]
        low, high = (level, high) if STREAMS / pilot.attempts > ACCEPTANCE else (low, level)
    return pilot.log_thresholds


def _lane_pool(
    key: jax.Array,
    model: smcjax.StateSpaceModel,
    y: jax.Array,
    log_thresholds: jax.Array,
    lanes: int | None = None,
) -> SamplerRun:
    schedule, threshold = smcjax.every(PERIOD), smcjax.fixed_thresholds(log_thresholds)
    result = smcjax.rejection_control(
        key, model, y, STREAMS, schedule=schedule, threshold=threshold, lanes=lanes
    )
    return result.log_likelihood, result.attempts, result.model_steps


class _Attempt:
    """One stream's start and step, for the two loops to compare with."""

    def __init__(
        self, key: jax.Array, model: smcjax.StateSpaceModel, y: jax.Array, log_c: jax.Array
    ) -> None:
        self.seeds, self.system = draw_seeds(key, 3), smcjax.bootstrap(model)
        self.y, self.log_thresholds = y, log_c

    def start(self, number: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self.system.init(key_at(self.seeds[0], 0, number)), jnp.zeros((), float)

    def step(self, number: jax.Array, stream: tuple, t: jax.Array) -> tuple[tuple, jax.Array]:
        x, log_weight = stream
        step = self.system.extend(key_at(self.seeds[1], t, number), x, self.y[t], t)
        uniform = jax.random.uniform(key_at(self.seeds[2], t, number))
        log_weight, rejected = apply_threshold(
            uniform, log_weight + step.log_weight, self.log_thresholds[t]
        )
        return (step.stream, log_weight), rejected


def _restart_by_attempt(*arguments: jax.Array) -> SamplerRun:
    """Each stream scans the whole series, and does so again until it has passed."""
    attempt = _Attempt(*arguments)  # type: ignore[arg-type]

    def try_once(state: tuple) -> tuple:
        number = state[0] + STREAMS
        step = functools.partial(attempt.step, number)
        (_, log_weight), rejected = lax.scan(step, attempt.start(number), jnp.arange(LENGTH))
        return number, log_weight, jnp.any(rejected)

    def until_passed(stream: jax.Array) -> tuple:
        return lax.while_loop(lambda state: state[2], try_once, (stream, 0.0, True))

    numbers, log_weights, _ = jax.vmap(until_passed)(jnp.arange(STREAMS))
    tries = numbers // STREAMS
    return _outcome(log_weights, tries, LENGTH * jnp.max(tries))


def _restart_by_step(*arguments: jax.Array) -> SamplerRun:
    """Each stream takes a step at a time, and goes back to t = 0 the moment it is rejected."""
    attempt = _Attempt(*arguments)  # type: ignore[arg-type]

    def advance(state: tuple) -> tuple:
        number, stream, t, steps = state
        stream, rejected = attempt.step(number, stream, t)
        number = jnp.where(rejected, number + STREAMS, number)
        stream = jax.tree.map(functools.partial(jnp.where, rejected), attempt.start(number), stream)
        return number, stream, jnp.where(rejected, 0, t + 1), steps + 1

    def until_passed(number: jax.Array) -> tuple:
        start = number, attempt.start(number), 0, 0
        return lax.while_loop(lambda state: state[2] < LENGTH, advance, start)

    numbers, (_, log_weights), _, steps = jax.vmap(until_passed)(jnp.arange(STREAMS))
    return _outcome(log_weights, numbers // STREAMS + 1, jnp.max(steps))


def _outcome(log_weights: jax.Array, tries: jax.Array, rounds: jax.Array) -> SamplerRun:
    attempts = jnp.sum(tries)
    log_mean = jax.nn.logsumexp(log_weights) - jnp.log(STREAMS)
    return log_mean + jnp.log((STREAMS - 1) / (attempts - 1)), attempts, STREAMS * rounds

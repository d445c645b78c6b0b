"""One search, and the fresh runs that measure the likelihood where it ends."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from smcjax.core.annotations import Key
from smcjax.core.compiling import light_jit
from smcjax.core.keys import split
from smcjax.core.loop import Checkpoint, Progress, run_loop
from smcjax.core.migration import migrating
from smcjax.core.pytrees import take
from smcjax.core.status import Status
from smcjax.fitting.ascent import Ascent
from smcjax.fitting.fit_result import FitResult, FitTrace
from smcjax.fitting.iterated import IteratedFiltering
from smcjax.fitting.problem import Problem
from smcjax.parameters.space import Space
from smcjax.parameters.target import Target
from smcjax.sequential.gradients.likelihood import Likelihood, usual_collapse
from smcjax.weights.summaries import summarise

NUM_FINAL_RUNS = 32

Stage: TypeAlias = Callable[[int], Progress | None]
"""From the number of runs before a loop, the `progress` for that loop."""


class Searched(NamedTuple):
    """A fit without standard errors, its position, and the log likelihoods of its last runs.

    `gradient_sizes` is the root mean square of the last gradients, if the optimiser keeps it.
    """

    result: FitResult
    position: jax.Array
    heights: jax.Array
    gradient_sizes: jax.Array | None


def search_once(
    key: Key, problem: Problem, stage: Stage = lambda _: None, checkpoint: Checkpoint | None = None
) -> Searched:
    """Run the problem's search from its start."""
    (search_key, final_key), target, search = split(key), problem.target, problem.search
    if problem.is_piloted:  # what a version with no pilot stored is of a search that cannot work
        checkpoint = migrating(checkpoint, 2, {1: lambda _, fresh: (0, fresh)})
    else:
        checkpoint = migrating(checkpoint, 1, {})
    steps, last_good, gradient_sizes = search.search(search_key, target, stage(0), checkpoint)
    position = _late_mean(steps, last_good)
    rerun = Partial(_rerun, search, target, position)
    runs = run_loop(rerun, final_key, NUM_FINAL_RUNS, stage(search.num_steps), from_host=True)[1]
    result = _collect(target.models.space, position, steps, runs)
    choice = {name: getattr(problem, name) for name in ("algorithm", "estimator", "reason")}
    return Searched(replace(result, **choice), position, runs.log_likelihood, gradient_sizes)


@light_jit
def _late_mean(steps: FitTrace, fallback: jax.Array) -> jax.Array:
    length = len(steps.skipped)
    counted = ~steps.skipped & (jnp.arange(length) >= 3 * length // 4)
    offset = jnp.mean(steps.params - fallback[None], 0, where=counted[:, None])
    return jnp.where(counted.any(), fallback + offset, fallback)


def _rerun(
    search: Ascent | IteratedFiltering, target: Target, position: jax.Array, key: Key, _: jax.Array
) -> tuple[Key, Likelihood]:
    key, run_key = split(key)
    return key, search.run(target, run_key, position)


@light_jit
def _collect(space: Space, position: jax.Array, steps: FitTrace, runs: Likelihood) -> FitResult:
    # Averaging each series' runs before multiplying has far less variance than the other way.
    runs = jax.tree.map(lambda leaf: leaf.reshape(NUM_FINAL_RUNS, -1), runs)
    each, variances = jax.vmap(_mean_of_runs, in_axes=1)(runs)
    total = each.total()
    failed, collapsed = total.status != Status.OK, total.collapsed
    status = jnp.where(steps.skipped.all(), Status.MODEL_NAN.value, Status.OK.value)
    return FitResult(
        params=space.params(position),
        log_likelihood=total.log_likelihood,
        log_likelihood_error=jnp.where(collapsed, jnp.inf, jnp.sqrt(jnp.sum(variances))),
        standard_errors=None,
        standard_error_noise=None,
        covariance=None,
        remaining_gain=None,
        trace=steps._replace(params=jax.vmap(space.numbers)(steps.params)),
        status=jnp.where(failed, total.status, status),
        failed_at=jnp.where(failed, total.failed_at, jnp.where(status, 0, -1)),
        collapsed_at=total.collapsed_at,
    )


def _mean_of_runs(runs: Likelihood) -> tuple[Likelihood, jax.Array]:
    """The log of the mean likelihood of one series, and its Monte Carlo variance."""
    log_mean, ess = summarise(runs.log_likelihood)
    variance = jnp.maximum(NUM_FINAL_RUNS / ess - 1, 0) / (NUM_FINAL_RUNS - 1)
    # One run that lost all its particles is a legal zero in the mean.
    worst, failed = take(runs, jnp.argmax(jnp.isnan(runs.log_likelihood))), ~jnp.isfinite(log_mean)
    ending = jnp.where(failed, worst.status, 0), jnp.where(failed, worst.failed_at, -1)
    return Likelihood(log_mean, *ending, usual_collapse(runs.collapsed_at)), variance

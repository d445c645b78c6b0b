"""How many particles a likelihood estimate needs."""

import math
import warnings
from collections.abc import Iterable

import jax
import numpy as np

from smcjax.core.annotations import Key, PyTree, Series
from smcjax.core.errors import CollapseWarning, RunWarning
from smcjax.core.inputs import as_key, concrete, require_count
from smcjax.parameters.bound_sampler import Sampler
from smcjax.parameters.likelihood import run_each_series
from smcjax.parameters.options import checked_options
from smcjax.parameters.panels import Panel, PanelModel
from smcjax.sequential.filter_runs import particle_filter
from smcjax.sequential.gradients.likelihood import Likelihood

_PILOT_PARTICLES, _FEWEST_PARTICLES = 100, 10
_NUM_RUNS = 100
# Variance falls as 1 / N only once N is large enough, so it is not extrapolated far.
_TRUSTED_FACTOR, _LARGEST_FACTOR = 2, 16
# `pmmh` warns once half of its runs collapse, and it visits worse points than the one given here.
_MOST_COLLAPSED = 0.15


def choose_num_particles(
    key: Key,
    model: PanelModel,
    y: Series | Panel,
    *,
    target_sd: float = 1.2,
    max_particles: int = 100_000,
    sampler: Sampler = particle_filter,
    **options: PyTree,
) -> int:
    """The N at which the log likelihood estimate has about the standard deviation `target_sd`.

    For `pmmh` a deviation of 1 to 1.7, at a central value of the parameters, gives the most for the
    computing time. The variance of 100 runs is measured at growing N, until the answer is within a
    factor of 2. N is then doubled while more than 15% of the runs collapse. Because N sets shapes,
    this function cannot run inside `jit`.

    Args:
        key, model, y: As for `log_likelihood`.
        target_sd: The standard deviation wanted.
        max_particles: The most to try. If they are too few, they are returned with a warning.
        sampler, **options: As for `pmmh`.

    >>> from smcjax.models import local_level
    >>> model = local_level(1.0, 1.0, initial_variance=1.0)
    >>> choose_num_particles(jax.random.key(0), model, [0.5, -1.0, 1.5])
    10
    """
    limit = require_count("max_particles", max_particles)
    if not 0 < target_sd < math.inf:
        raise ValueError(f"target_sd must be positive and finite, got {target_sd!r}.")
    options = checked_options("choose_num_particles", sampler, options)
    key, count, is_precise = as_key(key), min(_PILOT_PARTICLES, limit), False
    while True:  # N is set by the variance once, and at least doubles on every other turn
        keys = jax.random.split(jax.random.fold_in(key, 2 * count + is_precise), _NUM_RUNS)
        with warnings.catch_warnings(action="ignore", category=RunWarning):
            runs = (run_each_series(sampler, key, model, y, count, **options) for key in keys)
            variance, collapsed = _measure(runs)
        factor = variance / target_sd**2
        if not is_precise and factor <= _TRUSTED_FACTOR and factor * count <= limit:
            is_precise, count = True, min(max(math.ceil(factor * count), _FEWEST_PARTICLES), limit)
        elif is_precise and collapsed <= _MOST_COLLAPSED:
            return count
        elif count < limit:
            growth = 2 if is_precise else min(factor, _LARGEST_FACTOR)
            count = min(math.ceil(count * growth), limit)
        else:
            fault = f"The log likelihood's deviation is still {math.sqrt(variance):.3g}"
            warnings.warn(
                f"{f'{collapsed:.0%} of the runs still collapse' if is_precise else fault} at "
                f"max_particles = {limit}. Use a guided model, or parameters that fit better.",
                CollapseWarning if is_precise else RunWarning,
                stacklevel=2,
            )
            return limit


def _measure(runs: Iterable[Likelihood]) -> tuple[float, float]:
    """The variance of the log likelihoods and the share that collapsed, or the worst of each."""
    values, collapsed = [], []
    for run in runs:
        if concrete(run.log_likelihood) is None:
            raise ValueError("choose_num_particles sets a shape: call it outside jit and vmap.")
        if (value := np.sum(np.asarray(run.log_likelihood, float))) == -np.inf:
            return math.inf, 1.0
        values.append(value)
        collapsed.append(np.max(np.asarray(run.check().collapsed_at)) >= 0)
    return float(np.var(values, ddof=1)), float(np.mean(collapsed))

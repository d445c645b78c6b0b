"""`log_likelihood`, of one series or of each series of a panel."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from smcjax.core.annotations import Key, PyTree, Series
from smcjax.core.inputs import (
    as_key,
)
from smcjax.core.options import Estimator, Generator
from smcjax.core.partition import Packed
from smcjax.core.status import warn_if_failed
from smcjax.parameters.bound_sampler import BoundSampler, Sampler
from smcjax.parameters.diagnosis import explained_by_unit
from smcjax.parameters.panels import Panel, PanelModel, map_units, unit_inputs, validate_units
from smcjax.sequential.gradients.likelihood import Likelihood, estimate
from smcjax.weights.resampling import Resampler
from smcjax.weights.schedules import DEFAULT_SCHEDULE, Schedule
from smcjax.weights.truncation import Truncation


def log_likelihood(
    key: Key,
    model: PanelModel,
    y: Series | Panel,
    num_particles: int,
    *,
    estimator: Estimator = "auto",
    discount: ArrayLike = 1.0,
    resampler: Resampler = "systematic",
    schedule: Schedule = DEFAULT_SCHEDULE,
    truncation: Truncation | None = None,
    generator: Generator = "auto",
    chunk_size: int | None = None,
) -> jax.Array:
    """The log likelihood of `particle_filter`, a scalar whose gradient estimates the score.

    The gradient is Σ W[i] s[i], over the final weights W and the derivatives s of the log weight
    along each particle's line of ancestors. It is consistent, with a bias of order T / N, and its
    product with the likelihood estimate is unbiased for ∇p(y) at any N. Memory grows as N √T.
    If the run fails, the value is -inf or NaN and the gradient is NaN.

    Args:
        key, model, y, num_particles: As for `particle_filter`. If `y` is a `panel`, the result is
            the sum over its series, and `model` is one for all of them, a list with one for each,
            or a function of a series' covariates.
        estimator: "pathwise" differentiates the draws, which have to be continuous in the
            parameters. "fisher" holds the draws fixed and differentiates `log_initial`,
            `log_transition` and `log_observation`, so it suits discrete states. "auto" is pathwise
            unless the model has a jump that Fisher's identity avoids. Differentiating with an
            estimator that cannot be right for the model raises `ValueError`.
        discount: λ in [0, 1]. The derivatives of the weights shrink by λ at each step. Below 1 the
            gradient is biased at any N, but its variance grows as T rather than T².
        resampler, schedule, truncation, generator, chunk_size: As for `particle_filter`.
            Truncation biases the gradient as it does the value.

    >>> from smcjax.models import StochasticVolatility
    >>> model = StochasticVolatility(mu=-1.0, phi=0.9, sigma=0.2)
    >>> score = jax.grad(log_likelihood, argnums=1)(jax.random.key(0), model, [1.5, -2.0], 1000)
    >>> bool(score.mu > 0)
    True
    """
    likelihood = run_each_series(
        estimate,
        key,
        model,
        y,
        num_particles,
        estimator=estimator,
        discount=discount,
        resampler=resampler,
        schedule=schedule,
        truncation=truncation,
        generator=generator,
        chunk_size=chunk_size,
    )
    warn_if_failed(explained_by_unit(likelihood, model, y))
    return likelihood.total().log_likelihood


def run_each_series(
    sampler: Sampler,
    key: Key,
    model: PanelModel,
    y: Series | Panel,
    num_particles: int,
    **options: PyTree,
) -> Likelihood:
    """The likelihood from a sampler: for a panel, with a row for each series."""
    if not isinstance(y, Panel):
        return Likelihood.of(sampler(key, model, y, num_particles, **options))
    validate_units(lambda _: model, y)
    return _run_panel(
        BoundSampler.of(sampler, num_particles, options), as_key(key), Packed.of(model), y
    )


@jax.jit
def _run_panel(sampler: BoundSampler, key: Key, model: Packed, y: Panel) -> Likelihood:
    def run(key: Key, unit: jax.Array) -> Likelihood:
        return Likelihood.of(sampler.run(key, *unit_inputs(model.unpack(), y, unit)).result)

    return map_units(run, key, jnp.arange(len(y), dtype=jnp.int32), sampler.num_particles)

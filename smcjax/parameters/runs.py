"""The runs of a target's sampler, for the library's own searches and chains."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from smcjax.core.annotations import Key, Scalar
from smcjax.core.platforms import bounded_for
from smcjax.parameters.bound_sampler import Estimated, Run
from smcjax.sequential.gradients.likelihood import Likelihood

if TYPE_CHECKING:
    from smcjax.parameters.target import Target


def prior_at(target: "Target", position: jax.Array) -> tuple[Scalar, jax.Array]:
    """The log prior of a position, and where to run the model: there, or else at the start.

    The model never sees what the prior rules out: its samplers might not even stop there.
    """
    log_prior = target.models.space.log_prior(position)
    if target.models.space.prior is None:
        return log_prior, position
    return log_prior, jnp.where(jnp.isfinite(log_prior), position, target.start)


def run_unit(target: "Target", key: Key, position: jax.Array, unit: ArrayLike = 0) -> Run:
    """The sampler's run on one unit."""
    models = target.models
    return target.sampler.run(key, *models.inputs(models.params(position, unit), unit))


@jax.jit
def run_each(
    target: "Target", key: Key, position: jax.Array, units: jax.Array | None = None
) -> Likelihood:
    """The likelihood at a position: for a panel, with a row for each of these units or of all."""

    def one(key: Key, unit: ArrayLike) -> Likelihood:
        return Likelihood.of(run_unit(target, key, position, unit).result)

    return target.models.map_units(one, key, target.sampler.num_particles, units)


@jax.jit
def run_with_score(
    target: "Target", key: Key, position: jax.Array, units: jax.Array | None
) -> tuple[Likelihood, jax.Array]:
    """`run_each`, and the gradient of the whole log likelihood in the position."""

    def total(position: jax.Array) -> tuple[Scalar, Likelihood]:
        each = run_each(target, key, position, units)
        return each.total().log_likelihood, each

    score, each = jax.grad(total, has_aux=True)(position)
    return each, score


def affected_terms(
    target: "Target",
    key: Key,
    position: jax.Array,
    coordinate: Scalar,
    run: Callable[..., Likelihood] = run_each,
) -> Scalar:
    """The sum of the terms of the log likelihood that a coordinate affects.

    For one series that is all of it, as `run(target, key, position)` gives it.
    """
    if target.models.is_panel:
        return _affected_in_panel(target, key, position, coordinate)
    return run(target, key, position).log_likelihood


def result_shapes(target: "Target") -> Estimated:
    """The shapes of one run's result. The sampler's checks see the values of its options."""
    return jax.eval_shape(lambda z: run_unit(target, jax.random.key(0), z).result, target.start)


@jax.jit
def _affected_in_panel(
    target: "Target", key: Key, position: jax.Array, coordinate: Scalar
) -> Scalar:
    def add(unit: Scalar, total: Scalar) -> Scalar:
        run = run_unit(target, jax.random.fold_in(key, unit), position, unit)
        return total + run.result.log_likelihood

    space = target.models.space
    owner, units = jnp.asarray(space.owners)[coordinate], range(space.num_units)
    stop = jnp.where(owner < 0, len(units), owner + 1)
    return bounded_for(jnp.maximum(owner, 0), stop, add, jnp.zeros((), float), within=units)

"""The filter's log likelihood, with a gradient that estimates the score."""

import dataclasses
import functools
from typing import Any, Self, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from smcjax.annotations import Key, PyTree, Series
from smcjax.collapse import Weighted
from smcjax.inference.estimators import choose_estimator, under_estimator
from smcjax.inference.panels import Panel, PanelModel, map_units, unit_inputs, validate_units
from smcjax.inference.reverse import filter_and_score
from smcjax.inference.samplers import BoundSampler, Estimated, Sampler
from smcjax.inputs import (
    as_key,
    concrete,
    require_between,
    require_choice,
)
from smcjax.model import DynamicSystem, Model
from smcjax.options import Estimator, Generator
from smcjax.partition import Packed, Skeleton, partition
from smcjax.pytrees import pytree
from smcjax.sequential.engine import Engine
from smcjax.sequential.filter import ParticleFilter
from smcjax.sequential.origins import Data
from smcjax.sequential.prepare import prepare
from smcjax.status import warn_if_failed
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
    warn_if_failed(likelihood)
    return likelihood.total().log_likelihood


@pytree
class Likelihood(Weighted):
    """A differentiable log likelihood, and how its run ended."""

    log_likelihood: jax.Array
    status: jax.Array
    failed_at: jax.Array
    collapsed_at: jax.Array

    @classmethod
    def of(cls, result: Estimated) -> Self:
        """These fields of any sampler's result."""
        collapsed_at = jnp.asarray(getattr(result, "collapsed_at", -1), jnp.int32)
        return cls(result.log_likelihood, result.status, result.failed_at, collapsed_at)

    def total(self) -> "Likelihood":
        """That of all the series of a panel: the sum, with the first failure and collapse."""
        if not jnp.ndim(self.status):
            return self
        failed, collapsed = jnp.argmax(self.status != 0), jnp.argmax(self.collapsed)
        ending = self.status[failed], self.failed_at[failed], self.collapsed_at[collapsed]
        return Likelihood(jnp.sum(self.log_likelihood), *ending)


def usual_collapse(collapsed_at: jax.Array) -> jax.Array:
    """Of many runs (first axis), the earliest step of collapse if most collapse, and otherwise -1.

    A run that collapses now and then only gives a low estimate, which an average can absorb.
    """
    xp: Any = np if isinstance(collapsed_at, np.ndarray) else jnp
    collapsed = collapsed_at >= 0
    earliest = xp.min(collapsed_at, 0, initial=jnp.iinfo(jnp.int32).max, where=collapsed)
    return xp.where(2 * xp.sum(collapsed, 0) > len(collapsed), earliest, -1)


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


def estimate(
    key: Key,
    model: Model,
    y: Series,
    num_particles: int,
    *,
    estimator: Estimator = "auto",
    discount: ArrayLike = 1.0,
    **filter_options: PyTree,
) -> Likelihood:
    """`log_likelihood` with the run's status."""
    require_choice("estimator", estimator, get_args(Estimator))
    require_between("discount", discount, 0, 1)
    if jnp.ndim(discount):
        raise ValueError(f"discount must be one number, got shape {jnp.shape(discount)}.")
    sampler = ParticleFilter.of(model, num_particles, **filter_options)
    # The likelihood does not depend on the origin, and no state is reported.
    prepared = prepare(model, y, pathwise=False).without_origin()
    leaves, skeleton = partition((prepared.system, prepared.y))
    hollow = _holding(Engine.of(sampler, prepared), None, None)
    rate = None if concrete(discount) == 1 else discount
    return _estimate(estimator, skeleton, leaves, hollow, as_key(key), rate)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _estimate(
    estimator: Estimator,
    skeleton: Skeleton,
    leaves: list,
    engine: Engine,
    key: Key,
    _: ArrayLike | None,
) -> Likelihood:
    return _value(skeleton, leaves, engine, key)


@functools.partial(_estimate.defjvp, symbolic_zeros=True)
def _estimate_jvp(
    estimator: Estimator, skeleton: Skeleton, inputs: tuple, tangents: tuple
) -> tuple:
    # Which leaves are differentiated decides which estimators are right.
    moving = tuple(not isinstance(tangent, SymbolicZero) for tangent in tangents[0])
    likelihood, score = _value_and_score(estimator, skeleton, moving, *inputs)
    pairs = zip(score, _those(tangents[0], moving), strict=True)
    change = sum(jnp.real(jnp.sum(slope * tangent)) for slope, tangent in pairs)
    none: Any = np.zeros((), jax.dtypes.float0)
    return likelihood, Likelihood(jnp.asarray(change, likelihood.log_likelihood.dtype), *[none] * 3)


@functools.partial(jax.jit, static_argnums=0)
def _value(skeleton: Skeleton, leaves: list, engine: Engine, key: Key) -> Likelihood:
    return Likelihood.of(_holding(engine, *skeleton.fill(leaves)).run(key))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _value_and_score(
    estimator: Estimator,
    skeleton: Skeleton,
    moving: tuple[bool, ...],
    leaves: list,
    engine: Engine,
    key: Key,
    discount: jax.Array | None,
) -> tuple[Likelihood, list[jax.Array]]:
    system, y = skeleton.fill(leaves)
    chosen = choose_estimator(estimator, system, y, moving)

    def build(params: list[jax.Array]) -> Engine:
        given = iter(params)
        pairs = zip(leaves, moving, strict=True)
        system, y = skeleton.fill(next(given) if moves else leaf for leaf, moves in pairs)
        return _holding(engine, under_estimator(chosen, system), y)

    state, score = filter_and_score(build, _those(leaves, moving), key, discount)
    score = [jnp.where(state.tally.ok, part, jnp.nan) for part in score]
    return Likelihood(
        state.log_likelihood, state.status, state.failed_at, state.collapsed_at
    ), score


def _those(items: list, chosen: tuple[bool, ...]) -> list:
    return [item for item, wanted in zip(items, chosen, strict=True) if wanted]


def _holding(engine: Engine, system: DynamicSystem | None, y: Series | None) -> Engine:
    """The engine with the parts that may be differentiated taken out, or put back."""
    prepared = dataclasses.replace(engine.prepared, system=system, data=Data(y))  # type: ignore[arg-type]
    return dataclasses.replace(engine, prepared=prepared)

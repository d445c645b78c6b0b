"""The filter's log likelihood, with a gradient that estimates the score."""

import dataclasses
import functools
from typing import Any, Protocol, Self, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from smcjax.core.annotations import Key, PyTree, Scalar, Series
from smcjax.core.inputs import (
    as_key,
    concrete,
    require_between,
    require_choice,
)
from smcjax.core.options import Estimator
from smcjax.core.partition import Skeleton, partition
from smcjax.core.pytrees import pytree
from smcjax.model import DynamicSystem, Model
from smcjax.sequential.engine import Engine
from smcjax.sequential.filter import ParticleFilter
from smcjax.sequential.gradients.estimators import choose_estimator, under_estimator
from smcjax.sequential.gradients.reverse import filter_and_score
from smcjax.sequential.origins import Data
from smcjax.sequential.prepare import prepare
from smcjax.weights.collapse import Weighted


class Estimated(Protocol):
    """The least that a sampler's result holds."""

    @property
    def log_likelihood(self) -> Scalar: ...
    @property
    def status(self) -> Scalar: ...
    @property
    def failed_at(self) -> Scalar: ...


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

"""Paths of a reduced model, written as a linear function of standard normal numbers z.

The map is that of the Gaussian model which the sites define. It draws the regression coefficients
from their marginal law, then the initial moving state, then each disturbance in turn. The density
of z is worked out from this map itself, so a poor or badly rounded site costs acceptance but never
correctness.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from smcjax.core.pytrees import take
from smcjax.dglm.filtering.passes import (
    Sites,
    find_bias,
    find_gains,
    pull_back,
    push_covariance,
    push_forward,
)
from smcjax.dglm.kernels.base import ObservedModel
from smcjax.dglm.kernels.reduction import MAX_FUSED_TERMS, Reduction
from smcjax.dglm.transition import Dynamics, Sparsity
from smcjax.linalg import Array, dot, inverse_root, matmul, matvec

_NODES = (-math.sqrt(3), 0.0, math.sqrt(3))  # of Gauss-Hermite quadrature
_WEIGHTS = (1.0, 4.0, 1.0)
_NEGLIGIBLE = 10.0
# A wider posterior has a flat side, which averaging over its steep side would cut off.
_MAX_DEVIATION = 1.0


class Noise(NamedTuple):
    """One vector for the initial state, (d + m,), and one for each step, (T, k)."""

    initial: jax.Array
    steps: jax.Array


class Whitening(NamedTuple):
    """The map from z to the initial coordinates v and the disturbances u:

        v = initial_mean + initial_spread z,
        u[t] = feedback[t] E[θ[t]] + Σ (v[d:], 1)[j] bias[j, t] + spread[t] z[t].

    `log_scales` (T,) are the terms of the logarithm of its determinant.
    """

    initial_mean: jax.Array
    initial_spread: jax.Array
    feedback: jax.Array
    bias: jax.Array
    spread: jax.Array
    log_scales: jax.Array


class Path(NamedTuple):
    """v, the moving states (T, d), η, and the terms (T,) of log(density of z / that of N(0, I))."""

    initial: jax.Array
    states: jax.Array
    predictor: jax.Array
    log_terms: jax.Array


class Given(NamedTuple):
    """A reduced model at one value of its parameters."""

    reduction: Reduction
    target: ObservedModel
    dynamics: Dynamics

    @classmethod
    def at(cls, reduction: Reduction, coordinates: jax.Array) -> "Given":
        target = ObservedModel(reduction.model, jnp.asarray(reduction.y)).given(coordinates)
        system = reduction.shear.apply(target.system)
        system = system._replace(offset=system.offset + reduction.offset)
        sparsity = Sparsity.of(target.model.components)
        return cls(reduction, target, Dynamics(system, sparsity, reduction.cpu_only))


def fit_sites(target: ObservedModel, mean: jax.Array, deviation: jax.Array) -> Sites:
    """Sites with the average slope and curvature of the likelihood, for η ~ N(mean, deviation²)."""
    nodes = mean[None] + jnp.array(_NODES)[:, None] * jnp.minimum(deviation, _MAX_DEVIATION)[None]
    heights = jax.vmap(target.log_likelihoods)(nodes)
    slopes, curvatures = jax.vmap(target.expand)(nodes)
    # A skewed posterior never reaches the wall that an outer node may have hit.
    usable = (heights > heights[1:2] - _NEGLIGIBLE) | (jnp.array(_NODES)[:, None] == 0)
    weights = jnp.where(usable, jnp.array(_WEIGHTS)[:, None], 0.0)

    def average(values: jax.Array) -> jax.Array:
        return dot(weights.T, jnp.where(usable, values, 0.0).T) / dot(weights.T, jnp.ones(3))

    precision = average(curvatures)
    return Sites(precision, average(slopes + precision[None] * nodes))


def whiten(given: Given, sites: Sites) -> Whitening:
    """The map under which z ~ N(0, I) gives the posterior of the Gaussian model."""
    reduction, _, dynamics = given
    system, root, size = dynamics.system, reduction.start_root, len(reduction.start_mean)
    gains, moving_prior = find_gains(dynamics, sites.precision), reduction.prior_root[:, :size]
    start_spread = inverse_root(
        matmul(root.T, matmul(gains.initial_precision, root)) + matmul(moving_prior.T, moving_prior)
    )

    def respond(column: jax.Array, prior: jax.Array, is_data: jax.Array) -> tuple:
        """How the moving states answer to one regressor, or to the data and the offset."""
        information = is_data * sites.information - sites.precision * column
        first, bias = find_bias(dynamics, gains, information, is_data)
        first -= is_data * matvec(gains.initial_precision, reduction.start_mean)
        pull = matvec(root.T, first) - matvec(moving_prior.T, prior)
        v = matvec(start_spread, matvec(start_spread.T, pull))
        start = is_data * reduction.start_mean + matvec(root, v)
        states, noise = push_forward(dynamics, gains.feedback, start, bias, is_data)
        rest = jnp.concatenate([noise.ravel(), prior + matvec(moving_prior, v)])
        return bias, v, column + dot(system.design, states), rest

    count = reduction.regressors.shape[1]
    is_data = jnp.eye(count + 1)[-1]
    bias, starts, predictors, rest = jax.vmap(respond)(
        jnp.concatenate([reduction.regressors.T, system.offset[None]]),
        jnp.concatenate([reduction.prior_root[:, size:].T, reduction.prior_mean[None]]),
        is_data,
    )
    mean, spread = starts[-1], start_spread
    if count:
        # With the moving states at their best, what is left is a sum of squares. That has no
        # cancellation, where the usual difference of two Gram matrices would.
        weighted = sites.precision[None] * predictors - is_data[:, None] * sites.information[None]
        gram = (matmul(predictors, weighted.T) + matmul(rest, rest.T))[:-1]
        own_spread, slopes = inverse_root(gram[:, :-1]), starts[:-1].T
        own_mean = -matvec(own_spread, matvec(own_spread.T, gram[:, -1]))
        mean = jnp.concatenate([mean + matvec(slopes, own_mean), own_mean])
        spread = jnp.block(
            [[spread, matmul(slopes, own_spread)], [jnp.zeros((count, size)), own_spread]]
        )
    log_scales = _in_first(_log_determinant(gains.spread), _log_determinant(spread))
    return Whitening(mean, spread, gains.feedback, bias, gains.spread, log_scales)


def unroll(given: Given, whitening: Whitening, white: Noise) -> Path:
    """The path at z."""
    (reduction, target, dynamics), size = given, len(given.reduction.start_mean)
    v = whitening.initial_mean + matvec(whitening.initial_spread, white.initial)
    pushes = bias_at(whitening, v[size:]) + matvec(whitening.spread, white.steps)
    start = reduction.start(v)
    states, noise = push_forward(dynamics, whitening.feedback, start, pushes)
    eta = dynamics.system.predictor(states) + _combine(v[size:], reduction.regressors.T)
    moved = matvec(reduction.prior_root, v)
    first = 0.5 * dot(white.initial, white.initial) - dot(moved, 0.5 * moved + reduction.prior_mean)
    terms = whitening.log_scales + 0.5 * dot(white.steps - noise, white.steps + noise)
    return Path(v, states, eta, _in_first(terms + target.log_likelihoods(eta), first))


def bias_at(whitening: Whitening, coefficients: jax.Array) -> jax.Array:
    """The bias of the disturbances, (T, k), for these coefficients of the regressors."""
    bias = whitening.bias
    weights = jnp.append(coefficients, 1.0)
    return _combine(weights, bias.reshape(len(bias), -1)).reshape(bias.shape[1:])


def pin(
    given: Given, whitening: Whitening, change: Noise, ends: jax.Array, blocks: jax.Array
) -> Noise:
    """The orthogonal projection of a change of z on those that keep the state between blocks.

    `blocks` (T,) numbers each time's block, and `ends` has the last time of each. Within a block,
    the change c moves the last state by e = M c. The projection is c - Mᵀ (M Mᵀ)⁺ e. The
    coordinates of the regressors must not change.
    """
    dynamics, feedback, size = given.dynamics, whitening.feedback, len(given.reduction.start_mean)
    knots = jnp.append(blocks[1:] > blocks[:-1], False)
    first = matmul(given.reduction.start_root, whitening.initial_spread[:size])
    own = jnp.where(jnp.arange(first.shape[1])[None] < size, first, 0.0)
    grams = push_covariance(dynamics, feedback, matmul(own, own.T), whitening.spread, knots)
    pushes = matvec(whitening.spread, change.steps)
    errors, _ = push_forward(dynamics, feedback, matvec(own, change.initial), pushes, 0.0, knots)
    pulls = jax.vmap(_solve_singular)(*take((grams, errors), ends))
    initial, steps = pull_back(dynamics, feedback, take(pulls, blocks), knots)
    return Noise(
        change.initial - matvec(own.T, initial), change.steps - matvec(whitening.spread.mT, steps)
    )


def _combine(weights: jax.Array, rows: Array) -> jax.Array:
    """Σ weights[j] rows[j]."""
    if len(weights) > MAX_FUSED_TERMS:
        return matmul(weights[None], rows)[0]
    return sum((weights[j] * rows[j] for j in range(len(weights))), jnp.zeros(rows.shape[1]))


def _in_first(terms: jax.Array, extra: jax.Array) -> jax.Array:
    return terms + jnp.where(jnp.arange(len(terms)) == 0, extra, 0.0)


def _log_determinant(triangle: jax.Array) -> jax.Array:
    size = triangle.shape[-1]
    return dot(jnp.log(dot(triangle, jnp.eye(size))), jnp.ones(size))


def _solve_singular(gram: jax.Array, vector: jax.Array) -> jax.Array:
    """A solution of gram x = vector, by a ridge of the size of rounding."""
    root = inverse_root(gram, ridge=4 * len(gram) * float(jnp.finfo(gram.dtype).eps))
    return matvec(root, matvec(root.T, vector))

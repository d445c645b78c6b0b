"""Summaries of a weighted sample."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from smcjax.core.platforms import by_platform
from smcjax.core.pytrees import leading
from smcjax.weights import reductions


class WeightSummary(NamedTuple):
    """The log of the mean weight, and the effective sample size."""

    log_mean: jax.Array
    ess: jax.Array


def summarise(log_weights: jax.Array) -> WeightSummary:
    """Summarise N log weights. All zero gives (-inf, 0); NaN or +inf gives (NaN, 0)."""
    peak = jnp.maximum(
        reductions.largest(lax.stop_gradient(log_weights)), jnp.finfo(log_weights.dtype).min
    )
    weights = jnp.exp(log_weights - peak)
    # XLA would turn a plain square into a second exponential.
    total, squares = reductions.total(weights), reductions.total(weights * lax.abs(weights))
    empty = total == 0
    log_mean = peak + jnp.log(jnp.where(empty, 1.0, total) / log_weights.size)
    ess = jnp.where(total > 0, total * total / jnp.where(empty, 1.0, squares), 0.0)
    return WeightSummary(jnp.where(empty, -jnp.inf, log_mean), ess)


def normalise(log_weights: jax.Array) -> jax.Array:
    """Log weights whose weights sum to 1; equal ones if the given weights have no finite sum."""
    usable = jnp.isfinite(summarise(log_weights).log_mean)
    return jax.nn.log_softmax(jnp.where(usable, log_weights, 0.0))


def ess(log_weights: ArrayLike) -> jax.Array:
    """The effective sample size (Σw)² / Σw² = N / (1 + cv²), over the last axis.

    >>> float(ess(jnp.log(jnp.array([1.0, 1.0, 0.0]))))
    2.0
    """
    one_sample = jnp.vectorize(lambda row: summarise(row).ess, signature="(n)->()")
    return one_sample(jnp.asarray(log_weights, float))


def weighted_mean(values: jax.Array, weights: jax.Array) -> jax.Array:
    """Σ w x over the first axis. A value of zero weight is ignored, even if it is not finite."""
    weights = leading(weights, values.ndim)
    with jax.numpy_dtype_promotion("standard"):
        return jnp.sum(weights * jnp.where(weights > 0, values, 0), axis=0)


def weighted_moments(values: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The mean and the variance over the first axis, for weights that sum to about 1."""
    rough = weighted_mean(values, weights)
    # Far from zero, the rounding of that sum can exceed the spread. A second pass takes it out.
    deviations = values.astype(rough.dtype) - rough[None]
    total = jnp.sum(weights)
    error = weighted_mean(deviations, weights / total)
    variance = weighted_mean(abs(deviations) ** 2, weights / total) - abs(error) ** 2
    return jnp.where(jnp.isfinite(rough), rough + error, rough), jnp.maximum(variance, 0)


def weighted_quantile(values: jax.Array, weights: jax.Array, level: jax.Array) -> jax.Array:
    """The least of N values with at least the share `level` of the weight at or below it.

    It settles the bits of the answer in turn, a few at once on a GPU: a few dozen sums cost far
    less than one sort.
    """
    values = lax.stop_gradient(values).astype(jnp.result_type(values, float))
    width = 8 * values.dtype.itemsize
    unsigned = jnp.dtype(f"uint{width}")
    sign = unsigned.type(1 << (width - 1))
    bits = lax.bitcast_convert_type(values, unsigned)
    ranks = jnp.where(bits >= sign, ~bits, bits | sign)  # ordered as the floats are
    wanted = level * jnp.sum(weights)

    def search(digit_bits: int, unroll: bool) -> jax.Array:
        digits = jnp.arange(1, 2**digit_bits, dtype=unsigned)

        def settle_digit(rank: jax.Array, place: jax.Array) -> tuple[jax.Array, None]:
            candidates = rank + digits * place
            below = jnp.sum(jnp.where(ranks[None] < candidates[:, None], weights[None], 0), axis=1)
            enough = (below >= wanted) & (below > 0) & (level < 1)
            return rank + jnp.sum(~enough, dtype=unsigned) * place, None

        places = np.array([1 << shift for shift in range(0, width, digit_bits)][::-1], unsigned)
        return lax.scan(settle_digit, unsigned.type(0), jnp.asarray(places), unroll=unroll)[0]

    rank = by_platform(cpu=lambda: search(1, False), gpu=lambda: search(4, True))
    rank = jnp.minimum(rank, jnp.max(jnp.where(weights > 0, ranks, 0)))
    return lax.bitcast_convert_type(jnp.where(rank >= sign, rank ^ sign, ~rank), values.dtype)


def tangent_only(log_weights: jax.Array) -> jax.Array:
    """`log_weights - stop_gradient(log_weights)`, at no cost where nothing is differentiated."""
    return with_tangent(jnp.zeros_like(log_weights), log_weights)


@jax.custom_jvp
def with_tangent(value: jax.Array, source: jax.Array) -> jax.Array:
    """`value`, with the derivative of `source` in place of its own."""
    return value


with_tangent.defjvp(lambda primals, tangents: (with_tangent(*primals), tangents[1]))

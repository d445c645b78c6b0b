"""Factorials and powers with their leading parts removed, so that no large numbers cancel.

At a count of 1e8 the terms of a log mass are near 2e9 and their sum is near -10, which float32
cannot resolve. In Loader's (2000) saddle-point form, every term is about as small as the sum.
"""

import functools
import math
import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

_SHIFT = 7  # from here on, Stirling's series is accurate to about 1e-13
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_NEAR = 0.25
_LONGEST_CHAIN = 7


def is_count(k: jax.Array) -> jax.Array:
    """Whether a float is one of 0, 1, 2, ..."""
    return (k >= 0) & (k < jnp.inf) & (k == jnp.floor(k))


def polynomial(coefficients: Sequence[ArrayLike], x: jax.Array) -> jax.Array:
    """Σ coefficients[j] x^j. A long one is split by parity, into halves that run side by side."""
    if len(coefficients) > _LONGEST_CHAIN:
        return polynomial(coefficients[::2], x * x) + x * polynomial(coefficients[1::2], x * x)
    *lower, total = coefficients
    for coefficient in reversed(lower):
        total = total * x + coefficient
    return total  # type: ignore[return-value]


def stirling_remainder(x: ArrayLike) -> jax.Array:
    """log Γ(x + 1) - x log x + x, for x >= 0."""
    x = jnp.asarray(x, float)
    small = jnp.where((x > 0) & (x < _SHIFT), x, 1.0)
    shifted = small + _SHIFT
    large = jnp.where(x < _SHIFT, shifted, x)
    asymptotic = jnp.log(2 * math.pi * large) / 2 + polynomial(_STIRLING, (1 / large) ** 2) / large
    product = functools.reduce(operator.mul, (small + j for j in range(1, _SHIFT + 1)))
    back = jnp.log(shifted**_SHIFT / product) + small * (jnp.log(shifted) - jnp.log(small)) - _SHIFT
    return jnp.where(x == 0, 0.0, asymptotic + jnp.where(x < _SHIFT, back, 0.0))


def log_peak(hits: jax.Array, misses: jax.Array) -> jax.Array:
    """The binomial log mass at the chance that suits the outcome best."""
    smaller, larger = jnp.where(hits < misses, hits, misses), jnp.where(hits < misses, misses, hits)
    change = stirling_remainder(hits + misses) - stirling_remainder(larger)
    return change - stirling_remainder(smaller)


def log_power(
    x: jax.Array, mean: jax.Array, gap: jax.Array, log_mean: jax.Array, less: int
) -> jax.Array:
    """-half_deviance - less · log mean, for x > 0 and a mean that may have left the floats."""
    is_near = jnp.abs(gap) < _NEAR * (x + mean)
    ratio = jnp.where(is_near, gap, 0.0) / jnp.where(is_near, x + mean, 1.0)
    near = -_near_deviance(x, jnp.where(is_near, gap, 0.0), ratio) - less * log_mean
    return jnp.where(is_near, near, (x - less) * log_mean - x * jnp.log(x) + gap)


def _near_deviance(x: jax.Array, gap: jax.Array, ratio: jax.Array) -> jax.Array:
    """`half_deviance` as a series in ratio = gap / (x + mean)."""
    num_terms = 5 if ratio.dtype == jnp.float32 else 12
    series = polynomial([2 / (2 * j + 3) for j in range(num_terms)], ratio**2)
    return ratio * (gap + x * ratio**2 * series)


@jax.custom_jvp
def half_deviance(x: jax.Array, mean: jax.Array, gap: jax.Array) -> jax.Array:
    """x log(x / mean) - gap, where the caller has found gap = x - mean without cancellation."""
    ratio = gap / (x + mean)
    near = _near_deviance(x, gap, ratio)
    # The quotient of a count and a tiny mean can overflow, where its logarithm is ordinary.
    scale = jnp.where(mean < 1e-20, 2.0**-64, 1.0)
    # Where it underflows, the gap is all that counts.
    quotient = jnp.maximum(x * scale / mean, jnp.finfo(ratio.dtype).tiny)
    far = x * (jnp.log(quotient) + jnp.where(mean < 1e-20, 64 * math.log(2), 0.0)) - gap
    return jnp.where(x == 0, mean, jnp.where(jnp.abs(ratio) < _NEAR, near, far))


@half_deviance.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    x, mean, gap = primals
    inside = (x > 0) & (mean > 0)
    safe_x, safe_mean = jnp.where(inside, x, 1.0), jnp.where(inside, mean, 1.0)
    excess = jnp.where(inside, gap, 0.0) / safe_mean
    near = jnp.abs(excess) < 0.5
    along_x = jnp.where(
        near, jnp.log1p(jnp.where(near, excess, 0.0)), jnp.log(safe_x) - jnp.log(safe_mean)
    )
    along_mean = jnp.where(x == 0, 1.0, -jnp.minimum(excess, jnp.finfo(excess.dtype).max))
    return half_deviance(*primals), along_x * tangents[0] + along_mean * tangents[1]

"""Log masses of counts that stay accurate in float32, at means up to 1e8 and beyond.

The textbook formulas, which `jax.scipy.stats` uses, are off by about 1 at a mean of 1e6 in
float32. These are as accurate as the rounding of their arguments allows. All of them broadcast
their arguments, and follow the same rules:

- A count that is negative, fractional or above its number of trials has the log mass `-inf`.
- A parameter outside its range gives NaN, and so does a count that is NaN.
- A mean of 0 and a probability of 0 or 1 are exact, and gradients there are finite. Where the log
  mass is `-inf`, its gradient is 0.
"""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from smcjax.core.jumps import smooth
from smcjax.stats.saddlepoint import half_deviance, is_count, log_peak, stirling_remainder

__all__ = [
    "beta_binomial_logpmf",
    "binomial_logpmf",
    "negative_binomial_logpmf",
    "poisson_logpmf",
]

_POISSON_SIZE = 1e30  # a negative binomial of this size is a Poisson in either precision


def poisson_logpmf(k: ArrayLike, rate: ArrayLike) -> jax.Array:
    """log(rate^k exp(-rate) / k!), for a rate of at least 0.

    >>> round(float(poisson_logpmf(1e8, 1e8)), 3)
    -10.129
    """
    return _poisson(*_aligned(k, rate))


def binomial_logpmf(k: ArrayLike, n: ArrayLike, p: ArrayLike) -> jax.Array:
    """The log probability of `k` successes in a whole number `n` of trials, each with chance `p`.

    >>> round(float(binomial_logpmf(1, 2, 0.5)), 3)
    -0.693
    """
    return _binomial(*_aligned(k, n, p))


def negative_binomial_logpmf(k: ArrayLike, *, mean: ArrayLike, size: ArrayLike) -> jax.Array:
    """The log mass of a count with the given mean and the variance mean + mean² / size.

    `size` is positive, and infinity gives the Poisson. The parameters have to be named, because
    SciPy's are different: its n is `size`, and its p is size / (size + mean).

    >>> round(float(negative_binomial_logpmf(1e7, mean=1e7, size=10)), 3)
    -15.894
    """
    return _negative_binomial(*_aligned(k, mean, size))


def beta_binomial_logpmf(k: ArrayLike, n: ArrayLike, a: ArrayLike, b: ArrayLike) -> jax.Array:
    """The log probability of `k` successes in `n` trials whose common chance is Beta(a, b).

    >>> round(float(beta_binomial_logpmf(3, 9, 1, 1)), 3)
    -2.303
    """
    return _beta_binomial(*_aligned(k, n, a, b))


@smooth
def _poisson(k: jax.Array, rate: jax.Array) -> jax.Array:
    possible = is_count(k) & (rate < jnp.inf) & ((rate > 0) | (k == 0))
    count, mean = _count_or_zero(k), jnp.where(possible, rate, 1.0)
    log_mass = -stirling_remainder(count) - half_deviance(count, mean, count - mean)
    return _on_support(log_mass, k, possible, rate >= 0)


@smooth
def _binomial(k: jax.Array, n: jax.Array, p: jax.Array) -> jax.Array:
    valid = is_count(n) & (p >= 0) & (p <= 1)
    possible = is_count(k) & (k <= n) & ((p > 0) | (k == 0)) & ((p < 1) | (k == n))
    hits, misses, p = _count_or_zero(k), _count_or_zero(n - k), jnp.where(possible, p, 0.5)
    gap = jnp.where(p < 0.5, hits - n * p, n * (1 - p) - misses)
    return _on_support(_split(hits, misses, p, 1 - p, gap), k, possible, valid)


@smooth
def _negative_binomial(k: jax.Array, mean: jax.Array, size: jax.Array) -> jax.Array:
    valid = (mean >= 0) & (size > 0)
    possible = is_count(k) & (mean < jnp.inf) & ((mean > 0) | (k == 0))
    count, mean = _count_or_zero(k), jnp.where(possible, mean, 1.0)
    size = jnp.minimum(size, _POISSON_SIZE)
    p, q = _shares(mean, size)
    # The mass is that of a binomial with `size` misses, times size / (size + k).
    log_mass = _split(count, size, p, q, q * (count - mean)) - jnp.log1p(count / size)
    return _on_support(log_mass, k, possible, valid)


@smooth
def _beta_binomial(k: jax.Array, n: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
    valid = is_count(n) & (a > 0) & (b > 0) & (a + b < jnp.inf)
    hits, misses = _count_or_zero(k), _count_or_zero(n - k)
    # Bayes' rule, as likelihood times prior over posterior, taken at the posterior mean.
    p, q = _shares(a + hits, b + misses)
    total = a + b + hits + misses
    gap = hits * (b / total) - misses * (a / total)
    log_mass = (
        _split(hits, misses, p, q, gap)
        + _split(a, b, p, q, -gap)
        - log_peak(a + hits, b + misses)
        + (jnp.log1p((hits + misses) / (a + b)) - jnp.log1p(hits / a) - jnp.log1p(misses / b))
    )
    return _on_support(log_mass, k, is_count(k) & (k <= n), valid)


def _split(
    hits: jax.Array, misses: jax.Array, p: jax.Array, q: jax.Array, gap: jax.Array
) -> jax.Array:
    """The binomial log mass for real hits and misses, given gap = hits - (hits + misses) p."""
    n = hits + misses
    deviance = half_deviance(hits, n * p, gap) + half_deviance(misses, n * q, -gap)
    return log_peak(hits, misses) - deviance


def _shares(first: jax.Array, second: jax.Array) -> tuple[jax.Array, jax.Array]:
    return first / (first + second), second / (first + second)


def _count_or_zero(k: jax.Array) -> jax.Array:
    return jnp.where(is_count(k), k, 0.0)


def _on_support(
    log_mass: jax.Array, k: jax.Array, possible: jax.Array, valid: jax.Array
) -> jax.Array:
    return jnp.where(valid & ~jnp.isnan(k), jnp.where(possible, log_mass, -jnp.inf), jnp.nan)


def _aligned(*values: ArrayLike) -> list[jax.Array]:
    """Floats of one rank. They are not broadcast, so terms in the count alone are found once."""
    arrays = [jnp.asarray(value, float) for value in values]
    rank = max(array.ndim for array in arrays)
    return [jnp.expand_dims(array, tuple(range(rank - array.ndim))) for array in arrays]

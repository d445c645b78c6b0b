"""Draws of counts."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from smcjax.core.annotations import Key
from smcjax.core.errors import RunWarning
from smcjax.core.inputs import as_key, concrete
from smcjax.core.jumps import discrete
from smcjax.random.arguments import Shape, as_floats, as_parameters
from smcjax.random.continuous import unit_gamma_from
from smcjax.random.quantiles import (
    binomial_quantile,
    nan_unless,
    num_gamma_uniforms,
    poisson_quantile,
    signed_chance,
)
from smcjax.random.routes import (
    capped,
    competing_routes,
    draw_many_routes,
    draw_routes,
    survival,
    weighted_routes,
)
from smcjax.random.uniforms import draw_uniforms, seed_of
from smcjax.stats.saddlepoint import is_count

_MAX_WRITTEN_OUT = 8
# Probabilities that were printed to a few digits still pass for summing to 1.
_SUM_TOLERANCE = 1e-3


def poisson(
    key: Key,
    rate: ArrayLike,
    shape: Shape = None,
    dtype: DTypeLike | None = None,
    *,
    allow_rounding: bool = False,
) -> jax.Array:
    """Draw a Poisson count, whose mean and variance are `rate`.

    >>> poisson(jax.random.key(0), jnp.array([0.0, -1.0])).tolist()
    [0.0, nan]
    """
    count = _poisson(as_key(key), *as_parameters(shape, dtype, rate))
    return _report_overflow(count, allow_rounding)


def binomial(
    key: Key,
    n: ArrayLike,
    p: ArrayLike,
    shape: Shape = None,
    dtype: DTypeLike | None = None,
    *,
    allow_rounding: bool = False,
) -> jax.Array:
    """Draw the number of successes in a whole number `n` of trials, each with chance `p`.

    >>> binomial(jax.random.key(0), 12, jnp.array([0.0, 1.0])).tolist()
    [0.0, 12.0]
    """
    n, p = as_parameters(shape, dtype, n, p)
    count = _binomial(as_key(key), n, p)
    return _report_overflow(count, allow_rounding, exact=p == 1)


def negative_binomial(
    key: Key,
    *,
    mean: ArrayLike,
    size: ArrayLike,
    shape: Shape = None,
    dtype: DTypeLike | None = None,
    allow_rounding: bool = False,
) -> jax.Array:
    """Draw a count with the given mean and the variance mean + mean² / size.

    `size` is positive, and infinity gives the Poisson. The parameters have to be named, because
    NumPy's are different: its n is `size`, and its p is size / (size + mean).

    >>> negative_binomial(jax.random.key(0), mean=30.0, size=10.0, shape=(4,)).shape
    (4,)
    """
    count = _negative_binomial(as_key(key), *as_parameters(shape, dtype, mean, size))
    return _report_overflow(count, allow_rounding)


def multinomial(
    key: Key,
    n: ArrayLike,
    p: ArrayLike,
    *,
    shape: Shape = None,
    dtype: DTypeLike | None = None,
    allow_rounding: bool = False,
) -> jax.Array:
    """Share `n` trials among K categories, whose probabilities `p` of shape (..., K) sum to 1.

    `n` broadcasts against the leading axes of `p`. The result has shape (..., K), and so has
    `shape`, if it is given.

    >>> float(multinomial(jax.random.key(0), 10, jnp.array([0.2, 0.3, 0.5])).sum())
    10.0
    """
    p, n = _by_category("p", p, shape, dtype, n)
    counts = _multinomial(as_key(key), n, p)
    return _report_overflow(counts, allow_rounding)


def euler_multinomial(
    key: Key,
    n: ArrayLike,
    rates: ArrayLike,
    dt: ArrayLike,
    *,
    shape: Shape = None,
    dtype: DTypeLike | None = None,
    allow_rounding: bool = False,
) -> jax.Array:
    """Draw how many of `n` individuals leave by each of K competing routes within the time `dt`.

    `rates` has shape (..., K). With r their sum, an individual takes route k with probability
    (1 - exp(-r dt)) rates[k] / r, and otherwise stays. The result has shape (..., K).

    >>> euler_multinomial(jax.random.key(0), 50, jnp.array([0.0, jnp.inf]), 0.1).tolist()
    [0.0, 50.0]
    """
    rates, n, dt = _by_category("rates", rates, shape, dtype, n, dt)
    counts = _euler_multinomial(as_key(key), n, rates, dt)
    return _report_overflow(counts, allow_rounding)


@discrete
def _poisson(key: Key, rate: jax.Array) -> jax.Array:
    (u,) = draw_uniforms(key, 1, rate.shape, rate.dtype)
    return nan_unless(rate >= 0, poisson_quantile(u, rate))


@discrete
def _binomial(key: Key, n: jax.Array, p: jax.Array) -> jax.Array:
    (u,) = draw_uniforms(key, 1, n.shape, n.dtype)
    valid = is_count(n) & (p >= 0) & (p <= 1)
    return nan_unless(valid, binomial_quantile(u, n, signed_chance(p, 1 - p)))


@discrete
def _negative_binomial(key: Key, mean: jax.Array, size: jax.Array) -> jax.Array:
    u, *uniforms = draw_uniforms(key, 1 + num_gamma_uniforms(mean.dtype), mean.shape, mean.dtype)
    rate = jnp.where(mean < jnp.inf, mean * unit_gamma_from(uniforms, size), jnp.inf)
    return nan_unless((mean >= 0) & (size > 0), poisson_quantile(u, rate))


@discrete
def _multinomial(key: Key, n: jax.Array, p: jax.Array) -> jax.Array:
    n = jnp.where(abs(p.sum(axis=-1) - 1) < _SUM_TOLERANCE, n, jnp.nan)
    p = jnp.moveaxis(p, -1, 0)
    if len(p) == 1:
        return jnp.where(is_count(n), n, jnp.nan)[..., None]
    if len(p) <= _MAX_WRITTEN_OUT:
        counts = draw_routes(seed_of(key), weighted_routes(n, list(p[:-1]), p[-1]))
    else:
        counts = draw_many_routes(seed_of(key), n, p[:-1], p[-1])
    # Rounding of a huge n must not give anyone to a last category that has no chance.
    last = jnp.maximum(n - counts.sum(axis=0), 0) * jnp.sign(p[-1])
    return jnp.moveaxis(jnp.concatenate([counts, last[None]]), 0, -1)


@discrete
def _euler_multinomial(key: Key, n: jax.Array, rates: jax.Array, dt: jax.Array) -> jax.Array:
    rates = jnp.moveaxis(rates, -1, 0)
    if len(rates) <= _MAX_WRITTEN_OUT:
        return jnp.moveaxis(draw_routes(seed_of(key), competing_routes(n, list(rates), dt)), 0, -1)
    scale, staying = survival(capped(rates).sum(axis=0), dt)
    n = jnp.where((rates >= 0).all(axis=0) & (dt >= 0), n, jnp.nan)
    counts = draw_many_routes(seed_of(key), n, capped(rates) * scale[None], staying)
    return jnp.moveaxis(counts, 0, -1)


def _by_category(
    name: str, weights: ArrayLike, shape: Shape, dtype: DTypeLike | None, *others: ArrayLike
) -> list[jax.Array]:
    """The weights with the shape of the result, and the others with that of its leading axes."""
    weights = as_floats(weights, dtype)
    if weights.ndim == 0 or weights.shape[-1] == 0:
        raise ValueError(
            f"{name} needs a last axis with one value for each category, got shape {weights.shape}."
        )
    columns = [as_floats(other, dtype)[..., None] for other in others]
    full, *columns = as_parameters(shape, dtype, weights, *columns)
    if full.shape[-1] != weights.shape[-1]:
        raise ValueError(
            f"shape is {full.shape}, but it has to end in the number of categories, "
            f"{weights.shape[-1]}."
        )
    return [full, *(column[..., 0] for column in columns)]


def _report_overflow(
    count: jax.Array, allow_rounding: bool, exact: jax.Array | bool = False
) -> jax.Array:
    if allow_rounding:
        return count
    largest = 2 ** (jnp.finfo(count.dtype).nmant + 1)
    count = jnp.where((count > float(largest)) & jnp.logical_not(exact), jnp.inf, count)
    if (known := concrete(count)) is not None and np.isinf(known).any():
        remedy = "Enable float64, or pass" if count.dtype == jnp.float32 else "Pass"
        warnings.warn(
            f"A count passed {largest:,}, up to which {count.dtype} holds every whole number, and "
            f"came back as infinity. {remedy} allow_rounding=True for the nearest float.",
            RunWarning,
            stacklevel=3,
        )
    return count

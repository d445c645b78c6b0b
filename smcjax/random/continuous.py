"""The gamma distribution, and the two that are built from it."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike

from smcjax.core.annotations import Key
from smcjax.core.inputs import as_key
from smcjax.core.jumps import smooth
from smcjax.random.arguments import Shape, as_parameters
from smcjax.random.quantiles import HUGE_SHAPE, gamma_factors, num_gamma_uniforms
from smcjax.random.uniforms import Uniform, draw_uniforms


def gamma(key: Key, a: ArrayLike, shape: Shape = None, dtype: DTypeLike | None = None) -> jax.Array:
    """Draw from the density proportional to x^(a - 1) exp(-x), whose mean and variance are `a`.

    Multiply by a scale for the general case. A shape `a` of 0 gives 0.

    >>> gamma(jax.random.key(0), jnp.array([0.5, 40.0])).shape
    (2,)
    """
    return _gamma(as_key(key), *as_parameters(shape, dtype, a))


def beta(
    key: Key, a: ArrayLike, b: ArrayLike, shape: Shape = None, dtype: DTypeLike | None = None
) -> jax.Array:
    """Draw from the density proportional to x^(a - 1) (1 - x)^(b - 1), for positive `a` and `b`.

    >>> beta(jax.random.key(0), 2.0, 5.0, (3,)).shape
    (3,)
    """
    return _beta(as_key(key), *as_parameters(shape, dtype, a, b))


def t(key: Key, df: ArrayLike, shape: Shape = None, dtype: DTypeLike | None = None) -> jax.Array:
    """Draw from Student's t with `df` > 0 degrees of freedom. Infinity gives the normal.

    >>> t(jax.random.key(0), 4.0).shape
    ()
    """
    return _t(as_key(key), *as_parameters(shape, dtype, df))


@smooth
def unit_gamma_from(uniforms: list[Uniform], a: jax.Array) -> jax.Array:
    """A gamma variable with mean 1 and variance 1 / a, for `a` up to infinity."""
    a = jnp.minimum(a, HUGE_SHAPE)
    scale, exponent = gamma_factors(uniforms, a)
    return scale * jnp.exp(exponent) / a


@smooth
def _gamma(key: Key, a: jax.Array) -> jax.Array:
    uniforms = draw_uniforms(key, num_gamma_uniforms(a.dtype), a.shape, a.dtype)
    scale, exponent = gamma_factors(uniforms, a)
    return jnp.where(a >= 0, scale * jnp.exp(exponent), jnp.nan)


@smooth
def _beta(key: Key, a: jax.Array, b: jax.Array) -> jax.Array:
    each = num_gamma_uniforms(a.dtype)
    uniforms = draw_uniforms(key, 2 * each, a.shape, a.dtype)
    a_scale, a_exponent = gamma_factors(uniforms[:each], a)
    b_scale, b_exponent = gamma_factors(uniforms[each:], b)
    # In logarithms, since both gamma variables underflow at small shapes.
    log_odds = jnp.log(a_scale / b_scale) + (a_exponent - b_exponent)
    return jnp.where((a > 0) & (b > 0), jax.nn.sigmoid(log_odds), jnp.nan)


@smooth
def _t(key: Key, df: jax.Array) -> jax.Array:
    top, *uniforms = draw_uniforms(key, 1 + num_gamma_uniforms(df.dtype), df.shape, df.dtype)
    half = jnp.minimum(df / 2, HUGE_SHAPE)
    scale, exponent = gamma_factors(uniforms, half)
    draw = top.normal() * jnp.sqrt(half / scale) * jnp.exp(-exponent / 2)
    return jnp.where(df > 0, draw, jnp.nan)

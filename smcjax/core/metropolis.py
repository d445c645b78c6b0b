"""The Metropolis test, and what it makes of impossible and undefined densities."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from smcjax.core.annotations import Key

# Finite, so that the ratios of many terms can be summed, and above any real log ratio.
_MENDED = 1e30


def log_ratio(new: ArrayLike, old: ArrayLike) -> jax.Array:
    """new - old for log densities, of which NaN and ±inf count as impossible.

    A move into an impossible value is refused, and one out of it is taken. The ratios of several
    terms may be added: a term that stays impossible then refuses the move unless another is mended.
    """
    is_possible, was_possible = jnp.isfinite(new), jnp.isfinite(old)
    from_impossible = jnp.where(is_possible, _MENDED, -1e-9 * _MENDED)
    from_possible = jnp.where(is_possible, jnp.subtract(new, old), -jnp.inf)
    return jnp.where(was_possible, from_possible, from_impossible)


def accepts(key: Key, log_ratios: ArrayLike) -> jax.Array:
    """One decision for each log ratio, true with probability min(1, ratio). NaN is a refusal."""
    return accepts_at(jax.random.uniform(key, jnp.shape(log_ratios)), log_ratios)


def accepts_at(levels: ArrayLike, log_ratios: ArrayLike) -> jax.Array:
    """As `accepts`, with uniform draws from [0, 1) that the caller has made."""
    return jnp.log(levels) < log_ratios


def acceptance_probability(log_ratios: ArrayLike) -> jax.Array:
    """min(1, ratio), and 0 for NaN."""
    return jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratios, 0.0)))

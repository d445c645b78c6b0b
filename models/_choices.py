"""Running sums over a stream's few alternatives, for drawing one of them."""

import jax
import jax.numpy as jnp
from jax import lax

# Up to here, a product with a triangle of ones is many times faster than `jnp.cumsum` under vmap.
_MOST_BY_PRODUCT = 128


def running_sums(odds: jax.Array) -> jax.Array:
    """The sums of the first 1, 2, ..., K odds."""
    if len(odds) > _MOST_BY_PRODUCT:
        return jnp.cumsum(odds)
    triangle = jnp.triu(jnp.ones((len(odds), len(odds)), odds.dtype))
    return jnp.matmul(odds, triangle, precision=lax.Precision.HIGHEST)

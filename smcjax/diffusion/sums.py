"""Sums that do not lose a small change to a large number.

In float32, 8e7 - 3 is 8e7, so a plain Euler scheme never drains a large compartment.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from smcjax.core.jumps import smooth

_GOLDEN_RATIO = np.uint32(0x9E3779B9)  # its fractional part, in units of 2^-32


def rounding_error(x: jax.Array, change: jax.Array) -> jax.Array:
    """What rounding leaves out of x + change (Kahan, 1965)."""
    return lax.stop_gradient(change - ((x + change) - x))


@smooth
def round_fairly(x: jax.Array, remainder: jax.Array, number: jax.Array) -> jax.Array:
    """One of the two floats around x + remainder, so that on average nothing is lost.

    The choice follows the multiples of the golden ratio as `number` counts up. They spread more
    evenly than random numbers: over any stretch, a steady flow is off by only a few floats.
    """
    turn = (number.astype(jnp.uint32) + np.uint32(1)) * _GOLDEN_RATIO
    shift = (turn >> 8).astype(x.dtype) * 2.0**-24 - 0.5
    return jnp.where(remainder == 0, x, x + (remainder + shift * _spacing(lax.stop_gradient(x))))


def _spacing(x: jax.Array) -> jax.Array:
    """The gap between the floats around `x`, from the bits of its exponent."""
    kind = jnp.finfo(x.dtype)
    bits = lax.bitcast_convert_type(jnp.abs(x), f"int{kind.bits}")
    return lax.bitcast_convert_type(bits >> kind.nmant << kind.nmant, x.dtype) * float(kind.eps)

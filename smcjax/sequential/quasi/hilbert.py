"""An order of points in which neighbours are close: along a Hilbert curve."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from smcjax.core.annotations import Indices

# Up to this many bits of an index share one word with the place on the curve, as one array sorts
# several times faster than two.
_MOST_PACKED_BITS = 13
_FLOAT_BITS = 23


def hilbert_order(points: jax.Array) -> Indices:
    """The indices that sort points, shape (N, d), in any units. In one dimension, by size.

    >>> hilbert_order(jnp.array([[0.3], [-2.0], [0.1]])).tolist()
    [1, 2, 0]
    """
    index_bits = max(len(points) - 1, 1).bit_length()
    is_packed = index_bits <= _MOST_PACKED_BITS
    room = 32 - index_bits if is_packed else 32
    points = points[:, :room]
    bits = min(room // points.shape[1], _FLOAT_BITS)
    cells = jnp.minimum(_in_unit_cube(points) * 2**bits, 2**bits - 1).astype(jnp.uint32)
    places = hilbert_index(list(cells.T), bits)
    if not is_packed:
        return jnp.argsort(places, stable=False).astype(jnp.int32)
    words = (places << np.uint32(index_bits)) | jnp.arange(len(points), dtype=jnp.uint32)
    return (lax.sort(words, is_stable=False) & np.uint32(2**index_bits - 1)).astype(jnp.int32)


def hilbert_index(axes: list[jax.Array], bits: int) -> jax.Array:
    """The place on the curve of cells with these coordinates, after Skilling (2004)."""
    if len(axes) == 1:
        return axes[0]
    one = np.uint32(1)

    def descend(turn: jax.Array, carry: tuple) -> tuple:
        """Read one binary digit of each axis, and turn the finer digits to suit that sub-cube."""
        axes, place, parity = list(carry[0]), carry[1], carry[2]
        level = np.uint32(bits - 1) - turn.astype(jnp.uint32)
        finer = (one << level) - one
        for i in range(len(axes)):
            digit = (axes[i] >> level) & one
            parity ^= digit
            place = (place << one) | parity
            swapped = jnp.where(digit == one, 0, (axes[0] ^ axes[i]) & finer)
            axes[0] ^= jnp.where(digit == one, finer, swapped)
            axes[i] ^= swapped
        return axes, place, parity

    zeros = jnp.zeros_like(axes[0])
    return lax.fori_loop(0, bits, descend, (axes, zeros, zeros))[1]


def _in_unit_cube(points: jax.Array) -> jax.Array:
    """Each axis centred, scaled and squeezed, gently enough that long tails keep their order."""
    is_finite = jnp.isfinite(points)
    offsets = points - jnp.mean(points, axis=0, where=is_finite, keepdims=True)
    reach = jnp.mean(jnp.abs(offsets), axis=0, where=is_finite, keepdims=True)
    return jnp.nan_to_num(0.5 + 0.5 * offsets / (reach + jnp.abs(offsets)), nan=0.5)

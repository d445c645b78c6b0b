"""The threefry2x32 generator (Salmon et al., 2011) as straight-line code.

On a CPU, JAX runs the generator's rounds as a loop, which stores every word at every turn and
keeps XLA from fusing a draw with its use. Written out, it gives the same bits several times faster.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import define_prng_impl
from jax.typing import ArrayLike

from smcjax.core.platforms import by_platform

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
# XLA does not vectorise along so short a row on a CPU. Drawn a column at a time, it vectorises over
# the particles instead, which is five to ten times faster.
_SHORT_ROWS = range(3, 8)


@jax.jit
def encrypt(key: jax.Array, high: ArrayLike, low: ArrayLike) -> tuple[jax.Array, jax.Array]:
    """The two output words for the counter (high, low), from the two words of `key`."""
    schedule = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    a, b = jnp.broadcast_arrays(high + schedule[0], low + schedule[1])
    for block in range(1, 6):
        for bits in _ROTATIONS[(block - 1) % 2]:
            a = lax.add(a, b)
            left, right = np.uint32(bits), np.uint32(32 - bits)
            b = lax.bitwise_or(lax.shift_left(b, left), lax.shift_right_logical(b, right))
            b = lax.bitwise_xor(a, b)
        a, b = a + schedule[block % 3], b + (schedule[(block + 1) % 3] + np.uint32(block))
    return a, b


def counters(shape: tuple[int, ...]) -> jax.Array:
    """0, 1, 2, ... in the given shape."""
    return jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)


def join(high: jax.Array, low: jax.Array) -> jax.Array:
    """One word of 64 bits from two of 32."""
    return (high.astype(jnp.uint64) << 32) | low.astype(jnp.uint64)


def _fold_in(key: jax.Array, data: ArrayLike) -> jax.Array:
    return jnp.stack(encrypt(key, np.uint32(0), jnp.asarray(data, jnp.uint32)), axis=-1)


def _random_bits(key: jax.Array, width: int, shape: tuple[int, ...]) -> jax.Array:
    def bits(counter: jax.Array) -> jax.Array:
        a, b = encrypt(key, np.uint32(0), counter)
        return join(a, b) if width == 64 else (a ^ b).astype(f"uint{width}")

    def by_column(counter: jax.Array) -> jax.Array:
        return jnp.moveaxis(lax.map(bits, jnp.moveaxis(counter, -1, 0)), 0, -1)

    if shape and shape[-1] in _SHORT_ROWS:
        return by_platform(counters(shape), cpu=by_column, gpu=bits)
    return bits(counters(shape))


UNROLLED = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: jax.random.key_data(jax.random.key(seed, impl="threefry2x32")),
    split=lambda key, shape: _fold_in(key, counters(shape)),
    random_bits=_random_bits,
    fold_in=_fold_in,
    name="threefry2x32_unrolled",
    tag="fryu",
)

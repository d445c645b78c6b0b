"""Philox keys that compile on several devices, and on versions of JAX that lack them.

In jax 0.10, `lax.mulhi` fails in any partitioned program, and JAX's philox4x32 with it. In either
case, the same generator (Salmon et al., 2011) is built from 16-bit products. It gives the
same bits, so results do not depend on the number of devices.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl
from jax.typing import ArrayLike

from smcjax.core.threefry import counters, join

_MULTIPLIERS = np.uint32(0xD2511F53), np.uint32(0xCD9E8D57)
_KEY_STEPS = np.uint32(0x9E3779B9), np.uint32(0xBB67AE85)
_ROUNDS = 10


def implementation() -> Any:
    """The `impl` argument that gives philox4x32 keys here."""
    if jax.__version_info__ < (0, 10, 2):
        return STAND_IN
    return STAND_IN if jax.__version_info__ < (0, 12) and jax.device_count() > 1 else "philox4x32"


def multiply_high(a: jax.Array, b: jax.Array | np.uint32) -> jax.Array:
    """The upper 32 bits of the product of two uint32 numbers."""
    a_high, a_low, b_high, b_low = a >> 16, a & 0xFFFF, b >> 16, b & 0xFFFF
    middle = a_high * b_low + ((a_low * b_low) >> 16)
    carried = a_low * b_high + (middle & 0xFFFF)
    return a_high * b_high + (middle >> 16) + (carried >> 16)


def _encrypt(key: jax.Array, second: ArrayLike, fourth: ArrayLike) -> tuple[jax.Array, ...]:
    """The four output words for the counter (0, second, 0, fourth)."""
    words = (jnp.asarray(word, jnp.uint32) for word in (0, second, 0, fourth))
    a, b, c, d = jnp.broadcast_arrays(*words)
    left, right = key[0], key[1]
    for _ in range(_ROUNDS):
        a, b, c, d = (
            multiply_high(c, _MULTIPLIERS[1]) ^ b ^ left,
            c * _MULTIPLIERS[1],
            multiply_high(a, _MULTIPLIERS[0]) ^ d ^ right,
            a * _MULTIPLIERS[0],
        )
        left, right = left + _KEY_STEPS[0], right + _KEY_STEPS[1]
    return a, b, c, d


def _fold_in(key: jax.Array, data: ArrayLike) -> jax.Array:
    return jnp.stack(_encrypt(key, 0, data)[:2], axis=-1)


def _random_bits(key: jax.Array, width: int, shape: tuple[int, ...]) -> jax.Array:
    a, b, c, d = _encrypt(key, counters(shape), 0)
    if width == 64:
        return join(a, b)
    return (a ^ b ^ c ^ d).astype(f"uint{width}")


STAND_IN = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: _fold_in(jnp.zeros(2, jnp.uint32), seed),
    split=lambda key, shape: _fold_in(key, counters(shape)),
    random_bits=_random_bits,
    fold_in=_fold_in,
    name="philox4x32_stand_in",
    tag="phx4s",
)

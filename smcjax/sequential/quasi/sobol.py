"""A kind of random key whose bits are the coordinates of a scrambled Sobol point.

A model draws from it as from any key. Element j of a draw is coordinate `first + j · stride` of the
point, and a split deals those coordinates out in turn, so that no two draws share one. Past the
last coordinate, and after `fold_in`, the bits are plain random ones.

Each coordinate has a random scramble of its own. So the draws of one particle are independent and
uniform whatever the model does with them, and only their evenness across particles is at stake.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl
from jax.typing import ArrayLike

from smcjax.core.annotations import Seed
from smcjax.core.threefry import counters, encrypt, join

_DIMENSIONS = np.uint32(32)
_HALF_BITS = 10
MAX_POINTS = 1 << 2 * _HALF_BITS
# Counters that no point's number reaches.
_FOR_SCRAMBLES, _FOR_SPLITS, _FOR_FOLDS = (np.uint32(2**32 - i) for i in (1, 2, 3))


def point_keys(seed: Seed, count: int) -> jax.Array:
    """The keys of the first `count` points, under the scramble that `seed` stands for.

    With i / count as one more coordinate, the points stay evenly spread.

    >>> keys = point_keys(jnp.array([1, 2], jnp.uint32), 8)
    >>> sorted((8 * jax.vmap(jax.random.uniform)(keys)).astype(int).tolist())
    [0, 1, 2, 3, 4, 5, 6, 7]
    """
    words = _as_words(seed[0], seed[1], counters((count,)), np.uint32(0), np.uint32(1))
    return jax.random.wrap_key_data(words, impl=_SOBOL)


def _as_words(*words: ArrayLike) -> jax.Array:
    """Two words of seed, the point's number, and the first coordinate and the stride."""
    return jnp.stack(jnp.broadcast_arrays(*words), axis=-1)


def _split(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    children = counters(shape)
    first = jnp.minimum(key[3] + key[4] * jnp.minimum(children, _DIMENSIONS), _DIMENSIONS)
    stride = jnp.minimum(key[4] * np.uint32(min(children.size, int(_DIMENSIONS))), _DIMENSIONS)
    return _as_words(*encrypt(key[:2], _FOR_SPLITS, children), key[2], first, stride)


def _fold_in(key: jax.Array, data: ArrayLike) -> jax.Array:
    seed = encrypt(key[:2], _FOR_FOLDS, jnp.asarray(data, jnp.uint32))
    return _as_words(*seed, key[2], _DIMENSIONS, _DIMENSIONS)


def _random_bits(key: jax.Array, width: int, shape: tuple[int, ...]) -> jax.Array:
    elements, number = counters(shape), key[2]
    dimension = key[3] + key[4] * jnp.minimum(elements, _DIMENSIONS)
    is_even = dimension < _DIMENSIONS
    a, b = encrypt(key[:2], jnp.where(is_even, _FOR_SCRAMBLES, number), elements)
    word = jnp.where(is_even, _scrambled(number, jnp.minimum(dimension, _DIMENSIONS - 1), a, b), a)
    if width == 64:
        return join(word, encrypt(key[:2], number, elements)[1])
    return (word >> np.uint32(32 - width)).astype(f"uint{width}")


def _scrambled(number: jax.Array, dimension: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
    """A coordinate under a nested scramble, in which each digit depends on those before it.

    With the digits reversed, sums and products do just that (Laine and Karras, 2011). The first
    sum makes the result uniform, and each later step is one to one.
    """
    halves = number & np.uint32(2**_HALF_BITS - 1), number >> np.uint32(_HALF_BITS)
    low, high = (
        jnp.asarray(table).at[half * _DIMENSIONS + dimension].get(mode="clip")
        for table, half in zip(_tables(), halves, strict=True)
    )
    x = (low ^ high) + a
    x = (x ^ x * np.uint32(0x9E3779BA)) * (b | np.uint32(1)) + (b >> np.uint32(16))
    return _reversed(x ^ x * np.uint32(0x6A09E666))


def _reversed(x: jax.Array | np.ndarray) -> jax.Array:
    for distance, mask in (
        (1, 0x55555555),
        (2, 0x33333333),
        (4, 0x0F0F0F0F),
        (8, 0x00FF00FF),
        (16, 0xFFFF),
    ):
        shift, low = np.uint32(distance), np.uint32(mask)
        x = ((x & low) << shift) | ((x >> shift) & low)
    return x  # type: ignore[return-value]


@functools.cache
def _tables() -> list[np.ndarray]:
    """The reversed coordinates for the low and the high half of a number, which combine by xor."""
    from scipy.stats import qmc  # slow to import, so not at the top

    sequence, tables = qmc.Sobol(int(_DIMENSIONS), scramble=False, bits=32), []
    for bits in range(_HALF_BITS), range(_HALF_BITS, 2 * _HALF_BITS):
        table = np.zeros((1, _DIMENSIONS), np.uint32)
        for bit in bits:
            # SciPy counts in Gray code, in which this point has that one bit set.
            sequence.fast_forward(2 ** (bit + 1) - 1 - sequence.num_generated)
            direction = (sequence.random(1) * 2**32).astype(np.uint32)
            table = np.concatenate([table, table ^ _reversed(direction)])
        tables.append(table.ravel())
    return tables


def _seed(seed: ArrayLike) -> jax.Array:
    words = jax.random.key_data(jax.random.key(seed, impl="threefry2x32"))
    return _as_words(words[0], words[1], np.uint32(0), _DIMENSIONS, _DIMENSIONS)


_SOBOL = define_prng_impl(
    key_shape=(5,),
    seed=_seed,
    split=_split,
    random_bits=_random_bits,
    fold_in=_fold_in,
    name="scrambled_sobol",
    tag="sobol",
)

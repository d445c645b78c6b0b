"""Uniform numbers from any kind of key, as finely spaced near 1 as they are near 0."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from smcjax.core.annotations import Key, Seed
from smcjax.core.threefry import counters, encrypt, join
from smcjax.random.series import normal_argument, normal_series
from smcjax.stats.saddlepoint import polynomial

# The types of threefry and philox keys, JAX's and ours. Other kinds supply their own bits.
_TWO_WORD_KEYS = "key<fry", "key<phx4"


class Uniform(NamedTuple):
    """A number u in (0, 1), held as `tail` = min(u, 1 - u) and `upper` = u > 1/2."""

    tail: jax.Array
    upper: jax.Array

    def value(self) -> jax.Array:
        """u."""
        return jnp.where(self.upper, 1 - self.tail, self.tail)

    def mirrored(self, where: jax.Array | bool = True) -> "Uniform":
        """1 - u where asked, and u elsewhere."""
        return Uniform(self.tail, self.upper ^ where)

    def log(self) -> jax.Array:
        """log u."""
        value = self.value()
        # Near 1, what rounding took from u is also what it took from the logarithm.
        return jnp.log(value) + jnp.where(self.upper, (1 - value) - self.tail, 0.0)

    def normal(self) -> jax.Array:
        """The standard normal quantile of u."""
        if self.tail.dtype == jnp.float32:
            factor = polynomial(normal_series(), normal_argument(self.tail, jnp))
            size = (1 - 2 * self.tail) * factor
        else:
            size = -ndtri(self.tail)
        return jnp.where(self.upper, size, -size)


def draw_uniforms(key: Key, count: int, shape: tuple[int, ...], dtype: np.dtype) -> list[Uniform]:
    """`count` independent arrays of uniforms, each made of as many random bits as `dtype` has."""
    if str(key.dtype).startswith(_TWO_WORD_KEYS):
        return uniforms_at(seed_of(key), 1, count, shape, dtype)
    words = jax.random.bits(key, (count, *shape), f"uint{8 * dtype.itemsize}")
    return [_as_uniform(word, dtype) for word in words]


def seed_of(key: Key) -> Seed:
    """Two words that stand for the key, which must not be used again."""
    # Even where the bits go unused, drawing them tells JAX's check for reuse that the key is spent.
    words = jax.random.bits(key, (2,), jnp.uint32)
    if str(key.dtype).startswith(_TWO_WORD_KEYS):
        words = jax.random.key_data(key)
    return [words[0], words[1]]  # type: ignore[return-value]


def uniforms_at(
    seed: Seed, position: jax.Array | int, count: int, shape: tuple[int, ...], dtype: np.dtype
) -> list[Uniform]:
    """As `draw_uniforms`, from the seed's stream, of which they take at most `count` positions.

    They are separate arrays, which vectorise over particles as a short row does not.
    """
    first, wide = jnp.asarray(position).astype(jnp.uint32), dtype == np.float64
    num_blocks = count if wide else (count + 1) // 2
    blocks = [encrypt(seed, first + np.uint32(j), counters(shape)) for j in range(num_blocks)]
    words = [join(*block) for block in blocks] if wide else [w for block in blocks for w in block]
    return [_as_uniform(word, dtype) for word in words[:count]]


def _as_uniform(word: jax.Array, dtype: np.dtype) -> Uniform:
    width = 8 * dtype.itemsize
    signed = jax.lax.bitcast_convert_type(word, f"int{width}")
    distance = jnp.where(signed < 0, ~signed, signed)
    return Uniform((distance.astype(dtype) + 0.5) * 2.0**-width, signed < 0)

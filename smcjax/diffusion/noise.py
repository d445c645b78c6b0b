"""The normal draws of Euler steps, made for two steps at once.

One call of the generator gives two words, which Box and Muller's transform turns into two draws.
They travel as one complex number, since a CPU kernel has only one output.
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from smcjax.core.annotations import Scalar, Seed
from smcjax.core.keys import key_at
from smcjax.core.platforms import by_platform
from smcjax.core.threefry import counters, encrypt
from smcjax.stats.saddlepoint import polynomial

# Taylor's series, which within ±π/2 are right to float32. XLA's own do not vectorise on a CPU.
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(7)]
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(6)]


class Noise(NamedTuple):
    """For each block of Brownian motions, the draws of steps 2·`pair` and 2·`pair` + 1."""

    pair: Scalar
    draws: list[jax.Array]

    @classmethod
    def empty(cls, widths: list[int]) -> Self:
        return cls(jnp.int32(-1), [jnp.zeros(width, complex) for width in widths])

    def for_step(self, seed: Seed, number: Scalar) -> "Noise":
        """The noise that holds this step's draws."""
        pair = number >> 1

        def draw() -> list[jax.Array]:
            return [normal_pairs(seed, pair, j, len(old)) for j, old in enumerate(self.draws)]

        def draw_if_new() -> list[jax.Array]:
            return lax.cond(pair != self.pair, draw, lambda: self.draws)

        # A GPU may have to wait for the host at each branch, which costs more than it saves.
        return Noise(pair, by_platform(cpu=draw_if_new, gpu=draw))

    def normals(self, number: Scalar) -> list[jax.Array]:
        """The standard normals of one of the two steps."""
        return [jnp.where(number & 1, draws.imag, draws.real) for draws in self.draws]


def normal_pairs(seed: Seed, pair: Scalar, block: int, width: int) -> jax.Array:
    """`width` complex numbers whose real and imaginary parts are independent standard normals."""
    if jax.dtypes.canonicalize_dtype(float) != np.float32:
        keys = (key_at(seed, pair, 2 * block + part) for part in range(2))
        return lax.complex(*(jax.random.normal(key, (width,)) for key in keys))
    position = pair.astype(jnp.uint32)
    words = encrypt([seed[0], seed[1] + np.uint32(block)], position, counters((width,)))
    first, second = (lax.bitcast_convert_type(word, jnp.int32) for word in words)
    uniform = (jnp.where(first < 0, ~first, first).astype(float) + 0.5) * 2.0**-31
    # The sign of the radius turns half a circle of angles into a whole one.
    radius = jnp.where(first < 0, -1.0, 1.0) * jnp.sqrt(-2 * jnp.log(uniform))
    angle = second.astype(float) * (math.pi * 2.0**-32)
    square = angle * angle
    return lax.complex(
        radius * polynomial(_COSINE, square), radius * angle * polynomial(_SINE, square)
    )

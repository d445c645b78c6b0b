"""Random keys for many particles, at almost no cost.

A counter-based generator gives an independent stream for every distinct key, so the key of
particle n at step t is simply `seed + (t, n)`, with no hashing. Only the seed is hashed, once,
from the caller's key.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from smcjax.core import philox, threefry
from smcjax.core.compiling import light_jit

GENERATORS = ("auto", "philox4x32", "threefry2x32")

_Output = TypeVar("_Output")


def draw_seeds(key: jax.Array, count: int) -> jax.Array:
    """One seed, two 32-bit words, for each of `count` purposes."""
    seeds = jax.random.bits(key, (count, 2), jnp.uint32)
    if str(key.dtype) != "key<fry>":
        return seeds
    # The same bits from one kernel compile faster. The draw above still marks the key as spent.
    unrolled = jax.random.wrap_key_data(jax.random.key_data(key), impl=threefry.UNROLLED)
    return jax.random.bits(unrolled, (count, 2), jnp.uint32)


def split(key: jax.Array, count: int = 2) -> list[jax.Array]:
    """`jax.random.split`, as one quick program where it is called outside a trace."""
    return _split(key, (None,) * count)


@light_jit
def _split(key: jax.Array, places: tuple[None, ...]) -> list[jax.Array]:
    return list(jax.random.split(key, len(places)))


def key_at(
    seed: jax.Array, t: ArrayLike = 0, number: ArrayLike = 0, generator: str = "auto"
) -> jax.Array:
    """The key of one stream at one step."""
    words = [seed[i] + jnp.asarray(n).astype(jnp.uint32) for i, n in enumerate((t, number))]
    ours = {"auto": threefry.UNROLLED, "philox4x32": philox.implementation()}
    impl = ours.get(generator, generator)
    return jax.random.wrap_key_data(jnp.stack(words), impl=impl)


def fast_key(key: jax.Array) -> jax.Array:
    """A key of the fastest kind derived from `key`, for any draw but `jax.random.poisson`."""
    return key_at(draw_seeds(key, 1)[0])


def with_generator(generator: str, draw: Callable[[str], _Output]) -> _Output:
    """Trace `draw(name)` with the generator asked for.

    "auto" means the unrolled threefry, unless the model calls a sampler that accepts only JAX's own
    threefry keys, as `jax.random.poisson` does. The two give the same bits.
    """
    if generator != "auto":
        return draw(generator)
    try:
        return draw("auto")
    except NotImplementedError:
        return draw("threefry2x32")

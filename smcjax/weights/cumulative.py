"""Running sums of weights in fixed point, which every resampler inverts.

A running sum of floats is not monotone when taken in parallel, and in float32 it cannot resolve
one weight among millions. Integer sums are exact in any order, so a weight of zero never moves
them and the result is the same on every device.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from smcjax.philox import multiply_high
from smcjax.platforms import by_platform
from smcjax.pytrees import take

_Tree = TypeVar("_Tree")


class Fixed(NamedTuple):
    """Numbers `whole + fraction / 2³¹`, both parts int32."""

    whole: jax.Array
    fraction: jax.Array


_FRACTION_MASK = 2**31 - 1


def expected_offspring(log_weights: jax.Array, num_samples: int) -> Fixed:
    """`num_samples` times the normalised weights."""
    weights = jnp.exp(log_weights - jnp.max(log_weights))
    expected = weights * (num_samples / jnp.sum(weights))
    whole = jnp.floor(expected)
    return Fixed(whole.astype(jnp.int32), ((expected - whole) * 2.0**31).astype(jnp.int32))


def random_fractions(key: jax.Array, shape: tuple[int, ...] = ()) -> jax.Array:
    """Uniform draws on [0, 1), as the `fraction` of a `Fixed`."""
    return (jax.random.bits(key, shape, jnp.uint32) >> 1).astype(jnp.int32)


def random_points(key: jax.Array, limit: jax.Array | int, shape: tuple[int, ...] = ()) -> Fixed:
    """Uniform draws on [0, limit)."""
    # The product of `limit` and a 64-bit uniform fraction, by long multiplication.
    high, low = jax.random.bits(key, (2, *shape), jnp.uint32)
    scale = jnp.full(shape, limit, jnp.uint32)
    parts = (multiply_high(high, scale), (high * scale) >> 1, multiply_high(low, scale) >> 1)
    whole, fraction, carried = (part.astype(jnp.int32) for part in parts)
    return _add(Fixed(whole, fraction), Fixed(jnp.zeros_like(whole), carried))


def running_sum(amounts: Fixed, start: Fixed | None = None) -> Fixed:
    """The sums of `start` and the first 1, 2, ..., N amounts."""
    return prefix(_add, amounts, start)


def prefix(
    combine: Callable[[_Tree, _Tree], _Tree], items: _Tree, start: _Tree | None = None
) -> _Tree:
    """The inclusive scan of an exact, associative operation, from `start` or from zero."""
    first = jax.tree.map(lambda x: jnp.zeros((), x.dtype), items) if start is None else start

    def in_turn(items: _Tree) -> _Tree:
        return lax.scan(lambda total, item: (combine(total, item),) * 2, first, items, unroll=4)[1]

    def as_tree(items: _Tree) -> _Tree:
        return combine(jax.tree.map(lambda x: x[None], first), lax.associative_scan(combine, items))

    # On a CPU, XLA turns so small a loop into one native kernel, which is faster to compile and
    # to run than the tree of kernels that a GPU needs.
    return by_platform(items, cpu=in_turn, gpu=as_tree)


def positions(mask: jax.Array) -> jax.Array:
    """The indices at which `mask` holds, in order, padded with zeros."""
    size = mask.shape[0]
    rank = jnp.where(mask, prefix(jnp.add, mask.astype(jnp.int32)) - 1, size)
    return jnp.zeros(size, jnp.int32).at[rank].set(jnp.arange(size, dtype=jnp.int32), mode="drop")


def locate(sums: Fixed, points: Fixed) -> jax.Array:
    """For each point, the first index whose running sum exceeds it.

    Rounding of the weights can leave a point past the total. It goes to the last positive weight.
    """
    size = sums.whole.shape[0]
    total = take(sums, size - 1)

    def halve(_: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        passed, stride = state
        probe = take(sums, jnp.minimum(passed + stride, size) - 1)
        further = ~_less(points, probe) & _less(probe, total)
        return jnp.where(further, passed + stride, passed), stride >> 1

    rounds = size.bit_length()
    start = jnp.zeros_like(points.whole), jnp.int32(1 << (rounds - 1))
    return lax.fori_loop(0, rounds, halve, start)[0]


def cumulative_odds(log_odds: jax.Array) -> Fixed:
    """The running sums of N weights, scaled to a total of N."""
    return running_sum(expected_offspring(lax.stop_gradient(log_odds), len(log_odds)))


def draw_parents(sums: Fixed, keys: jax.Array) -> jax.Array:
    """For each key, an independent draw of an index by the odds behind `cumulative_odds`."""
    return locate(sums, jax.vmap(lambda key: random_points(key, len(sums.whole)))(keys))


def _add(a: Fixed, b: Fixed) -> Fixed:
    fraction = a.fraction + b.fraction  # a carry lands in the sign bit
    return Fixed(a.whole + b.whole - (fraction >> 31), fraction & _FRACTION_MASK)


def _less(a: Fixed, b: Fixed) -> jax.Array:
    return (a.whole < b.whole) | ((a.whole == b.whole) & (a.fraction < b.fraction))

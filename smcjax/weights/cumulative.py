"""Running sums of weights in fixed point, which every resampler inverts.

A running sum of floats is not monotone when taken in parallel, and in float32 it cannot resolve
one weight among millions. Integer sums are exact in any order, so a weight of zero never moves
them and the result is the same on every device.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from smcjax.core.philox import multiply_high
from smcjax.core.platforms import by_platform
from smcjax.core.pytrees import leading, take
from smcjax.weights.reductions import largest, total

_Tree = TypeVar("_Tree")


class Fixed(NamedTuple):
    """Numbers `whole + fraction / 2³¹`, both parts int32."""

    whole: jax.Array
    fraction: jax.Array


_FRACTION_MASK = 2**31 - 1
_WIDEST_BLOCK = 128


def expected_offspring(log_weights: jax.Array, num_samples: int, scaled: bool = False) -> Fixed:
    """`num_samples` times the normalised weights. `scaled` weights are safe to exponentiate."""
    weights = jnp.exp(log_weights if scaled else log_weights - largest(log_weights))
    expected = weights * (num_samples / total(weights))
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
    """The inclusive scan of an associative and commutative operation, from `start` or from zero."""
    first = jax.tree.map(lambda x: jnp.zeros((), x.dtype), items) if start is None else start

    def in_turn(items: _Tree) -> _Tree:
        return lax.scan(lambda total, item: (combine(total, item),) * 2, first, items, unroll=4)[1]

    def side_by_side(items: _Tree) -> _Tree:
        return combine(jax.tree.map(lambda x: x[None], first), _prefix_in_blocks(combine, items))

    # On a CPU, XLA turns so small a loop into one native kernel.
    return by_platform(items, cpu=in_turn, gpu=side_by_side)


def _prefix_in_blocks(combine: Callable[[_Tree, _Tree], _Tree], items: _Tree) -> _Tree:
    """Each sum within a block is a reduction of its own: much work, in a kernel or two a level."""
    size = len(jax.tree.leaves(items)[0])
    width = _block_width(size)

    def as_blocks(leaf: jax.Array) -> jax.Array:
        padding = [(0, -size % width)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding).reshape(-1, width, *leaf.shape[1:])

    def up_to_each(blocks: jax.Array) -> jax.Array:
        mask = leading(jnp.tri(width, dtype=bool)[None], blocks.ndim + 1)
        return jnp.where(mask, blocks[:, None], 0)

    zeros = jax.tree.map(lambda leaf: np.zeros((), leaf.dtype), items)
    terms = jax.tree.map(lambda leaf: up_to_each(as_blocks(leaf)), items)
    sums = lax.reduce(terms, zeros, combine, (2,))
    if size > width:
        ends = jax.tree.map(lambda s: jnp.concatenate([jnp.zeros_like(s[:1, 0]), s[:-1, -1]]), sums)
        sums = combine(jax.tree.map(lambda s: s[:, None], _prefix_in_blocks(combine, ends)), sums)
    return jax.tree.map(lambda s: lax.collapse(s, 0, 2)[:size], sums)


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
    last = take(sums, size - 1)

    def halve(_: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        passed, stride = state
        probe = take(sums, jnp.minimum(passed + stride, size) - 1)
        further = ~_less(points, probe) & _less(probe, last)
        return jnp.where(further, passed + stride, passed), stride >> 1

    def search(unroll: bool) -> jax.Array:
        rounds = size.bit_length()
        start = jnp.zeros_like(points.whole), jnp.int32(1 << (rounds - 1))
        return lax.fori_loop(0, rounds, halve, start, unroll=unroll)[0]

    return by_platform(cpu=lambda: search(False), gpu=lambda: search(True))


def count_up_to(ascending: jax.Array, limits: jax.Array) -> jax.Array:
    """How many of the integers are at most each limit, which is below the last of them.

    It counts whole blocks and then within one, which on a GPU is a kernel for each level.
    """
    size, width = len(ascending), _block_width(len(ascending))
    blocks = jnp.pad(ascending, (0, -size % width), mode="edge").reshape(-1, width)
    passed = count_up_to(blocks[:, -1], limits) if size > width else jnp.zeros_like(limits)
    return passed * width + jnp.sum(take(blocks, passed) <= limits[:, None], 1, jnp.int32)


def cumulative_odds(log_odds: jax.Array) -> Fixed:
    """The running sums of N weights, scaled to a total of N."""
    return running_sum(expected_offspring(lax.stop_gradient(log_odds), len(log_odds)))


def draw_parents(sums: Fixed, keys: jax.Array) -> jax.Array:
    """For each key, an independent draw of an index by the odds behind `cumulative_odds`."""
    return locate(sums, jax.vmap(lambda key: random_points(key, len(sums.whole)))(keys))


def _block_width(size: int) -> int:
    """The width that cuts `size` items into the fewest levels of blocks, all about as wide."""
    levels = max(math.ceil(math.log(size, _WIDEST_BLOCK)), 1)
    return math.ceil(size ** (1 / levels))


def _add(a: Fixed, b: Fixed) -> Fixed:
    fraction = a.fraction + b.fraction  # a carry lands in the sign bit
    return Fixed(a.whole + b.whole - (fraction >> 31), fraction & _FRACTION_MASK)


def _less(a: Fixed, b: Fixed) -> jax.Array:
    return (a.whole < b.whole) | ((a.whole == b.whole) & (a.fraction < b.fraction))

"""The sum and the maximum of a vector of weights, which a small filter takes at every step."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from smcjax.core.platforms import by_platform

_FOLDS = 8
# XLA reduces a shorter vector one number at a time on a CPU, and hands a longer one to a library.
_SCALAR_SIZES = range(64, 4096)


def total(values: jax.Array) -> jax.Array:
    """The sum of a vector."""
    return _reduce(jnp.sum, lax.add, 0.0, values)


def largest(values: jax.Array) -> jax.Array:
    """The maximum of a vector, or NaN if it holds one."""
    return _reduce(jnp.max, lax.max, -jnp.inf, values)


def totals(*terms: jax.Array) -> tuple[jax.Array, ...]:
    """Rough sums over the last axis of arrays of one shape, by one kernel that compiles quickly."""
    floats, zeros = (
        tuple(term.astype(float) for term in terms),
        (jnp.zeros((), float),) * len(terms),
    )
    return lax.reduce(floats, zeros, lambda a, b: tuple(map(lax.add, a, b)), (terms[0].ndim - 1,))


def _reduce(
    reduce: Callable[[jax.Array], jax.Array],
    combine: Callable[[jax.Array, jax.Array], jax.Array],
    neutral: float,
    values: jax.Array,
) -> jax.Array:
    def folded(values: jax.Array) -> jax.Array:
        """Combining slices is elementwise work, which XLA does vectorise."""
        width = -(-len(values) // _FOLDS)
        if padding := _FOLDS * width - len(values):
            values = lax.pad(values, jnp.asarray(neutral, values.dtype), [(0, padding, 0)])
        parts = [lax.slice(values, [i * width], [(i + 1) * width]) for i in range(_FOLDS)]
        while len(parts) > 1:
            parts = list(map(combine, parts[::2], parts[1::2]))
        return reduce(parts[0])

    if values.ndim != 1 or len(values) not in _SCALAR_SIZES:
        return reduce(values)
    return by_platform(values, cpu=folded, gpu=reduce)

"""Resamplers: ancestor indices under which particle i has N·w[i] offspring on average."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from smcjax.core.annotations import Indices, Key, LogWeights
from smcjax.core.inputs import (
    as_key,
    as_log_weights,
    require_choice,
    require_count,
    require_usable_weights,
)
from smcjax.core.keys import fast_key
from smcjax.core.options import ResamplerName
from smcjax.core.platforms import by_platform
from smcjax.weights.cumulative import (
    Fixed,
    count_up_to,
    expected_offspring,
    locate,
    prefix,
    random_fractions,
    random_points,
    running_sum,
)
from smcjax.weights.summaries import normalise

Resampler: TypeAlias = ResamplerName | Callable[[Key, LogWeights], Indices]

SORTED = ("systematic", "stratified")
"""The resamplers whose ancestors come in order."""


def resample(
    key: Key,
    log_weights: ArrayLike,
    method: Resampler = "systematic",
    num_samples: int | None = None,
) -> jax.Array:
    """Draw ancestor indices. A particle of zero weight is never drawn.

    Args:
        key: A random key.
        log_weights: Shape (N,), normalised or not. Under a trace, weights that are all zero or
            hold a NaN cannot be refused, and count as equal.
        method: "systematic" (one uniform, shifted N times), "stratified" (one uniform in each
            stratum), "residual" (floor(N·w) copies, the rest multinomial), "multinomial", or a
            function `(key, normalised log weights) -> indices`.
        num_samples: How many to draw; N by default.

    Returns:
        Integer indices, shape (num_samples,).

    >>> resample(jax.random.key(0), jnp.log(jnp.array([0.0, 0.75, 0.0, 0.25]))).tolist()
    [1, 1, 1, 3]
    """
    require_resampler("method", method)
    log_weights = as_log_weights(log_weights)
    require_usable_weights("log_weights", log_weights)
    count = log_weights.size if num_samples is None else require_count("num_samples", num_samples)
    return _resample(as_key(key), log_weights, method, count)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _resample(key: Key, log_weights: jax.Array, method: Resampler, count: int) -> jax.Array:
    return draw_ancestors(fast_key(key), normalise(log_weights), method, count)


def require_resampler(name: str, method: Resampler) -> None:
    """Refuse anything but a function or the name of a resampler."""
    if not callable(method):
        require_choice(name, method, _RESAMPLERS)


def draw_ancestors(
    key: Key, log_weights: jax.Array, method: Resampler, count: int, scaled: bool = False
) -> jax.Array:
    """`resample` for the engine, whose weights are known to have a finite, positive sum.

    `scaled` says that their mean or their sum is about 1, which saves a pass over them.
    """
    log_weights = lax.stop_gradient(log_weights)
    if not callable(method):
        return _RESAMPLERS[method](key, expected_offspring(log_weights, count, scaled), count)
    ancestors = jnp.asarray(method(key, normalise(log_weights)))
    if ancestors.shape != (count,) or not jnp.issubdtype(ancestors.dtype, jnp.integer):
        raise ValueError(
            f"The resampler must return {count} integer indices, got {ancestors.dtype} of shape "
            f"{ancestors.shape}."
        )
    return ancestors.astype(jnp.int32)


def _systematic(key: Key, expected: Fixed, count: int) -> jax.Array:
    shifted = running_sum(expected, start=Fixed(jnp.int32(0), random_fractions(key)))
    return _expand(shifted.whole, count)


def _stratified(key: Key, expected: Fixed, count: int) -> jax.Array:
    # With a point in each [k, k + 1), those below a sum are its whole part and at most one more.
    sums = running_sum(expected)
    offsets = random_fractions(key, (count,)).at[sums.whole].get(mode="clip")
    return _expand(sums.whole + (offsets < sums.fraction).astype(jnp.int32), count)


def _multinomial(key: Key, expected: Fixed, count: int) -> jax.Array:
    return locate(running_sum(expected), random_points(key, count, (count,)))


def _residual(key: Key, expected: Fixed, count: int) -> jax.Array:
    kept = prefix(jnp.add, expected.whole)
    remainders = running_sum(Fixed(jnp.zeros_like(kept), expected.fraction))
    drawn = locate(remainders, random_points(key, count - kept[-1], (count,)))
    copies = _expand(kept, count)
    # With no remainders left, a shortfall is only rounding, and the last copy fills it.
    no_remainder = (remainders.whole[-1] == 0) & (remainders.fraction[-1] == 0)
    return jnp.where((jnp.arange(count, dtype=jnp.int32) < kept[-1]) | no_remainder, copies, drawn)


def _expand(filled: jax.Array, count: int) -> jax.Array:
    """Ancestors, given how many slots the first 1, 2, ..., N particles fill.

    Slot k goes to the number of particles that fill at most k slots. Particles that reach the
    total are not counted, so a slot left over by rounding goes to the last one with offspring.
    """

    def by_marks() -> jax.Array:
        ends = jnp.where(filled < filled[-1], filled, count)
        marks = jnp.zeros(count, jnp.int32).at[ends]
        return prefix(
            jnp.add, marks.add(1, mode="drop", indices_are_sorted=True, wrap_negative_indices=False)
        )

    def by_counting() -> jax.Array:
        slots = jnp.minimum(jnp.arange(count, dtype=jnp.int32), filled[-1] - 1)
        return count_up_to(filled, slots)

    return by_platform(cpu=by_marks, gpu=by_counting)


_RESAMPLERS = {
    "systematic": _systematic,
    "stratified": _stratified,
    "residual": _residual,
    "multinomial": _multinomial,
}

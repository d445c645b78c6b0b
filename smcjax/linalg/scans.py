"""Recursions over T steps in log₂ T rounds, each of which treats all times side by side.

That is log₂ T times the arithmetic of a loop over time, so it suits a GPU and not a CPU. The
Gaussian ones follow Särkkä and García-Fernández (2021), with the information held as a square
root and the prior kept out until the end, so that float32 holds under a vague one.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from smcjax.linalg import dot, inverse_root, outer, sweep, triangularise

_Items = TypeVar("_Items")


def prefixes(join: Callable[[_Items, _Items], _Items], items: _Items, neutral: _Items) -> _Items:
    """For each t, items 0 to t joined. `join(earlier, later)` is associative, and takes all t.

    Each round doubles the stretch that an item stands for. The rounds are one loop, so `join` is
    compiled once, where `lax.associative_scan` would compile it twice for every round.
    """
    length = len(jax.tree.leaves(items)[0])

    def double(items: _Items, start: jax.Array) -> tuple[_Items, None]:
        def delayed(rows: jax.Array, blank: jax.Array) -> jax.Array:
            padded = lax.concatenate([jnp.full_like(rows, blank), rows], 0)
            return lax.dynamic_slice_in_dim(padded, start, length, allow_negative_indices=False)

        return join(jax.tree.map(delayed, items, neutral), items), None

    # A lone round has to copy its result back, and a pair does not. Scalars compile fast enough
    # for pairs, and a spare round joins only neutral items.
    together = 2 if all(leaf.size == length for leaf in jax.tree.leaves(items)) else 1
    rounds = (length - 1).bit_length()
    starts = np.maximum(length - 2 ** np.arange(rounds + rounds % together), 0)
    return lax.scan(double, items, jnp.asarray(starts, jnp.int32), unroll=together)[0]


@jax.jit
def linear_recursion(matrices: jax.Array, offsets: jax.Array, start: jax.Array) -> jax.Array:
    """x[t] = M[t] x[t-1] + offsets[t] from x[-1] = `start`, or M X Mᵀ + offsets for a matrix X."""

    def carried(matrices: jax.Array, x: jax.Array) -> jax.Array:
        return _times(matrices, x) if start.ndim == 1 else _sandwich(matrices, x)

    def join(earlier: tuple, later: tuple) -> tuple:
        return _times(later[0], earlier[0]), carried(later[0], earlier[1]) + later[1]

    neutral = jnp.eye(len(start)), jnp.zeros(())
    matrices, offsets = prefixes(join, (matrices, offsets), neutral)
    return carried(matrices, lax.broadcast(start, (len(offsets),))) + offsets


@jax.jit
def riccati_recursion(matrices: jax.Array, roots: jax.Array, offsets: jax.Array) -> jax.Array:
    """X[t] = M[t] (X[t-1]⁻¹ + Z[t] Z[t]ᵀ)⁻¹ M[t]ᵀ + offsets[t] from X[-1] = 0, for `roots` Z.

    No X is inverted, so it may be singular or even indefinite, while I + Zᵀ X Z is positive.
    """
    return _all_stretches(_Stretch(matrices, offsets, *_squared(roots, None))).noise


class Filtered(NamedTuple):
    """State t is mean + response v + N(0, covariance), and state -1 is initial_response v.

    v is N(weights, I), so a vague prior shows only as large columns of `response`.
    """

    mean: jax.Array
    response: jax.Array
    covariance: jax.Array
    weights: jax.Array
    initial_response: jax.Array


@jax.jit
def kalman_scan(
    transitions: jax.Array,
    offsets: jax.Array,
    noises: jax.Array,
    designs: jax.Array,
    values: jax.Array,
    initial_mean: jax.Array,
) -> Filtered:
    """The Kalman filter as a parallel scan, for use as the GPU's side of `by_platform`.

        x[-1] ~ N(initial_mean, I)
        x[t] ~ N(transitions[t] x[t-1] + offsets[t], noises[t])
        values[t] ~ N(designs[t] x[t], I)

    The shapes are (T, d, d), (T, d), (T, d, d), (T, k, d), (T, k) and (d,). Any other prior goes
    into the first transition, as a square root of its covariance. A missing value is a row of
    zeros in the design. The noises may be singular, and the result is differentiable.

    Returns:
        A tuple of arrays with time first. Given values[0..t], x[t] is `mean` + `response` v +
        N(0, `covariance`) and x[-1] is `initial_response` v, for one v ~ N(`weights`, I).

    >>> ones, zeros = jnp.ones((3, 1, 1)), jnp.zeros((3, 1))
    >>> law = kalman_scan(ones, zeros, 0 * ones, ones, zeros + 4, zeros[0])
    >>> [round(x, 2) for x in (law.mean + law.response[:, 0] * law.weights)[:, 0].tolist()]
    [2.0, 2.67, 3.0]
    """
    nothing, zeros = jnp.zeros_like(noises), jnp.zeros_like(offsets)
    moves = _Stretch(transitions, noises, nothing, _Data(offsets, zeros, zeros))
    identity = jnp.full_like(noises, jnp.eye(len(initial_mean)))
    looks = _Stretch(identity, nothing, *_squared(designs.mT, _Data(zeros, values, zeros)))
    whole = _all_stretches(_join(moves, looks))
    assert whole.data is not None
    spread, weights = jax.vmap(_initial_law, (0, 0, None))(whole.root, whole.data, initial_mean)
    response = _times(whole.transition, spread)
    return Filtered(whole.data.offset, response, whole.noise, weights, spread)


class _Data(NamedTuple):
    """The part of a stretch that depends on the observations.

    `tilt` is always 0. It carries the derivative that `values` misses where `root` gains rank.
    """

    offset: jax.Array
    values: jax.Array
    tilt: jax.Array


class _Stretch(NamedTuple):
    """Some steps with their observations, given the state x before them.

    The state after them is N(transition x + offset, noise). The observations have the likelihood
    N(values; rootᵀ x, I) exp(tilt · x).
    """

    transition: jax.Array
    noise: jax.Array
    root: jax.Array
    data: _Data | None


def _all_stretches(steps: _Stretch) -> _Stretch:
    zero = jnp.zeros(())
    data = None if steps.data is None else _Data(zero, zero, zero)
    return prefixes(_join, steps, _Stretch(jnp.eye(steps.noise.shape[-1]), zero, zero, data))


@jax.jit
def _join(first: _Stretch, second: _Stretch) -> _Stretch:
    """Condition the state between two stretches on the second's observations, and drop it."""
    identity, cross = jnp.eye(first.noise.shape[-1])[None], _times(first.noise, second.root)
    whitener = jax.vmap(inverse_root)(identity + _times(second.root.mT, cross))
    seen, gain = _times(second.root, whitener), _times(cross, whitener)
    kept = identity - _times(gain, seen.mT)
    # Joseph's form is a sum of squares, which survives observations far sharper than the noise.
    onward = _times(second.transition, kept)
    blur = _times(second.transition, _times(gain, whitener.mT))
    noise = _sandwich(onward, first.noise) + _times(blur, blur.mT) + second.noise
    data = None
    if first.data is not None and second.data is not None:
        (offset, values, tilt), later = first.data, second.data
        surprise = _times(whitener.mT, later.values - _times(second.root.mT, offset))
        pull = _times(kept.mT, later.tilt)
        middle = offset + _times(gain, surprise) + _times(first.noise, pull)
        data = _Data(
            _times(second.transition, middle) + later.offset,
            jnp.concatenate([values, surprise], axis=1),
            tilt + _times(first.transition.mT, pull),
        )
    root = jnp.concatenate([first.root, _times(first.transition.mT, seen)], axis=2)
    transition = _times(onward, first.transition)
    return _Stretch(transition, 0.5 * (noise + noise.mT), *_squared(root, data))


def _squared(root: jax.Array, data: _Data | None) -> tuple[jax.Array, _Data | None]:
    """The same likelihood with a square root, (T, d, d), from one of any width."""
    size, width = root.shape[1:]
    if width <= size:
        padding = (0, 0), (0, 0), (0, size - width)
        data = data and data._replace(values=jnp.pad(data.values, padding[1:]))
        return jnp.pad(root, padding), data
    if data is None:
        return jax.vmap(triangularise)(root), None
    lower = jax.vmap(triangularise)(jnp.concatenate([root, data.values[:, None]], axis=1))
    square, values = lower[:, :size, :size], lower[:, size, :size]
    is_flat = dot(square, jnp.eye(size)) == 0
    missed = jnp.where(is_flat, _times(root, data.values) - _times(square, values), 0.0)
    return square, _Data(data.offset, values, data.tilt + (missed - lax.stop_gradient(missed)))


def _initial_law(root: jax.Array, data: _Data, mean: jax.Array) -> tuple[jax.Array, jax.Array]:
    """S and w such that S (w + N(0, I)) is the law of N(mean, I) given a likelihood."""
    size = len(root)

    def project_out(rows: jax.Array, j: jax.Array) -> tuple[jax.Array, jax.Array]:
        direction = rows[j] * lax.rsqrt(dot(rows[j], rows[j]))
        found = jnp.append(direction[:size], dot(rows[size], direction))
        # One projection leaves rounding of the data's size, which can hide a vague prior.
        for _ in range(2):
            rows -= outer(dot(rows, direction), direction)
        return rows, found

    rows = jnp.block([[jnp.eye(size), root], [mean[None], data.values[None]]])
    found = sweep(project_out, rows, np.arange(size, dtype=np.int32))[1]
    return found[:, :size].T, found[:, size] + dot(found[:, :size], data.tilt)


def _sandwich(outside: jax.Array, inside: jax.Array) -> jax.Array:
    return _times(_times(outside, inside), outside.mT)


def _times(left: jax.Array, right: jax.Array) -> jax.Array:
    """Matrices times matrices or vectors: one operation to trace, where `matmul` is many."""
    return lax.dot_general(left, right, (((2,), (1,)), ((0,), (0,))), precision="highest")

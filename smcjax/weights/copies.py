"""Noticing that a part of the state with no noise of its own is down to a few values.

Resampling copies particles, and only noise parts the copies again. Without it they keep even
weights, so that the ESS shows nothing. Few values are no fault in themselves: the part may be
discrete or known, or its dynamics may draw every start to one point. To tell these apart, a run
follows a handful of particles, the probes, at a cost that does not grow with N.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from smcjax.core.annotations import Indices, LogWeights, Particles, Scalar
from smcjax.core.pytrees import take
from smcjax.weights.collapse import can_collapse, has_collapsed
from smcjax.weights.reductions import totals

_NUM_PROBES, _NUM_FIRST_PROBES = 4, 32
# A start is discrete if more than this share of its pairs tie. Given streams hold copies already.
_MOST_TIES, _MOST_TIES_IF_GIVEN = 1 / 200, 1 / 8
_LARGEST_COUNT = 2**20
# As shares of the first spread: a gap that matters, and what a part that has settled still travels.
_LEAST_GAP, _MOST_TRAVEL = 1e-4, 1e-2
_ROUNDING = 4  # in spacings of floats


class Trail(NamedTuple):
    """What the probes have shown of each of the D real components of the state.

    A run carries it as one array of shape (5, D), which a step updates by one kernel.

    Attributes:
        spread: The range of the first draws. It is 0 for a component that is discrete or known, or
            in which a step has since parted two copies or brought two values together.
        gap: The least distance between two probes when last they all differed.
        tied_at: The step after that one.
        longest_move, last_move: How far a probe has gone in one step.
    """

    spread: jax.Array
    gap: jax.Array
    tied_at: jax.Array
    longest_move: jax.Array
    last_move: jax.Array


def new_trail(first: Particles, are_given: bool = False) -> jax.Array | None:
    """The trail before any step, or None where there is nothing to follow."""
    reals = _reals(first)
    if not reals or not can_collapse(count := len(reals[0])):
        return None
    size = min(count, _NUM_FIRST_PROBES)
    values = _columns([lax.slice_in_dim(x, 0, count // size * size, count // size) for x in reals])
    ties = jnp.sum(values[None] == values[:, None], axis=(0, 1), dtype=values.dtype) - size
    is_varied = ties <= (_MOST_TIES_IF_GIVEN if are_given else _MOST_TIES) * size * (size - 1)
    if are_given:
        is_varied &= jnp.any((values % 1 != 0) | (abs(values) > _LARGEST_COUNT), axis=0)
    spread = jnp.where(is_varied, jnp.ptp(values, axis=0), 0)
    return jnp.stack(Trail(spread, *[jnp.zeros_like(spread)] * 4))


def followed(
    trail: jax.Array, old: Particles, ancestors: Indices | None, new: Particles, t: Scalar
) -> jax.Array:
    """The trail after step t, which grew `new` from `old[ancestors]`."""
    known, old, new = Trail(*trail), _reals(old), _reals(new)
    probes = _probes(len(new[0]))
    probes = [*probes, probes[0] + 1]  # most resamplers put copies side by side

    def row(leaves: list[jax.Array], index: Scalar | int) -> jax.Array:
        options = {"allow_negative_indices": False}
        return _columns([lax.dynamic_slice_in_dim(x, index, 1, **options) for x in leaves])[0]

    before = [row(old, i if ancestors is None else ancestors[i]) for i in probes]
    after = [row(new, i) for i in probes]
    pairs = list(itertools.combinations(range(_NUM_PROBES), 2))
    gap = functools.reduce(lax.min, (lax.abs(lax.sub(after[i], after[j])) for i, j in pairs))
    changes = (
        lax.ne(lax.eq(before[i], before[j]), lax.eq(after[i], after[j]))
        for i, j in [*pairs, (0, -1)]
    )
    parts_or_joins, move = functools.reduce(lax.bitwise_or, changes), abs(after[0] - before[0])
    rows = Trail(
        jnp.where(parts_or_joins, 0, known.spread),
        jnp.where(gap > 0, gap, known.gap),
        jnp.where(gap > 0, (t + 1).astype(trail.dtype), known.tied_at),
        jnp.maximum(known.longest_move, move),
        move,
    )
    return jnp.stack(rows)


def may_have_dwindled(trail: jax.Array, t: Scalar) -> Scalar:
    """Whether resampling has left two probes with one value after step t, which is cheap to see."""
    known = Trail(*trail)
    return jnp.any((known.spread > 0) & (known.tied_at <= t.astype(trail.dtype)))


def dwindled_at(
    trail: jax.Array, particles: Particles, log_weights: LogWeights, t: Scalar
) -> Scalar:
    """The step since which copies have left a part with a few values after step t, or -1.

    The weights have a mean of 1.
    """
    known, count, reals = Trail(*trail), len(log_weights), _reals(particles)
    values = _columns(reals).T
    probed = take(values.T, np.array(_probes(count), np.int32)).T
    is_copy = values[:, None] == probed[:, :, None]
    weights = jnp.exp(lax.stop_gradient(log_weights))
    copies, shares = totals(is_copy, jnp.where(is_copy, weights[None, None], 0))
    are_few = has_collapsed(count / jnp.mean(shares, axis=-1), count)
    # A value that only one particle has points to noise, with a floor or the like that many share.
    are_few &= jnp.all(copies > 1, axis=-1)

    eps = np.concatenate([np.full(x.size // count, jnp.finfo(x.dtype).eps) for x in reals])
    rounding = _ROUNDING * eps.astype(trail.dtype) * abs(probed[:, 0])
    were_apart = known.gap > jnp.maximum(min(_LEAST_GAP, 0.1 / count) * known.spread, rounding)
    travel = (t + 1).astype(trail.dtype) * (known.last_move - rounding)
    # A part that has come to rest has forgotten its start, unless nothing else ever varied.
    remembers = (known.longest_move == 0) | (travel > _MOST_TRAVEL * known.spread)
    is_lost = (known.spread > 0) & are_few & were_apart & (remembers | jnp.all(are_few))
    step = jnp.min(jnp.where(is_lost, jnp.minimum(known.tied_at.astype(jnp.int32), t), t + 1))
    return jnp.where(step > t, -1, step).astype(jnp.int32)


def few_valued_part(particles: Particles, log_weights: LogWeights) -> str | None:
    """On the host: the names of the components with a few values that are no counts, if any."""
    weights = np.exp(np.asarray(log_weights, float))
    found = []
    for path, leaf in jax.tree.leaves_with_path(particles):
        for rows in map(np.asarray, [leaf] if _is_real(leaf) else []):
            for index in np.ndindex(rows.shape[1:]):
                values, labels = np.unique(rows[:, *index].real, return_inverse=True)
                number = 1 / np.sum(np.bincount(labels, weights) ** 2)
                is_count = np.all((values % 1 == 0) & (abs(values) < _LARGEST_COUNT))
                if has_collapsed(number, len(weights)) and not is_count:
                    found.append(f"state{jax.tree_util.keystr(path)}{list(index) or ''}")
    return ", ".join(found[:3]) + (", ..." if found[3:] else "") or None


def _probes(count: int) -> list[int]:
    return [(2 * i + 1) * count // (2 * _NUM_PROBES) for i in range(_NUM_PROBES)]


def _is_real(leaf: jax.Array) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jnp.inexact) and leaf.size)


def _reals(particles: Particles) -> list[jax.Array]:
    return [lax.stop_gradient(x).real for x in jax.tree.leaves(particles) if _is_real(x)]


def _columns(leaves: list[jax.Array]) -> jax.Array:
    """Arrays of n rows side by side, shape (n, D)."""
    return lax.concatenate([x.reshape(len(x), -1).astype(float) for x in leaves], 1)

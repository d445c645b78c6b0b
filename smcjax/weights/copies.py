"""Noticing that a part of the state with no noise of its own is down to a few values.

Resampling copies particles, and only noise parts the copies again. Without it they keep even
weights, so that the ESS shows nothing. Few values are no fault in themselves: the part may be
discrete or known, or its dynamics may draw every start to one point. To tell these apart, a run
follows a handful of particles, the probes, over each stretch of steps between two resamplings.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from smcjax.core.annotations import LogWeights, Particles, Scalar
from smcjax.core.compiling import is_traced
from smcjax.core.platforms import by_platform, if_wanted
from smcjax.core.pytrees import take
from smcjax.weights.collapse import can_collapse, has_collapsed
from smcjax.weights.reductions import totals

_NUM_PROBES, _NUM_FIRST_PROBES = 4, 32
# A start is discrete if more than this share of its pairs tie. Given streams hold copies already.
_MOST_TIES, _MOST_TIES_IF_GIVEN = 1 / 200, 1 / 8
_FEWEST_VALUES = 3
_LARGEST_COUNT = 2**20
# As shares of the first spread: a gap that matters, and what a part that has settled still travels.
_LEAST_GAP, _MOST_TRAVEL = 1e-4, 1e-2
_ROUNDING = 4  # in spacings of floats


class Trail(NamedTuple):
    """What the probes have shown of each of the D real components of the state.

    A run carries it as one array of D columns, since each array costs a kernel.

    Attributes:
        spread: The range of the values at the first resampling. It is 0 for a component that was
            discrete or known, or in which the model has since parted two copies or joined two
            values. Until then it is minus the share of the pairs that may tie.
        gap, apart_at: The least distance between two probes when last they all differed, and when.
        longest_move, last_move: How far a probe has gone in a step, on average over a stretch.
        opened_at, probes: The first step of this stretch, and the values with which it began.
    """

    spread: jax.Array
    gap: jax.Array
    apart_at: jax.Array
    longest_move: jax.Array
    last_move: jax.Array
    opened_at: jax.Array
    probes: jax.Array

    @classmethod
    def of(cls, array: jax.Array) -> "Trail":
        return cls(*array[:6], probes=array[6:])  # type: ignore[misc]

    def array(self) -> jax.Array:
        return lax.concatenate([*(row[None] for row in self[:6]), self.probes], 0)

    def closed(self, particles: Particles, t: Scalar) -> "Trail":
        """At the end of a stretch, with the particles that step t is to go on from."""
        before, after, now = self.probes, _probed(particles), lax.full_like(self.gap, t)
        changes = lax.ne(lax.eq(before[None], before[:, None]), lax.eq(after[None], after[:, None]))
        gap, is_open = _least_gap(after), self.spread > 0
        move = lax.abs(after[0] - before[0]) / jnp.maximum(now - self.opened_at, 1)
        move = jnp.where(is_open, move, 0)
        return self._replace(
            spread=jnp.where(is_open & changes.any((0, 1)), 0, self.spread),
            gap=lax.select(gap > 0, gap, self.gap),
            apart_at=lax.select(gap > 0, now, self.apart_at),
            longest_move=lax.max(self.longest_move, move),
            last_move=lax.select(now > self.opened_at, move, self.last_move),
        )

    def opened(self, particles: Particles, t: Scalar) -> "Trail":
        """At the start of a stretch, with the particles that step t extends."""
        return self._replace(opened_at=lax.full_like(self.gap, t), probes=_probed(particles))

    def with_spread(self, particles: Particles) -> "Trail":
        """With the spread of these particles, if it has none yet."""

        def measure() -> jax.Array:
            count = len((reals := _reals(particles))[0])
            size = min(count, _NUM_FIRST_PROBES)
            values = _columns(take(reals, np.arange(size, dtype=np.int32) * (count // size)))
            ties = (values[None] == values[:, None]).sum((0, 1), dtype=values.dtype) - size
            is_varied = ties <= -self.spread * (size * (size - 1))
            is_varied &= ((lax.round(values) != values) | (abs(values) > _LARGEST_COUNT)).any(0)
            spread = values.max(0) - values.min(0)
            return jnp.where(is_varied & (spread > 0), spread, 0)

        return self._replace(spread=lax.cond(self.spread[0] < 0, measure, lambda: self.spread))


def new_trail(first: Particles, are_given: bool = False) -> jax.Array | None:
    """The trail before any step, or None where there is nothing to follow."""
    reals = list(filter(_is_real, jax.tree.leaves(first)))
    if not reals or not can_collapse(count := len(reals[0])):
        return None
    array = np.zeros((len(Trail._fields) + _NUM_PROBES, sum(x.size for x in reals) // count))
    array[0] = -(_MOST_TIES_IF_GIVEN if are_given else _MOST_TIES)
    return jnp.asarray(array, float)


def after_resampling(
    trail: jax.Array,
    old: Particles,
    copies: Particles,
    t: Scalar,
    is_online: bool,
    due: Scalar | bool = True,
) -> jax.Array:
    """The trail once step t has put copies in the place of the old particles.

    A GPU follows only online steps, as its loop would take half as many kernels again. `due` is
    the condition of a branch around this call. Where it is false the result is arbitrary.
    """
    old, copies = _reals(old), _reals(copies)

    def update(trail: jax.Array) -> jax.Array:
        # Unless they are tied to the trail, XLA moves the work on the particles out of its loop.
        return _updated(*lax.optimization_barrier((trail, old, copies, t)))

    # In most models noise soon shows in every component, and nothing is left to follow.
    def if_open(trail: jax.Array) -> jax.Array:
        return if_wanted(due & jnp.any(Trail.of(trail).spread != 0), update, trail)

    return by_platform(trail, cpu=if_open, gpu=update if is_online else lambda same: same)


def at_end_of_run(trail: jax.Array, first: Particles, last: Particles, t: Scalar) -> jax.Array:
    """The trail after step t. A GPU has followed nothing, but sees a part that never moves."""

    def of_constants(trail: jax.Array) -> jax.Array:
        known = Trail.of(trail).with_spread(first).opened(last, t + 1)
        was_drawn = jnp.any(_columns(_reals(first))[None] == known.probes[:, None], axis=1)
        spread = jnp.where(was_drawn.all(0), known.spread, 0)
        return known._replace(spread=spread, gap=spread, apart_at=known.opened_at).array()

    return by_platform(trail, cpu=lambda same: same, gpu=of_constants)


@jax.jit
def _updated(trail: jax.Array, old: Particles, copies: Particles, t: Scalar) -> jax.Array:
    return Trail.of(trail).closed(old, t).with_spread(old).opened(copies, t).array()


def may_have_dwindled(trail: jax.Array) -> Scalar:
    """Whether resampling has left two probes with one value, which is cheap to see."""
    known = Trail.of(trail)
    return jnp.any((known.spread > 0) & (_least_gap(known.probes) == 0))


def dwindled_at(
    trail: jax.Array, particles: Particles, log_weights: LogWeights, t: Scalar
) -> Scalar:
    """The step since which copies have left a part with a few values after step t, or -1.

    The weights have a mean of 1.
    """
    known = Trail.of(trail).closed(particles, t + 1)
    count, reals = len(log_weights), _reals(particles)
    values = _columns(reals).T
    probed = _probed(particles)[:_NUM_PROBES].T
    eps = np.concatenate([np.full(x.size // count, jnp.finfo(x.dtype).eps) for x in reals])
    rounding = _ROUNDING * eps.astype(trail.dtype) * abs(probed[:, 0])
    distances = abs(values[:, None] - probed[:, :, None])
    is_copy, weights = distances == 0, jnp.exp(lax.stop_gradient(log_weights))
    copies, near, shares = totals(
        is_copy, distances <= rounding[:, None, None], jnp.where(is_copy, weights[None, None], 0)
    )
    are_few = _are_few(count / jnp.mean(shares, axis=-1), count)
    # A value that only one particle has points to noise, with a floor or the like that many share.
    # Values that differ by mere rounding point to dynamics that draw them together.
    are_few &= jnp.all((copies > 1) & (near == copies), axis=-1)

    were_apart = known.gap > jnp.maximum(min(_LEAST_GAP, 0.1 / count) * known.spread, rounding)
    travel = (t + 1).astype(trail.dtype) * (known.last_move - rounding)
    # A part that has come to rest has forgotten its start, unless nothing else ever varied.
    remembers = (known.longest_move == 0) | (travel > _MOST_TRAVEL * known.spread)
    is_lost = (known.spread > 0) & are_few & were_apart & (remembers | jnp.all(are_few))
    step = jnp.min(jnp.where(is_lost, jnp.minimum(known.apart_at.astype(jnp.int32), t), t + 1))
    return jnp.where(step > t, -1, step).astype(jnp.int32)


def few_valued_part(particles: Particles, log_weights: LogWeights) -> str | None:
    """On the host: the names of the components with a few values that are no counts, if any."""
    if is_traced((particles, log_weights)):
        return None
    weights = np.exp(np.asarray(log_weights, float))
    found = []
    for path, leaf in jax.tree.leaves_with_path(particles):
        for rows in map(np.asarray, [leaf] if _is_real(leaf) else []):
            for index in np.ndindex(rows.shape[1:]):
                values, labels = np.unique(rows[:, *index].real, return_inverse=True)
                number = 1 / np.sum(np.bincount(labels, weights) ** 2)
                is_count = np.all((values % 1 == 0) & (abs(values) < _LARGEST_COUNT))
                if _are_few(number, len(weights)) and not is_count:
                    found.append(f"state{jax.tree_util.keystr(path)}{list(index) or ''}")
    return ", ".join(found[:3]) + (", ..." if found[3:] else "") or None


def _are_few(number: Any, count: int) -> jax.Array:
    # Unlike a dip of the ESS, a loss of values is for good, so few particles excuse less of it.
    return has_collapsed(number, count) | (number < min(_FEWEST_VALUES, count / 10))


def _probed(particles: Particles) -> jax.Array:
    """Evenly spaced particles, and the first one's neighbour: copies often lie side by side."""
    count = len((reals := _reals(particles))[0])
    spaced = np.arange(1, 2 * _NUM_PROBES, 2) * count // (2 * _NUM_PROBES)
    return _columns(take(reals, np.append(spaced, spaced[0] + 1).astype(np.int32)))


def _least_gap(probes: jax.Array) -> jax.Array:
    spaced = probes[:_NUM_PROBES]
    diagonal = np.where(np.eye(_NUM_PROBES), np.inf, 0).astype(probes.dtype)[:, :, None]
    return (lax.abs(spaced[None] - spaced[:, None]) + diagonal).min((0, 1))


def _is_real(leaf: jax.Array) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jnp.inexact) and leaf.size)


def _reals(particles: Particles) -> list[jax.Array]:
    return [lax.stop_gradient(x).real for x in jax.tree.leaves(particles) if _is_real(x)]


def _columns(leaves: list[jax.Array]) -> jax.Array:
    """Arrays of n rows side by side, shape (n, D)."""
    return lax.concatenate([x.reshape(len(x), -1).astype(float) for x in leaves], 1)

"""Running a failed model again, as far as its first bad step, to keep what that step saw."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from smcjax.core.annotations import Key, Particles, PyTree, Scalar, Series
from smcjax.core.partition import Packed, is_numeric
from smcjax.core.pytrees import any_element, is_key, take
from smcjax.core.status import Status
from smcjax.model import DynamicSystem, Model, unwrap
from smcjax.model.checks import promote
from smcjax.weights.resampling import draw_ancestors

_MOST_TRIALS = 8


class Cell(NamedTuple):
    """One number in a tree of arrays: the position of its leaf, and its place in that leaf."""

    leaf: int
    place: tuple[int, ...]
    path: tuple
    value: Any

    def name(self, tree: str, row: int | None = None) -> str:
        """As the user would write it, such as y['cases'][3, 1]."""
        place = ", ".join(map(str, self.place if row is None else (row, *self.place)))
        return f"{tree}{jax.tree_util.keystr(self.path)}{f'[{place}]' if place else ''}"


def cells(tree: PyTree, test: Callable[[np.ndarray], np.ndarray]) -> Iterator[Cell]:
    """The first few real numbers of each leaf that pass an elementwise test."""
    for number, (path, leaf) in enumerate(jax.tree.leaves_with_path(tree)):
        if _is_real(leaf):
            values = np.asarray(leaf)
            for place in map(tuple, np.argwhere(test(values))[:_MOST_TRIALS].tolist()):
                yield Cell(number, place, path, values[place])


def with_cell(tree: PyTree, cell: Cell, value: float) -> PyTree:
    """The tree with another value in one cell."""
    leaves, structure = jax.tree.flatten(tree)
    changed = np.array(leaves[cell.leaf])
    changed = changed.astype(float) if value % 1 and changed.dtype.kind in "iu" else changed
    changed[cell.place] = value
    leaves[cell.leaf] = changed
    return jax.tree.unflatten(structure, leaves)


def map_reals(function: Callable[[np.ndarray], np.ndarray], tree: PyTree) -> PyTree:
    """The tree with a function applied to its leaves of real numbers."""
    return jax.tree.map(lambda x: function(np.asarray(x)) if _is_real(x) else x, tree)


def negative_cause(tree: PyTree, is_sound: Callable[[PyTree], bool]) -> Cell | None:
    """A negative number in the tree, where without the signs of its leaf all is well."""
    leaves, structure = jax.tree.flatten(tree)
    for cell in {cell.leaf: cell for cell in reversed([*cells(tree, lambda x: x < 0)])}.values():
        flipped = [abs(leaf) if i == cell.leaf else leaf for i, leaf in enumerate(leaves)]
        if is_sound(jax.tree.unflatten(structure, flipped)):
            return cell
    return None


def is_undefined(log_weights: np.ndarray) -> np.ndarray:
    """Where a log weight is NaN or +inf."""
    return ~(np.asarray(log_weights) < np.inf)


@dataclass(frozen=True)
class Fault:
    """A step at which a weight was undefined, or all were zero.

    Attributes:
        system: What was run.
        y: The observation, or None in a simulation.
        t, row: The time of the step, and its row of the series. In a simulation both are t.
        start_keys, keys: Those with which each particle began, and took this step.
        before, after, log_weights: The particles on both sides of the step, and its weights.
    """

    system: DynamicSystem
    y: PyTree
    t: int
    row: int
    start_keys: jax.Array
    keys: jax.Array
    before: Particles
    after: Particles
    log_weights: np.ndarray

    @property
    def model(self) -> Model:
        return unwrap(self.system)

    @property
    def has_nan(self) -> bool:
        return bool(is_undefined(self.log_weights).any())

    def one(self) -> "Fault":
        """The fault of the first particle whose weight is undefined, which has no leading axis."""
        index = int(is_undefined(self.log_weights).argmax())
        parts = ("start_keys", "keys", "before", "after", "log_weights")
        own = {name: jax.tree.map(lambda x: x[index], getattr(self, name)) for name in parts}
        return replace(self, **own)

    def retried(self, **changes: PyTree) -> np.ndarray:
        """The log weights of the same draws with another `system`, `y` or state `before`."""
        new = replace(self, **changes)
        packed, before = Packed.of(new.system), new.before
        if new.t == 0 and "system" in changes:
            before = _begin(packed, new.start_keys, new.y)
        return np.asarray(_step(packed, new.keys, before, new.y, np.int32(new.t))[1])

    def reweighed(self, after: Particles) -> np.ndarray:
        """For a state-space model, the log weights had the step led to other states."""
        return np.asarray(_weigh(Packed.of(self.system), self.keys, after, self.y, self.t))


def first_fault(
    system: DynamicSystem,
    y: Series | None,
    length: int,
    num_particles: int,
    *,
    dies_at: int | None = None,
    start: Any = None,
) -> Fault | None:
    """Filter `length` rows, or simulate as many if `y` is None, and stop at the first fault.

    Args:
        dies_at: The one t at which weights that are all zero count as a fault, as a small run may
            die sooner than the user's. None is for any t, and -1 for none.
        start: The `WeightedStreams` from which the run went on.
    """
    packed, first = Packed.of(system), 0 if start is None else int(start.seen)
    start_keys = jax.random.split(jax.random.key(0), num_particles)
    if start is None:
        streams = _begin(packed, start_keys, jax.tree.map(lambda leaf: leaf[0], y))
        log_weights = jnp.zeros(num_particles, float)
    else:
        streams, log_weights = start.particles, jnp.asarray(start.log_weights, float)
    end = first + length if dies_at is None or dies_at < 0 else dies_at + 1
    deadly = first if dies_at is None else end if dies_at < 0 else dies_at
    last = _replay(packed, y, streams, log_weights, *map(np.int32, (first, end, deadly)))
    if last.status == Status.OK:
        return None
    t = int(last.t)
    row = jax.tree.map(lambda leaf: np.asarray(leaf)[t - first], y)
    keys = _keys(t, len(log_weights))
    found = last.before, last.after, np.asarray(last.log_weights)
    return Fault(system, row, t, t if y is None else t - first, start_keys, keys, *found)


class _Last(NamedTuple):
    t: Scalar
    status: Scalar
    before: Particles
    after: Particles
    log_weights: jax.Array


@jax.jit
def _replay(
    packed: Packed,
    y: Series | None,
    streams: Particles,
    log_weights: jax.Array,
    first: Scalar,
    end: Scalar,
    deadly: Scalar,
) -> _Last:
    count = len(log_weights)

    def advance(last: _Last) -> _Last:
        t = last.t + 1
        odds = jnp.where(jnp.max(last.log_weights) > -jnp.inf, last.log_weights, 0.0)
        key = jax.random.fold_in(jax.random.key(2), t)
        parents = draw_ancestors(key, odds - jnp.max(odds), "systematic", count)
        before = take(last.after, jnp.where(t == 0, jnp.arange(count, dtype="i4"), parents))
        after, new = _step(packed, _keys(t, count), before, take(y, t - first), t)
        after = jax.tree.map(lambda a, b: a.astype(b.dtype), after, before)
        has_died = (jnp.max(new) == -jnp.inf) & (t >= deadly)
        status = jnp.where(has_died, Status.ZERO_WEIGHTS, Status.OK)
        status = jnp.where(jnp.all(new < jnp.inf), status, Status.MODEL_NAN)
        return _Last(t, status.astype(jnp.int32), before, after, new)

    start = _Last(first - 1, jnp.int32(Status.OK), streams, streams, log_weights)
    return lax.while_loop(lambda s: (s.status == Status.OK) & (s.t + 1 < end), advance, start)


def _keys(t: Scalar | int, count: int) -> jax.Array:
    return jax.random.split(jax.random.fold_in(jax.random.key(1), t), count)


def _each(function: Callable[..., PyTree], keys: jax.Array, *trees: PyTree) -> PyTree:
    """`function` of one particle, or of each of many."""
    return (jax.vmap(function) if keys.ndim else function)(keys, *trees)


@jax.jit
def _begin(packed: Packed, keys: jax.Array, y: PyTree) -> Particles:
    streams = jax.tree.map(jnp.asarray, _each(packed.unpack().init, keys))
    return promote(streams, jax.eval_shape(_step, packed, keys, streams, y, np.int32(0))[0])


@jax.jit
def _step(
    packed: Packed, keys: jax.Array, streams: Particles, y: PyTree, t: Scalar
) -> tuple[Particles, jax.Array]:
    system = packed.unpack()
    if y is None:
        after = _each(functools.partial(system.from_prior, t=t), keys, streams)
        return after, _weigh(packed, keys, after, None, t)

    def extend(key: Key, stream: PyTree) -> tuple[PyTree, Scalar]:
        step = system.extend(key, stream, y, t)
        return step.stream, jnp.asarray(step.log_weight + step.log_ratio, float)

    return _each(extend, keys, streams)


@jax.jit
def _weigh(packed: Packed, keys: jax.Array, states: Particles, y: PyTree, t: Scalar) -> jax.Array:
    system = packed.unpack()

    def weigh(key: Key, x: PyTree) -> Scalar:
        if y is not None:
            return jnp.asarray(system.weigh(y, x, t), float)
        # A simulator may draw NaN for "missing", but its density is then still defined.
        drawn = system.model.sample_observation(jax.random.fold_in(key, 1), x, t)
        filled = jax.tree.map(lambda leaf: jnp.where(jnp.isnan(leaf), 1, leaf), drawn)
        is_broken = any_element(jnp.isnan, drawn) & jnp.isnan(system.weigh(filled, x, t))
        return jnp.where(is_broken | any_element(jnp.isnan, x), jnp.nan, jnp.zeros((), float))

    return _each(weigh, keys, states)


def _is_real(leaf: Any) -> bool:
    return is_numeric(leaf) and not is_key(leaf) and np.asarray(leaf).dtype.kind in "iuf"

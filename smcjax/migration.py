"""Resuming from a checkpoint that an earlier version wrote, when a loop's state has changed."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.inputs import PyTree
from smcjax.loop import Checkpoint
from smcjax.pytrees import is_key

_LAYOUT, _STATE = "layout", "state"


class StoredState(NamedTuple):
    """A checkpoint as plain arrays, with random keys as their words.

    `arrays` are in the order of the leaves of `(state, outputs)` when they were saved, and go by
    their dotted paths, as "0.walk.means". A file of layout 1 may have only "0", "1" and so on.
    """

    done: int
    arrays: dict[str, np.ndarray]


Migration: TypeAlias = Callable[[StoredState, PyTree], tuple[int, PyTree]]
"""From what was stored and a fresh `(state, outputs)`: the steps done, and such a pair."""


class LayoutError(ValueError):
    """A store holds other arrays than the loop needs. `stored` has them, for a migration."""

    def __init__(self, message: str, stored: StoredState) -> None:
        super().__init__(message)
        self.stored = stored


def migrating(
    checkpoint: Checkpoint | None, layout: int, migrations: Mapping[int, Migration]
) -> Checkpoint | None:
    """`checkpoint`, for a loop whose state is in its `layout`-th form.

    Raise `layout` whenever the state gains, loses or reshapes an array, or an array changes its
    meaning, and give a migration from each earlier layout. What was saved without this wrapper
    has layout 1. A migration for `layout` itself is tried when the shapes differ.
    """
    return None if checkpoint is None else _Migrating(checkpoint, layout, migrations)


def plain_arrays(state: PyTree) -> dict[str, jax.Array]:
    """The leaves by their dotted paths, with random keys as their words."""
    named = {}
    for i, (path, leaf) in enumerate(jax.tree.leaves_with_path(state)):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        named[f"{name}#{i}" if name in named else name] = (
            jax.random.key_data(leaf) if is_key(leaf) else leaf
        )
    return named


def restored(array: np.ndarray, like: jax.Array | np.ndarray) -> jax.Array | np.ndarray:
    """A stored array as the kind of leaf that `like` is: a key, or a NumPy or JAX array."""
    if isinstance(like, np.ndarray):
        return array
    if is_key(like):
        return jax.random.wrap_key_data(jnp.asarray(array), impl=jax.random.key_impl(like))
    return jnp.array(array)


@dataclasses.dataclass(frozen=True)
class _Migrating:
    """Stores the layout as one more leaf, so that any store can carry it."""

    store: Checkpoint
    layout: int
    migrations: Mapping[int, Migration]

    def save(self, done: int, total: int, state: PyTree) -> None:
        self.store.save(done, total, self._marked(state))

    def load(self, template: PyTree) -> tuple[int, PyTree] | None:
        try:
            saved = self.store.load(self._marked(template))
        except LayoutError as error:
            return self._migrate(error.stored, template, str(error))
        if saved is None:
            return None
        done, marked = saved
        if isinstance(marked, dict) and marked.get(_LAYOUT) == self.layout:
            return done, marked[_STATE]
        stored = StoredState(done, {k: np.asarray(v) for k, v in plain_arrays(marked).items()})
        return self._migrate(stored, template, "The checkpoint is from another version of smcjax.")

    def _marked(self, state: PyTree) -> dict[str, PyTree]:
        return {_LAYOUT: np.array(self.layout, np.int32), _STATE: state}

    def _migrate(self, stored: StoredState, template: PyTree, refusal: str) -> tuple[int, PyTree]:
        arrays = {name.removeprefix(f"{_STATE}."): a for name, a in stored.arrays.items()}
        layout = int(arrays.pop(_LAYOUT, 1))
        if layout > self.layout:
            raise ValueError("The checkpoint was written by a newer smcjax, which it needs.")
        if layout not in self.migrations:
            raise ValueError(refusal)
        done, state = self.migrations[layout](StoredState(stored.done, arrays), template)
        if _shapes(state) != _shapes(template):
            raise ValueError(refusal)
        # The loop donates its state, so no two leaves may share a buffer.
        return done, jax.tree.map(jnp.array, state)


def _shapes(state: PyTree) -> list[tuple[int, ...]]:
    return [jnp.shape(leaf) for leaf in jax.tree.leaves(state)]

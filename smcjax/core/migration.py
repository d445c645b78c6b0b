"""Resuming from a checkpoint that an earlier version wrote, when a loop's state has changed."""

import collections
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.core.annotations import PyTree
from smcjax.core.loop import Checkpoint
from smcjax.core.pytrees import is_key

_LAYOUT, _STATE = "layout", "state"
_MOST_NAMES_SHOWN = 4
_REMEDY = (
    "It is unchanged. Resume it with the settings, devices and version of smcjax that wrote it, "
    "or start again in another place."
)


class StoredState(NamedTuple):
    """A checkpoint as plain arrays, with random keys as their words.

    `arrays` are in the order of the leaves of `(state, outputs)` when they were saved, and go by
    their dotted paths, as "0.walk.means". A file of layout 1 may have only "0", "1" and so on.
    """

    done: int
    arrays: dict[str, np.ndarray]


Migration: TypeAlias = Callable[[StoredState, PyTree], tuple[int, PyTree]]
"""From what was stored and a fresh `(state, outputs)`: the steps done, and such a pair."""


class Earlier(NamedTuple):
    """An earlier layout of a loop's `(state, outputs)`, and how to go on from it.

    Attributes:
        template: From today's fresh pair, the pair as it was. Its leaves are arrays or
            `jax.ShapeDtypeStruct`s with the names, order, shapes and dtypes that were stored.
        convert: From the steps done, the stored pair laid out like that, and today's fresh pair:
            the steps done and the pair, as they are counted and laid out today.
    """

    template: Callable[[PyTree], PyTree]
    convert: Callable[[int, PyTree, PyTree], tuple[int, PyTree]]


def fields(**values: PyTree) -> Any:
    """A stand-in, in a template, for a class that had these fields. A dict would sort them."""
    return collections.namedtuple("Fields", list(values))(**values)


class LayoutError(ValueError):
    """The store `source` holds other arrays than the loop needs. `stored` has them."""

    def __init__(self, message: str, stored: StoredState, source: str = "The checkpoint") -> None:
        super().__init__(message)
        self.stored, self.source = stored, source


def migrating(
    checkpoint: Checkpoint | None, layout: int, migrations: Mapping[int, Earlier | Migration]
) -> Checkpoint | None:
    """`checkpoint`, for a loop whose state is in its `layout`-th form.

    Raise `layout` whenever the state gains, loses, renames, reorders or reshapes an array, or an
    array changes its meaning, and give an `Earlier` for each earlier layout. What was saved without
    this wrapper has layout 1. A migration for `layout` itself is tried when the arrays differ.

    A `Migration` suits a layout whose shapes cannot be known beforehand. It has to check the arrays
    itself, and a store that keeps only leaves can serve it only if their number is today's.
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


def laid_out_like(template: PyTree, stored: StoredState, source: str) -> PyTree:
    """The stored arrays in the template's structure, if they have its names, shapes and dtypes."""
    if difference := _difference(stored.arrays, plain_arrays(template)):
        raise LayoutError(f"{source} {difference}. {_REMEDY}", stored, source)
    leaves, structure = jax.tree.flatten(template)
    return jax.tree.unflatten(structure, map(restored, stored.arrays.values(), leaves))


def _difference(found: Mapping[str, Any], wanted: Mapping[str, Any]) -> str | None:
    """How the arrays that were found differ from those wanted, as the rest of a sentence."""
    has_names = list(found) != [str(i) for i in range(len(found))]
    if has_names and list(map(_bare, found)) != list(map(_bare, wanted)):
        extra, missing = _absent(found, wanted), _absent(wanted, found)
        parts = [f"{verb} {names}" for verb, names in [("has", extra), ("lacks", missing)] if names]
        detail = " and ".join(parts) or "has them in another order"
        return f"holds arrays of other names than this run needs: it {detail}"
    if len(found) != len(wanted):
        return f"holds {len(found)} arrays where this run needs {len(wanted)}"
    for array, (name, like) in zip(found.values(), wanted.items(), strict=True):
        if _kind(array) != _kind(like):
            detail = f"{name} is {_kind(array)}, not {_kind(like)}"
            return f"holds arrays of other shapes or dtypes than this run needs: {detail}"
    return None


def _bare(name: str) -> str:
    """Without the position that tells two leaves of one path apart, which a layout leaf shifts."""
    return name.partition("#")[0]


def _absent(names: Mapping[str, Any], among: Mapping[str, Any]) -> str:
    absent = [name for name in names if name not in among]
    rest = len(absent) - _MOST_NAMES_SHOWN
    return ", ".join(absent[:_MOST_NAMES_SHOWN]) + (f" ({rest} more)" if rest > 0 else "")


def _kind(array: Any) -> str:
    return f"{jnp.result_type(array)}{list(np.shape(array))}"


def _marked(layout: int, state: PyTree) -> dict[str, PyTree]:
    return {_LAYOUT: np.array(layout, np.int32), _STATE: state}


def _unmarked(stored: StoredState) -> tuple[int | None, StoredState]:
    """The layout and the other arrays. None means that what stands as the layout is not one."""
    if _LAYOUT not in stored.arrays:
        return 1, stored
    arrays = {name.removeprefix(f"{_STATE}."): a for name, a in stored.arrays.items()}
    number = np.asarray(arrays.pop(_LAYOUT))
    is_layout = number.shape == () and number.dtype.kind in "iuf" and number >= 1 and not number % 1
    return int(number) if is_layout else None, StoredState(stored.done, arrays)


def _earlier_template(earlier: Earlier, fresh: PyTree) -> PyTree:
    def as_array(leaf: Any) -> Any:
        return jnp.zeros(leaf.shape, leaf.dtype) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf

    return jax.tree.map(as_array, earlier.template(fresh))


def _with_earlier_names(stored: StoredState, earlier: PyTree, fresh: PyTree) -> StoredState:
    """An unpickled tree is made of today's classes, so a renamed field has today's name."""
    names, todays = plain_arrays(earlier), plain_arrays(fresh)
    if len(names) != len(stored.arrays):
        return stored
    pairs = zip(names, stored.arrays.items(), strict=True)
    arrays = {old if name in todays else name: array for old, (name, array) in pairs}
    return StoredState(stored.done, arrays)


@dataclasses.dataclass(frozen=True)
class _Migrating:
    """Stores the layout as one more leaf, so that any store can carry it."""

    store: Checkpoint
    layout: int
    migrations: Mapping[int, Earlier | Migration]

    def save(self, done: int, total: int, state: PyTree) -> None:
        self.store.save(done, total, _marked(self.layout, state))

    def load(self, template: PyTree) -> tuple[int, PyTree] | None:
        refusals: list[tuple[bool, ValueError]] = []
        failures: list[Exception] = []
        for guess in self._guesses(template):
            try:
                saved = self.store.load(guess)
            except LayoutError as error:
                return self._resume(error.stored, template, error.source)
            except Exception as error:  # a store of leaves may fail in any way on a wrong guess
                failures.append(error)
                continue
            if saved is None:
                if refusals or failures:  # never start again over a run that could not be read
                    break
                return None
            done, tree = saved
            stored = StoredState(done, plain_arrays(tree))  # type: ignore[arg-type]
            layout, bare = _unmarked(stored)
            is_current = layout == self.layout and _LAYOUT in stored.arrays
            if is_current and not _difference(bare.arrays, plain_arrays(template)):
                leaves = jax.tree.leaves(tree)[1:]
                return done, jax.tree.unflatten(jax.tree.structure(template), leaves)
            arrays = {name: np.asarray(leaf) for name, leaf in stored.arrays.items()}
            try:
                return self._resume(StoredState(done, arrays), template, None)
            except ValueError as error:
                refusals.append((isinstance(guess, dict) and layout == guess[_LAYOUT], error))
        if refusals:
            # That for the template of the stored layout tells what is really amiss.
            raise max(refusals, key=lambda refusal: refusal[0])[1]
        if len({(type(error), str(error)) for error in failures}) == 1:
            raise failures[0]  # the same for every guess, so not a matter of layout
        raise ValueError(
            "The checkpoint fits no layout that this version of smcjax knows for this run, so a "
            f"newer smcjax or a run with other settings wrote it. {_REMEDY}"
        ) from failures[0]

    def _guesses(self, fresh: PyTree) -> Iterator[PyTree]:
        """The templates to offer, since a store of leaves can fill none but the right one."""
        yield _marked(self.layout, fresh)
        first = fresh
        for layout, migration in sorted(self.migrations.items(), reverse=True):
            if isinstance(migration, Earlier):
                template = _earlier_template(migration, fresh)
                first = template if layout == 1 else first
                yield _marked(layout, template)
        yield first

    def _resume(self, marked: StoredState, fresh: PyTree, file: str | None) -> tuple[int, PyTree]:
        """`file` names a store that kept the names. Without it they were read from a tree."""
        (layout, stored), source = _unmarked(marked), file or "The checkpoint"
        if layout is None:
            raise ValueError(f"{source} holds other arrays than this run needs. {_REMEDY}")
        if layout > self.layout:
            raise ValueError(
                f"{source} has layout {layout}, and this call reads layouts up to {self.layout}. "
                f"A newer smcjax or another method wrote it. {_REMEDY}"
            )
        migration = self.migrations.get(layout)
        if layout == self.layout and (
            migration is None or not _difference(stored.arrays, plain_arrays(fresh))
        ):
            return stored.done, laid_out_like(fresh, stored, source)
        refusal = f"{source} is from another version of smcjax, or another run. {_REMEDY}"
        if migration is None:
            raise ValueError(refusal)
        if isinstance(migration, Earlier):
            template = _earlier_template(migration, fresh)
            stored = stored if file else _with_earlier_names(stored, template, fresh)
            old = laid_out_like(template, stored, source)
            done, state = migration.convert(stored.done, old, fresh)
        else:
            done, state = migration(stored, fresh)
        if _shapes(state) != _shapes(fresh):
            raise ValueError(refusal)
        return done, jax.tree.map(_own_copy, state, fresh)


def _own_copy(leaf: Any, like: Any) -> jax.Array:
    """The loop donates its state, so no two leaves may share a buffer."""
    return jnp.array(leaf) if is_key(like) else jnp.array(leaf, jnp.result_type(like))


def _shapes(state: PyTree) -> list[tuple[str, tuple[int, ...]]]:
    return [(name, np.shape(leaf)) for name, leaf in plain_arrays(state).items()]

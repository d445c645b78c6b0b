"""Carrying a user's pytree, whose leaves need not be arrays, into compiled code."""

import enum
import functools
import types
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from smcjax.core.annotations import PyTree, TreeStructure

_NUMERIC = (jax.Array, jax.ShapeDtypeStruct, np.ndarray, np.number, int, float, complex)


def is_numeric(leaf: object) -> bool:
    """Whether a leaf is traced. A lone bool is not, since it usually picks a branch."""
    if type(leaf) is float:  # the usual parameter, for which the tests below are slow
        return True
    if isinstance(leaf, np.ndarray):
        return leaf.dtype.kind not in "OUSMm"
    if isinstance(leaf, bool | enum.Enum):
        return False
    return isinstance(leaf, _NUMERIC) or hasattr(leaf, "aval") or hasattr(leaf, "__jax_array__")


class Skeleton(NamedTuple):
    """A tree without its numbers: its structure, and its other leaves with None for each number."""

    structure: TreeStructure
    static_leaves: tuple
    kind: type  # JAX 0.10 takes the structures of two registered dataclasses for equal

    def fill(self, numbers: Iterable[Any]) -> PyTree:
        """The tree, with these in the places of its numbers."""
        remaining = iter(numbers)
        leaves = [next(remaining) if leaf is None else leaf for leaf in self.static_leaves]
        return self.structure.unflatten(leaves)


def partition(tree: PyTree) -> tuple[list, Skeleton]:
    """The numbers and arrays of a tree, and the rest, which is hashable."""
    leaves, structure = jax.tree.flatten(tree)
    if not all(map(is_numeric, leaves)):
        leaves, structure = jax.tree.flatten(jax.tree.map(lift_tracers, tree))
    static_leaves = tuple(None if is_numeric(leaf) else _as_static(leaf) for leaf in leaves)
    numbers = [leaf for leaf, fixed in zip(leaves, static_leaves, strict=True) if fixed is None]
    return numbers, Skeleton(structure, static_leaves, type(tree))


def map_numbers(function: Callable[[list], Iterable[Any]], tree: PyTree) -> PyTree:
    """The tree with the list of its numbers passed through a function, and the rest as it is."""
    numbers, skeleton = partition(tree)
    return skeleton.fill(function(numbers))


def stop_gradient(tree: PyTree) -> PyTree:
    """`lax.stop_gradient` for a tree that may hold functions and strings."""
    return map_numbers(jax.lax.stop_gradient, tree)


@jax.tree_util.register_pytree_node_class
class Packed:
    """Any tree as one that JAX accepts: its numbers are the leaves, and the rest is static."""

    def __init__(self, numbers: Sequence[Any], skeleton: Skeleton) -> None:
        self.numbers, self.skeleton = numbers, skeleton

    @classmethod
    def of(cls, tree: PyTree) -> "Packed":
        return cls(*partition(tree))

    def unpack(self) -> PyTree:
        return self.skeleton.fill(self.numbers)

    def tree_flatten(self) -> tuple[Sequence[Any], Skeleton]:
        return self.numbers, self.skeleton

    @classmethod
    def tree_unflatten(cls, skeleton: Skeleton, numbers: Sequence[Any]) -> "Packed":
        return cls(numbers, skeleton)


def pack(tree: PyTree) -> PyTree:
    """`Packed.of(tree)`, or the tree itself if JAX accepts it as it is."""
    return tree if all(map(is_numeric, jax.tree.leaves(tree))) else Packed.of(tree)


def unpack(tree: PyTree) -> PyTree:
    """The inverse of `pack`."""
    return tree.unpack() if isinstance(tree, Packed) else tree


def _as_static(leaf: object) -> object:
    if isinstance(leaf, bool):
        return np.bool_(leaf)  # so that `~flag` is its negation, as it is for a traced one
    try:
        hash(leaf)
    except TypeError:
        raise ValueError(
            f"A {type(leaf).__name__} cannot be passed to compiled code, as it is neither numeric "
            "nor hashable. Convert it to an array of numbers, make it immutable, or declare its "
            "class with @smcjax.pytree."
        ) from None
    return leaf


def lift_tracers(leaf: object, enclosing: tuple = ()) -> object:
    """A function that closes over traced values, as a `Partial` whose leaves they are.

    A model built inside `fit` or `grad` may hold `lambda x: rate * x`. Were that static, the
    derivative rule of the likelihood would never see `rate`.
    """
    if not isinstance(leaf, types.FunctionType | functools.partial) or leaf in enclosing:
        return leaf
    try:
        captured, rebuild = _captured(leaf)
        values, structure = jax.tree.flatten(captured)
    except (TypeError, ValueError):  # an empty cell, or a dict whose keys cannot be sorted
        return leaf
    values = [lift_tracers(value, (*enclosing, leaf)) for value in values]
    traced = {i: value for i, value in enumerate(values) if _holds_tracer(value)}
    if not traced:
        return leaf

    def call(traced: dict[int, Any], /, *args: Any, **kwargs: Any) -> Any:
        merged = [traced.get(i, value) for i, value in enumerate(values)]
        return rebuild(*jax.tree.unflatten(structure, merged))(*args, **kwargs)

    return Partial(call, traced)


def _captured(function: types.FunctionType | functools.partial) -> tuple[tuple, Callable]:
    """The values that a function holds, and how to build it around others."""
    if isinstance(function, functools.partial):
        held = function.func, function.args, function.keywords
        return held, lambda inner, args, keywords: functools.partial(inner, *args, **keywords)

    def rebuild(contents: list, defaults: tuple | None, keywords: dict | None) -> Callable:
        cells = tuple(map(types.CellType, contents))
        copy = types.FunctionType(function.__code__, function.__globals__, None, defaults, cells)
        copy.__kwdefaults__ = keywords
        return copy

    contents = [cell.cell_contents for cell in function.__closure__ or ()]
    return (contents, function.__defaults__, function.__kwdefaults__), rebuild


def _holds_tracer(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))

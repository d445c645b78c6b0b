"""Small tools for pytrees of particles, and for declaring pytrees."""

import dataclasses
import functools
import pickle
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from smcjax.core.annotations import PyTree
from smcjax.core.partition import pack, unpack
from smcjax.core.printing import Printable

_Class = TypeVar("_Class", bound=type)


def static(**options: Any) -> Any:
    """Mark a field of a `pytree` class as part of the compiled program, such as a size.

    Its value has to be hashable, and a new value compiles again. The options are those of
    `dataclasses.field`. The mark also works in an `equinox.Module`.

    >>> @pytree
    ... class Lattice:
    ...     coupling: float
    ...     size: int = static(default=8)
    >>> jax.tree.leaves(Lattice(0.5))
    [0.5]
    """
    return dataclasses.field(metadata={"static": True}, **options)


def mixed(**options: Any) -> Any:
    """Mark a field that holds a user's pytree, whose leaves other than numbers are static."""
    return dataclasses.field(metadata={"mixed": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, mixed, dataclasses.field))
def pytree(cls: _Class) -> _Class:
    """Make a class a frozen dataclass whose fields, except the `static` ones, are pytree leaves.

    Arguments may be positional. `__post_init__` runs when an instance is built, and not when JAX
    rebuilds one around traced values. A pickle still opens after the class has gained a field with
    a default.

    >>> @pytree
    ... class Walk:
    ...     step_sd: float
    >>> float(jax.grad(lambda walk: walk.step_sd**2)(Walk(3.0)).step_sd)
    6.0
    """
    decorate = dataclasses.dataclass(frozen=True, repr=not issubclass(cls, Printable))
    fields = dataclasses.fields(decorate(cls))
    if issubclass(cls, Printable) and hasattr(cls.__repr__, "__wrapped__"):  # a generated one
        cls.__repr__ = Printable.__repr__  # type: ignore[method-assign]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    traced = [field.name for field in fields if field.name not in fixed]
    keys, names = [jax.tree_util.GetAttrKey(name) for name in traced], fixed + traced
    for field in fields:
        if field.metadata.get("mixed"):
            setattr(cls, field.name, _MixedField(field.name))
    if not hasattr(cls, "__setstate__"):
        cls.__setstate__ = restore_fields  # type: ignore[attr-defined]

    # JAX 0.10 takes any two classes from `register_dataclass` that have one layout for equal, and
    # `jit` may then run the other's program. So these classes are registered by hand, and count
    # the class of any dataclass that they hold, such as a user's model, as part of their structure.
    def flatten(node: Any) -> tuple[list, tuple]:
        values = vars(node)
        if fields and not values:  # pickled when the class had no field, so it got no state
            restore_fields(node, {})
        children = list(map(values.__getitem__, traced))
        kinds = tuple(filter(_is_users_dataclass, map(type, children)))
        return children, (tuple(map(values.__getitem__, fixed)), kinds)

    def flatten_with_keys(node: Any) -> tuple[list, tuple]:
        children, structure = flatten(node)
        return list(zip(keys, children, strict=True)), structure

    def unflatten(structure: tuple, children: Any) -> Any:
        node: object = object.__new__(cls)
        vars(node).update(zip(names, (*structure[0], *children), strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def restore_fields(node: Any, state: dict[str, Any] | tuple) -> None:
    """The `__setstate__` of a `pytree` class, whose fields may have changed since it was pickled.

    A new field gets its default. `_renamed_fields = {"old": "new"}` in the class renames one. For
    any other change, the class defines `__setstate__`, edits the state, and calls this.
    """
    values, slots = state if isinstance(state, tuple) else (state, {})
    renamed = getattr(type(node), "_renamed_fields", {})
    vars(node).update({renamed.get(name, name): value for name, value in (values or {}).items()})
    for name, value in slots.items():
        object.__setattr__(node, name, value)
    for field in dataclasses.fields(node):
        if field.name in vars(node):
            continue
        if field.default_factory is not dataclasses.MISSING:
            object.__setattr__(node, field.name, field.default_factory())
        elif field.default is not dataclasses.MISSING:
            object.__setattr__(node, field.name, field.default)
        elif field.init and field.name not in slots:
            raise pickle.UnpicklingError(
                f"This {type(node).__name__} was pickled without the field {field.name}, which has "
                "no default. Open it with the version of the class that wrote it."
            )


class _MixedField:
    """Stores a tree in the form that JAX accepts, and hands it back as the user wrote it."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, node: Any, owner: type | None = None) -> PyTree:
        return self if node is None else unpack(vars(node)[self.name])

    def __set__(self, node: Any, tree: PyTree) -> None:
        vars(node)[self.name] = pack(tree)


@functools.lru_cache(maxsize=1024)
def _is_users_dataclass(kind: type) -> bool:
    # JAX's own stand-ins for arrays can be dataclasses, and those must not change the structure.
    return dataclasses.is_dataclass(kind) and not kind.__module__.startswith(("jax.", "jaxlib."))


def is_key(leaf: object) -> bool:
    """Whether a leaf is an array of random keys."""
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def take(tree: PyTree, indices: ArrayLike) -> PyTree:
    """Index the first axis of every leaf. The indices have to be in range."""
    return jax.tree.map(
        lambda leaf: leaf.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False),
        tree,
    )


def select(condition: jax.Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    """`jnp.where` on every leaf, with `condition` matched to the leading axes."""
    return jax.tree.map(
        lambda a, b: jnp.where(leading(condition, jnp.ndim(a)), a, b), if_true, if_false
    )


def leading(values: jax.Array, ndim: int) -> jax.Array:
    """Add trailing axes, so that `values` broadcasts along the leading axes of an array."""
    return jnp.expand_dims(values, tuple(range(jnp.ndim(values), ndim)))


def any_element(test: Callable[[jax.Array], jax.Array], tree: PyTree) -> jax.Array:
    """Whether an elementwise test, such as `jnp.isnan`, holds anywhere in a tree."""
    return jnp.any(jnp.array([jnp.any(test(leaf)) for leaf in jax.tree.leaves(tree)]))


def leaf_name(path: tuple) -> str:
    """A leaf's keys joined by dots. A bare array is called "params"."""
    return jax.tree_util.keystr(path, simple=True, separator=".") or "params"

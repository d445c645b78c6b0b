"""Small tools for pytrees of particles, and for declaring pytrees."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from smcjax.inputs import PyTree

_Class = TypeVar("_Class", bound=type)


def static(**options: Any) -> Any:
    """A field that is part of the compiled program: a shape, a choice or a function."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: _Class) -> _Class:
    """Make a class a frozen dataclass whose fields, but for the static ones, are pytree leaves.

    JAX 0.10 takes any two classes from `register_dataclass` that have one layout for equal, and
    `jit` may then run the other's program. So these classes are registered by hand, and count the
    class of any dataclass that they hold, such as a user's model, as part of their structure.
    """
    fields = dataclasses.fields(dataclasses.dataclass(frozen=True)(cls))
    fixed = [field.name for field in fields if field.metadata.get("static")]
    traced = [field.name for field in fields if field.name not in fixed]
    keys = [jax.tree_util.GetAttrKey(name) for name in traced]

    def flatten(node: Any) -> tuple[list, tuple]:
        children = [getattr(node, name) for name in traced]
        kinds = tuple(type(child) for child in children if _is_dataclass_node(child))
        return children, (tuple(getattr(node, name) for name in fixed), kinds)

    def flatten_with_keys(node: Any) -> tuple[list, tuple]:
        children, structure = flatten(node)
        return list(zip(keys, children, strict=True)), structure

    def unflatten(structure: tuple, children: Any) -> Any:
        return cls(**dict(zip([*fixed, *traced], [*structure[0], *children], strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def _is_dataclass_node(value: Any) -> bool:
    # JAX's own stand-ins for arrays can be dataclasses, and those must not change the structure.
    return dataclasses.is_dataclass(value) and not jax.tree_util.all_leaves([value])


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

"""Refusing a derivative that would be wrong, in the words of the user's call."""

import functools

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from smcjax.core.annotations import PyTree
from smcjax.core.compiling import is_traced
from smcjax.core.partition import partition

_USE_THE_LIKELIHOOD = (
    "Differentiate smcjax.log_likelihood or Target.log_density instead, or pass the inputs "
    "through jax.lax.stop_gradient."
)


def refuse_gradient(
    call: str,
    tree: PyTree,
    cause: str = "its choices jump as the inputs move, and a derivative would miss that",
    remedy: str = _USE_THE_LIKELIHOOD,
) -> PyTree:
    """The same tree, which raises `ValueError` if it is differentiated. Use what it returns.

    It costs nothing outside a trace, and sees what a function in the tree closes over.
    """
    numbers, skeleton = partition(tree)
    # Concrete leaves stay concrete, for the checks that follow, and a key is not used up.
    moving = [leaf for leaf in numbers if _may_move(leaf)]
    if not moving:
        return tree
    guarded = iter(_refusing(f"{call} cannot be differentiated: {cause}. {remedy}", moving))
    return skeleton.fill(next(guarded) if _may_move(leaf) else leaf for leaf in numbers)


def without_derivative(values: PyTree, cause: PyTree, message: str) -> PyTree:
    """The same values, whose derivative is unknown wherever `cause` has one.

    Other parts of a result stay differentiable. So reverse mode raises `ValueError(message)`
    only if these values are used, and forward mode, which cannot tell, gives them NaN.
    """
    return _tied(message, values, cause) if is_traced(cause) else values


def _may_move(leaf: object) -> bool:
    return isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.inexact)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refusing(message: str, numbers: list) -> list:
    return numbers


@_refusing.defjvp
def _raise(message: str, *_: object) -> tuple[list, list]:
    raise ValueError(message)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _tied(message: str, values: PyTree, cause: PyTree) -> PyTree:
    return values


@functools.partial(_tied.defjvp, symbolic_zeros=True)
def _tie_tangents(message: str, inputs: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    moving = [leaf for leaf in jax.tree.leaves(tangents[1]) if not isinstance(leaf, SymbolicZero)]
    if not moving:
        return inputs[0], tangents[0]
    unknown = _unknown.bind(jnp.sum(moving[0]), message=message)

    def tangent(value: jax.Array, own: PyTree) -> PyTree:
        is_real = jnp.issubdtype(value.dtype, jnp.inexact)
        return jnp.broadcast_to(unknown.astype(value.dtype), value.shape) if is_real else own

    return inputs[0], jax.tree.map(tangent, inputs[0], tangents[0])


def _nan(tangent: jax.Array, *, message: str) -> jax.Array:
    return jnp.full_like(tangent, jnp.nan)


def _raise_if_used(cotangent: PyTree, _: object, *, message: str) -> list:
    raise ValueError(message)


# A linear map that cannot be transposed. JAX skips the transpose of what a result does not use.
_unknown = Primitive("unknown_tangent")
_unknown.def_impl(_nan)
_unknown.def_abstract_eval(lambda tangent, message: tangent)
mlir.register_lowering(_unknown, mlir.lower_fun(_nan, multiple_results=False))
batching.defvectorized(_unknown)
ad.deflinear2(_unknown, _raise_if_used)

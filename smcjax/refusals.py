"""Refusing a derivative that would be wrong, in the words of the user's call."""

import functools

import jax

from smcjax.annotations import PyTree
from smcjax.compiling import is_traced
from smcjax.partition import partition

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
    if not is_traced(numbers):
        return tree
    message = f"{call} cannot be differentiated: {cause}. {remedy}"
    # Concrete leaves stay concrete, for the checks that follow.
    traced = iter(_refusing(message, [leaf for leaf in numbers if is_traced(leaf)]))
    return skeleton.fill(next(traced) if is_traced(leaf) else leaf for leaf in numbers)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refusing(message: str, numbers: list) -> list:
    return numbers


@_refusing.defjvp
def _raise(message: str, *_: object) -> tuple[list, list]:
    raise ValueError(message)

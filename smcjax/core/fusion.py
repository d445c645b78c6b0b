"""Keeping XLA from repeating a random draw in every kernel that uses it."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from smcjax.core.annotations import Scalar
from smcjax.core.platforms import by_platform

_Output = TypeVar("_Output")


def once(compute: Callable[[], _Output], counter: Scalar) -> _Output:
    """`compute()`, stored for all its uses. `counter` is any traced integer that is not negative.

    On a CPU, the copies are most of a sampler's compile time, and a branch that is always taken
    prevents them. A GPU would wait for the host at that branch.
    """
    compute = jax.jit(compute)  # traced once for its three uses

    def nothing() -> _Output:
        return jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), jax.eval_shape(compute))

    return by_platform(cpu=lambda: lax.cond(counter >= 0, compute, nothing), gpu=compute)

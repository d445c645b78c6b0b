"""A model's samplers and densities as compiled functions of many draws, called from the host."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.checking.columns import Columns
from smcjax.core.annotations import PyTree
from smcjax.core.compiling import jit_with, older_emitters
from smcjax.core.partition import Packed

NUM_DRAWS = 512
"""In each call, so that one program serves them all."""


class Case(NamedTuple):
    """What draws are conditioned on: a row of the data, and the arguments that follow the key."""

    row: int
    given: tuple


@dataclasses.dataclass(frozen=True)
class Law:
    """The law that `model.sampler(key, *given)` draws from and `model.density(x, *given)` weighs.

    `columns` lays out a draw, in the shapes and types in which a filter would hold it.
    """

    model: Packed
    sampler: str
    density: str
    columns: Columns

    def draw(self, rng: np.random.Generator, given: tuple, count: int = NUM_DRAWS) -> np.ndarray:
        """At least `count` draws, as the rows of a matrix."""
        calls = range(0, count, NUM_DRAWS)
        draws = [call_with_keys(rng, self.model, self.sampler, given) for _ in calls]
        return np.concatenate([self.columns.matrix(part) for part in draws])

    def log_density(self, x: np.ndarray, given: tuple, swapped: bool = False) -> np.ndarray:
        """The density at each row of `x`. If `swapped`, `x` is its second argument."""
        values = []
        for start in range(0, len(x), NUM_DRAWS):
            rows = x[start : start + NUM_DRAWS]
            full = rows if len(rows) == NUM_DRAWS else np.resize(rows, (NUM_DRAWS, x.shape[1]))
            value = _weigh(self.density, swapped, self.model, self.columns.tree(full), given)
            values.append(np.asarray(value, float)[: len(rows)])
        return np.concatenate(values)


def call_with_keys(rng: np.random.Generator, model: Packed, method: str, given: tuple) -> PyTree:
    """`model.method(key, *given)` for `NUM_DRAWS` new keys."""
    return _draw(method, model, rng.integers(2**32, size=(NUM_DRAWS, 2), dtype=np.uint32), given)


def shapes_of(model: Packed, method: str, *arguments: PyTree) -> PyTree:
    """The shapes of `model.method(*arguments)`."""

    def call(model: Packed, *arguments: PyTree) -> PyTree:
        return jax.tree.map(jnp.asarray, getattr(model.unpack(), method)(*arguments))

    return jax.eval_shape(call, model, *arguments)


def any_key() -> jax.ShapeDtypeStruct:
    """The shape and type of a key that every sampler accepts."""
    return jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))


@functools.partial(jit_with, older_emitters, static_argnums=(0,))
def _draw(method: str, model: Packed, words: Any, given: tuple) -> PyTree:
    keys = jax.random.wrap_key_data(words, impl="threefry2x32")
    return jax.vmap(lambda key: getattr(model.unpack(), method)(key, *given))(keys)


@functools.partial(jit_with, older_emitters, static_argnums=(0, 1))
def _weigh(method: str, swapped: bool, model: Packed, draws: PyTree, given: tuple) -> jax.Array:
    def weigh(x: PyTree) -> jax.Array:
        arguments = (given[0], x, *given[1:]) if swapped else (x, *given)
        return jnp.asarray(getattr(model.unpack(), method)(*arguments), float)

    return jax.vmap(weigh)(draws)

"""Measuring states and data from an origin, near which float32 keeps a model's small steps."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from smcjax.core.annotations import PyTree, Scalar, Series
from smcjax.core.inputs import split_series
from smcjax.core.pytrees import mixed, pytree, take
from smcjax.model import DynamicSystem, Model, defines, rewrap, unwrap
from smcjax.sequential.adapters import adapter_of, as_system


class Data(NamedTuple):
    """A series, with what it takes to measure it from an origin.

    Attributes:
        y: Arrays with time first.
        remainder: What rounding to float32 took from `y`, if that matters.
        anchor: The rows from which a model chooses its origin, if not all of `y`.
    """

    y: Series
    remainder: Series | None = None
    anchor: Series | None = None

    @classmethod
    def of(cls, y: "Series | Data", model: Model) -> "Data":
        """The user's series, checked. It warns of rounding that the model cannot make good."""
        if isinstance(y, Data):
            return y
        return cls(*split_series(y, keeps_remainder=can_recentre(model))[:2])

    @property
    def length(self) -> int:
        """The number of observations, T."""
        return jax.tree.leaves(self.y)[0].shape[0]

    def row(self, t: Scalar) -> Self:
        """Observation t and its remainder."""
        return type(self)(*take((self.y, self.remainder), t))

    def less(self, origin: PyTree) -> Series:
        """`y` measured from an origin. The remainder is put back once the values are small."""
        if origin is None:
            return self.y
        y = shift(jax.tree.map(lambda leaf: jnp.asarray(leaf, float), self.y), origin, sign=-1)
        if self.remainder is None:
            return y
        # The barrier keeps XLA from adding two constants first.
        return jax.tree.map(jnp.add, y, lax.optimization_barrier(self.remainder))


@pytree
class Centred:
    """The system of the states less `origin` and the data less `data_origin`. None is zero."""

    system: DynamicSystem = mixed()
    origin: PyTree = None
    data_origin: PyTree = None


def can_recentre(model: Model) -> bool:
    """Whether the model offers an origin, and no wrapper around it sees its states."""
    adapter = adapter_of(model if isinstance(model, DynamicSystem) else as_system(model))
    return adapter is not None and defines(adapter.model, "recentred")


def centre(system: DynamicSystem, anchor: Series) -> Centred:
    """The system about the origin that its model chooses for these rows, if it chooses one."""
    uncentred = Centred(system)
    return _centre(uncentred, anchor) if can_recentre(system) else uncentred


def shift(tree: PyTree, origin: PyTree, sign: int = 1) -> PyTree:
    """A tree plus or minus an origin, which lacks its leading axes. None moves nothing."""
    if origin is None:
        return tree
    return jax.tree.map(lambda x, o: x + sign * jnp.broadcast_to(o, jnp.shape(x)), tree, origin)


def split_sum(offsets: PyTree, origin: PyTree) -> tuple[PyTree, PyTree]:
    """`offsets + origin`, and what rounding took from that sum."""
    whole = shift(offsets, origin)
    kept = offsets_from(origin, lax.stop_gradient(whole), None)
    lost = jax.tree.map(lambda x, y: jnp.nan_to_num(x - y), offsets, kept)
    return whole, lax.stop_gradient(lost)


def offsets_from(origin: PyTree, whole: PyTree, remainder: PyTree) -> PyTree:
    """The inverse of `split_sum`, about any origin nearby."""
    # Without the barrier XLA would cancel a constant origin against itself.
    offsets = shift(whole, lax.optimization_barrier(origin), sign=-1)
    return offsets if remainder is None else jax.tree.map(jnp.add, offsets, remainder)


@jax.jit
def _centre(uncentred: Centred, anchor: Series) -> Centred:
    model, origin, data_origin = unwrap(uncentred.system).recentred(anchor)  # type: ignore[attr-defined]
    return Centred(rewrap(uncentred.system, model), origin, data_origin)

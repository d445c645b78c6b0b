"""An exact change of the states that takes far origins out of the arithmetic.

A regressor such as Unix seconds is nearly a multiple of the level's design, and float32 loses the
difference. Moving centre × coefficient into the level leaves the model as it is, and the regressor
centred. Likewise the level is measured from an origin near the data.
"""

import dataclasses
from types import ModuleType
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.core.annotations import PyTree
from smcjax.core.pytrees import pytree
from smcjax.dglm.families.continuous import Normal
from smcjax.dglm.model import Model
from smcjax.dglm.system import Block, Components, System
from smcjax.dglm.transition import Dynamics, Sparsity
from smcjax.linalg import Array, dot, matmul, outer


class Shear(NamedTuple):
    """The centred states are θ + level × (centres · θ). Both vectors have shape (p,).

    `level` is the step of the state that raises η by 1 at all times, or zero if there is none.
    """

    level: Array
    centres: Array

    def matrix(self) -> Array:
        """The map as a matrix."""
        xp = array_module(self)
        return xp.eye(len(self.level)) + xp.outer(self.level, self.centres)

    def apply(self, system: System) -> System:
        """A system whose design is centred already, with its disturbances mapped too."""
        moved = outer(jnp.asarray(self.level), dot(system.loading.mT, jnp.asarray(self.centres)))
        return system._replace(loading=system.loading + moved)

    def undo(self, states: jax.Array, origin: jax.Array | float = 0.0) -> jax.Array:
        """The user's states (..., p), from centred ones whose level is measured from `origin`."""
        shift = origin - dot(states, jnp.asarray(self.centres))
        return states + outer(shift[..., None], jnp.asarray(self.level))[..., 0, :]

    def redo(self, states: jax.Array, origin: jax.Array) -> jax.Array:
        """The inverse of `undo`."""
        return Shear(self.level, -self.centres).undo(states, -origin)

    def undo_root(self, root: jax.Array) -> jax.Array:
        """The same for a square root (..., p, n) of a covariance."""
        level, centres = jnp.asarray(self.level), jnp.asarray(self.centres)
        return root - matmul(level[..., :, None], matmul(centres[..., None, :], root))


@pytree
class Centred:
    """A model in centred states, with the mean (p,) and the root (p, p) of the initial one.

    For the normal family the level is measured from `origin`, and `anchor` (p,) is the change of
    the initial state's standard normal numbers that raises the level alone by 1.
    """

    model: Model
    shear: Shear
    mean: Array
    root: Array
    origin: Array
    anchor: Array

    @classmethod
    def of(cls, model: Model) -> Self:
        components, shear = centre(model.components)
        xp = array_module([shear, [(b.initial_mean, b.initial_root) for b in components.blocks]])
        mean, root = initial_law(components, xp)
        level, matrix = xp.asarray(shear.level), xp.asarray(shear.matrix())
        mean, length = xp.sum(matrix * mean[None], axis=1), xp.sum(level**2)
        movable = (length > 0) & (type(model.family) is Normal)
        reading = xp.where(movable, level / xp.where(movable, length, 1.0), 0.0)
        origin = rounded(xp.sum(reading * mean))
        row = xp.sum(reading[:, None] * root, axis=0)
        variance = xp.sum(row**2)
        alone = xp.all((xp.sum(root * row[None], axis=1) == 0) | (level != 0)) & (variance > 0)
        anchor = xp.where(alone, row / xp.where(alone, variance, 1.0), 0.0)
        root = root + xp.outer(level, xp.sum(xp.asarray(shear.centres)[:, None] * root, axis=0))
        return cls(
            Model(model.family, components), shear, mean - origin * level, root, origin, anchor
        )

    def system_at(self, t: jax.Array) -> tuple[System, jax.Array]:
        """The system at one time, and its W in centred states, which is NaN if not valid."""
        system = self.model.system(t)
        unit_loading, variances = self.model.components.disturbances(t)
        loading = self.shear.apply(system._replace(loading=unit_loading)).loading
        variances = jnp.where(variances < 0, jnp.nan, variances)
        return system, matmul(loading * variances[None], loading.T)

    def dynamics(self, length: int) -> Dynamics:
        """The centred system over the first `length` times."""
        system = self.shear.apply(self.model.system(slice(0, length)))
        return Dynamics(system, Sparsity.of(self.model.components))


def rounded(values: Array) -> Array:
    """The values as JAX will hold them."""
    return values.astype(jax.dtypes.canonicalize_dtype(float)).astype(values.dtype)


def array_module(tree: PyTree) -> ModuleType:
    """NumPy where every value is known, so that set-up has float64 and compiles nothing."""
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
    return jnp if traced else np


def centre(components: Components) -> tuple[Components, Shear]:
    """The components with their designs centred, and the shear that goes with that."""
    xp = array_module([block.arrays for block in components.blocks])
    levels, centres = map(
        xp.concatenate, zip(*(_parts(b, xp) for b in components.blocks), strict=True)
    )
    is_level = (levels != 0) & (xp.cumsum(xp.where(levels != 0, 1, 0)) == 1)
    centres = xp.where(is_level | ~is_level.any(), 0.0, centres)
    blocks = []
    for block, states in zip(components.blocks, components.slices.values(), strict=True):
        design = xp.asarray(block.arrays["design"], float)
        design = design - xp.broadcast_to(centres[states], design.shape)
        blocks.append(dataclasses.replace(block, arrays=block.arrays | {"design": design}))
    return Components(tuple(blocks)), Shear(xp.where(is_level, levels, 0.0), centres)


def initial_law(components: Components, xp: ModuleType) -> tuple[Array, Array]:
    """`components.initial()` in the precision of `xp`."""
    means = [xp.asarray(block.initial_mean, float) for block in components.blocks]
    size = sum(map(len, means))
    rows = [
        xp.pad(xp.asarray(block.initial_root, float), [(0, 0), (states.start, size - states.stop)])
        for block, states in zip(components.blocks, components.slices.values(), strict=True)
    ]
    return xp.concatenate(means), xp.concatenate(rows)


def nearest_to_zero(values: Array, xp: ModuleType) -> Array:
    """The point of each column's range that is nearest to 0, so that no value grows from it."""
    return xp.clip(xp.zeros(values.shape[1:]), values.min(axis=0), values.max(axis=0))


def _parts(block: Block, xp: ModuleType) -> tuple[Array, Array]:
    """For each state: the step that would make it the level, and the centre of its design."""
    size = len(block.initial_mean)
    if block.lags or not size:
        return xp.zeros(size), xp.zeros(size)
    design = xp.asarray(block.arrays["design"], float).reshape(-1, size)
    transitions = xp.asarray(block.arrays["transition"], float).reshape(-1, size, size)
    as_identity = (transitions == xp.eye(size)[None]).all(axis=0)
    constant = (design == design[:1]).all(axis=0) & (design[0] != 0) & as_identity.all(axis=0)
    return (
        xp.where(constant, 1 / xp.where(constant, design[0], 1.0), 0.0),
        xp.where(as_identity.all(axis=1), nearest_to_zero(design, xp), 0.0),
    )

"""The one-dimensional mesh over which members of a batch, or particles, are spread."""

from collections.abc import Sequence

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from smcjax.core.inputs import PyTree

AXIS = "smcjax"


def device_mesh(devices: Sequence[jax.Device]) -> Mesh:
    """A mesh with one axis, along which the compiler decides what to communicate."""
    if not isinstance(devices, Sequence) or {type(device) for device in devices} != {jax.Device}:
        raise ValueError(f"devices must be a list such as jax.devices(), got {devices!r}.")
    return Mesh(np.array(devices), (AXIS,), axis_types=(jax.sharding.AxisType.Auto,))


def spread(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """Split the first axis of every leaf over the mesh, if there is one."""
    if mesh is None:
        return tree
    return lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec(AXIS)))

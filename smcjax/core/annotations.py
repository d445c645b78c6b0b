"""Names for the arrays and trees in signatures, with their shapes: N particles, T steps."""

from typing import Annotated, Any, TypeAlias

import jax

PyTree: TypeAlias = Any
TreeStructure: TypeAlias = Any  # a PyTreeDef, which type checkers cannot read

Key: TypeAlias = Annotated[jax.Array, "one random key"]
Seed: TypeAlias = Annotated[jax.Array, "uint32 (2,)"]
Scalar: TypeAlias = Annotated[jax.Array, "()"]
LogWeights: TypeAlias = Annotated[jax.Array, "float (N,)"]
Indices: TypeAlias = Annotated[jax.Array, "int32 (N,)"]
PerStep: TypeAlias = Annotated[jax.Array, "(T,)"]

Particles: TypeAlias = Annotated[PyTree, "arrays (N, ...)"]
Series: TypeAlias = Annotated[PyTree, "arrays, lists or pandas objects (T, ...)"]

"""Many draws of a pytree as one matrix, with a column for each real number in it."""

import math
from typing import NamedTuple, Self

import jax
import numpy as np

from smcjax.core.annotations import PyTree, TreeStructure


class Columns(NamedTuple):
    """The layout of one draw. A complex number takes two columns.

    Attributes:
        names: Of each column, such as `x['level'][1]`.
        dtypes: Of each column.
    """

    structure: TreeStructure
    leaves: list[jax.ShapeDtypeStruct]
    names: list[str]
    dtypes: list[np.dtype]

    @classmethod
    def of(cls, symbol: str, draw: PyTree) -> Self:
        """The layout of a tree of arrays or shapes, whose columns are named after `symbol`."""
        leaves, names, dtypes = [], [], []
        for path, leaf in jax.tree.leaves_with_path(draw):
            leaves.append(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype))
            dtype = np.dtype(leaf.dtype)
            parts = (".real", ".imag") if dtype.kind == "c" else ("",)
            for index in np.ndindex(leaf.shape):
                name = symbol + jax.tree_util.keystr(path) + (str(list(index)) if index else "")
                names += [name + part for part in parts]
                dtypes += [np.zeros((), dtype).real.dtype] * len(parts)
        return cls(jax.tree.structure(draw), leaves, names, dtypes)

    def matrix(self, draws: PyTree) -> np.ndarray:
        """Draws stacked on a first axis, as float64 of shape (draws, columns)."""
        blocks = []
        for leaf in map(np.asarray, jax.tree.leaves(draws)):
            rows = leaf.reshape(len(leaf), -1)
            blocks.append(rows.astype(complex).view(float) if leaf.dtype.kind == "c" else rows)
        return np.concatenate(blocks, axis=1, dtype=float)

    def tree(self, matrix: np.ndarray) -> PyTree:
        """The inverse of `matrix`."""
        leaves, start = [], 0
        for leaf in self.leaves:
            is_complex = leaf.dtype.kind == "c"
            stop = start + math.prod(leaf.shape) * (1 + is_complex)
            block, start = matrix[:, start:stop], stop
            block = np.ascontiguousarray(block).view(complex) if is_complex else block
            leaves.append(block.astype(leaf.dtype).reshape(len(matrix), *leaf.shape))
        return self.structure.unflatten(leaves)


def spacing(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The gap from each value to the next of its type, which is taken as 0 for integers."""
    if dtype.kind != "f":
        return np.zeros(np.shape(values))
    return np.spacing(np.abs(values).astype(dtype)).astype(float)

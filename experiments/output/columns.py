"""Pytrees as named arrays and columns, for data frames and stored files."""

import collections
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from smcjax.core.inputs import PyTree

if TYPE_CHECKING:
    import pandas as pd

_MAX_COLUMNS_AN_ARRAY = 64


def named_arrays(tree: PyTree) -> dict[str, np.ndarray]:
    """The leaves of a pytree by their dotted paths, as "records.moments.mean"."""
    named = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        is_key = jax.dtypes.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key)
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        named[name or "value"] = np.asarray(jax.random.key_data(leaf) if is_key else leaf)
    return named


def scalar_columns(tree: PyTree, leading: int = 1) -> dict[str, np.ndarray]:
    """A real array for each element after the `leading` axes of each leaf, as "mean[0]"."""
    columns: dict[str, np.ndarray] = {}
    for name, array in named_arrays(tree).items():
        shape = tuple(size for size in array.shape[leading:] if size != 1)
        if math.prod(shape) > _MAX_COLUMNS_AN_ARRAY:
            continue
        for index in np.ndindex(shape):
            label = f"{name}[{', '.join(map(str, index))}]" if index else name
            column = array.reshape(array.shape[:leading] + shape)[..., *index]
            if np.iscomplexobj(column):
                columns |= {f"{label}.real": column.real, f"{label}.imag": column.imag}
            else:
                columns[label] = column
    return columns


def run_levels(count: int) -> list[str]:
    """Names for the leading axes that a batch adds to a result."""
    return ["run"] if count == 1 else [f"run_{i}" for i in range(count)]


def stacked(tree: PyTree, levels: list[str]) -> "pd.DataFrame":
    """A table whose index runs over the leading axes, one level each."""
    import pandas as pd

    sizes = jax.tree.leaves(tree)[0].shape[: len(levels)]
    index = pd.MultiIndex.from_product(list(map(range, sizes)), names=levels)
    columns = scalar_columns(tree, len(levels))
    rows = index if len(levels) > 1 else index.get_level_values(0)
    return pd.DataFrame({name: column.ravel() for name, column in columns.items()}, index=rows)


def row_for_each_run(results: Any, own: Mapping[str, np.ndarray]) -> "pd.DataFrame":
    """A batch of results: the log likelihood, the `own` columns of their kind, and the status."""
    ending = {"status": results.status, "failed_at": results.failed_at}
    # An ordered mapping, because JAX sorts the keys of a plain one.
    columns = collections.OrderedDict(log_likelihood=results.log_likelihood, **own, **ending)
    return stacked(columns, run_levels(results.status.ndim))

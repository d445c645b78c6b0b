"""Results as named columns, for data frames and stored files."""

import collections
import math
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

import smcjax
from smcjax.inputs import PyTree
from smcjax.sequential.records import History
from smcjax.sequential.results import Result

if TYPE_CHECKING:
    import pandas as pd

_MAX_COLUMNS_AN_ARRAY = 64


def to_dataframe(result: Any, *, times: Any = None) -> "pd.DataFrame":
    """A result as a pandas table.

    A filter or rejection control gives a row a step, indexed by `times`, with the likelihood
    increment, the ESS and the records; what `smcjax.batch` returns gives a row a run. A posterior
    gives a row a draw, and a fit a row a step. Arrays of over 64 elements a row are left out.

    >>> model = smcjax.models.StochasticVolatility(mu=-1.0, phi=0.9, sigma=0.2)
    >>> result = smcjax.particle_filter(jax.random.key(0), model, [0.3, -0.5, 1.2], 100)
    >>> list(to_dataframe(result).columns)
    ['log_likelihood_increment', 'ess', 'resampled']
    """
    import pandas as pd

    result = jax.device_get(result)
    if isinstance(result, smcjax.Posterior):
        return _stacked(result.draws, [*_run_levels(result.status.ndim - 1), "chain", "draw"])
    if isinstance(result, Result | smcjax.FitResult) and result.status.ndim:
        return _stacked(_run_columns(result), _run_levels(result.status.ndim))
    if isinstance(result, smcjax.FitResult):
        return pd.DataFrame(fit_columns(result)).rename_axis("step")
    if isinstance(result, Result):
        require_one_a_step(result, times=times)
        index = pd.RangeIndex(len(result.ess), name="t") if times is None else times
        return pd.DataFrame(step_columns(result), index=index)
    sizes = {getattr(leaf, "shape", ())[:1] for leaf in jax.tree.leaves(result)}
    if len(sizes) == 1 and sizes != {()}:
        return _stacked(result, ["run"])
    raise ValueError(
        "to_dataframe takes a sampler's result, a fit, a posterior, or arrays with a batch as "
        f"their first axis, not this {type(result).__name__}."
    )


def require_one_a_step(result: Result, **series: Any) -> None:
    """Refuse series, other than None, whose length is not that of the run."""
    for name, values in series.items():
        if values is not None and len(values) != len(result.ess):
            raise ValueError(
                f"{name} has {len(values)} entries, but the run has {len(result.ess)} steps."
            )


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


def step_columns(result: Any) -> dict[str, np.ndarray]:
    """What a sampler reports at each step."""
    is_filter = isinstance(result, smcjax.FilterResult)
    fired = {"resampled": result.resampled} if is_filter else {"checkpoint": result.checkpoints}
    records = jax.tree.map(
        lambda part: None if isinstance(part, History) else part,
        result.records,
        is_leaf=lambda part: isinstance(part, History),
    )
    own = {"log_likelihood_increment": result.log_likelihood_increments, "ess": result.ess}
    return own | fired | scalar_columns(records)


def fit_columns(result: smcjax.FitResult) -> dict[str, np.ndarray]:
    """What a fit tried and found at each step."""
    own = {"log_likelihood": result.trace.log_likelihood, "skipped": result.trace.skipped}
    return scalar_columns(result.trace.params) | scalar_columns(own)


def _run_levels(count: int) -> list[str]:
    return ["run"] if count == 1 else [f"run_{i}" for i in range(count)]


def _run_columns(result: Result | smcjax.FitResult) -> dict[str, Any]:
    own: dict[str, Any]
    if isinstance(result, Result):
        own = {"final_ess": result.ess[..., -1], "min_ess": result.ess.min(axis=-1)}
    else:
        own = named_arrays(result.params)
    outcome = {"status": result.status, "failed_at": result.failed_at}
    # An ordered mapping, because JAX sorts the keys of a plain one.
    return collections.OrderedDict(log_likelihood=result.log_likelihood, **own, **outcome)


def _stacked(tree: PyTree, levels: list[str]) -> "pd.DataFrame":
    """A table whose index runs over the leading axes, one level each."""
    import pandas as pd

    sizes = jax.tree.leaves(tree)[0].shape[: len(levels)]
    index = pd.MultiIndex.from_product(list(map(range, sizes)), names=levels)
    columns = scalar_columns(tree, len(levels))
    rows = index if len(levels) > 1 else index.get_level_values(0)
    return pd.DataFrame({name: column.ravel() for name, column in columns.items()}, index=rows)

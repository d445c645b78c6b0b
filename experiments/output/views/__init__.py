"""Results as data frames and figures, with one module for each kind of result.

A module here names its class as `RESULT`, and defines any of

    to_dataframe(result, times) -> DataFrame
    to_dataframe_with_data(result, y, times) -> DataFrame
    plot(result, y, times, name) -> Figure

All get the result as NumPy arrays; `to_dataframe` may get a batch of them, and `plot` never does
where the module gives the `STATUS_AXES` of one result (0 by default). The nearest class wins.
Where a module sets `DATED`, `times` are by default the dates of the series that was run.
"""

import functools
import importlib
import pkgutil
from types import ModuleType
from typing import TYPE_CHECKING

import jax
import numpy as np
from numpy.typing import ArrayLike

from smcjax import dglm
from smcjax.core.inputs import PyTree
from smcjax.core.labels import Times, as_time_index, dates_of, in_time_order, times_of, with_times
from smcjax.experiments.output.columns import stacked
from smcjax.experiments.output.figures import to_png, with_plain_labels

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


def to_dataframe(
    result: PyTree, y: PyTree = None, *, times: ArrayLike | None = None
) -> "pd.DataFrame":
    """A result as a pandas table.

    A filter or rejection control gives a row a step, with the likelihood increment, the ESS and
    the records, and `smooth` one with the mean and band of each state. Their index is `times`, or
    else the dates of the pandas series that was run. What `smcjax.batch` returns gives a row a run.
    A posterior gives a row a draw, and a fit a row a step. Arrays of over 64 elements a row are
    left out.
    The posterior of a dynamic GLM with its data `y`, a forward filter and a forecast give a row a
    time, with the bands of the fitted mean and the components, or of the future observations.

    >>> import smcjax
    >>> model = smcjax.models.StochasticVolatility(mu=-1.0, phi=0.9, sigma=0.2)
    >>> result = smcjax.particle_filter(jax.random.key(0), model, [0.3, -0.5, 1.2], 100)
    >>> list(to_dataframe(result).columns)
    ['log_likelihood_increment', 'ess', 'resampled']
    """
    result, y, times = _on_host(result, y, times, "to_dataframe")
    if y is not None and (view := _view_of(result, "to_dataframe_with_data")):
        return view.to_dataframe_with_data(result, y, times)
    if y is not None and not isinstance(result, dglm.ForwardResult):
        raise ValueError(
            f"y is for the fit of a dynamic GLM, not for this {type(result).__name__}."
        )
    if view := _view_of(result, "to_dataframe"):
        return view.to_dataframe(result, times)
    sizes = {getattr(leaf, "shape", ())[:1] for leaf in jax.tree.leaves(result)}
    if len(sizes) == 1 and sizes != {()}:
        return stacked(result, ["run"])
    raise ValueError(
        "to_dataframe takes a sampler's result, a fit, a posterior, or arrays with a batch as "
        f"their first axis, not this {type(result).__name__}."
    )


def plot(
    result: PyTree, y: PyTree = None, *, times: ArrayLike | None = None, name: str = "y"
) -> "Figure":
    """A matplotlib figure of a result, which a notebook shows and `savefig` stores.

    For a filter or rejection control: the data `y` (called `name`), any recorded moments as a band
    of two standard deviations, and the ESS, against `times`. For a posterior: the trace and the
    histogram of each parameter. For a fit: the path of the likelihood and of each parameter.
    For the posterior of a dynamic GLM with `y`, or a forward filter: the fitted band and the
    components. For `smooth`: the band of each state. For a forecast: its band, after the last of
    `y`.

    >>> import smcjax
    >>> model = smcjax.models.StochasticVolatility(mu=-1.0, phi=0.9, sigma=0.2)
    >>> result = smcjax.particle_filter(jax.random.key(0), model, [0.3, -0.5, 1.2], 100)
    >>> [axes.get_ylabel() for axes in plot(result).axes]
    ['ESS']
    """
    result, y, times = _on_host(result, y, times, "plot")
    view = _view_of(result, "plot")
    if view is None or np.ndim(getattr(result, "status", 0)) > getattr(view, "STATUS_AXES", 0):
        raise ValueError(
            "plot takes one sampler's result, fit, posterior or forecast, and not "
            f"{type(result).__name__ if view is None else 'a batch'}."
        )
    figure = view.plot(result, y, times, name)
    # Notebooks show a figure by themselves only once pyplot has been used.
    figure._repr_png_ = lambda: to_png(figure)
    return with_plain_labels(figure)


def _on_host(
    result: PyTree, y: PyTree, times: ArrayLike | None, function: str
) -> tuple[PyTree, PyTree, ArrayLike | None]:
    """The result as NumPy arrays, with `y` and `times` in the order in which the rows were run."""
    known = times_of(result)
    result = with_times(jax.device_get(result), known)
    y, dates = in_time_order(y, quiet=True).y, dates_of(y).index
    if known is not None:
        dates = known.index
    elif dates is None and isinstance(result, dglm.ForwardResult | dglm.Posterior):
        dates = getattr(result.data, "times", Times()).index
    if times is None:
        return result, y, dates if hasattr(_view_of(result, function), "DATED") else None
    if dates is not None:
        times = _sorted_like(times, dates)
    return result, y, times


def _sorted_like(times: ArrayLike, dates: "pd.Index") -> ArrayLike:
    """`dates`, if `times` are those in the order that they had before the run sorted them."""
    import pandas as pd

    given = as_time_index(pd.Index(times)) if np.ndim(times) == 1 else None
    was_sorted = given is not None and not given.is_monotonic_increasing
    return (
        dates if given is not None and was_sorted and given.sort_values().equals(dates) else times
    )


def _view_of(result: object, function: str) -> ModuleType | None:
    candidates = (_views().get(kind) for kind in type(result).__mro__)
    return next((view for view in candidates if hasattr(view, function)), None)


@functools.cache
def _views() -> dict[type, ModuleType]:
    names = (entry.name for entry in pkgutil.iter_modules(__path__))
    modules = (importlib.import_module(f"{__name__}.{n}") for n in names if not n.startswith("_"))
    return {module.RESULT: module for module in modules}

"""A fit: the path of its search."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpy.typing import ArrayLike

import smcjax
from smcjax.core.inputs import PyTree
from smcjax.experiments.output.columns import (
    named_arrays,
    row_for_each_run,
    scalar_columns,
)
from smcjax.experiments.output.figures import MAX_PARAMETER_PANELS
from smcjax.experiments.report import new_figure

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

RESULT = smcjax.FitResult
STATUS_AXES = 1  # the starts of a batch are drawn together

_SETTLED = 0.25  # the share of the steps whose likelihood may run off the panel


def to_dataframe(fit: smcjax.FitResult, times: ArrayLike | None) -> "pd.DataFrame":
    """A row a step of the search, or for a batch the estimates of each run."""
    import pandas as pd

    if fit.status.ndim:
        return row_for_each_run(fit, named_arrays(fit.params))
    return pd.DataFrame(fit_columns(fit)).rename_axis("step")


def fit_columns(result: smcjax.FitResult) -> dict[str, np.ndarray]:
    """What a fit tried and found at each step."""
    own = {"log_likelihood": result.trace.log_likelihood, "skipped": result.trace.skipped}
    return scalar_columns(result.trace.params) | scalar_columns(own)


def plot(fit: smcjax.FitResult, y: PyTree, times: ArrayLike | None, name: str) -> "Figure":
    """The path of the likelihood and of each parameter, with the best estimate as a dotted line."""
    batch = np.ndim(fit.status)
    best = jax.device_get(fit.best()) if batch else fit
    estimates = scalar_columns(best.params, leading=0)
    paths = scalar_columns(fit.trace.params, leading=batch + 1)
    # Scalars come first, and the elements of arrays fill what room is left.
    labels = sorted(estimates, key=lambda label: "[" in label)[:MAX_PARAMETER_PANELS]
    lines: list[Any] = [("log likelihood", fit.trace.log_likelihood, best.log_likelihood)]
    lines += [(label, paths[label], estimates[label]) for label in labels]
    figure = new_figure(len(lines))
    panels = figure.subplots(len(lines), sharex=True, squeeze=False)[:, 0]
    for axes, (label, path, final) in zip(panels, lines, strict=True):
        axes.plot(path.T, linewidth=1)
        axes.axhline(float(final), color="0.5", linestyle=":")
        axes.set_ylabel(label)
        if batch and 0 < 50 * path.min() < path.max():
            axes.set_yscale("log")
    heights = best.trace.log_likelihood
    late = np.append(heights[int(_SETTLED * len(heights)) :], best.log_likelihood)
    if (late := late[np.isfinite(late)]).size:
        low, high = np.quantile(late, 0.05), late.max()
        depth = max(high - low, 2.0)
        panels[0].set_ylim(max(panels[0].get_ylim()[0], low - 4 * depth), high + depth / 2)
    panels[-1].set_xlabel("step")
    return figure

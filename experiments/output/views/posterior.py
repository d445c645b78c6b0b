"""The draws of Markov chains."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

import smcjax
from smcjax.core.inputs import PyTree
from smcjax.experiments.output.columns import run_levels, scalar_columns, stacked
from smcjax.experiments.output.figures import MAX_PARAMETER_PANELS
from smcjax.experiments.output.views._bands import as_axis, as_series, draw_data
from smcjax.experiments.report import new_figure

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

RESULT = smcjax.Posterior
DATED = True
STATUS_AXES = 1  # a status for each chain


def to_dataframe(posterior: smcjax.Posterior, times: ArrayLike | None) -> "pd.DataFrame":
    """A row a draw."""
    return stacked(posterior.draws, [*run_levels(posterior.status.ndim - 1), "chain", "draw"])


def plot(posterior: smcjax.Posterior, y: PyTree, times: ArrayLike | None, name: str) -> "Figure":
    """The trace and the histogram of each parameter, under any data."""
    draws = scalar_columns(posterior.draws, leading=2)
    # Scalars come first, and the elements of arrays fill what room is left.
    labels = sorted(draws, key=lambda label: "[" in label)[:MAX_PARAMETER_PANELS]
    if not labels:
        raise ValueError("This posterior has no parameters to plot, only long arrays.")
    count = len(labels) + (y is not None)
    figure = new_figure(count, 2)
    rows = figure.subplots(count, 2, squeeze=False, width_ratios=[3, 1], sharey="row")
    if y is not None:
        (axes, unused), rows = rows[0], rows[1:]
        for values in scalar_columns(y if isinstance(y, dict | tuple) else as_series(y)).values():
            draw_data(axes, np.arange(len(values)) if times is None else as_axis(times), values)
        axes.set(xlabel="time", ylabel=name)
        unused.remove()
    for label, (trace, histogram) in zip(labels, rows, strict=True):
        trace.plot(draws[label].T, linewidth=0.5, alpha=0.8)
        trace.set_ylabel(label)
        finite = draws[label][np.isfinite(draws[label])].astype(float)
        histogram.hist(finite, bins=40, orientation="horizontal", color="0.5")
    rows[-1, 0].set_xlabel("draw")
    return figure

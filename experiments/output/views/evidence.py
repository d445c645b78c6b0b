"""A weighted sample from a posterior, and how its evidence was reached."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from smcjax.core.annotations import PyTree
from smcjax.experiments.output.columns import run_levels, scalar_columns, stacked
from smcjax.experiments.output.figures import MAX_PARAMETER_PANELS
from smcjax.experiments.report import new_figure
from smcjax.tempering.results import EvidenceResult

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

RESULT = EvidenceResult
_COLUMNS = 3


def to_dataframe(result: EvidenceResult, times: ArrayLike | None) -> "pd.DataFrame":
    """A row a particle, with its weight, or for a batch a row a run."""
    if result.status.ndim:
        names = "log_evidence", "log_evidence_error", "status", "failed_at"
        columns = {name: getattr(result, name) for name in names}
        return stacked(columns, run_levels(result.status.ndim))[list(names)]
    return stacked(_named(result.particles), ["particle"]).assign(log_weight=result.log_weights)


def plot(result: EvidenceResult, y: PyTree, times: ArrayLike | None, name: str) -> "Figure":
    """The histogram of each parameter, and the exponents or the evidence batch by batch."""
    columns = scalar_columns(_named(result.particles))
    labels = sorted(columns, key=lambda label: "[" in label)[:MAX_PARAMETER_PANELS]
    count = len(labels) + 1
    rows, width = -(-count // _COLUMNS), min(count, _COLUMNS)
    figure = new_figure(rows, 2)
    for number, label in enumerate(labels, start=1):
        _draw_histogram(figure.add_subplot(rows, width, number), columns[label], result.log_weights)
        figure.axes[-1].set_xlabel(label)
    axes = figure.add_subplot(rows, width, count)
    if len(running := result.running_log_evidence) > 1:
        axes.plot(np.arange(len(running)) if times is None else times, running)
        axes.set(xlabel="batch", ylabel="log evidence")
    else:
        exponents = result.stages.exponent[: result.stages.num_moves]
        axes.plot(exponents, ".-")
        axes.set(xlabel="stage", ylabel="exponent", yscale="log" if len(exponents) else "linear")
    return figure


def _draw_histogram(axes: "Axes", values: np.ndarray, log_weights: ArrayLike) -> None:
    """A weighted histogram, without the far tails that would squeeze it into one bar."""
    weights, values = np.exp(np.asarray(log_weights, float)), values.astype(float)
    ends = np.quantile(values, [0.002, 0.998], weights=weights, method="inverted_cdf")
    axes.hist(values, bins=30, range=tuple(ends), weights=weights, color="0.5")
    axes.set_yticks([])


def _named(particles: PyTree) -> PyTree:
    """A bare array has the name that the printed summary gives it."""
    return {"params": particles} if isinstance(particles, np.ndarray) else particles

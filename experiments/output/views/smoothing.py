"""The paths of a smoother, as the band of each state."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

import smcjax
from smcjax import dglm
from smcjax.core.annotations import PyTree
from smcjax.experiments.output.columns import row_for_each_run, scalar_columns
from smcjax.experiments.output.figures import MAX_STATE_PANELS
from smcjax.experiments.output.views import _bands
from smcjax.experiments.report import new_figure

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

RESULT = smcjax.SmoothingResult
DATED = True


def to_dataframe(result: smcjax.SmoothingResult, times: ArrayLike | None) -> "pd.DataFrame":
    """A row a time, with the mean, sd and 95% band of each state; or for a batch a row a run."""
    if result.status.ndim:
        return row_for_each_run(result, {})
    columns: dict[str, ArrayLike] = {}
    for name, paths in _paths(result).items():
        columns |= {f"{name}.mean": paths.mean(axis=1), f"{name}.sd": paths.std(axis=1)}
        columns |= _bands.band_columns({name: _band(paths)})
    steps = np.arange(len(result.move_rates))
    return _bands.time_frame(columns | {"move_rate": result.move_rates}, times, steps)


def plot(result: smcjax.SmoothingResult, y: PyTree, times: ArrayLike | None, name: str) -> "Figure":
    """Any data, and the band of each state."""
    steps = np.arange(len(result.move_rates))
    axis = _bands.as_axis(_bands.one_a_step("times", times, steps))
    states = list(_paths(result).items())[:MAX_STATE_PANELS]
    if not states:
        raise ValueError("These states are too large to plot: draw a part of result.paths.")
    figure = new_figure(count := len(states) + (y is not None))
    panels = figure.subplots(count, sharex=True, squeeze=False)[:, 0]
    if y is not None:
        parts = y if isinstance(y, dict | tuple) else _bands.as_series(y)
        for values in scalar_columns(parts).values():
            _bands.draw_data(panels[0], axis, np.asarray(_bands.one_a_step("y", values, steps)))
        panels[0].set_ylabel(name)
    for axes, (label, paths) in zip(panels[-len(states) :], states, strict=True):
        _bands.draw_band(axes, axis, _band(paths), "smoothed median")
        axes.set_ylabel(label)
    _bands.finish(panels[-len(states)], panels[-1], axis)
    return figure


def _paths(result: smcjax.SmoothingResult) -> dict[str, np.ndarray]:
    columns = scalar_columns({"state": result.paths}, leading=2)
    return {name: paths.astype(float) for name, paths in columns.items()}


def _band(paths: np.ndarray) -> dglm.Band:
    return dglm.Band.of_draws(paths.T[None], 0.95)

"""The result of a filter or of rejection control, step by step."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpy.typing import ArrayLike

import smcjax
from smcjax.core.inputs import PyTree
from smcjax.experiments.output.columns import (
    row_for_each_run,
    scalar_columns,
)
from smcjax.experiments.output.figures import MAX_STATE_PANELS
from smcjax.experiments.output.views._bands import as_axis, format_dates
from smcjax.experiments.report import new_figure
from smcjax.sequential.records import History, Moments
from smcjax.sequential.results import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

RESULT = Result
DATED = True


def to_dataframe(result: Result, times: ArrayLike | None) -> "pd.DataFrame":
    """A row a step, or for a batch a row a run."""
    import pandas as pd

    if result.status.ndim:
        ess = np.asarray(result.ess)
        return row_for_each_run(result, {"final_ess": ess[..., -1], "min_ess": ess.min(axis=-1)})
    _require_one_a_step(result, times=times)
    index = pd.RangeIndex(len(result.ess), name="t") if times is None else times
    return pd.DataFrame(step_columns(result), index=index)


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


def plot(result: Result, y: PyTree, times: ArrayLike | None, name: str) -> "Figure":
    """The data, the recorded moments as bands, and the ESS."""
    _require_one_a_step(result, times=times)
    times = np.arange(len(result.ess)) if times is None else as_axis(times)
    bands = list(_recorded_bands(result.records).items())[:MAX_STATE_PANELS]
    count = (y is not None) + len(bands) + 1
    figure = new_figure(count)
    panels = list(figure.subplots(count, sharex=True, squeeze=False)[:, 0])
    if y is not None:
        axes = panels.pop(0)
        series = scalar_columns(y if isinstance(y, dict | tuple) else np.asarray(y))
        for values in series.values():
            _require_one_a_step(result, y=values)
            axes.plot(times, values, ".", markersize=3, color="0.3" if len(series) == 1 else None)
        axes.set_ylabel(name)
    for axes, (label, (mean, deviation)) in zip(panels, bands, strict=False):
        axes.fill_between(times, mean - 2 * deviation, mean + 2 * deviation, alpha=0.25, lw=0)
        axes.plot(times, mean, linewidth=1)
        axes.set_ylabel(f"{label} ± 2 sd")
    _draw_ess(panels[-1], result, times)
    format_dates(panels[-1], times)
    return figure


def _require_one_a_step(result: Result, **series: Any) -> None:
    """Refuse series, other than None, whose length is not that of the run."""
    for name, values in series.items():
        if values is not None and len(values) != len(result.ess):
            raise ValueError(
                f"{name} has {len(values)} entries, but the run has {len(result.ess)} steps."
            )


def _recorded_bands(records: Any) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """The mean and standard deviation of each component, from the last record of moments."""
    parts = jax.tree.leaves(records, is_leaf=lambda part: isinstance(part, Moments))
    for moments in reversed([part for part in parts if isinstance(part, Moments)]):
        means, variances = (scalar_columns({"state": part}) for part in moments)
        return {
            label: (mean, np.sqrt(variances[label]))
            for label, mean in means.items()
            if label in variances
        }
    return {}


def _draw_ess(axes: "Axes", result: Any, times: np.ndarray) -> None:
    is_filter = isinstance(result, smcjax.FilterResult)
    fired = result.resampled if is_filter else result.checkpoints
    axes.plot(times, result.ess, linewidth=1)
    if fired.any():
        label = "resampling" if is_filter else "checkpoint"
        axes.plot(times[fired], np.zeros(fired.sum()), "|", color="C1", label=label, clip_on=False)
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0)
    axes.set(ylabel="ESS", ylim=(0, 1.05 * len(result.log_weights)), xlabel="time")

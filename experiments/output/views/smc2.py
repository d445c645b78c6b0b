"""The posterior of SMC², observation by observation."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from smcjax.core.annotations import PyTree
from smcjax.experiments.output.columns import scalar_columns
from smcjax.experiments.output.figures import MAX_PARAMETER_PANELS, MAX_STATE_PANELS
from smcjax.experiments.output.views import evidence
from smcjax.experiments.output.views._bands import as_axis, format_dates
from smcjax.experiments.report import new_figure
from smcjax.sequential.records import Moments
from smcjax.tempering.results import SMC2Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

RESULT = SMC2Result
DATED = True


def to_dataframe(result: SMC2Result, times: ArrayLike | None) -> "pd.DataFrame":
    """A row an observation, or for a batch a row a run."""
    import pandas as pd

    if result.status.ndim:
        return evidence.to_dataframe(result, times)
    index = pd.RangeIndex(len(result.ess), name="t") if times is None else _times(result, times)
    return pd.DataFrame(step_columns(result), index=index)


def step_columns(result: SMC2Result) -> dict[str, np.ndarray]:
    """What is known after each observation."""
    columns: dict[str, ArrayLike] = {
        "log_evidence": result.running_log_evidence,
        "ess": result.ess,
        "num_state_particles": result.num_state_particles,
    }
    for label, (mean, sd) in (_bands(result.parameter_moments) | _state_bands(result)).items():
        columns |= {f"{label}.mean": mean, f"{label}.sd": sd}
    return {name: np.asarray(column) for name, column in columns.items()}


def plot(result: SMC2Result, y: PyTree, times: ArrayLike | None, name: str) -> "Figure":
    """The data, the filtered state and each parameter as bands, the ESS and the filters' size."""
    times = as_axis(_times(result, times))
    bands = list(_state_bands(result).items())[:MAX_STATE_PANELS]
    bands += list(_bands(result.parameter_moments).items())[:MAX_PARAMETER_PANELS]
    count = (y is not None) + len(bands) + 2
    figure = new_figure(-(-2 * count // 3))
    panels = list(figure.subplots(count, sharex=True))
    if y is not None:
        axes = panels.pop(0)
        for values in scalar_columns(y if isinstance(y, dict | tuple) else np.asarray(y)).values():
            axes.plot(times, values, ".", markersize=3)
        axes.set_ylabel(name)
    for axes, (label, (mean, sd)) in zip(panels, bands, strict=False):
        axes.fill_between(times, mean - 2 * sd, mean + 2 * sd, alpha=0.25, lw=0)
        axes.plot(times, mean, linewidth=1)
        axes.set_ylabel(f"{label}\n± 2 sd")
        # The first steps show a vague prior, which would flatten all the rest.
        low, high = (np.asarray(mean + k * sd)[len(mean) // 10 :] for k in (-3, 3))
        if np.isfinite([low.min(), high.max()]).all() and low.min() < high.max():
            axes.set_ylim(low.min(), high.max())
    panels[-2].plot(times, result.ess, linewidth=1)
    panels[-2].set(ylabel="ESS", ylim=(0, None))
    panels[-1].step(times, result.num_state_particles, where="post")
    top = 1.1 * result.num_state_particles.max()
    panels[-1].set(ylabel="particles\nin a filter", ylim=(0, top), xlabel="time")
    format_dates(panels[-1], times)
    return figure


def _times(result: SMC2Result, times: Any) -> Any:
    times = np.arange(len(result.ess)) if times is None else times
    if len(times) != len(result.ess):
        raise ValueError(
            f"times has {len(times)} entries, but the run has {len(result.ess)} steps."
        )
    return times


def _state_bands(result: SMC2Result) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    return _bands(Moments(*({"state": part} for part in result.state_moments)))


def _bands(moments: Moments) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    means, variances = map(scalar_columns, moments)
    return {name: (means[name], np.sqrt(variances[name])) for name in means if name in variances}

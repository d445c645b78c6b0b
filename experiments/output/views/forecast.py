"""A forecast of any model, as the band of each observed quantity."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

import smcjax
from smcjax import dglm
from smcjax.core.inputs import PyTree
from smcjax.core.labels import Times, times_of
from smcjax.experiments.output.columns import scalar_columns
from smcjax.experiments.output.views import _bands

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

RESULT = smcjax.Forecast


def to_dataframe(forecast: smcjax.Forecast, times: ArrayLike | None) -> "pd.DataFrame":
    """A row a future time. With several observed quantities, the columns carry their names."""
    if forecast.status.ndim:
        raise ValueError(
            "This is a batch of forecasts. Pick one: jax.tree.map(lambda x: x[i], it)."
        )
    first, *others = (bands := _observed(forecast)).values()
    return _bands.time_frame(
        _bands.band_columns(bands) if others else first.columns, times, first.index
    )


def plot(forecast: smcjax.Forecast, y: PyTree, times: ArrayLike | None, name: str) -> "Figure":
    """The band of the first observed quantity, after the last of the data `y`.

    `times` are those of any data, and then those of the future steps.
    """
    label, band = next(iter(_observed(forecast).items()))
    future, past, count = _bands.as_axis(band.index), None, len(band.median)
    if y is not None:
        parts = y if isinstance(y, dict | tuple) else _bands.as_series(y)
        series = next(iter(scalar_columns({"y": parts}).values()))
        is_dated = isinstance(forecast, dglm.Forecast) or times_of(forecast) is not None
        if is_dated and band.times.index is not None and hasattr(y, "iloc"):
            earlier = _bands.as_axis(y.index)
        else:
            earlier, future = (
                np.arange(len(series)),
                (band.times.start or len(series)) + np.arange(count),
            )
        past = earlier, series
    if times is not None:
        axis = _bands.as_axis(times)
        if len(axis) != count + (0 if past is None else len(past[1])):
            raise ValueError(
                f"times has {len(axis)} entries: give one for each of y, and then for each of "
                f"the {count} future steps."
            )
        future, past = axis[-count:], past and (axis[:-count], past[1])
    own = band.times.name if label == "y" else label
    return _bands.forecast_figure(future, band, own if name == "y" else name, past)


def _observed(forecast: smcjax.Forecast) -> dict[str, dglm.Band]:
    if isinstance(forecast, dglm.Forecast):
        return {"y": forecast.band()}
    paths = scalar_columns({"y": forecast.observations}, leading=2)
    if not paths:
        raise ValueError("This forecast observes too many quantities to show: use its interval().")
    times = times_of(forecast) or _own_times(forecast.observation_times)
    return {name: dglm.Band.of_draws(x.T[None], 0.95, times) for name, x in paths.items()}


def _own_times(times: ArrayLike | None) -> Times:
    """The numbers of the steps, or the times of a grid."""
    import pandas as pd

    if times is None:
        return Times()
    known = np.asarray(times)
    return Times(start=int(known[0])) if known.dtype.kind == "i" else Times(pd.Index(known))

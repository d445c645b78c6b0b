"""Series with bands, as the views of dynamic GLMs and of forecasts show them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax
import numpy as np
from numpy.typing import ArrayLike

from smcjax import dglm
from smcjax.core.labels import as_time_index
from smcjax.experiments.report import new_figure

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_COMPONENT_PANELS = 6


def one_a_step(name: str, values: ArrayLike | None, default: ArrayLike) -> ArrayLike:
    """`values`, which have to be as many as the `default` that stands in for None."""
    if values is not None and np.shape(values) != np.shape(default):
        raise ValueError(
            f"{name} has shape {np.shape(values)}, but the result has {np.size(default)} steps."
        )
    return default if values is None else values


def as_series(y: ArrayLike) -> np.ndarray:
    """Floats, with NaN for what pandas marks as missing."""
    return y.to_numpy(float, na_value=np.nan) if hasattr(y, "to_numpy") else np.asarray(y, float)


def as_axis(times: ArrayLike) -> np.ndarray:
    """Labels that matplotlib can place on an axis."""
    if hasattr(times, "get_indexer") and (dates := as_time_index(times)) is not None:
        times = dates
    if hasattr(times, "to_timestamp"):
        times = times.to_timestamp()
    if getattr(times, "tz", None) is not None:
        times = times.tz_localize(None)  # type: ignore[union-attr]
    axis = np.asarray(times)
    return axis if axis.dtype.kind in "iufM" else np.arange(len(axis))


def band_columns(bands: Mapping[str, dglm.Band]) -> dict[str, np.ndarray]:
    """Columns such as "level.median"."""
    return {f"{name}.{k}": x for name, band in bands.items() for k, x in band.columns.items()}


def time_frame(
    columns: Mapping[str, ArrayLike], times: ArrayLike | None, index: ArrayLike
) -> "pd.DataFrame":
    """A row a time."""
    import pandas as pd

    rows = pd.Index(one_a_step("times", times, index))
    return pd.DataFrame(
        columns, index=rows if rows.name or rows.nlevels > 1 else rows.rename("time")
    )


def draw_data(axes: "Axes", times: np.ndarray, y: np.ndarray) -> None:
    """The observations, as dots."""
    axes.plot(times, y, ".", markersize=3, color="0.3")


def draw_band(
    axes: "Axes", times: np.ndarray, band: dglm.Band, label: str, color: str = "C0"
) -> None:
    """The median as a line, in its band."""
    text = f"{label}, {band.probability:.0%} band"
    if len(times) == 1:
        reach = [band.median - band.low, band.high - band.median]
        axes.errorbar(times, band.median, reach, fmt="o", markersize=3, color=color, label=text)
        return
    axes.fill_between(times, band.low, band.high, alpha=0.25, lw=0, color=color)
    axes.plot(times, band.median, lw=1, color=color, label=text)


def frame(axes: "Axes", band: dglm.Band, start: int, y: np.ndarray | None = None) -> None:
    """Limit the axis to the band from `start` on, as a vague prior makes it huge before that."""
    widths = np.nan_to_num(band.high - band.low, nan=np.inf)
    usual = (np.arange(len(widths)) >= min(start, len(widths) // 2)) & (
        widths <= 5 * np.quantile(widths, 0.9, method="lower")
    )
    shown = np.concatenate([band.low[usual], band.high[usual], [] if y is None else y])
    if len(shown := shown[np.isfinite(shown)]) and (span := np.ptp(shown)):
        axes.set_ylim(shown.min() - 0.05 * span, shown.max() + 0.05 * span)


def finish(top: "Axes", bottom: "Axes", times: np.ndarray) -> None:
    """The legend above the first panel, and the time axis under the last."""
    top.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0, ncols=2)
    bottom.set_xlabel("time")
    format_dates(bottom, times)


def format_dates(axes: "Axes", times: np.ndarray) -> None:
    """Short labels, if the times are dates."""
    from matplotlib.dates import ConciseDateFormatter

    if times.dtype.kind == "M":
        axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))


def fit_figure(
    times: np.ndarray,
    y: np.ndarray,
    name: str,
    fitted: dglm.Band,
    components: Mapping[str, dglm.Band],
    vague_steps: int | None = None,
) -> "Figure":
    """The data with the fitted mean, and a panel for each component if there are several."""
    parts = list(components.items())[:_MAX_COMPONENT_PANELS] if len(components) > 1 else []
    figure = new_figure(1 + len(parts))
    panels = figure.subplots(1 + len(parts), sharex=True, squeeze=False)[:, 0]
    draw_data(panels[0], times, y)
    for axes, (label, band) in zip(panels, [(name, fitted), *parts], strict=True):
        draw_band(axes, times, band, "mean" if vague_steps is None else "filtered mean")
        axes.set_ylabel(label)
        if vague_steps is not None:
            frame(axes, band, vague_steps, y if band is fitted else None)
    finish(panels[0], panels[-1], times)
    return figure


def forecast_figure(
    times: np.ndarray,
    band: dglm.Band,
    name: str,
    past: tuple[np.ndarray, np.ndarray] | None,
    fitted: dglm.Band | None = None,
) -> "Figure":
    """A forecast, after the last of the `past` times and observations."""
    figure = new_figure()
    axes, recent = figure.subplots(), slice(-max(5 * len(times), 30), None)
    if past is not None:
        draw_data(axes, past[0][recent], past[1][recent])
        if fitted is not None:
            last = jax.tree.map(lambda x: x[..., recent], fitted)
            draw_band(axes, past[0][recent], last, "mean")
    draw_band(axes, times, band, "forecast", "C1")
    axes.set_ylabel(name)
    finish(axes, axes, times)
    return figure

"""Plots of results. Figures are made without pyplot, so they need no display."""

import io
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

import smcjax
from smcjax.experiments.display import printable
from smcjax.experiments.frames import require_one_a_step, scalar_columns
from smcjax.experiments.report import new_figure
from smcjax.sequential.records import Moments
from smcjax.sequential.results import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_PANELS = 4
_MAX_PARAMETERS = 8


def plot(result: Any, y: Any = None, *, times: Any = None, name: str = "y") -> "Figure":
    """A matplotlib figure of a result, which a notebook shows and `savefig` stores.

    For a filter or rejection control: the data `y` (called `name`), any recorded moments as a band
    of two standard deviations, and the ESS, against `times`. For a posterior: the trace and the
    histogram of each parameter. For a fit: the path of the likelihood and of each parameter.

    >>> model = smcjax.models.StochasticVolatility(mu=-1.0, phi=0.9, sigma=0.2)
    >>> result = smcjax.particle_filter(jax.random.key(0), model, [0.3, -0.5, 1.2], 100)
    >>> [axes.get_ylabel() for axes in plot(result).axes]
    ['ESS']
    """
    result = jax.device_get(result)
    if isinstance(result, Result) and not result.status.ndim:
        figure = _plot_steps(result, y, times, name)
    elif isinstance(result, smcjax.Posterior) and result.status.ndim == 1:
        figure = _plot_draws(result)
    elif isinstance(result, smcjax.FitResult) and not result.status.ndim:
        figure = _plot_fit(result)
    else:
        raise ValueError(
            "plot takes one sampler's result, fit or posterior, and not "
            f"{'a batch' if hasattr(result, 'status') else type(result).__name__}."
        )
    # Notebooks show a figure by themselves only once pyplot has been used.
    figure._repr_png_ = lambda: _png(figure)  # type: ignore[attr-defined]
    return with_plain_labels(figure)


def with_plain_labels(figure: "Figure") -> "Figure":
    """Keep titles, axis labels and legends, which may quote a file, from being read as maths."""
    texts = list(figure.texts)
    for axes in figure.axes:
        legend = axes.get_legend()
        texts += [axes.title, axes.xaxis.label, axes.yaxis.label, *axes.texts]
        texts += legend.get_texts() if legend else []
    for text in texts:
        text.set(text=printable(text.get_text()), parse_math=False, usetex=False)
    return figure


def _png(figure: "Figure") -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()


def _plot_steps(result: Any, y: Any, times: Any, name: str) -> "Figure":
    require_one_a_step(result, times=times)
    times = np.arange(len(result.ess)) if times is None else np.asarray(times)
    bands = list(_recorded_bands(result.records).items())[:_MAX_PANELS]
    count = (y is not None) + len(bands) + 1
    figure = new_figure(count)
    panels = list(figure.subplots(count, sharex=True, squeeze=False)[:, 0])
    if y is not None:
        axes = panels.pop(0)
        series = scalar_columns(y if isinstance(y, dict | tuple) else np.asarray(y))
        for values in series.values():
            require_one_a_step(result, y=values)
            axes.plot(times, values, ".", markersize=3, color="0.3" if len(series) == 1 else None)
        axes.set_ylabel(name)
    for axes, (label, (mean, deviation)) in zip(panels, bands, strict=False):
        axes.fill_between(times, mean - 2 * deviation, mean + 2 * deviation, alpha=0.25, lw=0)
        axes.plot(times, mean, linewidth=1)
        axes.set_ylabel(f"{label} ± 2 sd")
    _draw_ess(panels[-1], result, times)
    if times.dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        axis = panels[-1].xaxis
        axis.set_major_formatter(ConciseDateFormatter(axis.get_major_locator()))
    return figure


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


def _plot_fit(fit: smcjax.FitResult) -> "Figure":
    """The path of the likelihood and of each parameter, with the final value as a dotted line."""
    estimates = list(scalar_columns(fit.params, leading=0).items())[:_MAX_PARAMETERS]
    paths = scalar_columns(fit.trace.params)
    lines: list[Any] = [("log likelihood", fit.trace.log_likelihood, fit.log_likelihood)]
    lines += [(label, paths[label], estimate) for label, estimate in estimates]
    figure = new_figure(len(lines))
    panels = figure.subplots(len(lines), sharex=True, squeeze=False)[:, 0]
    for axes, (label, path, final) in zip(panels, lines, strict=True):
        axes.plot(path, linewidth=1)
        axes.axhline(float(final), color="0.5", linestyle=":")
        axes.set_ylabel(label)
    panels[-1].set_xlabel("step")
    return figure


def _plot_draws(posterior: Any) -> "Figure":
    draws = scalar_columns(posterior.draws, leading=2)
    # Scalars come first, and the elements of arrays fill what room is left.
    labels = sorted(draws, key=lambda label: "[" in label)[:_MAX_PARAMETERS]
    if not labels:
        raise ValueError("This posterior has no parameters to plot, only long arrays.")
    figure = new_figure(len(labels), 2)
    rows = figure.subplots(len(labels), 2, squeeze=False, width_ratios=[3, 1], sharey="row")
    for label, (trace, histogram) in zip(labels, rows, strict=True):
        trace.plot(draws[label].T, linewidth=0.5, alpha=0.8)
        trace.set_ylabel(label)
        finite = draws[label][np.isfinite(draws[label])].astype(float)
        histogram.hist(finite, bins=40, orientation="horizontal", color="0.5")
    rows[-1, 0].set_xlabel("draw")
    return figure

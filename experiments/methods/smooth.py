"""The states given all the data, by backward simulation, and a forecast if asked for."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pydantic

import smcjax
from smcjax.experiments.job import Job
from smcjax.experiments.methods import _sampling as sampling
from smcjax.experiments.options import Count
from smcjax.experiments.output.columns import named_arrays, scalar_columns
from smcjax.experiments.report import Report, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEVELS = {"5%": 0.05, "median": 0.5, "95%": 0.95}
_MAX_STATE_PANELS = 4


class Options(sampling.SamplerOptions):
    """The options of `smcjax.smooth`, and how many steps to forecast."""

    resampler: sampling.Resampler = "systematic"
    num_paths: Count | None = None
    num_moves: Count = 2
    forecast: pydantic.NonNegativeInt = 0


def run(job: Job, options: Options) -> Report:
    """Draw paths, and summarise them at each step."""
    smooth_key, forecast_key = jax.random.split(job.key)
    result = smcjax.smooth(
        smooth_key,
        options.system(job.model),
        job.y,
        options.num_particles,
        num_paths=options.num_paths,
        num_moves=options.num_moves,
        progress=job.progress("Smoothing"),
        resampler=options.resampler,
        **options.sampler_options(),
    )
    result = jax.device_get(result)
    count = jax.tree.leaves(result.paths)[0].shape[1]
    move_rate = result.move_rates.sum() / max(len(job.data) - 1, 1)
    report = Report(job.title, values={"log_likelihood": result.log_likelihood})
    report.values.update(move_rate=move_rate, status=smcjax.Status(int(result.status)).name)
    rows = [
        ["log likelihood", f"{result.log_likelihood:.3f}"],
        ["paths", count],
        ["share that move at a step", move_rate],
    ]
    report.add_table("Backward simulation", ["", "value"], rows)
    report.check(result)
    if report.failure:
        return report
    arrays = {"paths": result.paths, "y": job.y, "true_states": job.data.states}
    past, future = _summaries({"state": result.paths}), {}
    observed = scalar_columns({"y": job.y})
    report.frames["smoothed"] = {"time": job.data.axis, **observed, **_columns(past)}
    if options.forecast:
        last = jax.tree.map(lambda paths: paths[-1], result.paths)
        streams = smcjax.WeightedStreams(last, jax.numpy.zeros(count), len(job.data))
        drawn = smcjax.forecast(forecast_key, job.model, streams, options.forecast)
        report.check(drawn)
        arrays["forecast"] = {"state": drawn.states, "y": drawn.observations}
        future = _summaries(arrays["forecast"])
        report.frames["forecast"] = {"ahead": 1 + np.arange(options.forecast), **_columns(future)}
    report.arrays = named_arrays(arrays)
    report.figures["smooth"] = lambda: _plot(job, observed, past, future)
    return report


def memory(job: Job, options: Options) -> dict[str, int]:
    """The filter's history, and the paths."""
    paths = sampling.working_bytes(job, options.num_paths or options.num_particles)
    needs = {
        "method.num_particles": len(job.data) * sampling.working_bytes(job, options.num_particles)
    }
    count = "method.num_paths" if options.num_paths else "method.num_particles"
    needs[count] = needs.get(count, 0) + len(job.data) * paths
    return needs | {f"method.forecast or {count}": options.forecast * paths}


def _summaries(paths: Any) -> dict[str, dict[str, np.ndarray]]:
    """For each scalar of arrays (steps, paths, ...), its statistics at each step."""
    return {
        label: {
            "mean": values.mean(axis=1, dtype=float),
            "sd": values.std(axis=1, dtype=float),
            **{name: np.quantile(values.astype(float), q, axis=1) for name, q in _LEVELS.items()},
        }
        for label, values in scalar_columns(paths, leading=2).items()
    }


def _columns(summaries: dict[str, dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    return {f"{label} {k}": v for label, rows in summaries.items() for k, v in rows.items()}


def _plot(job: Job, observed: dict, past: dict, future: dict) -> "Figure":
    labels, times = list(past)[:_MAX_STATE_PANELS], job.data.axis
    figure = new_figure(1 + len(labels))
    top, *panels = figure.subplots(1 + len(labels), sharex=True, squeeze=False)[:, 0]
    spacing = (times[-1] - times[0]) / max(len(times) - 1, 1) or 1

    def band(axes: Any, at: np.ndarray, rows: dict[str, np.ndarray], color: str) -> None:
        axes.fill_between(at, rows["5%"], rows["95%"], alpha=0.25, lw=0, color=color)
        axes.plot(at, rows["median"], linewidth=1, color=color)

    for values in observed.values():
        top.plot(times, values, ".", markersize=3, color="0.3")
    for axes, label in zip(panels, labels, strict=True):
        band(axes, times, past[label], "C0")
        axes.set_ylabel(f"{label}, 90% band")
    for axes, label in [*((top, label) for label in observed), *zip(panels, labels, strict=True)]:
        if rows := future.get(label):
            band(axes, times[-1] + spacing * np.arange(1, len(rows["mean"]) + 1), rows, "C1")
    top.set_ylabel(job.data.name)
    figure.axes[-1].set_xlabel("time")
    return figure

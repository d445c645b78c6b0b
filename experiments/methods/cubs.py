"""The posterior of a dynamic GLM, with its fitted band and a forecast."""

import dataclasses
import functools
from typing import Annotated, Literal

import jax
import numpy as np
import pydantic

import smcjax
from smcjax import dglm
from smcjax.experiments.job import Job
from smcjax.experiments.machine.memory import storage_keys
from smcjax.experiments.methods._posterior import ChainOptions, posterior_report
from smcjax.experiments.options import Count
from smcjax.experiments.output.views._bands import band_columns, fit_figure, forecast_figure
from smcjax.experiments.report import Report

_USUAL_HORIZON = 12
_MAX_INSPECTED_TIMES = 500
_FORECAST_DRAWS = 4000
_COPIES = 3  # the loop's input and output, and the host's


class Options(ChainOptions):
    """The options of `smcjax.cubs`, and how many steps to forecast."""

    thin: Count = 1
    kernel: Literal["adaptive", "I", "II", "III", "IV", "V", "VI", "VII"] = "adaptive"
    moments: Literal["solved", "approximate", "linearised"] | None = None
    block_length: Annotated[int, pydantic.Field(ge=2, lt=2**31)] | None = None
    store_states: bool = False
    forecast: Annotated[int, pydantic.Field(ge=0, lt=2**31)] | None = None

    @pydantic.model_validator(mode="after")
    def _match_kernel(self) -> "Options":
        if self.moments is not None and self.kernel not in ("I", "II"):
            raise ValueError('moments is for kernel = "I" or "II"')
        if self.block_length is not None and self.kernel != "adaptive":
            raise ValueError('block_length is for kernel = "adaptive"')
        return self


def run(job: Job, options: Options) -> Report:
    """Fit the rows up to the last observation, and forecast from there."""
    model = _model(job)
    y, horizon = _split(job, options)
    model.require_length(len(y) + horizon)
    sample_key, forecast_key = jax.random.split(job.key)
    kernel: dglm.Adaptive | dglm.Scheme = dglm.Adaptive(options.block_length)
    if options.kernel != "adaptive":
        kernel = dglm.Scheme(options.kernel, options.moments or "solved")
    posterior = dglm.cubs(
        sample_key,
        model,
        y,
        **{key: getattr(options, key) for key in (*ChainOptions.model_fields, "thin")},
        store=("mean", "final_state", "states")
        if options.store_states
        else ("mean", "final_state"),
        kernel=kernel,
        progress=job.progress("Sampling"),
        checkpoint=job.checkpoint,
    )
    draws = jax.device_get(posterior.draws)
    places = (
        job.entry.coefficients(job.parameters, model) if hasattr(job.entry, "coefficients") else {}
    )
    shown = {name: draws[name] for name in model.priors}
    shown |= {name: draws["final_state"][..., place] for name, place in places.items()}
    report = posterior_report(job, dataclasses.replace(posterior, draws=shown), "Posterior")
    report.arrays |= {
        f"draws.{name}": values
        for name, values in draws.items()
        if name not in model.components.coefficients
    }
    if "block_length" in posterior.details:
        report.values["block_length"] = int(posterior.details["block_length"])
    if report.failure:
        return report

    r_hats = smcjax.r_hat(draws["mean"][..., :: 1 + len(y) // _MAX_INSPECTED_TIMES])
    report.values["worst_fitted_r_hat"] = worst = np.fmax.reduce(r_hats)
    report.notes.append(f"The worst R-hat of a fitted mean is {worst:.3f}.")
    axis = _extended(np.asarray(job.data.axis), len(y) + horizon)
    past, fitted = (axis[: len(y)], y), posterior.fitted()
    components = posterior.components() if options.store_states else {}
    report.frames["fitted"] = {"time": past[0], "y": y, **fitted.columns}
    if components:
        report.frames["components"] = {"time": past[0], **band_columns(components)}
    report.figures["fitted"] = functools.partial(
        fit_figure, *past, job.data.name, fitted, components
    )
    if horizon:
        ahead = dglm.forecast(forecast_key, model, posterior, horizon, num_paths=_FORECAST_DRAWS)
        band, future = ahead.band(), axis[len(y) :]
        report.values["forecast"] = band.columns
        report.frames["forecast"] = {"time": future, **band.columns}
        report.figures["forecast"] = functools.partial(
            forecast_figure, future, band, job.data.name, past, fitted
        )
        report.check(ahead)
    elif options.forecast is None:
        report.notes.append("For a forecast, end the file with rows that have covariates but no y.")
    return report


def memory(job: Job, options: Options) -> dict[str, int]:
    """The bytes of the stored draws, of the chains and of the forecast."""
    size, width = _model(job).num_states, jax.dtypes.canonicalize_dtype(float).itemsize
    series = width * options.num_chains * len(job.data)
    working = "method.num_chains"
    if (size + 1) ** 2 > 1000 * options.num_chains:
        working = f"the number of states, {size} (a long model.seasonal.period can have harmonics)"
    return {
        storage_keys(options.num_chains, options.num_samples, thins=False): _COPIES
        * series
        * options.num_samples
        * (1 + size * options.store_states),
        working: 8 * series * (size + 1) ** 2,
        "method.forecast": _COPIES * width * _FORECAST_DRAWS * (options.forecast or 0) * (size + 2),
    }


def _model(job: Job) -> dglm.Model:
    if not isinstance(job.model, dglm.Model):
        raise ValueError(
            f'cubs needs a dynamic GLM, which {job.model_name} is not: use model.name = "dglm".'
        )
    job.model.check(np.asarray(job.y, float))
    return job.model


def _split(job: Job, options: Options) -> tuple[np.ndarray, int]:
    """The series up to its last observation, and the number of steps to forecast."""
    y = np.asarray(job.y, float)
    seen = len(y) - int(np.argmax(~np.isnan(y[::-1])))
    if options.forecast is not None:
        return y[:seen], options.forecast
    return y[:seen], len(y) - seen or (0 if job.model.covariates else _USUAL_HORIZON)


def _extended(axis: np.ndarray, length: int) -> np.ndarray:
    """The time axis, carried on at its last spacing, which for monthly dates is in months."""
    if length <= len(axis):
        return axis[:length]
    ticks, within = axis, axis[-1] - axis[-1]
    if axis.dtype.kind == "M" and np.all(np.diff(axis.astype("datetime64[M]")).astype(int) > 0):
        ticks = axis.astype("datetime64[M]")
        within = np.min(axis - ticks)
    step = ticks[-1] - ticks[-2] if len(ticks) > 1 else 1
    later = ticks[-1] + step * np.arange(1, length - len(axis) + 1)
    return np.concatenate([axis, later.astype(axis.dtype) + within])

"""The posterior of the parameters, by particle marginal Metropolis-Hastings."""

import dataclasses
import functools
from typing import Annotated, Literal

import jax
import numpy as np
import pydantic

import smcjax
from smcjax.experiments.config.priors import Prior
from smcjax.experiments.job import Job
from smcjax.experiments.machine.memory import require_memory, storage_keys
from smcjax.experiments.methods import _sampling as sampling
from smcjax.experiments.methods._parameters import (
    ParameterOptions,
    observations,
    starting_values,
    unit_note,
)
from smcjax.experiments.methods._posterior import (
    ChainOptions,
    built_priors,
    chain_arguments,
    posterior_report,
)
from smcjax.experiments.options import Count
from smcjax.experiments.output.columns import named_arrays
from smcjax.experiments.output.views import plot, to_dataframe
from smcjax.experiments.report import Report
from smcjax.sequential.simulation import as_simulator

TAKES_PANEL = True


class Options(ParameterOptions, ChainOptions):
    """The options of `smcjax.pmmh`. The parameters that have a prior are sampled."""

    priors: Annotated[dict[str, Prior], pydantic.Field(min_length=1)]
    num_particles: Count | Literal["auto"] = "auto"  # type: ignore[assignment]
    thin: Count = 1
    keep_paths: bool = False
    forecast: pydantic.NonNegativeInt = 0

    def scratch(self, job: Job) -> int:
        """Each chain has a filter of its own."""
        return self.num_chains * super().scratch(job)


def run(job: Job, options: Options) -> Report:
    """Start every chain at the values in `[model]`."""
    start = starting_values(job, options.priors)
    limits = options.limits(job, start)
    prior = built_priors(options.priors, limits)
    y, build = observations(job), functools.partial(options.build_model, job)
    longer = _with_future(job, options.forecast) if options.forecast else None

    pilot_key, chain_key, forecast_key = jax.random.split(job.key, 3)
    count = options.num_particles
    if count == "auto":
        count = smcjax.choose_num_particles(pilot_key, build({}), y, **options.filter_options())
        require_memory(memory(job, options.model_copy(update={"num_particles": count})))
    posterior = smcjax.pmmh(
        chain_key,
        build,
        prior,
        start,
        y,
        count,
        options.num_samples,
        bounds=limits,
        per_unit=options.per_unit,
        thin=options.thin,
        keep_paths=options.keep_paths,
        **chain_arguments(job, options),
        **options.filter_options(),
    )
    report = posterior_report(job, posterior, f"Particle MCMC, with {count:,} particles")
    report.values["num_particles"] = count
    report.arrays |= named_arrays({"paths": posterior.paths})
    report.notes += unit_note(job) if options.per_unit else []
    if not report.failure and job.data.units is None:
        means = {name: draws.mean(axis=(0, 1)) for name, draws in posterior.draws.items()}
        report.figures["filter"] = lambda: sampling.filter_figure(job, options, means)
    if not report.failure and longer is not None:
        future = smcjax.forecast(forecast_key, longer.build_model, posterior, options.forecast)
        report.check(future)
        report.arrays |= named_arrays(
            {"forecast": {"state": future.states, "y": future.observations}}
        )
        times = longer.data.axis
        report.frames["forecast"] = dict(
            to_dataframe(future, times=times[len(job.data) :]).reset_index()
        )
        report.figures["forecast"] = lambda: plot(future, job.y, times=times, name=job.data.name)
    return report


def _with_future(job: Job, count: int) -> Job:
    """The job with missing rows at the times to come. What cannot be forecast is refused now."""
    data = job.data
    if data.units is not None:
        raise ValueError("method.forecast takes one series. Choose it with data.select.")

    def blank(rows: np.ndarray) -> np.ndarray:
        return np.concatenate([rows, np.full((count, *np.shape(rows)[1:]), np.nan)])

    def continued(times: np.ndarray | None) -> np.ndarray | None:
        if times is None or len(times) < 2:
            return None
        gap = np.sort(np.diff(times))[(len(times) - 1) // 2]
        return np.concatenate([times, times[-1] + gap * np.arange(1, count + 1)])

    times, labels = continued(data.times), continued(data.labels)
    data = dataclasses.replace(data, y=jax.tree.map(blank, data.y), times=times, labels=labels)
    longer = dataclasses.replace(job, data=data)
    as_simulator(longer.model, "method.forecast", len(data))
    return longer


def memory(job: Job, options: Options) -> dict[str, int]:
    """A filter for each chain, and the draws, on the device and on the host."""
    count = 1 if options.num_particles == "auto" else options.num_particles
    draw_bytes = 2 * sum(value.nbytes for value in starting_values(job, options.priors).values())
    chains, length = options.num_chains, options.num_samples
    steps = job.data.num_observations if options.keep_paths else 1
    draw_bytes += 2 * steps * sampling.stream_bytes(job)
    return {
        "method.num_particles or method.num_chains": sampling.working_bytes(job, count * chains),
        storage_keys(chains, length): chains * length * draw_bytes,
    }

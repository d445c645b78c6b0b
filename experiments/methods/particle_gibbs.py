"""The posterior of the parameters and of the state's whole path, by particle Gibbs."""

from typing import Annotated

import numpy as np
import pydantic

from smcjax.experiments.config.priors import Prior
from smcjax.experiments.job import Job
from smcjax.experiments.methods import _sampling as sampling
from smcjax.experiments.methods._parameters import Limits, ParameterOptions, starting_values
from smcjax.experiments.methods._posterior import (
    ChainOptions,
    built_priors,
    chain_arguments,
    posterior_report,
)
from smcjax.experiments.options import Count
from smcjax.experiments.output.columns import named_arrays, scalar_columns
from smcjax.experiments.report import Report
from smcjax.samplers.conditional import PathMethod
from smcjax.samplers.gibbs import particle_gibbs


class Options(ChainOptions):
    """The options of `smcjax.particle_gibbs`, whose `method` is `paths` here."""

    priors: Annotated[dict[str, Prior], pydantic.Field(min_length=1)]
    bounds: dict[str, Limits] = pydantic.Field({})
    num_particles: Annotated[int, pydantic.Field(ge=2, lt=2**31)] = 32
    paths: PathMethod = "backward"
    thin: Count = 1


def run(job: Job, options: Options) -> Report:
    """Start every chain at the values in `[model]`."""
    start = starting_values(job, options.priors)
    limits = ParameterOptions(bounds=options.bounds, per_unit=[]).limits(job, start)
    posterior = particle_gibbs(
        job.key,
        job.build_model,
        built_priors(options.priors, limits),
        start,
        job.y,
        options.num_particles,
        options.num_samples,
        bounds=limits,
        method=options.paths,
        thin=options.thin,
        **chain_arguments(job, options),
    )
    title = f"Particle Gibbs, with {options.num_particles:,} particles"
    report = posterior_report(job, posterior, title)
    report.arrays |= named_arrays({"paths": posterior.paths})
    report.frames["smoothed"] = {"time": job.data.axis} | {
        f"{label} {name}": summarise(values, axis=(0, 1))
        for label, values in scalar_columns({"state": posterior.paths}, leading=3).items()
        for name, summarise in (("mean", np.mean), ("sd", np.std))
    }
    return report


def memory(job: Job, options: Options) -> dict[str, int]:
    """Each chain's filter with its history, and the paths, on the device and on the host."""
    steps, length = options.num_chains * len(job.data), options.num_warmup + options.num_samples
    return {
        "method.num_particles": sampling.working_bytes(job, steps * options.num_particles),
        "method.num_samples, and raise method.thin": 3
        * steps
        * length
        * sampling.stream_bytes(job),
    }

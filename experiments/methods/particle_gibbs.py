"""The posterior of the parameters and of the state's whole path, by particle Gibbs."""

import functools
from typing import Annotated, Any

import jax
import numpy as np
import pydantic

from smcjax.core.annotations import PyTree
from smcjax.experiments.config.priors import Prior
from smcjax.experiments.job import Job
from smcjax.experiments.machine.memory import storage_keys
from smcjax.experiments.methods import _sampling as sampling
from smcjax.experiments.methods._parameters import (
    Limits,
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
from smcjax.experiments.output.columns import named_arrays, scalar_columns
from smcjax.experiments.report import Report
from smcjax.mcmc.conditional import PathMethod
from smcjax.mcmc.gibbs import particle_gibbs

TAKES_PANEL = True


class Options(ChainOptions):
    """The options of `smcjax.particle_gibbs`, whose `method` is `paths` here."""

    priors: Annotated[dict[str, Prior], pydantic.Field(min_length=1)]
    bounds: dict[str, Limits] = pydantic.Field({})
    per_unit: list[str] = pydantic.Field([])
    num_particles: Annotated[int, pydantic.Field(ge=2, lt=2**31)] = 32
    paths: PathMethod = "backward"
    thin: Count = 1


def run(job: Job, options: Options) -> Report:
    """Start every chain at the values in `[model]`."""
    start = starting_values(job, options.priors)
    shared = ParameterOptions(bounds=options.bounds, per_unit=options.per_unit)
    limits = shared.limits(job, start)
    posterior = particle_gibbs(
        job.key,
        functools.partial(shared.build_model, job),
        built_priors(options.priors, limits),
        start,
        observations(job),
        options.num_particles,
        options.num_samples,
        bounds=limits,
        per_unit=options.per_unit,
        method=options.paths,
        thin=options.thin,
        **chain_arguments(job, options),
    )
    title = f"Particle Gibbs, with {options.num_particles:,} particles"
    report = posterior_report(job, posterior, title)
    report.arrays |= named_arrays({"paths": posterior.paths})
    report.notes += unit_note(job)
    report.frames["smoothed"] = _smoothed(job, jax.device_get(posterior.paths))
    return report


def _smoothed(job: Job, paths: PyTree) -> dict[str, Any]:
    """The mean and sd of each state at each time; for a panel, the units one after another."""
    columns: dict[str, Any] = {"time": job.data.axis}
    if (units := job.data.units) is not None:
        lengths = np.array([len(unit) for unit in units.values()])
        times = np.concatenate([unit.axis for unit in units.values()])
        columns = {"unit": np.repeat(list(units), lengths), "time": times}
        within = np.arange(lengths.max()) < lengths[:, None]
        paths = jax.tree.map(lambda x: x[:, :, within], paths)
    return columns | {
        f"{label} {name}": summarise(values, axis=(0, 1))
        for label, values in scalar_columns({"state": paths}, leading=3).items()
        for name, summarise in (("mean", np.mean), ("sd", np.std))
    }


def memory(job: Job, options: Options) -> dict[str, int]:
    """Each chain's filter with its history, and the paths, on the device and on the host."""
    units = job.data.units or {"": job.data}
    steps = options.num_chains * len(units) * max(map(len, units.values()))
    path_bytes = 2 * steps * sampling.stream_bytes(job)
    return {
        "method.num_particles or method.num_chains": sampling.working_bytes(
            job, steps * options.num_particles
        ),
        storage_keys(options.num_chains, options.num_samples): options.num_samples * path_bytes,
    }

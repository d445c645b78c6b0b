"""Sequential importance sampling, with or without resampling."""

from typing import Any

import jax

import smcjax
from smcjax.experiments.job import Job
from smcjax.experiments.methods import _sampling as sampling
from smcjax.experiments.report import Report

_LOW_ESS = 2.0


class Options(sampling.SamplerOptions):
    """The options of `smcjax.particle_filter`."""

    resampler: sampling.Resampler = "systematic"
    truncation: sampling.Truncation | None = None
    record: sampling.Record = sampling.Record()


def run(job: Job, options: Options) -> Report:
    """Filter the series once."""
    extras = {"record": options.record.build(job), "progress": job.progress("Filtering")}
    result = _filter(job.key, job.model, job.y, options, **extras)
    resampled = jax.device_get(result.resampled)
    rows = [["resampling steps", resampled.sum()]]
    report = sampling.sampler_report(job, result, "Particle filter", rows)
    report.values.update(num_resamplings=resampled.sum(), biased=result.biased)
    report.arrays["resampled"] = resampled
    if result.biased:
        report.notes.append("Truncation biases the likelihood.")
    if not report.failure and report.values["min_ess"] < min(_LOW_ESS, options.num_particles / 10):
        step = report.arrays["ess"].argmin()
        report.notes.append(
            f"The ESS fell below {_LOW_ESS:g} at step {step}, so the likelihood is noisy. "
            "--set batch.replicates=20 measures its error."
        )
    return report


def replicate(key: jax.Array, model: Any, y: Any, options: Options) -> dict[str, jax.Array]:
    """One member of a batch."""
    result = _filter(key, model, y, options)
    return sampling.weight_facts(result) | {"num_resamplings": result.resampled.sum()}


def memory(job: Job, options: Options) -> dict[str, int]:
    """The bytes of one run."""
    return sampling.sampler_memory(job, options.num_particles, options.record)


def _filter(key: jax.Array, model: Any, y: Any, options: Options, **extras: Any) -> Any:
    return smcjax.particle_filter(
        key,
        options.system(model),
        y,
        options.num_particles,
        resampler=options.resampler,
        schedule=options.schedule.build(),
        truncation=None if options.truncation is None else options.truncation.build(),
        generator=options.generator,
        **extras,
    )

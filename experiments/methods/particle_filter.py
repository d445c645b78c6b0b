"""Sequential importance sampling, with or without resampling."""

from typing import Any

import jax

import smcjax
from smcjax.experiments.job import Job
from smcjax.experiments.methods import _sampling as sampling
from smcjax.experiments.output.columns import named_arrays
from smcjax.experiments.report import Report


class Options(sampling.SamplerOptions):
    """The options of `smcjax.particle_filter`."""

    resampler: sampling.Resampler = "systematic"
    truncation: sampling.Truncation | None = None
    record: sampling.Record = sampling.Record()
    standard_error: bool = True


def run(job: Job, options: Options) -> Report:
    """Filter the series once."""
    extras = {"record": options.record.build(job), "progress": job.progress("Filtering")}
    result = _filter(
        job.key, job.model, job.y, options, standard_error=options.standard_error, **extras
    )
    resampled = jax.device_get(result.resampled)
    rows = [["resampling steps", resampled.sum()]]
    report = sampling.sampler_report(
        job, result, "Particle filter", rows, result.log_likelihood_error
    )
    report.values.update(num_resamplings=resampled.sum(), biased=result.biased)
    report.arrays["resampled"] = resampled
    report.arrays |= named_arrays({"mean_errors": result.mean_errors})
    if result.biased:
        report.notes.append("Truncation biases the likelihood.")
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
        truncation=None if options.truncation is None else options.truncation.build(),
        **options.sampler_options(),
        **extras,
    )

"""The filter with evenly spread points in place of random numbers (quasi-Monte Carlo)."""

from typing import Any

import jax

from smcjax.core.annotations import PyTree
from smcjax.experiments.job import Job
from smcjax.experiments.methods import _sampling as sampling
from smcjax.experiments.options import Count, Section
from smcjax.experiments.report import Report
from smcjax.model import Model
from smcjax.sequential.quasi.sqmc import sqmc
from smcjax.sequential.results import FilterResult


class Options(Section):
    """The options of `smcjax.sqmc`."""

    num_particles: Count = 1024
    proposal: sampling.Proposal = "bootstrap"
    chunk_size: Count | None = None
    record: sampling.Record = sampling.Record()


def run(job: Job, options: Options) -> Report:
    """Filter the series once."""
    extras = {"record": options.record.build(job), "progress": job.progress("Filtering")}
    result = _filter(job.key, job.model, job.y, options, **extras)
    report = sampling.sampler_report(job, result, "Sequential quasi-Monte Carlo", [])
    report.notes.append("--set batch.replicates=20 measures the Monte Carlo error.")
    return report


def replicate(key: jax.Array, model: Model, y: PyTree, options: Options) -> dict[str, jax.Array]:
    """One member of a batch."""
    return sampling.weight_facts(_filter(key, model, y, options))


def memory(job: Job, options: Options) -> dict[str, int]:
    """The bytes of one run."""
    return sampling.sampler_memory(job, options.num_particles, options.record)


def _filter(
    key: jax.Array, model: Model, y: PyTree, options: Options, **extras: Any
) -> FilterResult:
    system = sampling.SamplerOptions(proposal=options.proposal).system(model)
    return sqmc(key, system, y, options.num_particles, chunk_size=options.chunk_size, **extras)

"""The posterior of the parameters and the model's evidence after each observation, by SMC²."""

import math
from typing import Annotated

import jax
import numpy as np
import pydantic

import smcjax
from smcjax.experiments.config.priors import Prior
from smcjax.experiments.job import Job
from smcjax.experiments.methods import _sampling as sampling
from smcjax.experiments.options import Count
from smcjax.experiments.output.columns import named_arrays, scalar_columns
from smcjax.experiments.output.views import plot
from smcjax.experiments.output.views.smc2 import step_columns
from smcjax.experiments.report import Estimate, Report
from smcjax.tempering.results import SMC2Result
from smcjax.tempering.smc2 import DEFAULT_ROOM, smc2

# A move holds the old filters and the new ones.
_SETS_OF_FILTERS = 2


class Options(sampling.SamplerOptions):
    """The options of `smcjax.smc2`. The parameters that have a prior are sampled."""

    priors: Annotated[dict[str, Prior], pydantic.Field(min_length=1)]
    num_state_particles: Count = 128
    max_state_particles: Count | None = None
    max_chain_length: Annotated[int, pydantic.Field(ge=16, lt=2**30)] = 512
    resampler: sampling.Resampler = "systematic"

    @property
    def capacity(self) -> int:
        """The most particles that a filter may come to have."""
        return self.max_state_particles or DEFAULT_ROOM * self.num_state_particles

    def scratch(self, job: Job) -> int:
        one_filter = self.model_copy(update={"num_particles": self.capacity})
        return self.num_particles * sampling.SamplerOptions.scratch(one_filter, job)


def run(job: Job, options: Options) -> Report:
    """Start from the priors. The values of their parameters in `[model]` give only the shapes."""
    result = smc2(
        job.key,
        lambda params: options.system(job.build_model(params)),
        {name: _prior_within_limits(job, name, given) for name, given in options.priors.items()},
        job.y,
        options.num_particles,
        num_state_particles=options.num_state_particles,
        max_state_particles=options.max_state_particles,
        max_chain_length=options.max_chain_length,
        resampler=options.resampler,
        progress=job.progress("Sampling"),
        checkpoint=job.checkpoint,
        **options.sampler_options(),
    )
    return _report(job, jax.device_get(result))


def memory(job: Job, options: Options) -> dict[str, int]:
    """The largest filters, one for each parameter particle."""
    total = _SETS_OF_FILTERS * sampling.working_bytes(job, options.num_particles * options.capacity)
    return {"method.num_particles or method.max_state_particles": total}


def _prior_within_limits(job: Job, name: str, given: Prior) -> smcjax.priors.Prior:
    """A prior cannot be cut to the model's limits, as that would change the evidence."""
    low, high = job.bounds(name)
    if given.takes_bounds and not math.isfinite(high - low):
        raise ValueError(
            f"method.priors.{name} is a beta: give its interval, as [a, b, low, high]."
        )
    prior = given.build((low, high))
    if float(prior.support[0]) < low or float(prior.support[1]) > high:  # type: ignore[arg-type]
        raise ValueError(
            f"method.priors.{name} reaches beyond ({low:g}, {high:g}), where the model is defined. "
            "The evidence needs a prior that lies within those limits."
        )
    shape = np.shape(job.parameter(name))
    return jax.tree.map(lambda argument: np.full(shape, argument), prior) if shape else prior


def _report(job: Job, result: SMC2Result) -> Report:
    evidence, error = float(result.log_evidence), float(result.log_evidence_error)
    status = smcjax.Status(int(result.status)).name
    values = {"log_evidence": evidence, "log_evidence_error": error, "status": status}
    report = Report(job.title, values=values)
    rows: list[list[object]] = [
        ["log evidence", Estimate(evidence, error)],
        ["parameter particles", len(result.log_weights)],
        ["particles in a filter at the end", result.num_state_particles[-1]],
        ["moves", np.count_nonzero(result.stages.length)],
    ]
    report.add_table("SMC²", ["", "value"], rows)
    report.check(result)
    if report.failure:
        return report
    report.values["posterior"] = summary = result.summary()
    columns = ["", *next(iter(summary.values()))]
    report.add_table("Posterior", columns, ([name, *row.values()] for name, row in summary.items()))
    report.notes.append(
        "The evidence depends on the priors, however vague. Set them yourself to compare models."
    )
    kept = {name: getattr(result, name) for name in ("particles", "log_weights", "states")}
    report.arrays = named_arrays(kept | {"y": job.y})
    report.frames["particles"] = scalar_columns(result.particles) | {
        "log_weight": result.log_weights
    }
    observed = scalar_columns({"y": job.y})
    report.frames["steps"] = {"time": job.data.axis, **observed, **step_columns(result)}
    report.figures["smc2"] = lambda: plot(result, job.y, times=job.data.axis, name=job.data.name)
    return report

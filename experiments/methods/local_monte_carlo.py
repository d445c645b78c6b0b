"""A filter that draws each step by rejection, importance resampling or an independence chain."""

from typing import Any, Literal, Self

import jax
import pydantic

import smcjax
from smcjax.experiments.job import Job
from smcjax.experiments.methods import _sampling as sampling
from smcjax.experiments.options import Count
from smcjax.experiments.report import Report

_KEYS_OF_STEP = {
    "rejection": ("log_bound", "max_attempts"),
    "marginal_rejection": ("max_attempts",),
    "importance": (),
    "chain": ("thin", "num_chains"),
}


class Options(sampling.SamplerOptions):
    """The options of `smcjax.local_monte_carlo`, and those of the method that `step` names."""

    step: Literal["rejection", "marginal_rejection", "importance", "chain"] = "importance"
    log_bound: float | None = None
    max_attempts: Count | None = None
    thin: Count | None = None
    num_chains: Count | None = None
    num_draws: Count | None = None
    schedule: sampling.Schedule = sampling.Schedule(every=1)
    resampler: sampling.Resampler = "systematic"
    record: sampling.Record = sampling.Record()

    @pydantic.model_validator(mode="after")
    def _require_the_keys_of_the_step(self) -> Self:
        if self.step == "rejection" and self.log_bound is None:
            raise ValueError('step = "rejection" needs log_bound')
        if foreign := [key for key in self._given() if key not in _KEYS_OF_STEP[self.step]]:
            raise ValueError(f'step = "{self.step}" takes no {foreign[0]}')
        return self

    def method(self) -> Any:
        """The library's local method."""
        return getattr(smcjax, f"local_{self.step}")(**self._given())

    def _given(self) -> dict[str, Any]:
        keys = {key for own in _KEYS_OF_STEP.values() for key in own}
        return self.model_dump(include=keys, exclude_none=True)


def run(job: Job, options: Options) -> Report:
    """Filter the series once."""
    extras = {"record": options.record.build(job), "progress": job.progress("Filtering")}
    result = _filter(job.key, job.model, job.y, options, **extras)
    steps = int(result.resampled.sum())
    rows: list[list] = [["local step", options.step], ["resampling steps", steps]]
    return sampling.sampler_report(job, result, "Local Monte Carlo", rows)


def replicate(key: jax.Array, model: Any, y: Any, options: Options) -> dict[str, jax.Array]:
    """One member of a batch."""
    return sampling.weight_facts(_filter(key, model, y, options))


def memory(job: Job, options: Options) -> dict[str, int]:
    """The bytes of one run."""
    trials = (options.num_draws or options.num_particles) * (options.thin or 1)
    drivers = "method.num_particles, method.num_draws or method.thin"
    needs = sampling.sampler_memory(job, options.num_particles, options.record)
    return needs | {drivers: sampling.working_bytes(job, trials)}


def _filter(key: jax.Array, model: Any, y: Any, options: Options, **extras: Any) -> Any:
    return smcjax.local_monte_carlo(
        key,
        options.system(model),
        y,
        options.num_particles,
        method=options.method(),
        num_draws=options.num_draws,
        schedule=options.schedule.build(),
        resampler=options.resampler,
        generator=options.generator,
        chunk_size=options.chunk_size,
        **extras,
    )

"""Sequential importance sampling that rejects light streams and restarts them."""

import warnings
from typing import Annotated, Any, Literal

import jax
import pydantic

import smcjax
from smcjax.experiments.job import Job
from smcjax.experiments.methods import _sampling as sampling
from smcjax.experiments.options import Count, Probability, Section
from smcjax.experiments.output.columns import named_arrays
from smcjax.experiments.report import Report

_KEYS_OF_RESTARTS = {"partial", "paths", "pilot", "schedule", "threshold", "max_attempts"}
_TRIAL_PARTICLES = 200
_MOST_CHECKPOINTS_IN_FULL = 10

Shares = Probability | list[Probability]
LogWeight = Annotated[float, pydantic.Field(allow_inf_nan=True)]


class Threshold(Section):
    """One of the library's thresholds by name, as `{weight_quantile = 0.5}`."""

    weight_quantile: Shares | None = None
    weight_mix: Annotated[list[Shares], pydantic.Field(min_length=3, max_length=3)] | None = None
    fixed_thresholds: LogWeight | list[LogWeight] | None = None
    by: Literal["checkpoint", "time"] | None = None

    @pydantic.model_validator(mode="after")
    def _require_one(self) -> "Threshold":
        if len(self.model_fields_set - {"by"}) != 1:
            raise ValueError("give one of weight_quantile, weight_mix and fixed_thresholds")
        return self

    def build(self) -> Any:
        """The library's threshold."""
        (name,) = self.model_fields_set - {"by"}
        settings = self.weight_mix or [getattr(self, name)]
        try:
            return getattr(smcjax, name)(*settings, **({"by": self.by} if self.by else {}))
        except ValueError as error:
            raise ValueError(f"method.threshold.{name}: {error}") from None


class Options(sampling.SamplerOptions):
    """The options of `smcjax.rejection_control`; `paths` stores those of `replay_paths`."""

    proposal: Literal["bootstrap", "guided"] = "bootstrap"
    threshold: Threshold = Threshold(weight_quantile=0.5)
    partial: bool = False
    pilot: bool = False
    max_attempts: Count | None = None
    lanes: Count | None = None
    record: sampling.Record = sampling.Record()
    paths: bool = False

    @pydantic.model_validator(mode="after")
    def _require_replayable(self) -> "Options":
        if self.paths and self.partial:
            raise ValueError("paths = true needs partial = false; record.lag works with both")
        return self


def defaults(job: Job, options: Options) -> dict[str, bool]:
    """Partial restarts, if the config settles nothing and full ones would be hopeless.

    A full restart has to pass every checkpoint again, so its cost grows geometrically with their
    number. A filter resamples about as often.
    """
    if options.model_fields_set & _KEYS_OF_RESTARTS:
        return {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", smcjax.RunWarning)
        trial = smcjax.particle_filter(job.key, options.system(job.model), job.y, _TRIAL_PARTICLES)
    return {"partial": bool(trial.resampled.sum() > _MOST_CHECKPOINTS_IN_FULL)}


def run(job: Job, options: Options) -> Report:
    """Run through the series once."""
    extras = {"record": options.record.build(job), "progress": job.progress("Sampling")}
    result = _sample(job.key, job.model, job.y, options, **extras)
    cost = {name: int(value) for name, value in _cost(result).items()}
    rows: list[list[Any]] = [[n.removeprefix("num_").replace("_", " "), v] for n, v in cost.items()]
    error = result.log_likelihood_error if result.independent else None
    title = "Partial rejection control" if options.partial else "Rejection control"
    report = sampling.sampler_report(job, result, title, rows, error)
    report.values.update(cost)
    report.arrays.update(checkpoints=result.checkpoints, log_thresholds=result.log_thresholds)
    if options.paths and not report.failure:
        feature = getattr(job.entry, "feature", None)
        paths = smcjax.replay_paths(options.system(job.model), job.y, result, feature)
        report.arrays.update(named_arrays({"paths": paths}))
    return report


def replicate(key: jax.Array, model: Any, y: Any, options: Options) -> dict[str, jax.Array]:
    """One member of a batch."""
    result = _sample(key, model, y, options)
    return sampling.weight_facts(result) | _cost(result)


def memory(job: Job, options: Options) -> dict[str, int]:
    """The bytes of one run."""
    needs = sampling.sampler_memory(job, options.num_particles, options.record)
    needs["method.lanes"] = sampling.working_bytes(job, options.lanes or 0)
    if options.paths and not hasattr(job.entry, "feature"):
        paths = options.num_particles * len(job.data) * sampling.stream_bytes(job)
        needs["method.num_particles, or drop method.paths"] = paths
    return needs


def _cost(result: Any) -> dict[str, jax.Array]:
    return {
        "num_checkpoints": result.checkpoints.sum(),
        "attempts": result.attempts,
        "model_steps": result.model_steps,
    }


def _sample(key: jax.Array, model: Any, y: Any, options: Options, **extras: Any) -> Any:
    return smcjax.rejection_control(
        key,
        options.system(model),
        y,
        options.num_particles,
        schedule=options.schedule.build(),
        threshold=options.threshold.build(),
        partial=options.partial,
        pilot=options.pilot,
        max_attempts=options.max_attempts,
        lanes=options.lanes,
        generator=options.generator,
        chunk_size=options.chunk_size,
        **extras,
    )

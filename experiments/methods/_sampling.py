"""The config keys and the report that the sequential methods share."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal

import jax
import numpy as np
import pydantic

import smcjax
from smcjax.experiments.job import Job
from smcjax.experiments.machine.memory import result_bytes, scratch_bytes
from smcjax.experiments.options import Count, Positive, Probability, Section
from smcjax.experiments.output.columns import named_arrays, scalar_columns
from smcjax.experiments.output.views import plot
from smcjax.experiments.output.views.sampler import step_columns
from smcjax.experiments.report import Estimate, Report, to_json
from smcjax.sequential.adapters import as_system

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Resampler = Literal["systematic", "stratified", "residual", "multinomial"]
Generator = Literal["auto", "philox4x32", "threefry2x32"]
Proposal = Literal["bootstrap", "guided", "auxiliary", "guided_auxiliary"]

# A step holds the old, the resampled and the new particles, and a few vectors of weights.
_COPIES_IN_A_STEP = 3
_PARTICLES_TO_PLOT = 1000


class Geometric(Section):
    """The arguments of `smcjax.cv2_geometric`."""

    first: pydantic.NonNegativeFloat
    growth: Annotated[float, pydantic.Field(ge=1)]


class Power(Section):
    """The arguments of `smcjax.cv2_power`."""

    offset: pydantic.NonNegativeFloat
    scale: pydantic.NonNegativeFloat
    power: pydantic.NonNegativeFloat


class Schedule(Section):
    """One of the library's schedules by name, as `{every = 10}`, or else "never" or "always"."""

    never: Literal[True] | None = None
    every: Count | None = None
    at_times: list[Count] | None = None
    ess_below: Probability | None = None
    cv2_geometric: Geometric | None = None
    cv2_power: Power | None = None

    @pydantic.model_validator(mode="before")
    @classmethod
    def _require_one(cls, value: Any) -> Any:
        if value in ("never", "always"):
            return {"never": True} if value == "never" else {"every": 1}
        if not isinstance(value, dict) or len(value) != 1:
            kinds = ", ".join(list(cls.model_fields)[1:])
            raise ValueError(f'should be "never", "always" or a table with one key of {kinds}')
        return value

    def build(self) -> Any:
        """The library's schedule."""
        name, setting = next((name, setting) for name, setting in self if setting is not None)
        make = getattr(smcjax, name)
        if isinstance(setting, Section):
            return make(**dict(setting))
        return make() if name == "never" else make(setting)


class Truncation(Section):
    """The arguments of `smcjax.truncate`."""

    power: pydantic.NonNegativeFloat = 0.5
    scale: Positive = 1.0
    sharpness: Positive | None = None

    def build(self) -> Any:
        """The library's truncation."""
        return smcjax.truncate(**dict(self))


class Record(Section):
    """What to keep from each step. `lag` adds delayed versions of the moments and quantiles."""

    moments: bool | None = None
    quantiles: list[Probability] = pydantic.Field(default=[])
    lag: Count | None = None
    history: bool = False

    def build(self, job: Job) -> dict[str, Any]:
        """The library's `record=` argument."""
        feature, levels = getattr(job.entry, "feature", None), np.array(self.quantiles)
        # A general stream holds bookkeeping, whose moments cost much and say little.
        has_state = feature or isinstance(smcjax.unwrap(job.model), smcjax.StateSpaceModel)

        def summaries(of: Any) -> dict[str, Any]:
            wanted = {"quantiles": smcjax.quantiles(levels, of)} if levels.size else {}
            if self.moments or (self.moments is None and (has_state or self.lag)):
                wanted["moments"] = smcjax.moments(of)
            return wanted

        record = summaries(feature)
        if self.lag:
            record["delayed"] = smcjax.delayed(self.lag, summaries(None), feature)
        if self.history:
            record["history"] = smcjax.history()
        return record


class SamplerOptions(Section):
    """The keys of `[method]` that every sequential sampler has."""

    num_particles: Count = 1000
    proposal: Proposal = "bootstrap"
    schedule: Schedule = Schedule(ess_below=0.5)
    generator: Generator = "auto"
    chunk_size: Count | None = None

    def sampler_options(self) -> dict[str, Any]:
        """The keyword arguments that every sampler takes."""
        schedule = self.schedule.build()
        return {"schedule": schedule, "generator": self.generator, "chunk_size": self.chunk_size}

    def scratch(self, job: Job) -> int:
        """The bytes that the compiled model works in, beyond the particles themselves."""

        def run(key: jax.Array) -> jax.Array:
            sampler = smcjax.ParticleFilter.of(
                self.system(job.model), count, **self.sampler_options()
            )
            return sampler.run(key, job.y).log_likelihood

        count = self.num_particles
        if not isinstance(count, int):  # "auto"
            return 0
        return scratch_bytes(run, job.key)

    def system(self, model: Any) -> Any:
        """The model under the chosen proposal."""
        if self.proposal.startswith("guided"):
            model = smcjax.guided(model)
        return smcjax.auxiliary(model) if self.proposal.endswith("auxiliary") else model


def stream_bytes(job: Job) -> int:
    """The size of one particle."""
    return result_bytes(lambda: as_system(job.model).init(job.key))


def working_bytes(job: Job, num_particles: int) -> int:
    """The memory that one step of a sampler takes."""
    return num_particles * _COPIES_IN_A_STEP * (stream_bytes(job) + _weight_bytes())


def sampler_memory(job: Job, num_particles: int, record: Record) -> dict[str, int]:
    """The `memory` of a method that runs one sampler."""
    one_step = num_particles * (stream_bytes(job) + _weight_bytes())
    return {
        "method.num_particles": working_bytes(job, num_particles),
        "method.num_particles, or drop method.record.history": one_step
        * (len(job.data) if record.history else 0),
        "method.num_particles or method.record.lag": one_step * (record.lag or 0),
    }


def _weight_bytes() -> int:
    return jax.dtypes.canonicalize_dtype(float).itemsize


def weight_facts(result: Any) -> dict[str, Any]:
    """The scalars that describe a run, as `replicate` returns them."""
    return {
        "log_likelihood": result.log_likelihood,
        "final_ess": result.ess[-1],
        "min_ess": result.ess.min(),
        "status": result.status,
        "failed_at": result.failed_at,
        "collapsed_at": result.collapsed_at,
    }


def sampler_report(
    job: Job, result: Any, title: str, rows: list[list[Any]], error: jax.Array | None = None
) -> Report:
    """The report of a sampler's result, with the method's own `rows` in the table.

    `error` is that of the log likelihood, and inf where the run cannot tell.
    """
    result = jax.device_get(result)
    with np.errstate(divide="ignore"):
        cv2 = result.cv2[-1]
    report = Report(job.title, values=to_json({**weight_facts(result), "final_cv2": cv2}))
    report.values["collapsed_at"] = None  # until `check` finds one
    report.values["status"] = smcjax.Status(int(result.status)).name
    common: list[list[Any]] = [
        ["log likelihood", f"{result.log_likelihood:.3f}"],
        ["particles", len(result.log_weights)],
        ["ESS at the end", result.ess[-1]],
        ["least ESS", result.ess.min()],
        ["cv² at the end", cv2],
    ]
    cells = dict(common) | dict(rows)
    report.values["log_likelihood_error"] = None
    if error is not None and not result.status:
        if np.isfinite(error):
            report.values["log_likelihood_error"] = float(error)
            cells["log likelihood"] = Estimate(float(result.log_likelihood), float(error))
            report.notes.append("± is the Monte Carlo standard error, as this one run shows it.")
        else:
            report.notes.append(
                "The Monte Carlo error cannot be estimated from this run. Use more particles, or "
                "measure it with --set batch.replicates=20."
            )
    report.add_table(title, ["", "value"], cells.items())
    report.check(result)
    if report.failure and job.data.table is not None:
        line = job.data.table.lines[int(result.failed_at)]
        report.failure += f" That step is line {line} of {job.data.source}."
    kept = ("log_likelihood_increments", "ess", "log_weights", "particles", "records")
    arrays = {name: getattr(result, name) for name in kept}
    report.arrays = named_arrays({**arrays, "y": job.y, "true_states": job.data.states})
    observed = scalar_columns({"y": job.y})
    report.frames["steps"] = {"time": job.data.axis, **observed, **step_columns(result)}
    report.figures["filter"] = lambda: plot(result, job.y, times=job.data.axis, name=job.data.name)
    if hasattr(job.entry, "describe") and not report.failure:
        job.entry.describe(report, job, result)
    return report


def filter_figure(job: Job, options: SamplerOptions, params: Mapping[str, Any]) -> "Figure":
    """The data and the filtered states, at estimates of some parameters."""
    model, record = options.system(job.build_model(params)), Record().build(job)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", smcjax.RunWarning)  # the figure shows the ESS itself
        result = smcjax.particle_filter(job.key, model, job.y, _PARTICLES_TO_PLOT, record=record)
    return plot(result, job.y, times=job.data.axis, name=job.data.name)

"""The search for a maximum that the methods `fit` and `profile` share, and its report."""

import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Any, Literal

import jax
import jax.numpy as jnp
import optax
import pydantic

import smcjax
from smcjax.core.annotations import Key, PyTree
from smcjax.core.loop import Checkpoint
from smcjax.core.status import warn_if_failed
from smcjax.experiments.job import Job
from smcjax.experiments.machine.memory import scratch_bytes
from smcjax.experiments.methods import _sampling as sampling
from smcjax.experiments.methods._parameters import (
    ParameterOptions,
    is_real,
    observations,
    starting_values,
    unit_note,
)
from smcjax.experiments.methods._starts import usable_start
from smcjax.experiments.options import Count, Positive, Probability
from smcjax.experiments.output.columns import named_arrays
from smcjax.experiments.output.views import plot
from smcjax.experiments.output.views.fit import fit_columns
from smcjax.experiments.report import Estimate, Report
from smcjax.fitting.fit_result import describe_doubt
from smcjax.fitting.pilot import after_batch, after_first_look
from smcjax.fitting.problem import Problem, pose_problem
from smcjax.parameters.models import num_units_of
from smcjax.parameters.space import Space


class SearchOptions(ParameterOptions):
    """The options of `smcjax.fit`, and where its starts lie."""

    estimate: Annotated[list[str], pydantic.Field(min_length=1)] | None = None
    num_steps: Count = 300
    num_starts: Count = 1
    start_box: dict[str, tuple[float, float]] = pydantic.Field({})
    algorithm: Literal["auto", "gradient", "iterated_filtering"] = "auto"
    learning_rate: Positive | None = None
    estimator: Literal["auto", "pathwise", "fisher"] = "auto"
    discount: Probability = 1.0
    batch_size: Count | None = None
    perturbations: pydantic.NonNegativeFloat | dict[str, pydantic.NonNegativeFloat] | None = None
    cooling: Probability | None = None
    initial_values: list[str] | None = None
    truncation: sampling.Truncation | None = None

    def scratch(self, job: Job) -> int:
        """That of a gradient, or of a filter where the model has no gradient."""
        build, y = functools.partial(self.build_model, job), observations(job)

        def log_likelihood(params: PyTree) -> jax.Array:
            options: dict[str, Any] = self.filter_options() | {"estimator": self.estimator}
            return smcjax.log_likelihood(job.key, build(params), y, self.num_particles, **options)

        if self.algorithm == "iterated_filtering":
            return super().scratch(job)
        start = starting_values(job, estimated(job, self))
        return scratch_bytes(jax.grad(log_likelihood), start) or super().scratch(job)

    def fit_options(self) -> dict[str, Any]:
        """The keyword arguments of `smcjax.fit` that do not depend on the model."""
        same = (
            "algorithm estimator discount batch_size perturbations cooling initial_values per_unit"
        )
        return {name: getattr(self, name) for name in same.split()} | {
            "optimizer": None if self.learning_rate is None else optax.adam(self.learning_rate),
            "truncation": None if self.truncation is None else self.truncation.build(),
            **self.filter_options(),
        }


def estimated(job: Job, options: SearchOptions) -> list[str]:
    """The names of the parameters to estimate."""
    given = job.parameters.model_fields_set
    written = [name for name, value in job.parameters if name in given and is_real(value)]
    return options.estimate or written


def search(
    job: Job, options: SearchOptions, key: Key, standard_errors: bool | Literal["auto"]
) -> tuple[smcjax.FitResult, Report]:
    """The best fit, and its report."""
    start = starting_values(job, estimated(job, options))
    limits, y = options.limits(job, start), observations(job)
    start = usable_start(job, options, start, limits)
    space, position = Space.of(start, None, limits, (), options.per_unit, num_units_of(y))
    build, settings = functools.partial(options.build_model, job), options.fit_options()
    settings.update(bounds=limits, num_steps=options.num_steps, standard_errors=standard_errors)

    def fit(key: Key, params: PyTree, **extras: Any) -> smcjax.FitResult:
        return smcjax.fit(key, build, params, y, options.num_particles, **settings, **extras)

    if options.num_starts == 1 and not options.start_box:
        result = fit(key, start, progress=job.progress("Fitting"), checkpoint=job.checkpoint)
        return result, _report(job, options, space.params(position), result)
    job.model.validate(job.y)
    start_key, fit_key = jax.random.split(key)
    starts = _starts(start_key, options, space, position, limits)
    keys = jax.random.split(fit_key, options.num_starts)

    def fit_each(problem: Problem, checkpoint: Checkpoint | None) -> smcjax.FitResult:
        settings.update(algorithm=problem.algorithm, estimator=problem.estimator)
        if problem.is_piloted and standard_errors == "auto":
            settings.update(standard_errors=True)
        return replace(_fit_each(job, fit, keys, starts, checkpoint), reason=problem.reason)

    # No pilot can choose inside a batch, so one looks at the first start, and at the best estimate.
    posed = {name: value for name, value in settings.items() if name != "standard_errors"}
    problem = pose_problem("fit", build, start, y, options.num_particles, **posed)
    fits = fit_each(problem := after_first_look(key, problem), job.checkpoint)
    if (other := after_batch(key, problem, fits.best().params)).reason != problem.reason:
        fits = fit_each(other, None)
    best = jnp.argmax(jnp.where(fits.status == 0, fits.log_likelihood, -jnp.inf))
    result, first = jax.tree.map(lambda leaf: leaf[best], (fits, starts))
    warn_if_failed(result)
    if doubt := describe_doubt(result):
        warnings.warn(doubt, smcjax.RunWarning, stacklevel=1)
    report = _report(job, options, first, result)
    reached = list(map(Estimate, fits.log_likelihood, fits.log_likelihood_error))
    report.add_table("Starts", ["start", "log likelihood reached"], enumerate(reached))
    report.values["log_likelihood_by_start"] = fits.log_likelihood
    report.figures["starts"] = lambda: plot(fits)
    return result, report


def memory(job: Job, options: SearchOptions) -> dict[str, int]:
    """The reverse pass holds about as much as √T steps of the filter."""
    held = max(math.isqrt(len(job.data)), 16)
    return {
        "method.num_particles": held * sampling.working_bytes(job, options.num_particles),
        "method.num_steps or method.num_starts": 64 * options.num_steps * options.num_starts,
    }


def _starts(
    key: Key,
    options: SearchOptions,
    space: Space,
    position: jax.Array,
    limits: dict[str, tuple[float, float]],
) -> dict[str, jax.Array]:
    """Uniform draws from any box. Other parameters scatter around the first start."""
    noise = jax.random.normal(jax.random.fold_in(key, 0), (options.num_starts, len(position)))
    spread = noise.at[0].set(0.0) * space.rough_sizes(position)[None] / 2
    starts = jax.vmap(space.params)(position[None] + spread)
    for i, (name, (low, high)) in enumerate(options.start_box.items(), start=1):
        if name not in limits:
            raise ValueError(f"method.start_box.{name} is not among {', '.join(limits)}.")
        if not limits[name][0] <= low < high <= limits[name][1]:
            raise ValueError(
                f"method.start_box.{name} must be [low, high] within {list(limits[name])}."
            )
        shares = jax.random.uniform(
            jax.random.fold_in(key, i), starts[name].shape, minval=1e-4, maxval=1 - 1e-4
        )
        starts[name] = low + (high - low) * shares
    return starts


def _fit_each(
    job: Job, fit: Callable, keys: jax.Array, starts: PyTree, checkpoint: Checkpoint | None
) -> smcjax.FitResult:
    with warnings.catch_warnings():
        # A poor start may well fail or collapse. The table shows it, and only the best one counts.
        warnings.filterwarnings("ignore", r".* runs(,| failed)", smcjax.RunWarning)
        # A start to a chunk, so that progress shows.
        extras: dict[str, Any] = {"progress": job.progress("Starts"), "checkpoint": checkpoint}
        return smcjax.batch(lambda member: fit(*member), (keys, starts), 1, **extras)


def _report(job: Job, options: SearchOptions, start: PyTree, result: smcjax.FitResult) -> Report:
    result = jax.device_get(result)
    values = ("log_likelihood", "log_likelihood_error", "params", "standard_errors")
    report = Report(job.title, values={name: getattr(result, name) for name in values})
    report.values.update(
        standard_error_noise=result.standard_error_noise,
        remaining_gain=result.remaining_gain,
        algorithm=result.algorithm,
        reason=result.reason,
        at_bound=list(result.at_bound),
        collapsed_at=result.collapsed_at,
        num_skipped=result.num_skipped,
        status=smcjax.Status(int(result.status)).name,
    )
    first = [value for name in sorted(start) for value in start[name].ravel()]
    report.add_table(
        "Maximum likelihood",
        ["", "start", "estimate", "standard error"],
        [
            [label, value, row["estimate"], _error_cell(result, label, row)]
            for value, (label, row) in zip(first, result.summary().items(), strict=True)
        ],
    )
    reached = Estimate(result.log_likelihood, result.log_likelihood_error)
    report.notes.append(
        f"The log likelihood there is {reached}, with its Monte Carlo error. "
        f"{result.num_skipped} of {len(result.trace.skipped)} steps were skipped."
    )
    if (noise := result.standard_error_noise) is not None and noise > 0:
        report.notes.append(f"The standard errors have a Monte Carlo error of up to {noise:.0%}.")
    report.notes.append(f"The search was by {result._choice()['searched by']}.")
    if result.algorithm == "iterated_filtering" and result.standard_errors is None:
        report.notes.append(
            "It gives standard errors only with method.standard_errors = true. The method "
            '"profile" gives an interval.'
        )
    report.notes += unit_note(job) if options.per_unit else []
    report.check(result)
    report.arrays = named_arrays({"trace": result.trace, "covariance": result.covariance})
    report.frames["trace"] = fit_columns(result)
    report.figures["fit"] = lambda: plot(result)
    if not report.failure and job.data.units is None:
        report.figures["filter"] = lambda: sampling.filter_figure(job, options, result.params)
    return report


def _error_cell(result: smcjax.FitResult, label: str, row: dict[str, float]) -> float | str | None:
    return "at its bound" if label in result.at_bound else row.get("standard_error")

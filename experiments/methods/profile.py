"""A confidence interval for one parameter, from its profile likelihood."""

import functools
from typing import Annotated

import jax
import numpy as np
import pydantic

from smcjax import profile_likelihood
from smcjax.experiments.config.schema import Span
from smcjax.experiments.job import Job
from smcjax.experiments.methods._parameters import observations
from smcjax.experiments.methods._search import SearchOptions, estimated, memory, search
from smcjax.experiments.options import Count
from smcjax.experiments.output.views import plot
from smcjax.experiments.output.views.profile import profile_columns
from smcjax.experiments.report import Estimate, Report
from smcjax.fitting.profiles import require_grid

__all__ = ["Options", "memory", "run"]

TAKES_PANEL = True


class Options(SearchOptions):
    """The options of a fit, and those of `smcjax.profile_likelihood`."""

    parameter: str
    values: list[float] | Span
    profile_steps: Count = 100
    probability: Annotated[float, pydantic.Field(gt=0, lt=1)] = 0.95


def run(job: Job, options: Options) -> Report:
    """Fit first, and start the fit at each value of the parameter from that estimate."""
    limits, values = options.limits(job, estimated(job, options)), options.values
    grid = (
        np.linspace(values.start, values.stop, values.num) if isinstance(values, Span) else values
    )
    if (whole := options.parameter.partition("[")[0]) not in limits:
        raise ValueError(f"method.parameter = {whole!r} is not among {', '.join(limits)}.")
    require_grid(options.parameter, np.asarray(grid), *limits[whole])
    fit_key, profile_key = jax.random.split(job.key)
    fitted, report = search(job, options, fit_key, standard_errors=False)
    if report.failure:
        return report
    profile = profile_likelihood(
        profile_key,
        functools.partial(options.build_model, job),
        fitted.params,
        observations(job),
        options.num_particles,
        options.parameter,
        grid,
        bounds=limits,
        num_steps=options.profile_steps,
        fits_at_once=1,  # so that progress shows
        progress=job.progress("Profile"),
        checkpoint=job.checkpoint,
        **options.fit_options() | {"algorithm": fitted.algorithm, "estimator": fitted.estimator},
    )
    report.check(profile)
    report.frames["profile"] = profile_columns(profile)
    heights = map(Estimate, profile.log_likelihood, profile.log_likelihood_error)
    rows = zip(profile.values, heights, strict=True)
    report.add_table("Profile", [options.parameter, "log likelihood"], rows)
    if report.failure:
        return report
    low, high = profile.interval(options.probability)
    report.values["interval"] = [low, high]
    report.notes.append(
        f"The {100 * options.probability:g}% interval of {options.parameter} is {low:.4g} to "
        f"{high:.4g}, allowing for Monte Carlo error."
    )
    report.figures["profile"] = lambda: plot(profile)
    return report

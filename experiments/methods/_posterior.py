"""What the Markov chain methods share: their options and their report."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Annotated, Any

import jax
import numpy as np
import pydantic

import smcjax
from smcjax.experiments.config.priors import Prior
from smcjax.experiments.job import Job
from smcjax.experiments.options import Count, Section
from smcjax.experiments.output.columns import named_arrays, scalar_columns
from smcjax.experiments.output.views import plot
from smcjax.experiments.report import Estimate, Report

_COLUMNS = ("sd", "2.5%", "median", "97.5%")


class ChainOptions(Section):
    """How many draws to make."""

    num_samples: Count = 1000
    num_warmup: Annotated[int, pydantic.Field(ge=0, lt=2**31)] = 500
    num_chains: Count = 4


def chain_arguments(job: Job, options: ChainOptions) -> dict[str, Any]:
    """The keyword arguments that `pmmh` and `particle_gibbs` share."""
    sizes = {"num_warmup": options.num_warmup, "num_chains": options.num_chains}
    return sizes | {"progress": job.progress("Sampling"), "checkpoint": job.checkpoint}


def built_priors(
    given: Mapping[str, Prior], limits: Mapping[str, tuple[float, float]]
) -> dict[str, smcjax.priors.Prior]:
    """The library's priors. A beta with no interval of its own needs finite limits."""
    for name, prior in given.items():
        if prior.takes_bounds and not all(map(math.isfinite, limits[name])):
            raise ValueError(f"method.priors.{name} is a beta: set method.bounds.{name} too.")
    return {name: prior.build(limits[name]) for name, prior in given.items()}


def posterior_report(job: Job, posterior: smcjax.Posterior, title: str) -> Report:
    """A summary table, the acceptance rates, draws.csv and the trace plot, of the scalar draws.

    Larger draws, such as paths, go to arrays.npz only.
    """
    posterior = jax.device_get(posterior)
    scalars = scalar_columns(posterior.draws, leading=2)
    brief = dataclasses.replace(posterior, draws=scalars)
    summary = brief.summary()
    rates = {move: float(np.mean(shares)) for move, shares in posterior.acceptance_rates.items()}
    status = smcjax.Status(int(posterior.status.max())).name
    report = Report(
        job.title, values={"posterior": summary, "acceptance_rates": rates, "status": status}
    )
    report.arrays = named_arrays({"draws": posterior.draws, "y": job.y})
    if summary:
        report.add_table(title, ["", "mean", *_COLUMNS, "ESS", "R-hat"], map(_row, summary.items()))
        chain, draw = np.indices(next(iter(scalars.values())).shape).reshape(2, -1)
        report.frames["draws"] = {"chain": chain, "draw": draw} | {
            name: draws.ravel() for name, draws in scalars.items()
        }
        report.figures["traces"] = lambda: plot(brief)
    if rates:
        shares = ", ".join(f"{move} {rate:.0%}" for move, rate in rates.items())
        report.notes.append(f"Moves accepted: {shares}.")
    report.check(posterior)
    return report


def _row(item: tuple[str, dict[str, float]]) -> list:
    name, row = item
    mixing = f"{row['ess']:,.0f}", f"{row['r_hat']:.3f}"
    return [name, Estimate(row["mean"], row["mcse"]), *(row[key] for key in _COLUMNS), *mixing]

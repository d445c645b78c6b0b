"""Binomial counts whose success rates come from a Dirichlet process."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pydantic

from smcjax.experiments.dataset import Dataset
from smcjax.experiments.job import Job
from smcjax.experiments.options import Count, Positive, Section
from smcjax.experiments.report import Report
from smcjax.models import CollapsedDirichletBinomial, DirichletBinomial, thumbtacks

COLUMN = "y"
DATASETS = {"thumbtacks": lambda: Dataset(thumbtacks(), "tacks point up", "built in")}


class Parameters(Section):
    """`trials` is a number, or the name of a column. `collapsed` integrates the rates out."""

    trials: Count | str = pydantic.Field(union_mode="left_to_right")
    concentration: Positive = 1.0
    collapsed: bool = False
    capacity: Count = 32


def build(parameters: Parameters, data: Dataset) -> DirichletBinomial | CollapsedDirichletBinomial:
    """The model."""
    trials: Any = parameters.trials
    if isinstance(trials, str):
        # Where the count is missing, its trials may be too.
        trials = np.where(np.isnan(data.y), 0, data.column(trials))
    kind = CollapsedDirichletBinomial if parameters.collapsed else DirichletBinomial
    return kind(trials, parameters.concentration, parameters.capacity)


def feature(urn: Any) -> dict[str, Any]:
    """The part of a stream to record."""
    return {"clusters": urn.num_clusters.astype(jnp.result_type(float))}


def describe(report: Report, job: Job, result: Any) -> None:
    """Add the posterior mean number of clusters."""
    mean = float(np.average(result.particles.num_clusters, weights=np.exp(result.log_weights)))
    report.values["mean_num_clusters"] = mean
    report.notes.append(f"The posterior mean number of clusters is {mean:.2f}.")

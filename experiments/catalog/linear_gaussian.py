"""A linear Gaussian model given by its matrices, with the exact Kalman likelihood beside."""

from typing import Any

import jax.numpy as jnp

from smcjax.experiments.dataset import Dataset
from smcjax.experiments.job import Job
from smcjax.experiments.options import Section
from smcjax.experiments.report import Report
from smcjax.models import LinearGaussian, kalman_filter

Vector = float | list[float]
Matrix = float | list[list[float]]


class Parameters(Section):
    """The fields of `LinearGaussian`. A matrix is a list of rows."""

    transition_matrix: Matrix
    transition_covariance: Matrix
    observation_matrix: Matrix
    observation_covariance: Matrix
    initial_mean: Vector
    initial_covariance: Matrix
    transition_offset: Vector = 0.0


def build(parameters: Parameters, data: Dataset) -> LinearGaussian:
    """The model."""
    for name, value in parameters:
        if isinstance(value, list) and len({jnp.size(jnp.asarray(row)) for row in value}) != 1:
            raise ValueError(f"model.{name} should have one or more rows, all of one length.")
    return LinearGaussian(**{name: jnp.asarray(value, float) for name, value in parameters})


def describe(report: Report, job: Job, result: Any) -> None:
    """Add the exact answer."""
    exact = float(kalman_filter(job.model, job.y).log_likelihood)
    report.values["exact_log_likelihood"] = exact
    report.notes.append(f"The exact log likelihood, by the Kalman filter, is {exact:.3f}.")

"""Counts with a trend, seasons and a latent AR(1) log rate: the model of the US polio series."""

import jax.numpy as jnp
import numpy as np
import pydantic

from smcjax.experiments.dataset import Dataset
from smcjax.experiments.options import Positive, Section
from smcjax.models import PoissonAutoregression, trend_and_harmonics

COLUMN = "cases"


class Parameters(Section):
    """`coefficients` go with 1, t / 1000, the cosine and sine of each harmonic, and `columns`."""

    coefficients: list[float]
    phi: float = pydantic.Field(gt=-1, lt=1)
    sigma: Positive
    period: Positive = 12.0
    num_harmonics: pydantic.NonNegativeInt = 2
    columns: list[str] = pydantic.Field([])


def build(parameters: Parameters, data: Dataset) -> PoissonAutoregression:
    """The model."""
    if not isinstance(parameters.period, float):
        raise ValueError("model.period cannot be estimated: name the others in method.estimate.")
    covariates = trend_and_harmonics(len(data), parameters.period, parameters.num_harmonics)
    if parameters.columns:
        covariates = np.hstack([covariates, data.column(parameters.columns)])
    if len(parameters.coefficients) != covariates.shape[1]:
        raise ValueError(
            f"model.coefficients has {len(parameters.coefficients)} numbers, but needs "
            f"{covariates.shape[1]}: two, two more for each harmonic, and one for each column."
        )
    return PoissonAutoregression(
        covariates=covariates,
        coefficients=jnp.asarray(parameters.coefficients),
        phi=parameters.phi,
        sigma=parameters.sigma,
    )

"""Counts with a trend, seasons and a latent AR(1) log rate: the model of the US polio series."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import pydantic

from smcjax.experiments.catalog import _from_data as from_data
from smcjax.experiments.dataset import Dataset
from smcjax.experiments.options import Positive, Section
from smcjax.models import PoissonAutoregression, trend_and_harmonics

COLUMN = "cases"
# A large count pins its state, and a bootstrap filter would collapse there.
PROPOSAL = "guided"

_NEWTON_STEPS = 8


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
    covariates = _covariates(parameters, data)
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


def defaults(parameters: Parameters, data: Dataset) -> dict[str, Any]:
    """A Poisson regression, and the AR(1) that would explain its residuals."""
    if not (missing := from_data.left_out(parameters)):
        return {}
    y = from_data.require_informative(data, f"model.{missing[0]}").clip(0)
    season = _season(parameters, data)
    coefficients, rates = _regression(parameters.model_copy(update=season), data)
    residuals = y - rates
    # With x normal, cov(y[s], y[t]) = rate[s] · rate[t] · (exp(cov(x[s], x[t])) - 1), for s ≠ t.
    excess = np.sum(residuals**2 - rates) / np.sum(rates**2)
    lagged = residuals[1:] @ residuals[:-1] / (rates[1:] @ rates[:-1])
    variance = math.log1p(max(excess, 0.05 / max(rates.mean(), 1)))
    phi = np.clip(math.log1p(max(lagged, -0.5)) / variance, -0.5, 0.95)
    phi = phi if "phi" in missing else parameters.phi
    coefficients[0] -= variance / 2
    return season | {
        "coefficients": [float(f"{value:.4g}") for value in coefficients],
        "phi": from_data.rounded(phi),
        "sigma": from_data.rounded(math.sqrt(variance * (1 - phi**2))),
    }


def default_priors(parameters: Parameters, data: Dataset) -> dict[str, Any]:
    """One normal for all coefficients, ten times as wide as the largest that a regression finds."""
    from_data.require_informative(data, "method.priors")
    coefficients, _ = _regression(parameters.model_copy(update=_season(parameters, data)), data)
    variance = from_data.rounded(100 * max(np.max(coefficients**2), 1))
    return {
        "coefficients": {"normal": [0.0, variance]},
        "phi": {"uniform": [-1.0, 1.0]},
        "sigma": {"half_normal": 1.0},
    }


def _covariates(parameters: Parameters, data: Dataset) -> np.ndarray:
    covariates = trend_and_harmonics(len(data), parameters.period, parameters.num_harmonics)
    if parameters.columns:
        covariates = np.hstack([covariates, data.column(parameters.columns)])
    return covariates


def _season(parameters: Parameters, data: Dataset) -> dict[str, float]:
    """The season that dates imply, unless the config settles it, as by giving the coefficients."""
    if parameters.model_fields_set & {"coefficients", "period", "num_harmonics"}:
        return {}
    if season := from_data.season(data):
        return {"period": season[0], "num_harmonics": season[1]}
    return {"num_harmonics": 0}


def _regression(parameters: Parameters, data: Dataset) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and the rates at the seen rows, by reweighted least squares."""
    y = np.ravel(data.y).astype(float)
    covariates, y = _covariates(parameters, data)[~np.isnan(y)], y[~np.isnan(y)].clip(0)
    if np.isnan(covariates).any():
        raise ValueError("model.columns names a column with missing values.")
    sizes = np.abs(covariates).max(axis=0).clip(np.finfo(float).tiny)
    # A little added to each count keeps the fit finite where a season has only zeros.
    y = y + 0.01 * y.mean() / max(y.mean(), 1)
    log_rates = np.log(y + y.mean() / 10)
    for _ in range(_NEWTON_STEPS):
        roots = np.exp(log_rates / 2)
        targets = roots * log_rates + y / roots - roots
        scaled = np.linalg.lstsq(roots[:, None] * covariates / sizes, targets)[0]
        log_rates = covariates / sizes @ scaled
    return scaled / sizes, np.exp(log_rates)

"""Returns whose log variance is a stationary AR(1) process."""

import pydantic

from smcjax.experiments.dataset import Dataset
from smcjax.experiments.options import Positive, Section
from smcjax.models import StochasticVolatility


class Parameters(Section):
    """The mean, the persistence and the step deviation of the log variance."""

    mu: float
    phi: float = pydantic.Field(gt=-1, lt=1)
    sigma: Positive


def build(parameters: Parameters, data: Dataset) -> StochasticVolatility:
    """The model."""
    return StochasticVolatility(**dict(parameters))

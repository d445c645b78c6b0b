"""A random walk seen through normal noise, with the exact Kalman likelihood beside."""

import pydantic

from smcjax.experiments.catalog.linear_gaussian import describe
from smcjax.experiments.dataset import Dataset
from smcjax.experiments.options import Positive, Section
from smcjax.models import LinearGaussian, local_level

__all__ = ["Parameters", "build", "describe"]


class Parameters(Section):
    """The arguments of `local_level`."""

    level_variance: pydantic.NonNegativeFloat
    noise_variance: Positive
    initial_mean: float = 0.0
    initial_variance: pydantic.NonNegativeFloat = 1e7


def build(parameters: Parameters, data: Dataset) -> LinearGaussian:
    """The model."""
    return local_level(**dict(parameters))

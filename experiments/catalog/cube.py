"""Uniform targets on a shrinking cube, whose half-widths are the data."""

import jax

from smcjax.experiments.dataset import Dataset
from smcjax.experiments.options import Section
from smcjax.models import ShrinkingCube


class Parameters(Section):
    """The model has none."""


def build(parameters: Parameters, data: Dataset) -> ShrinkingCube:
    """The model."""
    return ShrinkingCube()


def simulate(key: jax.Array, parameters: Parameters, length: int) -> Dataset:
    """The half-widths of Liu, Chen and Wong (1998), which involve no chance."""
    return Dataset(ShrinkingCube.half_widths(length), "half-width")

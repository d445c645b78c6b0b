"""The seasonal SIRS cholera diffusion of Ionides (2005), with its guided proposal."""

from typing import Literal

import numpy as np
import pydantic
from pydantic import NonNegativeFloat

import smcjax
from smcjax.experiments.dataset import Dataset
from smcjax.experiments.options import Positive, Section
from smcjax.models import SIRSCholera

COLUMN = "cases"


class Parameters(Section):
    """The fields of `SIRSCholera`, the Euler step in months, and the unit of a numeric time."""

    population: Positive = SIRSCholera.population
    transmission: NonNegativeFloat = SIRSCholera.transmission
    seasonality: float = pydantic.Field(default=SIRSCholera.seasonality, ge=-1, le=1)
    reservoir: NonNegativeFloat = SIRSCholera.reservoir
    infection_noise: NonNegativeFloat = SIRSCholera.infection_noise
    recovery_rate: NonNegativeFloat = SIRSCholera.recovery_rate
    waning_rate: NonNegativeFloat = SIRSCholera.waning_rate
    reporting_rate: float = pydantic.Field(default=SIRSCholera.reporting_rate, gt=0, lt=1)
    dispersion: Positive = SIRSCholera.dispersion
    initial_shares: list[NonNegativeFloat] = pydantic.Field(
        default=list(SIRSCholera.initial_shares)
    )
    max_step: Positive = 0.2
    time_unit: Literal["months", "years"] = "months"


def build(parameters: Parameters, data: Dataset) -> SIRSCholera:
    """The model, started a month before the first observation."""
    fields = dict(parameters)
    max_step, time_unit = fields.pop("max_step"), fields.pop("time_unit")
    months = np.arange(1.0, len(data) + 1) if data.times is None else data.times
    if data.times is not None and (data.labels is not None or time_unit == "years"):
        months = 12 * (data.times - np.floor(data.times[0]))
    grid = smcjax.time_grid(months, start=months[0] - 1, max_step=max_step)
    return SIRSCholera(grid=grid, **fields)

"""The config keys of the methods that estimate: which parameters vary, and within what limits."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pydantic

from smcjax.core.annotations import PyTree, Series
from smcjax.experiments.job import Job
from smcjax.experiments.methods import _sampling as sampling
from smcjax.experiments.options import Section
from smcjax.parameters.panels import Panel, PanelModel, panel


class Limits(Section):
    """An open interval, either side of which may be left out."""

    low: float | None = None
    high: float | None = None


class ParameterOptions(sampling.SamplerOptions):
    """The filter's options, and limits beyond those that the model declares."""

    resampler: sampling.Resampler = "systematic"
    bounds: dict[str, Limits] = pydantic.Field({})
    per_unit: list[str] = pydantic.Field([])

    def build_model(self, job: Job, params: Mapping[str, PyTree]) -> PanelModel:
        """The model under the chosen proposal; for a panel, one built on each unit's data."""
        if job.data.units is None:
            return self.system(job.build_model(params))
        jobs = (dataclasses.replace(job, data=unit) for unit in job.data.units.values())
        return [self.system(each.build_model(params)) for each in jobs]

    def filter_options(self) -> dict[str, Any]:
        """The keyword arguments of the filter."""
        return {"resampler": self.resampler, **self.sampler_options()}

    def limits(self, job: Job, names: Iterable[str]) -> dict[str, tuple[float, float]]:
        """For each parameter, the interval that both the model and the config allow."""
        limits = {name: job.bounds(name) for name in names}
        for name, given in self.bounds.items():
            if name not in limits:
                raise ValueError(f"method.bounds.{name} is not among {', '.join(limits)}.")
            low = -math.inf if given.low is None else given.low
            limits[name] = overlap(
                limits[name], (low, math.inf if given.high is None else given.high)
            )
        return limits


def observations(job: Job) -> Series | Panel:
    """The series, or the panel of a long-format file."""
    units = job.data.units
    return job.y if units is None else panel({name: unit.y for name, unit in units.items()})


def unit_note(job: Job) -> list[str]:
    """Which series each index of a per-unit parameter stands for."""
    listed = ", ".join(f"[{i}] {name}" for i, name in enumerate(job.data.units or ()))
    return [f"The series are {listed}."] if listed else []


def overlap(one: tuple[float, float], other: tuple[float, float]) -> tuple[float, float]:
    """The intersection of two intervals."""
    return max(one[0], other[0]), min(one[1], other[1])


def starting_values(job: Job, names: Iterable[str]) -> dict[str, np.ndarray]:
    """The values under `[model]` of the parameters that vary."""
    values = {}
    for name in names:
        value = job.parameter(name)
        if not is_real(value):
            raise ValueError(f"model.{name} = {value!r} cannot vary: it is not a real number.")
        values[name] = np.asarray(value, float)
    return values


def is_real(value: Any) -> bool:
    """Whether a config value is a float, or a list of numbers with a float among them."""
    try:
        array = np.asarray(value)
    except ValueError:
        return False
    return array.dtype.kind == "f" and array.size > 0

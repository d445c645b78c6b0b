"""The config keys that `fit` and `pmmh` share: which parameters vary, and within what limits."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pydantic

from smcjax.experiments.job import Job
from smcjax.experiments.methods import _sampling as sampling
from smcjax.experiments.options import Section


class Limits(Section):
    """An open interval, either side of which may be left out."""

    low: float | None = None
    high: float | None = None


class ParameterOptions(sampling.SamplerOptions):
    """The filter's options, and limits beyond those that the model declares."""

    resampler: sampling.Resampler = "systematic"
    bounds: dict[str, Limits] = pydantic.Field({})

    def filter_options(self) -> dict[str, Any]:
        """The keyword arguments of the filter."""
        schedule = self.schedule.build()
        return {"resampler": self.resampler, "schedule": schedule, "generator": self.generator}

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

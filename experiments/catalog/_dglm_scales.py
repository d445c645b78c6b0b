"""Priors for a dynamic GLM in the units of its data."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from smcjax.experiments.catalog import _from_data as from_data
from smcjax.experiments.dataset import Dataset

# A vague normal prior is this many times as wide as what the data span.
_WIDTH = 10


def rough_predictor(y: np.ndarray, family: str, link: str | None, size: np.ndarray) -> np.ndarray:
    """What each observation alone says of η. `size` is the exposure or the trials."""
    with np.errstate(all="ignore"):
        if family == "normal" or link == "identity":
            return y / size
        if family == "binomial":
            return np.log((y + 0.5) / (size - y + 0.5))
        return np.log(y if family in ("gamma", "log_normal") else (y + 0.5) / size)


@dataclasses.dataclass(frozen=True)
class Scales:
    """Where η lies, how far it ranges and how much it changes in a step.

    `leverage` is how far the covariates lie from zero, in their own deviations. The level has to
    make up for their effect there, as it does for a regression on the calendar year.
    """

    centre: float
    spread: float
    change: float
    leverage: float

    @classmethod
    def of(cls, predictor: np.ndarray, covariates: Iterable[np.ndarray], has_level: bool) -> Self:
        """Measure a rough predictor, about its mean if a component can take that up."""
        eta = predictor[np.isfinite(predictor)]
        eta = from_data.require_informative(Dataset(eta), "The scale of each prior")
        centre = float(eta.mean()) if has_level else 0.0
        spread = _root_mean_square(eta - centre)
        leverage = sum(abs(np.nanmean(x)) / _deviation(x) for x in covariates)
        digits = 2 - math.floor(math.log10(spread))
        return cls(round(centre, digits), spread, _root_mean_square(np.diff(eta)), leverage)

    @property
    def noise(self) -> dict[str, Any]:
        """The prior of a variance, whose root cannot be far above a change in η."""
        return {"sd": {"half_normal": from_data.rounded(2 * self.change)}}

    def component(self, kind: str, covariates: list[np.ndarray]) -> dict[str, Any]:
        """The keys of one component's table."""
        effect = self._vague(1.0)
        level = self._vague(1 + self.leverage)
        slopes = [self._vague(1 / _deviation(x)) for x in covariates]
        match kind:
            case "level":
                start = {"initial_mean": self.centre, "initial_variance": level}
                return {"variance": self.noise, **start}
            case "trend":
                starts = {"initial_mean": [self.centre, 0.0], "initial_variance": [level, effect]}
                return {"level_variance": self.noise, "slope_variance": self.noise, **starts}
            case "intercept":
                return {"value": {"normal": [self.centre, level]}}
            case "seasonal":
                return {"initial_variance": effect}
            case "regression":
                return {"initial_variance": slopes}
            case "autoregression":
                return {"variance": self.noise, "initial_variance": self._vague(1 / _WIDTH)}
            case "transfer":
                gain = {"normal": [0.0, slopes[0]]}
                return {"gain": gain, "variance": self.noise, "initial_variance": level}
        return {}

    def _vague(self, factor: float) -> float:
        return from_data.rounded((_WIDTH * self.spread * factor) ** 2)


def _deviation(x: np.ndarray) -> float:
    is_constant = np.nanmin(x) == np.nanmax(x)
    return float((abs(np.nanmax(x)) or 1.0) if is_constant else np.nanstd(x))


def _root_mean_square(x: np.ndarray) -> float:
    return float(np.sqrt(np.mean(x**2)))

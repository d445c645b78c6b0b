"""What the entries share when they take values from the data."""

import warnings

import numpy as np

from smcjax import RunWarning
from smcjax.experiments.dataset import Dataset
from smcjax.experiments.options import Section

_LEAST_OBSERVATIONS = 4
# The usual season of a series, by the number of its steps in a year.
_PERIODS = {4: 4.0, 12: 12.0, 52: 52.18, 261: 5.0, 365: 7.0}


def left_out(parameters: Section) -> list[str]:
    """The keys without a default that the config does not give."""
    return [name for name, value in parameters if value is None]


def observed(data: Dataset) -> np.ndarray:
    """The values of a single series that are not missing; none for any other kind of data."""
    y = np.asarray(data.y, float)
    return y[~np.isnan(y)] if y.size == len(y) else np.empty(0)


def require_informative(data: Dataset, wanted: str) -> np.ndarray:
    """`observed(data)`, if there is enough in it to suggest `wanted`."""
    y = observed(data)
    if len(y) < _LEAST_OBSERVATIONS or np.ptp(y) == 0:
        raise ValueError(
            f"{wanted} is missing from the config. To suggest it, the data must be one series "
            f"with at least {_LEAST_OBSERVATIONS} values that are not all the same."
        )
    return y


def season(data: Dataset) -> tuple[float, int] | None:
    """The period that the dates imply and a number of harmonics, if the data span two periods."""
    if data.labels is not None and data.times is not None:
        steps_a_year = 1 / np.mean(np.diff(data.times))
        for steps, period in _PERIODS.items():
            if abs(steps_a_year / steps - 1) < 0.1 and len(data) >= 2 * period:
                return period, 1 if period < 5 else 2
    return None


def rounded(value: float) -> float:
    """A rough value to three digits, as a person would write it."""
    return float(f"{value:.3g}")


def warn(data: Dataset, message: str) -> None:
    """Warn that the data and the model do not suit each other."""
    warnings.warn(f"{data.source}: {message}", RunWarning, stacklevel=2)

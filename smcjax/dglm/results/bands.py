"""A quantity over time, with its uncertainty."""

from statistics import NormalDist
from typing import TYPE_CHECKING, Self

import numpy as np

from smcjax.core.inputs import require_between
from smcjax.core.printing import Printable, Summary
from smcjax.core.pytrees import pytree, static
from smcjax.dglm.labels import Times
from smcjax.linalg import Array

if TYPE_CHECKING:
    import pandas as pd

_PRINTED_ROWS = 6


@pytree
class Band(Printable):
    """The median of a quantity at each time, and a central interval.

    Attributes:
        low, median, high: Each of shape (T,).
        draws: Shape (chains, samples, T), or None unless it comes from a posterior.
        probability: That of the interval.
        times: The dates, if any, from which `index` is made.

    >>> band = Band.of_draws(np.arange(101.0).reshape(1, 101, 1), 0.9)
    >>> band.low.tolist(), band.median.tolist(), band.high.tolist()
    ([5.0], [50.0], [95.0])
    """

    low: np.ndarray
    median: np.ndarray
    high: np.ndarray
    draws: np.ndarray | None
    probability: float = static()
    times: Times = static()

    @classmethod
    def of_draws(cls, draws: Array, probability: float, times: Times | None = None) -> Self:
        """From draws of shape (chains, samples, T)."""
        draws = np.asarray(draws)
        low, median, high = np.quantile(draws, _levels(probability), (0, 1), method="inverted_cdf")
        return cls(low, median, high, draws, probability, times or Times())

    @classmethod
    def of_normal(cls, mean: Array, deviation: Array, probability: float, times: Times) -> Self:
        """From the mean and the standard deviation of a normal law at each time."""
        tail = _levels(probability)[0]
        reach = -NormalDist().inv_cdf(tail) if tail else np.inf
        mean, deviation = np.asarray(mean, float), np.asarray(deviation, float)
        return cls(
            mean - reach * deviation, mean, mean + reach * deviation, None, probability, times
        )

    @property
    def index(self) -> "pd.Index | np.ndarray":
        """The dates or other labels of the times."""
        return self.times.labels(len(self.median))

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """The three series by name, as "2.5%", "median" and "97.5%"."""
        low, _, high = (f"{100 * level:g}%" for level in _levels(self.probability))
        return {low: self.low, "median": self.median, high: self.high}

    def _summary(self) -> Summary:
        return Summary(
            f"Band: {len(self.median)} times", table=time_table(self.index, self.columns)
        )


def time_table(index: "pd.Index | np.ndarray", columns: dict[str, np.ndarray]) -> list[list[str]]:
    """The first and last rows of some series, for a summary."""
    labels, half = index.astype(str), _PRINTED_ROWS // 2
    shown = sorted({*range(len(index))[:half], *range(len(index))[-half:]})
    rows = [[labels[t], *(f"{values[t]:.4g}" for values in columns.values())] for t in shown]
    if len(index) > _PRINTED_ROWS:
        rows.insert(half, ["...", *[""] * len(columns)])
    return [["", *columns], *rows]


def _levels(probability: float) -> tuple[float, float, float]:
    require_between("probability", probability, 0, 1)
    tail = round((1 - probability) / 2, 12)
    return tail, 0.5, 1 - tail

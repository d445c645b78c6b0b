"""A rough law of one column, fitted to draws: point masses, and bins between their quantiles."""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtri

from smcjax.checking.columns import spacing

_QUANTILES = np.array([0, 0.02, 0.08, 0.18, 0.33, 0.5, 0.67, 0.82, 0.92, 0.98, 1])
_FEW_POINTS, _NUM_CELLS, _LEAST_FOR_BINS = 8, 6, 24
_UNDERFLOW = 1e-30
NUM_CELLS = _FEW_POINTS + _NUM_CELLS


class Histogram(NamedTuple):
    """A law that lies within the range of the draws, and is discrete where they are.

    Attributes:
        points, edges: Of the point masses, and of the bins.
        masses: Of the points, then of the bins.
        step: Of the whole numbers in the bins, or 0 if the bins are continuous.
        values, shares: The distinct draws, and the share of all below each, with half of its own.
        rounding: The spacing of floats over the spread of the draws, or 0 if they are discrete.
    """

    points: np.ndarray
    edges: np.ndarray
    masses: np.ndarray
    step: float
    values: np.ndarray
    shares: np.ndarray
    rounding: float
    dtype: np.dtype

    @classmethod
    def of(cls, draws: np.ndarray, dtype: np.dtype, least_count: int) -> Self:
        """Fit finite draws. A discrete value seen fewer than `least_count` times is left out."""
        values, counts = np.unique(draws, return_counts=True)
        grains, step = spacing(values, dtype), 0.0
        is_whole = grains.max() < 1 and not (values % 1).any()
        gaps = np.diff(values, prepend=-np.inf, append=np.inf)
        # Neighbouring floats repeat because they are coarse, and are no point masses.
        is_apart = np.minimum(gaps[:-1], gaps[1:]) > np.maximum(8 * grains, _UNDERFLOW)
        is_point = is_apart & (counts >= 3) & ((values == 0) | (abs(values) > _UNDERFLOW))
        if is_whole and np.sum(counts == 1) > len(draws) / 10:
            step = float(np.gcd.reduce(np.diff(values).astype(np.int64)))
            is_point = counts > len(draws) / 16
            in_bins = ~is_point
        elif is_whole or (is_apart.all() and (np.sum(counts > 1) >= 4 or len(values) == 1)):
            is_point, in_bins = counts >= least_count, np.zeros(len(values), bool)
        else:
            in_bins = ~is_point & (abs(values) > _UNDERFLOW)
        rest = np.repeat(values[in_bins], counts[in_bins])
        edges, in_each, rounding = np.zeros(0), np.zeros(0), 0.0
        if len(rest) >= _LEAST_FOR_BINS:
            cuts = rest[(_QUANTILES * (len(rest) - 1)).astype(int)]
            # Edges halfway between representable values give each of those one bin.
            half = np.maximum(spacing(cuts, dtype), step) / 2
            edges = np.unique(np.append(cuts[:-1] - half[:-1], cuts[-1] + half[-1]))
            in_each = np.diff(np.searchsorted(rest, np.append(edges[:-1], np.inf)))
            spread = max((cuts[7] - cuts[3]) / 1.83, np.finfo(float).tiny)
            rounding = 0.0 if step else min(2 * half[5] / spread, 1.0)
        masses = np.concatenate([counts[is_point], in_each])
        shares = (np.cumsum(counts) - counts / 2) / len(draws)
        masses = masses / max(masses.sum(), 1)
        return cls(values[is_point], edges, masses, step, values, shares, rounding, dtype)

    @property
    def is_continuous(self) -> bool:
        """Whether any of its mass is spread over an interval."""
        return len(self.edges) > 0 and not self.step

    @property
    def may_be_rounded(self) -> bool:
        """Whether it could be a continuous law, rounded to a grid on which masses are not 1."""
        is_fine = len(self.points) > _FEW_POINTS or len(self.values) > 2 * _FEW_POINTS
        is_unit = not (self.values % 1).any() and np.diff(self.values).min(initial=np.inf) == 1
        return self.step > 1 or (is_fine and not len(self.edges) and not is_unit)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Independent draws, which the column's type can hold."""
        part = np.searchsorted(np.cumsum(self.masses)[:-1], rng.random(count))
        low = np.concatenate([self.points, self.edges[:-1]])[part]
        high = np.concatenate([self.points, self.edges[1:]])[part]
        return self.nearest(low + (high - low) * rng.random(count))

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """`x` rounded to the column's type or whole numbers, or to a point that it all but is."""
        if self.step:
            return self.values[0] + self.step * np.round((x - self.values[0]) / self.step)
        if self.is_continuous or not len(self.points):
            return x.astype(self.dtype).astype(float)
        point = self.points[np.searchsorted((self.points[1:] + self.points[:-1]) / 2, x)]
        return np.where(abs(x - point) <= 1e-3 * np.diff(self.values).min(initial=1e300), point, x)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """The log mass at a point or a whole number, and the log density elsewhere."""
        density = np.zeros(len(x))
        if len(self.edges):
            heights = self.masses[len(self.points) :] / np.diff(self.edges) * (self.step or 1)
            density = np.concatenate([[0], heights, [0]])[np.searchsorted(self.edges, x, "right")]
            if self.step > 1:
                density *= (x - self.values[0]) % self.step == 0
        if len(self.points):
            place = self._place(x)
            density = np.where(place >= 0, self.masses[place] + density * bool(self.step), density)
        return np.log(density)

    def score(self, x: np.ndarray) -> np.ndarray:
        """The normal quantile of the rank of `x`, which has no units and no heavy tails."""
        return ndtri(np.interp(x, self.values, self.shares))

    def cell(self, x: np.ndarray) -> np.ndarray:
        """One of `NUM_CELLS` coarse classes: a range of ranks, or one of a few points."""
        ranges = (_NUM_CELLS * np.interp(x, self.values, self.shares)).astype(int)
        if not 0 < len(self.points) <= _FEW_POINTS:
            return ranges
        place = self._place(x)
        return np.where(place >= 0, _NUM_CELLS + place, ranges)

    def _place(self, x: np.ndarray) -> np.ndarray:
        """Which point `x` is, or -1."""
        place = np.minimum(np.searchsorted(self.points, x), len(self.points) - 1)
        return np.where(self.points[place] == x, place, -1)

"""A curve through a noisy profile, and its Monte Carlo adjusted interval (Ionides and others 2017).

The signed root r = ±√(2 (top - profile)) is nearly straight even where the profile is skewed. At a
distance d from the top it is fitted as d exp(c₀ + c₁ d + ...), with as few terms as the points'
errors allow, on the scale of the parameter that needs fewest. Whatever a point then differs by
beyond its error is added back, so the curve agrees with its points.

The quadratic -a d² at the top gives the statistical variance of the estimate, 1 / 2a, and the
regression gives the Monte Carlo variance v of the top's place. The usual cut of χ² / 2 below the
top is lowered to χ² (1/2 + a v).
"""

import math
import statistics
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

FEWEST_VALUES = 6
_CURVE_POINTS, _MOST_TERMS = 1001, 4
# Points this far below the top are outside any interval, and would only bend the curve.
_DEEPEST = 20.0
# A noisy point this far down counts a quarter, since the shape is to suit the top.
_NEAR = 4.0
# A term has to lower χ² by this.
_COST_OF_A_TERM = 4.0
# A point may miss the curve by so many of its errors.
_TOLERANCE = 2.0

Scale: TypeAlias = Callable[[np.ndarray], np.ndarray]
"""An increasing function of the parameter, against which the profile may be simple."""


class Curve(NamedTuple):
    """The smoothed profile on a fine grid, and a v, the Monte Carlo error in log likelihood.

    `at_best` is its height at the best of the points, which every interval holds. `is_regular`
    says that the points have a shape simple enough to be carried across a wide gap.
    """

    values: np.ndarray
    log_likelihood: np.ndarray
    adjustment: float
    at_best: float = math.inf
    is_regular: bool = True

    def cutoff(self, probability: float) -> float:
        """The log likelihood above which a value is in the interval."""
        if not 0 < probability < 1:
            raise ValueError(f"probability must be between 0 and 1, got {probability!r}.")
        chi_squared = statistics.NormalDist().inv_cdf((1 + probability) / 2) ** 2
        usual = self.log_likelihood.max() - chi_squared * (0.5 + self.adjustment)
        return float(min(usual, self.at_best))

    def ends(self, probability: float) -> tuple[float, float]:
        """Those of the interval; infinite where the profile ends above the cutoff."""
        cutoff = self.cutoff(probability)
        inside = np.flatnonzero(self.log_likelihood >= cutoff)

        def crossing(*pair: int) -> float:
            return float(np.interp(cutoff, self.log_likelihood[[*pair]], self.values[[*pair]]))

        first, last = inside[0], inside[-1]
        low = crossing(first - 1, first) if first > 0 else -math.inf
        return low, crossing(last + 1, last) if last < len(self.values) - 1 else math.inf


class _Shape(NamedTuple):
    """A fit of the top's height and place and of the c, with the covariance of those."""

    numbers: np.ndarray
    covariance: np.ndarray
    misfit: float
    scale: Scale

    def heights(self, values: np.ndarray) -> np.ndarray:
        return _heights(self.numbers, self.scale(values))


def curve_through(
    values: np.ndarray, heights: np.ndarray, errors: np.ndarray, scales: Sequence[Scale]
) -> Curve:
    """The curve of these points. An error that is not finite is unknown. Ties go to `scales[0]`."""
    from scipy.interpolate import PchipInterpolator

    kept = _near_the_top(values, heights)
    values, highest, errors = values[kept], heights[kept].max(), errors[kept]
    heights, distinct = heights[kept] - highest, np.unique(values)
    scales = [_standardised(scale, values, heights) for scale in scales]
    # Far down, the shape matters less than a share of the depth.
    slack = 1e-3 - heights * np.minimum(1e-3 * (1 - heights / 2), 0.05)
    noise = _noise(values, heights, errors, slack, scales)
    spread = np.hypot(noise * (1 - heights / _NEAR), slack)
    shape = _simplest_shape(values, heights, spread, scales)

    # As a share of the depth, so that what a deep point misses by does not reach the top.
    def size(values: np.ndarray) -> np.ndarray:
        return 1 + shape.numbers[0] - shape.heights(values)

    misses = heights - shape.heights(values)
    misses = (misses - np.clip(misses, -_TOLERANCE * noise, _TOLERANCE * noise)) / size(values)
    shares = [misses[values == value].mean() for value in distinct]
    correction = PchipInterpolator(shape.scale(distinct), shares)

    def curve(values: np.ndarray) -> np.ndarray:
        return highest + shape.heights(values) + size(values) * correction(shape.scale(values))

    grid = _fine_grid(distinct, curve)
    smoothed, adjustment = curve(grid), 0.0
    if 0 < smoothed.argmax() < len(grid) - 1:
        bend = np.exp(2 * shape.numbers[2]) / 2
        adjustment = min(bend * shape.covariance[1, 1], np.median(noise) ** 2)
    at_best = smoothed[np.searchsorted(grid, values[heights.argmax()])]
    is_regular = shape.misfit < _TOLERANCE**2 * len(values)
    return Curve(grid, smoothed, float(adjustment), float(at_best), bool(is_regular))


def _near_the_top(values: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Which points are usable and not far down, with the nearest others if they are too few."""
    is_usable = np.isfinite(heights)
    distinct = np.unique(values[is_usable])
    if len(distinct) < FEWEST_VALUES:
        raise ValueError(
            f"Only {len(distinct)} values have a finite likelihood, and a curve needs "
            f"{FEWEST_VALUES}. See fits.check() for the cause, or narrow the values."
        )
    is_high = is_usable & (heights > heights[is_usable].max() - _DEEPEST)
    high = np.searchsorted(distinct, values[is_high])
    first, last = max(high.min() - 1, 0), min(high.max() + 1, len(distinct) - 1)
    while last - first + 1 < FEWEST_VALUES:
        first, last = max(first - 1, 0), min(last + 1, len(distinct) - 1)
    return is_usable & (distinct[first] <= values) & (values <= distinct[last])


def _standardised(scale: Scale, values: np.ndarray, heights: np.ndarray) -> Scale:
    """The scale on which the best point is at 0, and the others are within 1 of it."""
    centre = scale(values)[heights.argmax()]
    span = np.abs(scale(values) - centre).max()
    return lambda values: (scale(values) - centre) / span


def _noise(
    values: np.ndarray,
    heights: np.ndarray,
    errors: np.ndarray,
    slack: np.ndarray,
    scales: Sequence[Scale],
) -> np.ndarray:
    """The points' errors, with the scatter that noisy searches add to that of their last runs."""
    is_known = np.isfinite(errors)
    typical = np.median(errors[is_known]) if is_known.any() else np.inf
    stated = np.where(is_known, np.maximum(errors, typical), 0.0)
    spread = np.hypot(stated, 0.1 + slack)
    most = 3 if len(np.unique(values)) > 7 else 2
    shapes = [_shapes(values, heights, spread, scale, most)[-1] for scale in scales]
    shape = min(shapes, key=lambda shape: shape.misfit)
    misses, freedom = heights - shape.heights(values), len(values) - len(shape.numbers)
    weights = (spread.min() / spread) ** 2
    excess = np.average(misses**2, weights=weights) * len(values) / freedom
    scatter = np.sqrt(max(excess - np.average(stated**2, weights=weights), 0.0))
    # Exact points have none, however odd their shape. A filter that collapsed may be far too low.
    collapsed = np.where(is_known, 0.0, is_known.any() * (1 - heights / 10))
    return np.hypot(stated, min(scatter, 3 * typical)) + collapsed


def _simplest_shape(
    values: np.ndarray, heights: np.ndarray, spread: np.ndarray, scales: Sequence[Scale]
) -> _Shape:
    most = min(_MOST_TERMS, len(np.unique(values)) - 3)
    shapes = [shape for scale in scales for shape in _shapes(values, heights, spread, scale, most)]
    return min(shapes, key=lambda shape: shape.misfit + _COST_OF_A_TERM * len(shape.numbers))


def _shapes(
    values: np.ndarray, heights: np.ndarray, spread: np.ndarray, scale: Scale, most: int
) -> list[_Shape]:
    """The fits with one term, two and so on, until another could not pay for itself."""
    from scipy.optimize import least_squares

    places = scale(values)
    others = places != 0
    slope = np.median(np.sqrt(0.1 - 2 * heights[others]) / np.abs(places[others]))

    def misses(numbers: np.ndarray) -> np.ndarray:
        # Linear in r far down, where a first guess may be off by orders of magnitude.
        fitted = _heights(numbers, places)
        return (fitted - heights) * 2 / (1 + np.sqrt((1 + abs(fitted)) / (1 - heights))) / spread

    start, shapes = np.array([0.0, 0.0, np.log(slope)]), list[_Shape]()
    while len(shapes) < most and (not shapes or shapes[-1].misfit > _COST_OF_A_TERM):
        found = least_squares(misses, start, method="lm", ftol=1e-5, max_nfev=200)
        start, inverse = np.append(found.x, 0.0), np.linalg.pinv(found.jac)
        shapes.append(_Shape(found.x, inverse @ inverse.T, 2 * found.cost, scale))
    return shapes


def _heights(numbers: np.ndarray, places: np.ndarray) -> np.ndarray:
    top, distance = numbers[0], places - numbers[1]
    log_slope = np.polynomial.polynomial.polyval(distance, numbers[2:])
    return top - (distance * np.exp(np.clip(log_slope, -50, 50))) ** 2 / 2


def _fine_grid(distinct: np.ndarray, curve: Scale) -> np.ndarray:
    """The points, places between them, and more where the curve is near its top."""
    ranks = np.linspace(0, len(distinct) - 1, _CURVE_POINTS)
    grid = np.union1d(distinct, np.interp(ranks, np.arange(len(distinct)), distinct))
    heights = curve(grid)
    high = np.flatnonzero(heights > heights.max() - 1)
    first, last = grid[max(high[0] - 1, 0)], grid[min(high[-1] + 1, len(grid) - 1)]
    return np.union1d(grid, np.linspace(first, last, _CURVE_POINTS))

"""A profile likelihood, and its Monte Carlo adjusted interval (Ionides and others 2017).

The noisy profile is smoothed by local quadratic regression. The quadratic -a x² + b x at its top
gives the statistical variance of the estimate, 1 / 2a, and the regression gives the Monte Carlo
variance v of b / 2a. The usual cut of χ² / 2 below the top is lowered to χ² (1/2 + a v).
"""

import math
import statistics
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.core.annotations import PyTree
from smcjax.core.errors import RunWarning
from smcjax.core.printing import Printable, Summary
from smcjax.core.pytrees import pytree, static
from smcjax.core.status import Status
from smcjax.fitting.fit_result import FitResult
from smcjax.parameters.transforms import Transform
from smcjax.weights.collapse import Weighted

FEWEST_VALUES = 6
# Each local regression takes in this share of the points.
_SPAN = 0.75
_CURVE_POINTS = 1001
# Points this far below the top are outside any interval, and would only bend the curve.
_DEEPEST = 20.0


class Curve(NamedTuple):
    """The smoothed profile on a fine grid, and a v, the Monte Carlo error in log likelihood."""

    values: np.ndarray
    log_likelihood: np.ndarray
    adjustment: float

    def cutoff(self, probability: float) -> float:
        """The log likelihood above which a value is in the interval."""
        if not 0 < probability < 1:
            raise ValueError(f"probability must be between 0 and 1, got {probability!r}.")
        chi_squared = statistics.NormalDist().inv_cdf((1 + probability) / 2) ** 2
        return float(self.log_likelihood.max() - chi_squared * (0.5 + self.adjustment))

    def ends(self, probability: float) -> tuple[float, float]:
        """Those of the interval; infinite where the profile ends above the cutoff."""
        inside = np.flatnonzero(self.log_likelihood >= self.cutoff(probability))
        low = self.values[inside[0]] if inside[0] > 0 else -math.inf
        high = self.values[inside[-1]] if inside[-1] < len(self.values) - 1 else math.inf
        return float(low), float(high)


@pytree
class ProfileResult(Weighted, Printable):
    """The result of `profile_likelihood`. Its methods run on the host, outside `jit`.

    Attributes:
        name, values: The parameter that was held, and where: shape (K,).
        fits: The batch of K `FitResult`s, with their traces.
        log_likelihood, log_likelihood_error, params: Those of the fits.
        status, failed_at, collapsed_at: Those of the best fit.

    >>> import smcjax
    >>> profile = smcjax.profile_likelihood(
    ...     jax.random.key(0), lambda mean: smcjax.models.local_level(0.0, 1.0, mean, 0.0),
    ...     0.0, [1.0, 3.0], 1, "params", range(-1, 6), num_steps=1)
    >>> print(f"{profile.estimate:.1f}")
    2.0
    """

    values: jax.Array
    fits: FitResult
    _transform: Transform
    name: str = static()

    @property
    def log_likelihood(self) -> jax.Array:
        return self.fits.log_likelihood

    @property
    def log_likelihood_error(self) -> jax.Array:
        return self.fits.log_likelihood_error

    @property
    def params(self) -> PyTree:
        return self.fits.params

    @property
    def status(self) -> jax.Array:  # type: ignore[override]
        return self.fits.best().status

    @property
    def failed_at(self) -> jax.Array:  # type: ignore[override]
        return self.fits.best().failed_at

    @property
    def collapsed_at(self) -> jax.Array | int:  # type: ignore[override]
        return self.fits.best().collapsed_at

    @property
    def estimate(self) -> float:
        """Where the smoothed profile is highest."""
        curve = self.curve()
        return float(curve.values[curve.log_likelihood.argmax()])

    def interval(self, probability: float = 0.95) -> tuple[float, float]:
        """The confidence interval. An end that `values` do not reach is infinite, and warned of."""
        ends = self.curve().ends(probability)
        if math.isinf(ends[1] - ends[0]):
            warnings.warn(
                f"The profile of {self.name} does not fall far enough to close the interval, "
                f"{ends}. Widen values. If that does not help, the data do not bound it there.",
                RunWarning,
                stacklevel=2,
            )
        return ends

    def curve(self) -> Curve:
        """The smoothed profile. A bounded parameter is smoothed on its log or logit scale."""
        heights = np.where(np.asarray(self.fits.status) == Status.OK, self.log_likelihood, -np.inf)
        transform = Transform(*(jnp.asarray(part)[None] for part in self._transform))
        places = np.asarray(transform.position(jnp.asarray(self.values)), float)
        places, heights = _near_the_top(places, heights.astype(float))
        grid = np.linspace(places.min(), places.max(), _CURVE_POINTS)
        smoothed = np.array([_local_quadratic(places, heights, at)[0][0] for at in grid])
        (_, slope, bend), covariance = _local_quadratic(places, heights, grid[smoothed.argmax()])
        adjustment = 0.0
        if bend < 0:
            # The top is at -slope / (2 bend); these are its derivatives in the coefficients.
            change = np.array([0, -1, slope / bend]) / (2 * bend)
            adjustment = float(-bend * change @ covariance @ change)
        is_inner = 0 < smoothed.argmax() < len(grid) - 1
        values = np.asarray(transform.values(jnp.asarray(grid, self.values.dtype)), float)
        return Curve(values, smoothed, adjustment if is_inner else 0.0)

    def _summary(self) -> Summary:
        title = f"ProfileResult: {self.name} at {len(self.values)} values"
        if np.isfinite(self.log_likelihood).sum() < FEWEST_VALUES:
            return Summary(title, {"status": self.fits._status_text()})
        curve = self.curve()
        facts = {
            "estimate": f"{self.estimate:.5g}",
            "95% interval": "{:.5g} to {:.5g}".format(*curve.ends(0.95)),
            "log likelihood": f"{curve.log_likelihood.max():.2f} at the top",
            "cutoff": f"{curve.log_likelihood.max() - curve.cutoff(0.95):.2f} below it",
        }
        return Summary(title, facts | self._health())


def _near_the_top(places: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The usable points that are not far down, with the nearest others if they are too few."""
    places, heights = places[np.isfinite(heights)], heights[np.isfinite(heights)]
    distinct = np.unique(places)
    if len(distinct) < FEWEST_VALUES:
        raise ValueError(
            f"Only {len(distinct)} values have a finite likelihood, and a curve needs "
            f"{FEWEST_VALUES}. See fits.check() for the cause, or narrow the values."
        )
    high = np.searchsorted(distinct, places[heights > heights.max() - _DEEPEST])
    first, last = max(high.min() - 1, 0), min(high.max() + 1, len(distinct) - 1)
    while last - first + 1 < FEWEST_VALUES:
        first, last = max(first - 1, 0), min(last + 1, len(distinct) - 1)
    kept = (distinct[first] <= places) & (places <= distinct[last])
    return places[kept], heights[kept]


def _local_quadratic(
    places: np.ndarray, heights: np.ndarray, at: float
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of 1, d and d², for a scaled distance d from `at`, and their covariance."""
    distances = np.abs(places - at)
    # The farthest point has no weight, and four others are the fewest that leave a residual.
    reach = max(np.quantile(distances, _SPAN), np.sort(np.abs(np.unique(places) - at))[5])
    roots = np.clip(1 - (distances / reach) ** 3, 0, None) ** 1.5
    design = np.vander((places - at) / reach, 3, increasing=True) * roots[:, None]
    inverse = np.linalg.pinv(design)
    coefficients = inverse @ (roots * heights)
    residuals = roots * heights - design @ coefficients
    variance = residuals @ residuals / max(np.count_nonzero(roots) - 3, 1)
    return coefficients, variance * inverse @ inverse.T

"""What `profile_likelihood` returns."""

import math
import warnings

import jax
import numpy as np

from smcjax.core.annotations import PyTree
from smcjax.core.errors import RunWarning
from smcjax.core.printing import Printable, Summary
from smcjax.core.pytrees import pytree, static
from smcjax.core.status import Status
from smcjax.fitting.fit_result import Algorithm, FitResult
from smcjax.fitting.profile_curve import FEWEST_VALUES, Curve, Scale, curve_through
from smcjax.parameters.transforms import Transform
from smcjax.weights.collapse import Weighted

_USUAL = 0.95


@pytree
class ProfileResult(Weighted, Printable):
    """The result of `profile_likelihood`. Its methods run on the host, outside `jit`.

    Attributes:
        name, values: The parameter that was held, and where: shape (K,).
        fits: The batch of K `FitResult`s, with their traces.
        log_likelihood, log_likelihood_error, params, algorithm, reason: Those of the fits.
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
    def algorithm(self) -> Algorithm:
        return self.fits.algorithm

    @property
    def reason(self) -> str:
        return self.fits.reason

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
        """The confidence interval. An end that `values` do not reach is infinite, and warned of.

        So are values that are too far apart to show the top.
        """
        curve = self.curve()
        if doubt := self._describe_grid(curve, probability):
            warnings.warn(doubt, RunWarning, stacklevel=2)
        return curve.ends(probability)

    def curve(self) -> Curve:
        """The smoothed profile, which agrees with each point to within its Monte Carlo error."""
        heights = np.where(np.asarray(self.fits.status) == Status.OK, self.log_likelihood, -np.inf)
        values, errors = np.asarray(self.values, float), np.full(len(heights), np.inf)
        if self.log_likelihood_error is not None:
            errors = np.asarray(self.log_likelihood_error, float)
        return curve_through(values, heights.astype(float), errors, self._scales(values))

    def _scales(self, values: np.ndarray) -> list[Scale]:
        """The log or logit of the bounds, with 0 as one if no value passes it, and the plain."""
        low, high = (float(side) for side in self._transform[:2])
        low = max(low, 0.0) if values.min() > 0 else low
        high = min(high, 0.0) if values.max() < 0 else high

        def logit(values: np.ndarray) -> np.ndarray:
            above = np.log(values - low) if low > -math.inf else 0.0
            return np.subtract(above, np.log(high - values) if high < math.inf else 0.0)

        is_inside = low < values.min() and values.max() < high
        if not is_inside or len(np.unique(logit(values))) < len(np.unique(values)):
            return [np.asarray]
        return [logit, np.asarray]

    def _describe_grid(self, curve: Curve, probability: float) -> str | None:
        """Why the values do not settle the interval, if they do not."""
        ends = curve.ends(probability)
        if math.isinf(ends[1] - ends[0]):
            return (
                f"The profile of {self.name} does not fall far enough to close the interval, "
                f"{ends}: the values do not bracket it. Widen values. If that does not help, the "
                "data do not bound it there."
            )
        (low, high), values = curve.ends(max(probability, _USUAL)), np.unique(self.values)
        count = np.count_nonzero((low <= values) & (values <= high))
        if count >= (2 if curve.is_regular else 4):
            return None
        return (
            f"The grid of {self.name} is too coarse: with only {count} of its values near the top, "
            f"the interval is a guess. Give more values in and around ({low:.5g}, {high:.5g})."
        )

    def _summary(self) -> Summary:
        title = f"ProfileResult: {self.name} at {len(self.values)} values"
        if np.isfinite(self.log_likelihood).sum() < FEWEST_VALUES:
            return Summary(title, {"status": self.fits._status_text()})
        curve = self.curve()
        facts = {
            "estimate": f"{curve.values[curve.log_likelihood.argmax()]:.5g}",
            "95% interval": "{:.5g} to {:.5g}".format(*curve.ends(0.95)),
            "log likelihood": f"{curve.log_likelihood.max():.2f} at the top",
            "cutoff": f"{curve.log_likelihood.max() - curve.cutoff(0.95):.2f} below it",
        }
        if doubt := self._describe_grid(curve, _USUAL):
            facts["values"] = doubt
        return Summary(title, facts | self.fits._choice() | self._health())

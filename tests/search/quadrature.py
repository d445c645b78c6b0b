"""Exact posteriors and likelihood surfaces of one or two parameters, on a grid."""

from typing import NamedTuple

import numpy as np
from scipy import integrate, interpolate, ndimage, special

# The grid of a posterior reaches as far as its log density is within this of the top.
_DEPTH = 14.0
_FINE = 801


class Scale(NamedTuple):
    """The map from the real line onto an interval, whose ends may be infinite."""

    low: float
    high: float

    @classmethod
    def of(cls, low, high):
        return cls(-np.inf if low is None else low, np.inf if high is None else high)

    def value(self, z):
        if np.isfinite(self.high):
            return self.low + (self.high - self.low) * special.expit(z)
        return self.low + np.exp(z) if np.isfinite(self.low) else z

    def position(self, value):
        value = np.clip(np.asarray(value, float), self.low, self.high)
        with np.errstate(divide="ignore"):
            if np.isfinite(self.high):
                return np.log(value - self.low) - np.log(self.high - value)
            return np.log(value - self.low) if np.isfinite(self.low) else value

    def log_slope(self, z):
        if np.isfinite(self.high):
            return np.log(self.high - self.low) + special.log_expit(z) + special.log_expit(-z)
        return z if np.isfinite(self.low) else np.zeros_like(z)


def _mesh(axes):
    return np.meshgrid(*axes, indexing="ij", sparse=True)


def _zoom(height, axes, depth, rounds):
    """Narrow the axes to where `height` is within `depth` of its top. Returns both."""
    heights = height(*_mesh(axes))
    for _ in range(rounds):
        kept = np.nonzero(heights > heights.max() - depth)
        axes = [
            np.linspace(z[max(at.min() - 1, 0)], z[min(at.max() + 1, len(z) - 1)], len(z))
            for z, at in zip(axes, kept, strict=True)
        ]
        heights = height(*_mesh(axes))
    return axes, heights


class ExactPosterior:
    """The evidence and the marginal distribution functions of a `Problem`."""

    def __init__(self, problem):
        unknowns = list(problem.unknowns.values())
        self.problem = problem
        self.scales = [Scale(*unknown.law.support()) for unknown in unknowns]

        def height(*positions):
            values = [s.value(z) for s, z in zip(self.scales, positions, strict=True)]
            total = problem.log_likelihood(*values)
            for unknown, s, z, x in zip(unknowns, self.scales, positions, values, strict=True):
                total = total + unknown.law.logpdf(x) + s.log_slope(z)
            return total

        # One unknown has a filter on a grid of states at each point, and two have a formula.
        size = 31 if len(unknowns) == 1 else 301
        axes = [self._first_axis(u, s, size) for u, s in zip(unknowns, self.scales, strict=True)]
        self.axes, heights = _zoom(height, axes, _DEPTH, rounds=1 if size > 31 else 2)
        if len(unknowns) == 1:
            fine = np.linspace(self.axes[0][0], self.axes[0][-1], _FINE)
            self.axes, heights = [fine], interpolate.CubicSpline(self.axes[0], heights)(fine)
        cell = np.prod([z[1] - z[0] for z in self.axes])
        self.log_evidence = special.logsumexp(heights) + np.log(cell)
        self.chances = special.softmax(heights)

    @staticmethod
    def _first_axis(unknown, scale, size):
        if np.isfinite(scale.high):
            return np.linspace(-18, 14, size)
        if np.isinf(scale.low):
            return np.linspace(*unknown.law.ppf([1e-6, 1 - 1e-6]), size)
        # A short series leaves a vague prior its long tail.
        return np.linspace(unknown.span[0], unknown.span[1] + 15 * (size > 31), size)

    def cdf(self, name):
        index = list(self.problem.unknowns).index(name)
        z, chances = self.axes[index], np.moveaxis(self.chances, index, 0)
        below = integrate.cumulative_simpson(chances.reshape(len(z), -1).sum(axis=1), initial=0)
        curve = interpolate.PchipInterpolator(z, below / below[-1])
        return lambda x: curve(np.clip(np.nan_to_num(self.scales[index].position(x)), z[0], z[-1]))

    def last_state_cdf(self, x):
        """That of the last state, a mixture of normals over evenly spaced quantiles of the grid."""
        levels = (np.arange(2000) + 0.5) / 2000
        cells = np.unravel_index(np.searchsorted(self.chances.cumsum(), levels), self.chances.shape)
        values = (s.value(z[at]) for s, z, at in zip(self.scales, self.axes, cells, strict=True))
        means, variances = self.problem.last_state(*values)
        knots = np.unique(np.quantile(x, np.linspace(0, 1, 200)))
        below = special.ndtr((knots[:, None] - means) / np.sqrt(variances)).mean(axis=1)
        return np.interp(x, knots, below)


class Surface:
    """The log likelihood of a `Problem` over the bounds of its unknowns."""

    def __init__(self, problem):
        self.problem, unknowns = problem, problem.unknowns.values()
        self.scales = [Scale.of(*unknown.bounds) for unknown in unknowns]
        self.axes = [
            np.linspace(*unknown.span, _FINE if len(unknowns) == 1 else 401) for unknown in unknowns
        ]
        if len(unknowns) == 1:
            scale = self.scales[0]
            space = np.linspace if np.isfinite(scale.high) else np.geomspace
            coarse = space(*scale.value(self.axes[0][[0, -1]]), 61)
            curve = interpolate.CubicSpline(coarse, problem.log_likelihood(coarse))
            self.heights = curve(scale.value(self.axes[0]))
        else:
            values = (s.value(z) for s, z in zip(self.scales, _mesh(self.axes), strict=True))
            self.heights = problem.log_likelihood(*values)

    def at(self, params):
        values = (np.asarray(params[name], float) for name in self.problem.unknowns)
        return self.problem.log_likelihood(*values)

    def summit(self, params):
        """The highest point that is reached from `params` without going down.

        A fit promises a local maximum only. A plateau on the way up is none.
        """
        cell = tuple(
            np.abs(z - np.clip(scale.position(params[name]), z[0], z[-1])).argmin()
            for name, scale, z in zip(self.problem.unknowns, self.scales, self.axes, strict=True)
        )
        hills, _ = ndimage.label(self.heights >= self.heights[cell] - 0.05)
        return max(self.heights[hills == hills[cell]].max(), self.at(params))

    def profile(self, name):
        """The values of one unknown, and how far its profile is below the top at each."""
        index = list(self.problem.unknowns).index(name)
        heights = np.moveaxis(self.heights, index, 0).reshape(len(self.axes[index]), -1)
        return self.scales[index].value(self.axes[index]), heights.max() - heights.max(axis=1)

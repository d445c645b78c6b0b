"""The exact answers of the shared problem, by sums over a grid of states in NumPy."""

import functools

import numpy as np
import shared_problem as shared
from scipy import linalg, optimize, special, stats
from shared_problem import GRAIN, HORIZON, LENGTH, ROW, STEP_SD

PROFILED = np.linspace(2.0, 2.9, 6)
_STATES = GRAIN * np.arange(-60, 340)
_STEPS = GRAIN * np.arange(len(_STATES))


class Exact:
    """The answers in units of 1. That of a sample is a pair: its mean and standard deviation.

    `law` is "walk", "compartments", "mixture_kalman", or "line" for a walk without any noise.
    `start` is the mean of the first state.
    """

    def __init__(self, law, all_series, start=0.0):
        self._law, self._all_series, self._start = law, all_series, start

    # At the given parameters

    @property
    def log_likelihood(self):
        return self._height(shared.DRIFT, shared.NOISE)

    @property
    def log_joint(self):
        drift, noise = self._priors()
        return self.log_likelihood + drift.logpdf(shared.DRIFT) + noise.logpdf(shared.NOISE)

    @property
    def filtered(self):
        return _moments(self._filter(self._all_series[0], shared.DRIFT, shared.NOISE)[1][-1][0])

    @property
    def smoothed(self):
        y, move = self._all_series[0], self._move(shared.DRIFT)
        later = np.ones(len(_STATES))
        for value in y[:ROW:-1]:
            later = move @ (later * self._density(value, shared.NOISE)[0])
        return _moments(self._filter(y, shared.DRIFT, shared.NOISE)[1][ROW][0] * later)

    @property
    def forecast(self):
        return self._ahead(*self.filtered, HORIZON)

    @property
    def simulated(self):
        return self._ahead(*_moments(self._first()), LENGTH - 1)

    # Over the prior

    @property
    def log_evidence(self):
        return self._posterior["log_evidence"]

    @property
    def drift(self):
        return self._posterior["drift"]

    @property
    def noise(self):
        return self._posterior["noise"]

    @property
    def last_state(self):
        return self._posterior["last_state"]

    # At the maximum

    @property
    def best_drift(self):
        return self._top.x[0]

    @property
    def best_noise(self):
        return np.exp(self._top.x[1])

    @property
    def maximum(self):
        return -self._top.fun

    @functools.cached_property
    def profile(self):
        noises = np.geomspace(0.1, 5, 100)
        return np.array([self._heights(drift, noises).max() for drift in PROFILED])

    @functools.cached_property
    def _top(self):
        start = shared.DRIFT, np.log(shared.NOISE)
        return optimize.minimize(lambda z: -self._height(z[0], np.exp(z[1])), start)

    @functools.cached_property
    def _posterior(self):
        drifts, noises = (
            np.linspace(1.2, 3.8, 105 if self._law == "line" else 27),
            np.geomspace(0.08, 8, 40),
        )
        heights = np.array([self._heights(drift, noises) for drift in drifts])
        drift, noise = self._priors()
        cell = (drifts[1] - drifts[0]) * np.log(noises[1] / noises[0])
        masses = cell * np.outer(drift.pdf(drifts), noise.pdf(noises) * noises)
        log_evidence = special.logsumexp(heights, b=masses)
        weights = masses * np.exp(heights - log_evidence)
        answers = {
            "drift": _moments(weights.sum(1), drifts),
            "noise": _moments(weights.sum(0), noises),
        }
        if self._law != "line":
            lasts = [self._filter(self._all_series[0], drift, noises)[1][-1] for drift in drifts]
            answers["last_state"] = _moments(np.einsum("dn,dns->s", weights, lasts))
        return answers | {"log_evidence": log_evidence}

    def _priors(self):
        (mean, variance), (shape, scale) = shared.DRIFT_PRIOR, shared.NOISE_PRIOR
        return stats.norm(mean, variance**0.5), stats.invgamma(shape, scale=scale)

    def _height(self, drift, noise):
        return self._heights(drift, np.array([noise]))[0]

    def _heights(self, drift, noises):
        if self._law == "line":
            residuals = np.array(self._all_series[0]) - self._start - drift * np.arange(LENGTH)
            return np.nansum(stats.norm.logpdf(residuals[:, None], 0, noises**0.5), axis=0)
        return sum(self._filter(y, drift, noises)[0] for y in self._all_series)

    def _filter(self, y, drift, noises):
        """For each noise: the log likelihood, and at each step the chances of the states."""
        move, chances, total, steps = self._move(drift), self._first(), 0.0, []
        for value in y:
            joint = chances * self._density(value, noises)
            total = total + np.log(joint.sum(1))
            steps.append(joint / joint.sum(1, keepdims=True))
            chances = steps[-1] @ move
        return total, steps

    def _first(self):
        if self._law == "compartments":
            return (_STATES == 0).astype(float)
        return GRAIN * _normal(_STATES - self._start, 1.0)

    def _move(self, drift):
        if self._law == "compartments":
            up = stats.poisson.pmf(np.arange(len(_STATES)), drift / GRAIN)
            return linalg.toeplitz(up * (_STEPS == 0), up)
        down, up = (GRAIN * _normal(sign * _STEPS - drift, STEP_SD**2) for sign in (-1, 1))
        return linalg.toeplitz(down, up)

    def _density(self, value, noises):
        noises = np.atleast_1d(noises)[:, None]
        if np.isnan(value):
            return np.ones((len(noises), len(_STATES)))
        chance = shared.OUTLIER_CHANCE * (self._law == "mixture_kalman")
        usual, wide = (_normal(value - _STATES, k * noises) for k in (1, shared.OUTLIER_FACTOR))
        return (1 - chance) * usual + chance * wide

    def _ahead(self, mean, sd, steps):
        variance = GRAIN * shared.DRIFT if self._law == "compartments" else STEP_SD**2
        return np.array([mean + steps * shared.DRIFT, np.sqrt(sd**2 + steps * variance)])


exact = functools.cache(Exact)


def _normal(residuals, variance):
    # The floor keeps products clear of denormal numbers, which are very slow.
    return np.exp(np.maximum(-(residuals**2) / (2 * variance), -200)) / np.sqrt(
        2 * np.pi * variance
    )


def _moments(weights, values=_STATES):
    mean = np.average(values, weights=weights)
    return np.array([mean, np.sqrt(np.average((values - mean) ** 2, weights=weights))])

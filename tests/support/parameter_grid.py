"""A noisy autoregression, whose posterior is known from Kalman filters on a grid of parameters."""

from typing import NamedTuple

import jax
import numpy as np
from jax.scipy.stats import norm
from scipy import stats

import smcjax
from smcjax import priors

DRIFT, STEP_SD = 0.5, 0.8
SERIES = np.array([0.9, 2.1, np.nan, 3.0, 1.2, 2.6, 0.4, 1.9])
PRIOR = {"phi": priors.Uniform(-1.0, 1.0), "noise": priors.InverseGamma(4.0, 1.5)}


@smcjax.pytree
class Autoregression(smcjax.StateSpaceModel):
    phi: float
    noise: float

    def sample_initial(self, key):
        return self.phi + jax.random.normal(key)

    def sample_transition(self, key, x, t):
        return self.phi * x + DRIFT + STEP_SD * jax.random.normal(key)

    def sample_observation(self, key, x, t):
        return x + self.noise**0.5 * jax.random.normal(key)

    def log_initial(self, x):
        return norm.logpdf(x, self.phi)

    def log_transition(self, x_next, x, t):
        return norm.logpdf(x_next, self.phi * x + DRIFT, STEP_SD)

    def log_observation(self, y, x, t):
        return norm.logpdf(y, x, self.noise**0.5)


def build(params):
    return Autoregression(**params)


class Exact(NamedTuple):
    """After each observation; then the smoothed means, and the mean of the next observation."""

    log_evidence: np.ndarray
    phi: np.ndarray
    noise: np.ndarray
    state_means: np.ndarray
    state_variances: np.ndarray
    smoothed_means: np.ndarray
    next_mean: float


def exact(size=300, series=SERIES):
    middles = (np.arange(size) + 0.5) / size
    phi, log_noise = np.meshgrid(2 * middles - 1, 9 * middles - 4.5)
    noise = np.exp(log_noise)
    mass = stats.invgamma.pdf(noise, 4.0, scale=1.5) * noise * 9 / size**2
    mean, variance, rows, filtered = phi, np.ones_like(phi), [], []

    def average(values):
        return np.average(values, weights=mass)

    for y in series:
        if not np.isnan(y):
            mass = mass * stats.norm.pdf(y, mean, np.sqrt(variance + noise))
            gain = variance / (variance + noise)
            mean, variance = mean + gain * (y - mean), (1 - gain) * variance
        spread = average(variance + mean**2) - average(mean) ** 2
        rows.append((np.log(mass.sum()), average(phi), average(noise), average(mean), spread))
        filtered.append((mean, variance))
        mean, variance = phi * mean + DRIFT, phi**2 * variance + STEP_SD**2
    smoothed = [filtered[-1][0]]
    for m, v in filtered[-2::-1]:
        smoothed.append(m + phi * v / (phi**2 * v + STEP_SD**2) * (smoothed[-1] - phi * m - DRIFT))
    return Exact(*np.array(rows).T, np.array(list(map(average, smoothed[::-1]))), average(mean))

"""Exact log likelihoods, by quadrature, of models with a scalar stationary AR(1) state."""

import numpy as np
from scipy.stats import norm, poisson


def forward(initial, transition, densities):
    """The log likelihood of a finite chain; `transition[i, j]` leads from i to j."""
    total, predicted = 0.0, initial
    for density in densities:
        joint = predicted * density
        total += np.log(joint.sum())
        predicted = joint / joint.sum() @ transition
    return total


def autoregression(phi, sigma, densities_at, size=200):
    spread = sigma / np.sqrt(1 - phi**2)
    grid, width = np.linspace(-7 * spread, 7 * spread, size, retstep=True)
    transition = width * norm.pdf(grid, phi * grid[:, None], sigma)
    return forward(width * norm.pdf(grid, 0, spread), transition, densities_at(grid))


def volatility(y, mu, phi, sigma):
    y = np.asarray(y, float)[:, None]
    return autoregression(float(phi), float(sigma), lambda x: norm.pdf(y, 0, np.exp((mu + x) / 2)))


def counts(y, log_rates, phi, sigma):
    y, log_rates = np.asarray(y)[:, None], np.asarray(log_rates, float)[:, None]
    return autoregression(float(phi), float(sigma), lambda x: poisson.pmf(y, np.exp(log_rates + x)))


def derivative(function, point, step=1e-5):
    """Central differences along each coordinate; of a gradient, they give the Hessian."""
    point = np.asarray(point, float)
    shifts = step * np.eye(len(point))
    return np.array([function(point + h) - function(point - h) for h in shifts]) / (2 * step)


def hessian(function, point, step=1e-3):
    return derivative(lambda near: derivative(function, near, step), point, step)

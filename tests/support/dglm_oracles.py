"""Exact answers for dynamic GLMs in NumPy: dense Gaussian algebra, and a grid filter."""

from typing import NamedTuple

import numpy as np
from monte_carlo import assert_mean
from scipy import stats
from scipy.linalg import block_diag
from scipy.special import logsumexp


class Dense(NamedTuple):
    log_likelihood: float
    means: np.ndarray
    covariance: np.ndarray  # of the flattened path

    @property
    def covariances(self):
        length, size = self.means.shape
        return np.einsum("tptq->tpq", self.covariance.reshape(length, size, length, size))


def dense_prior(transition, covariance, mean, initial_covariance, length):
    """The mean and covariance of the flattened path θ[0..T-1]."""
    size = len(mean)
    transition, covariance = (
        np.broadcast_to(x, (length, size, size)) for x in (transition, covariance)
    )
    row, rows = np.eye(size, size * (length + 1)), []
    for t in range(length):
        row = transition[t] @ row + np.eye(size, size * (length + 1), size * (t + 1))
        rows.append(row)
    mapping = np.vstack(rows)
    return mapping[:, :size] @ mean, mapping @ block_diag(
        initial_covariance, *covariance
    ) @ mapping.T


def dense_posterior(y, noise, design, transition, covariance, mean, initial_covariance):
    """The path given y[t] ~ N(design[t] · θ[t], noise)."""
    y = np.asarray(y, float)
    length, size, seen = len(y), len(mean), ~np.isnan(y)
    centre, spread = dense_prior(transition, covariance, mean, initial_covariance, length)
    look = block_diag(*np.broadcast_to(design, (length, size)))[seen]
    total = look @ spread @ look.T + noise * np.eye(seen.sum())
    gain = np.linalg.solve(total, look @ spread).T
    residual = y[seen] - look @ centre
    distance = residual @ np.linalg.solve(total, residual)
    return Dense(
        -0.5 * (distance + np.linalg.slogdet(2 * np.pi * total)[1]),
        (centre + gain @ residual).reshape(length, size),
        spread - gain @ look @ spread,
    )


def grid_smoother(
    likelihoods, grid, variance, initial_mean, initial_variance, decay=1.0, drift=0.0
):
    """log p(y), and E[θ] and E[θ²], for θ[t] = decay θ[t-1] + drift[t] + N(0, variance).

    `likelihoods[t]` holds p(y[t] | θ) on the evenly spaced grid.
    """
    width, drift = grid[1] - grid[0], np.broadcast_to(drift, len(likelihoods))
    moves = {
        c: width * stats.norm.pdf(grid, decay * grid[:, None] + c, np.sqrt(variance))
        for c in set(drift)
    }
    sd = np.sqrt(decay**2 * initial_variance + variance)
    weights = width * stats.norm.pdf(grid, decay * initial_mean + drift[0], sd)
    filtered, log_likelihood = [], 0.0
    for t, likelihood in enumerate(likelihoods):
        weights = (weights @ moves[drift[t]] if t else weights) * likelihood
        log_likelihood += np.log(weights.sum())
        filtered.append(weights := weights / weights.sum())
    future, smoothed = np.ones_like(grid), []
    for t in reversed(range(len(likelihoods))):
        smoothed.insert(0, filtered[t] * future / (filtered[t] @ future))
        future = moves[drift[t]] @ (likelihoods[t] * future)
        future /= future.max()
    return log_likelihood, np.array(smoothed) @ grid, np.array(smoothed) @ grid**2


def posterior_weights(log_densities):
    """Normalised weights of the nodes of an even grid of parameters."""
    return np.exp(log_densities - logsumexp(log_densities))


def assert_chain_mean(draws, expected):
    """Compare the mean of (chains, samples, ...) draws with its exact value, by batch means."""
    draws = np.asarray(draws, float)
    assert_mean(draws.reshape(40, -1, *draws.shape[2:]).mean(axis=1), expected)

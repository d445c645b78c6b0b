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


class Exact(NamedTuple):
    log_likelihood: float
    means: np.ndarray
    deviations: np.ndarray


def least_squares_posterior(y, noise, design, transition, loading, mean, deviations, drift=0.0):
    """As `dense_posterior`, by QR in the disturbances, which holds under any prior and units."""
    y, (size, width) = np.asarray(y, float), loading.shape
    seen, count = ~np.isnan(y), size + width * len(y)
    row, centre, rows, centres = np.eye(size, count) * np.c_[deviations], mean, [], []
    for t, push in enumerate(np.broadcast_to(drift, (len(y), size))):
        row = transition @ row + loading @ np.eye(width, count, size + width * t)
        rows.append(row)
        centres.append(centre := transition @ centre + push)
    look = np.einsum("tp,tpn->tn", design, rows)[seen]
    data = np.column_stack([look, (y - np.sum(design * centres, axis=1))[seen]]) / noise**0.5
    triangle = np.linalg.qr(np.vstack([data, np.eye(count, count + 1)]), mode="r")
    spread = rows @ np.linalg.inv(triangle[:-1, :-1])
    log_volume = np.log(np.abs(np.diag(triangle)[:-1])).sum()
    return Exact(
        -0.5 * (triangle[-1, -1] ** 2 + seen.sum() * np.log(2 * np.pi * noise)) - log_volume,
        centres + spread @ triangle[:-1, -1],
        np.linalg.norm(spread, axis=-1),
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


def assert_chain_mean(draws, expected, *, within):
    """Compare the mean of (chains, samples, ...) draws with its exact value, by batch means."""
    draws = np.asarray(draws, float)
    assert_mean(draws.reshape(40, -1, *draws.shape[2:]).mean(axis=1), expected, within=within)


class Gridded(NamedTuple):
    log_likelihood: float
    means: np.ndarray
    deviations: np.ndarray
    grid: np.ndarray
    next_weights: np.ndarray


def grid_filter(log_density, y, variance, initial_mean=0.0, initial_variance=100.0, high=55.0):
    """A random walk seen through `log_density(y, θ)`, with its far tails kept, for surprises."""
    width = min(np.sqrt(variance) / 1.5, 0.03)
    grid, reach = np.arange(-55, high, width), int(min(38 * np.sqrt(variance), 20) / width)
    moves = width * stats.norm.pdf(width * np.arange(-reach, reach + 1), 0, np.sqrt(variance))
    weights = width * stats.norm.pdf(grid, initial_mean, np.sqrt(initial_variance + variance))
    rows, log_likelihood = [], 0.0
    for value in y:
        if not np.isnan(value):
            weights = weights * np.exp(log_density(value, grid))
            log_likelihood += np.log(weights.sum())
        weights = weights / weights.sum()
        rows.append([weights @ grid, np.sqrt(weights @ (grid - weights @ grid) ** 2)])
        weights = np.convolve(weights, moves, "same")
    return Gridded(log_likelihood, *np.transpose(rows), grid, weights)

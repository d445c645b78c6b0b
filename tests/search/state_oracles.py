"""Exact laws of a hidden state, in NumPy and float64."""

from typing import NamedTuple

import numpy as np
from scipy import sparse, stats

HORIZON = 3
LEVELS = (0.1, 0.9)


class Laws(NamedTuple):
    """A law for each time. `quantiles` has LEVELS on its second axis, or is None."""

    mean: np.ndarray
    sd: np.ndarray
    quantiles: np.ndarray | None = None

    def rows(self, index):
        return Laws(*(None if x is None else x[index] for x in self))

    def in_units(self, unit, origin):
        quantiles = None if self.quantiles is None else origin + unit * self.quantiles
        return Laws(origin + unit * self.mean, unit * self.sd, quantiles)


class Truth(NamedTuple):
    """The state given the data so far, given all the data, and for HORIZON steps after them."""

    log_likelihood: float
    filtered: Laws
    smoothed: Laws | None
    ahead: Laws | None


def with_horizon(y):
    return np.concatenate([y, np.full((HORIZON, *y.shape[1:]), np.nan)])


def _normal_laws(mean, sd):
    return Laws(mean, sd, np.stack([mean + stats.norm.ppf(q) * sd for q in LEVELS], axis=1))


def linear_gaussian(y, move, loading, look, noise_sd, start, start_root):
    """For x[0] = start + start_root e, x[t] = move x[t-1] + loading e, y[t] = look x[t] + noise.

    The whole path is held as a mean and a square root, and is conditioned on one number at a time
    (Potter's update), which keeps its digits under a start that is 1e8 times wider than the noise.
    """
    size, total = len(start), len(y) + HORIZON
    mean, root = np.zeros((total, size)), np.zeros((total, size, total * size))
    mean[0], root[0, :, :size] = start, start_root
    for t in range(1, total):
        mean[t], root[t] = move @ mean[t - 1], move @ root[t - 1]
        root[t, :, t * size : (t + 1) * size] = loading
    log_likelihood, filtered = 0.0, []
    for t, row in enumerate(y):
        for i in np.flatnonzero(~np.isnan(row)):
            direction, residual = look[i] @ root[t], row[i] - look[i] @ mean[t]
            variance, shift = direction @ direction + noise_sd[i] ** 2, root @ direction
            log_likelihood -= (np.log(2 * np.pi * variance) + residual**2 / variance) / 2
            mean = mean + shift * residual / variance
            root -= shift[..., None] * (direction / (variance + np.sqrt(variance) * noise_sd[i]))
        filtered.append((mean[t], np.linalg.norm(root[t], axis=-1)))
    whole = _normal_laws(mean, np.linalg.norm(root, axis=-1))
    filtered = _normal_laws(*map(np.array, zip(*filtered, strict=True)))
    return Truth(log_likelihood, filtered, whole.rows(np.s_[: len(y)]), whole.rows(np.s_[len(y) :]))


def forward_backward(initial, transition, log_densities):
    """log p(y), and the filtered and smoothed chances of a finite chain's states.

    `transition[i, j]` leads from i to j, and a row of `log_densities` is NaN where y is missing.
    """
    log_densities = np.where(np.isnan(log_densities), 0.0, log_densities)
    log_likelihood, predicted, filtered, onward = 0.0, [initial], [], transition.T
    for row in log_densities:
        with np.errstate(divide="ignore"):
            joint = np.log(predicted[-1]) + row
        weights = np.exp(joint - joint.max())
        log_likelihood += joint.max() + np.log(weights.sum())
        filtered.append(weights / weights.sum())
        predicted.append(onward @ filtered[-1])
    smoothed = [filtered[-1]]
    for now, before in zip(filtered[-2::-1], predicted[-2:0:-1], strict=True):
        weights = now * (transition @ (smoothed[-1] / np.maximum(before, 1e-300)))
        smoothed.append(weights / weights.sum())
    return log_likelihood, np.array(filtered), np.array(smoothed[::-1])


def grid_transition(grid, persistence, step_sd):
    """x' = persistence x + step_sd e on an even grid, as a band of 25 steps each way."""
    width = grid[1] - grid[0]
    reach = min(int(25 * step_sd / width) + 1, len(grid))
    centres = np.rint((persistence * grid - grid[0]) / width).astype(int)
    columns = centres[:, None] + np.arange(-reach, reach + 1)
    steps = (grid[0] + width * columns - persistence * grid[:, None]) / step_sd
    inside = (columns >= 0) & (columns < len(grid))
    chances = inside * np.exp(-(steps**2) / 2) * (width / step_sd / np.sqrt(2 * np.pi))
    starts = np.arange(len(grid) + 1) * columns.shape[1]
    entries = chances.ravel(), columns.clip(0, len(grid) - 1).ravel(), starts
    return sparse.csr_array(entries, shape=(len(grid), len(grid)))


def weighted_laws(points, chances):
    """The laws with these chances, a row for each time, of increasing `points`."""
    mean = chances @ points
    sd = np.sqrt(np.sum(chances * (points - mean[:, None]) ** 2, axis=1))
    below = np.cumsum(chances, axis=1) - chances / 2
    return Laws(mean, sd, np.array([np.interp(LEVELS, row, points) for row in below]))


class OnGrid(NamedTuple):
    grid: np.ndarray
    log_likelihood: float
    filtered: np.ndarray
    smoothed: np.ndarray

    def truth(self):
        filtered, smoothed = (weighted_laws(self.grid, rows) for rows in self[2:])
        seen, ahead = np.s_[:-HORIZON], np.s_[-HORIZON:]
        laws = filtered.rows(seen), smoothed.rows(seen), filtered.rows(ahead)
        return Truth(self.log_likelihood, *laws)


def autoregression(log_density, y, persistence, step_sd, start, start_sd, span, finest):
    """A scalar AR(1) state seen through `log_density(y, x)`, by quadrature over HORIZON more rows.

    The grid begins with the ends `span` and the spacing `finest`. It is widened while any law
    reaches its ends, and refined while any is narrower than its spacing.
    """
    (low, high), width, y = span, min(finest, step_sd, start_sd), with_horizon(y)
    for _ in range(12):
        grid = np.arange(low, high + width, width)
        initial = width * stats.norm.pdf(grid, start, start_sd)
        log_densities = np.full((len(y), len(grid)), np.nan)
        values, rows = np.unique(y[~np.isnan(y)], return_inverse=True)
        with np.errstate(all="ignore"):
            table = np.nan_to_num(log_density(values[:, None], grid), nan=-1e300, neginf=-1e300)
        log_densities[~np.isnan(y)] = table[rows]
        transition = grid_transition(grid, persistence, step_sd)
        result = OnGrid(grid, *forward_backward(initial, transition, log_densities))
        chances = np.concatenate(result[2:])
        at_low, at_high = chances[:, [0, -1]].max(axis=0) > 1e-8
        is_coarse = chances.max() > 0.45
        if not (at_low or at_high or is_coarse):
            return result
        low, high = low - at_low * (high - low) / 2, high + at_high * (high - low) / 2
        width /= 1 + is_coarse
    raise RuntimeError("No grid holds this problem.")


def logistic_map(y, growth, noise_sd, num_cells=4096):
    """x' = growth x (1 - x) from a uniform start, by quadrature over x[0].

    Cells without weight are dropped and the others are halved, as the map stretches them.
    """
    starts, width = (np.arange(num_cells) + 0.5) / num_cells, 1 / num_cells
    y, laws = with_horizon(y), []

    def step(x, log_weights, t):
        x = growth * x * (1 - x) if t else x
        return x, log_weights - np.nan_to_num(((y[t] - x) / noise_sd) ** 2 / 2)

    x, log_weights = starts, np.zeros(num_cells)
    for t in range(len(y)):
        x, log_weights = step(x, log_weights, t)
        weights, order = np.exp(log_weights - log_weights.max()), np.argsort(x)
        log_integral = log_weights.max() + np.log(width * weights.sum())
        laws.append(weighted_laws(x[order], weights[None, order] / weights.sum()))
        if (kept := weights > 1e-10).sum() < num_cells:
            parts = -(-2 * num_cells // kept.sum())
            starts = np.ravel(starts[kept, None] + width * ((np.arange(parts) + 0.5) / parts - 0.5))
            x, log_weights, width = starts, np.zeros(len(starts)), width / parts
            for earlier in range(t + 1):
                x, log_weights = step(x, log_weights, earlier)
    laws = Laws(*map(np.concatenate, zip(*laws, strict=True)))
    constant = np.sum(~np.isnan(y)) * np.log(noise_sd * np.sqrt(2 * np.pi))
    ahead = laws.rows(np.s_[-HORIZON:])
    return Truth(log_integral - constant, laws.rows(np.s_[:-HORIZON]), None, ahead)


def switching_level(y, chance, step_variances, noise_variances, start, start_variance):
    """A local level with the second of each pair of variances at random times: over all paths."""
    log_weights, mean, variance = np.zeros(1), np.array([start]), np.array([start_variance])
    laws = []
    for t, value in enumerate(y):
        log_weights = np.add.outer(log_weights, np.log([1 - chance, chance])).ravel()
        variance = np.add.outer(variance, np.multiply(step_variances, t > 0)).ravel()
        mean, noise = np.repeat(mean, 2), np.tile(noise_variances, len(mean))
        if not np.isnan(value):
            total = variance + noise
            log_weights = (
                log_weights - (np.log(2 * np.pi * total) + (value - mean) ** 2 / total) / 2
            )
            mean, variance = mean + variance / total * (value - mean), variance * noise / total
        weights = np.exp(log_weights - log_weights.max())
        centre = np.average(mean, weights=weights)
        laws.append((centre, np.sqrt(np.average(variance + (mean - centre) ** 2, weights=weights))))
    filtered = Laws(*np.transpose(laws)[..., None])
    return Truth(log_weights.max() + np.log(weights.sum()), filtered, None, None)

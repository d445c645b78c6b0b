"""A textbook Kalman filter and smoother in NumPy, and an asymmetric model to try them on."""

from typing import NamedTuple

import numpy as np
from scipy.stats import multivariate_normal

from smcjax.models import LinearGaussian


def asymmetric_model():
    return LinearGaussian(
        transition_matrix=np.array([[0.7, 0.3], [-0.2, 0.5]]),
        transition_offset=np.array([0.4, -0.1]),
        transition_covariance=np.array([[0.5, 0.1], [0.1, 0.3]]),
        observation_matrix=np.array([[1.0, 0.5], [0.0, -0.8]]),
        observation_covariance=np.array([[1.2, -0.3], [-0.3, 0.9]]),
        initial_mean=np.array([0.5, -0.3]),
        initial_covariance=np.array([[1.0, 0.2], [0.2, 0.6]]),
    )


# One observation is wholly missing, and one partly.
SERIES = np.array(
    [[0.9, 0.1], [1.8, -0.6], [np.nan, np.nan], [0.2, 1.1], [np.nan, 0.4], [1.5, 0.7]]
)


class Exact(NamedTuple):
    log_likelihood: float
    increments: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    smoothed_means: np.ndarray
    smoothed_covariances: np.ndarray


def exact(model, y):
    def matrix(value):
        return np.atleast_2d(np.asarray(value, float))

    move, move_noise = matrix(model.transition_matrix), matrix(model.transition_covariance)
    look, look_noise = matrix(model.observation_matrix), matrix(model.observation_covariance)
    mean, cov = matrix(model.initial_mean)[0], matrix(model.initial_covariance)
    increments, priors, filtered = [], [], []
    for row in np.asarray(y, float).reshape(len(y), -1):
        priors.append((mean, cov))
        seen, increment = ~np.isnan(row), 0.0
        if seen.any():
            spread = look[seen] @ cov @ look[seen].T + look_noise[np.ix_(seen, seen)]
            increment = multivariate_normal.logpdf(row[seen], look[seen] @ mean, spread)
            gain = cov @ look[seen].T @ np.linalg.inv(spread)
            mean, cov = mean + gain @ (row[seen] - look[seen] @ mean), cov - gain @ spread @ gain.T
        increments.append(increment)
        filtered.append((mean, cov))
        mean = move @ mean + np.asarray(model.transition_offset)
        cov = move @ cov @ move.T + move_noise
    smoothed = [filtered[-1]]
    for (mean, cov), (next_mean, next_cov) in zip(filtered[-2::-1], priors[:0:-1], strict=True):
        gain = cov @ move.T @ np.linalg.pinv(next_cov)
        later_mean, later_cov = smoothed[-1]
        smoothed.append(
            (mean + gain @ (later_mean - next_mean), cov + gain @ (later_cov - next_cov) @ gain.T)
        )
    columns = (*zip(*filtered, strict=True), *zip(*smoothed[::-1], strict=True))
    return Exact(sum(increments), np.array(increments), *map(np.array, columns))

"""Assertions with tolerances in Monte Carlo standard errors."""

import numpy as np

STANDARD_ERRORS = 4.0


def z_scores(draws, expected):
    """How many standard errors the mean of independent draws (first axis) is from `expected`."""
    draws = np.asarray(draws, float)
    error = draws.std(axis=0, ddof=1) / np.sqrt(len(draws))
    return (draws.mean(axis=0) - expected) / error


def assert_mean(draws, expected):
    z = z_scores(draws, expected)
    assert np.all(np.abs(z) < STANDARD_ERRORS), f"off by {z} standard errors"


def assert_unbiased(log_estimates, exact_log_likelihood):
    assert_mean(np.exp(np.asarray(log_estimates, float) - exact_log_likelihood), 1.0)

"""Assertions with tolerances in Monte Carlo standard errors.

A tolerance in standard errors grows with the noise, so one wild draw would let any error pass.
Each assertion therefore takes `within`, the largest error that it may accept, and fails when its
tolerance is wider than that. Choose `within` at about twice the tolerance that correct code gives.
"""

import numpy as np

STANDARD_ERRORS = 4.0


def assert_estimate(estimate, expected, standard_error, *, within, slack=0.0):
    """An estimate whose standard error is given, such as a chain's mean, agrees with `expected`.

    The arguments broadcast, and `within` is absolute. `slack` adds a known error of another kind,
    such as the rounding of a published value, to the tolerance. It counts towards `within`.
    """
    estimate, expected, error, within = np.broadcast_arrays(
        *(np.asarray(x, float) for x in (estimate, expected, standard_error, within))
    )
    if not np.all((within > 0) & np.isfinite(within)):
        raise ValueError(f"within must be positive and finite, but it is {within}.")
    assert estimate.size, "there is nothing to compare"
    assert np.isfinite(estimate).all(), f"the estimate is not finite: {estimate}"
    assert np.isfinite(expected).all(), f"the expected value is not finite: {expected}"
    tolerance = STANDARD_ERRORS * error + slack
    is_sharp = tolerance <= within
    assert is_sharp.all(), (
        f"too noisy to tell: the tolerance is {tolerance[~is_sharp]}, "
        f"but the largest error to accept is {within[~is_sharp]}"
    )
    is_close = np.abs(estimate - expected) <= tolerance
    assert is_close.all(), (
        f"off by more than {STANDARD_ERRORS:g} standard errors: {estimate[~is_close]} "
        f"for {expected[~is_close]}, with standard errors of {error[~is_close]}"
    )


def assert_mean(draws, expected, *, within):
    """Independent draws (first axis) have the mean `expected`. `within` is absolute."""
    mean, error = _mean_and_error(draws)
    assert_estimate(mean, expected, error, within=within)


def assert_unbiased(log_estimates, exact, *, within):
    """The exponentials of `log_estimates` have the mean exp(`exact`). `within` is relative.

    A log estimate of -inf is an estimate of zero, which an unbiased estimator may give.
    """
    with np.errstate(over="ignore"):
        ratios = np.exp(np.asarray(log_estimates, float) - exact)
    assert_mean(ratios, 1.0, within=within)


def z_scores(draws, expected):
    """How many standard errors the mean of independent draws (first axis) is from `expected`.

    A large score shows that a wrong method is wrong. A small one shows nothing: use `assert_mean`.
    """
    mean, error = _mean_and_error(draws)
    return (mean - expected) / error


def _mean_and_error(draws):
    draws = np.asarray(draws, float)
    assert len(draws) > 1, "a standard error needs at least two draws"
    assert np.isfinite(draws).all(), f"{np.sum(~np.isfinite(draws))} draws are not finite"
    with np.errstate(over="ignore"):
        return draws.mean(axis=0), draws.std(axis=0, ddof=1) / np.sqrt(len(draws))

"""The curve of a profile agrees with its points on any grid, or says that the grid will not do."""

import numpy as np
import pytest
from scipy import optimize

import smcjax
from smcjax.parameters.transforms import Transform

MEAN_SQUARE = np.mean(np.random.default_rng(0).normal(size=20) ** 2)


def of_variance(variance):
    return -10 * (np.log(variance) + MEAN_SQUARE / variance)


def exact_ends(profile, top, *far):
    return [optimize.brentq(lambda x: profile(x) - profile(top) + 1.9207, top, end) for end in far]


def profile_of(values, heights, error=0.0, bounds=(-np.inf, np.inf)):
    errors, status = np.full(len(values), error), np.zeros(len(values), int)
    fits = smcjax.FitResult(None, heights, errors, *[None] * 5, status, status - 1, status - 1)
    return smcjax.ProfileResult(values, fits, Transform(*bounds, 1.0, 1.0), "x")


@pytest.mark.parametrize("bounds", [(0, np.inf), (-np.inf, np.inf)])
@pytest.mark.parametrize("unit", [1.0, 1e-8])
@pytest.mark.parametrize(
    "values", [np.linspace(0.05, 10, 15), np.linspace(0.3, 2, 6), np.geomspace(1e-3, 1e3, 31)]
)
def test_a_skewed_profile_has_the_exact_interval(values, unit, bounds):
    profile = profile_of(unit * values, of_variance(values), bounds=bounds)
    found = np.array([profile.estimate, *profile.interval()]) / unit
    expected = [MEAN_SQUARE, *exact_ends(of_variance, MEAN_SQUARE, 0.01, 20)]
    np.testing.assert_allclose(found, expected, rtol=0.02)


def test_a_curve_passes_through_exact_points_of_any_shape():
    def two_peaks(x):
        return np.logaddexp(-2 * (x - 2) ** 2, -1 - (x + 2) ** 2)

    values = np.linspace(-4.5, 4.5, 19)
    profile = profile_of(values, two_peaks(values))
    curve = profile.curve()
    through = np.interp(values, curve.values, curve.log_likelihood)
    np.testing.assert_allclose(through, two_peaks(values), atol=1e-6)
    np.testing.assert_allclose(profile.interval(), [-2.96, 2.98], atol=0.05)


def test_noise_is_smoothed_and_every_interval_holds_the_best_point():
    rng, values = np.random.default_rng(0), np.geomspace(0.2, 5, 15)
    ends = exact_ends(of_variance, MEAN_SQUARE, 0.01, 20)
    for _ in range(5):
        heights = of_variance(values) + 0.3 * rng.normal(size=15)
        profile = profile_of(values, heights, 0.3, (0, np.inf))
        np.testing.assert_allclose(profile.interval(), ends, rtol=0.15)
        low, high = profile.interval(0.01)
        assert low <= values[heights.argmax()] <= high


@pytest.mark.parametrize(
    ("values", "origin", "message"),
    [
        (np.linspace(0.05, 100, 15), 0.0, "too coarse"),
        (np.linspace(0.05, 10, 15), -5.0, "too coarse"),
        (np.linspace(2, 10, 8), 0.0, "do not bracket"),
    ],
)
def test_a_grid_that_will_not_do_is_named(values, origin, message):
    profile = profile_of(origin + values, of_variance(values))
    assert message in str(profile)
    with pytest.warns(smcjax.RunWarning, match=message):
        profile.interval()

"""The statistical assertions of the tests fail when they should."""

import numpy as np
import pytest
from monte_carlo import assert_estimate, assert_mean, assert_unbiased


def log_estimates(spread, shape):
    """The logarithms of unbiased estimates of 1."""
    return np.random.default_rng(0).normal(-(spread**2) / 2, spread, shape)


def test_sharp_and_unbiased_estimates_pass():
    assert_unbiased(log_estimates(0.2, 1000) - 900, -900, within=0.05)


@pytest.mark.parametrize("factor", [1e-6, 0.95, 1.05])
def test_a_bias_fails(factor):
    with pytest.raises(AssertionError, match="off by"):
        assert_unbiased(log_estimates(0.2, 1000) + np.log(factor), 0.0, within=0.05)


@pytest.mark.parametrize("excess", [np.log(1e30), 500])
def test_one_huge_estimate_among_a_thousand_fails(excess):
    estimates = log_estimates(0.2, 1000)
    estimates[17] += excess
    with pytest.raises(AssertionError, match="too noisy to tell"):
        assert_unbiased(estimates, 0.0, within=0.05)


def test_a_millionfold_bias_in_a_few_noisy_runs_always_fails():
    for estimates in log_estimates(2.0, (200, 24)):
        with pytest.raises(AssertionError, match="too noisy to tell"):
            assert_unbiased(estimates + np.log(1e6), 0.0, within=0.5)


def test_the_right_mean_fails_if_the_sample_could_not_have_shown_a_wrong_one():
    with pytest.raises(AssertionError, match="too noisy to tell"):
        assert_mean([-1.0, 1.0], 0.0, within=3.9)
    assert_mean([-1.0, 1.0], 0.0, within=4.1)


def test_each_element_has_its_own_limit():
    draws = np.random.default_rng(0).normal(0, [1, 100], (10_000, 2))
    assert_mean(draws, 0.0, within=[0.05, 5])
    with pytest.raises(AssertionError, match="too noisy to tell"):
        assert_mean(draws, 0.0, within=[5, 0.05])
    with pytest.raises(AssertionError, match="off by"):
        assert_mean(draws, [0.1, 0.0], within=5)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_a_draw_that_is_not_finite_fails(value):
    with pytest.raises(AssertionError, match="not finite"):
        assert_mean([0.0, 0.1, value], 0.0, within=1)


@pytest.mark.parametrize("value", [np.nan, np.inf, 1000.0])
def test_an_estimate_of_a_likelihood_that_is_not_finite_fails(value):
    with pytest.raises(AssertionError, match="not finite"):
        assert_unbiased([0.0, 0.1, value], 0.0, within=1)


def test_estimates_of_zero_count_as_zero():
    assert_unbiased([np.log(2), -np.inf] * 1000, 0.0, within=0.1)
    with pytest.raises(AssertionError, match="off by"):
        assert_unbiased([-np.inf] * 1000, 0.0, within=0.1)


@pytest.mark.parametrize("draws", [[], [0.0], np.zeros((10, 0))])
def test_too_few_draws_fail(draws):
    with pytest.raises(AssertionError, match=r"two draws|nothing to compare"):
        assert_mean(draws, 0.0, within=1)


def test_an_estimate_passes_up_to_four_of_its_standard_errors():
    assert_estimate(1.039, 1.0, 0.01, within=0.1)
    with pytest.raises(AssertionError, match="off by"):
        assert_estimate(1.041, 1.0, 0.01, within=0.1)


def test_slack_widens_the_tolerance_but_not_the_limit():
    assert_estimate(1.089, 1.0, 0.01, within=0.1, slack=0.05)
    with pytest.raises(AssertionError, match="off by"):
        assert_estimate(1.091, 1.0, 0.01, within=0.1, slack=0.05)
    with pytest.raises(AssertionError, match="too noisy to tell"):
        assert_estimate(1.0, 1.0, 0.01, within=0.1, slack=0.07)


@pytest.mark.parametrize("error", [0.03, np.inf, np.nan])
def test_a_large_reported_error_excuses_nothing(error):
    with pytest.raises(AssertionError, match="too noisy to tell"):
        assert_estimate(1.0, 1.0, error, within=0.1)


@pytest.mark.parametrize("within", [0, np.inf, np.nan, None])
def test_the_limit_cannot_be_switched_off(within):
    with pytest.raises(ValueError, match="within must be"):
        assert_mean([0.0, 0.1], 0.0, within=within)

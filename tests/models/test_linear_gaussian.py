import jax
import kalman
import numpy as np
import pandas as pd
import pytest
from monte_carlo import assert_mean, assert_unbiased
from scipy.stats import multivariate_normal, norm
from toy_models import repeat

import smcjax
from smcjax.models import LinearGaussian, kalman_filter, local_level

MODEL = kalman.asymmetric_model()


def test_the_kalman_filter_matches_the_textbook_one(precision):
    result, exact = kalman_filter(MODEL, kalman.SERIES), kalman.exact(MODEL, kalman.SERIES)
    tolerance = {"float32": 1e-5, "float64": 1e-12}[precision]
    for ours, theirs in zip(result, exact[:4], strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)


def test_a_vague_start_and_singular_noise_hold_in_float32():
    trend = LinearGaussian(
        transition_matrix=[[1, 1], [0, 1]],
        transition_covariance=np.diag([0.0, 1e-8]),
        observation_matrix=[[1, 0]],
        observation_covariance=1.0,
        initial_mean=[0, 0],
        initial_covariance=1e6 * np.eye(2),
    )
    y = 0.1 * np.arange(50) + np.random.default_rng(0).standard_normal(50)
    result = kalman_filter(trend, y)
    assert result.log_likelihood == pytest.approx(kalman.exact(trend, y).log_likelihood, abs=1e-2)
    assert np.linalg.eigvalsh(np.asarray(result.covariances, float)).min() >= 0


def test_densities_and_draws_follow_the_definition():
    x, x_next = np.array([0.3, -1.0]), np.array([1.1, 0.2])
    mean = MODEL.transition_matrix @ x + MODEL.transition_offset
    expected = multivariate_normal.logpdf(x_next, mean, MODEL.transition_covariance)
    assert jax.jit(MODEL.log_transition)(x_next, x, 1) == pytest.approx(expected, rel=1e-5)
    expected = multivariate_normal.logpdf(x, MODEL.initial_mean, MODEL.initial_covariance)
    assert jax.jit(MODEL.log_initial)(x) == pytest.approx(expected, rel=1e-5)
    noise = repeat(lambda key: MODEL.sample_observation(key, x, 0), 10_000)
    noise = noise - MODEL.observation_matrix @ x
    assert_mean(np.einsum("ni,nj->nij", noise, noise), MODEL.observation_covariance, within=0.1)


@pytest.mark.slow
def test_the_nile(shared_data):
    flow = pd.read_csv(shared_data / "nile.csv").iloc[:, 1]
    model = local_level(level_variance=1469.1, noise_variance=15099.0)
    assert kalman_filter(model, flow).log_likelihood == pytest.approx(-641.5856, abs=1e-3)
    draws = repeat(lambda key: smcjax.particle_filter(key, model, flow, 2_000).log_likelihood, 100)
    assert_unbiased(draws, -641.5856, within=0.2)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"transition_matrix": np.eye(3)}, r"transition_matrix must have shape \(2, 2\)"),
        ({"initial_covariance": [[1, 2], [2, 1]]}, "positive semidefinite"),
        ({"initial_mean": [0, np.nan]}, "initial_mean must be finite"),
    ],
)
def test_a_wrong_parameter_is_named(changes, cause):
    with pytest.raises(ValueError, match=cause):
        kalman_filter(MODEL.replace(**changes), kalman.SERIES)


SHORT = np.array([0.3, -0.4, np.nan, 0.9, 1.4, 0.7])


def scalar_model(level, noise, initial):
    return LinearGaussian(
        transition_matrix=0.9,
        transition_covariance=level,
        observation_matrix=1.0,
        observation_covariance=noise,
        initial_mean=0.5,
        initial_covariance=initial,
    )


@pytest.mark.parametrize("zero", range(3))
def test_kalmans_derivative_in_a_zero_variance_is_one_sided(zero):
    variances, step = np.where(np.arange(3) == zero, 0.0, [0.3, 0.5, 1.0]), 1e-7
    heights = [kalman.exact(scalar_model(*variances + h), SHORT)[0] for h in step * np.eye(4, 3)]
    exact = (np.array(heights[:3]) - heights[3]) / step
    ours = jax.grad(lambda v: kalman_filter(scalar_model(*v), SHORT).log_likelihood)(variances)
    np.testing.assert_allclose(ours, exact, rtol=1e-3)


def test_a_model_without_noise_rules_out_other_data():
    model = scalar_model(0.0, 0.0, 1.0)
    with pytest.warns(smcjax.RunWarning, match="step 1: the model rules out"):
        impossible = kalman_filter(model, [0.5, 9.0])
    assert impossible.log_likelihood == -np.inf
    with pytest.raises(smcjax.RunError, match="step 1: the model rules out"):
        impossible.check()
    assert kalman_filter(model, [2.0, 1.8]).log_likelihood == pytest.approx(norm.logpdf(1.5))


def test_an_arma_model_without_observation_noise_is_fully_adapted(precision):
    shock = np.array([1.0, 0.4])
    model = LinearGaussian(
        transition_matrix=[[0.7, 1.0], [0.0, 0.0]],
        transition_covariance=np.outer(shock, shock),
        observation_matrix=[[1.0, 0.0]],
        observation_covariance=0.0,
        initial_mean=[0.0, 0.0],
        initial_covariance=[[3.4, 0.4], [0.4, 0.16]],
    )
    y, adapted = np.append(SHORT, 0.0), smcjax.auxiliary(smcjax.guided(model))
    estimates = repeat(lambda key: smcjax.particle_filter(key, adapted, y, 50).log_likelihood, 300)
    assert_unbiased(estimates, kalman.exact(model, y).log_likelihood, within=0.04)

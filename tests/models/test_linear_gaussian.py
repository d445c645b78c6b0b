import jax
import kalman
import numpy as np
import pandas as pd
import pytest
from monte_carlo import assert_mean, assert_unbiased
from scipy.stats import multivariate_normal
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
    assert_mean(np.einsum("ni,nj->nij", noise, noise), MODEL.observation_covariance)


@pytest.mark.slow
def test_the_nile(shared_data):
    flow = pd.read_csv(shared_data / "nile.csv").iloc[:, 1]
    model = local_level(level_variance=1469.1, noise_variance=15099.0)
    assert kalman_filter(model, flow).log_likelihood == pytest.approx(-641.5856, abs=1e-3)
    draws = repeat(lambda key: smcjax.particle_filter(key, model, flow, 2_000).log_likelihood, 100)
    assert_unbiased(draws, -641.5856)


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

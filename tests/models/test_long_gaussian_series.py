"""Exact filters over hundreds of steps in float32, where a parallel scan could lose digits.

They are held to a hundredth: of a standard deviation, and of a unit of log likelihood.
"""

import jax
import kalman
import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import norm

import smcjax
from smcjax import dglm
from smcjax.models import LinearGaussian, kalman_filter

LENGTH = 300
TREND = np.array([[1.0, 1], [0, 1]])


def linear(transition, noise, variance, initial=1.0, unit=1.0, matrix=None):
    size = len(transition)
    return LinearGaussian(
        transition_matrix=np.asarray(transition, float),
        transition_covariance=unit**2 * np.asarray(noise, float),
        observation_matrix=np.eye(1, size) if matrix is None else np.atleast_2d(matrix),
        observation_covariance=unit**2 * np.atleast_2d(variance).astype(float),
        initial_mean=np.zeros(size),
        initial_covariance=unit**2 * initial * np.eye(size),
    )


def arma(ar, ma):
    return linear([[ar, 1], [0, 0]], np.outer([1, ma], [1, ma]), 0.0)


def simulated(model, length=LENGTH):
    """A series from a start at 0, with gaps at the start and in the middle."""
    rng, x = np.random.default_rng(0), model.initial_mean
    steps = rng.multivariate_normal(x, model.transition_covariance, length)
    states = np.array([x := model.transition_matrix @ x + step for step in steps])
    noise = np.sqrt(model.observation_covariance[0, 0]) * rng.normal(size=length)
    y = states @ model.observation_matrix[0] + noise
    y[[0, 3, *range(40, 60)]] = np.nan
    return y


MODELS = {
    "a vague trend": linear(TREND, np.diag([0, 1e-8]), 1.0, 1e6),
    "a straight line": linear(TREND, np.zeros((2, 2)), 1.0, 1e6),
    "tiny units": linear(TREND, np.diag([0.1, 1e-3]), 1.0, 100, unit=1e-10),
    "huge units": linear(TREND, np.diag([0.1, 1e-3]), 1.0, 100, unit=1e10),
    "sharp observations": linear(TREND, np.diag([1, 0.01]), 1e-8),
    "an exact level with a noisy slope": linear(TREND, np.diag([0, 0.01]), 0.0),
    "ARMA": arma(0.7, 0.4),
    "ARMA that is not invertible": arma(0.7, 2.0),
    "ARMA near a unit root": arma(0.0, -0.98),
    "explosive with noise": linear(np.diag([1.02, 0.5]), np.eye(2), 1.0),
    "explosive without noise": linear(np.diag([1.2, 0.5]), np.zeros((2, 2)), 1.0),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_kalman_filter_matches_float64(name):
    model = MODELS[name]
    y = simulated(model)
    result, exact = kalman_filter(model, y), kalman.exact(model, y)
    np.testing.assert_allclose(result.log_likelihood_increments, exact.increments, atol=0.01)
    variances = np.einsum("tii->ti", exact.covariances).clip(0)
    # A state that is known exactly is judged by the size of a step.
    scales = np.sqrt(variances + 0.01 * model.transition_covariance.max() + 1e-30)
    assert np.all(np.abs(result.means - exact.means) < 0.01 * scales)
    errors = np.abs(result.covariances - exact.covariances)
    assert np.all(errors < 0.01 * scales[:, None] * scales[:, :, None])
    assert np.einsum("tii->ti", result.covariances).min() >= 0


def test_an_exact_line_is_certain_after_two_points():
    model, y = linear(TREND, np.zeros((2, 2)), 0.0), 3 - 0.25 * np.arange(LENGTH)
    y[1:4] = np.nan
    expected = norm.logpdf(3) + norm.logpdf(-1, scale=4)
    assert kalman_filter(model, y).log_likelihood == pytest.approx(expected, abs=1e-4)
    y[20] += 0.01
    with pytest.warns(smcjax.RunWarning, match="step 20: the model rules out"):
        assert kalman_filter(model, y).failed_at == 20


def test_a_traced_explosion_without_noise_is_right_or_reported():
    model = MODELS["explosive without noise"].replace(initial_mean=np.ones(2))
    y = np.random.default_rng(0).normal(size=LENGTH)
    terms = np.asarray(jax.jit(kalman_filter)(model, y).log_likelihood_increments)
    is_right = np.abs(terms - kalman.exact(model, y).increments) < 0.2
    assert is_right[:40].all() and (is_right | np.isnan(terms)).all()


@pytest.mark.slow
def test_a_second_exact_sensor_adds_nothing(paths):
    y = kalman.SERIES[:, :1]
    one = arma(0.7, 0.4)
    two = linear(
        one.transition_matrix, one.transition_covariance, np.zeros((2, 2)), matrix=[[1, 0], [3, 0]]
    )
    result = kalman_filter(two, y * [1, 3])
    assert result.log_likelihood == pytest.approx(kalman.exact(one, y).log_likelihood, abs=1e-4)


@pytest.mark.slow
def test_the_gradient_in_a_coefficient_of_zero_that_hides_a_state(paths):
    def model(p):
        first = jax.numpy.stack if isinstance(p, jax.Array) else np.stack
        transition = first([p[:2], np.array([1.0, 0])])
        return linear(np.eye(2), np.diag([1, 0]), 0.5).replace(transition_matrix=transition)

    point, y = np.array([0.5, 0.0]), simulated(arma(0.7, 0.4), 64)
    heights = [
        [kalman.exact(model(point + s * h), y)[0] for s in (1, -1)] for h in 1e-6 * np.eye(2)
    ]
    gradient = jax.grad(lambda p: kalman_filter(model(p), y).log_likelihood)(jax.numpy.array(point))
    np.testing.assert_allclose(gradient, -np.diff(heights)[:, 0] / 2e-6, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("family", [dglm.Normal, dglm.LogNormal])
def test_a_trend_and_a_moving_season_over_two_thousand_steps(family, paths):
    transition = block_diag(TREND, [[-1, -1], [1, 0]])
    noise = np.diag([1e-4, 1e-9, 1e-4, 0])
    model = linear(transition, noise, 0.01, matrix=[1, 0, 1, 0])
    model = model.replace(initial_covariance=100 * transition @ transition.T + noise)
    logs = simulated(model, 2000)
    exact = kalman.exact(model, logs)
    y, jacobian = (logs, 0) if family is dglm.Normal else (np.exp(logs), np.nansum(logs))
    ours = dglm.Model(family(0.01), dglm.trend(1e-4, 1e-9) + dglm.seasonal(3, 1e-4))
    filtered = dglm.forward_filter(ours, y)
    assert filtered.log_likelihood + jacobian == pytest.approx(exact.log_likelihood, abs=0.02)
    for found, means, covariances in (
        (filtered, *exact[2:4]),
        (dglm.smooth(ours, filtered), *exact[4:]),
    ):
        deviations = np.sqrt(np.einsum("tii->ti", covariances))[10:]
        assert np.all(np.abs(found.means - means)[10:] < 0.01 * deviations)
        np.testing.assert_allclose(np.linalg.norm(found.roots[10:], axis=-1), deviations, 0.01)


def test_the_smoother_follows_an_update_that_widens():
    y = np.array([3, 2, 30, 4, np.nan, 5, 40, 9])
    parts = dglm.level(0.5, initial_mean=3, initial_variance=1)
    model = dglm.Model(dglm.Poisson(link="identity"), parts)
    with pytest.warns(smcjax.RunWarning, match="cannot be trusted"):
        filtered = dglm.forward_filter(model, y, moments="solved")
    prior_mean, prior_variance, mean, variance = np.array(filtered.predictor, float)
    assert (variance > 1.5 * prior_variance).any()
    for t in reversed(range(len(y) - 1)):
        gain = variance[t] / prior_variance[t + 1]
        mean[t] += gain * (mean[t + 1] - prior_mean[t + 1])
        variance[t] += gain**2 * (variance[t + 1] - prior_variance[t + 1])
    smoothed = dglm.smooth(model, filtered)
    np.testing.assert_allclose(smoothed.means[:, 0], mean, rtol=1e-4)
    np.testing.assert_allclose(smoothed.covariances[:, 0, 0], variance, rtol=1e-4)

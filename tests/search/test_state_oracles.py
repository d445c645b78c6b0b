"""The exact answers of the search agree with each other, and with a textbook Kalman filter."""

import kalman
import numpy as np
import state_oracles as oracles
from numpy.testing import assert_allclose
from scipy import special, stats

Y = np.array([0.9, 0.4, np.nan, 0.7, 0.8, 0.3])


def scalar_truth(persistence, step_sd, noise_sd, start, start_sd):
    system = [[persistence]], [[step_sd]], [[1]], [noise_sd], [start], [[start_sd]]
    return oracles.linear_gaussian(Y[:, None], *map(np.array, system))


def test_the_linear_oracle_is_the_kalman_filter_and_smoother():
    noise = {"observation_covariance": np.diag([1.2, 0.9]), "transition_offset": 0.0}
    model = kalman.asymmetric_model().replace(**noise)
    steps, first = map(np.linalg.cholesky, (model.transition_covariance, model.initial_covariance))
    system = model.transition_matrix, steps, model.observation_matrix, np.sqrt([1.2, 0.9])
    found = oracles.linear_gaussian(kalman.SERIES, *system, model.initial_mean, first)
    exact = kalman.exact(model, kalman.SERIES)
    assert_allclose(found.log_likelihood, exact.log_likelihood)
    for laws, means, covariances in ((found.filtered, *exact[2:4]), (found.smoothed, *exact[4:])):
        assert_allclose(laws.mean, means)
        assert_allclose(laws.sd**2, np.diagonal(covariances, axis1=1, axis2=2))


def test_a_grid_that_starts_narrow_and_coarse_reaches_the_linear_oracle():
    def log_density(y, x):
        return stats.norm.logpdf(y, x, 0.2)

    found = oracles.autoregression(log_density, Y, -0.7, 0.5, 1.0, 3.0, (-1, 1), 1.0).truth()
    exact = scalar_truth(-0.7, 0.5, 0.2, 1.0, 3.0)
    assert_allclose(found.log_likelihood, exact.log_likelihood, atol=1e-5)
    for ours, theirs in zip(found[1:], exact[1:], strict=True):
        assert_allclose(ours[:2], np.array(theirs[:2])[..., 0], atol=1e-5)
        assert np.all(abs(ours.quantiles - theirs.quantiles[..., 0]) < 0.15 * theirs.sd)


def test_a_switch_between_equal_variances_is_a_local_level():
    found = oracles.switching_level(Y, 0.3, [0.25, 0.25], [0.04, 0.04], 1.0, 9.0)
    exact = scalar_truth(1, 0.5, 0.2, 1.0, 3.0)
    assert_allclose(found.log_likelihood, exact.log_likelihood)
    assert_allclose(found.filtered[:2], exact.filtered[:2])


def test_the_refined_cells_of_a_map_agree_with_an_even_grid():
    orbits = [(np.arange(200_000) + 0.5) / 200_000]
    for _ in Y[1:]:
        orbits.append(3.9 * orbits[-1] * (1 - orbits[-1]))
    log_weights = np.nansum(stats.norm.logpdf(Y[:, None], orbits, 0.05), axis=0)
    found = oracles.logistic_map(Y, 3.9, 0.05)
    assert_allclose(found.log_likelihood, special.logsumexp(log_weights, b=5e-6), atol=1e-3)
    assert_allclose(found.filtered.mean[-1], special.softmax(log_weights) @ orbits[-1], atol=1e-4)

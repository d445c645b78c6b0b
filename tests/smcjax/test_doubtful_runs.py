"""Runs that are far off without a collapse, and starts that are both vague and far away."""

import dataclasses

import jax
import numpy as np
import pytest
from state_oracles import linear_gaussian

import smcjax
from smcjax.models import LinearGaussian, kalman_filter, local_level

KEY = jax.random.key(0)


def test_a_small_filter_warns_when_one_particle_takes_most_of_the_weight():
    def run(weights):
        start = smcjax.WeightedStreams(np.zeros((32, 1)), np.log(weights), seen=4)
        options = {"start": start, "schedule": smcjax.never()}
        return smcjax.particle_filter(KEY, local_level(1.0, 1.0), [np.nan], 32, **options)

    with pytest.warns(smcjax.RunWarning, match="One of the 32 particles .* at step 4"):
        assert not run(np.append(100.0, np.ones(31))).collapsed
    assert run(np.append(30.0, np.ones(31))).ess[0] < 4


def test_an_error_too_large_to_estimate_warns():
    model = local_level(1.0, 1.0, initial_variance=1.0)
    result = smcjax.particle_filter(KEY, model, [0.3, -0.5], 200, standard_error=True)
    assert not result._doubts()
    (doubt,) = dataclasses.replace(result, log_likelihood_error=2.6)._doubts()
    assert "given as 2.6" in str(doubt)


@pytest.mark.parametrize("size", [1, 2])
def test_a_vague_start_far_from_the_data_costs_no_digits(size):
    y = np.array([[4.75], [4.1], [np.nan], [5.3]])
    move, start = np.triu(np.ones((size, size))), 3e7 * np.eye(size)[0]
    look, root = np.eye(1, size), 1e7 * np.eye(size)
    model = LinearGaussian(
        transition_matrix=move,
        transition_covariance=np.eye(size),
        observation_matrix=look,
        observation_covariance=0.01,
        initial_mean=start,
        initial_covariance=root**2,
    )
    exact = linear_gaussian(y, move, np.eye(size), look, [0.1], start, root)
    result = kalman_filter(model, y)
    np.testing.assert_allclose(result.means[:, 0], exact.filtered.mean[:, 0], atol=2e-3)
    np.testing.assert_allclose(result.log_likelihood, exact.log_likelihood, atol=0.02)

import jax
import jax.numpy as jnp
import kalman
import numpy as np
import pytest
from monte_carlo import assert_mean
from scipy.stats import norm
from toy_models import DRIFT_SERIES, Drift, repeat

import smcjax

EXACT = kalman.exact(Drift().linear(), DRIFT_SERIES)
RECORD = {
    "moments": smcjax.moments(),
    "band": smcjax.quantiles([0.2, 0.5]),
    "delayed": smcjax.delayed(2),
    "square": smcjax.moments(of=jnp.square),
    "own": lambda particles, log_weights: jnp.exp(log_weights) @ (particles > 4),
}


@pytest.fixture(scope="module", params=["particle_filter", "rejection_control"])
def records(request):
    sampler, options = getattr(smcjax, request.param), {"schedule": smcjax.every(3)}
    return repeat(
        lambda key: sampler(key, Drift(), DRIFT_SERIES, 4_000, record=RECORD, **options).records, 40
    )


def test_moments_match_kalman(records):
    means, variances = EXACT.means[:, 0], EXACT.covariances[:, 0, 0]
    assert_mean(records["moments"].mean, means, within=0.05)
    assert_mean(records["moments"].variance, variances, within=0.05)
    assert_mean(records["square"].mean, variances + means**2, within=0.3)


def test_quantiles_and_a_users_function_match_kalman(records):
    law = norm(EXACT.means, np.sqrt(EXACT.covariances[:, 0]))
    assert_mean(records["band"], law.ppf([0.2, 0.5]), within=0.05)
    assert_mean(records["own"][:, 1:], law.sf(4)[1:, 0], within=0.02)


def test_delayed_estimates_match_the_smoother_on_the_data_so_far(records):
    lagged = [
        kalman.exact(Drift().linear(), DRIFT_SERIES[: t + 3]).smoothed_means[t, 0] for t in range(6)
    ]
    assert_mean(records["delayed"].mean, lagged, within=0.05)


def test_traced_paths_match_the_smoother():
    def smoothed(key):
        result = smcjax.particle_filter(
            key, Drift(), DRIFT_SERIES, 4_000, schedule=smcjax.every(2), record=smcjax.history()
        )
        return smcjax.trace_paths(result.records) @ jnp.exp(result.log_weights)

    assert_mean(repeat(smoothed, 40), EXACT.smoothed_means[:, 0], within=0.05)


def test_a_lag_longer_than_the_series_uses_all_of_it():
    record = [smcjax.delayed(9, of=jnp.square), smcjax.history(of=jnp.square)]
    result = smcjax.particle_filter(jax.random.key(0), Drift(), DRIFT_SERIES, 50, record=record)
    delayed, history = result.records
    traced = smcjax.trace_paths(history) @ jnp.exp(result.log_weights)
    np.testing.assert_allclose(delayed.mean, traced, rtol=1e-4)


def test_without_history_no_array_has_both_time_and_particles():
    def program(record):
        run = jax.jit(
            lambda key: smcjax.particle_filter(key, Drift(), jnp.zeros(77), 1_234, record=record)
        )
        return run.lower(jax.random.key(0)).as_text()

    assert "77x1234" in program(smcjax.history())
    assert "77x1234" not in program(RECORD)


def test_a_wrong_record_is_refused():
    with pytest.raises(ValueError, match="record must be"):
        smcjax.particle_filter(jax.random.key(0), Drift(), DRIFT_SERIES, 5, record="moments")

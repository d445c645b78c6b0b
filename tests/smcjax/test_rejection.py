import jax
import jax.numpy as jnp
import kalman
import numpy as np
import pytest
from monte_carlo import STANDARD_ERRORS, assert_mean, assert_unbiased, z_scores
from toy_models import DRIFT_SERIES, Drift, Window, repeat

import smcjax

KEY = jax.random.key(0)
EXACT = kalman.exact(Drift().linear(), DRIFT_SERIES)
# Thresholds near the mean weight, which counts from t = 0 or from the last checkpoint.
FULL = smcjax.fixed_thresholds(np.cumsum(EXACT.increments))
PARTIAL = smcjax.fixed_thresholds(np.repeat(EXACT.increments.reshape(3, 2).sum(axis=1), 2))


def run(key, num_particles, model=None, y=DRIFT_SERIES, **options):
    options = {"schedule": smcjax.every(2), "threshold": FULL} | options
    return smcjax.rejection_control(key, model or Drift(), y, num_particles, **options)


@pytest.mark.parametrize("num_particles", [1, 4])
@pytest.mark.parametrize("partial", [False, True])
def test_fixed_thresholds_give_an_unbiased_likelihood(partial, num_particles):
    options = {"partial": partial, "threshold": PARTIAL if partial else FULL, "lanes": 2}
    results = repeat(lambda key: run(key, num_particles, **options), 20_000)
    assert_unbiased(results.log_likelihood, EXACT.log_likelihood, within=0.05)
    np.testing.assert_allclose(
        results.log_likelihood_increments.sum(axis=1), results.log_likelihood, rtol=1e-5
    )
    if not partial and num_particles == 4:
        # The check has the power to tell (m - 1) / (P - 1) from the plain share m / P.
        plain = results.log_likelihood + np.log(4 / results.attempts * (results.attempts - 1) / 3)
        assert z_scores(np.exp(plain - EXACT.log_likelihood), 1.0) > STANDARD_ERRORS


def test_a_pilot_makes_adaptive_thresholds_unbiased(float64):
    options = {"schedule": smcjax.ess_below(0.5), "threshold": smcjax.weight_quantile(0.5)}
    keys = jax.random.split(KEY, 10_000)
    # One at a time, since a rare pilot sets thresholds that are very costly to pass.
    results = smcjax.batch(lambda key: run(key, 6, pilot=True, lanes=4, **options), keys, 1)
    assert_unbiased(results.log_likelihood, EXACT.log_likelihood, within=0.05)


@pytest.mark.slow
def test_a_guided_system_with_missing_data_is_unbiased():
    model = kalman.asymmetric_model()
    exact = kalman.exact(model, kalman.SERIES)
    options = {"threshold": smcjax.fixed_thresholds(np.cumsum(exact.increments)), "lanes": 2}
    results = repeat(lambda key: run(key, 3, smcjax.guided(model), kalman.SERIES, **options), 10**4)
    assert_unbiased(results.log_likelihood, exact.log_likelihood, within=0.05)


@pytest.mark.parametrize("partial", [False, True])
def test_lanes_and_chunks_change_only_the_cost(partial):
    options = {"threshold": smcjax.weight_mix(0.2, 0.6, 0.2), "partial": partial}
    one, many = run(KEY, 30, lanes=1, **options), run(KEY, 30, lanes=97, chunk_size=8, **options)
    np.testing.assert_array_equal(one.attempt_numbers, many.attempt_numbers)
    np.testing.assert_allclose(one.particles, many.particles, rtol=1e-5)
    assert one.log_likelihood == pytest.approx(float(many.log_likelihood), rel=1e-5)
    assert one.attempts == many.attempts > 30
    assert one.model_steps < many.model_steps


@pytest.fixture(scope="module")
def independent_runs():
    return repeat(lambda key: run(key, 500), 400)


def test_reported_standard_errors_match_the_spread_between_runs(independent_runs):
    results = independent_runs
    errors = (results.log_likelihood - EXACT.log_likelihood) / results.log_likelihood_error
    assert_mean(errors**2, 1.0, within=0.5)
    mean, error = results.estimate()
    assert_mean(((mean - EXACT.means[-1, 0]) / error) ** 2, 1.0, within=0.5)


def test_no_survivor_weighs_less_than_the_last_threshold(independent_runs):
    result = jax.tree.map(lambda leaf: leaf[0], independent_runs)
    mean_weight = result.log_likelihood - np.log(499 / (result.attempts - 1))
    least = result.log_weights.min() + np.log(500) + mean_weight
    assert least == pytest.approx(float(result.log_thresholds[-1]), abs=1e-4)
    assert len(np.unique(result.attempt_numbers)) == 500


def test_replayed_paths_end_at_the_streams_and_match_the_smoother(independent_runs):
    paths = jax.vmap(lambda r: smcjax.replay_paths(Drift(), DRIFT_SERIES, r))(independent_runs)
    np.testing.assert_allclose(paths[:, -1], independent_runs.particles, atol=1e-5)
    smoothed = np.einsum("rtm,rm->rt", paths, np.exp(independent_runs.log_weights))
    assert_mean(smoothed, EXACT.smoothed_means[:, 0], within=0.05)


def test_dependent_streams_have_no_standard_errors_or_replay():
    result = run(KEY, 30, lanes=1, threshold=smcjax.weight_mix(0.2, 0.6, 0.2), partial=True)
    with pytest.raises(ValueError, match="pilot=True"):
        result.estimate()
    with pytest.raises(ValueError, match="full rejection control"):
        smcjax.replay_paths(Drift(), DRIFT_SERIES, result)


@pytest.mark.slow
def test_partial_control_takes_steps_in_proportion_to_the_length():
    def late_minus_early_cost(key):
        sampler = smcjax.RejectionControl.of(
            Drift(), jnp.full(120, 6.0), 50, schedule=smcjax.every(3), partial=True, lanes=1
        )

        def advance(state, _):
            state, _ = sampler.step(state)
            return state, state.model_steps

        spent = jax.lax.scan(advance, sampler.init(key), length=120)[1]
        return (spent[119] - spent[89]) - (spent[59] - spent[29])

    assert_mean(repeat(late_minus_early_cost, 50), 0.0, within=100)


def test_under_vmap_only_the_member_that_cannot_accept_fails(precision):
    def member(log_c):
        return run(KEY, 10, threshold=smcjax.fixed_thresholds(log_c), max_attempts=2_000)

    results = jax.vmap(member)(jnp.array([-14.0, 500.0, -12.0]))
    assert results.status.tolist() == [0, smcjax.Status.ATTEMPTS_EXHAUSTED, 0]
    assert results.failed_at.tolist() == [-1, 1, -1]
    assert np.isfinite(results.log_likelihood).tolist() == [True, False, True]
    assert results.attempts[1] == 2_000
    with pytest.raises(smcjax.RunError, match=r"1 of 3 runs failed\. Run 1 .*max_attempts"):
        results.check()


@pytest.mark.slow
def test_streams_that_all_die_are_restarted_without_bias():
    # P(|x - 2| < 1) for a standard normal x, over the width 2. Most first pairs both miss.
    exact = np.log((0.9986501 - 0.8413447) / 2)
    options = {"schedule": smcjax.every(2), "threshold": smcjax.fixed_thresholds(-np.inf)}
    results = repeat(lambda key: run(key, 2, Window(), [2.0, np.nan], lanes=4, **options), 10_000)
    assert not results.status.any()
    assert_unbiased(results.log_likelihood, exact, within=0.05)


@pytest.mark.parametrize("differentiate", [jax.grad, jax.jacfwd])
def test_a_derivative_is_refused(differentiate):
    with pytest.raises(ValueError, match=r"smcjax\.log_likelihood"):
        differentiate(lambda offset: run(KEY, 4, Drift(offset=offset)).log_likelihood)(3.0)


def test_thresholds_by_time_must_cover_the_series():
    with pytest.raises(ValueError, match="has 2 entries, but y has 6"):
        run(KEY, 4, threshold=smcjax.fixed_thresholds([0.0, 0.0]))

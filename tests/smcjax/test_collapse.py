"""Each kind of collapse is reported, and a healthy run is left in peace."""

import jax
import jax.numpy as jnp
import kalman
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from monte_carlo import assert_mean, assert_unbiased
from toy_models import Drift, repeat

import smcjax
from smcjax.models import StochasticVolatility, local_level

KEY = jax.random.key(0)
VAGUE = local_level(0.01, 0.04)
RANDOM = np.random.default_rng(0)
NEAR_FIVE = 5 + np.cumsum(0.1 * RANDOM.standard_normal(100)) + 0.2 * RANDOM.standard_normal(100)
OUTLIER = np.array([1.0, 2.2, 6.5, 60.0, 7.3, 5.0])


def test_a_vague_start_warns_and_keeps_its_status():
    with pytest.warns(smcjax.CollapseWarning, match="at step 0.*smcjax.guided"):
        result = smcjax.particle_filter(KEY, VAGUE, NEAR_FIVE, 1000, standard_error=True)
    assert (result.check().collapsed_at, result.log_likelihood_error) == (0, np.inf)
    assert "collapsed" in str(result) and "±" not in str(result)
    with pytest.warns(smcjax.CollapseWarning, match="at step 0"):
        assert "collapsed" in str(smcjax.forecast(KEY, VAGUE, result, 2))


def test_the_remedy_gives_kalmans_answer():
    exact = kalman.exact(VAGUE, NEAR_FIVE)
    results = repeat(lambda key: smcjax.smooth(key, smcjax.guided(VAGUE), NEAR_FIVE, 500), 60)
    assert not results.collapsed.any()
    assert_unbiased(results.log_likelihood, exact.log_likelihood, within=0.3)
    errors = results.paths[:, 0, :, 0] - exact.smoothed_means[0, 0]
    assert_mean(errors.mean(axis=1), 0.0, within=0.008)
    assert_mean((errors**2).mean(axis=1), exact.smoothed_covariances[0, 0, 0], within=0.001)


def test_even_weights_from_one_parent_are_a_collapse():
    adapted = smcjax.auxiliary(smcjax.guided(Drift().linear()))
    with pytest.warns(smcjax.CollapseWarning, match="at step 3.*outlier"):
        smcjax.particle_filter(KEY, adapted, OUTLIER * [1, 1, 1, 5, 1, 1], 500)


def test_copies_of_one_parent_that_tie_count_as_one():
    # The parent nearest the outlier has some fifty copies, to which the proposal gives one weight.
    particles = jnp.linspace(4.0, 5.0, 500)[:, None].at[-1].set(6.0)
    start = smcjax.WeightedStreams(particles, jnp.zeros(500).at[-1].set(4.0), 1)
    options = {"start": start, "schedule": smcjax.every(1)}
    with pytest.warns(smcjax.CollapseWarning, match="at step 1"):
        result = smcjax.particle_filter(KEY, smcjax.guided(VAGUE), [12.0], 500, **options)
    assert result.ess[0] > 40


def test_smoothed_paths_that_merge_are_a_collapse():
    # Each step keeps a sound ESS, but the level moves too little for a path to change its line.
    model, y = local_level(1e-12, 9.0, initial_variance=1.0), jnp.full(400, 4.5)
    with pytest.warns(smcjax.CollapseWarning, match="num_moves"):
        smcjax.smooth(KEY, model, y, 500)


def test_a_batch_has_a_verdict_for_each_member():
    series = np.stack([np.minimum(OUTLIER, 7), OUTLIER])
    with pytest.warns(smcjax.CollapseWarning, match="in 1 of 2 runs, first at step 3"):
        results = smcjax.batch(lambda y: smcjax.particle_filter(KEY, Drift(), y, 500), series)
    assert results.collapsed_at.tolist() == [-1, 3] and "1 of 2 runs" in str(results)


@smcjax.pytree
class UnknownMean(smcjax.DynamicSystem):
    def init(self, key):
        return jax.random.normal(key)

    def extend(self, key, stream, y, t):
        return smcjax.Step(stream, norm.logpdf(y, stream, 3.0))


def test_a_static_part_that_dwindles_is_a_collapse_though_the_ess_is_high():
    with pytest.warns(smcjax.CollapseWarning, match="with_moves"):
        result = smcjax.particle_filter(KEY, UnknownMean(), jnp.full(400, 4.5), 500)
    assert result.ess.min() > 100
    assert not smcjax.particle_filter(KEY, UnknownMean(), jnp.zeros(400), 500).collapsed


def test_a_collapse_warns_under_grad_alone():
    def estimate(offset):
        return smcjax.particle_filter(KEY, Drift(offset=offset), [0.0, 90.0], 200).log_likelihood

    with pytest.warns(smcjax.CollapseWarning, match="at step 1"):
        assert jax.grad(estimate)(3.0) > 0


def test_a_hundred_healthy_runs_are_quiet(shared_data):
    y = pd.read_csv(shared_data / "gbp_usd_1981_1985.csv").iloc[:, -1].dropna().to_numpy()
    model = StochasticVolatility(mu=-0.918, phi=0.974, sigma=0.17)
    assert not repeat(
        lambda k: smcjax.particle_filter(k, model, y - y.mean(), 1000).collapsed, 100
    ).any()

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dglm_oracles import assert_chain_mean, dense_posterior
from monte_carlo import assert_mean

import smcjax
from smcjax import dglm

KEY = jax.random.key(0)
VAGUE = dglm.InverseGamma(0.001, 0.001)
COUNTS = np.random.default_rng(0).poisson(np.linspace(2, 9, 31)).astype(float)
STORE = ("states", "predictor", "mean", "initial_state", "final_state")


def counts_model(variance=VAGUE, initial_variance=100.0):
    return dglm.Model(dglm.Poisson(2.0), dglm.level(variance, initial_variance=initial_variance))


def fit(model=None, y=COUNTS, **options):
    """Every call has the same shapes, and so shares one compiled program."""
    return smcjax.cubs(
        KEY, model or counts_model(), y, **{"store": STORE, "progress": lambda *_: None, **options}
    )


def test_what_is_stored_is_consistent():
    posterior = fit()
    draws = posterior.draws
    assert draws["level_variance"].shape == (4, 1000)
    assert draws["initial_state"].shape == (4, 1000, 1)
    np.testing.assert_array_equal(draws["final_state"], draws["states"][:, :, -1])
    np.testing.assert_array_equal(draws["predictor"], draws["states"][..., 0])
    np.testing.assert_allclose(draws["mean"], 2 * np.exp(draws["predictor"]), rtol=1e-5)
    assert posterior.r_hat()["level_variance"] < 1.01
    assert 2 <= posterior.details["block_length"] <= 31


class Interrupted(Exception):
    pass


class Memory:
    """A checkpoint that stops the first run early in its warm-up."""

    saved = None

    def load(self, template):
        return self.saved and (self.saved[0], jax.tree.map(jnp.asarray, self.saved[1]))

    def save(self, done, total, state):
        if self.saved is None and done > 5:
            self.saved = done, jax.tree.map(np.array, state)
            raise Interrupted


def test_a_resumed_run_equals_an_unbroken_one_and_thinning_skips_draws():
    calls, store = [], Memory()
    whole = fit(progress=lambda done, total: calls.append((done, total)))
    assert calls[-1] == (1500, 1500)
    with pytest.raises(Interrupted):
        fit(checkpoint=store)
    jax.tree.map(np.testing.assert_array_equal, fit(checkpoint=store), whole)
    thinned = fit(thin=2)
    np.testing.assert_array_equal(thinned.draws["states"][:, :500], whole.draws["states"][:, 1::2])


@pytest.mark.slow
def test_stepping_by_hand_gives_the_first_draws():
    sampler = dglm.Cubs.of(counts_model(), COUNTS, num_warmup=0, store=STORE)
    _, info = sampler.step(sampler.init(KEY))
    with warnings.catch_warnings(action="ignore"):
        whole = fit(num_warmup=0)
    np.testing.assert_allclose(info.draws["states"], whole.draws["states"][:, 0], atol=1e-4)


def assert_moves(posterior):
    states = np.asarray(posterior.check().draws["states"])[..., 0]
    assert np.isfinite(states).all()
    assert (np.diff(states, axis=1) != 0).mean(axis=1).min() > 0.25


@pytest.mark.parametrize(
    "precision", ["float32", pytest.param("float64", marks=pytest.mark.slow)], indirect=True
)
def test_hard_counts_give_chains_that_move(precision):
    with warnings.catch_warnings(action="ignore"):  # W has hardly any upper limit here
        assert_moves(fit(y=np.r_[np.zeros(30), 1]))
    assert_moves(fit(counts_model(initial_variance=1e8), np.r_[0, 0, COUNTS[2:]]))
    huge = (
        np.random.default_rng(0).poisson(1e6 * np.exp(0.01 * np.sin(np.arange(31)))).astype(float)
    )
    posterior = fit(y=huge)
    assert_moves(posterior)
    assert posterior.acceptance_rates["states"].min() > 0.95
    assert np.abs(posterior.draws["mean"].mean(axis=(0, 1)) - huge).max() < 500


@pytest.mark.slow
def test_all_successes_give_chains_that_move(precision):
    model = dglm.Model(dglm.Binomial(5), dglm.level(dglm.InverseGamma(2.0, 0.1)))
    posterior = smcjax.cubs(KEY, model, np.full(31, 5))
    assert_moves(posterior)
    assert np.mean(posterior.draws["states"] > 3) > 0.97


def test_with_no_observation_the_prior_comes_back():
    draws = fit(counts_model(dglm.InverseGamma(5.0, 2.0), 3.0), np.full(31, np.nan)).draws
    assert_chain_mean(1 / draws["level_variance"], 2.5, within=0.2)
    assert_chain_mean(draws["initial_state"] ** 2, 3.0, within=0.4)
    assert_chain_mean(draws["final_state"] ** 2, 3.0 + 31 * 0.5, within=3.5)


@pytest.mark.slow
def test_one_observation_and_a_nearly_fixed_trend_under_a_vague_prior(precision):
    model = dglm.Model(dglm.Normal(1.0), dglm.trend(0.0, 1e-8, initial_variance=1e6))
    parts = [1, 0], np.triu(np.ones((2, 2))), np.diag([0, 1e-8]), np.zeros(2), 1e6 * np.eye(2)
    y = 0.3 * np.arange(60) + np.random.default_rng(0).normal(size=60)
    for series in (y, y[:1]) if precision == "float32" else (y,):
        exact = dense_posterior(series, 1.0, *parts)
        errors = (
            smcjax.cubs(KEY, model, series, kernel=dglm.Adaptive(10)).draws["states"] - exact.means
        )
        variances = np.diagonal(exact.covariances, axis1=1, axis2=2)
        assert_chain_mean(errors, 0, within=0.15 * variances**0.5)
        assert_chain_mean(errors**2, variances, within=0.2 * variances)


def test_chains_that_have_not_mixed_warn():
    with pytest.warns(smcjax.RunWarning, match="have not mixed"):
        fit(y=np.r_[np.zeros(30), 1e6], num_warmup=0)


@pytest.mark.slow
def test_a_link_that_can_never_be_in_range_is_a_failure_and_a_far_prior_warns():
    model = dglm.Model(dglm.Poisson(link="identity"), dglm.regression([1.0, 1.0, 0.0, 1.0]))
    with pytest.warns(smcjax.RunWarning, match="failed at step 2"):
        assert smcjax.cubs(KEY, model, [3, 1, 2, 2]).status[0] == smcjax.Status.ZERO_WEIGHTS
    with pytest.warns(smcjax.RunWarning, match="Set initial_mean"):
        smcjax.cubs(KEY, dglm.Model(dglm.Normal(4.0), dglm.level(1.0)), [1120, 1121, 1119, 1122])


def test_a_forecast_carries_the_uncertainty_of_the_posterior():
    model, posterior = counts_model(), fit()
    ahead = dglm.forecast(KEY, model, posterior, 5)
    last, variance = (
        np.asarray(posterior.draws[k]).reshape(-1, 1) for k in ("final_state", "level_variance")
    )
    assert_mean((ahead.states[..., 0].T - last) ** 2 / variance, np.arange(1, 6), within=0.7)
    paths = ahead.observations.T
    assert_mean(paths - 2 * np.exp(last + variance * np.arange(1, 6) / 2), 0, within=0.8)
    low, high = ahead.interval(0.9)
    assert np.all(np.mean((paths >= low) & (paths <= high), axis=0) >= 0.9)
    assert np.all(np.mean((paths > low) & (paths < high), axis=0) <= 0.9)


def test_a_forecast_from_the_filter_is_kalmans_and_uses_future_covariates():
    x, y = np.array([1.0, -1, 2, 3, -4]), np.array([0.5, -2, 3, np.nan, np.nan])
    model = dglm.Model(dglm.Normal(0.5), dglm.regression(x, 0.2))
    filtered, exact = (
        dglm.forward_filter(model, y[:3]),
        dense_posterior(y, 0.5, x[:, None], 1, 0.2, [0], 100),
    )
    errors = dglm.forecast(KEY, model, filtered, 2).observations.T - (x * exact.means[:, 0])[3:]
    assert_mean(errors, 0, within=0.3)
    assert_mean(errors**2, (x**2 * exact.covariances[:, 0, 0] + 0.5)[3:], within=1.2)
    with pytest.raises(ValueError, match="has length 5, but 6"):
        dglm.forecast(KEY, model, filtered, 3)


def test_a_forecast_with_log_rate_100_reports_overflow(precision):
    model = dglm.Model(
        dglm.Poisson(), dglm.level(0.01, initial_variance=1) + dglm.intercept([0, 0, 100])
    )
    with pytest.warns(smcjax.RunWarning, match="too large"):
        ahead = dglm.forecast(KEY, model, dglm.forward_filter(model, [2], moments="approximate"), 2)
    assert (ahead.status, ahead.failed_at) == (smcjax.Status.OVERFLOW, 2)
    assert np.all(ahead.observations[1] == np.inf)
    assert np.isfinite(ahead.observations[0]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_samples": 0}, "num_samples must be"),
        ({"thin": 0.5}, "thin must be"),
        ({"store": ["path"]}, "store must be one of"),
        ({"kernel": "VIII"}, "kernel must be one of"),
        ({"kernel": dglm.Adaptive(1)}, "block_length must be"),
        ({"y": [1, 2.5]}, r"y\[1\] \(row 2\)"),
        ({"model": counts_model(0.0), "kernel": "IV"}, "singular W"),
        ({"model": counts_model(0.1), "store": ()}, "store is empty"),
        (
            {
                "model": dglm.Model(
                    dglm.Poisson(), dglm.autoregression(dglm.UniformPrior(0, 1), 0)
                ),
                "kernel": "I",
            },
            "the path fixes ar_coefficient",
        ),
    ],
)
def test_wrong_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)

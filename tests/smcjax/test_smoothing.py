import dataclasses

import chex
import jax
import jax.numpy as jnp
import kalman
import numpy as np
import pytest
from jax.scipy.stats import norm
from monte_carlo import assert_mean, z_scores

import smcjax
from smcjax.models import PoissonAutoregression, local_level

KEY = jax.random.key(0)
Y = np.array([1.0, 5.0, np.nan, 4.5, 8.0, 5.5])


@chex.dataclass(frozen=True)
class Drifting(smcjax.StateSpaceModel):
    """x' = 0.5 x + offset[t] + noise, in a dict so that the state is a pytree."""

    offsets: jax.Array
    sd: float = 1.0

    def sample_initial(self, key):
        return {"x": 2 * jax.random.normal(key)}

    def sample_transition(self, key, x, t):
        return {"x": 0.5 * x["x"] + self.offsets[t] + jax.random.normal(key)}

    def log_transition(self, x_next, x, t):
        return norm.logpdf(x_next["x"], 0.5 * x["x"] + self.offsets[t], self.sd)

    def log_observation(self, y, x, t):
        return norm.logpdf(y, x["x"])

    def sample_observation(self, key, x, t):
        return x["x"] + jax.random.normal(key)


@chex.dataclass(frozen=True)
class Swapped(Drifting):
    def log_transition(self, x_next, x, t):
        return Drifting.log_transition(self, x, x_next, t)


OFFSETS = np.array([0.0, 3.0, 3.0, 1.0, 4.0, 3.0, -2.0, 5.0])
MODEL = Drifting(offsets=jnp.asarray(OFFSETS))


def dense_posterior():
    """The mean and covariance of x[0..7] given Y."""
    spread = np.linalg.inv(np.eye(8) - 0.5 * np.eye(8, k=-1))
    mean, cov = spread @ OFFSETS, spread @ np.diag([4.0] + 7 * [1.0]) @ spread.T
    seen = np.flatnonzero(~np.isnan(Y))
    gain = cov[:, seen] @ np.linalg.inv(cov[np.ix_(seen, seen)] + np.eye(len(seen)))
    return mean + gain @ (Y[seen] - mean[seen]), cov - gain @ cov[seen]


def replicate(run, count=40):
    return jax.jit(jax.vmap(run))(jax.random.split(KEY, count))


def second_moments(paths, mean):
    offsets = np.asarray(paths) - mean[:, None]
    return offsets @ offsets.transpose(0, 2, 1) / offsets.shape[-1]


def test_paths_have_the_exact_joint_law_and_swapped_arguments_do_not():
    def paths(model):
        return replicate(lambda key: smcjax.smooth(key, model, Y, 3000, num_paths=500)).paths["x"]

    mean, cov = dense_posterior()
    drawn = paths(MODEL)
    assert drawn.shape == (40, 6, 500)
    assert_mean(drawn.mean(axis=2), mean[:6], within=0.1)
    assert_mean(second_moments(drawn, mean[:6]), cov[:6, :6], within=0.15)
    wrong = paths(Swapped(offsets=MODEL.offsets))
    assert np.abs(z_scores(wrong.mean(axis=2), mean[:6])).max() > 20


@pytest.mark.slow
@pytest.mark.parametrize(
    "adapter", [smcjax.bootstrap, lambda model: smcjax.auxiliary(smcjax.guided(model))]
)
def test_smoother_matches_rts(adapter, float64):
    model = kalman.asymmetric_model()
    exact = kalman.exact(model, kalman.SERIES)
    paths = replicate(
        lambda key: smcjax.smooth(key, adapter(model), kalman.SERIES, 4000), 160
    ).paths
    offsets = np.asarray(paths) - exact.smoothed_means[:, None]
    assert_mean(offsets.mean(axis=2), 0.0, within=0.02)
    assert_mean(
        np.einsum("rtpi,rtpj->rtij", offsets, offsets) / 4000,
        exact.smoothed_covariances,
        within=0.02,
    )


def test_early_states_stay_varied_where_ancestry_has_collapsed():
    model = smcjax.models.StochasticVolatility(mu=0.0, phi=0.5, sigma=1.0)
    y, always, calls = np.random.default_rng(0).normal(size=300), smcjax.every(1), []
    result = smcjax.smooth(KEY, model, y, 100, schedule=always, progress=lambda *a: calls.append(a))
    assert len(np.unique(result.paths[0])) > 30
    assert result.move_rates[:-1].min() > 0.3 and result.move_rates[-1] == 0
    assert calls == sorted(calls) and calls[-1] == (600, 600)


def test_an_undefined_transition_density_is_reported():
    with pytest.warns(smcjax.RunWarning, match="step 1: the model returned NaN"):
        result = smcjax.smooth(KEY, dataclasses.replace(MODEL, sd=np.nan), Y[:2], 1)
    assert np.isfinite(result.log_likelihood)


@pytest.mark.slow
def test_one_observation_is_smoothed():
    result = smcjax.smooth(KEY, local_level(1.0, 1.0, initial_variance=1.0), [2.0], 20_000)
    assert result.paths.shape == (1, 20_000, 1)
    assert abs(result.paths.mean() - 1.0) < 0.05


def test_forecast_has_the_exact_predictive_law():
    def run(key):
        first, second = jax.random.split(key)
        return smcjax.forecast(second, MODEL, smcjax.particle_filter(first, MODEL, Y, 3000), 2)

    (mean, cov), future = dense_posterior(), replicate(run)
    assert not future.status.any()
    assert_mean(future.states["x"].mean(axis=2), mean[6:], within=0.05)
    assert_mean(second_moments(future.observations, mean[6:]), cov[6:, 6:] + np.eye(2), within=0.1)
    # The interval leaves out a tail on each side, of each member of the batch.
    low, high = future.interval(0.8)
    below, above = future.observations < low[..., None], future.observations > high[..., None]
    np.testing.assert_allclose([below.mean(axis=2), above.mean(axis=2)], 0.1, atol=1 / 2000)


def test_a_count_forecast_reports_overflow():
    model = PoissonAutoregression(
        covariates=np.array([[0.0], [1.0], [100.0]]), coefficients=np.ones(1), phi=0.5, sigma=0.1
    )
    streams = smcjax.WeightedStreams(jnp.zeros(5), jnp.zeros(5), 1)
    with pytest.warns(smcjax.RunWarning, match="step 2: a value is too large"):
        future = smcjax.forecast(KEY, model, streams, 2)
    assert np.isfinite(future.observations[0]).all() and np.isinf(future.observations[1]).all()


def test_bad_input_is_named():
    @chex.dataclass(frozen=True)
    class Bare(smcjax.StateSpaceModel):
        sample_initial = Drifting.sample_initial
        sample_transition = Drifting.sample_transition
        log_observation = Drifting.log_observation

    streams = smcjax.WeightedStreams({"x": jnp.zeros(3)}, jnp.zeros(3), 6)
    with pytest.raises(ValueError, match="smooth needs log_transition"):
        smcjax.smooth(KEY, Bare(), Y, 10)
    with pytest.raises(ValueError, match="num_paths must be"):
        smcjax.smooth(KEY, MODEL, Y, 10, num_paths=0)
    with pytest.raises(ValueError, match="forecast needs sample_observation"):
        smcjax.forecast(KEY, Bare(), streams, 1)
    with pytest.raises(ValueError, match="'offsets' has length 8, but 9 time steps"):
        smcjax.forecast(KEY, MODEL, streams, 3)
    with pytest.raises(ValueError, match="result must be"):
        smcjax.forecast(KEY, MODEL, Y, 1)

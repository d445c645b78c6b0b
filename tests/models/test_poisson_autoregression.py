import grid_filter
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from monte_carlo import assert_mean, assert_unbiased
from scipy.stats import poisson

import smcjax
from smcjax.models import PoissonAutoregression, trend_and_harmonics

KEY = jax.random.key(0)
PUBLISHED = {
    "coefficients": np.array([0.241572, -3.8143, 0.162091, -0.481715, 0.413095, -0.0109086]),
    "phi": 0.627366,
    "sigma": np.exp(-0.619824),
}
COVARIATES = trend_and_harmonics(168)


def build(params):
    return PoissonAutoregression(covariates=COVARIATES, **params)


def exact(y, params):
    log_rates = (COVARIATES @ np.asarray(params["coefficients"]))[: len(y)]
    return grid_filter.counts(y, log_rates, params["phi"], params["sigma"])


def estimates(y, num_particles, count):
    def run(key):
        return smcjax.log_likelihood(key, build(PUBLISHED), y, num_particles)

    return jax.lax.map(run, jax.random.split(KEY, count))


@pytest.fixture
def polio(shared_data):
    return np.loadtxt(shared_data / "polio.csv", delimiter=",", skiprows=1, dtype=int)[:, 2]


def test_likelihood_matches_a_grid_filter():
    y = np.array([0, 1, 0, 4, 2, 9, 0, 3])
    assert_unbiased(estimates(y, 200, 200), exact(y, PUBLISHED), within=0.15)


def test_density_holds_for_large_counts_in_float32():
    model = PoissonAutoregression(covariates=[[1.0]], coefficients=[0.0], phi=0.0, sigma=1.0)
    y = np.array([0, 1, 7, 99, 100, 1_000_000])
    x = np.log(y + np.sqrt(y) + 0.5).astype(np.float32)
    found = jax.jit(jax.vmap(model.log_observation, (0, 0, None)))(jnp.asarray(y), x, 0)
    np.testing.assert_allclose(found, poisson.logpmf(y, np.exp(x.astype(float))), atol=2e-3)


@pytest.mark.slow
def test_simulated_counts_have_the_lognormal_mean():
    keys = jax.random.split(KEY, 4000)
    y = jax.vmap(lambda key: smcjax.simulate(key, build(PUBLISHED), 4).observations)(keys)
    variance = PUBLISHED["sigma"] ** 2 / (1 - PUBLISHED["phi"] ** 2)
    assert_mean(y, np.exp(COVARIATES[:4] @ PUBLISHED["coefficients"] + variance / 2), within=0.3)


@pytest.mark.parametrize(
    ("y", "message"),
    [([1, -1], r"y\[1\] is -1"), ([np.nan, 2, 0.5], r"y\[2\] is 0.5"), ([0] * 169, "length 168")],
)
def test_bad_counts_are_named(y, message):
    with pytest.raises(ValueError, match=message):
        smcjax.particle_filter(KEY, build(PUBLISHED), y, 10)


@pytest.mark.slow
def test_polio_likelihood_at_the_published_values(polio):
    assert exact(polio, PUBLISHED) == pytest.approx(-248.273119, abs=1e-4)
    assert_unbiased(estimates(polio, 2000, 50), -248.273119, within=0.25)


@pytest.mark.slow
def test_fit_does_as_well_as_the_published_values(polio):
    start = {"coefficients": np.zeros(6), "phi": 0.3, "sigma": 1.0}
    bounds = {"phi": (-1, 1), "sigma": (0, None)}
    result = smcjax.fit(KEY, build, start, polio, 1000, bounds=bounds, standard_errors=False)
    assert exact(polio, result.params) > -248.273 - 0.1

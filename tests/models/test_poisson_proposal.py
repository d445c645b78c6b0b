"""The proposal of the Poisson autoregression, from counts of 0 to counts that pin the state."""

import jax
import numpy as np
import pytest
from monte_carlo import assert_unbiased
from scipy import special, stats

import smcjax
from smcjax.models import PoissonAutoregression


@pytest.mark.parametrize("y", [[0, 1, 0, 9], [0, 0, 0, 0], [6e5, 2e6, 9e5, 1e6]])
def test_the_guided_likelihood_is_that_of_quadrature(y):
    y, level = np.array(y, float), np.log(np.mean(y) + 0.1)
    model = PoissonAutoregression(
        covariates=np.ones((4, 1)), coefficients=[level], phi=0.6, sigma=0.8
    )
    nodes = [np.log(c + 1) - level + np.linspace(-12, 12, 1201) / np.sqrt(c + 1) for c in y]
    log_mass = stats.norm.logpdf(nodes[0], 0, 1.0)
    for t, x in enumerate(nodes):
        if t:
            moves = stats.norm.logpdf(x[:, None], 0.6 * nodes[t - 1], 0.8)
            log_mass = special.logsumexp(moves + log_mass, axis=1)
        log_mass += stats.poisson.logpmf(y[t], np.exp(level + x)) + np.log(x[1] - x[0])

    def estimate(key):
        return smcjax.particle_filter(key, smcjax.guided(model), y, 100).log_likelihood

    estimates = jax.vmap(estimate)(jax.random.split(jax.random.key(0), 100))
    assert_unbiased(estimates, special.logsumexp(log_mass), within=0.07)
    assert estimates.std() < 0.15

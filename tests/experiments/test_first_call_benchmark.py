"""What `smcjax benchmark first-call` measures, and the sampler that it compares `pmmh` with."""

import jax
import jax.numpy as jnp
import numpy as np
from monte_carlo import assert_unbiased
from scipy import special, stats

from smcjax.experiments.benchmarks import _plain_pmmh, first_call
from smcjax.experiments.benchmarks._series_samplers import VOLATILITY, _on_a_grid
from smcjax.experiments.report import Report
from smcjax.experiments.timing import split_time


def test_only_a_new_shape_counts_as_compiling():
    double = jax.jit(lambda x: 2 * x)
    times = [split_time(lambda n=n: double(np.ones(n))).compiling for n in (2, 2, 3)]
    assert [seconds > 0 for seconds in times] == [True, False, True]


def test_the_ratios_are_over_plain_jax_and_over_the_first_chain(monkeypatch):
    def canned(measure, name, y):
        if measure is first_call._time_lengths:
            return 4.0, 1.0, 0.5
        return (3.0, 0.1) if name == "pmmh" else (2.0, 0.2)

    monkeypatch.setattr(first_call, "in_fresh_process", canned)
    report = Report("")
    for compare in (first_call.compare_pmmh, first_call.compare_lengths):
        compare(report, None, 1, lambda done, total: None)
    assert report.values["pmmh_over_plain_jax"] == 1.5
    shares = {"longer": 0.25, "shorter": 0.125}
    chains = ("pmmh", "particle_gibbs", "cubs")
    assert report.values["share_compiled_again"] == dict.fromkeys(chains, shares)


def test_the_plain_sampler_estimates_the_posterior_density_without_bias():
    mu, phi, sigma = VOLATILITY.mu, VOLATILITY.phi, VOLATILITY.sigma
    y, share = np.array([0.7, -1.5, 0.1, 2.0, -0.4]), 2 * phi - 1
    z, key = jnp.array([mu, special.logit(share), np.log(sigma)]), jax.random.key(0)
    estimate = jax.jit(jax.vmap(_plain_pmmh._log_target, (0, None, None)))
    log_prior = stats.norm.logpdf(mu, 0, 3) - 5 * sigma + np.log(share * (1 - share) * sigma)
    estimates = estimate(jax.random.split(key, 1000), z, y)
    assert_unbiased(estimates, _on_a_grid(y) + log_prior, within=0.05)

"""A slice of the search and the calibration of the methods for parameters, and their oracles."""

import calibration
import conjugate
import numpy as np
import pytest
import run
import unknowns
from draws import uniforms
from quadrature import ExactPosterior, Surface
from scipy import integrate, special, stats
from summary import broken_limits
from verdicts import judge


def test_the_local_level_oracle_is_the_dense_normal_law():
    y, times = np.array([0.3, np.nan, -1.0, 2.0]), np.arange(4)
    states, seen = 2.0 + 0.5 * np.minimum.outer(times, times), ~np.isnan(y)
    covariance = (states + 0.7 * np.eye(4))[np.ix_(seen, seen)]
    gain = np.linalg.solve(covariance, states[seen, -1])
    exact = (
        stats.multivariate_normal.logpdf(y[seen], np.ones(3), covariance),
        1 + gain @ (y[seen] - 1),
        states[-1, -1] - gain @ states[seen, -1],
    )
    np.testing.assert_allclose(unknowns.kalman(y, 1.0, 2.0, 0.5, 0.7), exact)


def test_the_switching_oracle_sums_over_all_paths():
    y, paths = np.array([0.3, np.nan, 2.5, 1.0]), np.indices([2] * 4).reshape(4, -1).T
    chances = 0.5 * np.where(np.diff(paths) == 0, 0.8, 0.2).prod(axis=1)
    exact = chances @ np.nanprod(stats.norm.pdf(y, 2.0 * paths, 0.7), axis=1)
    assert unknowns.switch_log_likelihood(y, 0.7, 2.0, 0.8) == pytest.approx(np.log(exact))


def test_the_grid_of_counts_agrees_with_gauss_hermite_quadrature():
    z, weights = special.roots_hermitenorm(80)
    first, second = 0.5 * z[:, None], 0.5 * z[:, None] + 0.3 * z
    terms = stats.poisson.pmf(0, 2 * np.exp(first)) * stats.poisson.pmf(5, 2 * np.exp(second))
    x = np.sinh(np.linspace(-2.5, 2, 200))
    grids = unknowns.normal_on_grid(x, np.zeros(()), 0.5), unknowns.normal_on_grid(x, x, 0.3)
    found = unknowns.counts_on_grid(np.array([0, 5, np.nan]), x, 2.0, *grids)
    assert found == pytest.approx(np.log(weights @ terms @ weights / (2 * np.pi)), abs=1e-6)


@pytest.mark.parametrize("size", [1, 2])
def test_the_grid_of_parameters_gives_a_conjugate_posterior_and_its_maximum(size):
    prior, after = stats.invgamma(2, scale=3), stats.invgamma(7, scale=8)
    unknown = unknowns.Unknown(1.0, (0, None), (-3, 4), None, prior)

    def log_likelihood(*variances):
        return sum(-5 * np.log(v) - 5 / v for v in variances)

    problem = unknowns.Problem({}, None, None, dict.fromkeys("ab"[:size], unknown), log_likelihood)
    exact, x = ExactPosterior(problem), after.ppf([0.05, 0.5, 0.95])
    evidence = integrate.quad(lambda v: prior.pdf(v) * np.exp(log_likelihood(v)), 0, 50)[0]
    assert exact.log_evidence == pytest.approx(size * np.log(evidence), abs=1e-3)
    np.testing.assert_allclose(exact.cdf("a")(x), [0.05, 0.5, 0.95], atol=1e-3)
    assert Surface(problem).summit({"a": 9.0, "b": 0.2}) == pytest.approx(-5 * size, abs=0.02)


@pytest.mark.parametrize("law", [stats.gamma(0.001), stats.beta(0.02, 0.02), stats.norm(1e7, 0.3)])
def test_exact_draws_are_uniform_however_float32_rounds_them(law):
    draws = law.ppf(np.random.default_rng(1).random(4000)).astype(np.float32)
    assert stats.kstest(uniforms(draws, law.cdf, law.support()), "uniform").pvalue > 0.001


@pytest.mark.parametrize(
    ("shift", "spread", "is_right"),
    [(0, 1, True), (0.3, 1, False), (0, 0.7, False), (0, 1.4, False)],
)
def test_the_ranks_show_a_shift_or_a_wrong_spread(shift, spread, is_right):
    rng = np.random.default_rng(0)
    ranks = np.sum(rng.normal(shift, spread, (1000, 15)) < rng.normal(size=(1000, 1)), axis=1)
    assert (calibration.uniformity(ranks, 15, rng) > calibration.LEVEL) == is_right


# `make calibrate` runs all five. CI has time for the chains, and for a search of temper.
@pytest.mark.slow
@pytest.mark.parametrize(
    "sampler",
    [
        "pmmh",
        "particle_gibbs",
        "cubs",
        pytest.param("temper", marks=pytest.mark.full_size),
        pytest.param("smc2", marks=pytest.mark.full_size),
    ],
)
def test_a_sampler_is_calibrated_and_would_not_be_without_its_jacobian(sampler):
    assert min(calibration.calibrate(sampler, 0, 500).values()) > calibration.LEVEL
    assert min(calibration.calibrate(sampler, 0, 500, "jacobian").values()) < calibration.LEVEL


@pytest.mark.slow
def test_the_priors_have_their_densities():
    assert broken_limits(run.search("densities", range(100))) == []


@pytest.mark.slow
def test_temper_finds_a_poisson_rate_under_any_gamma_prior():
    trials = (trial for number in range(200) for trial in run.trials_of("conjugate", number))
    chosen = [t for t in trials if t.features["target"] == conjugate.poisson_rate.__name__]
    assert len(chosen) > 20
    assert broken_limits([judge(trial) for trial in chosen]) == []

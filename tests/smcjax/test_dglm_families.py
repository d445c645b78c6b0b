import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from monte_carlo import assert_mean
from scipy import optimize, stats
from scipy.special import betaln, digamma, expit, gammaln, polygamma

from smcjax import dglm
from smcjax.dglm.families import special


def trigamma(x):
    return polygamma(1, x)


def inverse_trigamma(q):
    return np.exp(optimize.brentq(lambda x: np.log(trigamma(np.exp(x)) / q), -20, 40, xtol=1e-14))


LAWS = {
    "poisson": (dglm.Poisson(2.5), lambda eta: stats.poisson(2.5 * np.exp(eta))),
    "poisson identity": (dglm.Poisson(2.5, "identity"), lambda eta: stats.poisson(2.5 * eta)),
    "binomial": (dglm.Binomial(7), lambda eta: stats.binom(7, expit(eta))),
    "binomial identity": (dglm.Binomial(7, "identity"), lambda eta: stats.binom(7, eta)),
    "gamma": (dglm.Gamma(3.5), lambda eta: stats.gamma(3.5, scale=np.exp(eta) / 3.5)),
    "normal": (dglm.Normal(0.3), lambda eta: stats.norm(eta, 0.3**0.5)),
    "negative binomial": (
        dglm.NegativeBinomial(3.5, exposure=2.0),
        lambda eta: stats.nbinom(3.5, 3.5 / (3.5 + 2 * np.exp(eta))),
    ),
    "log-normal": (dglm.LogNormal(0.3), lambda eta: stats.lognorm(0.3**0.5, scale=np.exp(eta))),
}


@pytest.mark.parametrize("name", LAWS)
def test_density_and_mean_match_scipy(name, precision):
    family, law = LAWS[name]
    eta, discrete = np.array([0.05, 0.4, 0.93]), hasattr(law(0.5), "pmf")
    y = np.arange(0.0 if discrete else 1.0, 8.0)[:, None]
    expected = law(eta).logpmf(y) if discrete else law(eta).logpdf(y)
    tolerance = 2e-5 if precision == "float32" else 1e-10
    np.testing.assert_allclose(jax.jit(family.log_density)(y, eta), expected, tolerance, tolerance)
    np.testing.assert_allclose(family.mean(jnp.asarray(eta)), law(eta).mean(), tolerance)


@pytest.mark.parametrize("name", LAWS)
def test_draws_follow_the_law(name):
    family, law = LAWS[name]
    draws = np.asarray(jax.jit(family.sample)(jax.random.key(0), jnp.full(20_000, 0.4)))
    assert_mean(draws, law(0.4).mean(), within=0.05 * law(0.4).std())
    assert_mean(draws**2, law(0.4).moment(2), within=0.1 * law(0.4).moment(2))


def test_large_counts_keep_their_precision_in_float32():
    eta = np.float32(np.log(1e6)) + np.float32([-2e-3, 0, 1e-3])
    expected = stats.poisson.logpmf(1e6, np.exp(eta.astype(float)))
    np.testing.assert_allclose(dglm.Poisson().log_density(1e6, eta), expected, atol=3e-3)
    logit = np.float32([-0.85, -0.847, -0.845])
    expected = stats.binom.logpmf(3e5, 1e6, expit(logit.astype(float)))
    np.testing.assert_allclose(dglm.Binomial(1e6).log_density(3e5, logit), expected, atol=3e-3)


@pytest.mark.parametrize("mean", [1e6, 1e7])
def test_the_negative_binomial_holds_at_large_means_in_float32(mean):
    eta, size = np.float32(np.log(mean)), np.array([0.3, 20, 1e5, 1e9])[:, None]
    y = np.round(mean * np.array([0.999, 1, 1.001]))
    expected = stats.nbinom.logpmf(y, size, size / (size + np.exp(float(eta))))
    actual = jax.jit(dglm.NegativeBinomial.log_density)(dglm.NegativeBinomial(size), y, eta)
    np.testing.assert_allclose(actual, expected, atol=0.02)


def test_the_negative_binomial_update_is_that_of_its_beta_prior(float64):
    y, f, q, size = np.array([0.0, 3.0, 40.0]), 0.4, 0.7, 3.5
    r, s = map(float, special.beta_of_logit_moments(f - np.log(size), q))
    update = jax.jit(jax.vmap(lambda y: dglm.NegativeBinomial(size).update(y, f, q, True)))(y)
    mean = digamma(r + y) - digamma(s + size) + np.log(size)
    ways = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
    expected = (
        mean,
        trigamma(r + y) + trigamma(s + size),
        ways + betaln(r + y, s + size) - betaln(r, s),
    )
    np.testing.assert_allclose([f + update.shift, *update[1:]], expected, rtol=1e-8)


def test_large_poisson_rates_are_drawn_right_or_as_infinite():
    sample = jax.jit(dglm.Poisson().sample)
    eta = jnp.full(20_000, 22.5)  # above the largest int32
    rate = float(jnp.exp(eta[0]))
    z = (np.asarray(sample(jax.random.key(0), eta), float) - rate) / rate**0.5
    assert_mean(z, 0, within=0.05)
    assert_mean(z**2, 1, within=0.06)
    assert np.all(sample(jax.random.key(0), jnp.full(20_000, 100.0)) == np.inf)


def test_moment_equations_are_solved_from_tight_to_vague_priors(precision):
    tolerance = 1e-4 if precision == "float32" else 1e-8
    f, q = np.meshgrid([-20, -6, -1, 0, 0.3, 2, 4, 11], 10.0 ** np.arange(-6, 6.1, 0.5))
    np.testing.assert_allclose(
        trigamma(np.asarray(jax.jit(special.inverse_trigamma)(q), float)), q, tolerance
    )
    r, s = np.asarray(jax.jit(special.beta_of_logit_moments)(f, q), float)
    np.testing.assert_allclose(trigamma(r) + trigamma(s), q, tolerance)
    assert np.all(np.abs(digamma(r) - digamma(s) - f) < tolerance * (1 + q**0.5))


def table_6(name, y, f, q, solved):
    """The posterior moments of η and the predictive log density, by the paper's formulas."""
    psi, slope = (digamma, trigamma) if solved else (np.log, np.reciprocal)
    r = inverse_trigamma(q) if solved else 1 / q
    if name == "poisson":
        s = np.exp(psi(r) - f)
        return psi(r + y) - np.log(s + 2.5), slope(r + y), stats.nbinom.logpmf(y, r, s / (s + 2.5))
    if name == "poisson identity":
        r, s = f**2 / q, f / q
        return (
            (r + y) / (s + 2.5),
            (r + y) / (s + 2.5) ** 2,
            stats.nbinom.logpmf(y, r, s / (s + 2.5)),
        )
    if name == "gamma":
        rate = np.exp(f + psi(r))
        predictive = stats.betaprime.logpdf(y, 3.5, r, scale=rate / 3.5)
        return np.log(rate + 3.5 * y) - psi(r + 3.5), slope(r + 3.5), predictive
    if name == "binomial identity":
        r, s = np.array([f, 1 - f]) * (f * (1 - f) / q - 1)
        return *stats.beta.stats(r + y, s + 7 - y), stats.betabinom.logpmf(y, 7, r, s)

    def errors(logs):
        r, s = np.exp(logs)
        return psi(r) - psi(s) - f, np.log((slope(r) + slope(s)) / q)

    r, s = np.exp(optimize.root(errors, np.log([2 / q, 2 / q]), tol=1e-13).x)
    moments = psi(r + y) - psi(s + 7 - y), slope(r + y) + slope(s + 7 - y)
    return *moments, stats.betabinom.logpmf(y, 7, r, s)


@pytest.mark.parametrize("solved", [True, False])
@pytest.mark.parametrize("name", list(LAWS)[:5])
def test_updates_follow_the_conjugate_formulas(name, solved, float64):
    variances = (1e-3, 0.05) if "identity" in name else (1e-3, 0.7, 30.0)
    cases = [(y, 0.4, q) for y in (0.2 * (name == "gamma"), 3.0, 7.0) for q in variances]
    y, f, q = np.array(cases).T
    update = jax.jit(jax.vmap(lambda *case: LAWS[name][0].update(*case, solved)))(y, f, q)
    expected = np.array([table_6(name, *case, solved) for case in cases]).T
    np.testing.assert_allclose([f + update.shift, *update[1:]], expected, rtol=1e-7, atol=1e-9)


def test_a_family_with_only_a_density_gets_laplace_updates():
    @chex.dataclass(frozen=True)
    class Counts(dglm.Family):
        def log_density(self, y, eta):
            return y * eta - jnp.exp(eta)

    y, q = np.array([0.0, 3.0, 900.0]), np.array([0.5, 2.0, 100.0])
    update = jax.jit(lambda: Counts().update(y, jnp.zeros(3), q, True))()
    modes = [optimize.brentq(lambda x, i=i: y[i] - np.exp(x) - x / q[i], -9, 9) for i in range(3)]
    np.testing.assert_allclose(update.shift, modes, rtol=1e-4)
    np.testing.assert_allclose(update.variance, 1 / (1 / q + np.exp(modes)), rtol=1e-3)

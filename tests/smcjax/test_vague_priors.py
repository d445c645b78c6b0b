"""Priors with mass beyond the range of the floats, against conjugate answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from evidence import assert_evidence, repeated
from jax.scipy.stats import norm, poisson
from jax.tree_util import Partial
from monte_carlo import assert_mean
from scipy import integrate, special, stats

import smcjax
from smcjax import priors
from smcjax.parameters.space import Space
from smcjax.parameters.supports import as_joint_prior

KEY = jax.random.key(0)
VAGUE = 1e-3


def numpyro():
    return pytest.importorskip("numpyro.distributions")


def log_gamma(shape, rate, power=1):
    """The log density and the distribution function of power · log v."""
    law = stats.loggamma(shape, loc=-np.log(rate))
    below = law.cdf if power > 0 else law.sf
    return lambda x: law.logpdf(x / power) - np.log(abs(power)), lambda x: below(x / power)


def logit_beta(a, b, centre=0.0):
    def log_density(x):
        x = x + centre
        return a * special.log_expit(x) + b * special.log_expit(-x) - special.betaln(a, b)

    def below(x):
        p, q = special.expit(x + centre), special.expit(-x - centre)
        return np.where(p < q, special.betainc(a, b, p), 1 - special.betainc(b, a, q))

    return log_density, below


WIDE = stats.norm(3, 200)
LAWS = {
    "gamma": (lambda: priors.Gamma(VAGUE, VAGUE), log_gamma(VAGUE, VAGUE)),
    "sharp gamma": (lambda: priors.Gamma(95e4, 95e4), log_gamma(95e4, 95e4)),
    "inverse gamma": (lambda: priors.InverseGamma(VAGUE, 1e20), log_gamma(VAGUE, 1e20, -1)),
    "log normal": (lambda: priors.LogNormal(3.0, sd=200.0), (WIDE.logpdf, WIDE.cdf)),
    "beta": (lambda: priors.Beta(0.02, 0.03, -1.0, 3.0), logit_beta(0.02, 0.03, -np.log(3))),
    "sharp beta": (lambda: priors.Beta(3e6, 1e6), logit_beta(3e6, 1e6)),
    "lopsided beta": (lambda: priors.Beta(1e7, 2.0), logit_beta(1e7, 2.0)),
    "squared": (lambda: priors.Squared(priors.Gamma(0.01, 2.0)), log_gamma(0.01, 2.0, 2)),
    "numpyro inverse gamma": (
        lambda: numpyro().InverseGamma(VAGUE, 5.0).expand([1]).to_event(1),
        log_gamma(VAGUE, 5.0, -1),
    ),
    "numpyro gamma": (lambda: numpyro().Gamma(0.01, 5.0), log_gamma(0.01, 5.0)),
    "numpyro log normal": (lambda: numpyro().LogNormal(3.0, 200.0), (WIDE.logpdf, WIDE.cdf)),
    "numpyro beta": (lambda: numpyro().Beta(0.02, 0.5), logit_beta(0.02, 0.5)),
    "dirichlet": (lambda: numpyro().Dirichlet(jnp.array([0.02, 0.05])), logit_beta(0.02, 0.05)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_positions_are_drawn_and_weighed_by_their_own_law(name):
    build, (log_density, below) = LAWS[name]

    @jax.jit
    def draws(prior):
        space = Space.of_prior(prior)
        positions = space.draw_many(KEY, 2000)
        return positions[:, 0], *jax.vmap(space.locate)(positions)

    with jax.numpy_rank_promotion("allow" if "numpyro" in name else "raise"):
        x, values, log_priors = map(np.float64, draws(as_joint_prior(build())))
    assert stats.kstest(x, below).pvalue > 1e-4
    np.testing.assert_allclose(log_priors, log_density(x), atol=2e-3)
    assert np.isfinite(np.log(values + (name == "beta"))).all()


def test_a_chain_is_weighed_by_the_same_laws_unless_bounds_cut_them():
    prior = {"a": priors.Gamma(VAGUE, VAGUE), "b": priors.Beta(0.02, 0.03), "c": priors.Gamma(2, 1)}
    space, _ = Space.of({"a": 4.0, "b": 0.25, "c": 0.5}, prior, bounds={"c": (0, 1)})
    params, log_prior = jax.jit(Space.locate)(space, jnp.array([-500.0, 300.0, 0.0]))
    exact = log_gamma(VAGUE, VAGUE)[0](np.log(4) - 500) + logit_beta(0.02, 0.03)[0](300 - np.log(3))
    np.testing.assert_allclose(log_prior, exact + stats.gamma.logpdf(0.5, 2) + np.log(0.25), 1e-6)
    assert 0 < params["a"] < 1e-30 and 0.9999 < params["b"] < 1


@pytest.mark.slow
def test_tempering_is_exact_with_counts_of_zero():
    counts, y = np.array([0.0, 12.0, 3.0, 0.0]), np.array([0.3, -1.2, 2.0, 0.7])
    prior = {
        "rate": priors.Gamma(VAGUE, VAGUE),
        "shares": numpyro().Dirichlet(jnp.full(4, 0.1)),
        "sd": priors.LogNormal(0.0, sd=60.0),  # the likelihood is NaN where its square underflows
    }

    def log_likelihood(p):
        zeros = jnp.sum(poisson.logpmf(jnp.zeros(5), p["rate"]))
        return zeros + jnp.sum(counts * jnp.log(p["shares"])) + jnp.sum(norm.logpdf(y, 0, p["sd"]))

    def at_log_sd(x):
        return stats.norm.pdf(x, 0, 60) * stats.norm.pdf(y, 0, np.exp(x)).prod()

    exact = VAGUE * np.log(VAGUE / (5 + VAGUE)) + np.log(integrate.quad(at_log_sd, -5, 12)[0])
    exact += np.sum(special.gammaln(counts + 0.1) - special.gammaln(0.1))
    exact += special.gammaln(0.4) - special.gammaln(15.4)
    results = repeated(lambda key: smcjax.temper(key, prior, log_likelihood, 2000), 12)
    assert_evidence(results, exact, within=0.1)
    assert_mean(results.particles["rate"].mean(axis=1), VAGUE / (5 + VAGUE), within=4e-4)
    assert_mean(results.particles["shares"].mean(axis=1), (counts + 0.1) / 15.4, within=0.01)


@pytest.mark.slow
def test_a_likelihood_that_still_changes_at_the_end_of_the_floats_is_pointed_out():
    def log_likelihood(count, rate):
        return count * jnp.log(rate) - 5 * rate

    prior = priors.Gamma(VAGUE, VAGUE)
    with pytest.warns(smcjax.RunWarning, match="end of float32, where the likelihood is NaN or st"):
        smcjax.temper(KEY, prior, Partial(log_likelihood, 0.01), 1000)
    smcjax.temper(KEY, prior, Partial(log_likelihood, 0.0), 1000)


@pytest.mark.slow
def test_a_prior_of_ones_own_that_reaches_the_end_of_the_floats_is_pointed_out():
    @smcjax.pytree
    class Own(priors.Gamma):
        pass

    with pytest.warns(smcjax.RunWarning) as caught:
        smcjax.temper(KEY, Own(0.01, 1.0), jnp.negative, 512, max_chain_length=64)
    assert any("part of its prior beyond is lost" in str(w.message) for w in caught)


@smcjax.pytree
class Counts(smcjax.StateSpaceModel):
    rate: float

    def sample_initial(self, key):
        return jnp.zeros(())

    def sample_transition(self, key, x, t):
        return x

    def log_observation(self, y, x, t):
        return poisson.logpmf(y, self.rate)


@pytest.mark.slow
def test_pmmh_reaches_the_mass_below_the_least_float():
    prior = priors.Gamma(VAGUE, VAGUE)
    posterior = smcjax.pmmh(KEY, Counts, prior, 1.0, np.zeros(5), 4, 4000, num_chains=12)
    shares = np.mean(np.asarray(posterior.draws) > 1e-30, axis=1)
    assert_mean(shares, stats.gamma.sf(1e-30, VAGUE, scale=1 / (5 + VAGUE)), within=0.02)


@pytest.mark.slow
def test_a_posterior_pressed_on_a_far_bound_keeps_what_rounds_to_it():
    low, high, seen = 943_000.0, 943_020.0, 942_996.0
    result = smcjax.temper(
        jax.random.key(0), priors.Uniform(low, high), lambda x: -0.5 * (x - seen) ** 2, 2000
    )
    exact = np.log(stats.norm.sf(low - seen) * np.sqrt(2 * np.pi) / (high - low))
    # Floats are 1/16 apart there. The half step next to the bound holds 12% of the mass, and
    # moving it to the first float inside costs a fifth of that.
    assert result.log_evidence_error < 0.01
    assert abs(result.log_evidence - exact) < 0.03 + 4 * result.log_evidence_error

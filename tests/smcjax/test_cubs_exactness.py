"""Every kernel against posteriors that are known exactly."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dglm_oracles import (
    assert_chain_mean,
    dense_posterior,
    grid_smoother,
    least_squares_posterior,
    posterior_weights,
)
from monte_carlo import assert_mean
from scipy import stats
from scipy.linalg import block_diag
from scipy.special import expit

import smcjax
from smcjax import dglm
from smcjax.experiments.papers._cubs import InitialByGibbs

KEY = jax.random.key(0)
COUNTS = np.array([0, 3, np.nan, 1, 0, 4, 7])
GRID = np.linspace(-8, 6, 200)
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


def likelihoods(offset=0.0):
    rates = np.exp(GRID + np.reshape(offset, (-1, 1)))
    return np.nan_to_num(stats.poisson.pmf(COUNTS[:, None], rates), nan=1)


@functools.cache
def transfer_posterior():
    """The means of log W, the decay, the states and their squares."""
    rows = []
    for log_variance in np.linspace(-3.6, 2.8, 20):
        for decay in -0.5 + 1.4 * (np.arange(28) + 0.5) / 28:
            fit = grid_smoother(likelihoods(), GRID, np.exp(log_variance), 0.5, 2.0, decay, 0.3)
            log_prior = -4 * log_variance - 1.5 * np.exp(-log_variance)
            rows.append([fit[0] + log_prior, log_variance, decay, *fit[1], *fit[2]])
    rows = np.array(rows)
    return posterior_weights(rows[:, 0]) @ rows[:, 1:]


def check_transfer(kernel):
    effect = dglm.transfer(
        np.ones(7),
        dglm.UniformPrior(-0.5, 0.9),
        0.3,
        dglm.InverseGamma(4, 1.5),
        initial_mean=0.5,
        initial_variance=2.0,
    )
    draws = smcjax.cubs(
        KEY, dglm.Model(dglm.Poisson(), effect), COUNTS, num_samples=10_000, kernel=kernel
    ).draws
    parameters = np.stack([np.log(draws["transfer_variance"]), draws["transfer_decay"]], axis=-1)
    states = np.asarray(draws["states"])[..., 0]
    assert_chain_mean(
        np.concatenate([parameters, states, states**2], axis=-1), transfer_posterior(), within=0.2
    )


@pytest.mark.parametrize("block_length", [2, 3, 7])
def test_the_adaptive_kernel_agrees_with_a_grid_filter(block_length):
    check_transfer(dglm.Adaptive(block_length))


@pytest.mark.parametrize("scheme", ["I", *map(slow, ["II", "III", "IV", "V", "VI", "VII"])])
def test_each_scheme_agrees_with_a_grid_filter(scheme):
    check_transfer(scheme)


@pytest.mark.slow
@pytest.mark.parametrize("knows_initial", [False, True])
def test_scheme_i_with_the_initial_state_drawn_apart_agrees_with_a_grid_filter(knows_initial):
    check_transfer(InitialByGibbs("I", knows_initial=knows_initial))


@pytest.mark.slow
@pytest.mark.parametrize(
    "kernel", [dglm.Adaptive(2), dglm.Scheme("I", "approximate"), "III"], ids=str
)
def test_a_static_coefficient_has_its_exact_posterior(kernel):
    x, slopes = np.array([1.0, 0, 2, -1, 0.5, 1, 2]), np.linspace(-2.5, 3.5, 41)
    fits = [grid_smoother(likelihoods(slope * x), GRID, 0.4, 0, 1.0) for slope in slopes]
    weights = posterior_weights(np.array([fit[0] for fit in fits]) - 0.5 * slopes**2)
    components = dglm.level(0.4, initial_variance=1) + dglm.regression(x, initial_variance=1)
    posterior = smcjax.cubs(
        KEY, dglm.Model(dglm.Poisson(), components), COUNTS, num_samples=30_000, kernel=kernel
    )
    levels, coefficients = np.moveaxis(np.asarray(posterior.draws["states"]), -1, 0)
    assert np.ptp(coefficients, axis=-1).max() < 1e-3
    assert_chain_mean(levels, weights @ [fit[1] for fit in fits], within=0.05)
    assert_chain_mean(
        coefficients[..., :1] ** [1, 2], weights @ slopes[:, None] ** [1, 2], within=0.05
    )


@pytest.mark.parametrize("kernel", [dglm.Adaptive(4), slow("I")], ids=["blocks", "I"])
def test_the_normal_family_is_sampled_exactly_with_acceptance_one(kernel, float64):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=9), 100 + rng.normal(size=9).cumsum()
    y[4] = np.nan
    components = dglm.trend(0.0, 0.3, initial_mean=[100, 0], initial_variance=4) + dglm.regression(
        x
    )
    posterior = smcjax.cubs(KEY, dglm.Model(dglm.Normal(0.5), components), y, kernel=kernel)
    assert all(np.all(rates == 1) for rates in posterior.acceptance_rates.values())
    design, transition = (
        np.column_stack([np.ones(9), np.zeros(9), x]),
        block_diag([[1, 1], [0, 1]], 1),
    )
    exact = dense_posterior(
        y,
        0.5,
        design,
        transition,
        np.diag([0, 0.3, 0]),
        np.array([100, 0, 0]),
        np.diag([4, 4, 100]),
    )
    errors = np.asarray(posterior.draws["states"]) - exact.means
    assert_chain_mean(errors, 0, within=0.08)
    assert_chain_mean(
        errors[:, :, 2, :, None] * errors[:, :, 6, None, :],
        exact.covariance[6:9, 18:21],
        within=0.05,
    )
    assert_chain_mean(errors**2, np.diag(exact.covariance).reshape(9, 3), within=0.12)


@pytest.mark.slow
def test_every_kind_of_component_is_sampled_exactly_in_blocks(float64):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(30, 3)) + np.array([5, 0, 1]), 10 + rng.normal(size=30).cumsum()
    y[4] = np.nan
    parts = dglm.seasonal(5.5, harmonics=2) + dglm.regression(x[:, 0], 0.01) + dglm.seasonal(4, 0.0)
    parts += dglm.trend(0.1, 0.01) + dglm.seasonal(3, 0.05) + dglm.regression(x[:, 1])
    parts += dglm.autoregression([0.5, 0.2], 0.3, initial_mean=1) + dglm.intercept(2.0)
    parts += dglm.transfer(x[:, 2], 0.7, 1.5, 0.2)
    model = dglm.Model(dglm.Normal(0.5), parts)
    design, _, transition, drift, loading = map(np.asarray, model.system(slice(0, 30)))
    mean, root = map(np.asarray, parts.initial())
    exact = least_squares_posterior(
        y - 2, 0.5, design, transition, loading, mean, np.diag(root), drift
    )
    smoothed = dglm.smooth(model, filtered := dglm.forward_filter(model, y))
    assert filtered.log_likelihood == pytest.approx(exact.log_likelihood, abs=1e-8)
    np.testing.assert_allclose(smoothed.means, exact.means, atol=1e-8)
    np.testing.assert_allclose(np.linalg.norm(smoothed.roots, axis=-1), exact.deviations, 1e-8)
    posterior = smcjax.cubs(KEY, model, y, kernel=dglm.Adaptive(12))
    assert all(np.all(rates == 1) for rates in posterior.acceptance_rates.values())
    errors = ((np.asarray(posterior.draws["states"]) - exact.means) / exact.deviations)[
        :, :, [0, 17, 29]
    ]
    assert_chain_mean(errors, 0, within=0.2)
    assert_chain_mean(errors**2, 1, within=0.25)


@chex.dataclass(frozen=True)
class Logistic(dglm.Family):
    """A user's family, with an unknown of its own and no conjugate prior."""

    scale: float

    def log_density(self, y, eta):
        z = (y - eta) / self.scale
        return jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z) - jnp.log(self.scale)


OWN = dglm.GammaPrior(4.0, 4.0)
# The family, SciPy's law given η and the family's own parameter, and the centre and scale of η.
FAMILIES = {
    "poisson": (
        dglm.Poisson([1, 2, 3, 1, 2]),
        lambda eta, _: stats.poisson(np.exp(eta) * [1, 2, 3, 1, 2]),
        0.0,
        1.0,
    ),
    "poisson identity": (
        dglm.Poisson(link="identity"),
        lambda eta, _: stats.poisson(eta),
        1.5,
        1.0,
    ),
    "binomial": (
        dglm.Binomial([1, 4, 0, 2, 9]),
        lambda eta, _: stats.binom([1, 4, 0, 2, 9], expit(eta)),
        0.5,
        1.5,
    ),
    "binomial identity": (
        dglm.Binomial(5, "identity"),
        lambda eta, _: stats.binom(5, eta),
        0.3,
        0.15,
    ),
    "gamma": (
        dglm.Gamma(OWN),
        lambda eta, own: stats.gamma(own, scale=np.exp(eta) / own),
        0.5,
        1.0,
    ),
    "negative binomial": (
        dglm.NegativeBinomial(OWN, exposure=[1, 2, 3, 1, 2]),
        lambda eta, own: stats.nbinom(own, own / (own + np.exp(eta) * [1, 2, 3, 1, 2])),
        0.5,
        1.0,
    ),
    "normal": (dglm.Normal(OWN), lambda eta, own: stats.norm(eta, own**0.5), 0.5, 1.0),
    "log-normal": (
        dglm.LogNormal(OWN),
        lambda eta, own: stats.lognorm(own**0.5, scale=np.exp(eta)),
        0.5,
        1.0,
    ),
    "a user's": (Logistic(scale=OWN), lambda eta, own: stats.logistic(eta, own), 0.5, 1.0),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_preserves_the_joint_distribution(name):
    """If (θ, y) is from the model and θ' from the posterior, g(θ', y) has the mean of g(θ, y)."""
    family, law, centre, scale = FAMILIES[name]
    rng, count = np.random.default_rng(0), 400
    variance, own = scale**2 / rng.gamma(4, size=(4 * count, 1)), rng.gamma(4, 0.25, (count, 1))
    steps = variance**0.5 * rng.normal(size=(4 * count, 5))
    eta = centre + scale * rng.normal(size=(4 * count, 1)) + steps.cumsum(axis=1)
    # Under an identity link, the model is its prior restricted to the link's range.
    inside = np.flatnonzero(np.isfinite(law(eta, 1.0).mean()).all(axis=1))[:count]
    variance, eta = variance[inside], eta[inside]
    y = law(eta, own).rvs(random_state=rng).astype(float)
    level = dglm.level(
        dglm.InverseGamma(4, scale**2), initial_mean=centre, initial_variance=scale**2
    )

    def fit(inputs):
        options = {"num_samples": 20, "thin": 5, "num_warmup": 100, "num_chains": 2}
        return smcjax.cubs(inputs[0], dglm.Model(family, level), inputs[1], **options)

    posterior = jax.lax.map(fit, (jax.random.split(KEY, count), y)).check()
    draws = {
        k: np.moveaxis(np.asarray(x, float).reshape(count, 40, -1), 1, 0)
        for k, x in posterior.draws.items()
    }
    own_draws = next((x for k, x in draws.items() if k.startswith("observation")), None)

    def statistics(variance, eta, own):
        given = law(eta, own)
        fit = (given.logpmf(y) if hasattr(given, "pmf") else given.logpdf(y)).sum(
            axis=-1, keepdims=True
        )
        scalars = [np.log(variance), np.log(variance) ** 2, fit, np.diff(eta) ** 2 / variance]
        return np.concatenate(
            [*scalars, eta, eta**2, *([] if own_draws is None else [own, own**2])], axis=-1
        )

    sampled = statistics(draws["level_variance"], draws["states"], own_draws).mean(axis=0)
    simulated = statistics(variance, eta, own)
    assert_mean(sampled - simulated, 0, within=0.25 * simulated.std(axis=0))

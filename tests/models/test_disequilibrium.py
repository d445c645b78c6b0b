import jax
import jax.numpy as jnp
import numpy as np
import pytest
from monte_carlo import assert_mean, assert_unbiased
from scipy import integrate, stats

import smcjax
from smcjax.experiments.papers._market_quadrature import log_likelihood, nodes
from smcjax.models import BayesianDisequilibrium, Disequilibrium
from smcjax.models import _truncated_normal as truncated

KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 2000)
Y = np.array([-1.4, -2.3, -0.6, 1.1, 0.8, -0.5])


def test_the_quadrature_filter_agrees_with_adaptive_integration():
    alpha, (first, second) = np.array([0.9, 0.2]), Y[:2]

    def joint(hidden, sides):
        q = np.array([first, hidden])[sides]
        gaps = second - alpha * q
        return stats.norm.pdf(q).prod() * (stats.norm.pdf(gaps) @ stats.norm.sf(gaps[::-1]))

    total = sum(integrate.quad(joint, first, 12, (sides,))[0] for sides in ([0, 1], [1, 0]))
    assert log_likelihood(*alpha, Y[:2]) == pytest.approx(np.log(total), abs=1e-7)


def test_the_likelihood_at_fixed_parameters_against_quadrature(precision):
    model = Disequilibrium(alpha1=0.9, alpha2=0.2)
    run = jax.jit(jax.vmap(lambda key, y: smcjax.particle_filter(key, model, y, 10), (0, None)))
    assert_unbiased(run(KEYS, Y).log_likelihood, log_likelihood(0.9, 0.2, Y), within=0.05)
    # A missing value is one that is integrated out.
    levels, widths = nodes(40, -8, 6)
    whole = [np.exp(log_likelihood(0.9, 0.2, [*Y[:2], level, *Y[3:]])) for level in levels]
    gappy = np.where(np.arange(len(Y)) == 2, np.nan, Y)
    assert_unbiased(run(KEYS, gappy).log_likelihood, np.log(widths @ whole), within=0.08)


@pytest.mark.slow
def test_the_gradient_against_quadrature():
    def likelihood(alpha, key):
        result = smcjax.particle_filter(
            key, Disequilibrium(alpha1=alpha[0], alpha2=alpha[1]), Y, 10
        )
        return jnp.exp(result.log_likelihood - log_likelihood(0.9, 0.2, Y))

    slopes = jax.jit(jax.vmap(jax.grad(likelihood), (None, 0)))(jnp.array([0.9, 0.2]), KEYS)
    steps = 1e-5 * np.eye(2)
    above, below = (log_likelihood(0.9 + step[0], 0.2 + step[1], Y) for step in (steps, -steps))
    assert_mean(slopes, (above - below) / 2e-5, within=0.2)


def exact_posterior(symmetric, points):
    """log p(y), the posterior density at the points, and the posterior mean of α."""
    grid, widths = nodes(12)

    def likelihood(alpha1, alpha2):
        return np.exp(log_likelihood(alpha1, alpha2, Y))

    def unnormalised(a):
        if symmetric:
            return likelihood(a, a)
        a = a[:, None]
        greater = 2 * a * widths * likelihood(a, a * grid)
        lesser = 2 * (1 - a) * widths * likelihood(a + (1 - a) * grid, a)
        return np.stack([greater.sum(axis=1), lesser.sum(axis=1)], axis=1)

    on_grid = unnormalised(grid)
    evidence = np.mean(widths @ on_grid)
    return np.log(evidence), unnormalised(points) / evidence, widths * grid @ on_grid / evidence


@pytest.mark.slow
@pytest.mark.parametrize(("symmetric", "moved"), [(True, False), (True, True), (False, True)])
def test_the_posterior_against_quadrature(symmetric, moved):
    model, points = BayesianDisequilibrium(symmetric), np.array([0.1, 0.5, 0.9])
    system = smcjax.with_moves(model, model.redraw_alpha) if moved else model
    log_evidence, density, mean = exact_posterior(symmetric, points)

    def run(key):
        result = smcjax.particle_filter(key, system, Y, 20, schedule=smcjax.never())
        scale = jnp.exp(result.log_likelihood - log_evidence)
        curve = smcjax.mixture_density(model.log_density, points).estimate(result)
        return scale, scale * curve, scale * jnp.exp(result.log_weights) @ result.particles.alpha

    for draws, expected in zip(jax.jit(jax.vmap(run))(KEYS), (1, density, mean), strict=True):
        assert_mean(draws, expected, within=0.1)


def test_the_posterior_after_one_observation_is_the_prior():
    model = BayesianDisequilibrium(symmetric=False)
    stream = jax.jit(model.extend)(KEY, model.init(KEY), -0.3, 0).stream
    at = jax.jit(jax.vmap(model.log_density, (0, None)))
    density = np.exp(at(jnp.array([-0.1, 0.0, 0.25, 1.0, 1.1]), stream))
    np.testing.assert_allclose(density, [[0, 0], [0, 2], [0.5, 1.5], [2, 0], [0, 0]], atol=2e-3)


def test_cut_normal_draws_hold_far_out_in_the_tails(precision):
    excess, between = jax.jit(truncated.draw_excess), jax.jit(truncated.draw_between)
    ones = jnp.ones(20_000)
    for low in (-40.0, -1.0, 4.0, 9.9, 10.1, 29.0, 31.0, 1000.0):
        law = stats.truncnorm(low, np.inf, loc=-low)
        assert stats.kstest(np.asarray(excess(KEY, low * ones), float), law.cdf).pvalue > 1e-4
    for low, high in ((-0.5, 2.0), (0.0, 0.01), (-41.0, -40.0), (12.0, 12.1), (-60.0, 50.0)):
        draws = low + (high - low) * np.asarray(between(KEY, low * ones, high * ones), float)
        assert stats.kstest(draws, stats.truncnorm(low, high).cdf).pvalue > 1e-4


def test_a_simulation_follows_the_model():
    sides, y = Disequilibrium(alpha1=0.9, alpha2=0.2).simulate(KEY, 5000)
    np.testing.assert_array_equal(y, sides.min(axis=1))
    shocks = sides[1:] - np.array([0.9, 0.2]) * sides[:-1]
    assert_mean(shocks * sides[:-1], 0, within=0.2)
    assert_mean(shocks**2, 1, within=0.15)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="alpha2"):
        smcjax.particle_filter(KEY, Disequilibrium(alpha1=0.5, alpha2=np.nan), Y, 10)
    with pytest.raises(ValueError, match=r"shape \(T,\)"):
        smcjax.particle_filter(KEY, BayesianDisequilibrium(), np.zeros((3, 2)), 10)

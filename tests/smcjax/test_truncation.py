import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from monte_carlo import assert_mean
from scipy import integrate, special, stats

import smcjax

RATIOS = np.array([1e-6, 0.3, 1.0, 5.9, 6.0, 6.5, 9.0, 1e4])


def test_hard_cap_is_scale_times_a_power_of_n(precision):
    capped = smcjax.truncate(power=0.25, scale=2).cap(jnp.log(RATIOS), 81)
    np.testing.assert_allclose(np.exp(capped), np.minimum(RATIOS, 6.0), rtol=1e-5)


def test_soft_cap_follows_its_formula(precision):
    share = special.expit(-0.7 * (RATIOS - 6))
    capped = smcjax.truncate(sharpness=0.7).cap(jnp.log(RATIOS), 36)
    np.testing.assert_allclose(np.exp(capped), share * RATIOS + (1 - share) * 6, rtol=1e-5)
    above_hard = np.exp(capped) - np.minimum(RATIOS, 6)
    assert np.all((above_hard > -1e-5) & (above_hard < 0.28 / 0.7))


@pytest.mark.parametrize("sharpness", [None, 2.0])
def test_extreme_ratios(precision, sharpness):
    cap = smcjax.truncate(sharpness=sharpness).cap
    capped = cap(jnp.array([-np.inf, np.nan, np.inf, 1e4]), 100)
    np.testing.assert_allclose(capped, [-np.inf, np.nan, np.inf, np.log(10)], rtol=1e-5)
    slopes = jax.grad(lambda r: cap(r, 100).sum())(jnp.array([-np.inf, -1e4, 0.0, 1e4]))
    assert np.isfinite(slopes).all()


@pytest.mark.parametrize(
    "options",
    [
        {"power": -0.1},
        {"power": np.inf},
        {"power": [0.5, 0.6]},
        {"scale": 0},
        {"scale": np.nan},
        {"sharpness": -1},
    ],
)
def test_bad_settings_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        smcjax.truncate(**options)


@chex.dataclass(frozen=True)
class NarrowProposal(smcjax.DynamicSystem):
    """The observation's weight, exp(x + 3), is mostly far above the cap."""

    sd: float

    def init(self, key):
        return 0.0

    def extend(self, key, stream, y, t):
        x = self.sd * jax.random.normal(key)
        log_ratio = jax.scipy.stats.norm.logpdf(x) - jax.scipy.stats.norm.logpdf(x, 0, self.sd)
        return smcjax.Step(x, x + 3, log_ratio)


def test_the_filter_caps_the_ratio_alone_in_likelihood_and_weights():
    def run(key):
        options = {"truncation": smcjax.truncate(scale=0.5)}
        return smcjax.particle_filter(key, NarrowProposal(sd=0.6), [0.0], 16, **options)

    def capped_weight(x):
        return np.exp(x + 3) * np.minimum(stats.norm.pdf(x) / stats.norm.pdf(x, 0, 0.6), 2.0)

    results = jax.vmap(run)(jax.random.split(jax.random.key(0), 2000))
    exact, _ = integrate.quad(lambda x: capped_weight(x) * stats.norm.pdf(x, 0, 0.6), -6, 6)
    assert_mean(np.exp(results.log_likelihood), exact, within=0.05 * exact)
    weights = capped_weight(np.asarray(results.particles[0], float))
    np.testing.assert_allclose(np.exp(results.log_weights[0]), weights / weights.sum(), rtol=1e-4)
    assert results.biased

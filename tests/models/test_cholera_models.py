import jax
import jax.numpy as jnp
import numpy as np
import pytest
from monte_carlo import assert_mean
from scipy import stats

import smcjax
from smcjax.models import DhakaCholera, SIRSCholera
from smcjax.models.dhaka_cholera import DhakaState
from smcjax.models.sirs_cholera import SIRSState

KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 4000)


def sirs(months=3, **parameters):
    grid = smcjax.time_grid(np.arange(1, months + 1), start=0, max_step=0.2)
    return SIRSCholera(grid=grid, **parameters)


def dhaka(max_step=1 / 240, **parameters):
    covariates = {
        "population": [2e6, 2e6],
        "population_growth": [1e4, 1e4],
        "trend": [-20, -20],
        "seasons": [[0.5, 0.3, 0, 0, 0, 0.2]] * 2,
    }
    grid = smcjax.time_grid(
        [1 / 12, 2 / 12], start=0, max_step=max_step, covariates=covariates, covariate_times=[0, 1]
    )
    return DhakaCholera(grid=grid, **parameters)


def test_a_sirs_step_has_the_moments_of_equation_5(float64):
    model = SIRSCholera(grid=smcjax.time_grid([2.0, 2.2], num_steps=1))
    x = SIRSState(2e6, 400.0, 499_600.0)
    moves = np.array(jax.vmap(lambda key: model.sample_transition(key, x, 1))(KEYS)).T - x
    rates = np.array([(1.2 * 1.4 * 400 + 25) * 0.8, 400, 499_600 / 30])
    flows = np.array([[-1, 0, 1], [1, -1, 0], [0, 1, -1]])
    assert_mean(moves, 0.2 * flows @ rates, within=8)
    centred = moves - 0.2 * flows @ rates
    covariance = 0.2 * flows @ np.diag([(0.2 * rates[0]) ** 2, *rates[1:]]) @ flows.T
    assert_mean(
        centred[:, :, None] * centred[:, None, :],
        covariance,
        within=0.15 * np.sqrt(np.outer(*[np.diag(covariance)] * 2)),
    )
    expected = stats.norm.logpdf(50, 40, np.sqrt(0.09 * 400))
    np.testing.assert_allclose(model.log_observation(50.0, x, 1), expected)


def test_target_and_proposal_keep_a_tiny_population_alike():
    model, x = sirs(population=20.0, reservoir=0.5), SIRSState(17.0, 1.0, 2.0)
    plain = np.array(jax.vmap(lambda key: model.sample_transition(key, x, 1))(KEYS))
    steered, log_ratio = jax.vmap(lambda key: model.propose(key, x, 0.0, 1))(KEYS)
    for states in (plain, np.array(steered)):
        assert states.min() == 0
        np.testing.assert_allclose(states.sum(axis=0), 20, rtol=1e-5)
    assert_mean(np.exp(log_ratio), 1.0, within=0.02)
    assert_mean(np.exp(log_ratio) * (steered.infected == 0) - (plain[1] == 0), 0.0, within=0.006)


@pytest.mark.slow
@pytest.mark.parametrize("adapter", [smcjax.bootstrap, smcjax.guided])
def test_sirs_gradients_are_finite_at_empty_compartments(adapter):
    def log_likelihood(rate):
        system = adapter(sirs(population=20.0, reservoir=0.5, recovery_rate=rate))
        return smcjax.particle_filter(KEY, system, [0.0, np.nan, 0.3], 50).log_likelihood

    slope = jax.jit(jax.grad(log_likelihood))(1.0)
    assert np.isfinite(slope)
    assert slope != 0


def test_dhaka_without_noise_follows_its_equations(precision):
    s, i, r1, r2, r3 = 1.5e6, 2e4, 1e4, 2e4, 3e4
    x = DhakaState(s, i, r1, r2, r3, deaths=77.0, shortfall=5.0)
    beta = np.exp(0.5 * 0.747 + 0.3 * 6.38 + 0.2 * 4.55 + 0.00498 * 20)
    omega, deaths = 0.184**0.5 * 0.0786**0.3 * 0.0124**0.2, 0.0
    for _ in range(20):
        new = (omega + beta * i / 2e6) * s
        s, i, r1, r2, r3, deaths = (
            s + (1e4 + 0.02 * 2e6 - new - 0.02 * s + 57.3 * r3) / 240,
            i + (new - 20.88 * i) / 240,
            r1 + (20.8 * i - 57.32 * r1) / 240,
            r2 + (57.3 * r1 - 57.32 * r2) / 240,
            r3 + (57.3 * r2 - 57.32 * r3) / 240,
            deaths + 0.06 * i / 240,
        )
    moved = dhaka(transmission_sd=0.0).sample_transition(KEY, x, 1)
    np.testing.assert_allclose(moved, [s, i, r1, r2, r3, deaths, 0], rtol=1e-5)


def test_a_negative_dhaka_compartment_costs_the_month():
    model = dhaka()
    x = model.constrain(DhakaState(1e6, -3.0, 1.0, 1.0, 1.0, deaths=100.0, shortfall=0.0))
    assert (x.infected, x.shortfall) == (0, 3)
    np.testing.assert_allclose(model.log_observation(100.0, x, 0), np.log(1e-18))
    density = model.log_observation(90.0, x._replace(shortfall=0.0), 0)
    np.testing.assert_allclose(density, stats.norm.logpdf(90, 100, 23), rtol=1e-5)


@pytest.mark.slow
def test_dhaka_gradients_match_finite_differences(float64):
    @jax.jit
    def log_likelihood(values):
        shares = jnp.array([0.6, values[1], 0.01, 0.01, 0.01])
        model = dhaka(transmission_sd=values[0], initial_shares=shares)
        options = {"schedule": smcjax.never()}
        return smcjax.particle_filter(KEY, model, [3000.0, 2000.0], 20, **options).log_likelihood

    values = np.array([3.0, 0.3])
    slopes = [
        (log_likelihood(values + h) - log_likelihood(values - h)) / 2e-3 for h in 1e-3 * np.eye(2)
    ]
    np.testing.assert_allclose(jax.grad(log_likelihood)(values), slopes, rtol=1e-2)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (sirs(reporting_rate=1.0), "reporting_rate"),
        (sirs(waning_rate=-1.0), "waning_rate"),
        (sirs(initial_shares=(0.5, 0.5)), "three numbers"),
        (dhaka(log_reservoir=(0.0,)), "six finite"),
        (dhaka(reporting_cv=0.0), "reporting_cv"),
        (DhakaCholera(grid=sirs().grid), "needs covariates"),
        (smcjax.guided(dhaka()), "observation_moments"),
    ],
)
def test_bad_settings_are_named(model, message):
    with pytest.raises(ValueError, match=message):
        smcjax.particle_filter(KEY, model, [1.0, 2.0], 10)

"""The two measles models, against published likelihoods and independent calculations."""

import jax
import numpy as np
import pandas as pd
import pytest
from monte_carlo import assert_estimate, assert_mean
from scipy import stats
from scipy.special import logsumexp

import smcjax
from smcjax.experiments.benchmarks.measles import numpy_filter
from smcjax.models import ConsettSIR, HeMeasles, measles_grid

KEY = jax.random.key(0)
DAY = 1 / 365.25


def consett(weeks=42, **parameters):
    return ConsettSIR(smcjax.time_grid(range(1, weeks + 1), start=0, num_steps=7), **parameters)


def town(weeks=8, first=1950.0, **parameters):
    times = first + 7 * DAY * np.arange(weeks)
    return HeMeasles(measles_grid(times, [1940, 2100], [3e6] * 2, [5e4] * 2), **parameters)


def log_likelihoods(model, y, size, count):
    run = jax.vmap(lambda key: smcjax.particle_filter(key, model, y, size).log_likelihood)
    return np.asarray(jax.jit(run)(jax.random.split(KEY, count)), float)


@pytest.mark.slow
def test_consett_has_the_published_likelihood(shared_data):
    y = pd.read_csv(shared_data / "consett_measles_1948.csv").cases[:42]
    estimates = log_likelihoods(consett(), y, 2000, 4)
    # The reference is given to one decimal, and a run of 5,000 particles has an sd of 0.09.
    error = 0.09 * np.sqrt(5000 / 8000)
    assert_estimate(logsumexp(estimates, b=1 / 4), -104.3, error, within=0.35, slack=0.05)


@pytest.mark.slow
def test_consett_agrees_with_a_numpy_filter():
    y, rng = np.array([1, 2, 0, 4, 3, 9]), np.random.default_rng(0)
    model = consett(6, transmission=4.5, initial_infected=5.0)
    theirs = np.array([numpy_filter(rng, model, y, 500) for _ in range(100)])
    ours = log_likelihoods(model, y, 500, 100)
    assert_mean(np.exp(ours - theirs.mean()) - np.exp(theirs - theirs.mean()), 0, within=0.2)


@pytest.mark.slow
@pytest.mark.full_size
def test_london_has_the_published_likelihood(shared_data, precision):
    reports = pd.read_csv(shared_data / "london_measles.csv")
    table = pd.read_csv(shared_data / "london_covariates.csv")
    model = HeMeasles(measles_grid(reports.time, table.time, table["pop"], table.birthrate))
    estimates = log_likelihoods(model, reports.cases, 2000, 2 if precision == "float32" else 1)
    assert -3807 < logsumexp(estimates, b=1 / len(estimates)) < -3800


def test_a_cohort_enters_school_once_in_each_of_a_hundred_years():
    model = town(weeks=5218)
    x = {"S": 0.0, "E": 0.0, "I": 0.0}
    births = jax.vmap(
        lambda t: jax.vmap(lambda step: model.flows(x, step)[0].rate * step.size)(
            model.grid.steps_to(t)
        )
    )(np.arange(5218)).ravel()
    years = model.grid.nodes[:, :-1].ravel()[births > 1000]
    np.testing.assert_allclose(years, 1950 + 251 / 365 + np.arange(100), rtol=0, atol=DAY / 2)
    assert births.sum() == pytest.approx(100 * 5e4, rel=1e-4)


@pytest.mark.parametrize(
    ("first", "season"), [(1950.1, 1 + 0.554 * 0.2411 / 0.7589), (1950.6, 0.446)]
)
def test_the_force_of_infection_follows_the_school_terms(first, season):
    model = town(first=first)
    step = jax.tree.map(lambda rows: rows[0], model.grid.steps_to(0))
    infection = model.flows({"S": 9e4, "E": 0.0, "I": 200.0}, step)[1]
    beta = 56.8 * season * (1 - np.exp(-30.42 * DAY)) / DAY
    assert infection.rate == pytest.approx(beta * 202.9**0.976 / 3e6, rel=1e-5)


def test_a_report_has_the_mass_of_a_rounded_normal_far_into_both_tails():
    y, mean = np.array([0, 1, 60, 195, 330, 400, 5000]), 0.488 * 400
    law = stats.norm(mean, np.sqrt(mean * (0.512 + 0.116**2 * mean)))
    below = law.cdf(y + 0.5) - np.where(y > 0, law.cdf(y - 0.5), 0)
    exact = np.log(np.where(y > mean, law.sf(y - 0.5) - law.sf(y + 0.5), below) + 1e-18)
    np.testing.assert_allclose(town().log_observation(y, {"cases": 400.0}, 0), exact, atol=1e-4)
    nobody = town().log_observation(np.array([0, 1]), {"cases": 0.0}, 0)
    np.testing.assert_allclose(nobody, [0, np.log(1e-18)], atol=1e-4)


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (consett(2), [1, -1], r"y\[1\] is -1"),
        (consett(2, reporting_rate=1.5), [1, 1], "reporting_rate must be between 0 and 1"),
        (town(noise=-1.0), [1, 1], "noise must be at least 0"),
        (HeMeasles(consett().grid), [1, 1], "measles_grid"),
    ],
)
def test_wrong_inputs_are_refused(model, y, message):
    with pytest.raises(ValueError, match=message):
        smcjax.particle_filter(KEY, model, y, 10)

"""`fit` on chaotic models, from poor starts and at bounds: it gets there, or says why not."""

import grid_filter
import jax
import numpy as np
import pytest
import ricker
import unknowns
from jax.tree_util import Partial
from monte_carlo import assert_estimate
from scipy import optimize, stats

import smcjax
from smcjax.models import local_level

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
COUNTS = ricker.simulate(1)
START = {"log_r": 3.5, "sigma": 0.3, "phi": 9.0}
LIMITS = {"bounds": ricker.BOUNDS, "fixed": ["sigma"]}


def plain(params):
    return ricker.Ricker(**params)


def with_densities(params):
    return ricker.WithDensities(**params)


def exact(free):
    return ricker.exact(COUNTS, free[0], 0.3, free[1])


@pytest.fixture(scope="module")
def top():
    found = optimize.minimize(lambda x: -exact(x), [3.8, 10.0], method="Nelder-Mead", tol=1e-3)
    errors = np.sqrt(np.diag(np.linalg.inv(-grid_filter.hessian(exact, found.x, step=0.01))))
    return found.x, errors


def assert_at_the_top(result, top):
    assert exact([result.params["log_r"], result.params["phi"]]) > exact(top[0]) - 0.3
    errors = [result.standard_errors["log_r"], result.standard_errors["phi"]]
    assert_estimate(errors / top[1], 1.0, result.standard_error_noise, within=0.8)


@pytest.mark.parametrize("log_r", [3.5, 1.5], ids=["chaotic start", "stable start"])
def test_a_chaotic_model_is_fitted_by_iterated_filtering(top, log_r):
    calls = []
    options = {"num_steps": 150, "progress": lambda *call: calls.append(call), **LIMITS}
    result = smcjax.fit(KEY, plain, START | {"log_r": log_r}, COUNTS, 500, **options)
    assert result.algorithm == "iterated_filtering" and "too noisy" in result.reason
    assert result.reason in str(result)
    assert calls == sorted(calls) and calls[-1][0] == calls[-1][1]
    assert_at_the_top(result, top)


def test_a_chaotic_model_with_densities_is_fitted_by_fishers_identity(top):
    result = smcjax.fit(KEY, with_densities, START, COUNTS, 500, num_steps=150, **LIMITS)
    assert (result.algorithm, result.estimator) == ("gradient", "fisher")
    assert "Fisher's identity" in str(result)
    assert_at_the_top(result, top)


def test_a_noisy_gradient_that_was_asked_for_is_kept_and_named():
    with pytest.warns(smcjax.RunWarning) as caught:
        options = {"algorithm": "gradient", "num_steps": 150, **LIMITS}
        result = smcjax.fit(KEY, plain, START, COUNTS, 500, **options)
    assert any("times as noisy as the likelihood" in str(w.message) for w in caught)
    assert result.algorithm == "gradient" and np.isnan(result.standard_errors["phi"])


def test_the_profile_of_a_chaotic_model_is_the_exact_one(top):
    def highest(phi):
        return -optimize.minimize_scalar(lambda r: -exact([r, phi]), (3.7, 3.9), tol=1e-3).fun

    (_, phi), (_, error) = top
    values, options = phi + error * np.linspace(-3, 3, 7), {"num_steps": 60, **LIMITS}
    profile = smcjax.profile_likelihood(KEY, plain, START, COUNTS, 500, "phi", values, **options)
    assert profile.algorithm == "iterated_filtering" and "too noisy" in str(profile)
    falls = [exact(top[0]) - highest(end) for end in profile.interval()]
    np.testing.assert_allclose(np.sqrt(2 * np.array(falls)), 1.96, atol=0.35)


RNG = np.random.default_rng(0)
LEVELS = RNG.normal(size=100).cumsum() + RNG.normal(size=100)
POSITIVE = {"bounds": {"level": (0, None), "noise": (0, None)}}


def in_units(unit, params):
    return local_level(params["level"], params["noise"], 0.0, 4 * unit**2)


def exact_level(y, level, noise, first=4.0):
    times = np.arange(len(y))
    covariance = first + level * np.minimum.outer(times, times) + noise * np.eye(len(y))
    return stats.multivariate_normal.logpdf(y, cov=covariance)


@pytest.mark.parametrize("algorithm", ["gradient", "iterated_filtering"])
def test_variances_started_in_other_units_reach_the_maximum(algorithm):
    best = -optimize.minimize(lambda logs: -exact_level(LEVELS, *np.exp(logs)), [0.0, 0.0]).fun
    options = {"algorithm": algorithm, "standard_errors": False, **POSITIVE}
    for unit, level in [(1e4, 1.0), (1e-4, 1.0), (1.0, 1e-8)]:
        start, build = {"level": level, "noise": 1.0}, Partial(in_units, unit)
        shortfalls = []
        for key in jax.random.split(KEY, 3):  # one search ends 0.1 ± 0.1 short, from any start
            result = smcjax.fit(key, build, start, unit * LEVELS, 300, **options)
            found = {name: float(value) / unit**2 for name, value in result.params.items()}
            shortfalls.append(best - exact_level(LEVELS, **found))
            assert not result.at_bound
        assert np.mean(shortfalls) < 0.2


def test_a_search_that_is_held_on_a_plateau_says_so():
    start, options = {"level": 1e-8, "noise": 10.0}, {"perturbations": 0.02, **POSITIVE}
    with pytest.warns(smcjax.RunWarning, match="not converged: the log likelihood can rise"):
        result = smcjax.fit(KEY, Partial(in_units, 1.0), start, LEVELS, 300, **options)
    assert result.params["level"] < 1e-3 and not result.at_bound


def guided_level(params):
    return smcjax.guided(local_level(params["level"], params["noise"], 0.0, 1e4))


def test_an_estimate_at_its_bound_has_no_standard_error():
    y, start = np.array([10.0, 13, 17, 18, 15]), {"level": 3.0, "noise": 3.0}
    with pytest.warns(smcjax.RunWarning, match="noise is at its bound"):
        result = smcjax.fit(KEY, guided_level, start, y, 300, **POSITIVE)
    assert result.at_bound == ("noise",) and np.isnan(result.standard_errors["noise"])
    assert "at its bound" in str(result)
    # With no noise, the level's variance is that of four steps.
    level = np.mean(np.diff(y) ** 2)
    found = result.params["level"], result.standard_errors["level"]
    np.testing.assert_allclose(found, [level, level * np.sqrt(2 / 4)], rtol=0.1)


def switch(params):
    return unknowns.Switch(params["stay"], params["jump"], 1.0)


def test_a_broad_top_between_two_bounds_is_at_neither():
    y, start = np.array([3.85, -0.71, -1.25, np.nan, 0.78]), {"jump": 3.0, "stay": 0.5}
    result = smcjax.fit(KEY, switch, start, y, 500, bounds={"stay": (0, 1)})
    stays = np.linspace(0.01, 0.99, 99)
    best = stays[unknowns.switch_log_likelihood(y, 1.0, 3.85, stays).argmax()]
    assert not result.at_bound and 0.1 < result.standard_errors["stay"] < 1
    assert abs(result.params["stay"] - best) < 0.1

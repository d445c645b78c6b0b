"""Units, origins and rows without data change nothing, in float32."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from dglm_oracles import assert_chain_mean, least_squares_posterior, posterior_weights
from hypothesis import example, given, settings
from hypothesis import strategies as st
from monte_carlo import assert_mean
from scipy.linalg import block_diag

import smcjax
from smcjax import dglm

KEY = jax.random.key(0)
LENGTH = 48
RNG = np.random.default_rng(0)
X = RNG.normal(size=LENGTH + 2)
Y = 0.1 * np.arange(LENGTH) + np.resize([1, -2, 1], LENGTH) + 0.7 * X[:LENGTH]
Y += RNG.normal(size=LENGTH)
Y[[0, 9]] = np.nan
TRANSITION = block_diag([[1, 1], [0, 1]], [[-1, -1], [1, 0]], 1)
STEPS = np.array([0.04, 1e-4])


def case(y=Y, x=X, noise=1.0, steps=STEPS, mean=0.0, prior=100.0, slope_prior=None):
    """A trend, a season and a regressor, with a call that gives their exact posterior."""
    variances = np.array([prior] * 4 + [slope_prior or prior])
    parts = dglm.trend(*steps, initial_mean=[mean, 0], initial_variance=prior)
    parts += dglm.seasonal(3, initial_variance=prior)
    parts += dglm.regression(x, initial_variance=variances[-1])
    design = np.column_stack([np.tile([1, 0, 1, 0], (len(y), 1)), x[: len(y)]])
    system = design, TRANSITION, np.eye(5, 2) * np.sqrt(steps), np.eye(5)[0] * mean, variances**0.5
    return dglm.Model(dglm.Normal(noise), parts), lambda noise=noise: least_squares_posterior(
        y, noise, *system
    )


def assert_exact(model, y, exact, tolerance=0.02):
    filtered = dglm.forward_filter(model, y)
    smoothed = dglm.smooth(model, filtered)
    assert float(filtered.log_likelihood) == pytest.approx(exact.log_likelihood, abs=tolerance)
    rounding = np.spacing(np.abs(exact.means).astype(np.float32))
    limits = tolerance * exact.deviations + 2 * rounding
    assert np.all(np.abs(np.asarray(smoothed.means, float) - exact.means) < limits)
    assert np.all(np.abs(np.asarray(filtered.means[-1], float) - exact.means[-1]) < limits[-1])
    deviations = np.linalg.norm(np.asarray(smoothed.roots, float), axis=-1)
    np.testing.assert_allclose(deviations, exact.deviations, rtol=tolerance)
    return filtered


def in_units(power, origin, covariate_power):
    unit, stretch = 10.0**power, 10.0**covariate_power
    options = {
        "mean": origin * unit,
        "prior": 100 * unit**2,
        "slope_prior": 100 * (unit / stretch) ** 2,
    }
    return unit, {"y": (Y + origin) * unit, "x": X * stretch, "steps": STEPS * unit**2, **options}


CHANGES = st.integers(-10, 10), st.floats(-1e6, 1e6), st.integers(-5, 5)


@given(*CHANGES)
@example(-10, 0.0, 0)
@example(10, 1e6, 0)
def test_the_filter_and_the_smoother_do_not_depend_on_units(power, origin, covariate_power):
    unit, options = in_units(power, origin, covariate_power)
    model, exact = case(noise=unit**2, **options)
    assert_exact(model, options["y"], exact())


@pytest.mark.parametrize(
    "x",
    [1.7e9 + 86400.0 * np.arange(50) ** 1.5, 1.7e9 + 60 * X, 8e7 + 1e4 * X],
    ids=["days", "minutes", "population"],
)
def test_a_regressor_far_from_zero(x):
    model, exact = case(x=x)
    assert_exact(model, Y, exact())


def test_data_near_a_million_under_a_vague_prior_give_least_squares():
    model, exact = case(y=Y + 1e6, steps=(0.0, 0.0), prior=1e13)
    filtered, exact = assert_exact(model, Y + 1e6, exact(), 0.1), exact()
    keys = jax.random.split(KEY, 2000)
    paths = jax.vmap(lambda key: dglm.backward_sample(key, model, filtered))(keys)
    errors = ((np.asarray(paths, float) - exact.means) / exact.deviations)[:, [0, -1]]
    assert_mean(errors, 0, within=0.15)
    assert_mean(errors**2, 1, within=0.2)
    online = dglm.ForwardFilter.of(model)
    state = online.init()
    for value in Y + 1e6:
        state, _ = online.step(state, value)
    assert np.all(np.abs(state.mean - exact.means[-1]) < 0.2 * exact.deviations[-1])


def test_observations_far_more_precise_than_a_step():
    model, exact = case(noise=1e-8, steps=(1.0, 1e-2))
    assert_exact(model, Y, exact())


def test_small_steps_from_a_far_level_reach_the_forecast():
    model = dglm.Model(dglm.Normal(1e-4), dglm.level(1e-4, initial_mean=1e6, initial_variance=0))
    ahead = dglm.forecast(KEY, model, dglm.forward_filter(model, [np.nan]), 400, num_paths=500)
    rounding = 0.0625**2 / 12
    assert_mean(
        (np.asarray(ahead.states[-1, :, 0], float) - 1e6) ** 2, 0.04 + rounding, within=0.015
    )


def test_states_that_float32_cannot_report_warn():
    with pytest.warns(smcjax.RunWarning, match="enable float64"):
        dglm.forward_filter(case(mean=1e9)[0], Y + 1e9)


@functools.cache
def unknown_noise_posterior(seen):
    """The means of log V, the last slope and the coefficient, in units of 1."""
    logs, exact = np.linspace(-2, 2, 41), case(y=np.where(np.arange(LENGTH) < seen, Y, np.nan))[1]
    fits = [exact(noise) for noise in np.exp(logs)]
    weights = posterior_weights([fit.log_likelihood for fit in fits] - 3 * logs - 2 * np.exp(-logs))
    return weights @ [[log, *fit.means[-1, [1, 4]]] for log, fit in zip(logs, fits, strict=True)]


@settings(max_examples=2)
@given(*CHANGES, st.sampled_from([40, LENGTH]))
@example(-10, 0.0, 0, 40)
@example(10, 1e6, 3, LENGTH)
def test_cubs_does_not_depend_on_units(power, origin, covariate_power, seen):
    unit, options = in_units(power, origin, covariate_power)
    model, _ = case(noise=dglm.InverseGamma(3.0, 2 * unit**2), **options)
    y = np.where(np.arange(LENGTH) < seen, options["y"], np.nan)
    draws = smcjax.cubs(KEY, model, y, num_samples=300, num_warmup=100, store="final_state").draws
    draws = {name: np.asarray(values, float) / unit for name, values in draws.items()}
    ours = np.log(draws["observation_variance"] / unit), draws["final_state"][..., 1]
    ours = np.stack([*ours, draws["regression"] * 10.0**covariate_power], axis=-1)
    assert_chain_mean(ours, unknown_noise_posterior(seen), within=0.07)


@pytest.mark.slow
def test_large_counts_with_calendar_years_fit_as_with_the_years_centred():
    rng, months = np.random.default_rng(0), np.arange(96)
    truth = (
        np.log(7000)
        + 0.002 * months
        + 0.1 * np.sin(np.pi * months / 6)
        + rng.normal(0, 0.01, 96).cumsum()
    )
    y, prior = rng.poisson(np.exp(truth)), dglm.InverseGamma(2.0, 1e-4)
    fits = []
    for key, origin in zip(jax.random.split(KEY), (0, 2003.5), strict=True):
        parts = (
            dglm.trend(prior, 1e-8)
            + dglm.seasonal(12)
            + dglm.regression(2000 + months // 12 - origin)
        )
        posterior = smcjax.cubs(key, dglm.Model(dglm.Poisson(), parts), y, store="predictor")
        assert min(rates.min() for rates in posterior.acceptance_rates.values()) > 0.6
        fits.append(np.asarray(posterior.draws["predictor"], float)[..., ::12])
    assert_chain_mean(fits[0] - fits[1], 0, within=0.002)
    assert_chain_mean(
        (fits[0] - fits[1].mean(axis=(0, 1))) ** 2 - (fits[1] - fits[1].mean(axis=(0, 1))) ** 2,
        0,
        within=3e-5,
    )


class Started(Exception):
    pass


@pytest.fixture
def warnings_of(monkeypatch, recwarn):
    """What `cubs` says before it samples."""

    def stop(*_):
        raise Started

    def run(family, parts, y):
        with pytest.raises(Started):
            smcjax.cubs(KEY, dglm.Model(family, parts), y)
        return " ".join(str(warning.message) for warning in recwarn)

    monkeypatch.setattr("smcjax.mcmc.driver.Chains.init", stop)
    return run


VAGUE = dglm.InverseGamma(0.001, 0.001)


@pytest.mark.parametrize(
    ("level", "noise"), [(1000, 30), (1000, 130), (1000, 400), (100, 10), (0, 1e10)]
)
def test_a_default_prior_that_is_not_vague_in_the_units_of_y_warns(warnings_of, level, noise):
    y = level + noise * X[:LENGTH]
    assert "Set initial_mean" in warnings_of(dglm.Normal(VAGUE), dglm.level(VAGUE), y)


def test_the_guard_names_a_tiny_covariate_and_is_quiet_on_fitting_priors(warnings_of):
    family, y = dglm.Normal(VAGUE), 1000 + 130 * X[:LENGTH]
    assert not warnings_of(family, dglm.level(VAGUE, initial_variance=1e7), y)
    assert not warnings_of(family, dglm.level(VAGUE, initial_mean=1000, initial_variance=1), y)
    assert not warnings_of(family, dglm.level(VAGUE) + dglm.regression(X), Y)
    parts = dglm.level(VAGUE) + dglm.regression(pd.Series(1e-10 * X, name="dose"))
    assert "The data fix dose only" in warnings_of(family, parts, Y)


@pytest.mark.parametrize("unit", [1e-10, 1.0])
def test_the_gradient_at_a_variance_of_zero_is_the_one_sided_derivative(unit):
    def exact(slope_variance):
        loading, design = np.diag([1, slope_variance**0.5]), np.tile([1, 0], (LENGTH, 1))
        return least_squares_posterior(
            Y, 1.0, design, TRANSITION[:2, :2], loading, np.zeros(2), [10, 10]
        ).log_likelihood

    gradient = gradient_in_slope_variance(0.0, unit, Y * unit)
    assert gradient * unit**2 == pytest.approx((exact(1e-8) - exact(0.0)) / 1e-8, rel=1e-3)


@jax.jit
@jax.grad
def gradient_in_slope_variance(variance, unit, y):
    parts = dglm.trend(unit**2, variance, initial_variance=100 * unit**2)
    return dglm.forward_filter(dglm.Model(dglm.Normal(unit**2), parts), y).log_likelihood


@pytest.mark.parametrize(
    "family", [dglm.Poisson, dglm.Binomial, functools.partial(dglm.NegativeBinomial, 5.0)]
)
def test_a_row_with_no_exposure_adds_nothing(family):
    def fit(sizes, y):
        return dglm.forward_filter(
            dglm.Model(family(sizes), dglm.level(0.1)), y, moments="approximate"
        )

    plain = fit([9, 9, 9, 9, 9], [3, np.nan, np.nan, np.nan, 5])
    closed = fit([9, 0, 0, np.nan, 9], [3, 0, np.nan, np.nan, 5])
    np.testing.assert_allclose(
        closed.log_likelihood_increments, plain.log_likelihood_increments, atol=1e-5
    )
    np.testing.assert_allclose(closed.means, plain.means, atol=1e-5)
    with pytest.raises(ValueError, match=r"\[1\] \(row 2\) is nan"):
        fit([9, np.nan], [3, 2])


@pytest.mark.parametrize(
    "kernel",
    [
        "adaptive",
        *(pytest.param(k, marks=pytest.mark.slow) for k in ("I", "II", "III", "IV", "V", "VII")),
    ],
)
def test_the_strict_settings_of_jax_pass(kernel):
    prior, exposure = dglm.InverseGamma(2.0, 0.1), np.arange(1, 9)
    parts = dglm.trend(prior, 0.1) + dglm.transfer(X, dglm.UniformPrior(0, 1), 0.5, prior)
    families = [dglm.NegativeBinomial(prior, exposure)]
    if kernel == "adaptive":
        parts += dglm.seasonal(4, 0.1) + dglm.seasonal(6, harmonics=2) + dglm.regression(X)

    def run(key, y):
        keys, model = jax.random.split(key, 4), dglm.Model(families[0], parts)
        posterior = smcjax.cubs(keys[0], model, y, kernel=kernel, store=("states", "mean"))
        if kernel != "adaptive":
            return posterior
        fixed = model.fix(dict.fromkeys(model.priors, 0.5))
        filtered = dglm.forward_filter(fixed, y)
        paths = dglm.smooth(fixed, filtered), dglm.backward_sample(keys[1], fixed, filtered)
        return (
            posterior,
            paths,
            dglm.forecast(keys[2], fixed, filtered, 2),
            smcjax.particle_filter(keys[3], fixed, y, 4),
        )

    with (
        jax.debug_key_reuse(True),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        assert jax.jit(run).trace(KEY, np.arange(6)).out_info

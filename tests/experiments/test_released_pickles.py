"""What users pickled with release 7a86622 opens with the same values, prints, and can be used."""

import gzip
import json
import pickle

import jax
import numpy as np
import pytest
import released_pickles as released
import released_problem as problem
from monte_carlo import assert_estimate, assert_mean
from numpy.testing import assert_allclose, assert_array_equal
from released_pickles import FOLDER, MODEL, SEEN
from released_problem import LEVEL_START, SERIES, START, STEP_SD, assert_posterior

import smcjax
from smcjax import dglm
from smcjax.experiments import to_dataframe

SETTINGS = ["data", "kernels", "models", "policies", "priors", "records"]
OTHERS = sorted({path.stem for path in FOLDER.glob("*.pickle")} - set(SETTINGS))
ERRORS = json.loads((FOLDER / "errors.json").read_text())
KEY = jax.random.key(1)


def opened(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


@pytest.fixture(scope="module")
def stored_values():
    return json.loads(gzip.decompress((FOLDER / "values.json.gz").read_bytes()))


def assert_same(found, expected, path):
    if np.asarray(expected).dtype.kind == "f":
        assert_allclose(found, expected, rtol=1e-4, atol=1e-6, err_msg=str(path))
    else:
        assert_array_equal(found, expected, err_msg=str(path))


def level_filter():
    return problem.kalman(SERIES, 1.0, 0.0, **LEVEL_START)


@pytest.mark.parametrize("name", OTHERS)
def test_it_has_its_values_and_prints(name, stored_values):
    value = opened(name)
    expected = {path: x for path, x in stored_values.items() if path.startswith(f"{name}/")}
    assert expected
    if name == "profile":  # its estimate is not stored, but read from a curve through its points
        best = np.argmax(value.log_likelihood)
        assert value.values[best - 1] < value.estimate < value.values[best + 1]
        del expected["profile/estimate"]
    leaves, structure = jax.tree.flatten(value)
    for copy in (value, pickle.loads(pickle.dumps(structure.unflatten(leaves)))):
        for path, (shape, elements) in expected.items():
            found_shape, found = released.digest(released.value_at(copy, path))
            assert found_shape == shape, path
            assert_same(found, elements, path)
    for part in value if name.startswith("online") else [value]:
        # A summary that fails falls back on one of these.
        assert "(traced)" not in repr(part) and "\n  leaves " not in repr(part)
        if hasattr(part, "_repr_html_"):
            assert ">leaves<" not in part._repr_html_()


def test_settings_are_those_that_the_same_calls_build_today():
    for name, fresh in released.settings().items():
        for old, new in zip(opened(name), fresh, strict=True):
            assert type(old) is type(new)
            assert repr(old).partition("(")[0] == repr(new).partition("(")[0]
            pairs = (jax.tree.leaves_with_path(tree) for tree in (old, new))
            for (old_path, old_leaf), (new_path, new_leaf) in zip(*pairs, strict=True):
                assert old_path == new_path
                assert_same(old_leaf, new_leaf, old_path)
            old_values, new_values = map(released.public_values, (old, new))
            assert old_values.keys() == new_values.keys()
            for path, array in old_values.items():
                assert_same(array, new_values[path], path)


@pytest.mark.parametrize("name", ["pmmh", "gibbs", "cubs", "posterior"])
def test_a_posterior_gives_its_summary(name):
    posterior = opened(name)
    posterior.check()
    scalars = {label: x for label, x in posterior.draws.items() if x.ndim == 2}
    for label, draws in scalars.items():
        assert_allclose(posterior.summary()[label]["mean"], np.mean(draws), rtol=1e-4)
        assert_allclose(to_dataframe(posterior)[label].mean(), np.mean(draws), rtol=1e-4)


@pytest.mark.parametrize("name", ["temper", "smc2"])
def test_a_population_gives_its_summary(name):
    result = opened(name)
    for label, values in result.particles.items():
        mean = np.exp(result.log_weights) @ values
        assert_allclose(result.summary()[label]["mean"], mean, atol=1e-5)


def test_a_fit_and_a_profile_give_their_estimates():
    fit, profile = opened("fit"), opened("profile")
    assert_allclose(fit.summary()["phi"]["estimate"], fit.params["phi"])
    low, high = profile.interval(0.5)
    assert low < profile.estimate < high and low < fit.params["phi"] < high


@pytest.mark.slow
@pytest.mark.parametrize("name", ["filter", "sqmc", "local", "rejection", "streams"])
def test_a_forecast_starts_from_stored_particles(name):
    result = opened(name)
    mean = np.exp(result.log_weights) @ result.particles
    ahead = smcjax.forecast(KEY, MODEL, result, 1, num_paths=4000)
    assert_mean(ahead.states[0], START["phi"] * mean + START["drift"], within=0.12)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pmmh", "gibbs", "smc2"])
def test_a_forecast_starts_from_a_stored_posterior(name):
    result = opened(name)
    if name == "smc2":
        params, last, weights = result.particles, result.states, np.exp(result.log_weights)
    else:
        params, last, weights = result.draws, result.paths[..., -1], None
    mean = np.average(params["phi"] * last + params["drift"], weights=weights)
    ahead = smcjax.forecast(KEY, problem.build, result, 1, num_paths=4000)
    assert_mean(ahead.states[0], mean, within=STEP_SD / 5)


@pytest.mark.slow
def test_dglm_results_forecast_and_smooth():
    forward, model, (_, mean, _) = opened("dglm_forward"), released.normal_model(), level_filter()
    assert_mean(dglm.forecast(KEY, model, forward, 1).observations[0], mean, within=0.15)
    assert_allclose(dglm.smooth(model, forward).means, opened("dglm_smoothed").means, rtol=1e-4)
    assert_allclose(dglm.one_step(KEY, forward).log_score(start=0), level_filter()[0], rtol=1e-4)

    posterior = opened("cubs")
    mean = np.mean(posterior.draws["ar_coefficient"] * posterior.draws["states"][:, :, -1, 0])
    assert_mean(dglm.forecast(KEY, problem.count_model(), posterior, 1).states[0], mean, within=0.1)
    assert_allclose(posterior.fitted().median, opened("dglm_band").median, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ERRORS)
def test_an_online_sampler_goes_on_to_the_exact_answer(name):
    """The errors are the spreads of 40 whole runs of the release."""
    exact = level_filter()[:2]
    if name == "online_smc2":
        exact = problem.posterior().log_evidence, problem.posterior().means["last"]
    found = released.last_estimates(*opened(name))
    assert_estimate(found, exact, ERRORS[name], within=[1.0, 0.3])


@pytest.mark.slow
def test_an_online_forward_filter_goes_on_to_kalman():
    state = released.stepped(*opened("online_forward"), SERIES[SEEN:])
    found = state.log_likelihood, state.mean[0], state.covariance[0, 0]
    assert_allclose(found, level_filter(), rtol=1e-4)


@pytest.mark.slow
def test_an_online_equalizer_decides_the_last_symbols():
    equalizer, state = opened("online_equalizer")
    state = released.stepped(equalizer, state, released.RECEIVED[SEEN:])
    assert_array_equal(equalizer.flush(state).map, released.SYMBOLS[-2:])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["online_cubs", "online_cubs_scheme"])
def test_an_online_chain_goes_on_to_the_exact_posterior(name):
    sampler, state = opened(name)
    rows = jax.lax.scan(lambda state, _: sampler.step(state), state, length=12_000)[1].draws
    draws = {"phi": rows["ar_coefficient"].T, "noise": rows["ar_variance"].T}
    assert_posterior(draws | {"last": rows["states"][:, :, -1, 0].T}, problem.count_posterior())

"""Built-in models give the right answer with nothing tuned, and take what is left out from data."""

import re

import jax
import kalman
import numpy as np
import pandas as pd
import pytest
from command_line import invoke, refusal, settings, summary
from monte_carlo import assert_estimate, assert_unbiased
from numpy.testing import assert_allclose

import smcjax
from smcjax.experiments import DataTable, read_run
from smcjax.experiments.catalog import (
    dglm,
    local_level,
    poisson_autoregression,
    stochastic_volatility,
)
from smcjax.experiments.catalog._exact_start import steps_to_settle, with_exact_start
from smcjax.experiments.config import examples, load_config
from smcjax.experiments.dataset import Dataset
from smcjax.experiments.plugins import METHODS
from smcjax.experiments.running.settings import Settings
from smcjax.models import LinearGaussian
from smcjax.models import local_level as random_walk

NOISE = np.random.default_rng(0).normal(size=(2, 100))
NEAR_5 = 5 + np.cumsum(0.1 * NOISE[0]) + 0.2 * NOISE[1]
LATE = np.concatenate([[np.nan] * 3, NEAR_5[3:]])
RETURNS = pd.read_csv(examples()["pmmh_volatility"].with_name("returns.csv"), comment="#")["return"]
LEVEL = 'name = "local_level"\nlevel_variance = 0.01\nnoise_variance = 0.04'


def project(folder, y, model, method):
    pd.DataFrame({"y": y}).to_csv(folder / "y.csv", index=False, na_rep="NA")
    text = f'[data]\npath = "y.csv"\n[model]\n{model}\n[method]\nname = "{method}"\n'
    (folder / "run.toml").write_text(text)
    return folder / "run.toml"


def completed(tmp_path, entry, data, model="", method="pmmh", changes=()):
    name = entry.__name__.rpartition(".")[2]
    config = load_config(project(tmp_path, [0], f'name = "{name}"\n{model}', method), changes)
    asked = Settings.as_given(config, entry, METHODS.load(method))
    return asked.completed(asked.from_data(data))


@pytest.mark.parametrize(
    "y", [pytest.param(NEAR_5, marks=pytest.mark.slow), LATE], ids=["seen", "first rows missing"]
)
def test_the_smoother_survives_a_vague_start(tmp_path, y):
    summary("run", project(tmp_path, y, LEVEL, "smooth"), "--out", tmp_path / "out")
    paths = read_run(tmp_path / "out").arrays["paths"][:5, :, 0]
    exact = kalman.exact(random_walk(0.01, 0.04), y)
    sd = np.sqrt(exact.smoothed_covariances[:5, 0, 0])
    error = sd / np.sqrt(100)  # 1,000 paths, of which a tenth are taken to be independent
    assert_estimate(paths.mean(axis=1), exact.smoothed_means[:5, 0], error, within=sd / 2)
    assert_estimate(paths.std(axis=1), sd, error / np.sqrt(2), within=0.3 * sd)


@pytest.mark.parametrize(
    "method", ["particle_filter", pytest.param("rejection_control", marks=pytest.mark.slow)]
)
def test_the_likelihood_survives_a_vague_start(tmp_path, method):
    config = project(tmp_path, LATE, LEVEL, method)
    summary("run", config, "--set", "batch.replicates=30", "--out", tmp_path / "out")
    runs = read_run(tmp_path / "out").arrays["log_likelihood"]
    assert_unbiased(runs, kalman.exact(random_walk(0.01, 0.04), LATE).log_likelihood, within=0.25)
    assert runs.std() < 0.6


@pytest.mark.slow
def test_an_exact_start_holds_far_from_zero_in_float32():
    y = LATE[:20] / 10 + 1e6
    model = random_walk(1e-4, 4e-4, initial_mean=1e6, initial_variance=100.0)
    system = smcjax.guided(with_exact_start(model, y, 4))
    keys = jax.random.split(jax.random.key(0), 30)
    runs = [smcjax.particle_filter(key, system, y, 200).log_likelihood for key in keys]
    assert_unbiased(runs, kalman.exact(model, y).log_likelihood, within=0.25)


@pytest.mark.slow
def test_an_exact_start_settles_a_vague_trend_seen_in_parts():
    model = LinearGaussian(
        transition_matrix=np.array([[1.0, 1.0], [0.0, 0.9]]),
        transition_offset=np.array([0.0, 0.1]),
        transition_covariance=np.diag([0.01, 0.001]),
        observation_matrix=np.array([[1.0, 0.0], [2.0, 0.0]]),
        observation_covariance=np.array([[0.04, 0.01], [0.01, 0.09]]),
        initial_mean=np.zeros(2),
        initial_covariance=1e4 * np.eye(2),
    )
    y = np.array([[np.nan] * 2, [5.0, np.nan], [np.nan] * 2, [7.1, 14.0], [8.0, 16.3], [9.2, 18.1]])
    assert steps_to_settle(model, y) == 4
    system = smcjax.guided(with_exact_start(model, y, 4))
    keys = jax.random.split(jax.random.key(0), 40)
    runs = jax.vmap(lambda key: smcjax.particle_filter(key, system, y, 200).log_likelihood)(keys)
    assert_unbiased(runs, kalman.exact(model, y).log_likelihood, within=0.2)
    assert runs.std() < 0.2


@pytest.mark.parametrize("unit", [1e-10, 1e10])
def test_values_and_priors_follow_the_units_of_the_data(tmp_path, unit):
    one, other = (completed(tmp_path, local_level, Dataset(LATE * u)) for u in (1, unit))
    assert 0.003 < one.parameters.level_variance < 0.03 < one.parameters.noise_variance < 0.06
    for name in ("level_variance", "noise_variance", "initial_variance"):
        assert_allclose(dict(other.parameters)[name], dict(one.parameters)[name] * unit**2, 1e-6)
    scales = [run.options.priors["level_variance"].sd.half_normal for run in (one, other)]
    assert_allclose(scales[1], scales[0] * unit)
    assert other.parameters.exact_start == one.parameters.exact_start > 0

    y = RETURNS.to_numpy()
    one, other = (completed(tmp_path, stochastic_volatility, Dataset(y * u)) for u in (1, unit))
    assert abs(one.parameters.mu + 9.2) < 0.5
    assert_allclose(other.parameters.mu, one.parameters.mu + 2 * np.log(unit), atol=0.02)
    assert other.parameters.sigma == one.parameters.sigma


def test_counts_get_the_season_of_their_dates_and_the_size_of_their_noise(tmp_path):
    t, random = np.arange(1, 801), np.random.default_rng(1)
    rates = np.exp(9 + 0.5 * np.cos(2 * np.pi * t / 7) + 0.2 * random.normal(size=800))
    days = np.datetime64("2020-01-01") + t
    data = Dataset(random.poisson(rates).astype(float), times=2020 + t / 365, labels=days)
    found = completed(tmp_path, poisson_autoregression, data).parameters
    assert found.period == 7
    assert_allclose([*found.coefficients, found.sigma], [9, 0, 0.5, 0, 0, 0, 0.2], atol=0.1)
    undated = completed(tmp_path, poisson_autoregression, Dataset(data.y)).parameters
    assert (undated.num_harmonics, len(undated.coefficients)) == (0, 2)


def test_what_the_config_gives_keeps_its_meaning(tmp_path):
    data, prior = Dataset(NEAR_5), ["method.priors.level_variance={gamma=[1,1]}"]
    whole = completed(tmp_path, local_level, data, LEVEL.partition("\n")[2], changes=prior)
    assert (whole.parameters.initial_mean, whole.parameters.initial_variance) == (0, 1e7)
    assert list(whole.options.priors) == ["level_variance"]
    part = completed(tmp_path, local_level, data, "level_variance = 7.0", changes=prior)
    assert part.parameters.level_variance == 7
    assert part.options.priors["level_variance"].gamma and part.options.priors["noise_variance"].sd
    assert part.parameters.model_fields_set == {"level_variance", "noise_variance"}


def test_data_that_suggest_nothing_are_refused(tmp_path):
    config = project(tmp_path, [2, 2, 2, 2, 2], 'name = "local_level"', "fit")
    assert "model.level_variance is missing" in refusal("run", config)
    assert "model.mu is missing" in refusal("run", "stochastic_volatility", "--set", "model.mu=")


@pytest.mark.parametrize(
    ("y", "warning"),
    [
        (100 * np.exp(RETURNS.cumsum()), "look like prices: add --set data.transform"),
        (RETURNS, "look like returns as fractions: set model.mu near -8.7"),
        (RETURNS * 1e4, "are in other units"),
        (RETURNS * 100, None),
    ],
)
def test_volatility_shows_its_parameters_and_says_what_the_data_look_like(tmp_path, y, warning):
    project(tmp_path, y, "", "")
    data = ["--data", tmp_path / "y.csv", *settings("method.num_particles=100")]
    outcome = invoke("run", "stochastic_volatility", *data)
    assert "mu = -0.92, phi = 0.974, sigma = 0.17" in outcome.stdout
    assert warning in outcome.stderr if warning else "y.csv:" not in outcome.stderr


def test_data_far_from_the_default_initial_law_get_a_warning():
    parameters = local_level.Parameters(level_variance=1.0, noise_variance=1.0)
    with pytest.warns(smcjax.RunWarning, match="316 standard deviations"):
        local_level.check_data(parameters, Dataset(LATE + 1e6))


@pytest.mark.slow
def test_a_fit_reaches_the_same_maximum_on_fractions_as_on_percentages(tmp_path):
    fits = []
    for unit in (1, 100):
        project(tmp_path, RETURNS * unit, "", "")
        out = ["--out", tmp_path / str(unit), *settings("method.standard_errors=false")]
        fits.append(summary("run", "fit_volatility", "--data", tmp_path / "y.csv", *out))
    gap = fits[0]["log_likelihood"] - fits[1]["log_likelihood"] - len(RETURNS) * np.log(100)
    error = np.hypot(*(fit["log_likelihood_error"] for fit in fits))
    assert_estimate(gap, 0.0, error, within=1.5, slack=0.5)  # either search may stop short
    assert (tmp_path / "1" / "filter.png").exists()


def test_a_filter_prints_its_error_or_else_its_collapse(tmp_path):
    config = project(tmp_path, NEAR_5, LEVEL, "particle_filter")
    sound = summary("run", config)
    error, exact = sound["log_likelihood_error"], sound["exact_log_likelihood"]
    assert_estimate(sound["log_likelihood"], exact, error, within=2)
    assert (sound["collapsed_at"], sound["warnings"]) == (None, [])
    assert sound["tables"][0]["rows"][0][1]["error"] == error

    y = np.concatenate([NEAR_5[:40], [50.0], NEAR_5[41:]])
    outcome = invoke("run", project(tmp_path, y, LEVEL, "particle_filter"))
    assert outcome.status == 0
    step, line = map(
        int, re.search(r"collapsed at step (\d+) \(line (\d+)", outcome.stdout).groups()
    )
    assert 40 <= step == line - 2 < 45
    assert "cannot be estimated" in outcome.stdout
    assert "±" not in outcome.stdout
    assert 'method.proposal = "guided"' in outcome.stderr


def test_a_grid_says_at_which_points_the_weights_collapsed(tmp_path):
    grid = settings("batch.replicates=3", "batch.grid.mu=[-30, -9]", "method.num_particles=200")
    project(tmp_path, RETURNS, "", "")
    values = summary("run", "stochastic_volatility", "--data", tmp_path / "y.csv", *grid)
    assert [row[-1] for row in values["tables"][0]["rows"]] == [3, 0]
    assert "3 of 6 runs, at 1 of 2 points, but not at the best" in values["warnings"][-1]


def scaled(tmp_path, data, model):
    return completed(tmp_path, dglm, data, model, "cubs").parameters


def test_a_dynamic_glm_takes_its_family_and_season_from_the_data(tmp_path):
    months = np.datetime64("2020-01") + np.arange(100)
    dated = {"times": 2020 + np.arange(100) / 12, "labels": months}
    counts = scaled(tmp_path, Dataset(np.round(10 * NEAR_5), **dated), "")
    assert (counts.family, counts.seasonal.period) == ("negative_binomial", 12)
    assert_allclose(counts.level.initial_mean, np.log(10 * NEAR_5).mean(), atol=0.02)
    levels = scaled(tmp_path, Dataset(LATE + 1e6), "")
    assert (levels.family, levels.seasonal) == ("normal", None)
    assert_allclose(levels.level.initial_mean, np.nanmean(LATE) + 1e6, rtol=0, atol=0.01)


def test_a_dynamic_glm_that_names_its_family_keeps_the_fixed_priors(tmp_path):
    found = scaled(tmp_path, Dataset(NEAR_5), 'family = "normal"\nlevel = {}')
    assert found.level.variance.inverse_gamma == (0.001, 0.001)
    assert (found.level.initial_variance, found.variance) == (None, None)


def test_scaled_priors_follow_the_units_and_yield_to_given_ones(tmp_path):
    model = """scaled_priors = true
        trend = { slope_variance = { gamma = [1, 1] } }
        seasonal = [{ period = 4 }, { period = 7, initial_variance = 3 }]
        regression = { covariates = ["x"] }
        transfer = { inputs = "x" }"""

    def in_units(of_y, of_x):
        table = DataTable.from_columns({"x": NOISE[1] * of_x})
        return scaled(tmp_path, Dataset(NEAR_5 * of_y, table=table), model)

    one, other = in_units(1, 1), in_units(1e-4, 1e3)
    assert_allclose(other.trend.initial_mean, np.multiply(one.trend.initial_mean, 1e-4))
    assert_allclose(other.variance.sd.half_normal, one.variance.sd.half_normal * 1e-4)
    assert_allclose(other.regression.initial_variance[0], one.regression.initial_variance[0] / 1e14)
    assert_allclose(other.transfer.gain.normal[1], one.transfer.gain.normal[1] / 1e14)
    assert_allclose(other.seasonal[0].initial_variance, one.seasonal[0].initial_variance / 1e8)
    assert (other.trend.slope_variance.gamma, other.seasonal[1].initial_variance) == ((1, 1), 3)


@pytest.mark.slow
def test_a_dynamic_glm_finds_a_slope_on_the_year_in_any_units(tmp_path):
    years, noise = 1900.0 + np.arange(100), NOISE[0]
    # A constant level makes this least squares, whose slope and error are known.
    (slope, _), covariance = np.polyfit(years, 0.05 * years + noise, 1, cov=True)
    config = project(tmp_path, [0], 'name = "dglm"\nlevel = { variance = 0 }', "cubs")
    changes = settings('model.regression.covariates=["x"]', "data.column=y", "data.time=false")
    for unit in (1e-6, 1e6):
        y = unit * (0.05 * years + noise)
        pd.DataFrame({"y": y, "x": years}).to_csv(tmp_path / "y.csv", index=False)
        out = tmp_path / str(unit)
        values = summary("run", config, *changes, "--out", out)
        assert values["warnings"] == []
        assert any('family = "normal"' in note for note in values["notes"])
        draws = read_run(out).arrays["draws.regression.x"] / unit
        error, sd = smcjax.standard_error(draws), np.sqrt(covariance[0, 0])
        assert_estimate(draws.mean(), slope, error, within=0.15 * sd)
        assert_allclose(draws.var(), covariance[0, 0], rtol=0.15)

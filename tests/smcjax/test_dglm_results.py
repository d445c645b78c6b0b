"""Names, dates, components, checks and views of a fitted dynamic GLM."""

import jax
import numpy as np
import pandas as pd
import pytest
from monte_carlo import assert_estimate, assert_mean
from scipy import stats

import smcjax
from smcjax import dglm
from smcjax.experiments import plot, to_dataframe

KEY = jax.random.key(0)
DATES = pd.date_range("2015-01-01", periods=64, freq="QS")
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"price": RNG.normal(size=64), "level": RNG.normal(size=64)}, DATES)
SEASON = np.resize([0.3, -0.1, -0.4, 0.2], 64)
SALES = pd.Series(RNG.poisson(np.exp(3 + SEASON - 0.5 * TABLE["price"])), DATES, float, "sales")[
    :60
]
SALES.iloc[7] = np.nan


def model_of(covariates=TABLE, variance=1e-3):
    return dglm.Model(
        dglm.Poisson(), dglm.level(variance) + dglm.seasonal(4) + dglm.regression(covariates)
    )


@pytest.fixture(scope="module")
def posterior():
    return smcjax.cubs(KEY, model_of(TABLE[::-1]), SALES, num_samples=250, num_warmup=100)


@pytest.fixture(scope="module")
def filtered():
    return dglm.forward_filter(model_of(), SALES)


def test_coefficients_have_their_names_and_a_reversed_index_is_aligned(posterior):
    rows = posterior.summary()
    assert list(rows) == ["price", "regression.level"]
    assert_estimate(rows["price"]["mean"], -0.5, rows["price"]["sd"], within=0.2)
    np.testing.assert_array_equal(posterior.draws["price"], posterior.draws["states"][..., 5, 4])
    assert "price" in repr(posterior) and "<th" in posterior._repr_html_()


def test_an_index_that_cannot_be_matched_is_reported(filtered):
    numbered = TABLE.reset_index(drop=True)
    assert dglm.forward_filter(model_of(numbered), SALES).log_likelihood == filtered.log_likelihood
    with pytest.warns(smcjax.RunWarning, match="matched by position"):
        dglm.forward_filter(model_of(TABLE.shift(1, freq="QS")), SALES)
    with pytest.raises(ValueError, match="not in the order"):
        dglm.forward_filter(model_of(TABLE.shift(1, freq="D")[::-1]), SALES)


def test_components_add_up_to_the_fit_and_likelihoods_are_scipys(posterior):
    parts, fitted = posterior.components(0.99), posterior.fitted()
    assert list(parts) == ["level", "seasonal", "regression"]
    assert parts["level"].index.equals(SALES.index)
    assert np.all((parts["seasonal"].low < SEASON[:60]) & (SEASON[:60] < parts["seasonal"].high))
    np.testing.assert_allclose(
        np.exp(sum(part.draws for part in parts.values())), fitted.draws, 1e-4
    )
    expected = np.nan_to_num(stats.poisson.logpmf(SALES.to_numpy(), fitted.draws.astype(float)))
    np.testing.assert_allclose(posterior.log_likelihoods(), expected, atol=1e-3)
    errors = ((posterior.predict(KEY).draws - fitted.draws) / fitted.draws**0.5).reshape(-1, 60)
    assert_mean(errors, 0, within=0.2)
    assert_mean(np.mean(errors**2, axis=1), 1, within=0.04)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning")
def test_arviz_gets_dates_data_and_likelihoods(posterior):
    arviz = pytest.importorskip("arviz")
    data = posterior.to_arviz()
    assert data.posterior["states"].dims == ("chain", "draw", "time", "state")
    assert data.posterior["states"].sel(time="2016-04-01", state="price").shape == (4, 250)
    np.testing.assert_array_equal(data.observed_data["sales"], SALES.dropna())
    assert arviz.loo(data).n_data_points == 59
    assert len(arviz.compare({"one": data, "same": data})) == 2


def test_one_step_residuals_and_scores_are_kalmans():
    model, y = dglm.Model(dglm.Normal(1.0), dglm.level(0.3)), RNG.normal(size=40).cumsum() / 2
    mean, variance, residuals, scores = 0.0, 100.0, [], []
    for value in y:
        total = variance + 1.3
        residuals.append((value - mean) / total**0.5)
        scores.append(stats.norm.logpdf(value, mean, total**0.5))
        mean, variance = mean + (value - mean) * (total - 1) / total, (total - 1) / total
    steps, chances = dglm.one_step(KEY, dglm.forward_filter(model, y)), stats.norm.cdf(residuals)
    errors = np.sqrt(chances * (1 - chances) / 4000)
    assert_estimate(stats.norm.cdf(steps.residuals), chances, errors, within=0.04)
    assert steps.log_score(start=1) == pytest.approx(sum(scores[1:]), abs=1e-3)


def test_residuals_of_low_counts_are_normal_under_the_right_model_alone():
    rng, model = np.random.default_rng(0), dglm.Model(dglm.Poisson(), dglm.level(1e-6))
    right, wrong = (
        dglm.one_step(KEY, dglm.forward_filter(model, y), num_draws=500).residuals[20:]
        for y in (rng.poisson(0.7, 1000), rng.negative_binomial(0.5, 0.2, 1000))
    )
    assert stats.kstest(right, "norm").pvalue > 1e-3
    assert wrong.std() > 1.3


def test_a_forecast_has_the_future_dates_and_the_aligned_covariates(posterior):
    ahead = dglm.forecast(KEY, model_of(TABLE[::-1]), posterior, 4)
    assert ahead.index.equals(DATES[60:])
    np.testing.assert_allclose(
        np.log(ahead.means).mean(axis=1), (3 + SEASON - 0.5 * TABLE["price"])[60:], atol=0.3
    )
    assert to_dataframe(ahead).index.equals(DATES[60:])
    (axes,) = plot(ahead, SALES).axes
    assert [line.get_xdata()[-1] for line in axes.lines] == [DATES[59], DATES[63]]
    assert "2030-10-01" in repr(ahead)


@pytest.mark.parametrize(
    "whole",
    [
        pd.DatetimeIndex([f"2020-{month}-15" for month in range(1, 8)]),
        pd.DatetimeIndex(pd.date_range("2020-01-31", periods=7, freq="ME").to_numpy()),
        pd.bdate_range("2020-01-03", periods=7, tz="Asia/Tokyo"),
        pd.period_range("2020Q3", periods=7, freq="Q"),
        pd.Index(range(1990, 2025, 5)),
    ],
)
def test_an_even_index_is_carried_on(whole):
    times = dglm.labels.Times(whole[:5]).following(5, 2, [])
    assert times.labels(2).equals(whole[5:])


def test_an_uneven_index_gives_way_to_step_numbers():
    times = dglm.labels.Times(pd.Index([1, 2, 5])).following(3, 2, [])
    assert times.labels(2).tolist() == [3, 4]


def test_frames_and_plots_show_the_fit_and_its_components(posterior, filtered):
    for result in (posterior, filtered):
        frame = to_dataframe(result, SALES)
        assert frame.index.equals(SALES.index)
        np.testing.assert_array_equal(frame["y"], SALES)
        np.testing.assert_array_equal(frame["level.97.5%"], result.components()["level"].high)
        labels = [axes.get_ylabel() for axes in plot(result, SALES).axes]
        assert labels == ["sales", "level", "seasonal", "regression"]
    assert to_dataframe(posterior).shape == (1000, 2)
    with pytest.raises(ValueError, match="has 60 steps"):
        plot(posterior, SALES[:10])


def test_results_and_states_print_briefly(posterior, filtered):
    state = dglm.ForwardFilter.of(model_of()).init()
    for result in (
        posterior,
        filtered,
        state,
        dglm.smooth(model_of(), filtered),
        posterior.fitted(),
    ):
        assert len(repr(result)) < 700
        assert "<table>" in result._repr_html_() and "leaves" not in repr(result)

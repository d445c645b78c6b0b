"""The index of a pandas object is honoured as the file reader honours a time column."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm

import smcjax
from smcjax import dglm
from smcjax.experiments import plot, to_dataframe
from smcjax.models import kalman_filter, local_level

KEY = jax.random.key(0)
T = 12
VALUES = np.cumsum(np.random.default_rng(0).normal(size=T))
DAYS = pd.date_range("2021-03-22", periods=T)
SHUFFLE = np.random.default_rng(1).permutation(T)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@smcjax.pytree
class Walk(smcjax.StateSpaceModel):
    step_sd: float = 1.0

    def sample_initial(self, key):
        return jax.random.normal(key)

    def sample_transition(self, key, x, t):
        return x + self.step_sd * jax.random.normal(key)

    def log_transition(self, x_next, x, t):
        return norm.logpdf(x_next, x, self.step_sd)

    def log_observation(self, y, x, t):
        return norm.logpdf(y, x)

    def sample_observation(self, key, x, t):
        return x + jax.random.normal(key)


@smcjax.pytree
class ByName(Walk):
    def log_observation(self, y, x, t):
        return norm.logpdf(y["cases"], x)


@smcjax.pytree
class Pushed(Walk):
    push: jax.Array = None

    def log_observation(self, y, x, t):
        return norm.logpdf(y, x + self.push[t])


@smcjax.pytree
class OnGrid(smcjax.SubstepModel):
    grid: smcjax.TimeGrid

    def sample_start(self, key):
        return 0.0

    def sample_step(self, key, x, step):
        return x + jnp.sqrt(step.size) * jax.random.normal(key)

    log_observation, sample_observation = Walk.log_observation, Walk.sample_observation


def run(y, model=None):
    return smcjax.particle_filter(KEY, model or Walk(), y, 300)


def same(a, b):
    np.testing.assert_array_equal(a.log_likelihood_increments, b.log_likelihood_increments)


def unmarked(index):
    """The same times without a frequency, as they come from a file."""
    return pd.Index(list(index), name=index.name)


REGULAR = {
    "days": DAYS,
    "days across a clock change": pd.date_range("2021-03-22", periods=T, tz="Europe/Berlin"),
    "hours across a clock change": pd.date_range("2021-10-31", periods=T, freq="h", tz="CET"),
    "weekdays in Tokyo": pd.bdate_range("2021-03-01", periods=T, tz="Asia/Tokyo"),
    "weekdays with a holiday": pd.bdate_range("2021-03-01", periods=T + 1).delete(6),
    "business hours": pd.date_range("2021-03-01 09:00", periods=T, freq="bh"),
    "month ends": pd.date_range("2021-01-31", periods=T, freq="ME"),
    "quarters": pd.period_range("2019Q1", periods=T, freq="Q"),
    "durations": pd.to_timedelta(np.arange(T), "s"),
    "named years": pd.Index(np.arange(1871, 1871 + T), name="Year"),
    "text": pd.Index(DAYS.strftime("%Y-%m-%d")),
    "date objects": pd.Index(DAYS.date),
    "one site": pd.MultiIndex.from_product([["north"], DAYS]),
}


@pytest.mark.parametrize("index", REGULAR.values(), ids=REGULAR)
def test_regular_times_are_quiet_in_order_and_sorted_otherwise(index):
    y = pd.Series(VALUES, unmarked(index))
    same(run(y), run(VALUES))
    for rows, words in (slice(None, None, -1), "newest first"), (SHUFFLE, "out of order"):
        with pytest.warns(UserWarning, match=words):
            same(run(y.iloc[rows]), run(VALUES))


@pytest.mark.parametrize("index", [SHUFFLE, np.arange(T)[::-1], 3 * np.arange(T) ** 2])
def test_the_row_numbers_of_an_earlier_table_are_not_times(index):
    same(run(pd.Series(VALUES, index)), run(VALUES))


@pytest.mark.parametrize(
    ("index", "words"),
    [
        (pd.date_range("2021-03-01", periods=T + 2).delete([4, 5]), "2021-03-04 to 2021-03-07"),
        (pd.period_range("2020-01", periods=T + 1, freq="M").delete(2), "2020-02 to 2020-04"),
        (pd.Index(np.arange(T) ** 1.5, name="time"), "not evenly spaced"),
        (DAYS[[0, *range(T - 1)]], "2021-03-22 of y is a duplicate"),
    ],
)
def test_gaps_and_duplicates_are_named_and_each_row_is_a_step(index, words):
    with pytest.warns(smcjax.RunWarning, match=words):
        same(run(pd.Series(VALUES, index)), run(VALUES))


def test_times_that_give_no_order_are_refused():
    with pytest.raises(ValueError, match="duplicate"):
        run(pd.Series(VALUES, DAYS[[5, *range(T - 1)]]))
    with pytest.raises(ValueError, match=r"time of y\[2\] is missing"):
        run(pd.Series(VALUES, DAYS.where(np.arange(T) != 2)))
    with pytest.raises(ValueError, match="set_index"):
        run(pd.DataFrame({"day": DAYS, "y": VALUES}))


def test_the_exact_filters_sort_too():
    y, level = pd.Series(VALUES, DAYS), local_level(1.0, 1.0)
    x = pd.Series(np.sin(np.arange(T)), DAYS, name="x")

    def regression(x):
        return dglm.Model(dglm.Normal(1.0), dglm.level(1.0) + dglm.regression(x))

    with pytest.warns(UserWarning, match="newest first"):
        same(kalman_filter(level, y[::-1]), kalman_filter(level, VALUES))
    with pytest.warns(UserWarning, match="newest first"):
        found = dglm.forward_filter(regression(x[::-1]), y[::-1])
    same(found, dglm.forward_filter(regression(x), y))
    assert to_dataframe(found).index.equals(DAYS)
    with pytest.warns(UserWarning), pytest.raises(ValueError, match="sort_index"):
        dglm.forward_filter(regression(x.to_numpy()), y[::-1])


def test_a_covariate_without_dates_cannot_follow_a_sorted_series():
    y, model = pd.Series(VALUES, DAYS)[::-1], Pushed(push=np.arange(T) / T)
    with pytest.warns(UserWarning), pytest.raises(ValueError, match="'push' does not have"):
        run(y, model)
    with pytest.warns(UserWarning), pytest.raises(ValueError, match="'push' does not have"):
        smcjax.Target.of(lambda sd: Pushed(sd, model.push), 1.0, y, 10)
    with pytest.warns(UserWarning), pytest.raises(ValueError, match=r"Series 1.*'push' does not"):
        smcjax.log_likelihood(KEY, model, smcjax.panel([VALUES, y]), 10)


def test_a_frame_is_read_by_name_or_as_its_one_column():
    frame = pd.DataFrame({"cases": VALUES, "deaths": 1.0, "note": "a"}, DAYS)
    same(run(frame, ByName()), run(VALUES))
    same(run(frame[["cases"]]), run(VALUES))
    with pytest.raises(ValueError, match=r"'cases', but the numeric columns of y are \['deaths'"):
        run(frame.drop(columns="cases"), ByName())
    with pytest.raises(ValueError, match="reads y by name"):
        run(np.ones((T, 2)), ByName())


def test_the_parts_of_a_series_are_matched_by_date():
    cases = pd.Series(VALUES, DAYS)
    found = smcjax.panel([{"cases": cases[2:], "deaths": cases[::-1]}]).y
    np.testing.assert_allclose(found["cases"][0], [np.nan, np.nan, *VALUES[2:]], rtol=1e-6)
    np.testing.assert_allclose(found["deaths"][0], VALUES, rtol=1e-6)


def test_a_panel_matches_its_covariates_by_label():
    series = {"a": VALUES, "b": VALUES[:5], "c": VALUES[:7]}
    sizes = pd.Series({"c": 3.0, "a": 1.0, "d": 4.0, "b": 2.0})
    assert smcjax.panel(series, sizes).covariates.tolist() == [1, 2, 3]
    assert smcjax.panel(series, sizes.to_frame("n")).covariates["n"].tolist() == [1, 2, 3]
    assert smcjax.panel(series, pd.Series([1.0, 2, 3])).covariates.tolist() == [1, 2, 3]
    with pytest.raises(ValueError, match="must name each"):
        smcjax.panel(series, sizes.drop("a"))


def test_a_panel_matches_the_rows_of_a_unit_by_date():
    y = pd.Series(VALUES, DAYS)
    with pytest.warns(UserWarning, match="series 'a'"):
        found = smcjax.panel({"a": y[::-1], "b": y}, {"a": y[::-1], "b": y.iloc[SHUFFLE]})
    np.testing.assert_allclose(found.covariates, [VALUES, VALUES])
    np.testing.assert_allclose(found.y, [VALUES, VALUES], rtol=1e-6)
    with pytest.warns(UserWarning), pytest.raises(ValueError, match="sort_index"):
        smcjax.panel([y[::-1]], [VALUES])


@pytest.mark.slow
def test_frames_and_plots_show_the_dates():
    y = pd.Series(VALUES, DAYS)[::-1]
    with pytest.warns(UserWarning):
        filtered, smoothed = run(y), smcjax.smooth(KEY, Walk(), y, 300)
    for result in filtered, smoothed:
        assert to_dataframe(result).index.equals(DAYS)
        assert to_dataframe(result, times=y.index).index.equals(DAYS)
        dots = plot(result, y).axes[0].lines[0]
        np.testing.assert_array_equal(dots.get_xdata(), DAYS)
        np.testing.assert_allclose(dots.get_ydata(), VALUES)
    means = to_dataframe(smoothed)["state.mean"]
    np.testing.assert_allclose(means, smoothed.paths.mean(axis=1), atol=1e-5)
    future = smcjax.forecast(KEY, Walk(), filtered, 3)
    assert to_dataframe(future).index.equals(pd.date_range("2021-04-03", periods=3))
    assert plot(future, y).axes[0].lines[0].get_xdata()[-1] == DAYS[-1]


def test_a_forecast_goes_on_from_the_time_of_the_data():
    def ahead(model, y=VALUES):
        return smcjax.forecast(KEY, model, run(y, model), 3)

    assert list(to_dataframe(ahead(Walk())).index) == [12, 13, 14]
    years = pd.Series(VALUES, range(1871, 1871 + T))
    assert list(to_dataframe(ahead(Walk(), years)).index) == [1883, 1884, 1885]
    times = np.array([*range(1, T), 20, 21, 25, 26.5])
    model = OnGrid(smcjax.time_grid(times, start=0, num_steps=1))
    y = pd.Series(VALUES, DAYS[0] + pd.to_timedelta(times[:T], "D"))  # uneven, and rightly so
    assert list(to_dataframe(ahead(model, y)).index) == [21, 25, 26.5]


@pytest.mark.slow
def test_a_compiled_forecast_knows_its_times_and_smc2_its_dates():
    model = OnGrid(smcjax.time_grid(np.arange(1, 20), start=0, num_steps=1))
    future = jax.jit(lambda model: smcjax.forecast(KEY, model, run(VALUES, model), 3))(model)
    assert list(to_dataframe(future).index) == [13, 14, 15]
    frame, prior = pd.DataFrame({"cases": VALUES}, DAYS)[::-1], smcjax.priors.Uniform(0.5, 2)
    with pytest.warns(UserWarning, match="newest first"):
        result = smcjax.smc2(KEY, ByName, prior, frame, 200)
    assert to_dataframe(result).index.equals(DAYS)

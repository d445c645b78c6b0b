import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import smcjax


@given(st.lists(st.floats(1e-3, 30), min_size=1, max_size=6), st.floats(0.01, 5))
def test_steps_are_short_enough_and_fill_each_interval(gaps, max_step):
    times = 1891 + np.cumsum(gaps)
    grid = smcjax.time_grid(times, start=1891, max_step=max_step)
    np.testing.assert_allclose(grid.step_sizes.sum(axis=1), gaps, rtol=1e-8)
    np.testing.assert_allclose(np.diff(grid.nodes), grid.step_sizes, atol=1e-9)
    np.testing.assert_array_equal(grid.times, times)
    assert grid.step_sizes.max() <= max_step * 1.0011


def test_rounded_times_add_no_step():
    months = np.round(1891 + np.arange(1, 25) / 12, 5)
    grid = smcjax.time_grid(months, start=1891, max_step=1 / 240)
    assert grid.step_sizes.shape == (24, 20)
    assert not grid.padded


def test_num_steps_cuts_every_interval_alike():
    grid = smcjax.time_grid(pd.Series([0.0, 1.0, 5.0]), num_steps=2)
    np.testing.assert_array_equal(grid.step_sizes, [[0, 0], [0.5, 0.5], [2, 2]])


def test_covariates_are_interpolated_in_float64():
    knots = 1.7e9 + np.array([0.0, 3.0, 10.0, 11.0])  # float32 cannot tell these apart
    values = np.array([[0.0, 1.0], [6.0, 1.0], [-1.0, 8.0], [np.nan, np.nan]])
    grid = smcjax.time_grid(
        1.7e9 + np.array([4.0, 10.0]),
        start=1.7e9,
        max_step=2,
        covariates={"both": values, "first": list(values[:, 0])},
        covariate_times=knots,
    )
    np.testing.assert_allclose(grid.covariates["first"], [[0, 4, 5, 5], [5, 3, 1, -1]], atol=1e-9)
    np.testing.assert_allclose(grid.covariates_at(0)["both"], [5, 2])
    np.testing.assert_allclose(grid.start_covariates["both"], [0, 1])


def test_covariates_may_be_traced():
    def at_end(values):
        grid = smcjax.time_grid([0.25], num_steps=1, covariates=values, covariate_times=[0, 1])
        return grid.covariates_at(0)

    np.testing.assert_allclose(jax.grad(at_end)(np.zeros(2)), [0.75, 0.25])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [1, 2, 2]}, r"times\[2\] = 2.0 follows 2.0"),
        ({"times": [1, 3, 2]}, "must increase"),
        ({"times": [1, np.nan]}, r"times\[1\] is nan"),
        ({"times": []}, "at least one time"),
        ({"times": pd.date_range("2020", periods=3)}, "unit of time"),
        ({"start": 1.5}, "start must be"),
        ({"max_step": 0}, "max_step must be"),
        ({"max_step": None}, "either max_step or num_steps"),
        ({"num_steps": 3}, "either max_step or num_steps"),
        ({"max_step": 1e-12}, "too many"),
        ({"covariates": [1, 2]}, "go together"),
        ({"covariates": [1, 2], "covariate_times": [0.5, 2]}, "cover times 0.5 to 2.0"),
        ({"covariates": [1, 2], "covariate_times": [0, 1.9]}, "runs from 0.0 to 2.0"),
        ({"covariates": [1, 2], "covariate_times": [2, 0]}, "covariate_times must increase"),
        ({"covariates": {"a": [1]}, "covariate_times": [0, 2]}, r"\['a'\] has shape \(1,\)"),
        ({"covariates": [1, np.nan], "covariate_times": [0, 2]}, "missing or infinite at time 2"),
    ],
)
def test_bad_grids_are_explained(options, message):
    with pytest.raises(ValueError, match=message):
        smcjax.time_grid(**{"times": [1, 2], "start": 0, "max_step": 0.5, **options})

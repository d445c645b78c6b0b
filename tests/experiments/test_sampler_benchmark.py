"""The arithmetic of `smcjax benchmark samplers`, and the exact answers that it judges by."""

import jax
import numpy as np
from scipy import integrate, stats

from smcjax.experiments.benchmarks import _series_samplers as series
from smcjax.experiments.benchmarks._efficiency import Runs, add_comparison, measure
from smcjax.experiments.report import Report
from smcjax.experiments.timing import _covered


def test_the_cost_is_squared_error_times_median_seconds_over_the_first_rows():
    report = Report("")
    runs = {"ours": Runs([9.0, 11.0, 9.0], [1, 2, 90]), "theirs": Runs([13.0, 7.0], [4, 4])}
    add_comparison(report, "", 10.0, runs)
    assert report.tables[0].rows[1][-1].value == 9 * 4 / (1 * 2)


def test_the_first_run_is_dropped_and_nested_compiling_counts_once():
    calls = iter(range(4))
    assert measure(lambda key: next(calls), jax.random.key(0), 3).estimates == [1, 2, 3]
    assert _covered([(1.0, 5.0), (2.0, 3.0), (4.0, 6.0), (8.0, 9.0)]) == 6


def test_the_grid_gives_the_likelihood_of_one_return():
    model = series.VOLATILITY
    state = stats.norm(model.mu, model.sigma / np.sqrt(1 - model.phi**2))
    density = integrate.quad(lambda x: state.pdf(x) * stats.norm.pdf(0.7, 0, np.exp(x / 2)), -9, 9)
    np.testing.assert_allclose(series._on_a_grid(np.array([0.7])), np.log(density[0]), rtol=1e-6)

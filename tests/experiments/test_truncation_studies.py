import sys

import command_line
import numpy as np
import pytest
from monte_carlo import assert_estimate
from scipy import integrate, stats

from smcjax.experiments.benchmarks import dhaka
from smcjax.experiments.catalog import dhaka_cholera, sirs_cholera
from smcjax.experiments.dataset import Dataset
from smcjax.experiments.papers import truncation_toy
from smcjax.experiments.tables import read_table


def by_quadrature(sigma, n, cap):
    def moment(order):
        def integrand(x):
            log_proposal = stats.norm.logpdf(x, 0, sigma)
            log_weight = min(stats.norm.logpdf(x) - log_proposal, np.log(cap))
            return 2 * np.exp(order * log_weight + log_proposal)

        return integrate.quad(integrand, 0, 30, points=[1, 2, 4, 8], epsabs=1e-11, limit=200)[0]

    return moment(1) - 1, (moment(2) - moment(1) ** 2) / n


@pytest.mark.parametrize("sigma", [0.4, 0.5**0.5, 0.75, 0.9])
def test_the_toy_closed_forms_match_quadrature(sigma):
    closed = truncation_toy.truncated_moments(sigma, 200, 0.438)
    np.testing.assert_allclose(closed, by_quadrature(sigma, 200, 200**0.438), rtol=1e-5, atol=1e-8)
    exact = by_quadrature(sigma, 200, np.inf)[1] if sigma > 0.71 else np.inf
    if sigma != 0.5**0.5:  # rounding decides which side of the asymptote that is
        np.testing.assert_allclose(truncation_toy.plain_variance(sigma, 200), exact, rtol=1e-5)


@pytest.mark.slow
def test_the_toy_simulation_matches_quadrature(tmp_path):
    summary = command_line.summary("reproduce", "truncation-toy", "--out", tmp_path)
    for row in summary["truncated"]:
        exact = by_quadrature(row["sigma"], 1000, 1000**0.5)
        limits = {"simulated_bias": 0.15 * exact[1] ** 0.5, "simulated_variance": 0.3 * exact[1]}
        for (name, within), value in zip(limits.items(), exact, strict=True):
            assert_estimate(row[name]["value"], value, row[name]["error"], within=within)
    assert (tmp_path / "figure_1.png").is_file()


@pytest.mark.slow
@pytest.mark.full_size
def test_guiding_and_truncating_cuts_the_cholera_variance_tenfold(tmp_path):
    summary = command_line.summary("reproduce", "cholera", "--out", tmp_path)
    assert summary["variance_ratio"]["100"] > 10
    bias = {method: cell["value"] for method, cell in summary["bias"]["100"].items()}
    assert bias["n^1/4"] < bias["n^1/2"] < bias["none"]
    assert (tmp_path / "figure_2a.png").is_file()


def real_dhaka(folder, deaths="dhaka_cholera.csv"):
    covariates = f"data.covariates={folder / 'dhaka_covariates.csv'}"
    return "run", "dhaka_cholera", "--data", folder / deaths, "--set", covariates


@pytest.mark.slow
@pytest.mark.parametrize("bits", ["float32", "float64"])
def test_the_dhaka_likelihood_is_the_published_one(shared_data, bits):
    summary = command_line.summary(*real_dhaka(shared_data), "--set", f"precision={bits}")
    assert summary["num_observations"] == 600
    assert abs(summary["log_likelihood"] + 3748.6) < 2.5


def test_the_invented_covariates_have_the_published_seasons_and_trend(shared_data):
    published = read_table(shared_data / "dhaka_covariates.csv", gaps="ignore")
    invented = dhaka_cholera.invented_covariates(1901)
    columns = ["time", "trend", *dhaka_cholera.SEASON_COLUMNS]
    np.testing.assert_allclose(invented[columns], published[columns][:1001], atol=1e-8)


def test_dated_rows_are_placed_in_each_model_s_time():
    dates = np.array(["1891-03-01", "1891-04-01"], "datetime64[D]")
    covariates = dhaka_cholera.invented_covariates(1892)
    data = Dataset(
        np.ones(2), times=1891 + np.array([2, 3]) / 12, labels=dates, covariates=covariates
    )
    grid = dhaka_cholera.build(dhaka_cholera.Parameters(), data).grid
    np.testing.assert_allclose(12 * (grid.nodes[:, [0, -1]] - 1891), [[2, 3], [3, 4]])
    np.testing.assert_allclose(
        sirs_cholera.build(sirs_cholera.Parameters(), data).grid.times, [2, 3]
    )


def test_dhaka_files_that_do_not_fit_are_refused(tmp_path):
    deaths, covariates = tmp_path / "dhaka_cholera.csv", tmp_path / "dhaka_covariates.csv"
    deaths.write_text("time,deaths\n1891.25,100\n1891.5,200\n1891.75,150\n")
    assert "data.covariates" in command_line.refusal("run", "dhaka_cholera", "--data", deaths)
    dhaka_cholera.invented_covariates(1891.6).to_dataframe().to_csv(covariates, index=False)
    assert "Extend the covariates" in command_line.refusal(*real_dhaka(tmp_path))


@pytest.mark.slow
def test_the_benchmark_runs_without_pypomp(monkeypatch):
    monkeypatch.setitem(sys.modules, "pypomp", None)
    monkeypatch.setattr(dhaka, "REPEATS", {50: 1})
    monkeypatch.setattr(dhaka, "MONTHS", 12)
    outcome = command_line.invoke("benchmark", "dhaka")
    assert outcome.status == 0
    assert "12 months, simulated" in outcome.stdout
    assert "left out" in outcome.stdout

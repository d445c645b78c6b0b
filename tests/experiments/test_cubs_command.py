import numpy as np
import pandas as pd
import pytest
from command_line import refusal, summary
from monte_carlo import assert_estimate

from smcjax.experiments.methods.cubs import _extended
from smcjax.experiments.papers import cubs_poisson, tokyo

CONFIG = """
[data]
path = "rain.csv"
column = "wet"
time = "day"
[model]
name = "dglm"
family = "binomial"
trials = "n"
[model.level]
variance = { inverse_gamma = [3, 0.02] }
[method]
name = "cubs"
"""


@pytest.fixture
def config(tmp_path):
    rows = [f"{day},{6 + day % 3 - 1},20" for day in range(1, 21)] + ["21,,20", "22,,200"]
    rows[4] = "5,,"
    (tmp_path / "rain.csv").write_text("\n".join(["day,wet,n", *rows]))
    (tmp_path / "rain.toml").write_text(CONFIG)
    return tmp_path / "rain.toml"


def test_a_file_with_a_gap_is_fitted_and_its_last_rows_forecast(config, tmp_path):
    result = summary("run", config, "--out", tmp_path / "out")
    assert (result["num_observations"], result["num_missing"]) == (22, 3)
    assert result["posterior"]["level_variance"]["r_hat"] < 1.02
    fitted, future = (pd.read_csv(tmp_path / f"out/{name}.csv") for name in ("fitted", "forecast"))
    assert np.all(((fitted["2.5%"] < 6) & (fitted["97.5%"] > 6)).drop(4))
    assert future["time"].tolist() == [21, 22]
    assert np.all((future["2.5%"] < [6, 60]) & (future["97.5%"] > [6, 60]))
    assert future["2.5%"][1] > 20
    assert {path.stem for path in (tmp_path / "out").glob("*.png")} == {
        "fitted",
        "forecast",
        "traces",
    }


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("model.trials=5", "above its number of trials"),
        ("model.exposure=2", "not a key of the binomial family"),
        ("model.level=", "no component"),
        ("model.level.variance=-1", "non-negative"),
        ("model.level.variance={ normal = [0, 1] }", "allows negative values"),
        ("model.level.variance={}", "should name one prior"),
        ("model.level.varience=1", "model.level.varience is not a known key"),
        ('model.regression.covariates=["x"]', "'x'"),
        ("model.seasonal.period=1000000", "Reduce model.seasonal.period"),
        ("method.forecast=3", "23 time steps"),
        ("method.moments=solved", "moments is for kernel"),
        ("method.num_samples=2000000000", "method.num_samples"),
        ("method.num_chains=1e9", "Reduce method.num_chains"),
    ],
)
def test_wrong_settings_are_refused(config, setting, message):
    assert message in " ".join(refusal("run", config, "--set", setting).split())


def test_a_forecast_carries_on_numbers_days_and_months():
    np.testing.assert_array_equal(_extended(np.array([1.0, 1.5]), 4), [1, 1.5, 2, 2.5])
    for dates in (
        ["2020-01-30", "2020-01-31", "2020-02-01"],
        ["2020-01-15", "2020-02-15", "2020-03-15"],
    ):
        expected = np.array(dates, "datetime64[s]")
        np.testing.assert_array_equal(_extended(expected[:2], 3), expected)


def test_the_grid_posterior_of_tokyo_has_the_reference_values(shared_data):
    table = pd.read_csv(shared_data / "tokyo_rainfall.csv")
    exact = tokyo.exact_posterior(table["y"], table["n"])
    np.testing.assert_allclose(
        list(exact.values()), [0.0528, 0.0362, 0.0103, 0.0438, 0.1463], rtol=5e-3
    )


@pytest.mark.slow
def test_the_runoff_model_mixes_on_the_cotter_river(shared_data):
    result = summary("run", "dglm_runoff", "--data", shared_data / "cotter_monthly.csv")
    assert result["num_missing"] == 2
    assert max(row["r_hat"] for row in result["posterior"].values()) < 1.01
    assert result["worst_fitted_r_hat"] < 1.01


@pytest.mark.slow
def test_the_tokyo_study_says_that_it_simulates_and_meets_its_grid(tmp_path):
    result = summary("reproduce", "tokyo", "--out", tmp_path / "out")
    assert any("simulated" in note for note in result["notes"])
    mean = result["adaptive"]["mean"]
    assert_estimate(mean["value"], result["exact"]["mean"], mean["error"], within=0.012)


@pytest.mark.slow
@pytest.mark.full_size
def test_the_poisson_study_makes_its_table_and_figures(tmp_path, monkeypatch):
    monkeypatch.setattr(cubs_poisson, "KERNELS", ("I",))  # each kernel is a long compilation
    result = summary("reproduce", "cubs-poisson", "--out", tmp_path / "out")
    row = dict(zip(result["tables"][0]["columns"], result["tables"][0]["rows"][0], strict=True))
    assert 0.1 < row["RMSE θ"]["value"] < 0.4
    assert (tmp_path / "out/figure_1.png").exists()

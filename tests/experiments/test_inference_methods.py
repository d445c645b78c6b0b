import command_line
import numpy as np
import pandas as pd
import pytest
from monte_carlo import assert_estimate


def settings(*pairs):
    return [part for pair in pairs for part in ("--set", pair)]


@pytest.mark.slow
def test_smooth_stores_bands_a_forecast_and_a_figure(tmp_path):
    small = settings("data.simulate=60", "method.num_particles=200", "method.forecast=3")
    summary = command_line.summary("run", "smooth_volatility", *small, "--out", tmp_path)
    bands, arrays = pd.read_csv(tmp_path / "smoothed.csv"), np.load(tmp_path / "arrays.npz")
    np.testing.assert_allclose(bands["state mean"], arrays["paths"].mean(axis=1), atol=1e-5)
    assert summary["status"] == "OK" and 0 < summary["move_rate"] < 1
    assert pd.read_csv(tmp_path / "forecast.csv")["ahead"].tolist() == [1, 2, 3]
    assert (tmp_path / "smooth.png").stat().st_size > 10_000


@pytest.mark.slow
def test_fit_climbs_from_the_config_and_stores_its_trace(tmp_path):
    small = settings("data.simulate=60", 'method.estimate=["coefficients"]', "method.num_steps=100")
    summary = command_line.summary("run", "fit_polio", *small, "--out", tmp_path)
    trace = pd.read_csv(tmp_path / "trace.csv")
    assert len(trace) == 100 and summary["log_likelihood"] > trace["log_likelihood"][0]
    assert len(summary["standard_errors"]["coefficients"]) == 6 and summary["remaining_gain"] < 1
    assert (tmp_path / "fit.png").exists()


@pytest.mark.slow
def test_fit_reports_the_best_start():
    small = settings("data.simulate=30", "method.num_steps=3", "method.standard_errors=false")
    summary = command_line.summary("run", "fit_volatility", *small, "--set", "method.num_starts=3")
    assert len(set(summary["log_likelihood_by_start"])) == 3
    assert summary["log_likelihood"] == max(summary["log_likelihood_by_start"])


@pytest.mark.slow
def test_pmmh_returns_the_prior_when_nothing_is_observed(tmp_path):
    (tmp_path / "empty.csv").write_text("y\nNA\nNA\n")
    prior = settings("method.priors.noise_variance={uniform=[14000, 20000]}", "data.column=y")
    summary = command_line.summary(
        "run", "pmmh_local_level", "--data", tmp_path / "empty.csv", *prior, "--out", tmp_path / "r"
    )
    noise = summary["posterior"]["noise_variance"]
    assert_estimate(noise["mean"], 17_000, noise["mcse"], within=400)
    assert summary["num_particles"] == 10 and (tmp_path / "r" / "traces.png").exists()


@pytest.mark.parametrize(
    ("config", "setting", "message"),
    [
        ("fit_polio", 'method.estimate=["rho"]', "has no parameter 'rho'"),
        ("fit_polio", 'method.estimate=["num_harmonics"]', "not a real number"),
        ("fit_polio", "method.bounds.phi={high=0.5}", "not strictly inside"),
        ("fit_polio", "method.bounds.mu={low=0}", "method.bounds.mu is not among"),
        ("fit_consett", "method.start_box.size=[1,2]", "start_box.size is not among"),
        ("profile_consett", "method.values=[0.1,0.2]", "at least 6 different"),
        ("fit_polio", "model.num_harmonics=1", "has 6 numbers, but needs 4"),
        ("pmmh_local_level", "method.priors.noise_variance={beta=[1,1]}", "set method.bounds"),
        ("pmmh_local_level", "method.priors.noise_variance=3", "one key of normal"),
    ],
)
def test_a_wrong_key_is_named(config, setting, message, tmp_path):
    (tmp_path / "counts.csv").write_text("cases\n1\n0\n3\n")
    data = "--data", tmp_path / "counts.csv"
    refusal = command_line.refusal("run", config, *data, "--set", setting)
    assert message in " ".join(refusal.split())


@pytest.mark.slow
@pytest.mark.full_size
def test_a_profile_of_a_count_model_resumes_after_an_interruption(tmp_path, monkeypatch):
    def stop_in_the_profile(title):
        def show(done, total):
            if title == "Profile":
                raise KeyboardInterrupt

        return show

    command = "run", "profile_consett", *settings("method.num_particles=300"), "--out", tmp_path
    with monkeypatch.context() as patch:
        patch.setattr("smcjax.experiments.running.execution.progress", stop_in_the_profile)
        assert command_line.invoke(*command).status != 0
    assert (tmp_path / "checkpoint-2.npz").exists()
    summary = command_line.summary(*command, "--resume")
    low, high = summary["interval"]
    assert summary["algorithm"] == "iterated_filtering"
    assert 0.035 < low < summary["params"]["reporting_rate"] < high < 0.085
    assert len(pd.read_csv(tmp_path / "profile.csv")) == 11 and (tmp_path / "profile.png").exists()


@pytest.mark.slow
def test_pmmh_stores_paths_and_a_forecast_past_the_time_grid(tmp_path):
    (tmp_path / "run.toml").write_text(
        '[data]\nsimulate = 8\n[model]\nname = "consett_measles"\n[method]\nname = "pmmh"\n'
        "num_particles = 100\nnum_samples = 10\nnum_warmup = 10\nforecast = 3\nkeep_paths = true\n"
        "[method.priors]\ntransmission = { log_normal = [1.3, 0.1] }\n"
    )
    command_line.summary("run", tmp_path / "run.toml", "--out", tmp_path / "r")
    arrays = np.load(tmp_path / "r" / "arrays.npz")
    assert arrays["paths.S"].shape == (4, 10, 8) and arrays["forecast.y"].shape == (3, 40)
    assert (arrays["forecast.state.S"][0] <= arrays["paths.S"][..., -1].ravel()).all()
    assert pd.read_csv(tmp_path / "r" / "forecast.csv")["time"].tolist() == [8, 9, 10]


@pytest.mark.slow
def test_a_fit_at_its_bound_says_so_in_place_of_a_standard_error(tmp_path):
    (tmp_path / "few.csv").write_text("y\n10\n13\n17\n18\n15\n")
    summary = command_line.summary("run", "fit_local_level", "--data", tmp_path / "few.csv")
    assert summary["at_bound"] == ["noise_variance"]
    assert summary["standard_errors"]["level_variance"] == pytest.approx(8.75 / 2**0.5, rel=0.15)
    assert any("noise_variance is at its bound" in text for text in summary["warnings"])

"""The deconvolution configs and studies."""

import command_line
import jax
import numpy as np
import pandas as pd
import pytest
from monte_carlo import assert_estimate
from scipy import stats

from smcjax.experiments.papers import _deconvolution as trials
from smcjax.experiments.papers import deconvolution as study
from smcjax.experiments.study import Study

slow = pytest.mark.slow


@pytest.mark.slow
def test_complex_samples_from_two_columns_of_a_file(tmp_path):
    rng = np.random.default_rng(0)
    sent = rng.choice([-1.0, 1.0], 41)
    y = 1j * sent[1:] + 0.4 * sent[:-1] + 0.05 * rng.normal(size=(40, 2)) @ [1, 1j]
    pd.DataFrame({"i": y.real, "q": y.imag}).to_csv(tmp_path / "y.csv", index=False)
    (tmp_path / "run.toml").write_text(
        '[data]\npath = "y.csv"\ncolumn = ["i", "q"]\n'
        '[model]\nname = "blind_deconvolution"\nalphabet = "pam2"\norder = 1\n'
        "noise_variance = 0.005\nchannel_mean = [[0, 1], [0, 0]]\nchannel_covariance = 1.0\n"
        '[method]\nname = "deconvolve"\nnum_particles = 100\n'
    )
    summary = command_line.summary("run", tmp_path / "run.toml", "--out", tmp_path / "out")
    taps = [complex(tap["real"], tap["imag"]) for tap in summary["channel_mean"]]
    np.testing.assert_allclose(taps, [1j, 0.4], atol=0.05)
    np.testing.assert_array_equal(pd.read_csv(tmp_path / "out/symbols.csv").final_real, sent[1:])


@pytest.mark.parametrize(
    ("setting", "named"),
    [
        ("model.alphabet=[1, 1]", "model.alphabet"),
        ("model.alphabet=qam8", "square"),
        ("model.alphabet=morse", "model.alphabet"),
        ("model.noise_variance=0", "model.noise_variance"),
        ("model.channel=[1.0]", "channel"),
        ("method.threshold={weight_quantile=0.5}", "threshold"),
    ],
)
def test_bad_settings_are_named(setting, named):
    assert named in command_line.refusal("run", "deconvolution", "--set", setting)


@slow
def test_the_qpsk_config_finds_the_symbols_and_the_noise():
    summary = command_line.summary("run", "deconvolution_qpsk")
    assert summary["final_errors"] <= 3
    # The noise variance is drawn given 40 complex samples, and then only reweighted.
    assert_estimate(summary["noise_variance"], 0.1, 0.1 / np.sqrt(40), within=0.07)


@slow
def test_rejection_control_rescues_runs_that_rejuvenation_loses():
    sequences = trials.simulate(jax.random.key(0), study.MODEL, study.TAPS, 200, 100)
    quiet = Study(progress=lambda label: lambda done, total: None)
    table = []
    for rejection, count in ((True, 40), (False, 200)):
        outcome = study.compare(study.Method(rejection, 100), trials.first(sequences, count), quiet)
        lost = np.sum(outcome.errors(3) > 30)
        table.append([lost, count - lost])
    assert stats.fisher_exact(table, alternative="less").pvalue < 0.01
    assert_estimate(table[1][0], 38, np.sqrt(200 * 0.19 * 0.81), within=25)

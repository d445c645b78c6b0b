"""The configs of SMC² and the particle chains. Their examples run with all the others."""

import numpy as np
import pandas as pd
import pytest
from command_line import invoke

from smcjax.experiments import read_run


def test_smc2_refuses_a_prior_that_the_model_would_cut():
    outcome = invoke("run", "smc2_volatility", "--set", "method.priors.sigma={normal=[0, 1]}")
    assert outcome.status == 2 and "method.priors.sigma reaches beyond" in outcome.stderr


def test_particle_gibbs_refuses_a_single_particle():
    outcome = invoke("run", "gibbs_volatility", "--set", "method.num_particles=1")
    assert outcome.status == 2 and "method.num_particles" in outcome.stderr


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pmmh", "particle_gibbs"])
def test_a_particle_chain_takes_a_panel_and_thins(method, tmp_path):
    rows = [("a", t, np.sin(t)) for t in range(6)] + [("b", t, np.cos(t)) for t in range(3)]
    pd.DataFrame(rows, columns=["site", "year", "y"]).to_csv(tmp_path / "y.csv", index=False)
    (tmp_path / "run.toml").write_text(
        f"""
        data = {{ path = "y.csv", unit = "site", time = "year", column = "y" }}
        model = {{ name = "local_level", level_variance = 0.3, noise_variance = 0.3 }}
        [method]
        name = "{method}"
        priors.noise_variance = {{ inverse_gamma = [3, 1] }}
        per_unit = ["noise_variance"]
        num_particles = 50
        num_samples = 40
        num_warmup = 20
        thin = 3
        """
    )
    outcome = invoke("run", tmp_path / "run.toml", "--out", tmp_path / "out")
    assert outcome.status == 0, outcome.stderr
    draws = read_run(tmp_path / "out").arrays["draws.noise_variance"]
    assert draws.shape == (4, 40, 2)
    if method == "particle_gibbs":
        smoothed = pd.read_csv(tmp_path / "out" / "smoothed.csv")
        assert list(smoothed["unit"]) == list("aaaaaabbb") and smoothed.notna().all(axis=None)

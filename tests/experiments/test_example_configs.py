"""Every example config runs by name, from any folder: at a small size, and as it stands."""

import tomllib

import pytest
from command_line import invoke, settings
from project import ROOT

from smcjax.experiments import read_run
from smcjax.experiments.config import examples

pytestmark = pytest.mark.slow
each_example = pytest.mark.parametrize("name", examples())

CHAINS = {"num_samples": 40, "num_warmup": 20}
SMALL_METHODS = {
    "cubs": CHAINS,
    "particle_gibbs": CHAINS,
    "pmmh": CHAINS,
    "fit": {"num_particles": 100, "num_steps": 10},
    "profile": {"num_particles": 100, "num_steps": 10, "profile_steps": 4},
    "sqmc": {"num_particles": 128},
}
FEW_ROWS = 48


def small(name):
    """The settings that shrink an example, and change nothing else."""
    config = tomllib.loads((ROOT / "configs" / f"{name}.toml").read_text(encoding="utf-8"))
    sizes = SMALL_METHODS.get(config["method"]["name"], {"num_particles": 200})
    changes = [f"method.{key}={size}" for key, size in sizes.items()]
    if config["data"].get("simulate", 0) > FEW_ROWS:
        changes.append(f"data.simulate={FEW_ROWS}")
    return settings(*changes)


def run_example(name, *changes):
    outcome = invoke("run", name, *changes, "--out", "out")
    assert outcome.status == 0, outcome.stderr
    run = read_run("out")
    assert run.values["num_observations"] > 0
    assert run.tables
    return run


@pytest.mark.example
@each_example
def test_example_runs_at_a_small_size(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_example(name, *small(name))
    assert list(tmp_path.glob("out/*.png"))


@pytest.mark.full_size
@each_example
def test_example_runs_without_a_warning(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_example(name).values["warnings"] == []
    assert list(tmp_path.glob("out/*.png"))

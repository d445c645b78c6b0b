"""Every example config runs as it stands, by name, from any folder."""

import pytest
from command_line import invoke

from smcjax.experiments import read_run
from smcjax.experiments.config import examples


@pytest.mark.slow
@pytest.mark.parametrize("name", examples())
def test_example_runs_without_a_warning(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = invoke("run", name, "--out", "out")
    assert outcome.status == 0, outcome.stderr
    run = read_run("out")
    assert run.values["num_observations"] > 0
    assert run.values["warnings"] == []
    assert run.tables
    assert list(tmp_path.glob("out/*.png"))

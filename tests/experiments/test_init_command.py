"""`smcjax init` writes files that run as they are."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from command_line import invoke, refusal, summary

from smcjax.experiments.config import examples, load_config
from smcjax.experiments.options import parse
from smcjax.experiments.plugins import METHODS, MODELS


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_model_file_and_its_config_run_and_are_never_overwritten():
    assert invoke("init", "study/run.toml", "--model-file", "study/mine.py").status == 0
    assert summary("run", "study/run.toml")["num_observations"] == 200
    assert "never overwritten" in refusal("init", "other.toml", "--model-file", "study/mine.py")
    assert not Path("other.toml").exists()


def test_a_file_of_prices_gets_its_column_and_its_transform():
    prices = 100 * np.exp(np.cumsum(np.random.default_rng(0).normal(0, 0.01, 200)))
    Path("p.csv").write_text("Volume,Close\n" + "".join(f"7,{p}\n" for p in prices))
    invoke("init", "deep/run.toml", "--model", "stochastic_volatility", "--data", "p.csv")
    config = load_config(Path("deep/run.toml"))
    assert config.data.path.samefile("p.csv")
    assert (config.data.column, config.data.transform) == ("Close", ["percent_log_return"])
    assert (config.model, config.method) == ({"name": "stochastic_volatility"}, {"name": "fit"})


@pytest.mark.parametrize("model", MODELS.names())
def test_every_model_gets_a_config_whose_commented_defaults_are_valid_too(model):
    assert invoke("init", "--model", model).status == 0
    load_config(Path("run.toml"))
    tables = Path("run.toml").read_text(encoding="utf-8").partition("\n[model]")[2]
    uncommented = re.sub(r"(?m)^# (\w+ = )", r"\1", tables.partition("# To repeat")[0])
    values = tomllib.loads(f"[model]{uncommented}")
    parse(MODELS.load(values["model"].pop("name")).Parameters, values["model"])
    parse(METHODS.load(values["method"].pop("name")).Options, values["method"])


def test_the_line_that_lists_an_example_is_a_whole_sentence():
    lines = [path.read_text(encoding="utf-8").partition("\n")[0] for path in examples().values()]
    assert [line for line in lines if not re.fullmatch(r"# .*\.", line)] == []

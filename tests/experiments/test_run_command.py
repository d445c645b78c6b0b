"""`smcjax run` on one series: its answer, its options and its folder."""

import json
import runpy
import types

import jax
import numpy as np
import pandas as pd
import pytest
import small_project
from command_line import invoke, refusal, settings, summary
from monte_carlo import assert_estimate
from numpy.testing import assert_allclose, assert_array_equal

import smcjax
from smcjax.experiments import read_run
from smcjax.experiments.report import Estimate


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """One run with a folder, on data whose column name would be a formula, markup or maths."""
    config = small_project.write(tmp_path_factory.mktemp("project"))
    name = "=1+1 [/red] $\\bad{$ \x1b[2J"
    config.with_name("river.csv").write_text(small_project.DATA.replace("flow", name))
    out = config.parent / "out"
    arguments = ["run", config, "--set", "data.column=2", "--out", out]
    outcome = invoke(*arguments)
    assert outcome.status == 0, outcome.stderr
    return types.SimpleNamespace(config=config, out=out, arguments=arguments, outcome=outcome)


@pytest.fixture
def config(tmp_path):
    return small_project.write(tmp_path)


def test_result_is_the_librarys_for_the_documented_key(stored):
    model = runpy.run_path(stored.config.with_name("decay.py"))["Decay"](phi=0.6)
    _, key = jax.random.split(jax.random.key(3))
    direct = smcjax.particle_filter(key, model, small_project.Y, 200)
    run = read_run(stored.out)
    assert_allclose(run.values["log_likelihood"], direct.log_likelihood, rtol=1e-5)
    assert_allclose(run.arrays["ess"], direct.ess, rtol=1e-4)
    assert (run.values["num_observations"], run.values["num_missing"]) == (6, 1)
    assert (
        str(Estimate(*(run.values[f"log_likelihood{s}"] for s in ("", "_error"))))
        in stored.outcome.stdout
    )


def test_folder_holds_provenance_arrays_a_table_and_a_plot(stored):
    names = {file.name for file in stored.out.iterdir()}
    assert names == {"summary.json", "arrays.npz", "steps.csv", "filter.png"}
    values = json.loads((stored.out / "summary.json").read_text())
    assert (values["format_version"], values["seed"], values["precision"]) == (1, 3, "float32")
    assert values["versions"]["jax"] == jax.__version__
    assert values["device"]["platform"] == jax.default_backend()
    assert values["config"]["method"]["resampler"] == "systematic"
    steps = pd.read_csv(stored.out / "steps.csv")
    assert steps.time[0] == "2024-03-01"
    assert_array_equal(steps.y, small_project.Y)
    assert_allclose(steps.log_likelihood_increment.sum(), values["log_likelihood"], rtol=1e-5)


def test_text_from_the_file_stays_text_in_the_terminal(stored):
    assert "=1+1 [/red] $\\bad{$ \\x1b[2J" in stored.outcome.stdout
    assert "\x1b" not in stored.outcome.stdout


def test_an_earlier_run_is_never_overwritten(stored):
    before = {file: file.read_bytes() for file in stored.out.iterdir()}
    assert "holds an earlier run" in refusal(*stored.arguments)
    assert "seed was 3, not 4" in refusal(*stored.arguments, "--resume", "--set", "seed=4")
    assert summary(*stored.arguments, "--resume") == json.loads(before[stored.out / "summary.json"])
    assert {file: file.read_bytes() for file in stored.out.iterdir()} == before
    assert "is not empty" in refusal(*stored.arguments[:-1], stored.config.parent)
    assert "is a file" in refusal(*stored.arguments[:-1], stored.config)


def test_a_failed_run_exits_with_1_and_names_the_line(config):
    model = config.with_name("decay.py")
    model.write_text("print('loading')\n" + small_project.MODEL)
    values = summary("run", config, "--set", "model.noise_sd=0.0", status=1)
    assert values["log_likelihood"] is None
    assert (values["status"], values["failed_at"]) == ("MODEL_NAN", 0)
    assert "line 2 of" in values["failure"]


def test_rejection_control_agrees_with_kalman(config):
    changes = settings(
        "method.name=rejection_control",
        "method.schedule={every=2}",
        'method.threshold={fixed_thresholds=[-3,-4.5,-8],by="checkpoint"}',
        "method.paths=true",
        "precision=float64",
    )
    values = summary("run", config, *changes, "--out", config.parent / "out")
    exact = small_project.exact().log_likelihood
    assert_estimate(values["log_likelihood"], exact, values["log_likelihood_error"], within=0.5)
    assert values["num_checkpoints"] == 3
    assert values["attempts"] > 200
    paths = read_run(config.parent / "out").arrays["paths"]
    assert (paths.shape, paths.dtype) == ((6, 200), np.float64)
    assert not jax.config.jax_enable_x64


class Called(BaseException):
    """Ends a run with the arguments of the library call."""


def library_call(monkeypatch, method, *arguments):
    def record(*positional, **keywords):
        raise Called(positional, keywords)

    monkeypatch.setattr(smcjax, method, record)
    with pytest.raises(Called) as call:
        invoke("run", *arguments, "--set", f"method.name={method}")
    return call.value.args


def assert_same(given, expected):
    assert jax.tree.structure(given) == jax.tree.structure(expected)
    jax.tree.map(assert_array_equal, given, expected)


@pytest.mark.parametrize(
    ("method", "key", "text", "expected"),
    [
        ("particle_filter", "resampler", "residual", lambda: "residual"),
        ("particle_filter", "generator", "threefry2x32", lambda: "threefry2x32"),
        ("particle_filter", "schedule", "never", smcjax.never),
        ("particle_filter", "schedule", "always", lambda: smcjax.every(1)),
        ("particle_filter", "schedule", "{ess_below=0.3}", lambda: smcjax.ess_below(0.3)),
        ("particle_filter", "schedule", "{at_times=[2,5]}", lambda: smcjax.at_times([2, 5])),
        (
            "particle_filter",
            "schedule",
            "{cv2_geometric={first=2,growth=1.5}}",
            lambda: smcjax.cv2_geometric(2.0, 1.5),
        ),
        (
            "particle_filter",
            "truncation",
            "{power=0.4,sharpness=3}",
            lambda: smcjax.truncate(0.4, sharpness=3),
        ),
        (
            "rejection_control",
            "schedule",
            "{cv2_power={offset=1,scale=2,power=0.3}}",
            lambda: smcjax.cv2_power(1.0, 2.0, 0.3),
        ),
        (
            "rejection_control",
            "threshold",
            "{weight_mix=[0.2,0.5,0.3]}",
            lambda: smcjax.weight_mix(0.2, 0.5, 0.3),
        ),
        (
            "rejection_control",
            "threshold",
            '{weight_quantile=[0.2,0.4],by="time"}',
            lambda: smcjax.weight_quantile([0.2, 0.4], by="time"),
        ),
        (
            "rejection_control",
            "threshold",
            "{fixed_thresholds=[-inf,-2]}",
            lambda: smcjax.fixed_thresholds([-np.inf, -2]),
        ),
        ("rejection_control", "partial", "true", lambda: True),
        ("rejection_control", "pilot", "true", lambda: True),
        ("rejection_control", "lanes", "7", lambda: 7),
        ("rejection_control", "max_attempts", "900", lambda: 900),
    ],
)
def test_option_reaches_the_library(config, monkeypatch, method, key, text, expected):
    _, keywords = library_call(monkeypatch, method, config, "--set", f"method.{key}={text}")
    assert_same(keywords[key], expected())


def test_proposal_wraps_the_model(config, monkeypatch):
    def system(proposal):
        data = ["--data", config.with_name("river.csv"), "--set", f"method.proposal={proposal}"]
        return library_call(monkeypatch, "particle_filter", "local_level", *data)[0][1]

    model = system("bootstrap")
    assert_same(system("guided"), smcjax.guided(model))
    assert_same(system("auxiliary"), smcjax.auxiliary(model))
    assert_same(system("guided_auxiliary"), smcjax.auxiliary(smcjax.guided(model)))


def test_transforms_keep_every_row(config, monkeypatch):
    config.with_name("river.csv").write_text("flow\n100\n110\n99\n")
    transform = 'data.transform=["percent_log_return","demean"]'
    y = library_call(monkeypatch, "particle_filter", config, "--set", transform)[0][2]
    half_difference = 50 * (np.log(1.1) - np.log(0.9))
    assert_allclose(y, [np.nan, half_difference, -half_difference])


def test_a_function_in_the_users_file_takes_columns_and_lists(config, monkeypatch):
    config.with_name("river.csv").write_text("flow,rain\n1,0.5\n2,0.25\n")
    factory = "def wet(phi, rain, weights):\n    return Decay(phi=phi, noise_sd=rain @ weights)\n"
    config.with_name("decay.py").write_text(small_project.MODEL + factory)
    changes = settings(
        f"model.name={config.with_name('decay.py')}:wet",
        'model.rain={column="Rain"}',
        "model.weights=[2,8]",
    )
    assert library_call(monkeypatch, "particle_filter", config, *changes)[0][1].noise_sd == 3


def test_list_names_what_can_be_run():
    listed = summary("list")
    assert {"particle_filter", "rejection_control"} <= set(listed["methods"])
    assert "stochastic_volatility" in set(listed["models"]) & set(listed["configs"])
    assert all(text for kind in listed.values() for text in kind.values())
    assert "thumbtacks" in invoke("list").stdout


@pytest.mark.slow
def test_demo(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "runs/demo").mkdir(parents=True)
    printed = invoke("demo").stdout
    assert all(word in printed for word in ("log likelihood", "cv²", "ESS", "cost"))
    values = read_run(tmp_path / "runs/demo-2").values
    plain, controlled = values["plain_sis"], values["rejection_control"]
    for estimate in (plain["log_likelihood"], controlled["log_likelihood"]):
        # The reference has a Monte Carlo error of its own.
        error = np.hypot(estimate["error"], 0.03)
        assert_estimate(estimate["value"], -648.04, error, within=1)
    assert controlled["ess"] > plain["ess"]
    assert controlled["model_steps"] > plain["model_steps"]
    assert (tmp_path / "runs/demo-2/thumbtacks.png").stat().st_size > 10_000

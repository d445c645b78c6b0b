"""Replicates and grids, and what they keep between processes."""

import ipaddress
import json
import socket
import types

import numpy as np
import pandas as pd
import pytest
import small_project
from command_line import child, finish, settings, summary
from monte_carlo import assert_unbiased
from numpy.testing import assert_allclose
from scipy.special import logsumexp

GRID = settings(
    "batch.replicates=101",
    "batch.grid.phi={start=-0.4,stop=0.8,num=3}",
    "batch.grid.noise_sd=[0.7,1.5]",
)


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    config = small_project.write(tmp_path_factory.mktemp("project"))
    out = config.parent / "out"
    values = summary("run", config, *GRID, "--out", out)
    runs = pd.read_csv(out / "runs.csv")
    return types.SimpleNamespace(config=config, out=out, values=values, runs=runs)


def test_each_point_is_unbiased_against_kalman(grid):
    assert list(grid.runs.columns[:4]) == ["phi", "noise_sd", "replicate", "log_likelihood"]
    assert len(grid.runs) == grid.values["num_runs"] == 606
    assert set(grid.runs.status) == {"OK"}
    assert set(grid.runs.phi) == {-0.4, 0.2, 0.8}
    for point, runs in grid.runs.groupby(["phi", "noise_sd"]):
        exact = small_project.exact(*point).log_likelihood
        assert_unbiased(runs.log_likelihood, exact, within=0.15)


def test_profile_pools_the_likelihoods_and_finds_the_best_point(grid):
    profile = pd.read_csv(grid.out / "profile.csv", index_col=["phi", "noise_sd"])
    runs = grid.runs.groupby(["phi", "noise_sd"]).log_likelihood
    assert_allclose(profile.log_likelihood, runs.agg(logsumexp) - np.log(101), rtol=1e-6)
    relative_error = runs.agg(lambda logs: np.exp(logs).sem() / np.exp(logs).mean())
    assert_allclose(profile.standard_error, relative_error, rtol=1e-4)
    best = max(profile.index, key=lambda point: small_project.exact(*point).log_likelihood)
    assert tuple(grid.values["best"].values()) == best
    assert (grid.out / "profile.png").stat().st_size > 10_000


def test_a_failed_point_is_named_and_leaves_the_others(grid):
    changes = settings("batch.grid.noise_sd=[0.7,0]")
    values = summary("run", grid.config, *GRID, *changes, status=1)
    assert values["num_failed"] == 303
    assert "noise_sd = 0, replicate = 0" in values["failure"]
    assert_allclose(values["log_likelihood"], grid.values["log_likelihood"], rtol=1e-5)


@pytest.mark.slow
def test_replicates_of_partial_rejection_control(tmp_path):
    changes = settings(
        "batch.replicates=100",
        "method.name=rejection_control",
        "method.partial=true",
        "method.schedule={every=2}",
        "method.threshold={fixed_thresholds=-3}",
    )
    summary("run", small_project.write(tmp_path), *changes, "--out", tmp_path / "out")
    runs = pd.read_csv(tmp_path / "out/runs.csv")
    assert_unbiased(runs.log_likelihood, small_project.exact().log_likelihood, within=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("batch", [[], GRID], ids=["one run", "grid"])
def test_new_values_seed_and_data_reuse_the_compiled_programs(tmp_path, batch):
    config = small_project.write(tmp_path)
    variables = {"XDG_CACHE_HOME": tmp_path / "cache", "JAX_COMPILATION_CACHE_DIR": None}

    def run(*changes):
        with child("run", config, *batch, *settings(*changes), "--json", **variables) as process:
            outcome = finish(process)
        assert outcome.status == 0, outcome.stderr
        return json.loads(outcome.stdout), set((tmp_path / "cache/smcjax").iterdir())

    first, programs = run()
    config.with_name("river.csv").write_text(small_project.DATA.replace("1.9", "2.9"))
    second, later_programs = run("seed=4", "model.phi=0.5")
    assert second["log_likelihood"] != first["log_likelihood"]
    assert later_programs == programs != set()


@pytest.mark.slow
def test_two_processes_give_the_result_of_one(grid, tmp_path):
    # JAX connects the processes through the address of the machine's own name.
    if not ipaddress.ip_address(socket.gethostbyname(socket.gethostname())).is_loopback:
        pytest.skip("the host name does not resolve to loopback")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    cluster = {
        "JAX_COORDINATOR_ADDRESS": address,
        "JAX_COORDINATOR_BIND_ADDRESS": address,
        "JAX_NUM_PROCESSES": 2,
        "XDG_CACHE_HOME": tmp_path / "cache",
    }
    out = tmp_path / "out"
    command = [
        "run",
        grid.config,
        *GRID,
        "--distributed",
        "--device",
        "cpu",
        "--out",
        out,
        "--json",
    ]
    with (
        child(*command, **cluster, JAX_PROCESS_ID=0) as first,
        child(*command, **cluster, JAX_PROCESS_ID=1) as second,
    ):
        outcomes = finish(first), finish(second)
    for outcome in outcomes:
        assert outcome.status == 0, outcome.stderr
    assert json.loads(outcomes[0].stdout)["device"]["processes"] == 2
    assert not outcomes[1].stdout
    shared = pd.read_csv(out / "runs.csv").log_likelihood
    # Rounding may tip a rare resampling decision, after which that run differs.
    assert np.isclose(shared, grid.runs.log_likelihood, rtol=1e-5).mean() > 0.99

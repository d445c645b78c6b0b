"""`smcjax check-device`, and the counting behind `smcjax benchmark launches`."""

import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from command_line import invoke, refusal, summary

import smcjax
from smcjax.experiments import read_run
from smcjax.experiments.machine import launches, oracles
from smcjax.experiments.plugins import Plugins
from smcjax.experiments.report import Report

PROGRAM = """HloModule example

%fused (a: f32[4]) -> f32[4] {
  %a = f32[4]{0} parameter(0)
  %b = f32[4]{0} sine(%a)
  ROOT %c = f32[4]{0} add(%a, %b)
}

%cheap (a: f32[4]) -> f32[4] {
  ROOT %a = f32[4]{0} parameter(0)
}

%dear (a: f32[4]) -> f32[4] {
  %a = f32[4]{0} parameter(0)
  %b = f32[4]{0} fusion(%a), kind=kLoop, calls=%fused, metadata={op_name="f while(x)"}
  ROOT %c = f32[4]{0} copy(%b)
}

%step (a: f32[4]) -> f32[4] {
  %a = (s32[], /*index=1*/f32[4]{0}) parameter(0)
  %b = f32[4]{0} conditional(%i, %a, %a), branch_computations={%cheap, %dear}
  ROOT %c = f32[4]{0} while(%b), condition=%cheap, body=%dear
}

ENTRY %main (a: f32[4]) -> f32[4] {
  %a = f32[4]{0} parameter(0)
  %b = f32[4]{0} call(%a), to_apply=%dear
  ROOT %c = f32[4] while(%b), condition=%cheap, body=%step, x={"known_trip_count":{"n":"10"}}
}
"""


def test_loops_count_by_their_trips_and_branches_by_their_dearer_side():
    assert launches.count_launches(PROGRAM) == (2 + 10 * (2 + 2), 10, 10)


@pytest.mark.skipif(launches.has_cuda_compiler(), reason="the compiler is installed")
def test_without_the_compiler_the_benchmark_says_what_to_install():
    assert "pip install jax-cuda12-plugin" in refusal("benchmark", "launches")


def replace_check(monkeypatch, name, errors):
    monkeypatch.setitem(oracles.CHECKS, name, oracles.CHECKS[name]._replace(errors=errors))


def test_every_part_is_reported_whatever_fails(tmp_path, monkeypatch):
    def lost(key):
        raise RuntimeError("device lost")

    def timed(study):
        report = Report("Speed", notes=["Read the ratios."])
        report.add_table("Seconds", ["a"], [[1.5]])
        return report

    replace_check(monkeypatch, "resamplers", lost)
    replace_check(monkeypatch, "quantiles", lambda key: oracles.Errors([0.0, np.nan], 1e-3))
    replace_check(monkeypatch, "tempering", lambda key: oracles.Errors([0.0, -6e-3], 1e-3))
    monkeypatch.setattr(Plugins, "load", lambda *_: types.SimpleNamespace(run=timed))
    names = "resamplers", "quantiles", "kalman-filter", "tempering", "draws"
    only = [part for name in names for part in ("--only", name)]
    values = summary("check-device", *only, "--out", tmp_path, status=1)
    assert values["failed"] == ["resamplers", "quantiles", "tempering"]
    stored = read_run(tmp_path)
    assert [row[-1] for row in stored.tables[0].rows] == [False, True, False]
    assert stored.tables[1].title == "Speed. Seconds"
    assert "device lost" in stored.notes[0]


@pytest.mark.parametrize(
    ("excess", "failed", "too_noisy"),
    [
        (0.0, False, False),
        (np.log(1.15), True, False),
        (np.log(1e30) * (np.arange(oracles.RUNS) == 17), True, True),
    ],
    ids=["sound", "biased", "one huge weight"],
)
def test_a_faulty_sampler_fails(tmp_path, monkeypatch, excess, failed, too_noisy):
    keys = jax.random.split(jax.random.key(0), oracles.RUNS)

    def sampler(key, model, y, num_particles):
        result = smcjax.particle_filter(key, model, y, num_particles)
        added = jnp.sum(jnp.where(keys == key, excess, 0.0))
        return types.SimpleNamespace(log_likelihood=result.log_likelihood + added)

    replace_check(monkeypatch, "many-filters", functools.partial(oracles._unbiased, sampler))
    outcome = invoke("check-device", "--only", "many-filters", "--out", tmp_path)
    values = read_run(tmp_path).values
    assert outcome.status == failed
    assert values["failed"] == ["many-filters"] * failed
    assert values["too_noisy"] == ["many-filters"] * too_noisy
    assert ("many-filters is too noisy to tell" in outcome.stdout) == too_noisy


@pytest.mark.parametrize("standard_error", [10.0, np.inf, np.nan])
def test_a_large_reported_error_excuses_nothing(tmp_path, monkeypatch, standard_error):
    replace_check(monkeypatch, "large-filter", lambda key: oracles.Errors(0.0, standard_error))
    values = summary("check-device", "--only", "large-filter", "--out", tmp_path, status=1)
    assert values["failed"] == values["too_noisy"] == ["large-filter"]


def test_an_unknown_part_is_refused():
    assert "Did you mean 'quantiles'" in refusal("check-device", "--only", "quantile")


@pytest.mark.slow
def test_this_device_passes_every_check(tmp_path):
    values = summary("check-device", "--only", "checks", "--out", tmp_path)
    assert [row[-1] for row in values["tables"][0]["rows"]] == [True] * len(oracles.CHECKS)

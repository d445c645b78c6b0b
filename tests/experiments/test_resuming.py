"""Checkpoints: an interrupted run ends as an unbroken one, and a foreign checkpoint is refused."""

import errno
import json
import shutil
import signal
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import small_project
from command_line import child, finish, invoke, refusal, settings, summary
from numpy.testing import assert_array_equal

import smcjax
from smcjax.core.keys import fast_key
from smcjax.experiments import FileCheckpoint, read_run
from smcjax.experiments.methods import particle_filter
from smcjax.experiments.methods._sampling import Resampler, Schedule
from smcjax.experiments.running import execution
from smcjax.experiments.storage import checkpoints
from smcjax.experiments.storage.folders import RunFolder

BATCH = settings("batch.replicates=40", "batch.chunk_size=4", "method.num_particles=20")


def interrupt(*_):
    raise KeyboardInterrupt


def steps_done(folder):
    """How far the checkpoints in a folder have come."""
    done = 0
    for file in folder.glob("checkpoint*.npz"):
        with np.load(file, allow_pickle=False) as archive:
            done += json.loads(archive["header"].item())["done"]
    return done


def assert_same_run(folder, other):
    ours, theirs = read_run(folder).arrays, read_run(other).arrays
    assert ours.keys() == theirs.keys() != set()
    jax.tree.map(assert_array_equal, ours, theirs)
    assert {f.name for f in folder.iterdir()} == {f.name for f in other.iterdir()}


@pytest.fixture(scope="module")
def interrupted_once(tmp_path_factory):
    project = tmp_path_factory.mktemp("project")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(execution, "progress", lambda _: interrupt)
        outcome = invoke("run", small_project.write(project), *BATCH, "--out", project / "out")
    assert outcome.status == 130
    assert "--resume" in outcome.stderr
    return project


@pytest.fixture
def project(interrupted_once, tmp_path, monkeypatch):
    """A moved copy of the project with its interrupted run, as the working folder."""
    monkeypatch.chdir(shutil.copytree(interrupted_once, tmp_path / "moved"))
    return tmp_path / "moved"


RESUME = ["run", "run.toml", *BATCH, "--out", "out", "--resume"]


def test_resume_goes_on_from_the_checkpoint(project, monkeypatch):
    summary("run", "run.toml", *BATCH, "--out", "unbroken")
    reported = []
    monkeypatch.setattr(execution, "progress", lambda _: lambda done, total: reported.append(done))
    summary(*RESUME)
    assert reported[0] == 8
    assert_same_run(project / "out", project / "unbroken")


def test_another_config_data_or_model_is_refused_by_name(project):
    assert "Continue it with --resume" in refusal(*RESUME[:-1])
    assert "model.phi was 0.6, not 0.5" in refusal(*RESUME, "--set", "model.phi=0.5")
    assert "precision" in refusal(*RESUME, "--set", "precision=float64")
    (project / "river.csv").write_text(small_project.DATA.replace("1.9", "1.8"))
    assert "the data differs" in refusal(*RESUME)
    (project / "decay.py").write_text(small_project.MODEL.replace("0.3", "0.4"))
    assert "the model's file differs" in refusal(*RESUME)
    assert steps_done(project / "out") == 1


def test_a_setting_that_is_added_or_left_out_is_refused(project):
    assert "method.truncation" in refusal(*RESUME, "--set", "method.truncation={}")
    assert "method.schedule.every" in refusal(*RESUME, "--set", "method.schedule=always")
    assert "num_particles was 20, not 1000" in refusal(*RESUME, "--set", "method.num_particles=")


@pytest.mark.parametrize("says_what_was_given", [True, False])
def test_new_keys_and_changed_defaults_leave_a_run_as_it_began(
    project, monkeypatch, says_what_was_given
):
    summary("run", "run.toml", *BATCH, "--out", "unbroken")
    if not says_what_was_given:
        mark = project / "out/unfinished.json"
        mark.write_text(json.dumps(json.loads(mark.read_text()) | {"given": None}))

    class Later(particle_filter.Options):
        resampler: Resampler = "multinomial"
        schedule: Schedule = Schedule(every=2)
        novelty: int = 3

    monkeypatch.setattr(particle_filter, "Options", Later)
    outcome = invoke(*RESUME)
    assert 'method.resampler = "systematic", method.schedule.ess_below = 0.5' in outcome.stderr
    assert_same_run(project / "out", project / "unbroken")
    assert "finished already" in invoke(*RESUME).stderr


def test_a_folder_that_another_run_is_writing_is_refused(project):
    with RunFolder(project / "out", {}, resume=True).claimed():
        assert "in use by another run" in refusal(*RESUME)
    assert steps_done(project / "out") == 1


def test_a_failed_write_names_the_file_and_the_way_on(project, monkeypatch):
    def full_disk(*_, **__):
        raise OSError(errno.EFBIG, "File too large")

    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", full_disk)
        outcome = invoke(*RESUME)
    assert outcome.status == 1
    assert "checkpoint.npz could not be written: File too large" in outcome.stderr
    assert "--resume continues" in outcome.stderr
    assert summary(*RESUME)["num_runs"] == 40


def test_a_damaged_checkpoint_is_refused_by_name(project):
    file = project / "out/checkpoint.npz"
    file.write_bytes(file.read_bytes()[:-30])
    assert "checkpoint.npz is damaged" in refusal(*RESUME)


def state():
    return {"key": fast_key(jax.random.key(1)), "x": jnp.arange(500.0)}


def test_any_changed_byte_is_refused_or_harmless(tmp_path):
    FileCheckpoint(tmp_path, {}).save(1, 2, state())
    file = tmp_path / "checkpoint.npz"
    whole, template, refused = file.read_bytes(), state(), 0
    for place in range(0, len(whole), 13):
        file.write_bytes(whole[:place] + bytes([whole[place] ^ 0x11]) + whole[place + 1 :])
        try:
            done, loaded = FileCheckpoint(tmp_path, {}).load(template)
        except ValueError as error:
            assert "checkpoint.npz" in str(error)
            refused += 1
        else:
            assert (done, loaded["key"]) == (1, template["key"])
            assert_array_equal(loaded["x"], template["x"])
    assert refused > 2000 / 13


def test_other_runs_shapes_and_pickles_are_refused(tmp_path):
    FileCheckpoint(tmp_path, {"seed": 1}).save(1, 2, state())
    with pytest.raises(ValueError, match="seed was 1, not 2"):
        FileCheckpoint(tmp_path, {"seed": 2}).load(state())
    with pytest.raises(ValueError, match="other shapes"):
        FileCheckpoint(tmp_path, {"seed": 1}).load(state() | {"x": jnp.zeros(3)})
    np.savez(tmp_path / "checkpoint.npz", header=np.array({"done": 1}, dtype=object))
    with pytest.raises(ValueError, match="damaged"):
        FileCheckpoint(tmp_path, {"seed": 1}).load(state())


def test_a_save_that_is_cut_short_leaves_the_last_one_whole(tmp_path, monkeypatch):
    checkpoint = FileCheckpoint(tmp_path, {})
    checkpoint.save(1, 2, state())
    monkeypatch.setattr(np, "savez", lambda file, **_: interrupt(file.write(b"PK")))
    with pytest.raises(KeyboardInterrupt):
        checkpoint.save(2, 2, state())
    assert [file.name for file in tmp_path.iterdir()] == ["checkpoint.npz"]
    assert steps_done(tmp_path) == 1


def test_a_notebook_cell_can_be_interrupted_and_run_again(tmp_path):
    checkpoint, reported = FileCheckpoint(tmp_path, {}), []

    def cell(progress):
        return smcjax.batch(jnp.square, np.arange(6), 2, progress=progress, checkpoint=checkpoint)

    with pytest.raises(KeyboardInterrupt):
        cell(interrupt)
    assert cell(lambda done, total: reported.append(done)).tolist() == [0, 1, 4, 9, 16, 25]
    assert reported[0] == 2


def stop_after_a_checkpoint(command, out, how, cache):
    before = steps_done(out)
    with child(*command, "--out", out, "--resume", XDG_CACHE_HOME=cache) as process:
        while steps_done(out) == before:
            assert process.poll() is None, finish(process)
            time.sleep(0.02)
        process.send_signal(how)
        outcome = finish(process)
    assert not (out / "summary.json").exists()
    return outcome


LONG_RUNS = {
    "batch": lambda folder: [small_project.write(folder), "--set", "batch.replicates=20000"],
    "cubs": lambda _: [
        "dglm_counts",
        *settings("model.seasonal=", "model.regression=", "method.forecast=0"),
    ],
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", LONG_RUNS)
def test_kill_then_ctrl_c_then_resume_gives_the_unbroken_result(tmp_path, kind):
    command, out = ["run", *LONG_RUNS[kind](tmp_path)], tmp_path / "out"
    killed = stop_after_a_checkpoint(command, out, signal.SIGKILL, tmp_path)
    assert killed.status == -signal.SIGKILL
    stopped = stop_after_a_checkpoint(command, out, signal.SIGINT, tmp_path)
    assert stopped.status == 130
    assert "--resume" in stopped.stderr
    assert "Traceback" not in stopped.stderr
    summary(*command, "--out", out, "--resume")
    summary(*command, "--out", tmp_path / "unbroken")
    assert_same_run(out, tmp_path / "unbroken")


@pytest.mark.slow
def test_particle_mcmc_resumes_in_warm_up_and_in_sampling(tmp_path, monkeypatch):
    changes = settings(
        "method.name=pmmh",
        "method.priors.phi={normal=[0,1]}",
        "method.num_warmup=20",
        "method.num_samples=500",
    )
    command = ["run", small_project.write(tmp_path), *changes, "--resume", "--out"]
    summary(*command, tmp_path / "unbroken")
    monkeypatch.setattr(checkpoints, "_SECONDS_BETWEEN_SAVES", 0)
    monkeypatch.setattr(checkpoints, "_SHARE_OF_TIME_SPENT_SAVING", np.inf)
    for after in (0, 20):
        with monkeypatch.context() as patch:
            patch.setattr(
                execution, "progress", lambda _, n=after: lambda done, _: done > n and interrupt()
            )
            assert invoke(*command, tmp_path / "out").status == 130
        assert after < steps_done(tmp_path / "out") < 520
    summary(*command, tmp_path / "out")
    assert_same_run(tmp_path / "out", tmp_path / "unbroken")

"""What CI runs is still there, and a stage that fails is not passed over."""

import os
import shutil
import subprocess

import pytest
from project import ROOT


@pytest.mark.parametrize("name", ["core.txt", "gpu/oracle_tests.txt"])
def test_every_listed_test_exists(name):
    for line in (ROOT / "tests" / name).read_text(encoding="utf-8").splitlines():
        file, _, test = line.partition("[")[0].partition("::")
        assert f"def {test}(" * bool(test) in (ROOT / file).read_text(encoding="utf-8"), line


@pytest.mark.skipif(os.name != "posix", reason="the script needs bash")
@pytest.mark.parametrize("failing", [None, "lint", "test-newest", "test"])
def test_every_stage_is_timed_and_any_failure_fails_the_run(tmp_path, failing):
    shutil.copytree(ROOT / ".ci", tmp_path / ".ci")
    (tmp_path / "Makefile").write_text(f"%:\n\t@echo output of $@; test $@ != {failing}\n")
    done = subprocess.run(tmp_path / ".ci" / "run", capture_output=True, text=True)
    table = done.stdout.partition("== All stages took")[2].splitlines()[1:]
    outcomes = dict(line.split()[:2] for line in table)
    assert {"lint", "test-newest", "test", "test-long"} < outcomes.keys()
    assert outcomes == {name: "FAILED" if name == failing else "passed" for name in outcomes}
    assert all(f"output of {name}\n" in done.stdout for name in outcomes)
    assert done.returncode == bool(failing)

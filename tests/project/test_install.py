"""A wheel and a git URL each give a working program outside the checkout."""

import json
import os
import shutil
import subprocess
import sys

import pytest
from project import ROOT

pytestmark = pytest.mark.slow

TESTS_ONLY = ("PYTHONPATH", "XLA_FLAGS", "PJRT_NPROC", "OPENBLAS_NUM_THREADS")
UV = sys.executable, "-m", "uv"


def call(*command, cwd, **variables):
    environment = {name: value for name, value in os.environ.items() if name not in TESTS_ONLY}
    environment |= variables
    done = subprocess.run(
        list(map(str, command)), cwd=cwd, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_new_environment_runs_the_demo_a_study_and_an_example(source, tmp_path):
    if not (shutil.which("git") and (ROOT / ".git").exists()):
        pytest.skip("this is not a git checkout")
    requirement = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        call("git", "clone", ROOT, "clone", cwd=tmp_path)
        call(*UV, "build", "--python", sys.executable, "--out-dir", "dist", "clone", cwd=tmp_path)
        (requirement,) = (tmp_path / "dist").glob("*.whl")
        shutil.rmtree(tmp_path / "clone")
    call(*UV, "venv", "--python", sys.executable, "env", cwd=tmp_path)
    programs = tmp_path / "env" / "bin"
    call(*UV, "pip", "install", "--python", "env", requirement, cwd=tmp_path)

    def smcjax(*arguments):
        command = programs / "smcjax", *arguments, "--json"
        return json.loads(call(*command, cwd=tmp_path, XDG_CACHE_HOME=str(tmp_path / "cache")))

    assert smcjax("demo")["name"] == "demo"
    assert list((tmp_path / "runs" / "demo").glob("*.png"))
    assert smcjax("reproduce", "cube")["tables"]
    assert smcjax("run", "stochastic_volatility")["log_likelihood"] < 0
    assert set(smcjax("list")["configs"]) == {path.stem for path in ROOT.glob("configs/*.toml")}
    (site_packages,) = (tmp_path / "env").glob("lib/*/site-packages")
    assert not {"models", "experiments", "configs"} & {
        path.name for path in site_packages.iterdir()
    }
    shutil.rmtree(tmp_path / "env")

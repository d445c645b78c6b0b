"""The notebooks run, and their first cell never leaves a user without a next step."""

import importlib.metadata
import json
import os
import re
import subprocess
import sys
import types
from pathlib import Path

import jax
import pytest
from project import ROOT

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)


def code_of(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    return ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]


def first_cell(path=NOTEBOOKS[0], source="", also_needed=()):
    cell = code_of(path)[0].replace('SOURCE = ""', f"SOURCE = {source!r}")
    return re.sub(r"ALSO_NEEDED = .*", f"ALSO_NEEDED = {list(also_needed)}", cell)


@pytest.fixture
def machine(monkeypatch):
    """A machine with the packages `installed`, whose pip only notes what it is asked for."""
    jax.devices()  # its search for plug-ins needs the real list of packages
    fake = types.SimpleNamespace(installed=set(), asked=[], returncode=0, stderr="No such file")

    def run(command, **options):
        fake.asked += command[command.index("--quiet") + 1 :]
        return fake

    monkeypatch.setattr(importlib.metadata, "distributions", lambda name: [name in fake.installed])
    monkeypatch.setattr(subprocess, "run", run)
    return fake


@each_notebook
def test_a_notebook_has_the_shared_first_cell_and_takes_a_file(path):
    assert first_cell(path) == first_cell()
    assert any(cell.startswith("FILE, ") and "read_table(FILE" in cell for cell in code_of(path))


def test_the_first_cell_installs_only_what_is_absent_and_prints_the_device(machine, capsys):
    machine.installed = {"smcjax-toolkit", "arviz"}
    exec(first_cell(also_needed=["arviz", "equinox"]), {})
    assert machine.asked == ["equinox"]
    assert re.search(r"computing on: \w+", capsys.readouterr().out)


@pytest.mark.parametrize(
    ("installed", "source", "remedy"),
    [([], "", "Set SOURCE"), (["smcjax"], "", "uninstall"), ([], "a.whl", "No such file")],
)
def test_the_first_cell_stops_with_a_remedy(machine, installed, source, remedy):
    machine.installed, machine.returncode = installed, 1
    with pytest.raises(SystemExit, match=remedy):
        exec(first_cell(source=source), {})


def test_the_first_cell_offers_an_upload_in_colab(machine, monkeypatch):
    uploads = iter([{}, {"data.csv": b"", "toolkit.whl": b""}])
    files = types.SimpleNamespace(upload=lambda: next(uploads))
    monkeypatch.setitem(sys.modules, "google.colab", types.SimpleNamespace(files=files))
    monkeypatch.setitem(sys.modules, "google.colab.files", files)
    with pytest.raises(SystemExit, match="Set SOURCE"):
        exec(first_cell(), {})
    exec(first_cell(), {})
    assert machine.asked == ["toolkit.whl"]


@pytest.mark.slow
@each_notebook
def test_a_notebook_runs_without_error_or_warning(path, tmp_path, monkeypatch):
    nbclient, nbformat = map(pytest.importorskip, ("nbclient", "nbformat"))
    # The kernel is whichever `python` comes first on the path.
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    texts = [output.get("text", "") for output in outputs]
    assert not [text for text in texts if re.search("(Run|Collapse)Warning", text)]

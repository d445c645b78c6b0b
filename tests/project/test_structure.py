"""Imports point down, and the algorithms stay light and pure."""

import ast
import json
import subprocess
import sys

from project import ROOT

import smcjax


def imported_modules(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield node.module
            elif isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)


def test_the_algorithms_import_no_upper_floor():
    upper = ("smcjax.models", "smcjax.experiments")
    assert [name for name in imported_modules("smcjax") if name.startswith(upper)] == []


def test_the_models_import_only_public_modules():
    ours = {name for name in imported_modules("models") if name.split(".")[0] == "smcjax"}
    public = {"smcjax", *(f"smcjax.{name}" for name in smcjax.__all__)}
    assert {name for name in ours if not name.startswith("smcjax.models")} <= public


def test_importing_loads_nothing_heavy_and_leaves_jax_as_it_was():
    program = (
        "import json, sys, jax, optax, chex; before = dict(jax.config.values); "
        "import smcjax, smcjax.models; same = before == dict(jax.config.values); "
        "jax.config.update('jax_num_cpu_devices', 3); "  # too late once an array exists
        "print(json.dumps([same, jax.device_count(), list(sys.modules)]))"
    )
    same, devices, loaded = json.loads(subprocess.check_output([sys.executable, "-c", program]))
    assert (same, devices) == (True, 3)
    assert not {"pandas", "matplotlib", "typer", "rich", "pydantic", "arviz"} & set(loaded)

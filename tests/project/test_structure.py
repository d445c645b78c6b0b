"""Imports point down, and the algorithms stay light and pure."""

import ast
import inspect
import json
import subprocess
import sys
import tomllib

from project import ROOT

import smcjax
from smcjax import _api
from smcjax._moved import MOVED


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


# Lowest first, as in the picture of docs/architecture.md. A room imports only from those before it.
ROOMS = """
    core
    model linalg stats random priors weights parallel
    sequential diffusion local importance smoothing
    parameters checking
    fitting mcmc tempering
    dglm
""".split()  # noqa: SIM905


def test_every_file_has_a_room_and_imports_only_from_lower_ones():
    package = ROOT / "smcjax"
    assert {path.name for path in package.glob("*.py")} == {"__init__.py", "_api.py", "_moved.py"}
    assert {path.parent.name for path in package.glob("*/__init__.py")} == set(ROOMS)
    picture = (ROOT / "docs" / "rooms.svg").read_text(encoding="utf-8")
    for height, room in enumerate(ROOMS):
        ours = (name.split(".") for name in imported_modules(f"smcjax/{room}"))
        used = {parts[1] for parts in ours if parts[0] == "smcjax" and parts[1:]}
        assert used <= set(ROOMS[: height + 1]), room
        assert f">{room}/<" in picture


def test_no_module_hides_a_public_name():
    # `smcjax.name` is a module where there is one.
    hidden = {name for name in smcjax.__all__ if name in ROOMS or name in MOVED}
    assert all(inspect.ismodule(getattr(_api, name)) for name in hidden)


def test_the_package_lists_every_room():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    folders = (path.parent.relative_to(ROOT) for path in (ROOT / "smcjax").rglob("__init__.py"))
    assert {".".join(path.parts) for path in folders} <= set(
        project["tool"]["setuptools"]["packages"]
    )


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

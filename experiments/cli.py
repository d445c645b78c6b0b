"""The `smcjax` command."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import jax
import typer

from smcjax.experiments import display, folders
from smcjax.experiments.config import load_config
from smcjax.experiments.plugins import BENCHMARKS, METHODS, MODELS, STUDIES, Plugins
from smcjax.experiments.report import Report
from smcjax.experiments.runner import run_config
from smcjax.experiments.study import Study

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)

Name = Annotated[str | None, typer.Argument()]
Json = Annotated[bool, typer.Option("--json")]


@app.command()
def run(
    config: Path,
    data: Path | None = None,
    settings: Annotated[list[str] | None, typer.Option("--set")] = None,
    out: Path | None = None,
    as_json: Json = False,
) -> None:
    """Run the model and method of a config on its data."""
    _deliver(run_config(load_config(config, settings or (), data)), out, as_json)


@app.command()
def reproduce(
    name: Name = None,
    full: bool = False,
    data: Path | None = None,
    out: Path | None = None,
    seed: int = 0,
    as_json: Json = False,
) -> None:
    """Repeat a study from the papers."""
    out = out or folders.unused_folder(name or "")
    _run_study(STUDIES, name, Study(seed, full, data), out, as_json)


@app.command()
def benchmark(
    name: Name = None,
    full: bool = False,
    data: Path | None = None,
    out: Path | None = None,
    seed: int = 0,
    as_json: Json = False,
) -> None:
    """Measure speed and memory."""
    _run_study(BENCHMARKS, name, Study(seed, full, data), out, as_json)


@app.command("list")
def list_all() -> None:
    """Show the models, methods, studies and benchmarks."""
    _list(MODELS, METHODS, STUDIES, BENCHMARKS)


def _list(*kinds: Plugins) -> None:
    report = Report("smcjax")
    for kind in kinds:
        report.add_table("", [kind.noun, ""], kind.summaries().items())
    display.show(report)


def _run_study(
    kind: Plugins, name: str | None, study: Study, out: Path | None, as_json: bool
) -> None:
    if name is None:
        _list(kind)
        return
    module = kind.load(name)
    with jax.enable_x64(getattr(module, "PRECISION", "float32") == "float64"):
        _deliver(module.run(study), out, as_json)


def _deliver(report: Report, out: Path | None, as_json: bool) -> None:
    if out is not None:
        folders.store(report, out)
        display.say(f"Saved in {out}", stderr=True)
    if as_json:
        print(json.dumps(folders.summarise(report), allow_nan=False))
    else:
        display.show(report)
    if report.failure:
        display.say(report.failure, stderr=True)
        raise typer.Exit(1)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    try:
        app(arguments, prog_name="smcjax")
    except SystemExit as stop:
        return int(stop.code or 0)
    except ValueError as error:
        display.say(f"Error: {error}", stderr=True)
        return 2
    return 0

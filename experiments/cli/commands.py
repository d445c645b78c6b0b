"""The commands, their flags and their exit statuses.

Each command imports what it needs when it runs, so that `--help` and `list` answer at once.
"""

import enum
import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from smcjax.core.errors import RunError
from smcjax.experiments.plugins import BENCHMARKS, METHODS, MODELS, STUDIES, Plugins

if TYPE_CHECKING:
    from smcjax.experiments.report import Report

RUN_FAILED, BAD_INPUT = 1, 2  # and typer gives 130 after Ctrl-C

_OWN_PROCESS = "own process"

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


class Platform(enum.StrEnum):
    """The choices of `--device`."""

    CPU = "cpu"
    CUDA = "cuda"
    TPU = "tpu"


Name = Annotated[str | None, typer.Argument(help="Which one; without it, they are listed.")]
Data = Annotated[Path | None, typer.Option(metavar="FILE", help="A CSV, text or xlsx table.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="A new folder for the results.")]
Full = Annotated[bool, typer.Option("--full", help="Run at full size.")]
Seed = Annotated[int, typer.Option(min=0, max=2**32 - 1, metavar="N", help="The random seed.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of tables.")]
Device = Annotated[Platform | None, typer.Option(help="Compute there, or stop if it is absent.")]


def _print_version(asked: bool) -> None:
    if asked:
        import importlib.metadata

        print(f"smcjax {importlib.metadata.version('smcjax-toolkit')}")
        raise typer.Exit


@app.callback()
def smcjax(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Sequential Monte Carlo in JAX. Start with `smcjax demo`, `smcjax init` or `smcjax list`."""


@app.command()
def run(
    context: typer.Context,
    config: Annotated[Path, typer.Argument(help="A TOML file, or the name of an example.")],
    data: Data = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Change a key, as model.phi=0.9."),
    ] = None,
    out: Out = None,
    resume: Annotated[bool, typer.Option("--resume", help="Continue the run in --out.")] = False,
    device: Device = None,
    distributed: Annotated[
        bool, typer.Option("--distributed", help="Share a batch among several processes.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Run the model and method of a config on its data."""
    from smcjax.experiments.cli import actions

    _keep_compiled_programs(context)
    _deliver(actions.run(config, settings or (), data, out, resume, device, distributed), as_json)


@app.command()
def init(
    config: Annotated[Path, typer.Argument(help="The TOML file to write.")] = Path("run.toml"),
    model: Annotated[
        str, typer.Option(metavar="NAME", help="A built-in model; `smcjax list` has them.")
    ] = "local_level",
    model_file: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write a model of your own there, in place of --model."),
    ] = None,
    method: Annotated[str | None, typer.Option(metavar="NAME", help="Such as fit.")] = None,
    data: Data = None,
) -> None:
    """Write a commented config to start from. It can also write a model file."""
    from smcjax.experiments.cli.starter import write_starter
    from smcjax.experiments.output.terminal import say

    written = write_starter(config, model, method, data, model_file)
    say(f"Wrote {' and '.join(map(str, written))}. Next: smcjax run {config} --out runs/first")


@app.command()
def reproduce(
    context: typer.Context,
    name: Name = None,
    full: Full = False,
    data: Data = None,
    out: Out = None,
    seed: Seed = 0,
    device: Device = None,
    as_json: Json = False,
) -> None:
    """Repeat a study from the papers. Its plots go to runs/NAME, or to --out."""
    if name is None:
        return _list(as_json, STUDIES)
    from smcjax.experiments.cli import actions

    _keep_compiled_programs(context)
    return _deliver(actions.reproduce(name, actions.Study(seed, full, data), out, device), as_json)


@app.command()
def benchmark(
    name: Name = None,
    full: Full = False,
    data: Data = None,
    out: Out = None,
    seed: Seed = 0,
    device: Device = None,
    as_json: Json = False,
) -> None:
    """Measure speed and memory. Other libraries are run too, where they are installed."""
    if name is None:
        return _list(as_json, BENCHMARKS)
    from smcjax.experiments.cli import actions

    return _deliver(actions.benchmark(name, actions.Study(seed, full, data), out, device), as_json)


@app.command()
def check_device(
    only: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Run just this check or benchmark, or all `checks`."),
    ] = None,
    full: Full = False,
    out: Out = None,
    seed: Seed = 0,
    device: Device = None,
    as_json: Json = False,
) -> None:
    """Check the results on a device, and time it. The report goes to runs/check-device."""
    from smcjax.experiments.cli import actions

    _deliver(actions.check_device(only or (), actions.Study(seed, full), out, device), as_json)


@app.command("demo")
def run_demo(
    context: typer.Context,
    out: Out = None,
    seed: Seed = 0,
    device: Device = None,
    as_json: Json = False,
) -> None:
    """Analyse real data with and without rejection control. The plot goes to runs/demo."""
    from smcjax.experiments.cli import actions

    _keep_compiled_programs(context)
    _deliver(actions.run_demo(seed, out, device), as_json)


@app.command("list")
def list_all(as_json: Json = False) -> None:
    """Show what can be run. That is models, methods, studies, benchmarks and example configs."""
    _list(as_json, MODELS, METHODS, STUDIES, BENCHMARKS, with_examples=True)


def _list(as_json: bool, *kinds: Plugins, with_examples: bool = False) -> None:
    from smcjax.experiments.cli import listing

    listing.show(as_json, *kinds, with_examples=with_examples)


def _keep_compiled_programs(context: typer.Context) -> None:
    from smcjax.experiments.machine.compile_cache import keep_compiled_programs

    if context.obj == _OWN_PROCESS:
        keep_compiled_programs()


def _deliver(report: "Report", as_json: bool) -> None:
    from smcjax.experiments.cli import actions

    actions.show(report, as_json)
    if report.failure:
        raise typer.Exit(RUN_FAILED)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status.

    Only as the program itself, with no `arguments`, does it turn on the compilation cache.
    """
    if arguments is None and isinstance(sys.stdout, io.TextIOWrapper):
        # A terminal or file in a narrow encoding then shows an escape for ± and the like.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(arguments, prog_name="smcjax", obj=_OWN_PROCESS if arguments is None else None)
    except SystemExit as stop:
        return int(stop.code or 0)
    except Exception as error:
        is_memory = isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)
        is_foreseen = is_memory or isinstance(error, ValueError | OSError | RunError)
        if not is_foreseen or os.environ.get("SMCJAX_TRACEBACK"):
            raise
        from smcjax.experiments.output.terminal import say

        advice = "Out of memory. Use fewer particles or samples, or a smaller batch.chunk_size."
        say(f"Error: {advice if is_memory else error}", style="red", stderr=True)
        return BAD_INPUT if isinstance(error, ValueError) else RUN_FAILED
    return 0

"""What the commands that compute do. Importing this loads JAX, which `--help` does not wait for."""

import json
from collections.abc import Sequence
from pathlib import Path

from smcjax.experiments.cli import demo
from smcjax.experiments.config import load_config
from smcjax.experiments.machine.compile_cache import compiling_afresh
from smcjax.experiments.machine.devices import choose_device, share_device_memory
from smcjax.experiments.machine.hosts import is_first_host, join_hosts
from smcjax.experiments.output import terminal
from smcjax.experiments.plugins import BENCHMARKS, STUDIES
from smcjax.experiments.report import Report
from smcjax.experiments.running import execution
from smcjax.experiments.running.runner import run_config, run_study
from smcjax.experiments.storage import folders
from smcjax.experiments.study import Study


def run(
    config: Path,
    settings: Sequence[str],
    data: Path | None,
    out: Path | None,
    resume: bool,
    device: str | None,
    distributed: bool,
) -> Report:
    """`smcjax run`."""
    if resume and out is None:
        raise ValueError("--resume needs --out, the folder of the run to continue.")
    loaded = load_config(config, settings, data)
    if distributed:
        join_hosts()
    choose_device(device)
    try:
        return run_config(loaded, out, resume)
    except KeyboardInterrupt:
        if out is not None and (out / folders.UNFINISHED).exists():
            terminal.say("Interrupted. To go on, repeat the command with --resume.", stderr=True)
        raise
    except OSError as error:
        if out is None:
            raise
        raise OSError(f"{error} Once that is mended, --resume continues the run.") from error


def reproduce(name: str, study: Study, out: Path | None, device: str | None) -> Report:
    """`smcjax reproduce NAME`."""
    name = STUDIES.canonical(name)
    choose_device(device)
    facts = {"command": "reproduce", "name": name}
    return run_study(STUDIES.load(name), study, facts, out or folders.unused_folder(name))


def benchmark(name: str, study: Study, out: Path | None, device: str | None) -> Report:
    """`smcjax benchmark NAME`."""
    facts = {"command": "benchmark", "name": BENCHMARKS.canonical(name)}
    with share_device_memory(), compiling_afresh():
        choose_device(device)
        return run_study(BENCHMARKS.load(name), study, facts, out)


def check_device(only: Sequence[str], study: Study, out: Path | None, device: str | None) -> Report:
    """`smcjax check-device`."""
    from smcjax.experiments.cli import device_check

    names = device_check.chosen(only)
    facts = {"command": "check-device", "seed": study.seed, "full": study.full}
    folder = folders.RunFolder(out or folders.unused_folder("check-device"), {})
    with share_device_memory(), compiling_afresh(), execution.observed() as log:
        choose_device(device)
        return execution.perform(lambda: device_check.run(names, study), facts, folder, log)


def run_demo(seed: int, out: Path | None, device: str | None) -> Report:
    """`smcjax demo`."""
    choose_device(device)
    facts = {"command": "demo", "name": "demo"}
    return run_study(demo, Study(seed), facts, out or folders.unused_folder("demo"))


def show(report: Report, as_json: bool) -> None:
    """Print a report and any failure, once for all hosts."""
    if not is_first_host():
        return
    if as_json:
        print(json.dumps(folders.summarise(report), allow_nan=False))
    else:
        terminal.show(report)
    if report.failure:
        terminal.say(f"Error: {report.failure}", style="red", stderr=True)

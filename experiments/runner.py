"""From a config or a study to a report."""

import contextlib
import dataclasses
import functools
import hashlib
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import jax

from smcjax.experiments import execution, machine
from smcjax.experiments.checkpoints import FileCheckpoint
from smcjax.experiments.config import Config
from smcjax.experiments.dataset import Dataset
from smcjax.experiments.folders import RunFolder
from smcjax.experiments.job import Job
from smcjax.experiments.options import Section, parse
from smcjax.experiments.plots import with_plain_labels
from smcjax.experiments.plugins import METHODS, MODELS, Plugins
from smcjax.experiments.report import Report, to_json
from smcjax.experiments.sources import load_data
from smcjax.experiments.study import Study
from smcjax.experiments.sweeps import Sweep
from smcjax.experiments.user_model import UserModel, user_model


def run_config(config: Config, out: Path | None = None, resume: bool = False) -> Report:
    """Check a config, run it, and store the report in `out`."""
    method = _load(METHODS, "method", config.method["name"])
    options = parse(method.Options, _without_name(config.method), "method")
    with execution.observed() as log, _model_entry(config.model["name"]) as entry:
        parameters = parse(entry.Parameters, _without_name(config.model), "model")
        defaults = (getattr(part, "PRECISION", None) for part in (entry, method))
        with machine.precision(config.precision, *defaults):
            data_key, key = jax.random.split(jax.random.key(config.seed))
            data = load_data(data_key, config.data, entry, parameters)
            name = config.model["name"].rpartition(":")[2]
            job = Job(key, data, name, parameters, entry, execution.progress)
            settings = _resolved(config, parameters, options)
            folder = None
            if out is not None:
                folder = RunFolder(out, _fingerprint(settings, job), resume)
                job = dataclasses.replace(job, checkpoint=FileCheckpoint(out, folder.fingerprint))
            facts = {"command": "run", "seed": config.seed, "config": settings}
            return execution.perform(lambda: _run(job, method, options, config), facts, folder, log)


def run_study(module: Any, study: Study, facts: dict[str, Any], out: Path | None) -> Report:
    """Run a study, a benchmark or the demo, and store the report in `out`."""
    if study.data is not None and not getattr(module, "TAKES_DATA", False):
        raise ValueError(f"{facts['name']} reads no file, so it takes no --data.")
    facts = {**facts, "seed": study.seed, "full": study.full, "data": study.data}
    study = dataclasses.replace(study, progress=execution.progress)
    folder = None if out is None else RunFolder(out, {})
    with execution.observed() as log, machine.precision(getattr(module, "PRECISION", None)):
        return execution.perform(lambda: module.run(study), facts, folder, log)


def _run(job: Job, method: Any, options: Section, config: Config) -> Report:
    with _naming_lines(job.data):
        if config.batch is not None:
            sweep = Sweep.of(job, method, options, config.batch)
            machine.require_memory(sweep.memory())
            report = sweep.run()
        else:
            if hasattr(method, "memory"):
                machine.require_memory(method.memory(job, options))
            report = method.run(job, options)
    counts = {"num_observations": len(job.data), "num_missing": job.data.num_missing}
    report.values = {"log_likelihood": None, **counts, **report.values}
    report.figures = {name: functools.partial(_plain, f) for name, f in report.figures.items()}
    return report


@contextlib.contextmanager
def _naming_lines(data: Dataset) -> Iterator[None]:
    """The library knows an observation as y[t], and the user as a line of a file."""
    try:
        yield
    except ValueError as error:
        row = re.search(r"\by\[(\d+)", str(error))
        if row and data.table is not None and int(row[1]) < len(data.table):
            error.args = (f"{data.source}, line {data.table.lines[int(row[1])]}: {error}",)
        raise


def _plain(figure: Any) -> Any:
    return with_plain_labels(figure() if callable(figure) else figure)


@contextlib.contextmanager
def _model_entry(name: str) -> Iterator[Any]:
    if ":" in name:
        with user_model(name) as entry:
            yield entry
    elif name.endswith(".py"):
        raise ValueError(f'model.name needs the class too, as "{name}:MyModel".')
    else:
        yield _load(MODELS, "model", name)


def _load(plugins: Plugins, table: str, name: str) -> Any:
    try:
        return plugins.load(name)
    except ValueError as error:
        raise ValueError(f"{table}.name: {error}") from None


def _without_name(table: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if key != "name"}


def _resolved(config: Config, parameters: Section, options: Section) -> dict[str, Any]:
    """The config with every default filled in."""
    dump: dict[str, Any] = {"exclude_none": True, "warnings": False, "by_alias": True}
    settings = config.model_dump(**dump)
    settings["precision"] = machine.describe()["precision"]
    settings["model"] = {"name": config.model["name"], **parameters.model_dump(**dump)}
    settings["method"] = {"name": config.method["name"], **options.model_dump(**dump)}
    return to_json(settings)


def _fingerprint(settings: dict[str, Any], job: Job) -> dict[str, Any]:
    """The settings by dotted key. Files count by their content, so that they may be moved."""
    flat = {
        jax.tree_util.keystr(path, simple=True, separator="."): value
        for path, value in jax.tree.leaves_with_path(settings, lambda v: isinstance(v, list))
    }
    for path in ("data.path", "data.covariates.path"):
        flat.pop(path, None)
    flat["model.name"] = job.model_name
    if isinstance(job.entry, UserModel):
        flat["the model's file"] = _digest([job.entry.source.encode()])
    return flat | {"the data": _digest(_data_bytes(job.data))}


def _data_bytes(data: Dataset) -> Iterator[bytes]:
    # Simulated data follow from the settings, whatever the device's rounding.
    for table in (None if data.source == "simulated" else data.table, data.covariates):
        if table is not None:
            yield from (repr(list(column)).encode() for column in (table.columns, *table.cells))


def _digest(parts: Iterable[bytes]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return f"sha256:{digest.hexdigest()}"

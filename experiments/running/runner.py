"""From a config or a study to a report."""

import contextlib
import dataclasses
import functools
import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import jax

from smcjax.experiments.config import Config
from smcjax.experiments.dataset import Dataset
from smcjax.experiments.job import Job, Method, ModelEntry
from smcjax.experiments.machine.memory import needs_of, require_memory
from smcjax.experiments.machine.precision import in_precision
from smcjax.experiments.output.figures import with_plain_labels
from smcjax.experiments.plugins import METHODS, MODELS, Plugins
from smcjax.experiments.report import Report
from smcjax.experiments.running import execution
from smcjax.experiments.running.settings import Settings, Tables, holds_tables
from smcjax.experiments.running.sources import load_data
from smcjax.experiments.running.sweeps import Sweep
from smcjax.experiments.running.user_model import UserModel, user_model
from smcjax.experiments.storage.checkpoints import FileCheckpoint
from smcjax.experiments.storage.fingerprints import Fingerprint, StoredRun, digest, flatten
from smcjax.experiments.storage.folders import RunFolder, stored_run
from smcjax.experiments.study import Study


def run_config(config: Config, out: Path | None = None, resume: bool = False) -> Report:
    """Check a config, run it, and store the report in `out`."""
    method: Method = _load(METHODS, "method", config.method["name"])
    with execution.observed() as log, _model_entry(config.model["name"]) as entry:
        asked = Settings.as_given(config, entry, method)
        given = asked.fingerprint(only_given=True)
        earlier = stored_run(out) if out is not None and resume else None
        settings, data, suggested = _settle(asked, given, earlier)
        with in_precision(settings.precision):
            job = _job(settings, data)
            folder = None
            if out is not None:
                folder = RunFolder(out, settings.fingerprint() | _digests(job), list(given), resume)
                if earlier is not None:
                    earlier.require_same_files(folder.fingerprint)
                    folder = RunFolder(out, earlier.fingerprint, earlier.given, resume)
                job = dataclasses.replace(job, checkpoint=FileCheckpoint(out, folder.fingerprint))
            facts = {"command": "run", "seed": settings.config.seed, "config": settings.resolved()}
            return execution.perform(lambda: _run(job, settings, suggested), facts, folder, log)


def run_study(module: ModuleType, study: Study, facts: dict[str, Any], out: Path | None) -> Report:
    """Run a study, a benchmark or the demo, and store the report in `out`."""
    if study.data is not None and not getattr(module, "TAKES_DATA", False):
        raise ValueError(f"{facts['name']} reads no file, so it takes no --data.")
    facts = {**facts, "seed": study.seed, "full": study.full, "data": study.data}
    study = dataclasses.replace(study, progress=execution.progress)
    folder = None if out is None else RunFolder(out, {})
    with execution.observed() as log, in_precision(getattr(module, "PRECISION", None)):
        return execution.perform(lambda: module.run(study), facts, folder, log)


def _run(job: Job, settings: Settings, suggested: Tables) -> Report:
    method, options, config = settings.method, settings.options, settings.config
    if hasattr(job.entry, "check_data") and config.data.simulate is None:
        job.entry.check_data(job.parameters, job.data)
    with _naming_lines(job.data):
        if config.batch is not None:
            sweep = Sweep.of(job, method, options, config.batch)
            require_memory(sweep.memory())
            report = sweep.run()
        else:
            require_memory(needs_of(method, job, options))
            report = method.run(job, options)
    if (step := report.values.get("collapsed_at")) is not None:
        table = job.data.table
        line = "" if table is None or step >= len(table) else f" (line {table.lines[step]})"
        report.notes.insert(0, f"The weights collapsed at step {step}{line}: this may be far off.")
    report.notes += _notes_on_values(settings, suggested, report)
    counts = {"num_observations": job.data.num_observations, "num_missing": job.data.num_missing}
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
def _model_entry(name: str) -> Iterator[ModelEntry]:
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


def _settle(
    asked: Settings, given: Fingerprint, earlier: StoredRun | None
) -> tuple[Settings, Dataset, Tables]:
    """The whole settings, the data, and the part of the settings that the data suggested."""
    data = _load_data(asked)
    if data.units is not None and not getattr(asked.method, "TAKES_PANEL", False):
        raise ValueError(
            f"{data.source} holds {len(data.units)} series, but this method takes one. "
            f"Choose it with data.select, as --set data.select={next(iter(data.units))!r}."
        )
    with in_precision(asked.precision), _naming_lines(data):
        suggested = asked.from_data(data)
        settings = asked.completed(suggested)
        if hasattr(asked.method, "defaults"):
            suggested["method"] |= asked.method.defaults(_job(settings, data), settings.options)
            settings = asked.completed(suggested)
    if earlier is None:
        return settings, data, suggested
    current = settings.fingerprint()
    kept = earlier.defaults_to_restore(current, given)
    if changed := {key: v for key, v in flatten(kept).items() if v != current.get(key)}:
        execution.tell(f"The run keeps the values that it began with: {_listed(changed)}.")
        tables = {name: values | kept.get(name, {}) for name, values in suggested.items()}
        settings = asked.completed(kept | tables)
        data = _load_data(settings)
    return settings, data, suggested


def _job(settings: Settings, data: Dataset) -> Job:
    key = jax.random.split(jax.random.key(settings.config.seed))[1]
    name, entry = settings.model_name, settings.entry
    return Job(key, data, name, settings.parameters, entry, execution.progress)


def _load_data(settings: Settings) -> Dataset:
    with in_precision(settings.precision):
        key = jax.random.split(jax.random.key(settings.config.seed))[0]
        return load_data(key, settings.config.data, settings.entry, settings.parameters)


def _notes_on_values(settings: Settings, suggested: Tables, report: Report) -> Iterator[str]:
    """What the run assumed. Large tables and matrices are left to the summary's config."""
    resolved = settings.resolved()
    estimates = report.values.get("params") or report.values.get("posterior") or ()
    varied = {name.partition("[")[0] for name in estimates}
    varied |= set(resolved.get("batch", {}).get("grid", ()))
    values = {
        key: value
        for key, value in resolved["model"].items()
        if key not in varied and _is_brief(value) and (key, value) != ("exact_start", 0)
    }
    guessed = {key: values.pop(key) for key in suggested["model"] if key in values}
    tables = {k: v for k, v in suggested["model"].items() if holds_tables(v) or isinstance(v, str)}
    guessed |= {key: value for key, value in flatten(tables).items() if value != {}}
    if values:
        yield f"Model values: {_listed(values)}."
    if guessed:
        yield f"Taken from the data, not fitted: {_listed(guessed)}."
    if names := suggested["method"].get("priors"):
        priors = {name: resolved["method"]["priors"][name] for name in names}
        yield f"Default priors, scaled to the data: {_listed(flatten(priors))}."


def _is_brief(value: object) -> bool:
    return isinstance(value, int | float | list) and value != [] and len(str(value)) < 100


def _listed(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {json.dumps(value)}" for key, value in values.items())


def _digests(job: Job) -> dict[str, str]:
    digests = {"the data": digest(_data_bytes(job.data))}
    if isinstance(job.entry, UserModel):
        return {"the model's file": digest([job.entry.source.encode()]), **digests}
    return digests


def _data_bytes(data: Dataset) -> Iterator[bytes]:
    if data.units is not None:
        yield from (part for unit in data.units.values() for part in _data_bytes(unit))
        return
    # Simulated data follow from the settings, whatever the device's rounding.
    for table in (None if data.source == "simulated" else data.table, data.covariates):
        if table is not None:
            yield from (repr(list(column)).encode() for column in (table.columns, *table.cells))

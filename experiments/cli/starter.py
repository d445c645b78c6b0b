"""`smcjax init`: a commented config that runs as it is, and on request a model file."""

import json
import os
import tomllib
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from smcjax.experiments.catalog.stochastic_volatility import look_like_prices
from smcjax.experiments.options import Section
from smcjax.experiments.plugins import METHODS, MODELS, examples
from smcjax.experiments.tables import DataTable, TableWarning, read_table

_USUAL_COLUMNS = ("adj close", "close", "close/last", "cases", "count", "value", "y")
_CHOSEN_BY_THE_RUN = ("exact_start", "partial")
_MEANINGS = {
    "column": "A name, a position from 1, or a list of them",
    "transform": '"log", "percent_log_return" or "demean"',
    "simulate": "Draws this many observations from the model. Put path in its place for a file",
    "num_particles": "More give a smaller Monte Carlo error",
    "proposal": '"bootstrap", or "guided" for a model that proposes from the data',
    "schedule": 'When to resample; also "always", "never" or { every = 10 }',
    "resampler": 'Also "stratified", "residual" or "multinomial"',
    "record": "What to keep from each step, as { quantiles = [0.05, 0.5, 0.95] }",
    "num_steps": "The length of the search",
    "num_starts": "More starts guard against a local maximum",
    "num_samples": "The draws kept from each chain",
    "num_warmup": "The iterations that tune the chains, and are dropped",
    "bounds": "Limits on parameters, as { phi = { low = 0, high = 1 } }",
    "priors": "The parameters that have a prior are sampled",
    "scaled_priors": "What is left out follows the data: the family, a level, a season and priors",
    "forecast": "The number of steps to look ahead",
}
_MORE_DATA_KEYS = """\
# transform = "log"  # Also "percent_log_return", for prices, and "demean"
# time = "date"  # Needed only if the time column is not found
# missing = [-99]  # Codes for a missing value, beside an empty cell and NA
# unit = "country"  # The column that tells the series apart, in a file that holds several
# select = "Chile"  # The one to read"""
_BATCH = """\
# To repeat a filter, or to run it over a grid of parameter values:
# [batch]
# replicates = 8
# grid = { NAME = { start = 0.5, stop = 0.9, num = 5 } }"""


def write_starter(
    config: Path, model: str, method: str | None, data: Path | None, model_file: Path | None
) -> list[Path]:
    """Write the files, none of which may exist, and return their paths."""
    if config.suffix != ".toml" or (model_file is not None and model_file.suffix != ".py"):
        raise ValueError("Name the config as NAME.toml, and the model file as NAME.py.")
    table = None if data is None else _read_quietly(data)
    method = METHODS.canonical(method) if method else None
    texts = {}
    if model_file is None:
        tables = _built_in(MODELS.canonical(model), method, table)
    else:
        texts[model_file] = Path(__file__).with_name("starter_model.py").read_text(encoding="utf-8")
        tables = _own(f"{_relative(model_file, config)}:MyModel", method, table)
    if data is not None:
        tables["data"] = {"path": _relative(data, config), **tables["data"]}
    texts[config] = "\n".join(_lines(config, tables, table)) + "\n"
    for path in texts:
        if path.exists():
            raise ValueError(f"{path} exists, and is never overwritten. Choose another name.")
    for path, text in texts.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
    return list(texts)


def _built_in(model: str, method: str | None, table: DataTable | None) -> dict[str, Any]:
    """The tables of the example that comes nearest, less what the user's data can supply."""
    tables = _nearest_example(model, method)
    if table is not None:
        column = _likely_column(table)
        tables["data"] = {"column": column}
        if hasattr(MODELS.load(model), "default_priors"):
            tables |= {"model": {"name": model}, "method": {"name": method or "fit"}}
        if model == "dglm":
            tables |= {"model": {"name": model, "scaled_priors": True}, "method": {"name": "cubs"}}
        if model == "stochastic_volatility" and look_like_prices(_seen(table, column)):
            tables["data"]["transform"] = "percent_log_return"
    if method not in (None, tables["method"]["name"]):
        tables["method"] = {"name": method}
    return tables


def _nearest_example(model: str, method: str | None) -> dict[str, Any]:
    found = []
    for name, file in examples().items():
        tables = tomllib.loads(file.read_text(encoding="utf-8"))
        if tables["model"]["name"] == model and "batch" not in tables:
            source = tables.setdefault("data", {})
            for key in {"path", "covariates"} & set(source):
                if isinstance(source[key], str):
                    source[key] = (file.parent / source[key]).as_posix()
            found.append(
                (("path" in source, tables["method"]["name"] != method, name != model), tables)
            )
    if not found:
        raise ValueError(f"There is no example of {model} to start from. `smcjax list` has some.")
    return min(found, key=lambda pair: pair[0])[1]


def _own(name: str, method: str | None, table: DataTable | None) -> dict[str, Any]:
    """The tables for the starter model, in the units of any data."""
    data: dict[str, Any] = {"simulate": 200}
    mean, size = 0.0, 1.0
    if table is not None:
        data = {"column": _likely_column(table)}
        y = _seen(table, data["column"])
        mean, size = float(f"{y.mean():.6g}"), float(f"{y.std() / 2:.2g}") or 1.0
    model = {"name": name, "mean": mean, "persistence": 0.8, "step_sd": size, "noise_sd": size}
    options: dict[str, Any] = {"name": method or "particle_filter"}
    keys = METHODS.load(options["name"]).Options.model_fields
    if "priors" in keys:
        options["priors"] = {
            "mean": {"normal": {"mean": mean, "variance": float(f"{100 * size**2:.2g}")}},
            "persistence": {"uniform": [-1.0, 1.0]},
            **{sd: {"half_normal": 4 * size} for sd in ("step_sd", "noise_sd")},
        }
    elif "bounds" in keys:
        positive = {"low": 0.0}
        limits = {"persistence": {"low": -1.0, "high": 1.0}}
        options["bounds"] = limits | {"step_sd": positive, "noise_sd": positive}
    return {"data": data, "model": model, "method": options}


def _lines(config: Path, tables: Mapping[str, Any], table: DataTable | None) -> Iterator[str]:
    yield f"# Run this with: smcjax run {config.as_posix()} --out runs/first"
    yield "# A line that starts with # is optional. Paths are relative to this file."
    yield "seed = 0"
    if "precision" in tables:
        yield _assignment("precision", tables["precision"])
    yield "\n[data]"
    yield from (_assignment(key, value) for key, value in tables["data"].items())
    if table is None:
        yield '# path = "my_series.csv"\n# column = "close"'
    else:
        names = ", ".join(_toml(table.name(j)) for j in table.measured_columns()[:12])
        yield f"# The columns of numbers are: {names}"
    for line in _MORE_DATA_KEYS.splitlines():
        if line.split()[1] not in tables["data"]:
            yield line

    model, method = tables["model"], tables["method"]
    entry = None if ":" in model["name"] else MODELS.load(model["name"])
    yield "\n[model]"
    if entry is None:
        yield "# The class in your file, and its fields."
        yield from (_assignment(key, value) for key, value in model.items())
    else:
        yield f"# {MODELS.summaries()[MODELS.canonical(model['name'])]}"
        yield from _table(model, entry.Parameters, {}, entry)
    yield "\n[method]"
    yield f"# {METHODS.summaries()[METHODS.canonical(method['name'])]}"
    yield f"# The methods are: {', '.join(METHODS.names())}."
    usual = {"proposal": entry.PROPOSAL} if entry and hasattr(entry, "PROPOSAL") else {}
    yield from _table(method, METHODS.load(method["name"]).Options, usual, entry)
    yield f"\n{_BATCH}"


def _table(
    given: Mapping[str, Any],
    section: type[Section],
    usual: Mapping[str, Any],
    entry: ModuleType | None,
) -> Iterator[str]:
    """The keys that are given, and then as comments the others with their defaults."""
    yield from (_assignment(key, value) for key, value in given.items())
    others = {key: field for key, field in section.model_fields.items() if key not in given}
    required = [key for key, field in others.items() if field.is_required()]
    source = "defaults" if section is getattr(entry, "Parameters", None) else "default_priors"
    if required and not hasattr(entry, source):
        yield f"# Before it can run, this needs: {', '.join(required)}."
    elif required:
        yield f"# Taken from the data unless you give them: {', '.join(required)}."
        if section is getattr(entry, "Parameters", None):
            # The other values then follow the data too, and not their defaults.
            if rest := [key for key in others if key not in required]:
                yield f"# You may also give: {', '.join(rest)}."
            return
    for key, field in others.items():
        if field.is_required() or key in _CHOSEN_BY_THE_RUN:
            continue
        default = usual.get(key, field.get_default(call_default_factory=True))
        if isinstance(default, Section):
            default = default.model_dump(exclude_none=True, exclude_unset=True)
        if default is not None:
            yield f"# {_assignment(key, default)}"


def _assignment(key: str, value: object) -> str:
    return f"{key} = {_toml(value)}" + (f"  # {_MEANINGS[key]}" if key in _MEANINGS else "")


def _toml(value: object) -> str:
    if isinstance(value, dict):
        pairs = ", ".join(f"{key} = {_toml(item)}" for key, item in value.items())
        return f"{{ {pairs} }}" if pairs else "{}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    return repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)


def _read_quietly(data: Path) -> DataTable:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TableWarning)  # each run will give them
        return read_table(data)


def _likely_column(table: DataTable) -> str | int:
    measured = table.measured_columns()
    if not measured:
        raise ValueError(f"{table.source} has no column of numbers.")
    usual = (j for name in _USUAL_COLUMNS for j in measured if table.name(j).casefold() == name)
    position = next(usual, measured[0])
    name = table.columns[position - 1]
    return name if name and table.columns.count(name) == 1 else position


def _seen(table: DataTable, column: str | int) -> np.ndarray:
    y = table[column]
    return y[~np.isnan(y)]


def _relative(path: Path, config: Path) -> str:
    is_absolute = path.is_absolute()
    return Path(path if is_absolute else os.path.relpath(path, config.parent)).as_posix()

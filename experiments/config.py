"""Reading a config, with the changes that the command line makes to it."""

import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

import pydantic

from smcjax.experiments.options import Count, Section, parse

Column = pydantic.StrictInt | str


class DataOptions(Section):
    """The `[data]` table."""

    path: Path | None = None
    simulate: Count | None = None
    builtin: str | None = None
    column: Column | list[Column] | None = None
    time: Column | None = None
    covariates: Path | None = None


class Config(Section):
    """A whole config. The named model and method check their own tables."""

    seed: Annotated[int, pydantic.Field(ge=0, lt=2**32)] = 0
    precision: Literal["float32", "float64"] | None = None
    data: DataOptions = DataOptions()
    model: dict[str, Any]
    method: dict[str, Any]


def load_config(path: Path, settings: Sequence[str] = (), data: Path | None = None) -> Config:
    """Read a config and apply `--set` and `--data`."""
    values = tomllib.loads(path.read_text())
    table = values.setdefault("data", {})
    for key in {"path", "covariates"} & set(table):
        table[key] = path.parent / table[key]
    for setting in settings:
        key, _, text = setting.partition("=")
        *parents, last = key.split(".")
        target = values
        for parent in parents:
            target = target.setdefault(parent, {})
        try:
            target[last] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            target[last] = text
    if data is not None:
        table.update(path=data, simulate=None, builtin=None)
    return parse(Config, values)

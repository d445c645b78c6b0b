"""The public interface as lines of text. Run this file to write the pinned list anew."""

import dataclasses
import enum
import inspect
import typing

import pydantic
import typer
from project import ROOT

import smcjax
from smcjax import dglm, experiments, linalg, models
from smcjax.experiments import cli, config, plugins
from smcjax.models import deconvolution

PINNED = ROOT / "tests" / "project" / "public_api.txt"
NAMESPACES = (smcjax, dglm, linalg, models, deconvolution, experiments)


def public_names():
    """Each public object by its full name."""
    return {
        f"{namespace.__name__}.{name}": getattr(namespace, name)
        for namespace in NAMESPACES
        for name in namespace.__all__
    }


def describe():
    """One line for each name, argument, field, command, flag and config key."""
    lines = [line for name, value in public_names().items() for line in _object(name, value)]
    for name, command in typer.main.get_command(cli.app).commands.items():
        lines += [f"smcjax {name} {flag}" for param in command.params for flag in param.opts]
    lines += [f"smcjax reproduce {name}" for name in plugins.STUDIES.names()]
    lines += [f"smcjax benchmark {name}" for name in plugins.BENCHMARKS.names()]
    lines += _keys("config ", config.Config)
    for kind, section in ((plugins.MODELS, "Parameters"), (plugins.METHODS, "Options")):
        for name in kind.names():
            lines += _keys(f"config {kind.noun} {name}: ", getattr(kind.load(name), section))
    return sorted(set(lines))


def _object(name, value):
    if not inspect.isclass(value):
        return [name + (_signature(value) if callable(value) else "")]
    if issubclass(value, enum.Enum):
        return [f"{name}.{member.name} = {member.value}" for member in value]
    ours = [base for base in value.__mro__ if base.__module__.startswith("smcjax")]
    members = {key: item for base in reversed(ours) for key, item in vars(base).items()}
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    shown = [field.name for field in fields if not field.name.startswith("_")]
    lines = [f"{name}({', '.join(shown)})" if fields else name]
    if not fields and "__init__" in members:
        lines = [name + _signature(value)]
    for key in members.keys() - {field.name for field in fields}:
        member = getattr(value, key)
        if not key.startswith("_") and "chex" not in (getattr(member, "__module__", None) or ""):
            lines.append(
                f"{name}.{key}" + (_signature(member) if inspect.isroutine(member) else "")
            )
    return lines


def _signature(function):
    def plain(parameter):
        simple = isinstance(parameter.default, bool | int | float | str | None)
        default = parameter.default if simple or parameter.default is parameter.empty else ...
        return parameter.replace(annotation=parameter.empty, default=default)

    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([plain(p) for p in parameters])).replace("Ellipsis", "...")


def _keys(prefix, annotation):
    if not (inspect.isclass(annotation) and issubclass(annotation, pydantic.BaseModel)):
        return [line for part in typing.get_args(annotation) for line in _keys(prefix, part)]
    return [
        line
        for key, field in annotation.model_fields.items()
        for line in (prefix + key, *_keys(f"{prefix}{key}.", field.annotation))
    ]


if __name__ == "__main__":
    PINNED.write_text("\n".join(describe()) + "\n", encoding="utf-8")

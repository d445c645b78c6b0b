"""What a release promised, as lines of text, and whether today's code still keeps each line.

tests/project/released/ has a file for each release, which is never edited. To add one, run this
file with that release installed, and store what it prints. With `--modules` it prints the release's
import paths, for the file of the same name in released/modules/.
"""

import dataclasses
import enum
import inspect
import pkgutil
import re
import sys
from inspect import Parameter
from pathlib import Path

from public_api import commands_and_keys, members_of, plain_signature, public_names

import smcjax

# What the docs tell authors of studies, benchmarks, models and methods to use.
DOCUMENTED = {
    "smcjax.experiments.cli": "main",
    "smcjax.experiments.config": "FORMAT_VERSION",
    "smcjax.experiments.dataset": "Dataset",
    "smcjax.experiments.job": "Job",
    "smcjax.experiments.methods._sampling": "SamplerOptions Schedule Resampler Proposal",
    "smcjax.experiments.options": "Section Count Positive Probability",
    "smcjax.experiments.report": "Estimate Report Table",
    "smcjax.experiments.storage": "FORMAT_VERSION",
    "smcjax.experiments.study": "Study",
    "smcjax.experiments.timing": "Timing time_calls peak_memory in_fresh_process optional_peer",
    "smcjax.loop": "Checkpoint Progress run_loop",
    "smcjax.migration": "LayoutError StoredState migrating restored",
    "smcjax.model": "DynamicSystem StateSpaceModel Step Wrapper unwrap",
}
# Packages beside those of public_api.py whose `__all__` a program may import from.
EXPORTING = [
    f"smcjax.{name}"
    for name in (
        "dglm.priors",
        "diffusion",
        "experiments.config",
        "experiments.storage",
        "experiments.tables",
        "importance",
        "inference",
        "local",
        "mcmc",
        "parallel",
        "smoothing",
    )
]
POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


def describe():
    """A line for each name, call, command, flag and config key."""
    documented = [f"{module}.{n}" for module, names in DOCUMENTED.items() for n in names.split()]
    documented += [f"{name}.{n}" for name in EXPORTING for n in pkgutil.resolve_name(name).__all__]
    lines = commands_and_keys()
    for name, value in (public_names() | {n: pkgutil.resolve_name(n) for n in documented}).items():
        if inspect.isclass(value) and issubclass(value, enum.Enum):
            lines += [f"{name}.{member.name} = {member.value}" for member in value]
            continue
        own = members_of(value) if inspect.isclass(value) else {}
        own.pop("model_config", None)
        for label, part in ({name: value} | {f"{name}.{k}": v for k, v in own.items()}).items():
            signature = signature_of(part)
            text = "" if signature is None else plain_signature(signature)
            lines.append(label + re.sub(r"<[\w.]+: (\d+)>", r"\1", text))  # an enum as its value
    return sorted(set(lines))


def module_paths():
    """The import path of every module of the algorithms' layer."""
    root = Path(smcjax.__file__).parent
    files = (path.relative_to(root).with_suffix("").parts for path in root.rglob("*.py"))
    own = (parts for parts in files if parts[0] not in ("configs", "experiments", "models"))
    return sorted(".".join(("smcjax", *parts)).removesuffix(".__init__") for parts in own)


def signature_of(value):
    """How a function, or a class with a constructor of ours, is called. None for all else."""
    if inspect.isclass(value) and dataclasses.is_dataclass(value):
        # chex replaces the signature of a dataclass with (*args, **kwargs), and takes keywords.
        by_name = hasattr(value, "from_tuple")
        fields = [f for f in dataclasses.fields(value) if f.init and not f.name.startswith("_")]
        parameters = [_field_as_parameter(field, by_name or field.kw_only) for field in fields]
        return inspect.Signature(sorted(parameters, key=lambda parameter: parameter.kind))
    if inspect.isclass(value):
        ours = [base for base in value.__mro__ if base.__module__.startswith("smcjax")]
        has_own = any({"__init__", "__new__"} & set(vars(base)) for base in ours)
        is_protocol = getattr(value, "_is_protocol", False)
        return inspect.signature(value) if has_own and not is_protocol else None
    is_function = callable(value) and (inspect.isroutine(value) or hasattr(value, "__wrapped__"))
    return inspect.signature(value) if is_function else None


def broken(lines):
    """The lines that no longer hold, each with its reason."""
    present = set(commands_and_keys())
    return {line: reason for line in lines if line not in present and (reason := _fault(line))}


def incompatibility(old, new):
    """Why some call that binds to the signature `old` would not mean the same under `new`."""
    kinds = {parameter.kind for parameter in new.parameters.values()}
    places = [name for name, p in new.parameters.items() if p.kind in POSITIONAL]
    for place, (name, was) in enumerate(old.parameters.items()):
        now = new.parameters.get(name)
        if was.kind in VARIADIC:
            if was.kind not in kinds:
                return f"{was} has gone"
        elif was.kind in POSITIONAL and places[place : place + 1] != [name]:
            return f"{name} is no longer argument {place + 1}"
        elif now is None:
            if Parameter.VAR_KEYWORD not in kinds:
                return f"{name} has gone"
        elif now.kind == Parameter.POSITIONAL_ONLY != was.kind:
            return f"{name} is no longer a keyword"
        elif was.default is not was.empty and now.default is now.empty:
            return f"{name} is no longer optional"
    for name, now in new.parameters.items():
        if name not in old.parameters and now.default is now.empty and now.kind not in VARIADIC:
            return f"{name} is new and has no default"
    return None


def parse_signature(text):
    """The signature that a line spells as "(x, *, y=1)"."""
    return inspect.signature(eval(f"lambda {text[1:-1]}: None", {"inf": float("inf")}))


def _field_as_parameter(field, by_name):
    default = ... if field.default_factory is not dataclasses.MISSING else field.default
    return Parameter(
        field.name,
        Parameter.KEYWORD_ONLY if by_name else Parameter.POSITIONAL_OR_KEYWORD,
        default=Parameter.empty if default is dataclasses.MISSING else default,
    )


def _fault(line):
    if not line.startswith("smcjax."):
        return "has gone"
    name, bracket, arguments = line.partition("(")
    name, _, number = name.partition(" = ")
    try:
        value = pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        # A property may have become a field, which only instances have.
        owner, _, member = name.rpartition(".")
        is_field = not _fault(owner) and member in getattr(
            pkgutil.resolve_name(owner), "__dataclass_fields__", ()
        )
        return None if is_field and not bracket else "has gone"
    if number:
        return None if value == int(number) else f"is now {value}"
    if not bracket:
        return None
    signature = signature_of(value) or inspect.signature(value)
    return incompatibility(parse_signature(bracket + arguments), signature)


if __name__ == "__main__":
    print("\n".join(module_paths() if "--modules" in sys.argv else describe()))

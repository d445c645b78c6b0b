"""docs/config.md has every key of a config, with its default and its choices, and no other."""

import math
import re
import typing

import pydantic
import pytest
from project import ROOT

from smcjax.experiments.config.schema import BatchOptions, Config, DataOptions
from smcjax.experiments.plugins import METHODS, MODELS

PAGE = (ROOT / "docs" / "config.md").read_text(encoding="utf-8")
_, *PARTS = re.split(r"(?m)^#{2,3} (.*)\n", PAGE)
SECTIONS = dict(zip(PARTS[::2], PARTS[1::2], strict=True))
SECTIONS["`[data]`"] += SECTIONS["The reader's options"]
SCHEMAS = {
    "The top level": Config,
    "`[data]`": DataOptions,
    "`[batch]`": BatchOptions,
    **{f"Model `{name}`": MODELS.load(name).Parameters for name in MODELS.names()},
    **{f"Method `{name}`": METHODS.load(name).Options for name in METHODS.names()},
}


def keys_in(text):
    return re.findall(r"`(\w+)`", text)


def rows_of(text):
    """The default and the meaning of each key in a section's tables."""
    rows = re.findall(r"(?m)^\| (`\w.*?) \|(.*?)\|(.*)\|$", text)
    return {key: (default, meaning) for keys, default, meaning in rows for key in keys_in(keys)}


def words_of(annotation, within=()):
    """The choices that a key may take, and the keys of a table that it may hold."""
    if typing.get_origin(annotation) is typing.Literal:
        return {choice for choice in typing.get_args(annotation) if isinstance(choice, str)}
    if isinstance(annotation, type) and issubclass(annotation, pydantic.BaseModel):
        fields = {} if annotation in within else annotation.model_fields
        inner = (words_of(field.annotation, (*within, annotation)) for field in fields.values())
        return set(fields).union(*inner)
    return set().union(*(words_of(part, within) for part in typing.get_args(annotation)))


def states(cell, default):
    if isinstance(default, bool):
        return str(default).lower() in cell
    if isinstance(default, int | float):
        numbers = re.findall(r"-?\d[\d.]*(?:e-?\d+)?", cell)
        return any(math.isclose(float(number), default, rel_tol=1e-3) for number in numbers)
    return not isinstance(default, str) or f'"{default}"' in cell


def faults(text, schema):
    rows, shared = rows_of(text), rows_of(SECTIONS["Method `fit`"] + SECTIONS["Shared keys"])
    for line in re.findall(r"(?s)Shared keys: (.*?)\.\n", text):
        rows |= {key: shared[key] for key in keys_in(line)}
    fields, elsewhere = schema.model_fields, SECTIONS["Priors"] + text
    found = [f"{key} is not a key" for key in rows if key not in fields]
    for key, field in fields.items():
        if key not in rows:
            found.append(f"{key} is missing")
        elif not states(rows[key][0], field.default):
            found.append(f"{key} has the default {field.default}")
        elif schema is not Config:
            # A key that has a row of its own may leave its choices to the shared one.
            words = re.findall(r"\w+|[.,]", " ".join([*rows[key], *shared.get(key, ()), elsewhere]))
            found += [f"{key} also takes {word}" for word in words_of(field.annotation) - {*words}]
    return found


@pytest.mark.parametrize("title", SCHEMAS)
def test_a_section_agrees_with_its_schema(title):
    assert faults(SECTIONS[title], SCHEMAS[title]) == []


def test_every_section_has_a_schema():
    assert {title for title in SECTIONS if title.startswith(("Model ", "Method "))} <= set(SCHEMAS)


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        ("| 32 |", "| 64 |", "num_particles has the default 32"),
        (", `thin`", "", "thin is missing"),
        ("`thin`", "`thin`, `record`", "record is not a key"),
        ('`"trace"`', "", "paths also takes trace"),
    ],
)
def test_the_check_finds_a_stale_page(old, new, fault):
    title = "Method `particle_gibbs`"
    assert faults(SECTIONS[title].replace(old, new), SCHEMAS[title]) == [fault]

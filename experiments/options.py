"""The base of every table in a config, and errors that name the key."""

import json
import typing
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, TypeVar

import pydantic

from smcjax.experiments.plugins import suggest

_Section = TypeVar("_Section", bound="Section")


class Section(pydantic.BaseModel):
    """A TOML table. Unknown keys, NaN and infinities are refused."""

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @pydantic.field_validator("*", mode="wrap")
    @classmethod
    def _refuse_booleans_as_numbers(cls, value: Any, handler: Any) -> Any:
        parsed = handler(value)
        if isinstance(value, bool) and type(parsed) in (int, float):
            raise ValueError("should be a number")
        return parsed


Count = Annotated[int, pydantic.Field(ge=1, lt=2**31)]
Positive = Annotated[float, pydantic.Field(gt=0)]
Probability = Annotated[float, pydantic.Field(ge=0, le=1)]


def parse(section: type[_Section], values: Mapping[str, Any], where: str = "") -> _Section:
    """Validate the table called `where`, raising one `ValueError` that names the wrong key."""
    try:
        return section.model_validate(values)
    except pydantic.ValidationError as invalid:
        # A misspelt key is also a missing one, and the misspelling is the cause.
        error = max(invalid.errors(), key=lambda e: (e["type"] == "extra_forbidden", len(e["loc"])))
    path = _path_in(values, error["loc"], error["type"] == "missing")
    key = ".".join(filter(None, [where, *path]))
    if error["type"] == "missing":
        raise ValueError(f"{key} is missing from the config.")
    if error["type"] == "extra_forbidden":
        known = _keys_at(section, path[:-1])
        raise ValueError(f"{key} is not a known key. {suggest(path[-1], known)}")
    reason = error["msg"].removeprefix("Value error, ").removeprefix("Input ").rstrip(".")
    if error["type"] in ("model_type", "dict_type", "model_attributes_type"):
        reason = "should be a table"
    if isinstance(error["input"], dict):
        raise ValueError(f"{key or 'The config'}: {reason}.")
    given = json.dumps(error["input"], default=str, ensure_ascii=False)
    raise ValueError(f"{key} = {given[:80]}: {reason}.")


def _path_in(values: Any, location: tuple[int | str, ...], missing: bool) -> list[str]:
    """The location without the names of union members, which pydantic puts among the keys."""
    path = []
    for part in location:
        if (isinstance(values, dict) and part in values) or (
            isinstance(values, list) and isinstance(part, int) and part < len(values)
        ):
            path.append(str(part))
            values = values[part]  # type: ignore[index]
        elif missing and part == location[-1]:
            path.append(str(part))
    return path


def _keys_at(section: type[pydantic.BaseModel], path: list[str]) -> list[str]:
    sections = [section]
    for part in (part for part in path if not part.isdigit()):
        fields = [s.model_fields[part] for s in sections if part in s.model_fields]
        sections = [inner for field in fields for inner in _sections_in(field.annotation)]
    return list(dict.fromkeys(key for s in sections for key in s.model_fields))


def _sections_in(annotation: Any) -> Iterator[type[pydantic.BaseModel]]:
    if inner := typing.get_args(annotation):
        for member in inner:
            yield from _sections_in(member)
    elif isinstance(annotation, type) and issubclass(annotation, pydantic.BaseModel):
        yield annotation

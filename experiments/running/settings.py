"""A config as its model and method read it, with the values that it leaves out filled in."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Annotated, Any, Self, TypeAlias

import pydantic

from smcjax.experiments.config.schema import Config
from smcjax.experiments.dataset import Dataset
from smcjax.experiments.job import Method, ModelEntry
from smcjax.experiments.machine.precision import current_precision
from smcjax.experiments.options import Section, parse
from smcjax.experiments.report import to_json
from smcjax.experiments.storage.fingerprints import flatten

Tables: TypeAlias = dict[str, Any]
"""Part of a config, as nested dicts."""

_PATHS = ("data.path", "data.covariates.path")


@dataclasses.dataclass(frozen=True)
class Settings:
    """A config, with `[model]` read as `parameters` and `[method]` as `options`."""

    config: Config
    entry: ModelEntry
    method: Method
    parameters: Section
    options: Section

    @classmethod
    def as_given(cls, config: Config, entry: ModelEntry, method: Method) -> Self:
        """Check what the user wrote. A value that the data may supply is None until then."""
        parameters, options = entry.Parameters, method.Options
        if hasattr(entry, "defaults") and config.data.simulate is None:
            parameters = _with_optional(parameters, *parameters.model_fields)
        if hasattr(entry, "default_priors"):
            options = _with_optional(options, "priors")
        return cls._read(config, entry, method, parameters, options)

    def from_data(self, data: Dataset) -> Tables:
        """What the model's entry suggests for the keys that were left out."""
        model: Tables = {}
        if hasattr(self.entry, "defaults"):
            suggested = self.entry.defaults(self.parameters, data)
            # A table that the user gave may still leave out some of its own keys.
            model = {
                key: value
                for key, value in suggested.items()
                if key not in self.config.model or holds_tables(value)
            }
        method: Tables = {}
        keys = self.method.Options.model_fields
        if hasattr(self.entry, "PROPOSAL") and "proposal" in keys:
            method["proposal"] = self.entry.PROPOSAL
        if hasattr(self.entry, "default_priors") and "priors" in keys:
            # Beside the user's own priors, only a parameter that has no value needs one.
            given = self.config.method.get("priors") or {}
            unknown = {name for name, value in self.parameters if value is None} - set(given)
            if unknown or not given:
                usual = self.entry.default_priors(self.parameters, data)
                method["priors"] = {k: p for k, p in usual.items() if k in unknown or not given}
        return {"model": model, "method": method}

    def completed(self, defaults: Tables) -> Self:
        """These settings with `defaults` for what the user left out, checked in full."""
        config = parse(Config, _merged(defaults, self.config.model_dump(exclude_unset=True)))
        kinds = self.entry.Parameters, self.method.Options
        full = self._read(config, self.entry, self.method, *kinds)
        return dataclasses.replace(
            full,
            parameters=_set_like(full.parameters, self.parameters),
            options=_set_like(full.options, self.options),
        )

    @property
    def model_name(self) -> str:
        """The model's name, without the file of a user's own."""
        return self.config.model["name"].rpartition(":")[2]

    @property
    def precision(self) -> str:
        """The config's, or else the model's, the method's or JAX's."""
        usual = (getattr(part, "PRECISION", None) for part in (self.entry, self.method))
        chosen = next(filter(None, (self.config.precision, *usual)), None)
        return chosen or current_precision()

    def resolved(self) -> Tables:
        """The config with every default filled in."""
        return to_json(self._tables() | {"precision": self.precision})

    def fingerprint(self, *, only_given: bool = False) -> dict[str, Any]:
        """The settings by dotted key, without paths: files may move, and count by their content."""
        flat = flatten(to_json(self._tables(exclude_unset=True)) if only_given else self.resolved())
        kept = {key: value for key, value in flat.items() if key not in _PATHS}
        return kept | {"model.name": self.model_name}

    @classmethod
    def _read(
        cls,
        config: Config,
        entry: ModelEntry,
        method: Method,
        parameters: type[Section],
        options: type[Section],
    ) -> Self:
        chosen = parse(options, _without_name(config.method), "method")
        values = parse(parameters, _without_name(config.model), "model")
        return cls(config, entry, method, values, chosen)

    def _tables(self, exclude_unset: bool = False) -> Tables:
        def dump(section: Section) -> Tables:
            return section.model_dump(
                exclude_none=True, exclude_unset=exclude_unset, by_alias=True, warnings=False
            )

        return dump(self.config) | {
            "model": {"name": self.config.model["name"], **dump(self.parameters)},
            "method": {"name": self.config.method["name"], **dump(self.options)},
        }


def holds_tables(value: object) -> bool:
    """Whether a value of a config is a table, or a list of them."""
    return any(isinstance(item, dict) for item in (value if isinstance(value, list) else [value]))


def _without_name(table: Mapping[str, Any]) -> Tables:
    return {key: value for key, value in table.items() if key != "name"}


@functools.cache
def _with_optional(section: type[Section], *keys: str) -> type[Section]:
    fields: dict[str, Any] = {
        key: (Annotated[field.annotation, *field.metadata, None], None)
        for key, field in section.model_fields.items()
        if key in keys and field.is_required()
    }
    return pydantic.create_model(section.__name__, __base__=section, **fields)


def _set_like(section: Section, given: Section) -> Section:
    """Methods ask which keys were set. A default is not, but a required key always is."""
    kind = type(section)
    required = {key for key, field in kind.model_fields.items() if field.is_required()}
    return kind.model_construct(given.model_fields_set | required, **dict(section))


def _merged(under: Any, over: Any) -> Any:
    if isinstance(under, dict) and isinstance(over, dict):
        return under | {key: _merged(under.get(key), value) for key, value in over.items()}
    if isinstance(under, list) and isinstance(over, list) and len(under) == len(over):
        return list(map(_merged, under, over))
    return over

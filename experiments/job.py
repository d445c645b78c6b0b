"""What a method of `smcjax run` is given, and what a method and a model's entry provide."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import jax

from smcjax.core.inputs import PyTree
from smcjax.core.loop import Checkpoint, Progress
from smcjax.experiments.dataset import Dataset
from smcjax.experiments.options import Section
from smcjax.experiments.output.terminal import progress_bar
from smcjax.experiments.plugins import suggest
from smcjax.experiments.report import Report


class ModelEntry(Protocol):
    """A module of the catalog. The architecture page lists its optional names."""

    @property
    def Parameters(self) -> type[Section]:
        """The keys of `[model]`."""

    def build(self, parameters: Section, data: Dataset) -> PyTree:
        """The model. Numeric parameters may be traced."""


class Method(Protocol):
    """A module of `methods/`. The architecture page lists its optional names."""

    @property
    def Options(self) -> type[Section]:
        """The keys of `[method]`."""

    def run(self, job: "Job", options: Section) -> Report:
        """Do the work."""


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """A config made ready: the key, the data, and the means to build the model.

    Pass `progress("Sampling")` and `checkpoint` to the method's one long library call.
    `checkpoint` is None without a run folder. `entry` is the model's module in the catalog.
    """

    key: jax.Array
    data: Dataset
    model_name: str
    parameters: Section
    entry: ModelEntry
    progress: Callable[[str], Progress] = progress_bar
    checkpoint: Checkpoint | None = None

    @property
    def y(self) -> PyTree:
        """The observations."""
        return self.data.y

    @functools.cached_property
    def model(self) -> Any:
        """The model at the values in the config."""
        # The first use may be under a trace, whose values must not be kept.
        with jax.ensure_compile_time_eval():
            return self.entry.build(self.parameters, self.data)

    @property
    def title(self) -> str:
        """The model and the data, for the top of a report."""
        size = f"{self.data.num_observations:,} observations, {self.data.num_missing:,} missing"
        if self.data.units is not None:
            size = f"{len(self.data.units):,} series, {size}"
        return f"{self.model_name} on {self.data.name} ({self.data.source}): {size}"

    def build_model(self, params: Mapping[str, Any]) -> Any:
        """The model with some keys of `[model]` replaced by values that may be traced."""
        return self.entry.build(self.parameters.model_copy(update=params), self.data)

    def parameter(self, name: str) -> Any:
        """The config's value of a key of `[model]`."""
        values = dict(self.parameters)
        if name not in values:
            raise ValueError(
                f"{self.model_name} has no parameter {name!r}. {suggest(name, values)}"
            )
        return values[name]

    def bounds(self, name: str) -> tuple[float, float]:
        """The limits that the model declares for a parameter, infinite where there are none."""
        self.parameter(name)
        low, high = -math.inf, math.inf
        for limit in type(self.parameters).model_fields[name].metadata:
            low = getattr(limit, "gt", getattr(limit, "ge", low))
            high = getattr(limit, "lt", getattr(limit, "le", high))
        return float(low), float(high)

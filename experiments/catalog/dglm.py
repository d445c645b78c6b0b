"""A dynamic generalised linear model: a family, and a table for each component."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Annotated, Any, Literal

import numpy as np
import pydantic

from smcjax import dglm
from smcjax.experiments.catalog import _from_data as from_data
from smcjax.experiments.catalog._dglm_scales import Scales, rough_predictor
from smcjax.experiments.config.priors import NumberOrPrior as Value
from smcjax.experiments.config.priors import Prior
from smcjax.experiments.dataset import Dataset
from smcjax.experiments.machine.memory import require_memory
from smcjax.experiments.options import Count, Positive, Section

_FAMILIES = {
    "poisson": (dglm.Poisson, ("exposure", "link")),
    "binomial": (dglm.Binomial, ("trials", "link")),
    "negative_binomial": (dglm.NegativeBinomial, ("size", "exposure")),
    "gamma": (dglm.Gamma, ("shape",)),
    "normal": (dglm.Normal, ("variance",)),
    "log_normal": (dglm.LogNormal, ("variance",)),
}
_FAMILY_OF_KEY = {
    "trials": "binomial",
    "exposure": "negative_binomial",
    "size": "negative_binomial",
    "shape": "gamma",
    "variance": "normal",
}
_LEVELS = ("level", "trend", "intercept")

_SQUARE_BYTES = 8 * 10  # about ten matrices of float64, for each pair of states
_VAGUE_VARIANCE = Prior(inverse_gamma=(0.001, 0.001))
_VAGUE_COEFFICIENT = Prior(normal=(0.0, 100.0))
_FAMILY_DEFAULTS = {
    "variance": _VAGUE_VARIANCE,
    "shape": Prior(gamma=(1.0, 0.01)),
    "size": Prior(gamma=(1.0, 0.01)),
}


class Component(Section):
    """The keys of every component. Those left out take the library's defaults."""

    initial_mean: float | list[float] | None = None
    initial_variance: float | list[float] | list[list[float]] | None = None
    name: str | None = None


class Level(Component):
    """`dglm.level`."""

    variance: Value = _VAGUE_VARIANCE


class Trend(Component):
    """`dglm.trend`."""

    level_variance: Value = _VAGUE_VARIANCE
    slope_variance: Value = _VAGUE_VARIANCE


class Seasonal(Component):
    """`dglm.seasonal`."""

    period: float
    variance: Value | None = None
    harmonics: Count | None = None


class Regression(Component):
    """`dglm.regression`, on columns of the data."""

    covariates: Annotated[list[str], pydantic.Field(min_length=1)]
    variance: Value | list[Value] | None = None


class Autoregression(Component):
    """`dglm.autoregression`."""

    coefficients: Value | list[Value] = Prior(uniform=(-1.0, 1.0))
    variance: Value = _VAGUE_VARIANCE


class Transfer(Component):
    """`dglm.transfer`, of a column of the data."""

    inputs: str
    decay: Value = Prior(uniform=(0.0, 1.0))
    gain: Value = _VAGUE_COEFFICIENT
    variance: Value = _VAGUE_VARIANCE


class Custom(Component):
    """`dglm.custom`, with constant matrices."""

    design: list[float]
    transition: list[list[float]]
    covariance: list[list[float]]
    variance: Value = 1.0


class Intercept(Section):
    """`dglm.intercept`. A column's name makes it a known offset."""

    value: Value | str = _VAGUE_COEFFICIENT


class Parameters(Section):
    """The family with its own keys, and the components. A list of tables repeats a component."""

    family: Literal["poisson", "binomial", "negative_binomial", "gamma", "normal", "log_normal"]
    link: Literal["log", "logit", "identity"] | None = None
    trials: Count | str | None = None
    exposure: Positive | str | None = None
    shape: Value | None = None
    size: Value | None = None
    variance: Value | str | None = None
    scaled_priors: bool | None = None

    level: Level | list[Level] | None = None
    trend: Trend | list[Trend] | None = None
    seasonal: Seasonal | list[Seasonal] | None = None
    regression: Regression | list[Regression] | None = None
    autoregression: Autoregression | list[Autoregression] | None = None
    transfer: Transfer | list[Transfer] | None = None
    custom: Custom | list[Custom] | None = None
    intercept: Intercept | None = None


def build(parameters: Parameters, data: Dataset) -> dglm.Model:
    """The model."""
    _require_room(parameters)
    parts = [
        getattr(dglm, kind)(**{k: _argument(k, x, data) for k, x in table if x is not None})
        for kind, table in _components(parameters)
    ]
    if not parts:
        raise ValueError(
            "The model has no component: add a table such as [model.level], or set "
            "model.scaled_priors = true for a level and the season of the dates."
        )
    return dglm.Model(_family(parameters, data), sum(parts[1:], parts[0]))


def defaults(parameters: Parameters, data: Dataset) -> dict[str, Any]:
    """The family, the components and the priors that the config leaves out.

    A config that names its family keeps the fixed priors, unless it asks for `scaled_priors`.
    """
    values: dict[str, Any] = {}
    if parameters.family is None:
        values = {"family": _likely_family(parameters, data), "scaled_priors": True}
    given = parameters.model_dump(exclude_unset=True, exclude_none=True, warnings=False)
    if not (values | given).get("scaled_priors"):
        return values
    if not any(_components(parameters)):
        values["level"] = {}
        if season := from_data.season(data):
            values["seasonal"] = {"period": season[0], "harmonics": season[1]}
    return _with_scaled_priors(values, Parameters(**(values | given)), data)


def coefficients(parameters: Parameters, model: dglm.Model) -> dict[str, int]:
    """The place in the state of each regression coefficient, by the name that reports give it."""
    tables = (table for _, table in _components(parameters))
    return {
        f"{name}.{column}": states.start + j
        for table, (name, states) in zip(tables, model.slices.items(), strict=True)
        for j, column in enumerate(getattr(table, "covariates", []))
    }


def _likely_family(parameters: Parameters, data: Dataset) -> str:
    y = from_data.require_informative(data, "model.family")
    for key, family in _FAMILY_OF_KEY.items():
        if getattr(parameters, key) is not None:
            return family
    return "negative_binomial" if np.all((y >= 0) & (y % 1 == 0)) else "normal"


def _with_scaled_priors(
    values: dict[str, Any], parameters: Parameters, data: Dataset
) -> dict[str, Any]:
    components = list(_components(parameters))
    size = _argument("size", parameters.trials or parameters.exposure or 1.0, data)
    from_data.require_informative(data, "The scale of each prior")
    predictor = rough_predictor(np.ravel(data.y), parameters.family, parameters.link, size)
    if parameters.intercept and isinstance(offset := parameters.intercept.value, str | float):
        predictor = predictor - _argument("value", offset, data)
        components = components[:-1]
    columns = [[data.column(name) for name in _column_names(table)] for _, table in components]
    has_level = any(kind in _LEVELS for kind, _ in components)
    scales = Scales.of(predictor, itertools.chain(*columns), has_level)
    if "variance" in _FAMILIES[parameters.family][1] and parameters.variance is None:
        values["variance"] = scales.noise
    for (kind, table), covariates in zip(components, columns, strict=True):
        suggested = scales.component(kind, covariates)
        keys = {key: value for key, value in suggested.items() if key not in table.model_fields_set}
        if isinstance(getattr(parameters, kind), list):
            values.setdefault(kind, []).append(keys)
        else:
            values[kind] = values.get(kind, {}) | keys
        if kind in _LEVELS:  # only the first of them starts at the mean
            scales = dataclasses.replace(scales, centre=0.0)
    return values


def _column_names(table: Section) -> list[str]:
    return [table.inputs] if isinstance(table, Transfer) else getattr(table, "covariates", [])


def _require_room(parameters: Parameters) -> None:
    """A long season has many states, and its matrices may not even be built."""
    for _, table in _components(parameters):
        if isinstance(table, Seasonal):
            key, size = (
                ("harmonics", 2 * table.harmonics)
                if table.harmonics
                else ("period, or give harmonics", table.period)
            )
            require_memory({f"model.seasonal.{key}": int(_SQUARE_BYTES * min(size, 1e12) ** 2)})


def _components(parameters: Parameters) -> Iterator[tuple[str, Section]]:
    for kind, tables in parameters:
        for table in tables if isinstance(tables, list) else [tables]:
            if isinstance(table, Component | Intercept):
                yield kind, table


def _family(parameters: Parameters, data: Dataset) -> dglm.Family:
    make, keys = _FAMILIES[parameters.family]
    arguments = {key: _FAMILY_DEFAULTS[key] for key in keys if key in _FAMILY_DEFAULTS}
    for key in ("link", "trials", "exposure", "shape", "size", "variance"):
        if (value := getattr(parameters, key)) is None:
            continue
        if key not in keys:
            raise ValueError(
                f"model.{key} is not a key of the {parameters.family} family, "
                f"which takes {' and '.join(keys)}."
            )
        arguments[key] = value
    fields = {key: _argument(key, value, data) for key, value in arguments.items()}
    # A gap in y may have an empty cell here too; the rows after the last y are for the forecast.
    missing = np.isnan(data.y)
    gaps = missing & ~np.logical_and.accumulate(missing[::-1])[::-1]
    for key, column in fields.items():
        if isinstance(column, np.ndarray) and column.shape == gaps.shape:
            fields[key] = np.where(gaps & np.isnan(column), 1.0, column)
    return make(**fields)


def _argument(key: str, value: Any, data: Dataset) -> Any:
    if key in ("name", "link"):
        return value
    if isinstance(value, str) or key == "covariates":
        return data.column(value)
    if isinstance(value, Prior):
        return value.build()
    return [_argument(key, item, data) for item in value] if isinstance(value, list) else value

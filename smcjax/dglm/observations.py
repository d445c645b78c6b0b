"""A series as the dynamic GLM methods take it in, and as their results keep it."""

import dataclasses
import warnings
from typing import TYPE_CHECKING, Self

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.core.errors import RunWarning
from smcjax.core.inputs import as_observation, as_series, concrete
from smcjax.core.labels import in_time_order, require_dated
from smcjax.core.pytrees import pytree, static
from smcjax.dglm.families.continuous import Normal
from smcjax.dglm.labels import Numbers, Times, aligned, as_numbers
from smcjax.dglm.model import Model, require_model
from smcjax.dglm.system import Components
from smcjax.linalg import Array

if TYPE_CHECKING:
    import pandas as pd


@pytree
class Observations:
    """What a result was fitted to: the `model`, the series `y` and the `index` of its rows."""

    model: Model
    values: Array
    present: Array
    times: Times = static()

    @classmethod
    def of(cls, model: Model, y: Array, times: Times) -> Self:
        xp = jnp if concrete(y) is None else np
        return cls(model, xp.where(xp.isnan(y), 0.0, y), ~xp.isnan(y), times)

    @property
    def y(self) -> np.ndarray:
        """The series, (T,), with NaN where it is missing."""
        return np.where(self.present, np.asarray(self.values, float), np.nan)

    @property
    def index(self) -> "pd.Index | np.ndarray":
        """The index of a pandas series, or else 0 to T - 1."""
        return self.times.labels(self.values.shape[-1])


def as_observations(model: Model, y: Numbers, fixed: bool) -> tuple[Model, Array, Times]:
    """The model with its covariates in the order of y, y as floats, and the labels of its rows.

    Both are checked, and `fixed` forbids priors. A known y stays in NumPy's float64.
    """
    require_model(model).check(None)
    if hasattr(y, "columns") and np.shape(y)[1] == 1:
        y = y.iloc[:, 0]  # type: ignore[union-attr]
    y, _, order = in_time_order(y)
    times, series = Times.of(y), as_numbers("y", y)
    for name, values in () if order is None else model.covariates.items():
        require_dated(name, values, times.index)
    if isinstance(series, np.ndarray):
        series = np.asarray(series)
    # The normal family is computed from an origin, so only the variation has to fit the type.
    as_series(_variation(series) if type(model.family) is Normal else series)
    model = align(model, times)
    (model.validate if fixed else model.check)(series)
    return model, series, times


def require_finite(y: Array) -> None:
    """Refuse an infinite observation."""
    if (known := concrete(y)) is not None and (abs(known) >= 1e38).any():
        as_observation(y)


def warn_if_rounded(model: Model, y: np.ndarray) -> None:
    """States are computed from an origin but reported from zero, where they may not fit."""
    seen, kind = y[~np.isnan(y)], jax.dtypes.canonicalize_dtype(float)
    if type(model.family) is not Normal or len(seen) < 2 or kind == np.float64:
        return
    if (spacing := np.spacing(np.abs(seen).max().astype(kind))) > seen.std() / 2 > 0:
        warnings.warn(
            f"y varies by {seen.std():.2g} where float32 has a spacing of {spacing:.2g}, so the "
            "states and forecasts are rounded. Subtract a constant from y, or enable float64.",
            RunWarning,
            stacklevel=3,
        )


def align(model: Model, times: Times) -> Model:
    """The model with the rows of every pandas covariate in the order of `times`."""
    if times.index is None:
        return model
    blocks = []
    for block in model.components.blocks:
        arrays = dict(block.arrays)
        for name in block.timed:
            arrays[name] = aligned(f"the {name} of {block.name}", arrays[name], times.index)
        blocks.append(dataclasses.replace(block, arrays=arrays))
    fields = {}
    for name, values in model.family.covariates().items():
        fields[name] = aligned(name, values, times.index)
    return Model(model.family.replaced(fields), Components(tuple(blocks)))


def _variation(y: Array) -> Array:
    if isinstance(y, jax.Array) or not (finite := np.isfinite(y)).any():
        return y
    return y - np.clip(0, y[finite].min(), y[finite].max())

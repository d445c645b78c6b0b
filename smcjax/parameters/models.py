"""The model at a position, for one series or for each unit of a panel."""

import functools
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jax.typing import ArrayLike

from smcjax.core.annotations import Key, PyTree, Series
from smcjax.core.inputs import as_function
from smcjax.core.pytrees import mixed, pytree
from smcjax.model import Model
from smcjax.parameters.panels import (
    Panel,
    PanelModel,
    map_units,
    unit_covariates,
    unit_inputs,
    validate_units,
)
from smcjax.parameters.space import Space
from smcjax.sequential.origins import Data, can_recentre
from smcjax.sequential.prepare import Prepared, prepare
from smcjax.sequential.reading import read_series


@pytree
class Models:
    """`build_model(params)` with its data, as a function of a position in `space`.

    One series counts as unit 0.
    """

    build_model: Partial = mixed()
    space: Space
    data: Data | Panel

    @classmethod
    def of(
        cls,
        build_model: Callable[..., PanelModel],
        space: Space,
        start: jax.Array,
        y: Series | Panel,
    ) -> Self:
        """Build one from the caller's arguments, and check the model at `start` against `y`."""
        function = as_function("build_model", build_model, "of params")
        if isinstance(y, Panel):
            models = cls(function, space, y)
            validate_units(lambda unit: models._build(models.params(start, unit), unit), y)
            return models
        model = function(space.params(start))
        data = jax.tree.map(jnp.asarray, read_series(y, model))
        check = functools.partial(prepare, model, data, pathwise=False)
        # Only the precision check needs values, and a model that is recentred does without it.
        jax.eval_shape(check) if can_recentre(model) else check()
        return cls(function, space, data)

    @property
    def is_panel(self) -> bool:
        return isinstance(self.data, Panel)

    @property
    def lengths(self) -> tuple[int, ...]:
        """That of each unit's series."""
        return self.data.lengths if isinstance(self.data, Panel) else (self.data.length,)

    def params(self, position: jax.Array, unit: ArrayLike = 0) -> PyTree:
        """The parameters that one unit reads."""
        space, columns = self.space.of_unit(unit)
        return space.params(position if space is self.space else position[columns])

    def inputs(self, params: PyTree, unit: ArrayLike = 0) -> tuple[Model, Data]:
        """One unit's model, as the user built it from that unit's parameters, and its data."""
        if not isinstance(self.data, Panel):
            return self.build_model(params), self.data
        return unit_inputs(self._build(params, unit), self.data, unit)

    def prepared(
        self,
        position: jax.Array,
        unit: ArrayLike = 0,
        *,
        pathwise: bool = False,
        stepwise: str | None = None,
    ) -> Prepared:
        """One unit's model at a position, ready for an engine. The options are `prepare`'s."""
        model, data = self.inputs(self.params(position, unit), unit)
        return prepare(model, data, pathwise=pathwise, stepwise=stepwise)

    def map_units(
        self,
        function: Callable[[Key, ArrayLike], PyTree],
        key: Key,
        num_particles: int,
        units: jax.Array | None = None,
    ) -> PyTree:
        """`function(key, unit)`: stacked over the units of a panel, and as it is for one series."""
        if not isinstance(self.data, Panel):
            return function(key, 0)
        units = jnp.arange(len(self.data), dtype=jnp.int32) if units is None else units
        return map_units(function, key, units, num_particles)

    def _build(self, params: PyTree, unit: ArrayLike) -> PanelModel:
        assert isinstance(self.data, Panel)
        if self.data.covariates is None:
            return self.build_model(params)
        return self.build_model(params, unit_covariates(self.data, unit))


def num_units_of(y: Series | Panel) -> int | None:
    """How many series a panel has, and None for one series."""
    return len(y) if isinstance(y, Panel) else None


def with_first_seen(data: Data) -> Data:
    """The data with one row as their anchor, for a model that is recentred at every step."""

    def first_seen(rows: jax.Array) -> jax.Array:
        return jnp.take_along_axis(rows, jnp.argmin(jnp.isnan(rows), axis=0, keepdims=True), 0)

    return data._replace(anchor=jax.tree.map(first_seen, data.y))

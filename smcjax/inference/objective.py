"""A sampler's run as a function of the parameters, in a form that compiles once."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jax.typing import ArrayLike

from smcjax.annotations import Key, PyTree, Scalar, Series
from smcjax.compiling import is_traced
from smcjax.inference.likelihood import Likelihood
from smcjax.inference.panels import (
    Panel,
    PanelModel,
    map_units,
    unit_covariates,
    unit_inputs,
    validate_units,
)
from smcjax.inference.samplers import BoundSampler, Estimated, Sampler
from smcjax.inputs import as_partial, concrete, split_series
from smcjax.model import Model
from smcjax.parameters.space import Space
from smcjax.platforms import bounded_for
from smcjax.pytrees import mixed, pytree, static
from smcjax.sequential.precision import warn_if_too_coarse
from smcjax.sequential.streams import Propagator


class Run(NamedTuple):
    """A sampler's result, and the origin from which it counts states, if not the model's own."""

    result: Estimated
    origin: PyTree


@pytree
class Objective:
    """`sampler(key, build_model(params), y, num_particles, **options)`, or that for each unit.

    `remainder` is what rounding took from a series far from zero, if the model can be recentred.
    `one_program` takes plain runs from the program of the gradient, to compile no other.
    """

    build_model: Partial = mixed()
    space: Space
    y: Series | Panel
    remainder: Series | None
    sampler: BoundSampler
    one_program: bool = static(default=False)

    @classmethod
    def of(
        cls,
        sampler: Sampler,
        build_model: Callable[..., PanelModel],
        space: Space,
        start: jax.Array,
        y: Series | Panel,
        num_particles: int,
        options: Mapping[str, object],
    ) -> Self:
        """Build one from the caller's arguments."""
        function, remainder = as_partial("build_model", build_model, "of params"), None
        if not isinstance(y, Panel):
            model = function(space.params(start))
            recentres = isinstance(model, Model) and Propagator.of(model).can_recentre
            y, remainder, _ = split_series(y, keeps_remainder=recentres)
        return cls(function, space, y, remainder, BoundSampler.of(sampler, num_particles, options))

    @property
    def lengths(self) -> tuple[int, ...]:
        """That of each unit's series. One series counts as unit 0."""
        return self.y.lengths if isinstance(self.y, Panel) else (len(jax.tree.leaves(self.y)[0]),)

    def inputs(self, params: PyTree, unit: ArrayLike = 0) -> tuple[Model, Series]:
        """The model and the series of one unit, given its own parameters."""
        if not isinstance(self.y, Panel):
            return self.build_model(params), self.y
        return unit_inputs(self._build(params, unit), self.y, unit)

    def unit_params(self, position: jax.Array, unit: ArrayLike = 0) -> PyTree:
        """The parameters that one unit reads."""
        space, columns = self.space.of_unit(unit)
        return space.params(position[columns])

    def run_unit(self, key: Key, position: jax.Array, unit: ArrayLike = 0) -> Run:
        """The sampler's run on one unit."""
        return self._run(key, *self.inputs(self.unit_params(position, unit), unit))

    def map_units(
        self, function: Callable[[Key, ArrayLike], PyTree], key: Key, units: jax.Array | None = None
    ) -> PyTree:
        """`function(key, unit)`: stacked over the units of a panel, and as it is for one series."""
        if not isinstance(self.y, Panel):
            return function(key, 0)
        units = jnp.arange(len(self.y), dtype=jnp.int32) if units is None else units
        return map_units(function, key, units, self.sampler.num_particles)

    def run(self, key: Key, position: jax.Array, units: jax.Array | None = None) -> Likelihood:
        """The likelihood at a position: of all the data, or of the given units."""
        return self.run_each(key, position, units).total()

    def run_each(self, key: Key, position: jax.Array, units: jax.Array | None) -> Likelihood:
        """As `run`, but for a panel with a row for each unit."""
        if self.one_program and not is_traced((self, key, position)):
            return self.run_with_score(key, position, units)[0]
        return self._run_each(key, position, units)

    def height(self, key: Key, position: jax.Array, coordinate: Scalar) -> Scalar:
        """Those terms of the log likelihood that a coordinate affects."""
        if isinstance(self.y, Panel):
            return self._height_in_panel(key, position, coordinate)
        return self.run(key, position).log_likelihood

    @jax.jit
    def run_with_score(
        self, key: Key, position: jax.Array, units: jax.Array | None
    ) -> tuple[Likelihood, jax.Array]:
        """`run_each`, and the gradient of the whole log likelihood in the position."""

        def total(position: jax.Array) -> tuple[Scalar, Likelihood]:
            each = self._run_each(key, position, units)
            return each.total().log_likelihood, each

        score, each = jax.grad(total, has_aux=True)(position)
        return each, score

    def result_shapes(self, position: jax.Array) -> Estimated:
        """The shapes of one run's result. The checks of the model and data see concrete values."""
        if isinstance(self.y, Panel):
            validate_units(lambda u: self._build(self.unit_params(position, u), u), self.y)
        model, y = self.inputs(self.unit_params(position))
        shapes = jax.eval_shape(lambda: self._run(jax.random.key(0), model, y).result)
        is_known = concrete(position) is not None and isinstance(model, Model)
        if is_known and not Propagator.of(model).can_recentre:
            warn_if_too_coarse(model, y)
        return shapes

    @jax.jit
    def _run_each(self, key: Key, position: jax.Array, units: jax.Array | None) -> Likelihood:
        def one(key: Key, unit: ArrayLike) -> Likelihood:
            return Likelihood.of(self.run_unit(key, position, unit).result)

        return self.map_units(one, key, units)

    @jax.jit
    def _height_in_panel(self, key: Key, position: jax.Array, coordinate: Scalar) -> Scalar:
        def add(unit: Scalar, total: Scalar) -> Scalar:
            run = self.run_unit(jax.random.fold_in(key, unit), position, unit)
            return total + run.result.log_likelihood

        owner = jnp.asarray(self.space.owners)[coordinate]
        stop = jnp.where(owner < 0, len(self.lengths), owner + 1)
        units = range(len(self.lengths))
        return bounded_for(jnp.maximum(owner, 0), stop, add, jnp.zeros((), float), within=units)

    def _build(self, params: PyTree, unit: ArrayLike) -> PanelModel:
        assert isinstance(self.y, Panel)
        if self.y.covariates is None:
            return self.build_model(params)
        return self.build_model(params, unit_covariates(self.y, unit))

    def _run(self, key: Key, model: Model, y: Series) -> Run:
        origin = None
        if self.remainder is not None:
            model.validate(y)
            propagator, y = Propagator.of(model).recentred(y, self.remainder)
            model, origin = propagator.system, propagator.origin
        return Run(self.sampler(key, model, y), origin)


def num_units_of(y: Series | Panel) -> int | None:
    """How many series a panel has, and None for one series."""
    return len(y) if isinstance(y, Panel) else None

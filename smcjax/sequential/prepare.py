"""The one entrance of every method that runs a model on data."""

from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp

from smcjax.core.annotations import Particles, PyTree, Scalar, Series
from smcjax.core.inputs import concrete
from smcjax.core.pytrees import mixed, pytree, static
from smcjax.model import DynamicSystem, Model, Wrapper
from smcjax.model.checks import explaining_traced_values
from smcjax.model.covariates import Coverage
from smcjax.sequential.adapters import Promoted, as_system
from smcjax.sequential.gradients.guard import refusing_wrong_gradients
from smcjax.sequential.origins import Centred, Data, centre
from smcjax.sequential.precision import warn_if_too_coarse
from smcjax.sequential.reading import MISREADINGS, inspect_rows, read_series, refuse_other_layout


@pytree
class Prepared:
    """A model and its data, checked, and measured from the model's origin if it has one.

    Attributes:
        system: That of the states less `origin`, which reads the data less `data_origin`.
        data: The series as it was given. `y` and `row` measure it from `data_origin`.
        origin, data_origin: None for a model that is not recentred.
        horizon: The most steps that the covariates allow, or None.
        is_coarse: Whether the user has been warned that float32 cannot hold the model.
    """

    system: DynamicSystem = mixed()
    data: Data
    origin: PyTree
    data_origin: PyTree
    horizon: int | None = static()
    is_coarse: bool = static(default=False)

    @property
    def length(self) -> int:
        """The number of observations, T."""
        return self.data.length

    @property
    def is_centred(self) -> bool:
        """Whether the states or the data have an origin."""
        return self.origin is not None or self.data_origin is not None

    @property
    def y(self) -> Series:
        """The series that `system` reads."""
        return self.data.y if self.data_origin is None else _less(self.data, self.data_origin)

    def row(self, t: Scalar) -> PyTree:
        """Row t of `y`, at the cost of one row."""
        return self.data.row(t).less(self.data_origin)

    def without_origin(self) -> Self:
        """The centred problem as one of its own: a run of it reports states less `origin`."""
        return replace(self, data=Data(self.y), origin=None, data_origin=None)

    def check_precision(self, particles: Particles, seen: Scalar | int | None = None) -> None:
        """After a run: warn if float32 rounds away the steps of these, its last particles."""
        if not (self.is_centred or self.is_coarse):
            warn_if_too_coarse(self.system, self.data.y, particles, seen)


def prepare(
    model: Model,
    y: "Series | Data | Prepared",
    *,
    first: Scalar | int = 0,
    pathwise: bool = True,
    stepwise: str | None = None,
) -> Prepared:
    """Raise what can be known to be wrong, and give the model the form in which it is run.

    The steps are: check the data and the parameters; recentre; show the series to the wrappers that
    need all of it; trace one step, for its shapes, types and covariates; guard the gradient; and
    warn if float32 is too coarse. Under a trace, checks that need values are left out.

    Args:
        model, y: The user's. `y` may be `Data`, as when the parameters vary and it does not. If it
            is `Prepared`, by a caller that has done this for the model, it is returned as it is.
        first: The t of the first row.
        pathwise: Whether a gradient would be that of the draws, which is refused where it would be
            wrong. It is false for a caller that chooses an estimator, or refuses all gradients.
        stepwise: The name of the user's call, if that must not look at later rows.
    """
    if isinstance(y, Prepared):
        return y
    system = as_system(model)
    data = read_series(y, system)
    if stepwise is not None:
        refuse_readers_of_series(system, stepwise)
    anchor = data.y if data.anchor is None else data.anchor
    try:
        system.validate(data.y)
        prepared, coverage = _assemble(system, data, anchor, pathwise)
    except MISREADINGS as error:
        refuse_other_layout(system, data.y, error)
        raise
    known = concrete(first)
    coverage.require(data.length + (0 if known is None else int(known)))
    if known == 0 and not prepared.is_centred and warn_if_too_coarse(system, data.y):
        return replace(prepared, is_coarse=True)
    return prepared


def prepare_row(system: DynamicSystem, row: Data, call: str) -> tuple[Prepared, Coverage]:
    """`prepare` for one observation of an online run, and how many the model can take.

    The model is recentred only if the row has an anchor.
    """
    refuse_readers_of_series(system, call)
    y, remainder = jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), row[:2])
    return _assemble(system, Data(y, remainder), row.anchor, pathwise=True)


def refuse_readers_of_series(system: DynamicSystem, call: str) -> None:
    """Raise if a wrapper needs all of y, for a call that does not have it."""
    if reader := _reader_of_series(system):
        raise ValueError(
            f"{call} takes one observation at a time, but {type(reader).__name__} needs the whole "
            "series. Pass the model without it, or use smcjax.particle_filter."
        )


def _assemble(
    system: DynamicSystem, data: Data, anchor: Series | None, pathwise: bool
) -> tuple[Prepared, Coverage]:
    with explaining_traced_values(system):
        centred = Centred(system) if anchor is None else centre(system, anchor)
        system = centred.system
        if _reader_of_series(system):
            system = _shown(system, data.less(centred.data_origin))
    found = inspect_rows(system, data.y)
    if found.dtypes is not None:
        system = Promoted(system, found.dtypes)
    if pathwise:
        system, y = refusing_wrong_gradients(system, data.y)
        data = data._replace(y=y)
    origins = centred.origin, centred.data_origin
    return Prepared(system, data, *origins, found.coverage.horizon), found.coverage


def _reader_of_series(system: Model) -> Wrapper | None:
    """The outermost wrapper that has a `for_series` of its own."""
    if not isinstance(system, Wrapper):
        return None
    reads = type(system).for_series is not Wrapper.for_series
    return system if reads else _reader_of_series(system.wrapped)


def _shown(system: DynamicSystem, y: Series) -> DynamicSystem:
    """The system once each of its wrappers, from the inside out, has seen the series."""
    if not isinstance(system, Wrapper):
        return system
    return system.around(_shown(system.wrapped, y)).for_series(y)  # type: ignore[arg-type]


_less = jax.jit(Data.less)

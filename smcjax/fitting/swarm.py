"""The system that iterated filtering runs, in which each particle has parameters of its own."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from smcjax.core.annotations import Key, PyTree, Scalar, Series
from smcjax.core.compiling import is_traced
from smcjax.core.pytrees import pytree
from smcjax.model import DynamicSystem, Step, defines
from smcjax.parameters.models import Models, with_first_seen
from smcjax.sequential.adapters import as_system
from smcjax.sequential.origins import Centred, Data, can_recentre, centre, shift

# Rounding takes more than this share of a typical step from data that are far from zero.
_NEGLIGIBLE_ROUNDING = 1e-4


@pytree
class OwnParameters(DynamicSystem):
    """One unit's model. A stream is a position, split by parameter, and the model's stream.

    Split so, the swarm of a scalar is one contiguous array, which runs several times faster.

    A model's origin moves with its parameters. So if `data` has an anchor, all streams are kept
    about the one `origin`, and each is shifted to that of its own model for a step.
    """

    models: Models
    unit: ArrayLike
    data: Data
    origin: PyTree

    @classmethod
    def of(cls, models: Models, unit: ArrayLike, position: jax.Array, recentres: bool) -> Self:
        """The system for a swarm near `position`."""
        model, data = models.inputs(models.params(position, unit), unit)
        system, origin = as_system(model), None
        if recentres and can_recentre(system):
            data = with_first_seen(data)
            origin = centre(system, data.anchor).origin
        kind = _LookingAhead if defines(system, "log_look_ahead") else OwnParameters
        return kind(models, unit, data, origin)  # type: ignore[return-value]

    @property
    def rows(self) -> Series:
        """The series to run it on, whose rows are an observation and its remainder."""
        return self.data.y, self.data.remainder

    def start_at(self, key: Key, position: dict[str, jax.Array]) -> PyTree:
        """A stream with these parameters, before any data."""
        own, gap = self._model_at(position)
        return position, shift(own.system.init(key), gap, sign=-1)

    def init(self, key: Key) -> PyTree:
        shapes = self.models.space.of_unit(self.unit)[0].free_shapes
        return self.start_at(key, {name: jnp.zeros(shape) for name, shape in shapes})

    def extend(self, key: Key, stream: PyTree, y: PyTree, t: Scalar) -> Step:
        position, inner = stream
        own, gap = self._model_at(position)
        step = own.system.extend(key, shift(inner, gap), Data(*y).less(own.data_origin), t)
        # A step out of the model's domain costs one particle, and not the whole pass.
        is_sound = jnp.asarray(step.log_weight + step.log_ratio) < jnp.inf
        log_weight = jnp.where(is_sound, step.log_weight, -jnp.inf)
        log_ratio = jnp.where(is_sound, step.log_ratio, 0.0)
        stream = position, shift(step.stream, gap, sign=-1)
        return Step(stream, log_weight, log_ratio, step.status)

    def _model_at(self, position: dict[str, jax.Array]) -> tuple[Centred, PyTree]:
        """A particle's model, and how far the common origin lies above that model's."""
        params = self.models.space.of_unit(self.unit)[0].params_from(position)
        system = as_system(self.models.inputs(params, self.unit)[0])
        if self.data.anchor is None:
            return Centred(system), None
        own = centre(system, self.data.anchor)
        return own, jax.lax.optimization_barrier(shift(self.origin, own.origin, sign=-1))


@pytree
class _LookingAhead(OwnParameters):
    """The look-ahead is taken before the parameters move. It is divided out again all the same."""

    def log_look_ahead(self, y: PyTree, stream: PyTree, t: Scalar) -> Scalar:
        own, gap = self._model_at(stream[0])
        guess = own.system.log_look_ahead(Data(*y).less(own.data_origin), shift(stream[1], gap), t)
        return jnp.where(guess < jnp.inf, guess, -jnp.inf)


def is_far_from_zero(models: Models) -> bool:
    """Whether rounding may matter to the data. Traced data cannot be judged, and count as far."""
    data = models.data
    if data.remainder is not None or is_traced(data.y):
        return True
    for leaf in jax.tree.leaves(data.y):
        for series in np.asarray(leaf) if models.is_panel else [np.asarray(leaf)]:
            for column in series.reshape(len(series), -1).T:
                if len(seen := column[~np.isnan(column)].astype(complex)) > 1:
                    rounding = np.abs(seen).mean() * jnp.finfo(jnp.result_type(float)).eps
                    if rounding > _NEGLIGIBLE_ROUNDING * np.abs(np.diff(seen)).mean():
                        return True
    return False

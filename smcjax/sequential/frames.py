"""Stepping about a model's origin while a user's code sees whole states.

Such streams hold each state rounded, and beside it what the rounding took. A stage enters the
frame of the origin, works on the exact offsets, and leaves it again.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from smcjax.core.annotations import Indices, PyTree, Series
from smcjax.core.pytrees import any_element
from smcjax.model import DynamicSystem
from smcjax.model.covariates import Coverage
from smcjax.sequential.origins import Data, centre, shift
from smcjax.sequential.prepare import prepare_row
from smcjax.sequential.state import START, FilterState
from smcjax.sequential.streams import Propagator, Streams

# An online state takes its shape before it sees an observation. It has room to remember the first
# value of so many components, and the others are read from the current row.
_ANCHOR_SIZE = 32


class Frame(NamedTuple):
    """One step's propagator and observation, both about the origin, and the next anchor."""

    propagator: Propagator
    y: PyTree
    state: FilterState
    anchor: jax.Array | None

    @classmethod
    def of(cls, propagator: Propagator, state: FilterState, y: PyTree) -> Self:
        """The frame for the step from `state` to `y`."""
        if not propagator.prepared:
            propagator, _ = ready_for(propagator, state, Data(y), "A filter's stage")
        anchor = None if state.anchor is None else _remember(state.anchor, y)[0]
        if propagator.centred is None:
            return cls(propagator, y, state, anchor)
        local = propagator.about_origin()
        return cls(local, Data(y, propagator.data_remainder).less(local.data_origin), state, anchor)

    def enter(self, streams: Streams, ancestors: Indices | None = None) -> Streams:
        """The streams, which descend from these of the state, as offsets from the origin."""
        if self.state.streams.remainder is None:
            return streams
        offsets = streams.less(self.propagator.origin)
        if self.anchor is None:
            return offsets
        count = len(self.state.raw_log_weights)
        numbers = jnp.arange(count, dtype=jnp.int32) if ancestors is None else ancestors
        return lax.cond(
            self.state.seen == 0, lambda: self._refined(streams, offsets, numbers), lambda: offsets
        )

    def entered_state(self) -> FilterState:
        """The state, with its own streams entered."""
        return replace(self.state, streams=self.enter(self.state.streams), anchor=None)

    def enter_pin(self, x: PyTree) -> PyTree:
        """One state that a stage gave, in the coordinates of the entered streams."""
        is_whole = self.state.streams.remainder is not None
        return shift(x, self.propagator.origin, sign=-1) if is_whole else x

    def leave(self, streams: Streams) -> Streams:
        """The inverse of `enter`."""
        is_whole = self.state.streams.remainder is not None
        return streams.plus(self.propagator.origin) if is_whole else streams

    def _refined(self, whole: Streams, offsets: Streams, numbers: Indices) -> Streams:
        """An online state was drawn before the origin was known: draw its last digits again."""
        drawn = self.propagator.start(self.state.seeds[START], numbers).particles

        def refine(rounded: jax.Array, coarse: jax.Array, fine: jax.Array) -> jax.Array:
            if not jnp.issubdtype(coarse.dtype, jnp.inexact):
                return coarse
            # A state that the user gave or moved is not the model's draw, and stays.
            is_same = abs(fine - coarse) <= jnp.finfo(coarse.dtype).eps * abs(rounded)
            return coarse + lax.stop_gradient(jnp.where(is_same, fine - coarse, 0))

        particles = jax.tree.map(refine, whole.particles, offsets.particles, drawn)
        return offsets._replace(particles=particles)


def with_anchor(state: FilterState) -> FilterState:
    """A first state, with room for what it takes to be recentred online."""
    remainder = jax.tree.map(jnp.zeros_like, state.particles)
    anchor = jnp.full(_ANCHOR_SIZE, jnp.nan, float)
    return replace(state, streams=state.streams._replace(remainder=remainder), anchor=anchor)


def ready_for(
    propagator: Propagator, state: FilterState, row: Data, call: str
) -> tuple[Propagator, Coverage]:
    """The propagator for an online step, and how many such steps it can take."""
    if state.streams.remainder is None:
        prepared, coverage = prepare_row(propagator.system, row, call)
        return propagator.on(prepared), coverage
    first_seen = _remember(state.anchor, row.y)[1]
    row = row._replace(anchor=_usable(propagator.system, first_seen))
    prepared, coverage = prepare_row(propagator.system, row, call)
    return replace(propagator.framing(prepared), data_remainder=row.remainder), coverage


def _remember(anchor: jax.Array | None, y: PyTree) -> tuple[jax.Array | None, Series]:
    """The first value seen of each component: as the state keeps it, and as a series of one row."""
    values, unravel = ravel_pytree(jax.tree.map(lambda x: jnp.asarray(x, float)[None], y))
    values = lax.stop_gradient(values)
    if anchor is None:
        return None, unravel(values)
    size = min(len(values), len(anchor))
    first = jnp.where(jnp.isnan(anchor[:size]), values[:size], anchor[:size]).astype(anchor.dtype)
    return jnp.append(first, anchor[size:]), unravel(jnp.append(first, values[size:]))


def _usable(system: DynamicSystem, rows: Series) -> Series:
    """The rows, with zeros for what has yet to be seen if the model's origin would be NaN."""

    def filled() -> Series:
        centred = centre(system, rows)
        fails = any_element(jnp.isnan, (centred.origin, centred.data_origin))
        return jax.tree.map(lambda x: jnp.where(fails, jnp.nan_to_num(x), x), rows)

    return lax.cond(any_element(jnp.isnan, rows), filled, lambda: rows)

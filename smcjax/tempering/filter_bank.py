"""The filters of SMC², one for each parameter particle.

Shapes cannot change in a compiled loop. So every filter's arrays are padded to the largest of a few
sizes, and only their first rows, up to the size at the current `level`, do any work.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial

from smcjax.core.annotations import Key, PyTree, Scalar
from smcjax.core.loop import Keep, repeat
from smcjax.core.pytrees import mixed, pytree, restore_fields, static, take
from smcjax.parameters.models import Models
from smcjax.parameters.space import Space
from smcjax.sequential.engine import Engine
from smcjax.sequential.filter import ParticleFilter
from smcjax.sequential.origins import Data, shift
from smcjax.sequential.records import History, Moments, moments
from smcjax.sequential.state import FilterState
from smcjax.tempering.chains import Points

# A GPU waits for the host at each turn of a loop of unknown length.
_STEPS_FOR_A_WAIT = 32


class Filter(NamedTuple):
    """One parameter particle's filter, whose states are measured from `origin`."""

    state: FilterState
    origin: PyTree
    moments: Moments


class _Progress(NamedTuple):
    """A filter's state, and its log likelihoods before and of the latest observation."""

    state: FilterState
    log_past: Scalar
    log_latest: Scalar


class _Setting(NamedTuple):
    """What a position stands for: its filter, of the first size, and its log prior."""

    position: jax.Array
    engine: Engine
    log_prior: Scalar

    def engine_of(self, size: int) -> Engine:
        return replace(self.engine, sampler=replace(self.engine.sampler, num_particles=size))


@pytree
class FilterBank:
    """How to build and run the filter of a position. The methods take one parameter particle."""

    build_model: Partial = mixed()
    space: Space
    options: dict[str, object] = mixed()
    chunk_size: int | None = static()
    sizes: tuple[int, ...] = static()

    def __setstate__(self, state: dict[str, PyTree]) -> None:
        if "coordinates" in state:  # pickled by release 7a86622
            state["space"] = Space.of_prior(state.pop("coordinates").prior)
        restore_fields(self, state)

    def models(self, data: Data) -> Models:
        """The model at each position, with these data."""
        return Models(self.build_model, self.space, data)

    def start(self, data: Data, key: Key, position: jax.Array) -> Points:
        """A position with a filter that has seen nothing."""
        _, engine, log_prior = self._setting(position, data)
        state, spare = engine.init(key), self.sizes[-1] - self.sizes[0]
        padded = _resized(
            state, lambda rows: jnp.pad(rows, [(0, spare)] + [(0, 0)] * (rows.ndim - 1))
        )
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(_moments, state))
        own = Filter(padded, engine.prepared.origin, blank)
        return Points(position, log_prior, jnp.zeros_like(log_prior), own)

    def step(self, level: Scalar, data: Data, t: Scalar, point: Points) -> Points:
        """The particle after its filter has seen observation t."""
        setting = self._setting(point.position, data)
        branches = [functools.partial(_step, size, setting, t) for size in self.sizes]
        return lax.switch(level, branches, point.filter)

    def run(
        self, level: Scalar, data: Data, t: Scalar, key: Key, position: jax.Array, old: Points
    ) -> Points:
        """A position with a new filter on y[0..t].

        The result reuses the arrays of `old`, which are padded to the largest size.
        """
        # The model never sees what the prior rules out: its samplers might not even stop there.
        is_possible = jnp.isfinite(self.space.log_prior(position))
        setting = self._setting(jnp.where(is_possible, position, old.position), data)
        # Under `vmap` every branch runs, so those of the other sizes are given no steps to take.
        branches = [
            functools.partial(_rerun, size, setting, jnp.where(level == i, t + 1, 0), key)
            for i, size in enumerate(self.sizes)
        ]
        new = lax.switch(level, branches, old.filter)
        return new._replace(log_base=jnp.where(is_possible, new.log_base, -jnp.inf))

    def draw_state(self, level: Scalar, own: Filter) -> PyTree:
        """One of a filter's states, drawn by its weight."""
        is_used = jnp.arange(self.sizes[-1], dtype=jnp.int32) < self.size_at(level)
        log_weights = jnp.where(is_used, own.state.relative_log_weights, -jnp.inf)
        index = jax.random.categorical(own.state.key, log_weights)
        return shift(take(own.state.particles, index), own.origin)

    def size_at(self, level: Scalar) -> Scalar:
        """The number of particles in each filter."""
        return jnp.array(self.sizes, jnp.int32)[level]

    def _setting(self, position: jax.Array, data: Data) -> _Setting:
        prepared = self.models(data).prepared(position, stepwise="smc2")
        options = self.options | {"chunk_size": self.chunk_size}
        sampler = ParticleFilter.of(prepared.system, self.sizes[0], **options)  # type: ignore[arg-type]
        return _Setting(position, Engine.of(sampler, prepared), self.space.log_prior(position))


def _step(size: int, setting: _Setting, t: Scalar, own: Filter) -> Points:
    engine = setting.engine_of(size)
    # All filters are at one time, and a model that looks up t does so once if it is told.
    state = replace(_resized(own.state, lambda rows: rows[:size]), seen=t)
    if own.origin is not None:  # computed anew, an origin may be rounded another way
        slip = shift(own.origin, engine.prepared.origin, sign=-1)
        state = replace(
            state, streams=state.streams._replace(particles=shift(state.particles, slip))
        )
    return _stored(setting, own, _advanced(engine, state, t))


def _rerun(size: int, setting: _Setting, count: Scalar, key: Key, own: Filter) -> Points:
    engine, zero = setting.engine_of(size), jnp.zeros((), float)

    def take_block(number: Scalar, progress: _Progress) -> _Progress:
        first = number * _STEPS_FOR_A_WAIT

        def advance(offset: Scalar, old: _Progress, keep: Keep) -> _Progress:
            return keep(_advanced(engine, old.state, jnp.minimum(first + offset, count - 1)), old)

        steps = jnp.minimum(count - first, _STEPS_FOR_A_WAIT)
        return repeat(advance, progress, steps, _STEPS_FOR_A_WAIT)

    start = _Progress(engine.init(jax.random.clone(key)), zero, zero)
    num_blocks = -(-count // _STEPS_FOR_A_WAIT)
    return _stored(setting, own, lax.fori_loop(jnp.int32(0), num_blocks, take_block, start))


def _advanced(engine: Engine, state: FilterState, t: Scalar) -> _Progress:
    """One step. A filter that has failed, for whatever reason, has a likelihood of zero."""
    after, info = engine.step(state, t)
    log_past = jnp.where(state.tally.ok, state.tally.total, -jnp.inf)
    log_latest = jnp.where(after.tally.ok, info.log_likelihood_increment, -jnp.inf)
    return _Progress(after, log_past, log_latest)


def _stored(setting: _Setting, own: Filter, progress: _Progress) -> Points:
    """The particle whose filter is as `progress` has it, in the padded arrays of `own`."""

    def put(rows: jax.Array, padded: jax.Array) -> jax.Array:
        return lax.dynamic_update_slice_in_dim(padded, rows, 0, 0)

    state, log_past, log_latest = progress
    own = Filter(_resized(state, put, own.state), setting.engine.prepared.origin, _moments(state))
    return Points(setting.position, setting.log_prior + log_past, log_latest, own)


def _resized(
    state: FilterState, change: Callable[..., jax.Array], *others: FilterState
) -> FilterState:
    """The state with a change to each array that has a row for each particle."""
    parts = ((each.streams, each.raw_log_weights) for each in (state, *others))
    streams, raw_log_weights = jax.tree.map(change, *parts)
    return replace(state, streams=streams, raw_log_weights=raw_log_weights)


def _moments(state: FilterState) -> Moments:
    log_weights = state.relative_log_weights - math.log(len(state.raw_log_weights))
    return moments().measure(History(state.particles, log_weights, None), None)

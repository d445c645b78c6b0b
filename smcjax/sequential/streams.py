"""The one step that every sampler shares: grow each of many streams, and weigh it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from smcjax.core.annotations import Indices, Key, LogWeights, Particles, PyTree, Scalar, Seed
from smcjax.core.inputs import require_choice
from smcjax.core.keys import GENERATORS, key_at, with_generator
from smcjax.core.options import Generator
from smcjax.core.pytrees import mixed, pytree, static
from smcjax.core.status import Status, as_status
from smcjax.model import DynamicSystem, Model, Step
from smcjax.model.checks import as_state, checked_step, needs_promotion, promote, require_scalar
from smcjax.parallel.chunks import as_chunk_size, map_in_chunks
from smcjax.parallel.devices import device_mesh, spread
from smcjax.sequential.adapters import adapter_of, as_system
from smcjax.sequential.origins import (
    Centred,
    offsets_from,
    shift,
    split_sum,
)
from smcjax.sequential.prepare import Prepared
from smcjax.sequential.records import History, Record, RecordLike, as_record


class Streams(NamedTuple):
    """N streams: the model's part, and what the record asks them to remember.

    Whole states of a recentred model come with the `remainder` that rounding took from them.
    """

    particles: Particles
    memory: PyTree
    remainder: Particles | None = None

    def less(self, origin: PyTree) -> "Streams":
        """Whole states as offsets from an origin."""
        return Streams(offsets_from(origin, self.particles, self.remainder), self.memory)

    def plus(self, origin: PyTree) -> "Streams":
        """Offsets from an origin as whole states."""
        particles, remainder = split_sum(self.particles, origin)
        return Streams(particles, self.memory, remainder)


@pytree
class Propagator:
    """A system, vectorised. A stream's randomness depends only on (seed, t, its number).

    With an `origin`, the streams hold states less that origin, and records see whole states.
    With `centred`, they hold whole states, which a `Frame` moves by that system.
    """

    system: DynamicSystem = mixed()
    record: Record = mixed()
    generator: Generator = static()
    mesh: jax.sharding.Mesh | None = static(default=None)
    origin: PyTree = None
    prepared: bool = static(default=False)
    horizon: int | None = static(default=None)
    chunk_size: int | None = static(default=None)
    data_origin: PyTree = None
    centred: Centred | None = None
    data_remainder: PyTree = None

    @classmethod
    def of(
        cls,
        model: Model,
        record: RecordLike = None,
        generator: Generator = "auto",
        devices: Sequence[jax.Device] | None = None,
        chunk_size: int | None = None,
    ) -> Self:
        """Build one from the caller's arguments."""
        require_choice("generator", generator, GENERATORS)
        mesh = None if devices is None else device_mesh(devices)
        size = as_chunk_size(chunk_size)
        return cls(as_system(model), as_record(record), generator, mesh, chunk_size=size)

    def on(self, prepared: Prepared) -> Self:
        """Ready to move offsets from the origin of a prepared model."""
        return self.framing(prepared).about_origin()

    def framing(self, prepared: Prepared) -> Self:
        """Ready for a prepared model, in streams that hold whole states."""
        centred = Centred(prepared.system, prepared.origin, prepared.data_origin)
        return replace(self, centred=centred, prepared=True, horizon=prepared.horizon)

    def about_origin(self) -> Self:
        """From whole states to offsets."""
        if (centred := self.centred) is None:
            return self
        return replace(
            self,
            system=centred.system,
            origin=centred.origin,
            data_origin=centred.data_origin,
            centred=None,
            data_remainder=None,
        )

    def whole(self, particles: Particles) -> Particles:
        """Particles, or one particle, in the model's own coordinates."""
        return shift(particles, self.origin)

    def measure(self, sample: History, memory: PyTree) -> PyTree:
        """The record of one step."""
        return self.record.measure(sample._replace(particles=self.whole(sample.particles)), memory)

    def each(self, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        """A function of one stream, mapped over all of them, in chunks if those were asked for."""
        return map_in_chunks(function, self.chunk_size)

    def start(self, seed: Seed, numbers: Indices) -> Streams:
        """New streams, before any data."""
        if self.centred is not None:
            return self.about_origin().start(seed, numbers).plus(self.centred.origin)

        def draw(generator: str) -> Particles:
            return self.each(lambda n: self.system.init(key_at(seed, 0, n, generator)))(numbers)

        return self.adopt(with_generator(self.generator, draw))

    def resume(self, particles: Particles) -> Streams:
        """Streams from whole states that the user gave."""
        streams = self.adopt(shift(self.promoted(particles), self.origin, sign=-1))
        if self.centred is None:
            return streams
        return streams._replace(remainder=jax.tree.map(jnp.zeros_like, streams.particles))

    def promoted(self, particles: Particles) -> Particles:
        """Given particles, with their integers as floats where the model's own become floats."""
        if all(jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in jax.tree.leaves(particles)):
            return particles
        own = jax.eval_shape(lambda: self.about_origin().system.init(jax.random.key(0)))
        is_alike = len({jax.tree.structure(own), jax.tree.structure(particles)}) == 1
        return (
            promote(particles, own) if is_alike and needs_promotion(particles, own) else particles
        )

    def adopt(self, particles: Particles) -> Streams:
        """Streams from given particles."""
        # A weak type would change at the first step, and compile that step twice.
        particles = jax.tree.map(lambda leaf: jnp.asarray(leaf, leaf.dtype), particles)
        memory = jax.vmap(self.record.new_memory)(particles)
        return spread(Streams(particles, memory), self.mesh)

    def extend(self, seed: Seed, numbers: Indices, streams: Streams, y: PyTree, t: Scalar) -> Step:
        """One step of each stream. `t` and `y` are common, or both have a row for each stream."""

        def draw(generator: str) -> Step:
            def extend_one(number: Scalar, old: Streams, y: PyTree, t: Scalar) -> Step:
                return self._extend_one(key_at(seed, t, number, generator), old, y, t)

            if jnp.ndim(t):
                return self.each(extend_one)(numbers, streams, y, t)
            return self.each(lambda number, old: extend_one(number, old, y, t))(numbers, streams)

        return spread(with_generator(self.generator, draw), self.mesh)

    def extend_with(self, keys: jax.Array, streams: Streams, y: PyTree, t: Scalar) -> Step:
        """As `extend`, with a given key for each stream."""
        step = self.each(lambda key, old: self._extend_one(key, old, y, t))(keys, streams)
        return spread(step, self.mesh)

    def pin(self, step: Step, old: Streams, x: PyTree, y: PyTree, t: Scalar) -> Step:
        """`step`, with stream 0 at the state `x` as though the transition had drawn it there."""
        adapter = adapter_of(self.system)
        if adapter is None or adapter.is_guided:
            raise ValueError(
                "A pinned particle needs its weight, which is known only for a StateSpaceModel "
                "that is drawn from its transition. Pass the model without guided or with_moves."
            )
        first = jax.tree.map(lambda rows: rows[0], old)
        x = as_state("The pin", x, "sample_initial", first.particles)
        streams = Streams(x, self.record.remember(first.memory, self.whole(x)))
        log_weight = jnp.asarray(adapter.weigh(y, x, t), float)
        pinned = jax.tree.map(
            lambda rows, row: rows.at[0].set(row), step[:2], (streams, log_weight)
        )
        return step._replace(stream=pinned[0], log_weight=pinned[1])

    def look_ahead(self, streams: Streams, y: PyTree, t: Scalar) -> LogWeights:
        """The system's guess of each incremental log weight."""

        def guess(particle: PyTree) -> Scalar:
            value = self.system.log_look_ahead(y, particle, t)
            require_scalar("log_look_ahead", value)
            return jnp.asarray(value, float)

        return self.each(guess)(streams.particles)

    def status_at(self, t: Scalar) -> Scalar:
        """`OUT_OF_DATA` if the covariates end before step t, and otherwise `OK`."""
        if self.horizon is None:
            return as_status(Status.OK)
        return as_status(jnp.where(t < self.horizon, Status.OK, Status.OUT_OF_DATA))

    def _extend_one(self, key: Key, old: Streams, y: PyTree, t: Scalar) -> Step:
        step = checked_step(self.system.extend(key, old.particles, y, t))
        stream = as_state("extend", step.stream, "init", old.particles)
        memory = self.record.remember(old.memory, self.whole(stream))
        return step._replace(stream=Streams(stream, memory))


def reweigh(log_weights: LogWeights, log_increments: ArrayLike) -> LogWeights:
    """Multiply weights. A dropped stream stays dropped, whatever the model then makes of it."""
    return jnp.where(log_weights == -jnp.inf, -jnp.inf, log_weights + log_increments)


def reported_status(step: Step, log_weights: LogWeights) -> jax.Array:
    """Each stream's own status, where it was still alive before the step."""
    if step.status is None:
        return jnp.zeros(log_weights.shape, jnp.int32)
    return jnp.where(log_weights == -jnp.inf, as_status(Status.OK), as_status(step.status))

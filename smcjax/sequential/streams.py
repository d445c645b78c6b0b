"""The one step that every sampler shares: grow each of many streams, and weigh it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from smcjax.annotations import Indices, Key, LogWeights, Particles, PyTree, Scalar, Seed, Series
from smcjax.covariates import Coverage
from smcjax.inputs import require_choice
from smcjax.keys import GENERATORS, key_at, with_generator
from smcjax.model import DynamicSystem, Model, Step, defines, rewrap, unwrap
from smcjax.model_checks import (
    TrialStep,
    as_state,
    inspect_step,
    require_same_shapes,
    require_scalar,
)
from smcjax.options import Generator
from smcjax.parallel.chunks import as_chunk_size, map_in_chunks
from smcjax.parallel.devices import device_mesh, spread
from smcjax.pytrees import mixed, pytree, static
from smcjax.sequential.adapters import Promoted, adapter_of, as_system
from smcjax.sequential.records import History, Record, RecordLike, as_record
from smcjax.status import Status, as_status


class Streams(NamedTuple):
    """N streams: the model's part, and what the record asks them to remember."""

    particles: Particles
    memory: PyTree


@pytree
class Propagator:
    """A system, vectorised. A stream's randomness depends only on (seed, t, its number).

    With an `origin`, the streams hold states less that origin, and records see whole states.
    """

    system: DynamicSystem = mixed()
    record: Record = mixed()
    generator: Generator = static()
    mesh: jax.sharding.Mesh | None = static(default=None)
    origin: PyTree = None
    prepared: bool = static(default=False)
    horizon: int | None = static(default=None)
    chunk_size: int | None = static(default=None)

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

    def for_series(self, y: Series, length: int) -> Self:
        """Ready for a run on `y` up to t = length - 1. Raises what can be known to be wrong."""
        self.system.validate(y)
        row = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), y)
        ready, coverage = replace(self, prepared=False).for_observation(row)
        coverage.require(length)
        return ready

    def for_observation(self, y: PyTree) -> tuple[Self, Coverage]:
        """Ready for steps on observations shaped like `y`, and how many of them it can take."""
        if self.prepared:
            return self, Coverage()
        found = inspect_step(_trial_step, self.system, y)
        system = self.system if found.dtypes is None else Promoted(self.system, found.dtypes)
        ready = replace(self, system=system, prepared=True, horizon=found.coverage.horizon)
        return ready, found.coverage

    @property
    def can_recentre(self) -> bool:
        """Whether the model offers an origin, and nothing else sees its states."""
        adapter = adapter_of(self.system)
        return adapter is not None and defines(adapter.model, "recentred")

    def recentred(self, y: Series, remainder: Series | None = None) -> tuple[Self, Series]:
        """The propagator and the series about the model's origin, if it can have one.

        `remainder` is what rounding took from `y`, which is put back once `y` is small.
        """
        return _recentre(self, y, remainder) if self.can_recentre else (self, y)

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

        def draw(generator: str) -> Particles:
            return self.each(lambda n: self.system.init(key_at(seed, 0, n, generator)))(numbers)

        return self.adopt(with_generator(self.generator, draw))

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

    def look_ahead(self, streams: Streams, y: PyTree, t: Scalar) -> LogWeights | None:
        """The system's guess of each incremental log weight, if it makes one."""
        if not defines(self.system, "log_look_ahead"):
            return None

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
        step = _conform(self.system.extend(key, old.particles, y, t))
        stream = as_state("extend", step.stream, "init", old.particles)
        memory = self.record.remember(old.memory, self.whole(stream))
        return step._replace(stream=Streams(stream, memory))


def shift(tree: PyTree, origin: PyTree, sign: int = 1) -> PyTree:
    """A tree plus or minus an origin, which lacks its leading axes. None moves nothing."""
    if origin is None:
        return tree
    return jax.tree.map(lambda x, o: x + sign * jnp.broadcast_to(o, x.shape), tree, origin)


def reweigh(log_weights: LogWeights, log_increments: ArrayLike) -> LogWeights:
    """Multiply weights. A dropped stream stays dropped, whatever the model then makes of it."""
    return jnp.where(log_weights == -jnp.inf, -jnp.inf, log_weights + log_increments)


def reported_status(step: Step, log_weights: LogWeights) -> jax.Array:
    """Each stream's own status, where it was still alive before the step."""
    if step.status is None:
        return jnp.zeros(log_weights.shape, jnp.int32)
    return jnp.where(log_weights == -jnp.inf, as_status(Status.OK), as_status(step.status))


@jax.jit
def _recentre(propagator: Propagator, y: Series, remainder: Series | None) -> tuple:
    model, state_origin, data_origin = unwrap(propagator.system).recentred(y)  # type: ignore[attr-defined]
    y = shift(jax.tree.map(lambda leaf: leaf.astype(float), y), data_origin, sign=-1)
    if remainder is not None:  # the barrier keeps XLA from adding two constants first
        y = jax.tree.map(jnp.add, y, jax.lax.optimization_barrier(remainder))
    system = rewrap(propagator.system, model)
    return replace(propagator, system=system, origin=state_origin), y


def _conform(step: Step) -> Step:
    """Check what `extend` returned, and give its weights the types that a loop can carry."""
    if not isinstance(step, Step):
        raise ValueError(f"extend must return a smcjax.Step, got {type(step).__name__}.")
    for field in ("log_weight", "log_ratio", "status"):
        require_scalar(f"Step.{field}", getattr(step, field))
    # None keeps the status out of the compiled program of a system that never sets it.
    status = None if step.status is Status.OK else as_status(step.status)
    log_weight, log_ratio = jnp.asarray(step.log_weight, float), jnp.asarray(step.log_ratio, float)
    return Step(step.stream, log_weight, log_ratio, status)  # type: ignore[arg-type]


def _trial_step(system: DynamicSystem, key: Key, stream: PyTree, y: PyTree, t: Scalar) -> TrialStep:
    guess = system.log_look_ahead(y, stream, t) if defines(system, "log_look_ahead") else None
    step = _conform(system.extend(key, stream, y, t))
    require_same_shapes("extend", step.stream, "init", stream)
    return TrialStep(step.stream, (step[1:], guess))

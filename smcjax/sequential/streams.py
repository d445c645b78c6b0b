"""The one step that every sampler shares: grow each of many streams, and weigh it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.inputs import PyTree, require_choice
from smcjax.keys import GENERATORS, key_at, with_generator
from smcjax.model import DynamicSystem, Model, Step, defines
from smcjax.model_checks import check_covariates
from smcjax.parallel.devices import device_mesh, spread
from smcjax.pytrees import pytree, static
from smcjax.sequential.adapters import as_system, require_same_shapes, require_scalar
from smcjax.sequential.records import Record, as_record
from smcjax.status import Status


class Streams(NamedTuple):
    """N streams: the model's part, and what the record asks them to remember."""

    particles: PyTree
    memory: PyTree


@pytree
class Propagator:
    """A system, vectorised. A stream's randomness depends only on (seed, t, its number)."""

    system: DynamicSystem
    record: Record
    generator: str = static()
    mesh: jax.sharding.Mesh | None = static(default=None)

    @classmethod
    def of(
        cls,
        model: Model,
        record: Any = None,
        generator: str = "auto",
        devices: Sequence[Any] | None = None,
    ) -> "Propagator":
        """Build one from the caller's arguments."""
        require_choice("generator", generator, GENERATORS)
        mesh = None if devices is None else device_mesh(devices)
        return cls(as_system(model), as_record(record), generator, mesh)

    def validate(self, y: PyTree, length: int) -> None:
        """Raise what can be known of a run on `y` whose last step is t = length - 1."""
        self.system.validate(y)
        row = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), y)
        check_covariates(_trial_step, self.system, row, length)

    def start(self, seed: jax.Array, numbers: jax.Array) -> Streams:
        """New streams, before any data."""

        def draw(generator: str) -> PyTree:
            return jax.vmap(lambda n: self.system.init(key_at(seed, 0, n, generator)))(numbers)

        return self.adopt(with_generator(self.generator, draw))

    def adopt(self, particles: PyTree) -> Streams:
        """Streams from given particles."""
        # A weak type would change at the first step, and compile that step twice.
        particles = jax.tree.map(lambda leaf: jnp.asarray(leaf, leaf.dtype), particles)
        return spread(Streams(particles, jax.vmap(self.record.new_memory)(particles)), self.mesh)

    def extend(
        self, seed: jax.Array, numbers: jax.Array, streams: Streams, y: PyTree, t: jax.Array
    ) -> Step:
        """One step of each stream. `t` and `y` are common, or both have a row for each stream."""

        def draw(generator: str) -> Step:
            def extend_one(number: jax.Array, old: Streams, y: PyTree, t: jax.Array) -> Step:
                step = self.system.extend(key_at(seed, t, number, generator), old.particles, y, t)
                step = _conform(step, old.particles)
                memory = self.record.remember(old.memory, step.stream)
                return step._replace(stream=Streams(step.stream, memory))

            axis = 0 if jnp.ndim(t) else None
            return jax.vmap(extend_one, (0, 0, axis, axis))(numbers, streams, y, t)

        return spread(with_generator(self.generator, draw), self.mesh)

    def look_ahead(self, streams: Streams, y: PyTree, t: jax.Array) -> jax.Array | None:
        """The system's guess of each incremental log weight, if it makes one."""
        if not defines(self.system, "log_look_ahead"):
            return None

        def guess(particle: PyTree) -> jax.Array:
            value = self.system.log_look_ahead(y, particle, t)
            require_scalar("log_look_ahead", value)
            return jnp.asarray(value, float)

        return jax.vmap(guess)(streams.particles)


def reweigh(log_weights: jax.Array, log_increments: jax.Array) -> jax.Array:
    """Multiply weights. A dropped stream stays dropped, whatever the model then makes of it."""
    return jnp.where(log_weights == -jnp.inf, -jnp.inf, log_weights + log_increments)


def reported_status(step: Step, log_weights: jax.Array) -> jax.Array:
    """Each stream's own status, where it was still alive before the step."""
    if step.status is None:
        return jnp.zeros(log_weights.shape, jnp.int32)
    return jnp.where(log_weights == -jnp.inf, Status.OK, step.status).astype(jnp.int32)


def _conform(step: Step, old: PyTree) -> Step:
    """Check what `extend` returned, and give it the types that a loop can carry."""
    if not isinstance(step, Step):
        raise ValueError(f"extend must return a smcjax.Step, got {type(step).__name__}.")
    require_same_shapes("extend", step.stream, "init", old)
    for field in ("log_weight", "log_ratio", "status"):
        require_scalar(f"Step.{field}", getattr(step, field))
    stream = jax.tree.map(_keep_type, step.stream, old)
    # None keeps the status out of the compiled program of a system that never sets it.
    status: Any = None if step.status is Status.OK else jnp.asarray(step.status, jnp.int32)
    log_weight, log_ratio = jnp.asarray(step.log_weight, float), jnp.asarray(step.log_ratio, float)
    return Step(stream, log_weight, log_ratio, status)


def _keep_type(new: Any, old: jax.Array) -> jax.Array:
    new = jnp.asarray(new)
    if new.dtype != old.dtype and not np.can_cast(new.dtype, old.dtype, "same_kind"):
        raise ValueError(
            f"extend turned a part of the stream from {old.dtype} into {new.dtype}. "
            "Have init return it with its final type."
        )
    return jnp.asarray(new, old.dtype)


def _trial_step(system: DynamicSystem, y: PyTree, t: jax.Array) -> PyTree:
    key = jax.random.key(0)
    stream = jax.tree.map(jnp.asarray, system.init(key))
    guess = system.log_look_ahead(y, stream, t) if defines(system, "log_look_ahead") else None
    return _conform(system.extend(key, stream, y, t), stream), guess

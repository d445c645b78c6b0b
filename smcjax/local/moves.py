"""Moving streams by a Markov kernel that keeps their target, and so their weights.

A kernel is a function `(key, stream, t) -> stream` that leaves π[t], the target given y[0..t],
invariant: a Gibbs draw of a static parameter, say, or a Metropolis step. Give it a model's method
or a `jax.tree_util.Partial`, and new parameters or data do not recompile.
"""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial

from smcjax.core.inputs import PyTree, as_function, as_key, require_count
from smcjax.core.keys import draw_seeds, key_at, with_generator
from smcjax.core.partition import Packed
from smcjax.core.pytrees import any_element, pytree, take
from smcjax.model import DynamicSystem, Model, Step, Wrapper
from smcjax.model.checks import as_state
from smcjax.sequential.adapters import as_system
from smcjax.sequential.results import Start, WeightedStreams, as_usable_streams
from smcjax.weights.resampling import Resampler, draw_ancestors, require_resampler
from smcjax.weights.schedules import Schedule, Timetable, every, require_schedule
from smcjax.weights.summaries import normalise, summarise

Kernel: TypeAlias = Callable[[jax.Array, PyTree, jax.Array], PyTree]

_SIGNATURE = "(key, stream, t)"


def with_moves(model: Model, kernel: Kernel, schedule: Schedule | None = None) -> DynamicSystem:
    """A system that moves each stream by `kernel(key, stream, t)` after extending it.

    The kernel has to leave the target given y[0..t] invariant. Copies made by resampling then
    part again, so that a static parameter does not dwindle to a few values. The system runs under
    every sampler. `schedule` is `every(k)` or `at_times(...)`; by default every step moves.

    >>> from smcjax.models import BayesianDisequilibrium
    >>> model = BayesianDisequilibrium()
    >>> system = with_moves(model, model.redraw_alpha, every(5))
    """
    system = as_system(model)
    schedule = every(1) if schedule is None else schedule
    require_schedule(schedule)
    if schedule.adaptive:
        raise ValueError(
            "schedule must not depend on the weights, which a single stream cannot see: use "
            "smcjax.every(k) or smcjax.at_times(...), or call smcjax.move_streams between runs."
        )
    return Moved(system, as_function("kernel", kernel, _SIGNATURE), schedule)


def move_streams(
    key: jax.Array,
    streams: Start,
    kernel: Kernel,
    *,
    copies: int = 1,
    num_particles: int | None = None,
    resampler: Resampler = "systematic",
) -> WeightedStreams:
    """Split each stream into `copies` that share its weight, and move each by the kernel.

    Args:
        key: A random key.
        streams: A result, an online state or `WeightedStreams`, with N streams.
        kernel: A function `(key, stream, t)` that leaves their target invariant; t is `seen - 1`.
        copies: How many moved copies each stream gives.
        num_particles: If given, the copies are resampled to so many, of equal weight.
        resampler: How they are resampled, as for `resample`.

    Returns:
        N·copies or `num_particles` streams with normalised log weights, fit for a filter's
        `start`. A stream that the kernel turns to NaN gets a NaN weight, which fails that filter.

    >>> import smcjax
    >>> model, key = smcjax.models.BayesianDisequilibrium(), jax.random.key(0)
    >>> result = smcjax.particle_filter(key, model, [-0.4, -1.1, 0.2], 100)
    >>> move_streams(key, result, model.redraw_alpha, copies=5).log_weights.shape
    (500,)
    """
    require_resampler("resampler", resampler)
    count = None if num_particles is None else require_count("num_particles", num_particles)
    function = as_function("kernel", kernel, _SIGNATURE)
    copies = require_count("copies", copies)
    given = as_usable_streams("streams", streams)
    return _split(as_key(key), given, Packed.of(function), copies, count, resampler)


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def _split(
    key: jax.Array,
    streams: WeightedStreams,
    packed: Packed,
    copies: int,
    count: int | None,
    resampler: Resampler,
) -> WeightedStreams:
    kernel = packed.unpack()
    move_seed, resample_seed = draw_seeds(key, 2)
    log_weights = jnp.repeat(streams.log_weights, copies)
    usable = jnp.isfinite(summarise(log_weights).log_mean)
    numbers, log_weights = jnp.arange(len(log_weights), dtype=jnp.int32), normalise(log_weights)
    if count is not None:  # a copy's move depends on its number, so only the survivors need one
        numbers = draw_ancestors(key_at(resample_seed), log_weights, resampler, count)
        log_weights = normalise(jnp.zeros(count, float))
    t = jnp.asarray(streams.seen, jnp.int32) - 1

    def move_all(generator: str) -> PyTree:
        keys = jax.vmap(lambda number: key_at(move_seed, 0, number, generator))(numbers)
        old = take(streams.particles, numbers // copies)
        return jax.vmap(lambda key, stream: _move(kernel, key, stream, t))(keys, old)

    particles = with_generator("auto", move_all)
    broken = ~usable | (jax.vmap(_has_nan)(particles) & (log_weights > -jnp.inf))
    return WeightedStreams(particles, jnp.where(broken, jnp.nan, log_weights), streams.seen)


@pytree
class Moved(Wrapper):
    """A system whose streams are moved by a kernel after each step that the schedule names."""

    system: DynamicSystem
    kernel: Partial
    schedule: Schedule

    def extend(self, key: jax.Array, stream: PyTree, y: PyTree, t: jax.Array) -> Step:
        extend_key, move_key = jax.random.split(key)
        step = self.system.extend(extend_key, stream, y, t)
        grown = jax.tree.map(jnp.asarray, step.stream)
        due = self._due(t + 1)
        moved = lax.cond(due, lambda: _move(self.kernel, move_key, grown, t), lambda: grown)
        alive = jnp.add(step.log_weight, step.log_ratio) > -jnp.inf
        broken = alive & _has_nan(moved) & ~_has_nan(grown)
        return step._replace(stream=moved, log_weight=jnp.where(broken, jnp.nan, step.log_weight))

    def _due(self, seen: jax.Array) -> jax.Array | bool:
        if not isinstance(self.schedule, Timetable):
            return self.schedule.due(seen, jnp.ones(()), jnp.int32(0))
        # Indexed by t inside a model, a timetable would be taken for a covariate that ends early.
        fires = jnp.asarray(self.schedule.fires)
        return jnp.any(fires & (jnp.arange(1, len(fires) + 1) == seen))


def _move(kernel: Partial, key: jax.Array, stream: PyTree, t: jax.Array) -> PyTree:
    return as_state("The kernel", kernel(key, stream, t), "the model", stream)


def _has_nan(stream: PyTree) -> jax.Array:
    return any_element(jnp.isnan, stream)

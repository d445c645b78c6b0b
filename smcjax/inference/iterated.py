"""The search of `fit` by iterated filtering, IF2 (Ionides and others 2015), with no gradient.

Each particle carries parameters of its own, which take a small random step before every
observation. Resampling favours those that explain the data, and the swarm that leaves one pass
through the series starts the next. As the steps shrink, it gathers at the maximum.

A swarm remembers only the observations that its steps have not yet blurred, so at the end of a
pass it leans towards the last ones. Its mean over the whole pass does not, and is what we report.

In a panel the swarm visits one unit after another. A unit's own parameters are resampled only by
its own data (Wheeler, Abkemeier and Ionides 2025), which keeps those of the others diverse.
"""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from smcjax.annotations import Key, PyTree, Scalar, Series
from smcjax.inference.fit_result import FitTrace
from smcjax.inference.objective import Objective
from smcjax.inference.parameters import by_name, names_under
from smcjax.inference.scales import measure_scales
from smcjax.inputs import concrete, require_between
from smcjax.jumps import Mark, follow, union
from smcjax.keys import draw_seeds, key_at, with_generator
from smcjax.loop import Checkpoint, Progress, run_loop
from smcjax.migration import migrating
from smcjax.model import DynamicSystem, Step
from smcjax.pytrees import pytree, select, static, take
from smcjax.sequential.adapters import as_system
from smcjax.sequential.filter import ParticleFilter
from smcjax.sequential.results import WeightedStreams
from smcjax.sequential.state import FilterState, Population
from smcjax.weights.resampling import draw_ancestors
from smcjax.weights.summaries import weighted_mean

# Steps add up, over the swarm's memory, to this many standard errors: while searching, and at last.
_HOT, _COLD = 10.0, 1.0
# They add up to at most this on a log or logit scale.
_WIDEST = 0.4
# Chance alone makes a swarm forget in about N observations, so it is asked to remember fewer.
_PARTICLES_AN_OBSERVATION = 2
# The log weight of an observation that no particle can explain, so that the pass goes on.
_LOG_FLOOR = math.log(1e-17)
_ITERATIONS_TO_COOL = 50


class _State(NamedTuple):
    """The positions (N, d); their mean and the observations lost in the last pass; step sizes."""

    swarm: jax.Array
    mean: jax.Array
    lost: jax.Array
    hot: jax.Array
    cold: jax.Array


@pytree
class IteratedFiltering:
    """The settings of a search. `perturbations` are NaN where they are to be measured."""

    perturbations: jax.Array
    cooling: ArrayLike | None
    is_initial: jax.Array
    num_steps: int = static()

    @classmethod
    def of(
        cls,
        objective: Objective,
        num_steps: int,
        perturbations: float | Mapping[str, ArrayLike] | None,
        cooling: float | None,
        initial_values: Iterable[str] | None,
    ) -> Self:
        """Check the caller's arguments."""
        space = objective.space
        names = [name for name, _ in space.free_shapes]
        if not isinstance(perturbations, Mapping):
            perturbations = {} if perturbations is None else dict.fromkeys(names, perturbations)
        given = by_name("perturbations", perturbations, names)
        for name, size in given.items():
            require_between(f"perturbations[{name!r}]", size, 0)
        if cooling is not None and (known := concrete(cooling)) is not None and not 0 < known <= 1:
            raise ValueError(f"cooling must be above 0 and at most 1, got {cooling!r}.")
        if initial_values is None:
            initial = _read_only_at_the_start(objective)
        else:
            initial = names_under("initial_values", initial_values, names)
        sizes = space.join({name: jnp.asarray(given.get(name, np.nan), float) for name in names})
        return cls(sizes, cooling, space.join({n: n in initial for n in names}), num_steps)

    def search(
        self,
        key: Key,
        objective: Objective,
        start: jax.Array,
        progress: Progress | None,
        checkpoint: Checkpoint | None,
    ) -> tuple[FitTrace, jax.Array]:
        """The swarm's mean in each pass, and the last good one."""
        swarm = jnp.tile(start, (objective.sampler.num_particles, 1))
        unknown, all_lost = jnp.zeros_like(start), jnp.int32(sum(objective.lengths))
        state = _State(swarm, start, all_lost, unknown, unknown)
        step = Partial(_iterate, self, key, objective)
        checkpoint = migrating(checkpoint, 1, {})
        state, steps = run_loop(step, state, self.num_steps, progress, checkpoint)
        return steps, state.mean


@pytree
class _OwnParameters(DynamicSystem):
    """One unit's model. A stream is a position, split by parameter, and the model's stream.

    Split so, the swarm of a scalar is one contiguous array, which runs several times faster.
    """

    objective: Objective
    unit: ArrayLike

    def inputs_at(self, position: dict[str, jax.Array]) -> tuple[DynamicSystem, Series]:
        space = self.objective.space.of_unit(self.unit)[0]
        model, y = self.objective.inputs(space.params_from(position), self.unit)
        return as_system(model), y

    def start_at(self, key: Key, position: dict[str, jax.Array]) -> PyTree:
        return position, self.inputs_at(position)[0].init(key)

    def init(self, key: Key) -> PyTree:
        shapes = self.objective.space.of_unit(self.unit)[0].free_shapes
        return self.start_at(key, {name: jnp.zeros(shape) for name, shape in shapes})

    def extend(self, key: Key, stream: PyTree, y: PyTree, t: Scalar) -> Step:
        position, inner = stream
        step = self.inputs_at(position)[0].extend(key, inner, y, t)
        # A step out of the model's domain costs one particle, and not the whole pass.
        is_sound = jnp.asarray(step.log_weight + step.log_ratio) < jnp.inf
        log_weight = jnp.where(is_sound, step.log_weight, -jnp.inf)
        log_ratio = jnp.where(is_sound, step.log_ratio, 0.0)
        return Step((position, step.stream), log_weight, log_ratio, step.status)


def _iterate(
    plan: IteratedFiltering, key: Key, objective: Objective, state: _State, index: jax.Array
) -> tuple[_State, FitTrace]:
    scale_key, pass_key = jax.random.split(jax.random.fold_in(key, index))
    quarter = max(plan.num_steps // 4, 1)
    hot, cold = lax.cond(
        (index % quarter == 0) & (index <= 2 * quarter),
        lambda: _measure_steps(scale_key, plan, objective, state.mean),
        lambda: (state.hot, state.cold),
    )
    turn = index.astype(float)
    hot = jnp.where(jnp.isnan(plan.perturbations), hot, plan.perturbations)
    if plan.cooling is None:
        cooled = jnp.clip(turn / quarter - 2, 0, 1)
        sizes = hot ** (1 - cooled) * jnp.minimum(hot, cold) ** cooled
        pull = 1 - cooled
    else:
        sizes, pull = hot * plan.cooling ** (turn / _ITERATIONS_TO_COOL), jnp.zeros((), float)

    def visit(carry: PyTree, unit: Scalar) -> tuple[PyTree, tuple[Scalar, ...]]:
        swarm, totals = carry
        columns = objective.space.of_unit(unit)[1]
        steps = sizes[columns], jnp.where(plan.is_initial, 0.0, sizes)[columns]
        unit_key = jax.random.fold_in(pass_key, unit)
        part, total, *ending = _filter_unit(
            unit_key, objective, unit, swarm[:, columns], *steps, pull
        )
        return (swarm.at[:, columns].set(part), totals.at[columns].add(total)), tuple(ending)

    units = jnp.arange(objective.space.num_units, dtype=jnp.int32)
    first = state.swarm, jnp.zeros_like(state.mean)
    (swarm, mean), (log_likelihoods, statuses, losses) = lax.scan(visit, first, units)
    # A swarm that fits the first observations and then dies out meets no rival to undo that.
    lost = jnp.sum(losses, dtype=jnp.int32)
    good = jnp.all(statuses == 0) & jnp.all(jnp.isfinite(mean)) & (lost <= 2 * state.lost + 2)
    swarm, mean, lost = select(good, (swarm, mean, lost), state[:3])
    return _State(swarm, mean, lost, hot, cold), FitTrace(mean, jnp.sum(log_likelihoods), ~good)


def _filter_unit(
    key: Key,
    objective: Objective,
    unit: Scalar,
    swarm: jax.Array,
    first_sizes: jax.Array,
    later_sizes: jax.Array,
    pull: Scalar,
) -> tuple[jax.Array, ...]:
    """The swarm after a series, its part of the mean, the log likelihood, status and losses."""
    move_key, start_key, run_key, last_key = jax.random.split(key, 4)
    (space, columns), count = objective.space.of_unit(unit), len(swarm)
    system, length = _OwnParameters(objective, unit), jnp.asarray(objective.lengths, "i4")[unit]
    share = length.astype(float) / jnp.asarray(_num_observations(objective), float)[columns]
    swarm += first_sizes[None] * jax.random.normal(move_key, swarm.shape)
    seed, positions = draw_seeds(start_key, 1)[0], jax.vmap(space.split)(swarm)

    # Near both ends of an interval the likelihood is flat in the logit, and a hot swarm would be
    # lost there. A uniform prior holds it back, and fades as it cools.
    is_closed = jnp.isfinite(space.transform.low) & jnp.isfinite(space.transform.high)
    slopes = jnp.where(is_closed[None], jax.vmap(space.slopes)(swarm), 1.0)
    log_slopes = jnp.log(slopes.clip(jnp.finfo(slopes.dtype).tiny))
    log_weights = pull * jnp.sum(share[None] * log_slopes, axis=1)

    def start(generator: str) -> PyTree:
        keys = jax.vmap(lambda number: key_at(seed, 0, number, generator))(jnp.arange(count))
        return jax.vmap(system.start_at)(keys, positions)

    options = objective.sampler.without("estimator", "discount").options
    mutate = Partial(_perturb_and_mutate, space.split(later_sizes), length)
    sampler = ParticleFilter.of(system, count, record=_mean_position, mutate=mutate, **options)
    streams = WeightedStreams(with_generator(sampler.propagator.generator, start), log_weights)
    result = sampler.run(run_key, system.inputs_at(take(positions, 0))[1], streams)

    means = jax.vmap(space.join)(result.records)
    seen = jnp.arange(len(means), dtype=jnp.int32) < length
    # Offsets from one row keep their digits in a long sum.
    mean = means[0] + jnp.mean(means - means[:1], 0, where=seen[:, None])
    survivors = draw_ancestors(last_key, result.log_weights, "systematic", count)
    swarm = jax.vmap(space.join)(take(result.particles[0], survivors))
    lost = jnp.sum(jnp.abs(result.log_likelihood_increments - _LOG_FLOOR) < 1e-3)
    return swarm, share * mean, result.log_likelihood, result.status, lost


def _perturb_and_mutate(
    sizes: dict[str, jax.Array],
    length: Scalar,
    sampler: ParticleFilter,
    state: FilterState,
    selected: Population,
    y: PyTree,
) -> Population:
    """Each coordinate steps up or down by one random bit, which adds up to a normal walk."""
    (positions, inner), moves = selected.particles, (state.seen > 0) & (state.seen < length)
    shape = -(-sum(size.size for size in sizes.values()) // 32), sampler.num_particles
    words = jax.random.bits(jax.random.fold_in(state.key, 1), shape, jnp.uint32)
    moved, first = {}, 0
    for name, size in sizes.items():
        word, bit = np.divmod(first + np.arange(size.size, dtype=np.uint32).reshape(size.shape), 32)
        is_up = jnp.moveaxis(words[word] >> bit[..., None].astype(np.uint32), -1, 0) & 1 == 1
        step = jnp.where(moves, size, 0.0)[None]
        moved[name], first = positions[name] + jnp.where(is_up, step, -step), first + size.size
    streams = selected.streams._replace(particles=(moved, inner))
    mutated = sampler.mutate(state, selected._replace(streams=streams), y)
    is_lost = jnp.max(mutated.log_weights) == -jnp.inf
    floor = selected.log_weights + _LOG_FLOOR
    return mutated._replace(log_weights=jnp.where(is_lost, floor, mutated.log_weights))


def _mean_position(particles: PyTree, log_weights: jax.Array) -> PyTree:
    weights = jnp.exp(log_weights)
    return jax.tree.map(lambda x: x[0] + weighted_mean(x - x[:1], weights), particles[0])


def _num_observations(objective: Objective) -> np.ndarray:
    """How many observations bear on each coordinate."""
    owners, lengths = objective.space.owners, np.array(objective.lengths)
    return np.where(owners < 0, lengths.sum(), lengths[owners])


def _measure_steps(
    key: Key, plan: IteratedFiltering, objective: Objective, position: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The sizes of the steps while searching, and of the last ones.

    Steps of s / √m leave the swarm a memory of m observations, if s is the standard error that
    so many observations give. An initial value is told of once by each series.
    """
    space, most = (
        objective.space,
        max(objective.sampler.num_particles / _PARTICLES_AN_OBSERVATION, 1),
    )
    num_series = np.where(space.owners < 0, space.num_units, 1).astype(float)
    count = jnp.where(plan.is_initial, num_series, _num_observations(objective).astype(float))
    memory = jnp.minimum(count, most)
    scales = measure_scales(key, Partial(Objective.height, objective), space, position)
    errors = scales * jnp.sqrt(count / memory)
    widest = _WIDEST * space.largest_steps
    return jnp.minimum(_HOT * errors, widest) / jnp.sqrt(memory), _COLD * errors / jnp.sqrt(memory)


def _read_only_at_the_start(objective: Objective) -> list[str]:
    """The free parameters that affect the first state, and no later step."""
    system, key = _OwnParameters(objective, 0), jax.eval_shape(jax.random.key, 0)

    def step(position: dict[str, jax.Array], stream: PyTree, key: Key, t: Scalar) -> PyTree:
        model, y = system.inputs_at(position)
        return model.extend(key, stream, take(y, t), t)[:3]

    parts, stream = jax.eval_shape(system.init, key)
    program = jax.make_jaxpr(step)(parts, stream, key, np.int32(1))
    # The mark of randomness is the one that passes through every operation.
    marks = np.where(np.eye(len(parts), len(program.in_avals)), Mark.RANDOM, Mark.NONE)  # type: ignore[call-overload]
    return [
        name
        for name, row in zip(sorted(parts), marks, strict=True)
        if not union(follow(program, row))
    ]

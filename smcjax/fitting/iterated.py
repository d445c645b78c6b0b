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

from smcjax.core.annotations import Key, PyTree, Scalar
from smcjax.core.inputs import concrete, require_between
from smcjax.core.jumps import Mark, follow, union
from smcjax.core.keys import draw_seeds, key_at, with_generator
from smcjax.core.loop import Checkpoint, Progress, run_loop
from smcjax.core.options import OptionError
from smcjax.core.pytrees import pytree, select, static, take
from smcjax.fitting.fit_result import FitTrace
from smcjax.fitting.survey import Survey, survey
from smcjax.fitting.swarm import OwnParameters, is_far_from_zero
from smcjax.parameters.arguments import by_name, names_under
from smcjax.parameters.runs import affected_terms, run_each
from smcjax.parameters.target import Target
from smcjax.sequential.engine import Engine
from smcjax.sequential.filter import ParticleFilter
from smcjax.sequential.gradients.likelihood import Likelihood
from smcjax.sequential.prepare import prepare
from smcjax.sequential.results import WeightedStreams
from smcjax.sequential.state import FilterState, Population
from smcjax.weights.resampling import draw_ancestors
from smcjax.weights.summaries import summarise, weighted_mean

# Steps add up, over the swarm's memory, to this many standard errors: while searching, and at last.
_HOT, _COLD = 10.0, 1.0
# They add up to at most this on a log or logit scale.
_WIDEST = 0.4
# Chance alone makes a swarm forget in about N observations, so it is asked to remember fewer.
_PARTICLES_AN_OBSERVATION = 2
# The log weight of an observation that no particle can explain, so that the pass goes on.
_LOG_FLOOR = math.log(1e-17)
_ITERATIONS_TO_COOL = 50
_CALL = "Iterated filtering"


class _State(NamedTuple):
    """The positions (N, d); their mean and the observations lost in the last pass; step sizes."""

    swarm: jax.Array
    mean: jax.Array
    lost: jax.Array
    hot: jax.Array
    cold: jax.Array


@pytree
class IteratedFiltering:
    """The settings of a search. `perturbations` are NaN where they are to be measured.

    `recentres` is false for data near zero, since an origin for each particle and step is costly.
    """

    perturbations: jax.Array
    cooling: ArrayLike | None
    is_initial: jax.Array
    num_steps: int = static()
    recentres: bool = static()

    @classmethod
    def of(
        cls,
        target: Target,
        num_steps: int,
        perturbations: float | Mapping[str, ArrayLike] | None,
        cooling: float | None,
        initial_values: Iterable[str] | None,
    ) -> Self:
        """Check the caller's arguments."""
        space, recentres = target.models.space, is_far_from_zero(target.models)
        if "mutate" in target.sampler.options:
            raise OptionError("Iterated filtering has a mutation of its own: leave mutate= out.")
        jax.eval_shape(lambda z: target.models.prepared(z, stepwise=_CALL), target.start)
        names = [name for name, _ in space.free_shapes]
        if not isinstance(perturbations, Mapping):
            perturbations = {} if perturbations is None else dict.fromkeys(names, perturbations)
        given = by_name("perturbations", perturbations, names)
        for name, size in given.items():
            require_between(f"perturbations[{name!r}]", size, 0)
        if cooling is not None and (known := concrete(cooling)) is not None and not 0 < known <= 1:
            raise ValueError(f"cooling must be above 0 and at most 1, got {cooling!r}.")
        if initial_values is None:
            initial = _read_only_at_the_start(target)
        else:
            initial = names_under("initial_values", initial_values, names)
        sizes = space.join({name: jnp.asarray(given.get(name, np.nan), float) for name in names})
        return cls(
            sizes, cooling, space.join({n: n in initial for n in names}), num_steps, recentres
        )

    def search(
        self,
        key: Key,
        target: Target,
        progress: Progress | None,
        checkpoint: Checkpoint | None,
    ) -> tuple[FitTrace, jax.Array, None]:
        """The swarm's mean in each pass, and the last good one. There are no gradients."""
        start = target.start
        swarm = jnp.tile(start, (target.sampler.num_particles, 1))
        unknown, all_lost = jnp.zeros_like(start), jnp.int32(sum(target.models.lengths))
        state = _State(swarm, start, all_lost, unknown, unknown)
        step = Partial(_iterate, self, key, target)
        state, steps = run_loop(step, state, self.num_steps, progress, checkpoint)
        return steps, state.mean, None

    def run(self, target: Target, key: Key, position: jax.Array) -> Likelihood:
        """A plain run at a position, with a row for each unit of a panel."""
        return run_each(target, key, position)

    def survey(self, key: Key, target: Target, position: jax.Array) -> Survey:
        """That of the coordinates, at a position."""
        return survey(key, Partial(affected_terms, target), target.models.space, position)

    @property
    def tunes_itself(self) -> bool:
        given = concrete(self.perturbations)
        return self.cooling is None and given is not None and bool(np.isnan(given).all())


def _iterate(
    plan: IteratedFiltering, key: Key, target: Target, state: _State, index: jax.Array
) -> tuple[_State, FitTrace]:
    scale_key, pass_key = jax.random.split(jax.random.fold_in(key, index))
    quarter = max(plan.num_steps // 4, 1)
    hot, cold, leaps = lax.cond(
        (index % quarter == 0) & (index <= 2 * quarter),
        lambda: _measure_steps(scale_key, plan, target, state.mean),
        lambda: (state.hot, state.cold, jnp.zeros_like(state.hot)),
    )
    # Small random steps would never cross a plateau.
    leaps = jnp.where(jnp.isnan(plan.perturbations), leaps, 0.0)
    swarm, centre = state.swarm + leaps[None], state.mean + leaps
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
        columns = target.models.space.of_unit(unit)[1]
        steps = sizes[columns], jnp.where(plan.is_initial, 0.0, sizes)[columns]
        unit_key = jax.random.fold_in(pass_key, unit)
        system = OwnParameters.of(target.models, unit, centre, plan.recentres)
        part, total, *ending = _filter_unit(
            unit_key, target, system, swarm[:, columns], *steps, pull
        )
        return (swarm.at[:, columns].set(part), totals.at[columns].add(total)), tuple(ending)

    units = jnp.arange(target.models.space.num_units, dtype=jnp.int32)
    first = swarm, jnp.zeros_like(state.mean)
    (swarm, mean), (log_likelihoods, statuses, losses) = lax.scan(visit, first, units)
    # A swarm that fits the first observations and then dies out meets no rival to undo that.
    lost = jnp.sum(losses, dtype=jnp.int32)
    good = jnp.all(statuses == 0) & jnp.all(jnp.isfinite(mean)) & (lost <= 2 * state.lost + 2)
    swarm, mean, lost = select(good, (swarm, mean, lost), state[:3])
    return _State(swarm, mean, lost, hot, cold), FitTrace(mean, jnp.sum(log_likelihoods), ~good)


def _filter_unit(
    key: Key,
    target: Target,
    system: OwnParameters,
    swarm: jax.Array,
    first_sizes: jax.Array,
    later_sizes: jax.Array,
    pull: Scalar,
) -> tuple[jax.Array, ...]:
    """The swarm after a series, its part of the mean, the log likelihood, status and losses."""
    move_key, start_key, run_key, last_key = jax.random.split(key, 4)
    (space, columns), count = target.models.space.of_unit(system.unit), len(swarm)
    length = jnp.asarray(target.models.lengths, "i4")[system.unit]
    share = length.astype(float) / jnp.asarray(_num_observations(target), float)[columns]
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

    options = target.sampler.without("estimator", "discount").options
    mutate = Partial(_perturb_and_mutate, space.split(later_sizes), length)
    sampler = ParticleFilter.of(system, count, record=_mean_position, mutate=mutate, **options)
    streams = WeightedStreams(with_generator(sampler.propagator.generator, start), log_weights)
    result = Engine.of(sampler, prepare(system, system.rows, pathwise=False)).run(run_key, streams)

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
    if selected.log_odds is not None:  # after a look-ahead the mean weight is not 1
        floor -= summarise(selected.log_weights).log_mean
    return mutated._replace(log_weights=jnp.where(is_lost, floor, mutated.log_weights))


def _mean_position(particles: PyTree, log_weights: jax.Array) -> PyTree:
    weights = jnp.exp(log_weights)
    return jax.tree.map(lambda x: x[0] + weighted_mean(x - x[:1], weights), particles[0])


def _num_observations(target: Target) -> np.ndarray:
    """How many observations bear on each coordinate."""
    owners, lengths = target.models.space.owners, np.array(target.models.lengths)
    return np.where(owners < 0, lengths.sum(), lengths[owners])


def _measure_steps(
    key: Key, plan: IteratedFiltering, target: Target, position: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The sizes of the steps while searching and of the last ones, and the survey's leaps.

    Steps of s / √m leave the swarm a memory of m observations, if s is the standard error that
    so many observations give. Each series counts as one observation of an initial-value
    parameter.
    """
    space = target.models.space
    most = max(target.sampler.num_particles / _PARTICLES_AN_OBSERVATION, 1)
    num_series = np.where(space.owners < 0, space.num_units, 1).astype(float)
    count = jnp.where(plan.is_initial, num_series, _num_observations(target).astype(float))
    memory = jnp.minimum(count, most)
    found = plan.survey(key, target, position)
    errors = found.scales * jnp.sqrt(count / memory)
    widest = _WIDEST * space.largest_steps
    hot, cold = jnp.minimum(_HOT * errors, widest), _COLD * errors
    return hot / jnp.sqrt(memory), cold / jnp.sqrt(memory), found.leaps


def _read_only_at_the_start(target: Target) -> list[str]:
    """The free parameters that affect the first state, and no later step."""

    def own() -> OwnParameters:
        return OwnParameters.of(target.models, 0, target.start, recentres=False)

    def step(position: dict[str, jax.Array], stream: PyTree, key: Key, t: Scalar) -> PyTree:
        system = own()
        new = system.extend(key, (position, stream), take(system.rows, t), t)
        return new.stream[1], new.log_weight, new.log_ratio

    key = jax.eval_shape(jax.random.key, 0)
    parts, stream = jax.eval_shape(lambda key: own().init(key), key)
    program = jax.make_jaxpr(step)(parts, stream, key, np.int32(1))
    # The mark of randomness is the one that passes through every operation.
    marks = np.where(np.eye(len(parts), len(program.in_avals)), Mark.RANDOM, Mark.NONE)  # type: ignore[call-overload]
    return [
        name
        for name, row in zip(sorted(parts), marks, strict=True)
        if not union(follow(program, row))
    ]

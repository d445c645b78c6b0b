"""The kernel of `pmmh`: a random walk in which the current point keeps its estimated likelihood."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from smcjax.core.annotations import Key, PyTree, Scalar
from smcjax.core.compiling import is_traced
from smcjax.core.keys import key_at
from smcjax.core.loop import map_from_host
from smcjax.core.metropolis import acceptance_probability, accepts_at, log_ratio
from smcjax.core.pytrees import pytree, select, static, take
from smcjax.mcmc.driver import Chains, ChainState
from smcjax.mcmc.kernel import Clock, Kernel, Transition
from smcjax.mcmc.particle_posterior import LastStates
from smcjax.mcmc.random_walk import RandomWalk
from smcjax.parameters.bound_sampler import Run
from smcjax.parameters.runs import affected_terms, prior_at, run_unit
from smcjax.parameters.scales import measure_scales, scales_from
from smcjax.parameters.target import Target
from smcjax.sequential.gradients.likelihood import Likelihood
from smcjax.sequential.origins import shift
from smcjax.sequential.records import trace_paths


class Draw(NamedTuple):
    """A position, and what is kept of the run that weighed it."""

    position: jax.Array
    collapsed_at: jax.Array
    last_states: LastStates | None
    path: PyTree


class Point(NamedTuple):
    """A draw, its estimated log posterior, and how the run behind that ended."""

    draw: Draw
    log_target: jax.Array
    status: jax.Array
    failed_at: jax.Array


class State(NamedTuple):
    """The walk is that of position / scales, whose squares fit in float32 in any units.

    `undefined` counts the proposals after warm-up at which the target was NaN.
    """

    points: Point
    walk: RandomWalk
    scales: jax.Array
    undefined: jax.Array


@pytree
class PseudoMarginal(Kernel[Target, Transition]):
    """Iteration 0 weighs the `starts` (chains, d). The walk's search and its tuning follow."""

    starts: jax.Array
    keeps_last_states: bool = static()
    keeps_paths: bool = static()

    def init(self, key: Key, target: Target, num_chains: int) -> State:
        shapes = jax.eval_shape(self.weigh, target, key, self.starts)
        blank = jax.tree.map(jnp.zeros_like, shapes)
        points = blank._replace(draw=blank.draw._replace(position=self.starts))
        walk = RandomWalk.around(self.starts)
        return State(points, walk, jnp.ones_like(self.starts[0]), jnp.int32(0))

    def step(
        self, key: Key, state: State, target: Target, clock: Clock
    ) -> tuple[State, Transition]:
        # Tied to the iteration, the target's constants stay in the loop. XLA would otherwise move
        # each one out of it into a kernel of its own, and a kernel is slow to compile.
        tied = target.models.space, clock, jax.random.key_data(key)
        space, clock, words = jax.lax.optimization_barrier(tied)
        target = dataclasses.replace(target, models=dataclasses.replace(target.models, space=space))
        current, walk, index = state.points, state.walk, clock.iteration
        search_end = jax.lax.div(3 * (clock.num_warmup - 1), jnp.int32(10))
        searching, turn = index <= search_end, index >> 1
        renewing = searching & (index & 1 == 0)

        here = current.draw.position
        noise, levels = _draw_random(key_at(words, 0, 0, "threefry2x32"), *here.shape)
        steps = jnp.where(searching, walk.search_steps(noise, turn), walk.steps(noise))
        there = here + jnp.where(renewing, 0.0, state.scales[None] * steps)
        proposed = self.weigh(target, key_at(words, 0, 2), there)
        old = jnp.where(renewing, -jnp.inf, current.log_target)
        log_ratios = log_ratio(proposed.log_target, old)
        accepted = accepts_at(levels, log_ratios)
        points = select(accepted | (index == 0), proposed, current)

        # A chain that has no likelihood yet learns nothing from a rejection.
        acceptance = jnp.where(jnp.isfinite(old), acceptance_probability(log_ratios), 0.5)
        scaled = points.draw.position / state.scales[None]
        is_sound = jnp.isfinite(points.log_target)
        searched = walk.after_search(scaled, is_sound, acceptance, turn)
        visited = walk.after_visit(scaled, is_sound, jnp.maximum(index - search_end, 0))
        tuned = select(searching, searched, visited)
        undefined = jnp.sum(jnp.isnan(proposed.log_target) & ~clock.in_warmup, dtype=jnp.int32)
        walk = walk._replace(means=jnp.where(index == 0, scaled, walk.means))
        walk = select(clock.in_warmup & ~renewing, tuned, walk)
        rates = {"parameters": accepted.astype(float)}
        return (
            State(points, walk, state.scales, state.undefined + undefined),
            Transition(points.draw, rates, points.status, points.failed_at),
        )

    @jax.jit
    def weigh(self, target: Target, key: Key, positions: jax.Array) -> Point:
        """A point for each chain. Where the prior is 0, the model is run at the start."""
        words = jax.random.key_data(key)

        def weigh_one(number: Scalar, position: jax.Array) -> Point:
            log_prior, allowed = prior_at(target, position)

            def run_one(key: Key, unit: ArrayLike) -> tuple[Likelihood, PyTree]:
                run = run_unit(target, key, allowed, unit)
                choice_key = key_at(jax.random.key_data(key), 0, 1)
                return Likelihood.of(run.result), self._draw_states(choice_key, run)

            key = key_at(words, 0, 2 * number, "threefry2x32")
            each, states = target.models.map_units(run_one, key, target.sampler.num_particles)
            total = each.total()
            log_target = log_prior + jnp.where(jnp.isfinite(log_prior), total.log_likelihood, 0.0)
            draw = Draw(position, total.collapsed_at, *states)
            return Point(draw, log_target, total.status, total.failed_at)

        return jax.vmap(weigh_one)(jnp.arange(len(positions)), positions)

    def _draw_states(self, key: Key, run: Run) -> tuple[LastStates | None, PyTree]:
        """One particle by weight. If the run is accepted, its states are exact draws too."""
        if not (self.keeps_last_states or self.keeps_paths):
            return None, None
        result: PyTree = run.result
        chosen = jax.random.categorical(key, result.log_weights)
        last, path = None, None
        if self.keeps_last_states:
            last = LastStates(shift(take(result.particles, chosen), run.origin), result.seen)
        if self.keeps_paths:
            path = jax.tree.map(lambda rows: rows[:, chosen], trace_paths(result.records))
            path = shift(path, run.origin)
        return last, path


def _draw_random(key: Key, num_chains: int, size: int) -> tuple[jax.Array, jax.Array]:
    """Normal steps and uniform levels from one call of a generator, which is slow to compile."""
    lowest = -1 + float(jnp.finfo(jnp.result_type(float)).epsneg)
    signed = jax.random.uniform(key, (num_chains, size + 1), minval=lowest)
    return 2**0.5 * jax.lax.erf_inv(signed[:, :size]), jnp.abs(signed[:, size])


def with_measured_scales(chains: Chains, state: ChainState) -> ChainState:
    """The first state, with each coordinate's scale measured at the target's start."""
    measure = jax.jit(_scales) if chains.is_traced(state) else _scales
    return state._replace(kernel=state.kernel._replace(scales=measure(chains, state)))


def _scales(chains: Chains, state: ChainState) -> jax.Array:
    target, space = chains.target, chains.target.models.space
    if (space.owners < 0).all():
        return scales_from(Partial(_heights, chains, state), space, target.start)
    # A unit's own parameter needs that unit's filter alone, which repays a program of its own.
    key = key_at(state.seed, -1, 0, "threefry2x32")
    return measure_scales(key, Partial(_height, target), space, target.start)


def _heights(
    chains: Chains, state: ChainState, points: jax.Array, _: Scalar, number: Scalar
) -> jax.Array:
    """The log target at each of a few points, which the chains' own program weighs as starts."""
    xp, count = jnp if is_traced(points) else np, chains.num_chains
    rounds = -(-len(points) // count)
    groups = points[np.arange(rounds * count).reshape(rounds, count) % len(points)]
    numbers = number * len(points) + xp.arange(rounds, dtype=np.int32)
    heights = map_from_host(Partial(_weigh_as_starts, chains, state), (groups, numbers))
    return heights.ravel()[: len(points)]


def _weigh_as_starts(chains: Chains, state: ChainState, group: tuple) -> jax.Array:
    (positions, number), points = group, state.kernel.points
    xp = jnp if is_traced((state, group)) else np
    # The iterations count up from the seed, so counting down gives streams that none of them uses.
    seed = xp.asarray(state.seed) - xp.stack([number + 1, 0 * number]).astype(np.uint32)
    points = points._replace(draw=points.draw._replace(position=positions))
    trial = state._replace(kernel=state.kernel._replace(points=points), seed=seed)
    return chains.try_step(trial).kernel.points.log_target


@jax.jit
def _height(target: Target, key: Key, position: jax.Array, j: Scalar) -> Scalar:
    log_prior, allowed = prior_at(target, position)
    return log_prior + affected_terms(target, key, allowed, j)

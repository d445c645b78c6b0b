"""The trials of a local step: pairs of an old stream J and a new state x.

The pairs' target is proportional to w[J] u(J, x) g(x | J), for the system's proposal g and
incremental weight u. A trial draws J by w·a, where the adjustment multiplier a is the system's
look-ahead or 1, and then x from g. So target over trial law is proportional to u / a.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from smcjax.inputs import PyTree
from smcjax.keys import draw_seeds, key_at
from smcjax.pytrees import take
from smcjax.sequential.filter import EXTEND, RESAMPLE, FilterState
from smcjax.sequential.streams import Propagator, Streams, reported_status, reweigh
from smcjax.status import Status
from smcjax.weights.cumulative import expected_offspring, locate, random_points, running_sum
from smcjax.weights.summaries import summarise

# What a step's randomness is for.
PARENT, ACCEPT, CHAIN_START, KEEP = range(4)


class Pairs(NamedTuple):
    """Extended streams, with J, log(u / a), log(w u) and the status that each has reported."""

    streams: Streams
    parents: jax.Array
    log_ratios: jax.Array
    log_targets: jax.Array
    status: jax.Array


class Trials(NamedTuple):
    """One step's source of pairs. A trial's randomness depends only on its number."""

    propagator: Propagator
    state: FilterState
    y: PyTree
    log_multipliers: jax.Array
    log_scale: jax.Array  # log Σ W a, which turns the mean of u / a into p(y[t] | the past)
    status: jax.Array
    seeds: jax.Array

    @classmethod
    def of(cls, propagator: Propagator, state: FilterState, y: PyTree) -> "Trials":
        seeds = draw_seeds(key_at(state.seeds[RESAMPLE], state.seen), 4)
        guess = propagator.look_ahead(state.streams, y, state.seen)
        if guess is None:
            ones = jnp.zeros_like(state.raw_log_weights)
            return cls(propagator, state, y, ones, jnp.zeros((), float), jnp.int32(0), seeds)
        log_scale = summarise(reweigh(state.relative_log_weights, guess)).log_mean
        status = jnp.where(jnp.isnan(log_scale), Status.MODEL_NAN, Status.OK).astype(jnp.int32)
        # A guess that rules out every stream is ignored: the weights themselves will tell.
        usable = [jnp.where(jnp.isfinite(log_scale), part, 0.0) for part in (guess, log_scale)]
        guess, log_scale = lax.stop_gradient(usable)
        return cls(propagator, state, y, guess, log_scale, status, seeds)

    @property
    def log_odds(self) -> jax.Array:
        """log(w a) for each old stream."""
        return reweigh(self.state.relative_log_weights, self.log_multipliers)

    def key(self, purpose: int, number: jax.Array | int = 0) -> jax.Array:
        return key_at(self.seeds[purpose], 0, number)

    def uniforms(self, numbers: jax.Array) -> jax.Array:
        """The draws that decide whether the trials with these numbers are accepted."""
        return jax.vmap(lambda number: jax.random.uniform(self.key(ACCEPT, number)))(numbers)

    def parents_by(self, log_odds: jax.Array) -> Callable[[jax.Array], jax.Array]:
        """A function from trial numbers to independent draws of J."""
        count = len(log_odds)
        sums = running_sum(expected_offspring(lax.stop_gradient(log_odds), count))
        points = jax.vmap(lambda number: random_points(self.key(PARENT, number), count))
        return lambda numbers: locate(sums, points(numbers))

    def extend(self, parents: jax.Array, numbers: jax.Array) -> Pairs:
        """Draw x for each J."""
        state = self.state
        old = take(state.streams, parents)
        step = self.propagator.extend(state.seeds[EXTEND], numbers, old, self.y, state.seen)
        log_increments = jnp.add(step.log_weight, step.log_ratio)
        log_weights = take(state.relative_log_weights, parents)
        log_ratios = lax.stop_gradient(log_increments) - take(self.log_multipliers, parents)
        status = reported_status(step, log_weights)
        return Pairs(step.stream, parents, log_ratios, log_weights + log_increments, status)


class Draws(NamedTuple):
    """Pairs, weighted for their target. The mean weight estimates p(y[t] | the past) / Σ W a."""

    pairs: Pairs
    log_weights: jax.Array
    status: jax.Array

    @classmethod
    def by_importance(cls, pairs: Pairs) -> "Draws":
        return cls(pairs, pairs.log_ratios, jnp.max(pairs.status))

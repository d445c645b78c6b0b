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

from smcjax.core.annotations import PyTree
from smcjax.core.keys import draw_seeds, key_at
from smcjax.core.pytrees import take
from smcjax.sequential.selection import FirstStage, first_stage
from smcjax.sequential.state import EXTEND, FilterState
from smcjax.sequential.streams import Propagator, Streams, reported_status
from smcjax.weights.cumulative import cumulative_odds, draw_parents
from smcjax.weights.truncation import log_increments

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
    first: FirstStage
    seeds: jax.Array

    @classmethod
    def of(cls, propagator: Propagator, state: FilterState, y: PyTree) -> "Trials":
        first = first_stage(propagator, state, y)
        if first is None:
            log_weights, zero = lax.stop_gradient(state.relative_log_weights), jnp.zeros((), float)
            first = FirstStage(
                jnp.zeros_like(log_weights), log_weights, zero, state.ess, jnp.int32(0)
            )
        return cls(propagator, state, y, first, draw_seeds(state.key, 4))

    def key(self, purpose: int, number: jax.Array | int = 0) -> jax.Array:
        return key_at(self.seeds[purpose], 0, number)

    def uniforms(self, numbers: jax.Array) -> jax.Array:
        """The draws that decide whether the trials with these numbers are accepted."""
        return jax.vmap(lambda number: jax.random.uniform(self.key(ACCEPT, number)))(numbers)

    def parents_by(self, log_odds: jax.Array) -> Callable[[jax.Array], jax.Array]:
        """A function from trial numbers to independent draws of J."""
        sums, keys = cumulative_odds(log_odds), jax.vmap(lambda number: self.key(PARENT, number))
        return lambda numbers: draw_parents(sums, keys(numbers))

    def extend(self, parents: jax.Array, numbers: jax.Array) -> Pairs:
        """Draw x for each J."""
        state = self.state
        old = take(state.streams, parents)
        step = self.propagator.extend(state.seeds[EXTEND], numbers, old, self.y, state.seen)
        increments = log_increments(step, None, len(numbers))
        log_weights = take(state.relative_log_weights, parents)
        log_ratios = lax.stop_gradient(increments) - take(self.first.log_multipliers, parents)
        status = reported_status(step, log_weights)
        return Pairs(step.stream, parents, log_ratios, log_weights + increments, status)


class Draws(NamedTuple):
    """Pairs, weighted for their target. The mean weight estimates p(y[t] | the past) / Σ W a."""

    pairs: Pairs
    log_weights: jax.Array
    status: jax.Array

    @classmethod
    def by_importance(cls, pairs: Pairs) -> "Draws":
        return cls(pairs, pairs.log_ratios, jnp.max(pairs.status))

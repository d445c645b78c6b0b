"""Rejection control's restarts, as a masked loop over a pool of lanes.

Attempts are numbered, and an attempt's fate depends only on its number. Each lane holds one
attempt at its own time, and takes the next number the moment its attempt ends. Survivors all take
equally many steps, so they finish in the order of their numbers: no quick stream is favoured, and
the survivors are the same for any number of lanes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from smcjax.core.annotations import PyTree
from smcjax.core.keys import key_at
from smcjax.core.platforms import while_in_rounds
from smcjax.core.pytrees import select, take
from smcjax.core.status import Status
from smcjax.sequential.streams import Propagator, Streams, reported_status, reweigh
from smcjax.weights.cumulative import positions, prefix
from smcjax.weights.thresholds import apply_threshold
from smcjax.weights.truncation import log_increments

# A restart takes a round for each step that it repeats, so most refills need many.
_ROUNDS_A_WAIT = 8


class Attempts(NamedTuple):
    """Numbered streams, with their log weights and the status that each has reported."""

    streams: Streams
    log_weights: jax.Array
    numbers: jax.Array
    status: jax.Array

    @classmethod
    def fresh(cls, streams: Streams, numbers: jax.Array) -> "Attempts":
        return cls(streams, jnp.zeros(numbers.shape, float), numbers, jnp.zeros_like(numbers))


class Stepper(NamedTuple):
    """Extends attempts, and applies the thresholds. Between checkpoints the threshold is zero."""

    propagator: Propagator
    y: PyTree
    log_thresholds: jax.Array
    extend_seed: jax.Array
    accept_seed: jax.Array

    def extend(self, attempts: Attempts, t: jax.Array) -> Attempts:
        """One step, at a common t or one for each attempt. A faulty attempt's weight is NaN."""
        numbers, old = attempts.numbers, attempts.log_weights
        y = take(self.y, t)
        step = self.propagator.extend(self.extend_seed, numbers, attempts.streams, y, t)
        status = jnp.maximum(attempts.status, reported_status(step, old))
        log_weights = reweigh(old, log_increments(step, None, len(numbers)))
        faulty = (status != Status.OK) | (log_weights == jnp.inf)
        return Attempts(step.stream, jnp.where(faulty, jnp.nan, log_weights), numbers, status)

    def accept_or_reject(self, attempts: Attempts, t: jax.Array) -> tuple[Attempts, jax.Array]:
        """Reject with probability 1 - min(1, w / c), and raise the weights to max(w, c).

        A NaN weight always passes, so that the fault reaches the result instead of being dropped.
        """
        log_threshold = take(self.log_thresholds, t)
        uniforms = jax.vmap(lambda t, n: jax.random.uniform(key_at(self.accept_seed, t, n)))(
            jnp.broadcast_to(t, attempts.numbers.shape), attempts.numbers
        )
        log_weights, rejected = apply_threshold(uniforms, attempts.log_weights, log_threshold)
        return attempts._replace(log_weights=log_weights), rejected


class Refill(NamedTuple):
    """The slots after refilling, how many are still empty, and the work that it took."""

    slots: Attempts
    unfilled: jax.Array
    rounds: jax.Array


class _Pool(NamedTuple):
    lanes: Attempts
    times: jax.Array
    next_number: jax.Array
    slots: Attempts
    filled: jax.Array
    rounds: jax.Array


def refill(
    stepper: Stepper,
    slots: Attempts,
    vacant: jax.Array,
    restart: Callable[[jax.Array], Streams],
    span: tuple[jax.Array, jax.Array],
    number_range: tuple[jax.Array, jax.Array],
    num_lanes: int,
) -> Refill:
    """Fill the vacant slots with the first attempts in `number_range` that survive `span`.

    `restart(numbers)` starts attempts at the first step of `span`; its last step is the current
    checkpoint. The loop ends because every attempt does, and the numbers run out.
    """
    (first_step, last_step), (first_number, number_limit) = span, number_range
    capacity = vacant.shape[0]
    wanted = jnp.sum(vacant, dtype=jnp.int32)
    vacancies = positions(vacant)

    def unfinished(pool: _Pool) -> jax.Array:
        return (pool.filled < wanted) & jnp.any(pool.lanes.numbers < number_limit)

    def advance(pool: _Pool) -> _Pool:
        extended = stepper.extend(pool.lanes, pool.times)
        lanes, rejected = stepper.accept_or_reject(extended, pool.times)
        arrived = ~rejected & (pool.times == last_step) & (lanes.numbers < number_limit)
        ended = rejected | (pool.times == last_step)
        arrivals, endings = prefix(_add_pairs, (arrived.astype(jnp.int32), ended.astype(jnp.int32)))

        rank = pool.filled + arrivals - 1
        places = jnp.where(arrived & (rank < wanted), vacancies.at[rank].get(mode="clip"), capacity)
        slots = jax.tree.map(
            lambda rows, new: rows.at[places].set(new, mode="drop", wrap_negative_indices=False),
            pool.slots,
            lanes,
        )

        numbers = pool.next_number + endings - 1
        return _Pool(
            lanes=select(ended, Attempts.fresh(restart(numbers), numbers), lanes),
            times=jnp.where(ended, first_step, pool.times + 1),
            next_number=jnp.minimum(pool.next_number + endings[-1], number_limit),
            slots=slots,
            filled=pool.filled + arrivals[-1],
            rounds=pool.rounds + 1,
        )

    numbers = first_number + jnp.arange(num_lanes, dtype=jnp.int32)
    lanes, times = Attempts.fresh(restart(numbers), numbers), jnp.full(num_lanes, first_step)
    pool = _Pool(lanes, times, first_number + num_lanes, slots, jnp.int32(0), jnp.int32(0))
    pool = while_in_rounds(unfinished, advance, pool, rounds=_ROUNDS_A_WAIT)
    return Refill(pool.slots, jnp.maximum(wanted - pool.filled, 0), pool.rounds)


_Pair = tuple[jax.Array, jax.Array]


def _add_pairs(a: _Pair, b: _Pair) -> _Pair:
    return a[0] + b[0], a[1] + b[1]

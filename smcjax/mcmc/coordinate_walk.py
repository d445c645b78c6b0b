"""A random walk along one coordinate at a time, whose steps are tuned in warm-up."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from smcjax.core.annotations import Key
from smcjax.core.metropolis import accepts_at, log_ratio
from smcjax.core.pytrees import select
from smcjax.mcmc.walk import WALK_ACCEPTANCE


class Walked(NamedTuple):
    """The new position, the share accepted along each column, and the log terms there."""

    position: jax.Array
    accepted: jax.Array
    log_terms: jax.Array


def walk_by_coordinate(
    key: Key,
    log_terms: Callable[[jax.Array], jax.Array],
    position: jax.Array,
    log_steps: jax.Array,
    columns: ArrayLike,
    passes: int = 1,
) -> Walked:
    """Metropolis steps along each of the `columns` of a position in turn, `passes` times over.

    The log density is the sum of `log_terms(position)`. They are compared term by term, so that
    rounding a large sum does not hide a small change.
    """

    def move(carry: tuple[jax.Array, jax.Array], turn: tuple) -> tuple[tuple, jax.Array]:
        (here, terms), (is_first, j, noise, level) = carry, turn
        there = here.at[j].add(jnp.where(is_first, 0.0, jnp.exp(log_steps[j]) * noise))
        proposed = log_terms(there)
        taken = is_first | accepts_at(level, jnp.sum(log_ratio(proposed, terms)))
        return select(taken, (there, proposed), carry), taken

    # A first turn with no step finds the terms at the start, so that they are compiled only once.
    order = jnp.concatenate([jnp.zeros(1, jnp.int32), *[jnp.asarray(columns, jnp.int32)] * passes])
    noise_key, level_key = jax.random.split(key)
    turns = (
        jnp.arange(len(order)) == 0,
        order,
        jax.random.normal(noise_key, order.shape),
        jax.random.uniform(level_key, order.shape),
    )
    log_terms = jax.jit(log_terms)  # and traced only once
    start = position, jnp.zeros_like(jax.eval_shape(log_terms, position))
    (position, terms), taken = lax.scan(move, start, turns)
    return Walked(position, jnp.mean(taken[1:].reshape(passes, -1), axis=0, dtype=float), terms)


def tuned_steps(
    log_steps: jax.Array, columns: ArrayLike, accepted: jax.Array, rate: jax.Array
) -> jax.Array:
    """Lengthen the steps of the columns that are accepted too often, and shorten the others."""
    return log_steps.at[columns].add(rate * (accepted - WALK_ACCEPTANCE))

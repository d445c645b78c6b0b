"""Waste-free moves (Dau and Chopin, 2022): a few chains, all of whose states become particles.

The chains double in length until they mix. They keep their size in memory by dropping every other
state, so no shape depends on the data.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from smcjax.core import metropolis
from smcjax.core.annotations import PyTree, Scalar

# A chain has mixed when about this many of its kept states are worth one independent draw.
_TOLERATED_INEFFICIENCY = 3.2


class Points(NamedTuple):
    """Particles under the target exp(log_base + exponent · log_latest).

    Attributes:
        position: Shape (n, d), or the values themselves under a user's kernel.
        log_base: The log prior, and the log likelihood of the data that are wholly added.
        log_latest: The log likelihood that is being added.
        filter: In SMC², each particle's filter, whose estimates those likelihoods are.
    """

    position: PyTree
    log_base: jax.Array
    log_latest: jax.Array
    filter: PyTree = None

    def log_tempered(self, exponent: Scalar) -> jax.Array:
        """The log of the latest likelihood to that power, where even 0⁰ is 1."""
        return jnp.where(exponent > 0, exponent * self.log_latest, 0.0)

    def log_ratio(self, other: "Points", exponent: Scalar) -> jax.Array:
        """The log of the target here over that at `other`, for a Metropolis test."""
        latest = metropolis.log_ratio(self.log_tempered(exponent), other.log_tempered(exponent))
        return metropolis.log_ratio(self.log_base, other.log_base) + latest


Transition: TypeAlias = Callable[[Points, PyTree, Scalar], tuple[Points, PyTree]]
"""One step of all chains, from their points, the kernel's own state and the step's number."""


class Chains(NamedTuple):
    """The kept states, one chain after another; the kernel's last state; and how it went."""

    kept: Points
    kernel_state: PyTree
    length: Scalar
    has_mixed: Scalar


class _Run(NamedTuple):
    """`number` counts all steps, and `length` those since the burn-in."""

    points: Points
    kernel_state: PyTree
    kept: Points
    number: Scalar
    length: Scalar


def run_chains(
    transition: Transition,
    starts: Points,
    kernel_state: PyTree,
    *,
    num_kept: int,
    is_warm: Callable[[PyTree, Scalar], Scalar],
    max_length: Callable[[PyTree], Scalar],
    watched: Callable[[Points], jax.Array],
    stride: int = 1,
    length_if_apart: int = 0,
) -> Chains:
    """Run a chain from each start until the quantities `watched`, shape (n, k), have mixed.

    The burn-in lasts until `is_warm(kernel_state, number)`, after which `max_length(kernel_state)`
    may be zero. A GPU waits for the host once in `stride` steps, which has to divide both the
    burn-in and `num_kept`. Chains that keep to separate regions run for `length_if_apart` steps, in
    which they may show that they can cross, before each is judged by itself alone.
    """

    def flat(kept: Points) -> Points:
        return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), kept)

    def lengthen(loop: tuple[_Run, Scalar]) -> tuple[_Run, Scalar]:
        run = loop[0]
        goal = jnp.maximum(2 * run.length, num_kept)

        def step(_: Scalar, run: _Run) -> _Run:
            counts = is_warm(run.kernel_state, run.number).astype(jnp.int32)
            points, kernel_state = transition(run.points, run.kernel_state, run.number)
            slot = run.length // (goal // num_kept)
            kept = jax.tree.map(
                lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, slot, 1),
                run.kept,
                points,
            )
            return _Run(points, kernel_state, kept, run.number + 1, run.length + counts)

        def goes_on(run: _Run) -> Scalar:
            is_wanted = (run.length < goal) & (goal <= max_length(run.kernel_state))
            return is_wanted | ~is_warm(run.kernel_state, run.number)

        halved = jax.tree.map(lambda rows: jnp.concatenate([rows[:, 1::2]] * 2, axis=1), run.kept)
        run = lax.while_loop(
            goes_on,
            lambda run: lax.fori_loop(0, stride, step, run),
            run._replace(kept=halved),
        )
        values = watched(flat(run.kept))
        values = values.reshape(-1, num_kept, values.shape[-1])
        has_mixed = (run.length > 0) & (jnp.max(inefficiency(values)) <= _TOLERATED_INEFFICIENCY)
        if length_if_apart:
            may_double = 2 * run.length <= jnp.minimum(
                length_if_apart, max_length(run.kernel_state)
            )
            has_mixed &= ~(may_double & _are_apart(values))
        return run, has_mixed

    def is_short(loop: tuple[_Run, Scalar]) -> Scalar:
        run, has_mixed = loop
        has_room = jnp.maximum(2 * run.length, num_kept) <= max_length(run.kernel_state)
        return (run.number == 0) | (~has_mixed & has_room)

    room = jax.tree.map(lambda leaf: jnp.repeat(leaf[:, None], num_kept, axis=1), starts)
    start = _Run(starts, kernel_state, room, jnp.int32(0), jnp.int32(0)), jnp.bool_(False)
    run, has_mixed = lax.while_loop(is_short, lengthen, start)
    return Chains(flat(run.kept), run.kernel_state, run.length, has_mixed)


def _are_apart(values: jax.Array) -> Scalar:
    """Whether, for some quantity, most of the variance lies between the chains."""
    offsets = values - values[:1, :1]
    reach = jnp.max(jnp.abs(offsets), axis=(0, 1), keepdims=True)
    scaled = offsets / jnp.where(reach > 0, reach, 1.0)
    between, within = (
        jnp.var(jnp.mean(scaled, axis=1), axis=0),
        jnp.mean(jnp.var(scaled, axis=1), 0),
    )
    return jnp.any(between > within)


def inefficiency(values: jax.Array) -> jax.Array:
    """Roughly the autocorrelation time of each quantity, from values (chains, states, quantities).

    It is the number of states times the share of a chain's variance that lies between its halves.
    Each chain is judged by its own spread, so that separate modes and long tails are no fault. A
    chain that never changes is at fault unless it holds the highest value, as at a discrete mode.
    """
    count = values.shape[1]
    offsets = values - values[:, :1]
    reach = jnp.max(jnp.abs(offsets), axis=1)
    scaled = offsets / jnp.where(reach > 0, reach, 1.0)[:, None]
    between = jnp.mean(scaled[:, : count // 2] - scaled[:, count // 2 :], axis=1) ** 2 / 4
    is_below = values[:, 0] < jnp.max(values, axis=(0, 1))[None]
    shares = jnp.where(reach > 0, between / jnp.var(scaled, axis=1), is_below.astype(values.dtype))
    return count * jnp.mean(shares, axis=0)

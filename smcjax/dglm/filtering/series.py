"""The forward filter's steps over a whole series: in turn, or for Gaussian data side by side."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import lax

from smcjax.core.annotations import PyTree
from smcjax.core.platforms import by_platform
from smcjax.core.pytrees import take
from smcjax.core.status import Status
from smcjax.dglm.families.base import fill_missing
from smcjax.dglm.families.continuous import Normal
from smcjax.dglm.filtering.centring import Centred
from smcjax.dglm.filtering.update import Belief, is_gaussian
from smcjax.linalg import Array, matmul, matvec
from smcjax.linalg.scans import kalman_scan

if TYPE_CHECKING:
    from smcjax.dglm.filtering.step import ForwardState


def over_series(
    step: Callable[..., tuple], centred: Centred, first: "ForwardState", y: tuple[Array, Array]
) -> tuple["ForwardState", PyTree]:
    """`lax.scan(step, first, y)`.

    With Gaussian data, a GPU finds the state before each step by a parallel scan, and then takes
    all the steps at once. Any other family's update is not linear, and has to wait for the last.
    """
    if not is_gaussian(centred.model.family):
        return lax.scan(step, first, y)
    step = jax.jit(step)

    def side_by_side() -> tuple["ForwardState", PyTree]:
        states, outputs = jax.vmap(step)(_states_before(centred, first, y), y)
        tallies = states.tally
        tally = take(tallies, jnp.argmax(tallies.status != Status.OK))
        tally = tally._replace(total=jnp.sum(tallies.total))
        return dataclasses.replace(jax.tree.map(lambda x: x[-1], states), tally=tally), outputs

    return by_platform(cpu=lambda: lax.scan(step, first, y), gpu=side_by_side)


def _states_before(
    centred: Centred, first: "ForwardState", y: tuple[Array, Array]
) -> "ForwardState":
    """The state before each step, each with an empty tally."""
    length = len(y[0])
    times = jnp.arange(length, dtype=jnp.int32)
    system, noises = jax.vmap(centred.system_at)(times)
    family = centred.model.family.at(slice(0, length))
    present, family, values = fill_missing(family, jnp.asarray(y[0]))
    values, origin = family.typical_predictor(values) - system.offset, first.origin
    if type(family) is Normal:
        anchors = jnp.any(present) & jnp.any(centred.anchor != 0)
        origin = jnp.where(anchors, lax.stop_gradient(values[jnp.argmax(present)]), origin)
        values = values - origin + y[1]
    prior = first.belief._replace(weights=(first.origin - origin) * centred.anchor)

    assert isinstance(family, Normal)
    scales = jnp.where(present, lax.rsqrt(jnp.asarray(family.variance, float)), 0.0)
    # The prior joins the first step. As an `at[0].set`, XLA may overwrite what it has yet to read.
    transition, drift = system.transition, system.drift
    law = kalman_scan(
        jnp.concatenate([matmul(transition[:1], prior.response), transition[1:]]),
        jnp.concatenate([matvec(transition[:1], prior.mean) + drift[:1], drift[1:]]),
        noises,
        (scales[:, None] * system.design)[:, None],
        jnp.where(present, scales * values, 0.0)[:, None],
        prior.weights,
    )
    later = Belief(*law)._replace(initial_response=matmul(prior.response, law.initial_response))
    belief = jax.tree.map(lambda x, rest: jnp.concatenate([x[None], rest[:-1]]), prior, later)
    first = dataclasses.replace(first, origin=origin, anchored=jnp.bool(True))
    states = jax.tree.map(lambda x: jnp.broadcast_to(x, (length, *x.shape)), first)
    return dataclasses.replace(states, belief=belief, seen=times)

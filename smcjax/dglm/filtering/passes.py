"""The passes over time that give the posterior of a linear Gaussian model. Each stands here once.

Conjugate updating acts on the state as if each likelihood term were a Gaussian *site*,
exp(information η - precision η² / 2). Given sites, the posterior is a forward recursion in the
disturbances, with z standard normal:

    u[t] = feedback[t] (G θ[t-1] + drift) + bias[t] + spread[t] z[t].

`find_gains` goes backward for the feedback and the spread, which depend on the precisions alone.
`find_bias` goes backward for the bias, which is linear in the information. `push_forward` then
runs the recursion. No W is inverted, so every path obeys a singular system. With d states and k
disturbances, a step of the first costs O(k d²), and a step of the others O(k d). On a
GPU each pass is a parallel scan instead, with log₂ T rounds that cost O(d³) at each time.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from smcjax.core.platforms import by_platform
from smcjax.dglm.system import System
from smcjax.dglm.transition import Dynamics, Recursion, Transition
from smcjax.linalg import dot, invert_lower, matmul, matvec, outer, sweep
from smcjax.linalg.scans import linear_recursion, prefixes, riccati_recursion


class Sites(NamedTuple):
    """A Gaussian stand-in for each likelihood term, (T,)."""

    precision: jax.Array
    information: jax.Array


class Gains(NamedTuple):
    """The part of the posterior that the sites' precisions fix.

    Attributes:
        feedback, spread: (T, k, d) and (T, k, k). The spread is upper triangular.
        site_bias, site_carry: What a unit of a site's information adds to the bias, (T, k), and
            to the information about the state before the disturbances, (T, d).
        drift_carry: What the drift adds to the latter, (T, d).
        initial_precision: What all the sites say about the initial state, (d, d).
    """

    feedback: jax.Array
    spread: jax.Array
    site_bias: jax.Array
    site_carry: jax.Array
    drift_carry: jax.Array
    initial_precision: jax.Array


def find_gains(dynamics: Dynamics, precisions: jax.Array) -> Gains:
    """The backward information filter, which integrates out one disturbance at a time.

    The newest site is kept apart from the precision of the later ones until the disturbances have
    weakened it. So nothing cancels when an observation is far more precise than a step.
    """

    def retreat(later: jax.Array, now: System, transition: Transition, site: jax.Array) -> tuple:
        def integrate(carry: tuple, column: jax.Array) -> tuple[tuple, tuple]:
            precision, design, share = carry
            cross, seen = matvec(precision, column), dot(design, column)
            without_site = 1 + dot(cross, column)
            pivot = without_site + site * share * seen * seen
            gain = (cross + site * share * seen * design) / pivot
            scaled = cross / without_site
            rest = precision - outer(scaled, cross), design - seen * scaled
            return (*rest, share * without_site / pivot), (gain, pivot, share * seen / pivot)

        start = later, now.design, jnp.ones_like(site)
        (precision, design, share), each = sweep(integrate, start, now.loading.T)
        carry = share * design
        precision = 0.5 * (precision + precision.T) + outer(site * carry, design)
        drift_carry = -matvec(precision, now.drift) if dynamics.drifts else jnp.zeros_like(carry)
        return transition.pull_precision(precision), (*each, carry, drift_carry)

    def recursion() -> tuple:
        # Given its own site, a step has another transition and less noise.
        design, _, transition, _, loading = dynamics.system
        seen = matvec(loading.mT, design)
        kept, reach = 1 / (1 + precisions * dot(seen, seen)), matvec(loading, seen)
        pull = (precisions * kept)[:, None] * jnp.atleast_2d(reach)
        lost = outer(matvec(transition.mT, design), pull)
        shrunk = outer(pull / (1 + jnp.sqrt(kept))[:, None], seen)
        return riccati_recursion, _less(transition.mT, lost), _less(loading, shrunk)

    size = dynamics.system.design.shape[-1]
    first, (gains, pivots, site_bias, site_carry, drift_carry) = dynamics.solve(
        retreat, jnp.zeros((size, size)), precisions, recursion, reverse=True
    )
    # Each disturbance answers to those integrated out after it, which is a triangular system.
    count = pivots.shape[-1]
    coupling = jnp.triu(matmul(gains, dynamics.system.loading), 1) + jnp.eye(count)[None]
    solve = jax.vmap(invert_lower)(coupling.mT).mT if count > 1 else jnp.ones_like(coupling)
    spread = solve * lax.rsqrt(pivots)[:, None]
    return Gains(
        -matmul(solve, gains), spread, matvec(solve, site_bias), site_carry, drift_carry, first
    )


def find_bias(
    dynamics: Dynamics, gains: Gains, information: jax.Array, drift_weight: jax.Array | float = 1.0
) -> tuple[jax.Array, jax.Array]:
    """The information about the initial state, (d,), and the bias, (T, k).

    `information` is about design · θ[t], with any offset taken out.
    """
    sources = gains.site_carry * information[:, None]
    if dynamics.drifts:
        sources += drift_weight * gains.drift_carry
    first, pulls = pull_back(dynamics, gains.feedback, sources)
    later = matvec(gains.spread, matvec(gains.spread.mT, pulls))
    return first, later + gains.site_bias * information[:, None]


def push_forward(
    dynamics: Dynamics,
    feedback: jax.Array,
    start: jax.Array,
    pushes: jax.Array,
    drift_weight: jax.Array | float = 1.0,
    knots: jax.Array | None = None,
) -> tuple[jax.Array, jax.Array]:
    """The states (T, d) and disturbances (T, k) with u[t] = feedback[t] E[θ[t]] + pushes[t].

    The recursion starts again from zero after each of the `knots`.
    """

    def advance(state: jax.Array, now: System, transition: Transition, inputs: tuple) -> tuple:
        gain, push, is_knot = inputs
        expected = transition.push(state)
        if dynamics.drifts:
            expected += drift_weight * now.drift
        noise = matvec(gain, expected) + push
        state = expected + matvec(now.loading, noise)
        return state if knots is None else jnp.where(is_knot, 0.0, state), (state, noise)

    recursion = _closed_loop(dynamics, feedback, knots, start)
    return dynamics.solve(advance, start, (feedback, pushes, knots), recursion)[1]


def pull_back(
    dynamics: Dynamics, feedback: jax.Array, sources: jax.Array, knots: jax.Array | None = None
) -> tuple[jax.Array, jax.Array]:
    """The transpose of `push_forward`: the gradients, in its start and pushes, of a linear sum.

    The sum is of sources[t] · E[θ[t]] or, if there are `knots`, of sources[t] · θ[t] at those.
    """

    def retreat(later: jax.Array, now: System, transition: Transition, inputs: tuple) -> tuple:
        gain, source, is_knot = inputs
        if knots is not None:
            later = jnp.where(is_knot, source, later)
        pull = matvec(now.loading.T, later)
        earlier = later + matvec(gain.T, pull)
        return transition.pull(earlier + source if knots is None else earlier), pull

    nothing = jnp.zeros(sources.shape[-1])
    recursion = _closed_loop(dynamics, feedback, knots, nothing, transposed=True)
    return dynamics.solve(retreat, nothing, (feedback, sources, knots), recursion, reverse=True)


def push_covariance(
    dynamics: Dynamics,
    feedback: jax.Array,
    start: jax.Array,
    spread: jax.Array,
    knots: jax.Array | None = None,
) -> jax.Array:
    """The covariances (T, d, d) of the states of `push_forward`, for pushes of `spread` z."""

    def advance(earlier: jax.Array, now: System, transition: Transition, inputs: tuple) -> tuple:
        gain, root, is_knot = inputs
        covariance = transition.push_covariance(earlier)
        for _ in range(2):  # from each side
            covariance = (covariance + matmul(now.loading, matmul(gain, covariance))).T
        reach = matmul(now.loading, root)
        covariance += matmul(reach, reach.T)
        return covariance if knots is None else jnp.where(is_knot, 0.0, covariance), covariance

    recursion = _closed_loop(dynamics, feedback, knots, start)
    return dynamics.solve(advance, start, (feedback, spread, knots), recursion)[1]


def propagate(dynamics: Dynamics, start: jax.Array, noise: jax.Array) -> jax.Array:
    """The states (T, d) that the disturbances `noise`, (T, k), lead to from `start`."""
    return push_forward(dynamics, jnp.zeros((*noise.shape, len(start))), start, noise)[0]


def running_sums(values: jax.Array, blocks: jax.Array) -> jax.Array:
    """The cumulative sums of `values` (T,), which start again wherever `blocks` changes."""

    def add(total: jax.Array, inputs: tuple) -> tuple[jax.Array, jax.Array]:
        total = inputs[0] + jnp.where(inputs[1], total, 0.0)
        return total, total

    def join(earlier: tuple, later: tuple) -> tuple[jax.Array, jax.Array]:
        return add(earlier[0], later)[0], earlier[1] & later[1]

    return by_platform(
        (values, jnp.append(False, blocks[1:] == blocks[:-1])),
        cpu=lambda items: lax.scan(add, jnp.zeros(()), items)[1],
        gpu=lambda items: prefixes(join, items, (jnp.zeros(()), jnp.bool(True)))[0],
    )


def _closed_loop(
    dynamics: Dynamics,
    feedback: jax.Array,
    knots: jax.Array | None,
    start: jax.Array,
    transposed: bool = False,
) -> Recursion:
    """The recursion in (I + loading feedback[t]) G, which nothing passes at a knot."""

    def recursion() -> tuple:
        transition, loading = dynamics.system.transition, dynamics.system.loading
        matrices = _less(transition, -matmul(loading, matmul(feedback, transition)))
        if knots is not None:
            matrices = jnp.where(knots[:, None, None], 0.0, matrices)
        solver = functools.partial(linear_recursion, start=start)
        return solver, matrices.mT if transposed else matrices

    return recursion


def _less(matrix: jax.Array, changes: jax.Array) -> jax.Array:
    """A matrix of the system, which may have no time axis, less one for each time."""
    return jnp.broadcast_to(matrix, changes.shape) - changes

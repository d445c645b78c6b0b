"""The seven ways to move the path that Ravines, Migon and Schmidt compare.

Each takes a key, a path (T + 1, p), a target with given parameters and the kind of conjugate
moments, and returns the new path and the share of its proposals that were accepted.
"""

import functools
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from smcjax.core.annotations import Key
from smcjax.core.metropolis import accepts, log_ratio
from smcjax.dglm.filtering.backward import run_smoother, sample_path
from smcjax.dglm.filtering.evidence import gather_evidence
from smcjax.dglm.filtering.passes import propagate
from smcjax.dglm.filtering.update import Matching
from smcjax.dglm.kernels.base import ObservedModel
from smcjax.dglm.transition import Dynamics
from smcjax.linalg import cholesky, dot, invert_lower, matmul, matvec, outer, triangularise

SchemeName: TypeAlias = Literal["I", "II", "III", "IV", "V", "VI", "VII"]
Moved: TypeAlias = tuple[jax.Array, jax.Array]


class Proposal(NamedTuple):
    """The normal law of mean + spread z, where whitener is the inverse of spread."""

    mean: jax.Array
    spread: jax.Array
    whitener: jax.Array
    log_determinant: jax.Array

    @classmethod
    def of_root(cls, mean: jax.Array, factor: jax.Array) -> "Proposal":
        """From any square root of the covariance."""
        root = triangularise(factor)
        return cls(mean, root, invert_lower(root), jnp.sum(jnp.log(jnp.diag(root))))

    @classmethod
    def newton(cls, point: jax.Array, gradient: jax.Array, precision: jax.Array) -> "Proposal":
        """From the gradient and curvature of a log density at a point."""
        root = cholesky(precision)
        inverse = invert_lower(root)
        mean = point + matvec(inverse.T, matvec(inverse, gradient))
        return cls(mean, inverse.T, root.T, -jnp.sum(jnp.log(jnp.diag(root))))

    def draw(self, key: Key) -> jax.Array:
        """One draw for each mean."""
        return self.mean + matvec(self.spread, jax.random.normal(key, self.mean.shape))

    def log_density(self, x: jax.Array) -> jax.Array:
        """Up to a constant."""
        white = matvec(self.whitener, x - self.mean)
        return -0.5 * dot(white, white) - self.log_determinant


@functools.partial(jnp.vectorize, signature="(p,k)->(k,p),(k)")
def pseudo_inverse(loading: jax.Array) -> tuple[jax.Array, jax.Array]:
    """What recovers u from loading u, and the pivots of its volume. Zero columns give 0."""
    root = triangularise(loading.T)
    inverse = invert_lower(root)
    return matmul(inverse.T, matmul(inverse, loading.T)), jnp.diag(root)


def disturbances(target: ObservedModel, path: jax.Array) -> jax.Array:
    """The u, (T, k), that lead from each state of the path to the next."""
    system = target.system
    return matvec(pseudo_inverse(system.loading)[0], path[1:] - system.expected(path[:-1]))


def whole_path(
    key: Key,
    path: jax.Array,
    target: ObservedModel,
    moments: Matching,
    log_tilt: Callable[[jax.Array], jax.Array] | None = None,
) -> Moved:
    """Scheme I: conjugate updating, then backward sampling.

    The proposal is the prior times N(η; f*, q*) / N(η; f, q) at each time, so the prior, singular
    or not, cancels from the ratio. The current path is weighed under the new proposal too.
    `log_tilt` is the log of any factor, as a function of the path, that the target has besides.
    """
    proposal_key, accept_key = jax.random.split(key)
    evidence = gather_evidence(target.centred, target.y, moments)
    design, sites = evidence.centred.model.system(target.times).design, evidence.sites
    current = dot(design, evidence.centred.shear.redo(path[1:], evidence.origin))

    def log_weights(path: jax.Array) -> jax.Array:
        signal = dot(design, evidence.centred.shear.redo(path[1:], evidence.origin))
        # Measured from the current path, the terms stay small where the sites are sharp.
        step = signal - current
        log_sites = step * (sites.information - sites.precision * (current + 0.5 * step))
        return target.log_likelihoods(target.system.predictor(path[1:])) - log_sites

    proposed = sample_path(proposal_key, evidence)
    new, old = jax.vmap(log_weights)(jnp.stack([proposed, path]))
    tilt = 0.0 if log_tilt is None else log_tilt(proposed) - log_tilt(path)
    taken = accepts(accept_key, jnp.sum(log_ratio(new, old)) + tilt) & jnp.all(jnp.isfinite(new))
    return jnp.where(taken, proposed, path), taken.astype(float)


def smoothed_marginals(
    key: Key, path: jax.Array, target: ObservedModel, moments: Matching
) -> Moved:
    """Scheme II: each state from its smoothed moments under conjugate updating."""
    proposal = _smoothed(target, moments)
    return _single_moves(key, path, target, lambda _: proposal)


def single_disturbances(
    key: Key, path: jax.Array, target: ObservedModel, moments: Matching
) -> Moved:
    """Scheme III (Gamerman): each disturbance from its conditional in the linearised model.

    A disturbance moves every later predictor, so a sweep costs O(T²).
    """
    system, (mean, root), length = target.system, target.model.components.initial(), len(target.y)

    def move(key: Key, u: jax.Array, eta: jax.Array, influence: jax.Array) -> tuple:
        def linearised(u: jax.Array, eta: jax.Array) -> Proposal:
            slopes, curvatures = target.expand(eta)
            precision = jnp.eye(len(u)) + jnp.sum(
                curvatures[:, None, None] * influence[:, :, None] * influence[:, None], axis=0
            )
            return Proposal.newton(u, dot(influence.T, slopes) - u, precision)

        proposal_key, accept_key = jax.random.split(key)
        forward = linearised(u, eta)
        new = forward.draw(proposal_key)
        new_eta = eta + matvec(influence, new - u)
        total = jnp.sum(log_ratio(target.log_likelihoods(new_eta), target.log_likelihoods(eta)))
        total += linearised(new, new_eta).log_density(u) - forward.log_density(new)
        taken = accepts(accept_key, total + 0.5 * (dot(u, u) - dot(new, new)))
        return jnp.where(taken, new - u, 0.0), jnp.where(taken, new_eta, eta), taken

    def retreat(carry: tuple, inputs: tuple) -> tuple[tuple, tuple]:
        (eta, reach), (t, u, varying) = carry, inputs
        now = system._replace(**varying)
        reach = reach.at[t].set(now.design)  # row s is the derivative of η[s] by θ[t]
        change, eta, taken = move(jax.random.fold_in(key, t), u, eta, matmul(reach, now.loading))
        return (eta, matmul(reach, now.transition)), (change, taken)

    start = system.predictor(path[1:]), jnp.zeros_like(path[1:])
    inputs = jnp.arange(length), disturbances(target, path), system.varying()
    (eta, reach), (changes, taken) = lax.scan(retreat, start, inputs, reverse=True)
    first, _, _ = move(
        jax.random.fold_in(key, length),
        matvec(pseudo_inverse(root)[0], path[0] - mean),
        eta,
        matmul(reach, root),
    )
    moved, still = matvec(root, first), Dynamics(system._replace(drift=0 * mean), None)
    path += jnp.concatenate([moved[None], propagate(still, moved, changes)])
    return path, jnp.mean(taken, dtype=float)


def linearised_conditionals(
    key: Key, path: jax.Array, target: ObservedModel, moments: Matching
) -> Moved:
    """Scheme IV (Gamerman): each state from its conditional in the model linearised at it."""
    system, shape = target.system, (len(target.y), *path.shape[1:] * 2)
    whitener = jnp.broadcast_to(pseudo_inverse(system.loading)[0], shape)
    onward = _next(matmul(whitener, jnp.broadcast_to(system.transition, shape)))
    prior_precision = matmul(whitener.mT, whitener) + matmul(onward.mT, onward)
    design = jnp.broadcast_to(system.design, shape[:2])

    def propose(path: jax.Array) -> Proposal:
        slopes, curvatures = target.expand(system.predictor(path[1:]))
        u = disturbances(target, path)
        gradient = slopes[:, None] * design - matvec(whitener.mT, u) + matvec(onward.mT, _next(u))
        return jax.vmap(Proposal.newton)(
            path[1:], gradient, prior_precision + curvatures[:, None, None] * outer(design, design)
        )

    return _single_moves(key, path, target, propose)


def system_equation(key: Key, path: jax.Array, target: ObservedModel, moments: Matching) -> Moved:
    """Scheme V (Geweke and Tanizaki): each state from the transition."""
    system = target.system
    loadings = jnp.broadcast_to(system.loading, (len(target.y), *system.loading.shape[-2:]))
    shape = jax.vmap(Proposal.of_root)(path[1:], loadings)
    return _single_moves(
        key, path, target, lambda path: shape._replace(mean=system.expected(path[:-1]))
    )


def extended_marginals(
    key: Key, path: jax.Array, target: ObservedModel, moments: Matching
) -> Moved:
    """Scheme VI (Geweke and Tanizaki): each state from the extended Kalman smoother."""
    return smoothed_marginals(key, path, target, "linearised")


def random_walk(key: Key, path: jax.Array, target: ObservedModel, moments: Matching) -> Moved:
    """Scheme VII (Geweke and Tanizaki): a random walk with the extended smoother's variance."""
    shape = _smoothed(target, "linearised")
    return _single_moves(key, path, target, lambda path: shape._replace(mean=path[1:]))


def _smoothed(target: ObservedModel, moments: Matching) -> Proposal:
    return jax.vmap(Proposal.of_root)(
        *run_smoother(gather_evidence(target.centred, target.y, moments))
    )


def _single_moves(
    key: Key, path: jax.Array, target: ObservedModel, propose: Callable[[jax.Array], Proposal]
) -> Moved:
    """Move the even times, then the odd ones, which are independent given the others."""
    times = jnp.arange(len(target.y))

    def log_conditionals(path: jax.Array) -> jax.Array:
        u = disturbances(target, path)
        squares = dot(u, u)
        log_likelihoods = target.log_likelihoods(target.system.predictor(path[1:]))
        return log_likelihoods - 0.5 * (squares + _next(squares))

    def half_sweep(path: jax.Array, parity: jax.Array) -> Moved:
        proposal_key, accept_key = jax.random.split(jax.random.fold_in(sweep_key, parity))
        due, forward = times % 2 == parity, propose(path)
        new = path.at[1:].set(jnp.where(due[:, None], forward.draw(proposal_key), path[1:]))
        ratios = log_ratio(*jax.vmap(log_conditionals)(jnp.stack([new, path])))
        ratios += propose(new).log_density(path[1:]) - forward.log_density(new[1:])
        taken = due & accepts(accept_key, ratios)
        return jnp.where(jnp.append(False, taken)[:, None], new, path), jnp.mean(taken, dtype=float)

    initial_key, sweep_key = jax.random.split(key)
    path, shares = lax.scan(half_sweep, path, jnp.arange(2))
    return path.at[0].set(draw_initial(initial_key, path[1], target)), shares.sum()


def draw_initial(key: Key, first: jax.Array, target: ObservedModel) -> jax.Array:
    """The state before the first observation, from its normal conditional."""
    system, (mean, root) = target.model.system(0), target.model.components.initial()
    whitener = pseudo_inverse(system.loading)[0]
    reach = matmul(whitener, matmul(system.transition, root))
    gradient = matvec(reach.T, matvec(whitener, first - system.expected(mean)))
    conditional = Proposal.newton(0 * mean, gradient, jnp.eye(len(mean)) + matmul(reach.T, reach))
    return mean + matvec(root, conditional.draw(key))


def _next(values: jax.Array) -> jax.Array:
    """At each time the value of the next, and zero at the last."""
    return jnp.concatenate([values[1:], jnp.zeros_like(values[:1])])


MOVES = {
    "I": whole_path,
    "II": smoothed_marginals,
    "III": single_disturbances,
    "IV": linearised_conditionals,
    "V": system_equation,
    "VI": extended_marginals,
    "VII": random_walk,
}

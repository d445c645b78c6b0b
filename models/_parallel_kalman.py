"""The Kalman filter of `LinearGaussian` as a parallel scan, which is what a GPU runs.

The scan weighs each observation by its precision, which an exact one does not have. So such an
observation gets a little noise, the filter runs with that variance and with twice it, and the
results are extrapolated to none. For any other model the two runs are the same.
"""

import functools
import math
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

import smcjax
from smcjax.linalg import cholesky, invert_lower, triangularise
from smcjax.models import _gaussian as gaussian
from smcjax.models._gaussian import as_matrix

if TYPE_CHECKING:
    from smcjax.models.linear_gaussian import LinearGaussian

_ROUNDINGS = 64  # the added variance, in roundings of the variance that a step adds
_CERTAIN = 0.01  # a variance that extrapolates to less than this share of itself is zero
_TOLERATED = 0.03  # the rounding of a prediction, in its standard deviations

# Each is one operation to trace, where those of `smcjax.linalg` are many.
_matmul = functools.partial(jnp.einsum, "...ij,...jk->...ik", precision="highest")
_matvec = functools.partial(jnp.einsum, "...ij,...j->...i", precision="highest")


class _Run(NamedTuple):
    """The filter, and each component of y[t] given the earlier ones and the earlier times.

    `sizes` are those of the terms that add up to its prediction, and `least` is the smallest
    variance that can be told from none.
    """

    means: jax.Array
    covariances: jax.Array
    residuals: jax.Array
    variances: jax.Array
    sizes: jax.Array
    least: jax.Array


def filter_in_parallel(
    model: "LinearGaussian", y: jax.Array, missed: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The log likelihood's terms, the means and the covariances, for y of shape (T, k).

    `missed` is the part of the initial covariance that its root has no derivative in.
    """
    own = jnp.diag(cholesky(lax.stop_gradient(model._observation()[1]))) ** 2
    least = _least_variances(lax.stop_gradient(model))
    added = jnp.where(own < least, least, 0.0)
    runs = jax.vmap(lambda extra: _run(model, y, missed, extra))(jnp.stack([added, 2 * added]))
    run = jax.tree.map(lambda both: both[0] + (both[0] - both[1]), runs)

    seen, sizes = ~jnp.isnan(y), runs.sizes[0]
    is_certain = seen & (own == 0)[None] & (run.variances <= runs.least[0])
    variances = jnp.where(is_certain, 1.0, run.variances)
    terms = -0.5 * (run.residuals * lax.rsqrt(variances)) ** 2
    terms -= 0.5 * jnp.log(2 * math.pi * variances)
    is_impossible = abs(run.residuals) > gaussian.rounding(y.dtype) * (sizes + abs(y))
    has_cancelled = (sizes > 1e3 * (abs(y) + abs(run.residuals))) & (
        jnp.finfo(y.dtype).eps * sizes > _TOLERATED * jnp.sqrt(variances)
    )
    terms = jnp.where(has_cancelled, jnp.nan, terms)
    terms = jnp.where(is_certain, jnp.where(is_impossible, -jnp.inf, 0.0), terms)
    # A variance of zero may extrapolate to just under it.
    shortfall = lax.stop_gradient(jnp.minimum(run.covariances, 0) * jnp.eye(len(missed))[None])
    return jnp.sum(jnp.where(seen, terms, 0.0), axis=1), run.means, run.covariances - shortfall


def _run(model: "LinearGaussian", y: jax.Array, missed: jax.Array, added: jax.Array) -> _Run:
    (mean, root), (matrix, noise) = model._initial(), model._observation()
    transition, zeros = as_matrix(model.transition_matrix), jnp.zeros_like(mean)
    (offset, step_root), step_noise = (
        model._transition(zeros),
        as_matrix(model.transition_covariance),
    )
    step_noise = jnp.where(jnp.isnan(step_root).any(), jnp.nan, step_noise)  # if not valid

    def after(first: jax.Array, later: jax.Array) -> jax.Array:
        return jnp.concatenate([first[None], jnp.broadcast_to(later, (len(y) - 1, *first.shape))])

    values, designs, roots, _ = jax.vmap(gaussian.seen_part, (0, None, None, None))(
        y, matrix, noise + jnp.diag(added), zeros
    )
    whiteners, noises = jax.vmap(invert_lower)(roots), after(missed, step_noise)
    law = smcjax.kalman_scan(
        after(root, transition),
        after(mean, offset),
        noises,
        _matmul(whiteners, designs),
        _matvec(whiteners, values),
        zeros,
    )

    # The law of each state before its observation, in the same three parts.
    centres = after(mean, _matvec(transition, law.mean[:-1]) + offset[None])
    reach = jax.vmap(gaussian.product)(designs, after(root, _matmul(transition, law.response[:-1])))
    weights = after(zeros, law.weights[:-1])
    blur = noises + after(
        0 * missed, _matmul(_matmul(transition, law.covariance[:-1]), transition.T)
    )
    given_start = _matmul(_matmul(designs, blur), designs.mT) + _matmul(roots, roots.mT)
    spread = jnp.concatenate([jax.vmap(cholesky)(given_start), reach], axis=2)
    spread = jax.vmap(functools.partial(triangularise, graded=True))(spread)
    pivots = jnp.diagonal(spread, axis1=1, axis2=2)
    residuals = values - _matvec(designs, centres) - _matvec(reach, weights)
    rounding = _ROUNDINGS / 4 * float(jnp.finfo(y.dtype).eps)
    return _Run(
        law.mean + _matvec(law.response, law.weights),
        law.covariance + _matmul(law.response, law.response.mT),
        pivots * _matvec(jax.vmap(invert_lower)(spread), residuals),
        pivots**2,
        _matvec(abs(designs), abs(centres)) + _matvec(abs(reach), abs(weights)),
        _CERTAIN * pivots**2 + rounding * jnp.diagonal(given_start, axis1=1, axis2=2),
    )


def _least_variances(model: "LinearGaussian") -> jax.Array:
    """For each component of y, a variance that is small, yet stands clear of rounding."""
    transition, (matrix, noise) = abs(as_matrix(model.transition_matrix)), model._observation()
    share = _ROUNDINGS * float(jnp.finfo(matrix.dtype).eps)
    steps = jnp.sqrt(jnp.diag(as_matrix(model.transition_covariance)))

    def spread_on(_: int, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        reach, deviations = carry
        reach = jnp.where(reach > 0, reach, _matvec(abs(matrix), deviations))
        return reach, jnp.minimum(_matvec(transition, deviations), 1e18)

    # The noise may take several steps to reach y. Where it never does, the prior gives the scale.
    start = jnp.zeros(len(noise)), jnp.maximum(steps, _matvec(transition, steps))
    reach, _ = lax.fori_loop(0, len(steps), spread_on, start)
    variances = reach**2 + len(noise) * jnp.diag(noise)
    priors = matrix**2 * jnp.diag(as_matrix(model.initial_covariance))[None]
    prior = jnp.min(priors, axis=1, where=priors > 0, initial=jnp.inf)
    return share * jnp.where(variances > 0, variances, jnp.where(prior < jnp.inf, share * prior, 1))

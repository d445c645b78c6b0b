"""Small Gaussian calculations in square-root form, which holds up in float32."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from smcjax.linalg import cholesky, invert_lower, matmul, matvec, triangularise


def whiten(root: jax.Array, residual: jax.Array) -> jax.Array:
    """root⁻¹ residual. The inverse is shared by all particles, where a solve would not be."""
    return matvec(invert_lower(root), residual)


def log_density(root: jax.Array, residual: jax.Array, count: jax.Array | int) -> jax.Array:
    """log N(residual; 0, root rootᵀ), of which `count` components are real and the rest unit."""
    log_determinant = jnp.sum(jnp.log(jnp.diag(root)))
    distance = jnp.sum(whiten(root, residual) ** 2)
    return -0.5 * (distance + count * math.log(2 * math.pi)) - log_determinant


class Conditioned(NamedTuple):
    """The law of a state given an observation, and the observation's log density."""

    mean: jax.Array
    root: jax.Array
    log_density: jax.Array


def seen_part(
    y: jax.Array, matrix: jax.Array, covariance: jax.Array, x: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    """The residual of y at x, the matrix, the noise's root, and the count of seen components.

    A missing component becomes an exact zero with unit noise, which carries no information.
    """
    y = jnp.atleast_1d(y)
    seen = ~jnp.isnan(y)
    matrix = jnp.where(seen[:, None], matrix, 0.0)
    root = cholesky(jnp.where(seen[:, None] & seen, covariance, jnp.eye(len(y))))
    return jnp.where(seen, y, 0.0) - matvec(matrix, x), matrix, root, jnp.sum(seen)


def condition(
    mean: jax.Array, root: jax.Array, y: jax.Array, matrix: jax.Array, covariance: jax.Array
) -> Conditioned:
    """Condition x ~ N(mean, root rootᵀ) on y ~ N(matrix x, covariance)."""
    residual, matrix, noise_root, count = seen_part(y, matrix, covariance, mean)
    size = len(residual)
    zeros = jnp.zeros((len(mean), size))
    joint = triangularise(jnp.block([[noise_root, matmul(matrix, root)], [zeros, root]]))
    spread, gain, posterior_root = joint[:size, :size], joint[size:, :size], joint[size:, size:]
    mean = mean + matvec(gain, whiten(spread, residual))
    return Conditioned(mean, posterior_root, log_density(spread, residual, count))

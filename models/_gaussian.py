"""Small Gaussian calculations in square-root form, which holds up in float32.

Products are written as sums of elementwise terms: at these sizes that is faster than a library
call, and a GPU cannot round it to TF32.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp


def matvec(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """`matrix @ vector`."""
    if matrix.shape[1] > 8:
        return jnp.matmul(matrix, vector, precision="highest")
    return jnp.asarray(sum(matrix[:, j] * vector[j] for j in range(matrix.shape[1])))


def matmul(left: jax.Array, right: jax.Array) -> jax.Array:
    """`left @ right`."""
    return jax.vmap(matvec, (None, 1), 1)(left, right)


def square_root(covariance: jax.Array) -> jax.Array:
    """A lower triangular L with L Lᵀ = covariance, which may be singular; NaN if it is negative."""
    size = covariance.shape[0]
    tolerance = 8 * size * jnp.finfo(covariance.dtype).eps * jnp.diag(covariance)

    def eliminate(rest: jax.Array, j: jax.Array) -> tuple[jax.Array, jax.Array]:
        vanishes = jnp.abs(rest[j, j]) <= tolerance[j]
        pivot = jnp.sqrt(jnp.where(vanishes, 1.0, rest[j, j]))
        column = jnp.where(vanishes | (jnp.arange(size) < j), 0.0, rest[:, j] / pivot)
        return rest - jnp.outer(column, column), column

    return jax.lax.scan(eliminate, covariance, jnp.arange(size), unroll=size <= 4)[1].T


def triangularise(factor: jax.Array) -> jax.Array:
    """A square, lower triangular L with L Lᵀ = factor factorᵀ, by modified Gram-Schmidt.

    Unlike a library QR, it has finite gradients where the rank is deficient.
    """
    size = factor.shape[0]

    def project_out(rows: jax.Array, j: jax.Array) -> tuple[jax.Array, jax.Array]:
        squared = jnp.sum(rows[j] ** 2)
        direction = rows[j] / jnp.sqrt(jnp.where(squared == 0, 1.0, squared))
        column = jnp.where(jnp.arange(size) < j, 0.0, jnp.sum(rows * direction, axis=1))
        return rows - jnp.outer(column, direction), column

    return jax.lax.scan(project_out, factor, jnp.arange(size), unroll=size <= 4)[1].T


def whiten(root: jax.Array, residual: jax.Array) -> jax.Array:
    """root⁻¹ residual. The inverse is shared by all particles, where a solve would not be."""
    if root.shape == (1, 1):
        return residual / root[0]
    inverse = jax.scipy.linalg.solve_triangular(root, jnp.eye(len(root)), lower=True)
    return matvec(inverse, residual)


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
    root = square_root(jnp.where(seen[:, None] & seen, covariance, jnp.eye(len(y))))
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

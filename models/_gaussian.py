"""Small Gaussian calculations in square-root form, which holds up in float32."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from smcjax.linalg import cholesky, dot, invert_lower, matmul, matvec, triangularise


def as_matrix(value: ArrayLike) -> jax.Array:
    """A float matrix. A number stands for one of shape (1, 1)."""
    return jnp.atleast_2d(jnp.asarray(value, float))


def whiten(root: jax.Array, residual: jax.Array) -> jax.Array:
    """root⁻¹ residual. The inverse is shared by all particles, where a solve would not be."""
    return matvec(invert_lower(root), residual)


def log_density(root: jax.Array, residual: jax.Array, count: jax.Array | int) -> jax.Array:
    """log N(residual; 0, root rootᵀ), of which `count` components are real and the rest unit."""
    return _log_density(jnp.diag(root), whiten(root, residual), count)


def _log_density(pivots: jax.Array, whitened: jax.Array, count: jax.Array | int) -> jax.Array:
    constant = jnp.asarray(count, whitened.dtype) * math.log(2 * math.pi)
    return -0.5 * (jnp.sum(whitened**2) + constant) - jnp.sum(jnp.log(pivots))


class Conditioned(NamedTuple):
    """The law of a state given an observation, and the observation's log density.

    `whitener` is the inverse root of the observation's covariance, and `gain` the Kalman gain.
    """

    mean: jax.Array
    root: jax.Array
    log_density: jax.Array
    residual: jax.Array
    whitener: jax.Array
    gain: jax.Array


def seen_part(
    y: jax.Array, matrix: jax.Array, covariance: jax.Array, x: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    """The residual of y at x, the matrix, the noise's root, and the count of seen components.

    A missing component becomes an exact zero with unit noise, which carries no information.
    """
    y = jnp.atleast_1d(jnp.asarray(y, float))
    seen = ~jnp.isnan(y)
    matrix = jnp.where(seen[:, None], matrix, 0.0)
    root = cholesky(jnp.where(seen[:, None] & seen[None], covariance, jnp.eye(len(y))))
    return jnp.where(seen, y, 0.0) - matvec(matrix, x), matrix, root, jnp.sum(seen)


def condition(
    mean: jax.Array,
    root: jax.Array,
    y: jax.Array,
    matrix: jax.Array,
    covariance: jax.Array,
    graded: bool = True,
) -> Conditioned:
    """Condition x ~ N(mean, root rootᵀ) on y ~ N(matrix x, covariance).

    A component of y that is certain adds nothing if it has its one value, and otherwise -inf.
    Without `graded` this is quicker, and loses digits where x is vague beside the noise.
    """
    expected = matvec(abs(matrix), abs(mean))
    residual, matrix, noise_root, count = seen_part(y, matrix, covariance, mean)
    split = _split_by_one if len(residual) == 1 else _split
    spread, gain, posterior_root = split(noise_root, product(matrix, root, graded), root, graded)
    whitener = invert_lower(spread)
    whitened = matvec(whitener, residual)
    is_certain = jnp.diag(spread) == 0
    density = _log_density(
        jnp.where(is_certain, 1.0, jnp.diag(spread)), whitened, count - jnp.sum(is_certain)
    )
    tolerance = rounding(residual.dtype) * (expected + matvec(abs(spread), abs(whitened)))
    excess = lax.stop_gradient(abs(residual - matvec(spread, whitened)) - tolerance)
    is_impossible = jnp.any(is_certain & (excess > 0))
    density = jnp.where(is_impossible, -jnp.inf, density)
    mean = mean + matvec(gain, whitened)
    return Conditioned(mean, posterior_root, density, residual, whitener, matmul(gain, whitener))


def refined(
    step: Conditioned, y: jax.Array, matrix: jax.Array, covariance: jax.Array
) -> Conditioned:
    """The step, with the digits that its mean lost by coming from far off, as from a vague start.

    What is left of y has to be the noise's share of the first residual. Any more is rounding.
    """
    left, _, noise_root, _ = seen_part(y, matrix, covariance, step.mean)
    pull = matvec(step.whitener.T, matvec(step.whitener, step.residual))
    excess = left - matvec(noise_root, matvec(noise_root.T, pull))
    return step._replace(mean=step.mean + lax.stop_gradient(matvec(step.gain, excess)))


def product(matrix: jax.Array, root: jax.Array, graded: bool = True) -> jax.Array:
    """matrix root, less any entry that has cancelled to rounding.

    Such an entry in a vague column would say that y depends on what it cannot see.
    """
    whole = matmul(matrix, root)
    if matrix.shape[-1] == 1 or not graded:
        return whole
    return _less_rounding(whole, matmul(abs(matrix), abs(root)))


def predicted_root(
    transition: jax.Array, root: jax.Array, noise_root: jax.Array, graded: bool = True
) -> jax.Array:
    """The root of the state's covariance one step later."""
    return triangularise(jnp.hstack([product(transition, root, graded), noise_root]), graded=graded)


def _split(
    noise_root: jax.Array, seen: jax.Array, root: jax.Array, graded: bool
) -> tuple[jax.Array, ...]:
    """The root of y's covariance, what its normal numbers add to x, and the root of the rest."""
    size = len(seen)
    blocks = [[noise_root, seen], [jnp.zeros((len(root), size)), root]]
    joint = triangularise(jnp.block(blocks), graded=graded)
    return joint[:size, :size], joint[size:, :size], joint[size:, size:]


def _split_by_one(
    noise_root: jax.Array, seen: jax.Array, root: jax.Array, graded: bool
) -> tuple[jax.Array, ...]:
    """The same for one number, in less work: turn the root until y sees only one column."""
    noise, row = noise_root[0, 0], seen[0]
    square = dot(row, row)
    is_certain = lax.stop_gradient(noise**2 + square) == 0
    spread = jnp.sqrt(jnp.where(is_certain, 1.0, noise**2 + square))
    gain, kept = matvec(root, row / spread)[:, None], jnp.where(is_certain, 1.0, noise / spread)
    spread = jnp.where(is_certain, 0.0, spread)[None, None]
    if len(row) == 1:
        return spread, gain, kept * root
    if not graded:  # Potter's form
        return (
            spread,
            gain,
            root - gain * (row / jnp.where(is_certain, 1.0, spread[0, 0] + noise))[None],
        )
    fixed, is_blind = lax.stop_gradient(row), lax.stop_gradient(square) == 0
    direction = row / jnp.sqrt(jnp.where(is_blind, 1.0, square))
    is_pivot = (jnp.arange(len(row)) == jnp.argmax(abs(fixed))) & ~is_blind
    sign, column = jnp.where(is_pivot, jnp.sign(fixed), 0.0), matvec(root, direction)
    along = (column + matvec(root, sign)) / (1 + dot(direction, sign))
    rest = _less_rounding(root - along[:, None] * direction[None], abs(root))
    return spread, gain, jnp.where(is_pivot[None], (kept * column)[:, None] * sign[None], rest)


def _less_rounding(values: jax.Array, sizes: jax.Array) -> jax.Array:
    fixed, limits = lax.stop_gradient((values, rounding(values.dtype) / 8 * sizes))
    return values - jnp.where(abs(fixed) <= limits, fixed, 0.0)


def rounding(dtype: jnp.dtype) -> float:
    """The relative error that a few sums and products can leave."""
    return 100 * float(jnp.finfo(dtype).eps)

"""Linear algebra for the small matrices of a state-space model, one at a time: batch by `vmap`.

Up to order 4 everything is unrolled into elementwise terms, which fuse with their neighbours where
a library call would not. Nothing here can be rounded to TF32, and singular input is welcome.

>>> root = cholesky(jnp.array([[4.0, 2.0], [2.0, 1.0]]))
>>> root.tolist(), matmul(root, root.T).tolist()
([[2.0, 0.0], [1.0, 0.0]], [[4.0, 2.0], [2.0, 1.0]])
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from smcjax.core.annotations import PyTree

__all__ = ["cholesky", "dot", "invert_lower", "matmul", "matvec", "triangularise"]

Array: TypeAlias = np.ndarray | jax.Array

_MAX_UNROLLED = 4


@jax.jit  # traced once for each shape, which shortens a first call
def dot(left: Array, right: Array) -> jax.Array:
    """The inner product along the last axis, broadcast over the others.

    >>> dot(jnp.array([[1.0, 2.0], [3.0, 4.0]]), jnp.ones(2)).tolist()
    [3.0, 7.0]
    """
    size = right.shape[-1]
    left, right = _same_rank(left, right)
    if not 0 < size <= _MAX_UNROLLED:
        return jnp.sum(left * right, axis=-1)
    terms = [left[..., j] * right[..., j] for j in range(size)]
    return sum(terms[1:], terms[0])


@jax.jit
def matvec(matrix: Array, vector: Array) -> jax.Array:
    """`matrix @ vector`.

    >>> matvec(jnp.array([[1.0, 2.0], [3.0, 4.0]]), jnp.array([1.0, -1.0])).tolist()
    [-1.0, -1.0]
    """
    return dot(matrix, vector[..., None, :])


@jax.jit
def matmul(left: Array, right: Array) -> jax.Array:
    """`left @ right`.

    >>> matmul(jnp.array([[1.0, 2.0]]), jnp.array([[3.0], [4.0]])).tolist()
    [[11.0]]
    """
    if left.shape[-1] > _MAX_UNROLLED:
        return jnp.matmul(*_same_rank(left, right), precision="highest")
    return dot(left[..., :, None, :], right.mT[..., None, :, :])


@jax.jit
def outer(left: jax.Array, right: jax.Array) -> jax.Array:
    """The outer product of the last axes, broadcast over the others."""
    left, right = _same_rank(left, right)
    return left[..., :, None] * right[..., None, :]


def divide(top: jax.Array | float, bottom: jax.Array) -> jax.Array:
    """`top / bottom`, with a derivative that does not square `bottom`, which could overflow."""
    scale = lax.stop_gradient(bottom)
    return top / scale / (1 + (bottom - scale) / scale)


def cholesky(matrix: jax.Array, min_pivot: float | None = None) -> jax.Array:
    """A lower triangular L with L Lᵀ = matrix.

    A singular matrix gives zero columns, and a negative one NaN. Where the squared pivots are
    known to be at least `min_pivot`, giving it keeps rounding from taking them below that.

    >>> cholesky(jnp.array([[4.0, 2.0], [2.0, 1.0]])).tolist()
    [[2.0, 0.0], [1.0, 0.0]]
    """
    size = len(matrix)
    tolerance = 8 * size * jnp.finfo(matrix.dtype).eps * jnp.diag(matrix)
    rows = jnp.arange(size, dtype=jnp.int32)

    def eliminate(rest: jax.Array, j: jax.Array) -> tuple[jax.Array, jax.Array]:
        square = rest[j, j] if min_pivot is None else jnp.maximum(rest[j, j], min_pivot)
        vanishes = _is_within(jnp.abs(square), tolerance[j]) & (min_pivot is None)
        pivot = jnp.sqrt(jnp.where(vanishes, 1.0, square))
        column = jnp.where(rows == j, pivot, rest[:, j] / pivot)
        column = jnp.where(vanishes | (rows < j), 0.0, column)
        return rest - jnp.outer(column, column), column

    return _sweep(eliminate, matrix, size).T


def semidefinite_root(matrix: jax.Array) -> jax.Array:
    """As `cholesky`, for a matrix that is semidefinite but for rounding: it is never NaN."""
    size = len(matrix)
    tolerance = 8 * jnp.finfo(matrix.dtype).eps * jnp.abs(jnp.diag(matrix))

    def eliminate(rest: jax.Array, j: jax.Array) -> tuple[jax.Array, jax.Array]:
        vanishes = _is_within(rest[j, j], tolerance[j])
        column = rest[:, j] * lax.rsqrt(jnp.where(vanishes, 1.0, rest[j, j]))
        # No entry of a root can exceed the deviation that is left in its row.
        limit = lax.stop_gradient(jnp.sqrt(jnp.maximum(jnp.diag(rest), 0) + tolerance))
        column = jnp.where(
            vanishes | (jnp.arange(size, dtype=jnp.int32) < j), 0.0, jnp.clip(column, -limit, limit)
        )
        return rest - jnp.outer(column, column), column

    return _sweep(eliminate, matrix, size).T


def triangularise(factor: jax.Array, *, graded: bool = False) -> jax.Array:
    """A square, lower triangular L with L Lᵀ = factor factorᵀ, by modified Gram-Schmidt.

    A row that is a combination of earlier rows, to within rounding, leaves a zero column. Unlike
    a library QR, this has finite gradients where the rank is deficient.

    With `graded`, the columns may be of any sizes, such as a vague prior's beside a sharp
    observation's, and each keeps its own digits. With three rows or more, that is twice the work.

    >>> triangularise(jnp.array([[3.0, 4.0]])).round(3).tolist()
    [[5.0]]
    >>> triangularise(jnp.array([[1e9, 1.0], [1e9, 0.0]]), graded=True)[1, 1].round(3).tolist()
    1.0
    """
    size = len(factor)
    if graded and size > 1:
        is_small = size == 2 and factor.shape[1] <= _MAX_UNROLLED
        return _lower_by_minors(factor) if is_small else _reflect_to_lower(factor)
    tolerance = (4 * jnp.finfo(factor.dtype).eps) ** 2 * dot(factor, factor)

    def project_out(rows: jax.Array, j: jax.Array) -> tuple[jax.Array, jax.Array]:
        square = dot(rows[j], rows[j])
        vanishes = _is_within(square, tolerance[j])
        direction = jnp.where(vanishes, 0.0, rows[j] / jnp.sqrt(jnp.where(vanishes, 1.0, square)))
        column = jnp.where(jnp.arange(size, dtype=jnp.int32) < j, 0.0, dot(rows, direction))
        return rows - jnp.outer(column, direction), column

    return _sweep(project_out, factor, size).T


def invert_lower(root: jax.Array) -> jax.Array:
    """The inverse of a lower triangular matrix. A zero pivot leaves a zero row.

    >>> invert_lower(jnp.array([[2.0, 0.0], [1.0, 1.0]])).tolist()
    [[0.5, 0.0], [-0.5, 1.0]]
    """
    size = len(root)

    def substitute(rest: jax.Array, j: jax.Array) -> tuple[jax.Array, jax.Array]:
        vanishes = lax.stop_gradient(root[j, j]) == 0
        row = jnp.where(vanishes, 0.0, rest[j] / jnp.where(vanishes, 1.0, root[j, j]))
        return rest - jnp.outer(root[:, j], row), row

    return _sweep(substitute, jnp.eye(size, dtype=root.dtype), size)


def inverse_root(matrix: jax.Array, ridge: float = 0.0) -> jax.Array:
    """An upper triangular S with S Sᵀ the inverse of a semidefinite matrix, in any units.

    `ridge` times the diagonal is added first. Pivots are kept above rounding, so S is finite, and
    a row of zeros gives one.
    """
    size, limits = len(matrix), jnp.finfo(matrix.dtype)
    diagonal = dot(matrix, jnp.eye(size, dtype=matrix.dtype))
    scales = jnp.where(diagonal > limits.tiny, lax.rsqrt(diagonal), 0.0)
    if size == 1:
        return scales[None] / math.sqrt(1 + ridge)
    identity, least = jnp.eye(size, dtype=matrix.dtype), max(ridge, size * float(limits.eps))

    def eliminate(rest: jax.Array, j: jax.Array) -> tuple[jax.Array, jax.Array]:
        row = rest[j] * lax.rsqrt(jnp.maximum(rest[j, j], least))
        # Under unit diagonals no multiplier is above 1, though rounding may say so.
        return rest - outer(jnp.clip(row[:size], -2, 2), row), row[size:]

    scaled = matrix * scales[None] * scales[:, None] + ridge * identity
    rows = _sweep(eliminate, jnp.concatenate([scaled, identity], axis=1), size)
    return jnp.triu(rows.T) * scales[:, None]


def sweep(step: Callable, carry: PyTree, inputs: Array) -> tuple[PyTree, PyTree]:
    """`lax.scan` over the rows or columns of a matrix, unrolled if they are few."""
    if len(inputs) > _MAX_UNROLLED:
        return lax.scan(step, carry, inputs)
    outputs = []
    for item in inputs:
        carry, output = step(carry, item)
        outputs.append(output)
    return carry, jax.tree.map(lambda *rows: jnp.stack(rows), *outputs)


def _lower_by_minors(factor: jax.Array) -> jax.Array:
    """Two rows, by Lagrange's identity. No minor adds one column's entries to another's."""
    first, second = factor
    limit = 4 * float(jnp.finfo(factor.dtype).eps)

    def norm(square: jax.Array) -> jax.Array:
        vanishes = lax.stop_gradient(square) == 0
        return jnp.where(vanishes, 0.0, jnp.sqrt(jnp.where(vanishes, 1.0, square)))

    length = norm(dot(first, first))
    vanishes = lax.stop_gradient(length) == 0
    direction = jnp.where(vanishes, 0.0, first / jnp.where(vanishes, 1.0, length))
    products = outer(direction, second)
    minors = products - products.T
    # What is left of a minor that has cancelled is rounding, which must not pass for rank.
    value, size = lax.stop_gradient((minors, products))
    squares = (minors - jnp.where(jnp.abs(value) <= limit * jnp.abs(size), value, 0.0)) ** 2
    rest = sum(squares[i, j] for i in range(len(first)) for j in range(i))
    rest = norm(jnp.where(vanishes, dot(second, second), rest))
    return jnp.array([[length, 0], [dot(direction, second), rest]], factor.dtype)


def _reflect_to_lower(factor: jax.Array) -> jax.Array:
    """Householder's reflections, each onto the largest entry of its row (Powell and Reid, 1969).

    That column is used up, and so leaves no rounding of its own size in the others.
    """
    size, width = factor.shape
    limit = 4 * float(jnp.finfo(factor.dtype).eps)

    def reflect(carry: tuple, j: jax.Array) -> tuple[tuple, jax.Array]:
        rows, sizes = carry
        square, row = dot(rows[j], rows[j]), lax.stop_gradient(rows[j])
        vanishes = lax.stop_gradient(square) == 0
        direction = jnp.where(vanishes, 0.0, rows[j] / jnp.sqrt(jnp.where(vanishes, 1.0, square)))
        is_pivot = (jnp.arange(width) == jnp.argmax(jnp.abs(row))) & ~vanishes
        sign, column = jnp.where(is_pivot, jnp.sign(row), 0.0), dot(rows, direction)
        rest = rows - outer((column + dot(rows, sign)) / (1 + dot(direction, sign)), direction)
        # What is left of an entry that has cancelled is rounding, which must not pass for rank.
        reach = jnp.abs(lax.stop_gradient(direction))
        sizes = jnp.maximum(sizes, outer(dot(jnp.abs(lax.stop_gradient(rows)), reach), reach))
        value = lax.stop_gradient(rest)
        rest -= jnp.where(jnp.abs(value) <= limit * sizes, value, 0.0)
        column = jnp.where(jnp.arange(size, dtype=jnp.int32) < j, 0.0, column)
        return (jnp.where(is_pivot[None], 0.0, rest), sizes), column

    start = factor, jnp.abs(lax.stop_gradient(factor))
    return sweep(jax.jit(reflect), start, np.arange(size, dtype=np.int32))[1].T


def _is_within(value: jax.Array, tolerance: jax.Array) -> jax.Array:
    """A test of rank, which is no jump of the result for a gradient to miss."""
    return lax.stop_gradient(value) <= lax.stop_gradient(tolerance)


def _same_rank(left: Array, right: Array) -> tuple[jax.Array, jax.Array]:
    """Add the leading axes that broadcasting would, as JAX can be told to refuse that."""
    left, right = jnp.asarray(left), jnp.asarray(right)
    rank = max(left.ndim, right.ndim)
    return left[(None,) * (rank - left.ndim)], right[(None,) * (rank - right.ndim)]


def _sweep(step: Callable, start: jax.Array, size: int) -> jax.Array:
    """Stack the outputs of `rest, output = step(rest, j)` for j < size."""
    return sweep(step, start, np.arange(size, dtype=np.int32))[1]

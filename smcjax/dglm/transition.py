"""Products with the transition G that use its sparsity, and scans over a system's times."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from smcjax.core.annotations import PyTree
from smcjax.core.platforms import by_platform
from smcjax.core.pytrees import pytree, static
from smcjax.dglm.system import Components, System
from smcjax.linalg import matmul, matvec

_MAX_DENSE = 4  # up to this order, a whole product fuses into one loop

Recursion: TypeAlias = Callable[[], tuple]
"""Gives a solver of `linalg.scans` and its terms, but for the last: each step's carry from zero."""


class Sparsity(NamedTuple):
    """The entries of G that may not be zero: some diagonals, by their offsets, and some rows."""

    diagonals: tuple[int, ...]
    rows: tuple[int, ...]

    @classmethod
    def of(cls, components: Components) -> "Sparsity | None":
        """That of a sum of components, or None where G is best taken as dense."""
        diagonals, rows = set(), []
        for block, states in zip(components.blocks, components.slices.values(), strict=True):
            if block.kind == "custom":
                return None
            if block.kind in ("seasonal", "autoregression"):
                diagonals.add(-1)
                rows.append(states.start)
            else:
                diagonals |= {"trend": {0, 1}, "harmonics": {-1, 0, 1}}.get(block.kind, {0})
        return cls(tuple(sorted(diagonals)), tuple(rows)) if states.stop > _MAX_DENSE else None


@pytree
class Transition:
    """G at one time: dense, or as the diagonals and the whole rows that `sparsity` names."""

    rows: jax.Array
    by_row: tuple[jax.Array, ...] = ()
    by_column: tuple[jax.Array, ...] = ()
    sparsity: Sparsity | None = static(default=None)

    @classmethod
    def of(cls, matrix: jax.Array, sparsity: Sparsity | None) -> "Transition":
        if sparsity is None:
            return cls(matrix)
        size, whole = len(matrix), np.array(sparsity.rows, int)
        rest = jnp.where(np.isin(np.arange(size), whole)[:, None], 0.0, matrix)
        bands = [rest * np.eye(size, k=k, dtype=rest.dtype) for k in sparsity.diagonals]
        by_column, by_row = (tuple(band.sum(axis) for band in bands) for axis in (0, 1))
        return cls(matrix[whole], by_row, by_column, sparsity)

    def push(self, x: jax.Array) -> jax.Array:
        """G x, for a vector or a matrix."""
        return _times(self.rows, x) if self.sparsity is None else self._push(_padded(x, 1), 0)

    def pull(self, x: jax.Array) -> jax.Array:
        """Gᵀ x, for a vector or a matrix."""
        return _times(self.rows.T, x) if self.sparsity is None else self._pull(_padded(x, 1), 0)

    def push_covariance(self, covariance: jax.Array) -> jax.Array:
        """G C Gᵀ."""
        if self.sparsity is None:
            return matmul(self.push(covariance), self.rows.T)
        return self._push(self._push(_padded(covariance, 2), 0), 1)

    def pull_precision(self, precision: jax.Array) -> jax.Array:
        """Gᵀ P G."""
        if self.sparsity is None:
            return matmul(self.pull(precision), self.rows)
        return self._pull(self._pull(_padded(precision, 2), 0), 1)

    def _push(self, padded: jax.Array, axis: int) -> jax.Array:
        assert self.sparsity is not None
        total = _banded(self.by_row, self.sparsity.diagonals, padded, axis)
        x = lax.slice_in_dim(padded, 1, -1, axis=axis)
        for i, row in zip(self.sparsity.rows, self.rows, strict=True):
            entry = jnp.sum(_along(row, x, axis) * x, axis, keepdims=True)
            total = jnp.where(_along(jnp.arange(len(row)) == i, x, axis), entry, total)
        return total

    def _pull(self, padded: jax.Array, axis: int) -> jax.Array:
        assert self.sparsity is not None
        total = _banded(self.by_column, [-k for k in self.sparsity.diagonals], padded, axis)
        for i, row in zip(self.sparsity.rows, self.rows, strict=True):
            total += _along(row, padded, axis) * lax.slice_in_dim(padded, i + 1, i + 2, axis=axis)
        return total


@pytree
class Dynamics:
    """A system over a series, with the sparsity of its transition.

    With `cpu_only`, the passes are sure to run on a CPU, and a GPU's are not even traced.
    They then skip the times from `taken` on, if that is given, and give zeros there.
    """

    system: System
    sparsity: Sparsity | None = static()
    cpu_only: bool = static(default=False)
    taken: jax.Array | None = None

    @property
    def drifts(self) -> bool:
        """Whether the drift can differ from zero, which takes an input that varies in time."""
        return self.system.drift.ndim > 1

    def scan(
        self, step: Callable[..., tuple], start: PyTree, inputs: PyTree, reverse: bool = False
    ) -> tuple[PyTree, PyTree]:
        """`lax.scan` of `step(carry, system, transition, inputs)`, each at one time."""
        both = self.system.varying(), inputs
        return scan_first(self._at_one_time(step), start, both, self.taken, reverse)

    def solve(
        self,
        step: Callable[..., tuple],
        start: jax.Array,
        inputs: PyTree,
        recursion: Recursion,
        reverse: bool = False,
    ) -> tuple[jax.Array, PyTree]:
        """`scan`, for a step whose carry obeys a recursion that has a parallel form.

        A GPU solves that for the carries, and then takes all the steps at once.
        """
        if self.cpu_only:
            return self.scan(step, start, inputs, reverse)
        advance, both = jax.jit(self._at_one_time(step)), (self.system.varying(), inputs)

        def in_order(rows: jax.Array) -> jax.Array:
            return jnp.flip(rows, 0) if reverse else rows

        def side_by_side() -> tuple[jax.Array, PyTree]:
            solver, *terms = recursion()
            from_zero, _ = jax.vmap(advance)(jnp.zeros((len(terms[0]), *start.shape)), both)
            after = solver(*map(in_order, (*terms, from_zero)))
            before = in_order(jnp.concatenate([start[None], after[:-1]]))
            return after[-1], jax.vmap(advance)(before, both)[1]

        return by_platform(
            cpu=lambda: lax.scan(advance, start, both, reverse=reverse), gpu=side_by_side
        )

    def _at_one_time(self, step: Callable[..., tuple]) -> Callable[[PyTree, tuple], tuple]:
        varying = self.system.varying()
        constant = Transition.of(self.system.transition, self.sparsity)

        def at_one_time(carry: PyTree, both: tuple) -> tuple:
            now = self.system._replace(**both[0])
            transition = Transition(now.transition) if "transition" in varying else constant
            return step(carry, now, transition, both[1])

        return at_one_time


def scan_first(
    step: Callable, start: PyTree, rows: PyTree, count: jax.Array | None, reverse: bool = False
) -> tuple[PyTree, PyTree]:
    """`lax.scan` over the first `count` rows, or over all. The outputs of the others are zero."""
    if count is None:
        return lax.scan(step, start, rows, reverse=reverse)
    step = jax.jit(step)  # traced once for its shapes and for its use

    def skip(carry: PyTree, row: PyTree) -> tuple:
        return carry, jax.tree.map(jnp.zeros_like, jax.eval_shape(step, carry, row)[1])

    wanted = jnp.arange(len(jax.tree.leaves(rows)[0]), dtype=jnp.int32) < count
    return lax.scan(
        lambda carry, row: lax.cond(row[0], step, skip, carry, row[1]),
        start,
        (wanted, rows),
        reverse=reverse,
    )


def _times(matrix: jax.Array, x: jax.Array) -> jax.Array:
    return matvec(matrix, x) if x.ndim == 1 else matmul(matrix, x)


def _padded(x: jax.Array, axes: int) -> jax.Array:
    """A zero at each end of the first `axes`. Slices of one such array make the fastest loops."""
    return jnp.pad(x, [(1, 1)] * axes + [(0, 0)] * (x.ndim - axes))


def _along(vector: jax.Array, x: jax.Array, axis: int) -> jax.Array:
    return vector if x.ndim == 1 else jnp.expand_dims(vector, 1 - axis)


def _banded(
    diagonals: Sequence[jax.Array], offsets: Sequence[int], padded: jax.Array, axis: int
) -> jax.Array:
    """Σ diagonal[i] x[i + offset]."""
    terms = [
        _along(band, padded, axis) * lax.slice_in_dim(padded, 1 + k, 1 + k + len(band), axis=axis)
        for band, k in zip(diagonals, offsets, strict=True)
    ]
    return sum(terms[1:], terms[0])

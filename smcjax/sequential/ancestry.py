"""Noticing that what is reported of the past rests on a few ancestors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from smcjax.core.annotations import Indices, Scalar
from smcjax.core.compiling import is_traced
from smcjax.core.errors import CollapseWarning, warn_caller
from smcjax.core.pytrees import take
from smcjax.weights.collapse import can_collapse, first_collapse, has_collapsed

_NUM_LINES = 64


class Ancestry(NamedTuple):
    """The recent ancestors of a run that has a `delayed` record.

    Attributes:
        parents: Those of step t in row t mod lag, shape (lag, N).
        merged_at: The first row of the record that rests on a few particles, or -1.
    """

    parents: jax.Array
    merged_at: Scalar

    @classmethod
    def of(cls, lag: int, count: int) -> "Ancestry | None":
        """Before any step; None where there is nothing to follow."""
        if not (lag and can_collapse(count)):
            return None
        return cls(jnp.tile(jnp.arange(count, dtype=jnp.int32), (lag, 1)), jnp.int32(-1))

    def after(self, ancestors: Indices, t: Scalar) -> "Ancestry":
        """After step t, whose ancestors are a sample by weight of the particles of step t - 1.

        A few of them are traced back, so it is the record of step t - 1 that is judged.
        """
        lag, count = self.parents.shape
        size = min(count, _NUM_LINES)

        def step_back(back: Scalar, lines: Indices) -> Indices:
            return take(self.parents, ((t - 1 - back) % lag, lines))  # type: ignore[arg-type]

        lines = lax.slice_in_dim(ancestors, 0, count // size * size, count // size)
        lines = lax.fori_loop(jnp.int32(0), jnp.int32(lag), step_back, lines)
        ties = jnp.sum(lines[None] == lines[:, None], dtype=float)
        merged = has_collapsed(size**2 / ties, count)
        return Ancestry(
            lax.dynamic_update_index_in_dim(self.parents, ancestors, t % lag, 0),
            first_collapse(self.merged_at, merged, jnp.maximum(t - 1 - lag, 0)),
        )

    def amended(self, ancestors: Indices, step: Scalar, t: Scalar) -> "Ancestry":
        """After step t, with other ancestors for an earlier step, if that is still remembered."""
        lag = len(self.parents)
        row = jnp.where(t - step < lag, ancestors, self.parents[step % lag])
        return self._replace(parents=self.parents.at[step % lag].set(row))


def warn_if_paths_merge(ancestors: jax.Array, log_weights: jax.Array) -> None:
    """Outside a trace, warn if the paths of the last particles pass through only a few."""
    if is_traced((ancestors, log_weights)):
        return
    parents = np.asarray(ancestors)
    length, count = parents.shape
    shares = np.exp(np.asarray(log_weights)[-1].astype(float))
    for t in reversed(range(length)):
        if has_collapsed(number := shares.sum() ** 2 / np.sum(shares**2), count):
            warn_caller(
                CollapseWarning(
                    f"The paths collapsed at step {t} and before: there they pass through about "
                    f"{number:.0f} of the {count} particles, so their spread is far too small. "
                    "smcjax.smooth draws paths that do not merge. Otherwise use more particles, or "
                    "only the later steps."
                )
            )
            return
        shares = np.bincount(parents[t], shares, count)

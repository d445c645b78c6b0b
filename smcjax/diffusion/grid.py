"""The Euler steps between observation times, with the covariates at each.

The grid is laid out once, in float64 NumPy: in float32 a calendar year such as 1891.08 is known
only to an hour, which would distort the steps and the interpolation.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.inputs import PyTree, concrete, require_count
from smcjax.pytrees import pytree, static

# Times read from a file are rounded, and a month of 20.0001 steps should not take 21.
_STEP_SLACK = 1e-3
_MAX_ENTRIES = 50_000_000


class EulerStep(NamedTuple):
    """A step's start time and size, the time from its start to the observation, and covariates."""

    time: jax.Array
    size: jax.Array
    remaining: jax.Array
    covariates: PyTree


@pytree
class TimeGrid:
    """T intervals, each ending at an observation and cut into at most K steps. See `time_grid`.

    Attributes:
        nodes: The start of every step, shape (T, K + 1), padded with the observation's time.
        step_sizes: Shape (T, K), padded with zeros.
        covariates: Their values at the nodes, with leaves of shape (T, K + 1, ...), or None.
        padded: Whether any interval after the first has fewer than K steps.
    """

    nodes: Any
    step_sizes: Any
    covariates: PyTree
    padded: bool = static()

    @property
    def times(self) -> Any:
        """The observation times, shape (T,)."""
        return self.nodes[..., -1]

    @property
    def start_covariates(self) -> PyTree:
        """The covariates at the start time."""
        return jax.tree.map(lambda table: table[0, 0], self.covariates)

    def covariates_at(self, t: jax.Array | int) -> PyTree:
        """The covariates at the time of y[t]."""
        return jax.tree.map(lambda table: jnp.asarray(table)[t, -1], self.covariates)

    def steps_to(self, t: jax.Array | int) -> EulerStep:
        """The K steps that lead up to y[t], stacked."""
        sizes = jnp.asarray(self.step_sizes)[t]
        remaining = sizes[0] * (jnp.sum(sizes > 0) - jnp.arange(len(sizes)))
        time, covariates = jax.tree.map(
            lambda table: jnp.asarray(table)[t][:-1], (self.nodes, self.covariates)
        )
        return EulerStep(time, sizes, remaining, covariates)


def time_grid(
    times: Any,
    *,
    start: float | None = None,
    max_step: float | None = None,
    num_steps: int | None = None,
    covariates: PyTree = None,
    covariate_times: Any = None,
) -> TimeGrid:
    """Lay out the Euler steps of a `DiffusionModel`. Give `max_step` or `num_steps`.

    Args:
        times: The T observation times, strictly increasing, at any spacing.
        start: The time of the model's `sample_start`; by default the first observation's.
        max_step: Cut each interval into the fewest equal steps no longer than this, give or
            take 0.1%. The most steps in any interval is a shape, so a new value of it compiles.
        num_steps: Cut every interval into this many equal steps.
        covariates: An array or a dict of arrays with time first, interpolated linearly.
        covariate_times: Their times, which must cover `start` to the last observation.

    >>> grid = time_grid([1.0, 1.5], start=0.0, max_step=0.4)
    >>> grid.step_sizes.round(2).tolist()
    [[0.33, 0.33, 0.33], [0.25, 0.25, 0.0]]
    """
    ends = _increasing("times", times)
    first = ends[0] if start is None else _as_floats("start", start)
    if first.ndim or not -np.inf < first <= ends[0]:
        raise ValueError(f"start must be a number no later than times[0] = {ends[0]}, got {start}.")
    begins = np.append(first, ends[:-1])
    gaps = ends - begins
    counts = _count_steps(gaps, max_step, num_steps)[:, None]
    index = np.arange(max(counts.max(), 1) + 1)
    sizes = np.where(index < counts, gaps[:, None] / np.maximum(counts, 1), 0.0)
    nodes = np.where(index < counts, begins[:, None] + index * sizes, ends[:, None])
    if (covariates is None) != (covariate_times is None):
        raise ValueError("covariates and covariate_times go together: give both, or neither.")
    if covariates is not None:
        covariates = _interpolate(covariates, covariate_times, nodes)
    return TimeGrid(nodes, sizes[:, :-1], covariates, bool(np.any(sizes[1:, :-1] == 0)))


def _count_steps(gaps: np.ndarray, max_step: float | None, num_steps: int | None) -> np.ndarray:
    if (max_step is None) == (num_steps is None):
        raise ValueError("Give either max_step or num_steps, to set the size of the Euler steps.")
    if max_step is None:
        counts = np.where(gaps > 0, float(require_count("num_steps", num_steps)), 0.0)
    else:
        step = _as_floats("max_step", max_step)
        if step.ndim or not 0 < step < np.inf:
            raise ValueError(f"max_step must be a positive, finite number, got {max_step!r}.")
        counts = np.ceil(gaps / step * (1 - _STEP_SLACK))
        # The slack must not save whole steps in a long interval.
        counts = np.maximum(counts, np.floor(gaps / step + 0.5))
    if counts.max() * counts.size > _MAX_ENTRIES:
        raise ValueError(
            f"The interval before times[{counts.argmax()}] takes {counts.max():,.0f} steps, too "
            f"many for a grid of {counts.size} intervals. Take longer steps, in the unit of "
            "times, or break a long gap with missing observations."
        )
    return counts.astype(int)


def _interpolate(covariates: PyTree, covariate_times: Any, nodes: np.ndarray) -> PyTree:
    knots = _increasing("covariate_times", covariate_times)
    first, last = nodes[0, 0], nodes[-1, -1]
    slack = _STEP_SLACK * np.diff(knots).min(initial=last - first)
    if knots[0] > first + slack or knots[-1] < last - slack:
        raise ValueError(
            f"The covariates cover times {knots[0]} to {knots[-1]}, but the model runs from "
            f"{first} to {last}. Extend the covariates, or shorten the data."
        )
    position = np.interp(nodes, knots, np.arange(len(knots)))
    below, above = np.floor(position).astype(int), np.ceil(position).astype(int)

    def at_nodes(path: tuple, values: Any) -> Any:
        name = f"covariates{jax.tree_util.keystr(path)}"
        traced = concrete(values) is None
        table = jnp.asarray(values) if traced else _as_floats(name, values)
        if table.shape[:1] != knots.shape:
            raise ValueError(
                f"{name} has shape {table.shape}, but needs one row for each of the "
                f"{len(knots)} covariate_times."
            )
        if not traced:
            unusable = ~np.isfinite(table).reshape(len(knots), -1).all(axis=1)
            if (rows := np.intersect1d(np.flatnonzero(unusable), [below, above])).size:
                raise ValueError(
                    f"{name} is missing or infinite at time {knots[rows[0]]} (row {rows[0]}). "
                    "Fill it in, or drop that row to interpolate across it."
                )
        share = (position - below).reshape(nodes.shape + (1,) * (table.ndim - 1))
        return table[below] + (table[above] - table[below]) * share

    return jax.tree.map_with_path(at_nodes, covariates, is_leaf=lambda node: isinstance(node, list))


def _increasing(name: str, values: Any) -> np.ndarray:
    times = _as_floats(name, values)
    if times.ndim != 1 or times.size == 0:
        raise ValueError(
            f"{name} must be a sequence of at least one time, got shape {times.shape}."
        )
    if (bad := np.flatnonzero(~np.isfinite(times))).size:
        raise ValueError(f"{name}[{bad[0]}] is {times[bad[0]]}: every time must be finite.")
    if (bad := np.flatnonzero(np.diff(times) <= 0) + 1).size:
        raise ValueError(
            f"{name} must increase strictly, but {name}[{bad[0]}] = {times[bad[0]]} follows "
            f"{times[bad[0] - 1]}. Sort the rows, and merge those that share a time."
        )
    return times


def _as_floats(name: str, values: Any) -> np.ndarray:
    known = concrete(values)
    if known is None:
        raise ValueError(f"{name} is traced: call time_grid outside jit, and pass the grid in.")
    if known.dtype.kind not in "mMc":
        try:
            return known.astype(np.float64)
        except (TypeError, ValueError):
            pass
    raise ValueError(
        f"{name} must be real numbers, got {known.dtype}. Give dates in the model's unit of time, "
        "such as days since the first."
    )

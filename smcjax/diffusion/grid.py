"""The Euler steps between observation times, with the covariates at each.

The grid is laid out once, in float64 NumPy: in float32 a calendar year such as 1891.08 is known
only to an hour, which would distort the steps and the interpolation.
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from numpy import typing as npt

from smcjax.core.annotations import PyTree
from smcjax.core.inputs import concrete, require_count
from smcjax.core.pytrees import pytree, static
from smcjax.diffusion.interpolation import Interpolation, covariates_at_nodes
from smcjax.diffusion.times import STEP_SLACK, as_reals, as_times

_MAX_ENTRIES = 50_000_000


class EulerStep(NamedTuple):
    """One of the small steps between two observations.

    Attributes:
        time: When it starts.
        size: How long it lasts.
        remaining: The time from its start to the next observation.
        covariates: Their values at its start.
        number: An integer that differs for each step of the grid.

    >>> time_grid([1.0], start=0.0, num_steps=2).steps_to(0).remaining.tolist()
    [1.0, 0.5]
    """

    time: jax.Array
    size: jax.Array
    remaining: jax.Array
    covariates: PyTree
    number: jax.Array


@pytree
class TimeGrid:
    """T intervals, each ending at an observation and cut into at most K steps. See `time_grid`.

    Attributes:
        nodes: The start of every step, shape (T, K + 1), padded with the observation's time.
        step_sizes: Shape (T, K), padded with zeros.
        covariates: Their values at the nodes, with leaves of shape (T, K + 1, ...), or None.
        padded: Whether any interval after the first has fewer than K steps.
        delay: How long after the first node the model starts, if `starting_at` has set that.

    >>> time_grid([1.0, 1.5], start=0.0, max_step=0.5).step_sizes.tolist()
    [[0.5, 0.5], [0.5, 0.0]]
    """

    nodes: np.ndarray | jax.Array
    step_sizes: np.ndarray | jax.Array
    covariates: PyTree
    padded: bool = static()
    delay: ArrayLike | None = None
    _is_time_grid = True  # for the checks of dates, which cannot import this class

    @property
    def times(self) -> np.ndarray | jax.Array:
        """The observation times, shape (T,)."""
        return self.nodes[..., -1]

    @property
    def start_covariates(self) -> PyTree:
        """The covariates at the start time."""
        if self.delay is None:
            return jax.tree.map(lambda table: table[0, 0], self.covariates)
        sizes = jnp.asarray(self.step_sizes)[0]
        node = jnp.sum((sizes > 0) & (self.first_steps().size == 0))
        return jax.tree.map(lambda table: jnp.asarray(table)[0, node], self.covariates)

    def covariates_at(self, t: jax.Array | int) -> PyTree:
        """The covariates at the time of y[t]."""
        return jax.tree.map(lambda table: jnp.asarray(table)[t, -1], self.covariates)

    def starting_at(self, time: ArrayLike) -> "TimeGrid":
        """The grid with a later start, which may be traced, and so be a parameter to estimate.

        `time` lies between the grid's own start and the first observation. Earlier steps are
        skipped, and the step that holds `time` is shortened and keeps its covariates. A traced
        time outside that range makes the step sizes NaN.

        >>> time_grid([1.0], start=0.0, num_steps=4).starting_at(0.375).first_steps().size.tolist()
        [0.0, 0.125, 0.25, 0.25]
        """
        first, last = self.nodes[0, 0], self.nodes[0, -1]
        inside = (first <= time) & (time <= last)
        if jnp.ndim(time) or ((known := concrete(inside)) is not None and not known):
            raise ValueError(
                f"The start must be a number from the grid's start, {first}, to its first "
                f"observation time, {last}, got {time}. Give time_grid an earlier start."
            )
        return dataclasses.replace(self, delay=jnp.where(inside, time - first, jnp.nan))

    def steps_to(self, t: jax.Array | int) -> EulerStep:
        """The K steps that lead up to y[t], stacked."""
        sizes = jnp.asarray(self.step_sizes)[t]
        index = jnp.arange(len(sizes), dtype=jnp.int32)
        remaining = sizes[0] * (jnp.sum(sizes > 0, dtype=jnp.int32) - index).astype(sizes.dtype)
        time, covariates = jax.tree.map(
            lambda table: jnp.asarray(table)[t][:-1], (self.nodes, self.covariates)
        )
        number = jnp.asarray(t, jnp.int32) * len(sizes) + index
        return EulerStep(time, sizes, remaining, covariates, number)

    def first_steps(self) -> EulerStep:
        """`steps_to(0)`, less what comes before a start that `starting_at` has set."""
        steps = self.steps_to(0)
        if self.delay is None:
            return steps
        skipped = jnp.clip(self.delay - (steps.remaining[0] - steps.remaining), 0, steps.size)
        return steps._replace(
            time=steps.time + skipped,
            size=steps.size - skipped,
            remaining=steps.remaining - skipped,
        )


def time_grid(
    times: npt.ArrayLike,
    *,
    start: float | None = None,
    max_step: float | None = None,
    num_steps: int | None = None,
    covariates: PyTree = None,
    covariate_times: npt.ArrayLike | None = None,
    interpolation: Interpolation | Mapping[str, Interpolation] = "linear",
) -> TimeGrid:
    """Lay out a model's steps between observations. Give `max_step` or `num_steps`.

    Args:
        times: The T observation times, strictly increasing, at any spacing.
        start: The time of the model's `sample_start`; by default the first observation's.
            To estimate it, give the earliest possible one, and see `TimeGrid.starting_at`.
        max_step: Cut each interval into the fewest equal steps no longer than this, give or
            take 0.1%. The most steps in any interval is a shape, so a new value of it compiles.
        num_steps: Cut every interval into this many equal steps.
        covariates: An array with time first, a function of a NumPy array of times, or a dict of
            such. A function, such as a season, is evaluated here in float64.
        covariate_times: The times of the arrays' rows, from `start` to the last observation.
        interpolation: "linear", or "constant" to hold each row until the next, and the last for
            as long as the one before. A dict sets it by name, with "linear" for the others.

    >>> grid = time_grid([1.0, 1.5], start=0.0, max_step=0.4)
    >>> grid.step_sizes.round(2).tolist()
    [[0.33, 0.33, 0.33], [0.25, 0.25, 0.0]]
    """
    ends = as_times("times", times)
    first = ends[0] if start is None else as_reals("start", start)
    if first.ndim or not -np.inf < first <= ends[0]:
        raise ValueError(f"start must be a number no later than times[0] = {ends[0]}, got {start}.")
    begins = np.append(first, ends[:-1])
    gaps = ends - begins
    counts = _count_steps(gaps, max_step, num_steps)[:, None]
    index = np.arange(max(counts.max(), 1) + 1)
    sizes = np.where(index < counts, gaps[:, None] / np.maximum(counts, 1), 0.0)
    nodes = np.where(index < counts, begins[:, None] + index * sizes, ends[:, None])
    covariates = covariates_at_nodes(covariates, covariate_times, interpolation, nodes)
    return TimeGrid(nodes, sizes[:, :-1], covariates, bool(np.any(sizes[1:, :-1] == 0)))


def _count_steps(gaps: np.ndarray, max_step: float | None, num_steps: int | None) -> np.ndarray:
    if (max_step is None) == (num_steps is None):
        raise ValueError("Give either max_step or num_steps, to set the size of the Euler steps.")
    if max_step is None:
        counts = np.where(gaps > 0, float(require_count("num_steps", num_steps)), 0.0)
    else:
        step = as_reals("max_step", max_step)
        if step.ndim or not 0 < step < np.inf:
            raise ValueError(f"max_step must be a positive, finite number, got {max_step!r}.")
        counts = np.ceil(gaps / step * (1 - STEP_SLACK))
        # The slack must not save whole steps in a long interval.
        counts = np.maximum(counts, np.floor(gaps / step + 0.5))
    if counts.max() * counts.size > _MAX_ENTRIES:
        raise ValueError(
            f"The interval before times[{counts.argmax()}] takes {counts.max():,.0f} steps, too "
            f"many for a grid of {counts.size} intervals. Take longer steps, in the unit of "
            "times, or break a long gap with missing observations."
        )
    return counts.astype(int)

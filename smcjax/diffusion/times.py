"""Times and other real numbers that a grid is laid out from, as float64."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from smcjax.core.errors import RunWarning
from smcjax.core.inputs import concrete

# Times read from a file are rounded, and a month of 20.0001 steps should not take 21.
STEP_SLACK = 1e-3


def as_times(name: str, values: ArrayLike) -> np.ndarray:
    """Finite times that increase strictly."""
    times = as_reals(name, values)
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
    if np.asarray(values).dtype == np.float32:
        _warn_if_rounded(name, times)
    return times


def as_reals(name: str, values: ArrayLike) -> np.ndarray:
    """Real numbers that are known before compiling."""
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


def _warn_if_rounded(name: str, times: np.ndarray) -> None:
    """Whole numbers that float32 can count are taken to be as they were meant."""
    gaps, spacing = np.diff(times), np.spacing(np.float32(np.abs(times).max()))
    exact = spacing <= 1 and not (times % 1).any()
    if gaps.size and not exact and spacing > STEP_SLACK * np.median(gaps):
        warnings.warn(
            f"{name} came as float32, which rounds them to multiples of {spacing:.2g} and so "
            f"distorts gaps of about {np.median(gaps):.2g}. Pass a list or a float64 NumPy array.",
            RunWarning,
            stacklevel=4,
        )

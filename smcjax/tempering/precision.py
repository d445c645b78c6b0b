"""Noticing a posterior that the floats cannot hold: one too narrow, or beyond their range."""

import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.core.annotations import PyTree, Scalar, Series
from smcjax.core.errors import USE_FLOAT64, RunWarning, warn_caller
from smcjax.core.inputs import concrete
from smcjax.core.pytrees import leaf_name
from smcjax.parameters.arguments import label, rounding_message
from smcjax.parameters.supports import EXTREME, ROOM, names_in_intervals, on_free_scale
from smcjax.priors.joint import JointPrior
from smcjax.tempering.results import EvidenceResult

# With this many particles for each distinct value, the values show the steps in which they move.
_COPIES_ON_A_GRID = 20
_FEW_FLOATS = 4
_NEGLIGIBLE_CHANGE = 0.01  # in the log likelihood, between the end of the floats and just within


def warn_if_rounded(result: EvidenceResult, prior: JointPrior) -> None:
    """Warn of a parameter whose posterior is narrower than the steps in which it can move."""
    for name, values, weights in _real_draws(result):
        average = functools.partial(np.average, axis=0, weights=weights)
        with np.errstate(all="ignore"):
            mean = np.asarray(average(values.astype(float)))
            size = np.max(np.abs(values), axis=0).astype(float) + np.finfo(float).tiny
            deviation = size * np.sqrt(average(((values - mean) / size) ** 2))
            steps = np.spacing(np.abs(mean).astype(values.dtype))
            if int(result.collapsed_at) < 0:
                steps = np.maximum(steps, _grid_steps(values))
        is_coarse = deviation < steps
        if int(result.collapsed_at) >= 0:  # copies of one survivor say nothing of the posterior
            is_coarse &= np.any(values != values[0], axis=0)
        # The prior is asked last, since that traces it.
        if len(values) > 1 and is_coarse.any() and name in names_in_intervals(prior):
            at = tuple(np.argwhere(is_coarse)[0].tolist())
            warn_caller(RunWarning(rounding_message(label(name, at), values.dtype.type(mean[at]))))
            return


def warn_if_clipped(
    result: EvidenceResult,
    prior: JointPrior,
    log_likelihood: Callable[[PyTree], Scalar] | None = None,
    *,
    moves_values: bool = False,
) -> None:
    """Warn of a posterior that reaches the ends of the floats, unless no harm comes of it.

    None does if the prior is weighed on its free scale and the likelihood has levelled off.
    """
    for name, values, _ in _real_draws(result):
        floats = np.finfo(values.dtype)
        with np.errstate(all="ignore"):
            logs = np.where(values > 0, np.log(values.astype(float)), 0.0)
        reach, end = np.abs(logs), -np.log(float(floats.tiny) * 4 * ROOM)
        # Values in very large or small units are all alike, and are in no danger.
        is_wide = (np.ptp(logs, axis=0) > 20) | (np.sum(reach == reach.max(axis=0), axis=0) > 20)
        reach = np.where(is_wide & (np.min(values, axis=0) > 0), reach, 0.0)
        if reach.max(initial=0) < EXTREME * np.log(floats.max):
            continue
        row, *at = (int(i) for i in np.unravel_index(reach.argmax(), reach.shape))
        side = float(np.sign(logs[row, *at]))
        if moves_values or name not in on_free_scale(prior):
            if reach.max() < end:
                continue
            cause = "so the part of its prior beyond is lost. Put the prior on its logarithm"
        elif log_likelihood is not None:
            ends = np.exp(side * np.array([end, end - 3]))
            outer, inner = (log_likelihood(_with(result, row, name, at, x)) for x in ends)
            is_level = abs(outer - inner) < _NEGLIGIBLE_CHANGE
            if is_level or (reach.max() < end and not np.isnan(outer)):
                continue
            cause = "where the likelihood is NaN or still changes. Use its logarithm instead"
        else:
            continue
        message = f"The posterior of {label(name, tuple(at))} reaches the end of {values.dtype}, "
        wider = f", or {USE_FLOAT64}" if values.dtype == np.float32 else ""
        warn_caller(RunWarning(f"{message}{cause}, or narrow the prior{wider}."))
        return


def moves_by_few_floats(y: Series) -> bool:
    """Whether some column of float32 data changes by only a few floats a step."""

    def is_coarse(rows: np.ndarray) -> bool:
        steps, spacings = np.abs(np.diff(rows, axis=0)), np.spacing(np.abs(rows[1:]))
        spacings = np.where(np.isnan(steps), 0.0, spacings)
        return bool(np.any(np.nansum(steps, axis=0) < _FEW_FLOATS * np.sum(spacings, axis=0)))

    return any(is_coarse(np.asarray(x)) for x in jax.tree.leaves(y) if x.dtype == np.float32)


def _real_draws(result: EvidenceResult) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """The name, the draws of some weight and their weights, for each real array of a sound run."""
    if (status := concrete(result.status)) is None or status.any():
        return
    weights = np.exp(np.asarray(result.log_weights, float))
    for path, leaf in jax.tree.leaves_with_path(result.particles):
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            yield leaf_name(path), np.asarray(leaf)[weights > 0], weights[weights > 0]


def _grid_steps(values: np.ndarray) -> np.ndarray:
    """The least gap between values, if they are few, or 0. A log scale is coarser than a float."""
    is_narrow = np.ptp(values, axis=0) < 1e4 * np.spacing(np.abs(values[0]))
    if not is_narrow.any():
        return np.zeros(values.shape[1:])
    gaps = np.diff(np.sort(values, axis=0), axis=0)
    is_grid = is_narrow & (_COPIES_ON_A_GRID * np.sum(gaps > 0, axis=0) < len(values))
    return np.where(is_grid, np.min(gaps, axis=0, where=gaps > 0, initial=np.inf), 0.0)


def _with(result: EvidenceResult, row: int, name: str, at: list[int], value: float) -> PyTree:
    """One of the particles that have weight, with one number changed."""
    has_weight = np.exp(np.asarray(result.log_weights, float)) > 0

    def chosen(path: tuple, rows: jax.Array) -> np.ndarray:
        own = np.array(np.asarray(rows)[has_weight][row])
        if leaf_name(path) == name:
            own[tuple(at)] = value
        return own

    return jax.tree.map_with_path(chosen, result.particles)

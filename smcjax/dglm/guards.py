"""Warnings for a model whose answer would be right, and yet not what its author meant."""

import warnings
from collections.abc import Iterator

import numpy as np

from smcjax.core.errors import RunWarning
from smcjax.dglm.families.continuous import Normal
from smcjax.dglm.kernels.reduction import Reduction
from smcjax.dglm.model import Model
from smcjax.dglm.priors import Prior
from smcjax.dglm.system import Block

_DEFAULT_DEVIATION = 10.0
_FIRST_VALUES = 10
_SURPRISING_DEVIATIONS = 4
_LEAST_INFORMATION = 4  # over that of the prior, which then has a fifth of the say


def warn_if_prior_intrudes(model: Model, y: np.ndarray, reduction: Reduction) -> None:
    """The default prior of a state is vague under a link, but not in all units of the data."""
    for problem in (*_far_start(model, y), *_narrow_defaults(model, y, float(reduction.precision))):
        warnings.warn(
            f"{problem}, which will distort the fit. Set initial_mean and initial_variance to the "
            "scale of the data.",
            RunWarning,
            stacklevel=3,
        )
        return


def _far_start(model: Model, y: np.ndarray) -> Iterator[str]:
    """Whether normal data begin far from the prior, by more than their own scatter explains."""
    blocks, seen = model.components.blocks, np.flatnonzero(~np.isnan(y))[:_FIRST_VALUES]
    unknown = any(isinstance(b.parameters.get("value"), Prior) or b.lags for b in blocks)
    if type(model.family) is not Normal or unknown or len(seen) < 2:
        return
    mean, variance, first = 0.0, 0.0, seen[0]
    for block in blocks:
        design, offset = block.observation_terms(first + 1)
        transition = np.asarray(block.arrays["transition"], float)
        if transition.ndim > 2:
            return
        response = design[first] @ np.linalg.matrix_power(transition, first + 1)
        mean += response @ block.initial_mean + offset[first] + block.parameters.get("value", 0)
        variance += np.sum((response @ block.initial_root) ** 2)
        # A known variance may explain a jump at the start.
        known = [
            block.parameters[k] for k in block.noise if not isinstance(block.parameters[k], Prior)
        ]
        variance += (first + 1) * np.sum(np.array(known, float)) * np.sum(design[first] ** 2)
    steps = np.diff(y[seen])
    gap = abs(y[first] - mean) - 3 * np.sqrt(np.mean(steps**2) * (first + 1))
    if all(map(_has_default_prior, blocks)):
        gap = max(gap, abs(y[seen].mean() - mean) - 2 * y[seen].std(ddof=1))
    if gap > _SURPRISING_DEVIATIONS * np.sqrt(variance):
        prior = f"{mean:.4g} ± {np.sqrt(variance):.3g}"
        yield f"y starts at {y[first]:.4g}, but the initial state's prior puts it at {prior}"


def _narrow_defaults(model: Model, y: np.ndarray, precision: float) -> Iterator[str]:
    """The levels and coefficients about which the data say little beside their default prior."""
    seen, names = ~np.isnan(y), model.components.state_names
    for block, states in zip(model.components.blocks, model.slices.values(), strict=True):
        if block.kind not in ("level", "trend", "regression") or not _has_default_prior(block):
            continue
        squares = np.sum(block.observation_terms(len(y))[0][seen] ** 2, axis=0)
        for name, total in zip(names[states], precision * squares, strict=True):
            if 0 < total * _DEFAULT_DEVIATION**2 < _LEAST_INFORMATION:
                yield (
                    f"The data fix {name} only to within {total**-0.5:.2g}, so its default prior "
                    "N(0, 100) is not vague in these units"
                )


def _has_default_prior(block: Block) -> bool:
    default = _DEFAULT_DEVIATION * np.eye(len(block.initial_mean))
    return not np.any(block.initial_mean) and np.array_equal(np.abs(block.initial_root), default)

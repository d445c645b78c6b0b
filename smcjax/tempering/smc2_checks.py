"""The checks of SMC² on the host: before a run, after it, and after an online step."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.core.annotations import PyTree
from smcjax.core.compiling import is_traced
from smcjax.core.errors import USE_FLOAT64, RunWarning, warn_caller
from smcjax.core.inputs import (
    concrete,
    rounded_off,
)
from smcjax.model import Model
from smcjax.sequential.origins import Data, can_recentre
from smcjax.sequential.precision import warn_if_too_coarse
from smcjax.sequential.records import Moments
from smcjax.tempering.filter_bank import FilterBank
from smcjax.tempering.precision import moves_by_few_floats, warn_if_clipped, warn_if_rounded
from smcjax.tempering.results import SMC2Result
from smcjax.tempering.smc2_state import SMC2State, Update
from smcjax.tempering.stages import Cloud

# In floats: a posterior this narrow is worth the full check of precision.
_NARROW = 300


def inspect_model(bank: FilterBank, look: Callable[[Model], object]) -> object:
    """What `look` finds, or raises, at parameters of which only the shapes are known."""
    found: list[object] = []
    jax.eval_shape(
        lambda params: found.append(look(bank.build_model(params))),
        bank.space.supports.prior.shapes(),
    )
    return found[0]


def check_precision_first(bank: FilterBank, state: SMC2State) -> bool:
    """Try the model at the prior's median, if y moves by so few floats that its steps must too."""
    y, positions = state.data.y, state.cloud.points.position
    if is_traced((y, positions)) or not moves_by_few_floats(y) or inspect_model(bank, can_recentre):
        return False
    params = bank.space.params(jnp.median(positions, axis=0))
    return warn_if_too_coarse(bank.build_model(params), y)


def check_precision(
    bank: FilterBank, data: Data, result: SMC2Result, tries_model: bool = True
) -> None:
    """Warn if float32 is too coarse for the parameters, or for the model at the likeliest draw."""
    if (status := concrete(result.status)) is None or status.any() or not int(result.seen):
        return
    warn_if_rounded(result, bank.space.supports.prior)
    warn_if_clipped(result, bank.space.supports.prior)
    if not tries_model or inspect_model(bank, can_recentre):
        return
    best, seen = np.argmax(np.asarray(result.log_weights)), int(result.seen)
    params = jax.tree.map(lambda rows: jax.device_put(np.asarray(rows)[best]), result.particles)
    y = jax.tree.map(lambda rows: np.asarray(rows)[:seen], data.y)
    warn_if_too_coarse(bank.build_model(params), y, result.states)


def has_news(before: SMC2State, after: SMC2State, update: Update) -> bool:
    """Whether a step that did not fail may have something to warn of.

    Precision is in question at steps 1, 2, 4, 8 and so on, where some spread is of a few floats.
    """
    old, new = before.cloud, after.cloud
    if np.asarray(after.status):
        return False
    pairs = (old.collapsed_at, new.collapsed_at), (old.unmixed_at, new.unmixed_at)
    if any(np.asarray(was) != np.asarray(now) for was, now in pairs):
        return True
    if _most_collapsed(new) and not _most_collapsed(old):
        return True
    is_due = int(after.seen).bit_count() == 1
    return is_due and (_is_narrow(update.parameter_moments) or _has_narrow_states(after, update))


def warn_if_y_is_rounded(after: SMC2State, update: Update, y: PyTree) -> None:
    """Warn, as a whole run does, where storing the observations takes much of their steps."""
    if not _has_narrow_states(after, update):
        return
    rows = jax.tree.map(lambda rows: np.asarray(rows)[: int(after.seen)], after.data.y)
    if any(map(np.any, jax.tree.leaves(rounded_off(y)))) and moves_by_few_floats(rows):
        message = "y is too far from zero for float32: rounding takes much of its typical step."
        warn_caller(RunWarning(f"{message} Subtract a constant from it, or {USE_FLOAT64}."))


def _has_narrow_states(state: SMC2State, update: Update) -> bool:
    """A model with an origin is in no danger."""
    return state.cloud.points.filter.origin is None and _is_narrow(update.state_moments)


def _is_narrow(moments: Moments) -> bool:
    means, variances = (map(np.asarray, jax.tree.leaves(part)) for part in moments)
    return any(
        np.any((np.sqrt(variance) < _NARROW * np.spacing(np.abs(mean))) & (np.abs(mean) > 0))
        for mean, variance in zip(means, variances, strict=True)
    )


def _most_collapsed(cloud: Cloud) -> bool:
    """Whether most filters have collapsed, and the moves have suffered from it."""
    if not jax.device_get(cloud.kernel_state).moved_poorly:
        return False
    weights = np.exp(np.asarray(cloud.log_weights))
    return bool(
        np.average(np.asarray(cloud.points.filter.state.collapsed_at) >= 0, weights=weights) > 0.5
    )

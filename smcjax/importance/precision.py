"""Keeping the digits of an estimate, whatever its size and however far it is from zero."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from smcjax.core.annotations import PyTree
from smcjax.core.compiling import enable_x64, in_trace, is_traced
from smcjax.core.pytrees import leading
from smcjax.weights.summaries import weighted_mean

# What rounding to float32 may take from the draws, as a share of their spread.
_NEGLIGIBLE_ROUNDING = 1e-4
# Float32 holds a log weight of this size to about that share of the weight.
_LARGE_LOG_WEIGHT = 1e3


class Average(NamedTuple):
    """A mean and its standard error, which is no less than the rounding of the mean.

    `is_rounded` says that a wider type would do better, and `is_lost` that the mean underflowed.
    """

    mean: jax.Array
    error: jax.Array
    is_rounded: jax.Array
    is_lost: jax.Array


def average(h: jax.Array, log_weights: jax.Array, log_total: jax.Array | None) -> Average:
    """Σ W h for normalised weights, or with `log_total` that times the mean weight."""
    count, floats, weights = len(h), jnp.finfo(log_weights.dtype), jnp.exp(log_weights)
    log_weights, origin = leading(log_weights, h.ndim), jnp.zeros_like(h[0])
    varies = jnp.any((h != h[jnp.argmax(weights)][None]) & (log_weights > -jnp.inf), axis=0)
    if log_total is None:
        origin = lax.stop_gradient(weighted_mean(h, weights))
    # The terms are measured in units of the largest, so that their squares stay in range.
    deviations = h - origin[None]
    log_unit = lax.stop_gradient(jnp.max(log_weights + jnp.log(jnp.abs(deviations)), axis=0))
    log_unit = jnp.where(jnp.isfinite(log_unit), log_unit, 0.0)
    terms = deviations * jnp.exp(jnp.minimum(log_weights - log_unit[None], -math.log(floats.tiny)))
    total = jnp.sum(terms, axis=0)
    shares = leading(weights, h.ndim) if log_total is None else 1 / count
    spread = jnp.sqrt(jnp.sum(jnp.abs(terms - shares * total[None]) ** 2, axis=0))
    if log_total is None:
        spread = jnp.where(varies, spread, 0.0)
    # The root of the unit is in range whenever the result is.
    root = jnp.exp((log_unit if log_total is None else log_unit + log_total) / 2)
    mean = origin + root * lax.optimization_barrier(root * total)
    if count == 1:
        return Average(mean, jnp.full(mean.shape, jnp.inf), jnp.bool_(False), jnp.bool_(False))
    error = root * lax.optimization_barrier(root * spread * math.sqrt(count / (count - 1)))
    rounding = jnp.where(spread > 0, jnp.maximum(floats.eps * jnp.abs(mean), floats.tiny), 0.0)
    is_lost = (error < rounding) & (jnp.abs(mean) < 10 * floats.tiny)
    return Average(
        mean, jnp.maximum(error, rounding), jnp.any(error < 4 * rounding), jnp.any(is_lost)
    )


def can_widen(inputs: PyTree) -> bool:
    """Whether the run is in float32, and in no trace, so that it could be done in float64."""
    is_single = jax.dtypes.canonicalize_dtype(float) == np.float32
    return is_single and not is_traced(inputs) and not in_trace()


def in_float64(function: Callable[..., PyTree], *inputs: PyTree) -> PyTree:
    """The function's result as NumPy arrays, from a run in float64."""

    def widen(leaf: PyTree) -> PyTree:
        wider = {"float32": np.float64, "complex64": np.complex128}
        kind = wider.get(str(getattr(leaf, "dtype", None)))
        return leaf if kind is None else np.asarray(leaf, kind)

    with enable_x64():
        return jax.device_get(function(*jax.tree.map(widen, inputs)))


def on_host(values: PyTree) -> PyTree:
    """Lists and pandas objects as NumPy arrays, which keep their digits. JAX's arrays stay."""

    def converted(leaf: PyTree) -> PyTree:
        if isinstance(leaf, jax.Array):
            return leaf
        return jnp.asarray(leaf) if is_traced(leaf) else np.asarray(leaf)

    return jax.tree.map(converted, values, is_leaf=lambda node: isinstance(node, list))


@np.errstate(all="ignore")
def is_lost_in_float32(draws: PyTree) -> bool:
    """Whether float32 would round away some of the differences among these float64 draws."""

    def is_lost(rows: np.ndarray) -> bool:
        rows = np.where(np.isfinite(rows), rows, np.nan)
        single = rows.astype(np.complex64 if rows.dtype.kind == "c" else np.float32)
        single = np.where(np.abs(single) < np.finfo(np.float32).tiny, 0, single)
        steps, errors = np.abs(np.diff(rows, axis=0)), np.abs(single - rows)
        steps, errors = np.nansum(steps, axis=0), np.nansum(errors, axis=0)
        return bool(np.any((errors > _NEGLIGIBLE_ROUNDING * steps) & (steps > 0)))

    leaves = (leaf for leaf in jax.tree.leaves(draws) if isinstance(leaf, np.ndarray))
    return any(is_lost(leaf) for leaf in leaves if leaf.dtype.kind in "fci")


def large_constant(log_weights: PyTree) -> float:
    """The largest of these log weights if they are float64 and too large for float32, or else 0."""
    if not isinstance(log_weights, np.ndarray) or log_weights.dtype != np.float64:
        return 0.0
    peak = float(np.max(log_weights, initial=-np.inf))
    return peak if _LARGE_LOG_WEIGHT < abs(peak) < np.inf else 0.0

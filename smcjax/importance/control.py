"""Rejection control of one weighted sample."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike

from smcjax.core.inputs import as_key, as_log_weights, concrete
from smcjax.core.partition import pack, unpack
from smcjax.importance.precision import can_widen, in_float64, large_constant, on_host
from smcjax.weights.thresholds import Threshold, apply_threshold, require_threshold


class Controlled(NamedTuple):
    """The new log weights (n,), -inf where rejected; who was accepted (n,); and log c."""

    log_weights: jax.Array
    accepted: jax.Array
    log_threshold: jax.Array


def rejection_control_step(
    key: jax.Array, log_weights: ArrayLike, threshold: Threshold
) -> Controlled:
    """Keep each draw with probability min(1, w / c), at the new weight max(w, c).

    Every weight keeps its expectation, so sums over all n draws stay unbiased, and the accepted
    draws alone are a weighted sample with a smaller cv² (Liu, Chen and Wong 1998). Under a trace,
    a NaN weight is accepted and stays NaN.

    Args:
        key: A random key.
        log_weights: The log weights, shape (n,), on any scale. Outside a trace, float64 ones that
            are too large for float32 come back as NumPy's float64.
        threshold: c, from `weight_quantile`, `weight_mix` or `fixed_thresholds`.

    >>> import smcjax
    >>> log_weights = jnp.array([-40.0, 0.0, 1.0])
    >>> kept = rejection_control_step(jax.random.key(0), log_weights, smcjax.weight_quantile(0.5))
    >>> kept.log_weights.tolist()
    [-inf, 0.0, 1.0]
    """
    require_threshold(threshold, 1)
    values = as_log_weights(log_weights)
    known = concrete(values)
    if known is not None and not (known < jnp.inf).all():
        index = (known < jnp.inf).argmin()
        raise ValueError(f"log_weights[{index}] is {known[index]}: give finite numbers or -inf.")
    control = functools.partial(_control, as_key(key), dtype=values.dtype)
    if large_constant(given := on_host(log_weights)) and can_widen((key, threshold)):
        return in_float64(control, given, pack(threshold))
    return control(values, pack(threshold))


@functools.partial(jax.jit, static_argnames="dtype")
def _control(
    key: jax.Array, log_weights: jax.Array, threshold: Threshold, dtype: DTypeLike
) -> Controlled:
    log_threshold = unpack(threshold).log_value(log_weights, t=0, fired=0)
    uniforms = jax.random.uniform(key, log_weights.shape, dtype).astype(log_weights.dtype)
    raised, rejected = apply_threshold(uniforms, log_weights, log_threshold)
    return Controlled(jnp.where(rejected, -jnp.inf, raised), ~rejected, log_threshold)

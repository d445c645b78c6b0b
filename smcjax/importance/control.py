"""Rejection control of one weighted sample."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from smcjax.core.inputs import as_key, as_log_weights, concrete
from smcjax.core.partition import pack, unpack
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
        log_weights: The log weights, shape (n,), on any scale.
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
    return _control(as_key(key), values, pack(threshold))


@jax.jit
def _control(key: jax.Array, log_weights: jax.Array, threshold: Threshold) -> Controlled:
    log_threshold = unpack(threshold).log_value(log_weights, t=0, fired=0)
    uniforms = jax.random.uniform(key, log_weights.shape)
    raised, rejected = apply_threshold(uniforms, log_weights, log_threshold)
    return Controlled(jnp.where(rejected, -jnp.inf, raised), ~rejected, log_threshold)

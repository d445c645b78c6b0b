"""Truncation of importance ratios, which trades a little bias for a finite variance."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from smcjax.core.inputs import concrete, require_between
from smcjax.core.pytrees import pytree
from smcjax.model import Step


@pytree
class Truncation:
    """A cap of scale·n^power on the ratio of target to proposal, among n draws.

    >>> import smcjax
    >>> isinstance(smcjax.truncate(), Truncation)
    True
    """

    power: ArrayLike
    scale: ArrayLike = 1.0
    sharpness: ArrayLike | None = None

    def cap(self, log_ratio: jax.Array, num_draws: int) -> jax.Array:
        """The log of the truncated ratio. Zero stays zero, and a fault (NaN, +inf) stays one."""
        log_level = jnp.log(self.scale) + self.power * math.log(num_draws)
        log_level = log_level.astype(log_ratio.dtype)
        finite = jnp.isfinite(log_ratio)
        usable = jnp.where(finite, log_ratio, 0.0)
        if self.sharpness is None:
            capped = jnp.minimum(usable, log_level)
        else:
            capped = _blend(usable, log_level, jnp.asarray(self.sharpness, log_ratio.dtype))
        return jnp.where(finite, capped, log_ratio)


def truncate(
    power: ArrayLike = 0.5, scale: ArrayLike = 1.0, sharpness: ArrayLike | None = None
) -> Truncation:
    """Cap the ratio w of target to proposal at τ = scale·n^power, for n draws (Ionides 2005).

    Any power strictly between 0 and 1 gives a consistent estimate, of finite variance even where
    w has none. A power of 1/2 also keeps the usual 1/n rate wherever w has a variance.

    Args:
        power: The rate β at which the cap grows.
        scale: The constant C. The ratio has mean 1, which makes 1 the natural choice.
        sharpness: None for the hard cap min(w, τ). A number δ > 0 gives the smooth one,
            γ w + (1 - γ) τ with γ = 1 / (1 + exp(δ (w - τ))), which lies above the hard cap by
            at most 0.28 / δ.

    >>> ratios = jnp.array([0.5, 40.0])
    >>> jnp.exp(truncate().cap(jnp.log(ratios), num_draws=100)).round(3).tolist()
    [0.5, 10.0]
    """
    require_between("power", power, 0)
    _require_number("power", power, -np.inf)
    _require_number("scale", scale, 0)
    if sharpness is not None:
        _require_number("sharpness", sharpness, 0)
        sharpness = 1.0 * sharpness
    return Truncation(1.0 * power, 1.0 * scale, sharpness)  # floats, so that 1 and 0.5 compile once


def log_increments(step: Step, truncation: Truncation | None, num_draws: int) -> jax.Array:
    """The log incremental weights of a step, with its ratio of target to proposal capped."""
    log_ratio = jnp.asarray(step.log_ratio)
    return (
        log_ratio if truncation is None else truncation.cap(log_ratio, num_draws)
    ) + step.log_weight


def require_truncation(truncation: object) -> None:
    """Refuse anything but None or the result of `truncate`."""
    if truncation is not None and not isinstance(truncation, Truncation):
        raise ValueError(f"truncation must be None or smcjax.truncate(), got {truncation!r}.")


def _require_number(name: str, value: ArrayLike, above: float) -> None:
    known = concrete(value)
    if np.ndim(value) or (known is not None and not above < known < np.inf):
        kind = "positive, finite" if above == 0 else "finite"
        raise ValueError(f"{name} must be one {kind} number, got {value!r}.")


def _blend(log_ratio: jax.Array, log_level: jax.Array, sharpness: jax.Array) -> jax.Array:
    ceiling = math.log(jnp.finfo(log_ratio.dtype).max) / 2  # keeps exp, and its gradient, finite
    log_ratio, log_level = jnp.minimum(log_ratio, ceiling), jnp.minimum(log_level, ceiling - 1)
    excess = sharpness * (jnp.exp(log_ratio) - jnp.exp(log_level))
    return jnp.logaddexp(
        jax.nn.log_sigmoid(-excess) + log_ratio, jax.nn.log_sigmoid(excess) + log_level
    )

"""Thresholds for rejection control: a stream of weight w passes with probability min(1, w / c).

Every setting is a number or a sequence. With `by="checkpoint"`, entry k serves the k-th
checkpoint, and the last entry all later ones. With `by="time"`, entry t serves a checkpoint
after y[t], so T entries are needed.
"""

from typing import Protocol, get_args, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from smcjax.core.annotations import LogWeights, Scalar
from smcjax.core.inputs import concrete, require_between, require_choice
from smcjax.core.options import ThresholdIndex
from smcjax.core.pytrees import pytree, static
from smcjax.weights.summaries import summarise, weighted_quantile


@runtime_checkable
class Threshold(Protocol):
    """A rule for the threshold c of rejection control. Subclass it, and write `log_value`.

    >>> class TenthOfLargest(Threshold):
    ...     def log_value(self, log_weights, t, fired):
    ...         return log_weights.max() - jnp.log(10.0)
    """

    adaptive: bool = True
    """Whether the threshold depends on the weights."""

    def log_value(self, log_weights: LogWeights, t: ArrayLike, fired: ArrayLike) -> Scalar:
        """log c for the weights after y[t], when `fired` checkpoints have gone before."""
        raise NotImplementedError


def apply_threshold(
    uniforms: jax.Array, log_weights: LogWeights, log_threshold: jax.Array
) -> tuple[LogWeights, jax.Array]:
    """The rejection control operation: log max(w, c), and whether each stream is rejected."""
    # Subtracting first keeps the comparison sharp when both logs are large.
    rejected = (jnp.log(uniforms) >= log_weights - log_threshold) | (log_weights == -jnp.inf)
    return jnp.maximum(log_weights, log_threshold), rejected


@pytree
class _Tabulated(Threshold):
    """A rule with settings for each checkpoint or time."""

    settings: tuple[jax.Array, ...]
    by: ThresholdIndex = static()

    def log_value(self, log_weights: LogWeights, t: ArrayLike, fired: ArrayLike) -> Scalar:
        index = t if self.by == "time" else fired
        current = [setting[jnp.minimum(index, setting.size - 1)] for setting in self.flat_settings]
        return self._rule(log_weights, *current).astype(log_weights.dtype)

    @property
    def flat_settings(self) -> list[jax.Array]:
        return [jnp.atleast_1d(setting) for setting in self.settings]

    def _rule(self, log_weights: jax.Array, *settings: jax.Array) -> jax.Array:
        raise NotImplementedError


def fixed_thresholds(log_c: ArrayLike, by: ThresholdIndex = "time") -> Threshold:
    """Thresholds set in advance. With a fixed schedule they give an unbiased likelihood.

    They are on the scale of a stream's own weight: the product of its incremental weights since
    t = 0, or since the last checkpoint under partial rejection control. `-inf` rejects only streams
    of zero weight.

    >>> float(fixed_thresholds([-1.0, -3.0]).log_value(jnp.zeros(4), t=1, fired=0))
    -3.0
    """
    require_between("log_c", log_c, -np.inf)
    return _Fixed(_as_settings(by, log_c=log_c), by)


def weight_quantile(level: ArrayLike, by: ThresholdIndex = "checkpoint") -> Threshold:
    """The quantile of the current weights at `level`, between 0 and 1.

    >>> float(weight_quantile([0.7, 0.5]).log_value(jnp.arange(10.0), t=0, fired=0))
    6.0
    """
    require_between("level", level, 0, 1)
    return _Quantile(_as_settings(by, level=level), by)


def weight_mix(
    p1: ArrayLike, p2: ArrayLike, p3: ArrayLike, by: ThresholdIndex = "checkpoint"
) -> Threshold:
    """c = p1·min(w) + p2·mean(w) + p3·max(w), for shares that sum to 1.

    The high thresholds that Liu, Chen and Wong (1998) use on the tack data:

    >>> t = jnp.arange(1, 321)
    >>> high = weight_mix(0.0, t / (t + 5), 5 / (t + 5), by="time")
    """
    settings = _as_settings(by, p1=p1, p2=p2, p3=p3)
    if len({setting.size for setting in settings} - {1}) > 1:
        raise ValueError(f"p1, p2 and p3 differ in length: {[s.size for s in settings]}.")
    for name, share in (("p1", p1), ("p2", p2), ("p3", p3)):
        require_between(name, share, 0, 1)
    total = concrete(sum(settings))
    if total is not None and not np.allclose(total, 1, atol=1e-4):
        raise ValueError(f"p1 + p2 + p3 must be 1, got {total}.")
    return _Mix(settings, by)


def require_threshold(threshold: object, length: int) -> None:
    """Refuse anything but a threshold that covers `length` steps."""
    if not isinstance(threshold, Threshold):
        raise ValueError(
            f"threshold must be such as smcjax.weight_quantile(0.5), got {threshold!r}."
        )
    is_by_time = isinstance(threshold, _Tabulated) and threshold.by == "time"
    for setting in threshold.settings if is_by_time else ():  # type: ignore[attr-defined]
        if setting.ndim and setting.size < length:
            raise ValueError(
                f"threshold varies by time and has {setting.size} entries, but y has {length}. "
                'Give one for each observation, or pass by="checkpoint".'
            )


def _as_settings(by: ThresholdIndex, **named: ArrayLike) -> tuple[jax.Array, ...]:
    require_choice("by", by, get_args(ThresholdIndex))
    settings = {name: jnp.asarray(value, float) for name, value in named.items()}
    for name, setting in settings.items():
        if setting.ndim > 1 or setting.size == 0:
            raise ValueError(f"{name} must be a number or a sequence, got shape {setting.shape}.")
    return tuple(settings.values())


@pytree
class _Fixed(_Tabulated):
    adaptive = False

    def _rule(self, log_weights: jax.Array, *settings: jax.Array) -> jax.Array:
        return settings[0]


@pytree
class _Quantile(_Tabulated):
    def _rule(self, log_weights: jax.Array, *settings: jax.Array) -> jax.Array:
        return weighted_quantile(log_weights, jnp.ones_like(log_weights), settings[0])


@pytree
class _Mix(_Tabulated):
    def _rule(self, log_weights: jax.Array, *settings: jax.Array) -> jax.Array:
        parts = jnp.stack([log_weights.min(), summarise(log_weights).log_mean, log_weights.max()])
        return jax.nn.logsumexp(parts + jnp.log(jnp.stack(settings)))

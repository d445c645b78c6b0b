"""Schedules: when to resample, or to hold a rejection-control checkpoint.

Time is counted as in the papers: t is the number of observations that the weights have seen,
from 1 to T.
"""

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from smcjax.core.inputs import require_between, require_count
from smcjax.core.pytrees import pytree, static


@runtime_checkable
class Schedule(Protocol):
    """Decides, at each step, whether the weights are to be evened out.

    Subclass it, and write `due`. As a `pytree`, it takes new settings without compiling again.

    >>> class EarlyOn(Schedule):
    ...     adaptive = False
    ...     def due(self, seen, ess_share, fired):
    ...         return seen <= 10
    """

    adaptive: bool = True
    """Whether the decision depends on the weights."""

    def due(self, seen: jax.Array, ess_share: jax.Array, fired: jax.Array) -> jax.Array | bool:
        """Decide from the observations seen, ESS / N, and how often the schedule has fired.

        A Python bool is known when compiling, and removes the branch from the program.
        """
        raise NotImplementedError


def never() -> Schedule:
    """Leave the weights alone: plain sequential importance sampling.

    >>> never().due(3, 0.01, 0)
    False
    """
    return _Never()


def every(k: int) -> Schedule:
    """Fire after k, 2k, 3k, ... observations.

    >>> [t for t in range(1, 8) if every(3).due(t, 1.0, 0)]
    [3, 6]
    """
    return _Every(require_count("k", k))


def at_times(times: Sequence[int]) -> Schedule:
    """Fire after the given numbers of observations: 1 means after y[0].

    >>> [t for t in range(1, 8) if at_times([2, 5]).due(t, 1.0, 0)]
    [2, 5]
    """
    counts = [require_count("Each of times", t) for t in np.ravel(times).tolist()]
    return Timetable(np.isin(np.arange(1, max(counts, default=1) + 1), counts))


def ess_below(share: ArrayLike) -> Schedule:
    """Fire when the effective sample size is below `share` times the number of particles.

    >>> bool(ess_below(0.5).due(1, 0.4, 0))
    True
    """
    require_between("share, the ESS as a share of the particles,", share, 0, 1)
    return _EssBelow(share)


def cv2_geometric(first: ArrayLike, growth: ArrayLike) -> Schedule:
    """Fire when cv² reaches first·growthᵏ, where k counts the earlier firings.

    Liu, Chen and Wong (1998) pair it with high thresholds, and a growth of 1.05 to 1.5.

    >>> [bool(cv2_geometric(2.0, 2.0).due(1, 0.25, fired)) for fired in (0, 1)]
    [True, False]
    """
    require_between("first", first, 0)
    require_between("growth", growth, 1)
    return _Geometric(first, growth)


def cv2_power(offset: ArrayLike, scale: ArrayLike, power: ArrayLike) -> Schedule:
    """Fire when cv² reaches offset + scale·t^power. The papers take a power below 1.

    >>> [bool(cv2_power(0.5, 1.0, 0.5).due(t, 0.25, 0)) for t in (4, 9)]
    [True, False]
    """
    for name, value in (("offset", offset), ("scale", scale), ("power", power)):
        require_between(name, value, 0)
    return _Power(offset, scale, power)


def require_schedule(schedule: object) -> None:
    """Refuse anything but a schedule."""
    # The test of a protocol is slow, and a subclass does not need it.
    if Schedule not in type(schedule).__mro__ and not isinstance(schedule, Schedule):
        raise ValueError(
            f"schedule must be such as smcjax.ess_below(0.5) or smcjax.every(10), got {schedule!r}."
        )


@pytree
class _Never(Schedule):
    adaptive = False

    def due(self, seen: jax.Array, ess_share: jax.Array, fired: jax.Array) -> bool:
        return False


@pytree
class _Every(Schedule):
    period: int = static()
    adaptive = False

    def due(self, seen: jax.Array, ess_share: jax.Array, fired: jax.Array) -> jax.Array | bool:
        return self.period == 1 or seen % self.period == 0


@pytree
class Timetable(Schedule):
    """Fires after y[t] where `fires[t]`, and never past the end."""

    fires: ArrayLike
    adaptive = False

    def due(self, seen: jax.Array, ess_share: jax.Array, fired: jax.Array) -> jax.Array:
        entry = jnp.asarray(self.fires).at[seen - 1]
        return entry.get(mode="fill", fill_value=False, wrap_negative_indices=False)


@pytree
class _EssBelow(Schedule):
    share: ArrayLike

    def due(self, seen: jax.Array, ess_share: jax.Array, fired: jax.Array) -> jax.Array:
        return jnp.less(ess_share, self.share)


@pytree
class _Geometric(Schedule):
    first: ArrayLike
    growth: ArrayLike

    def due(self, seen: jax.Array, ess_share: jax.Array, fired: jax.Array) -> jax.Array:
        return _cv2(ess_share) >= self.first * _power(self.growth, fired)


@pytree
class _Power(Schedule):
    offset: ArrayLike
    scale: ArrayLike
    power: ArrayLike

    def due(self, seen: jax.Array, ess_share: jax.Array, fired: jax.Array) -> jax.Array:
        return _cv2(ess_share) >= self.offset + self.scale * _power(seen, self.power)


def _power(base: ArrayLike, exponent: ArrayLike) -> jax.Array:
    return jnp.asarray(base, float) ** jnp.asarray(exponent, float)


def _cv2(ess_share: jax.Array) -> jax.Array:
    return jnp.reciprocal(ess_share) - 1


DEFAULT_SCHEDULE: Schedule = _EssBelow(0.5)

"""One target on a line, seen now and then among false detections (Liu and Chen, 1998)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm

import smcjax
from smcjax.models._checks import known, require, require_positive, require_whole
from smcjax.models._choices import running_sums


class Scans(NamedTuple):
    """The observations of a tracker.

    Attributes:
        counts: How many points each scan found, shape (T,). NaN is a scan that was not made, which
            unlike a count of 0 adds nothing to the likelihood.
        positions: Where they were, shape (T, capacity). Places past the count are ignored.

    >>> Scans.of([[0.2, 7.5], [], None]).counts.tolist()
    [2.0, 0.0, nan]
    """

    counts: Any
    positions: Any

    @classmethod
    def of(cls, detections: Sequence[Any], capacity: int | None = None) -> "Scans":
        """Pack the positions of each scan, or None for no scan. NaN positions are left out.

        >>> Scans.of([[0.2, 7.5], [], None]).counts.tolist()
        [2.0, 0.0, nan]
        """
        rows = [np.ravel(np.asarray([] if row is None else row, float)) for row in detections]
        rows = [row[~np.isnan(row)] for row in rows]
        counts = np.array([len(row) for row in rows], float)
        capacity = int(counts.max(initial=1)) if capacity is None else capacity
        _require_room(counts, capacity)
        positions = np.full((len(rows), capacity), np.nan)
        for places, row in zip(positions, rows, strict=True):
            places[: len(row)] = row
        return cls(np.where([row is None for row in detections], np.nan, counts), positions)


@smcjax.pytree
class ClutterTracking(smcjax.StateSpaceModel):
    """The state is (position, velocity), and y is `Scans`.

        position += velocity + w / 2,    velocity += w,    w ~ N(0, acceleration_sd²)

    With `detection_probability` a scan holds the position plus N(0, noise_sd²), among false points
    that are Poisson with `clutter_rate` per unit of a window of width `window`. The density is that
    of the unordered points, and takes the window as given. A simulation centres it on the target,
    and has room for `capacity` points a scan; a filter refuses a scan that overflowed.

    The bare model is the bootstrap proposal, `auxiliary(guided(model))` the optimal one, and
    `model.collapsed()` integrates the state out.

    >>> model = ClutterTracking()
    >>> scans = Scans.of([[0.2, 7.5], [], [-4.0, 1.9, 30.1]])
    >>> result = smcjax.particle_filter(jax.random.key(0), model.collapsed(), scans, 100)
    """

    acceleration_sd: float | jax.Array = 1.0
    noise_sd: float | jax.Array = 1.0
    detection_probability: float | jax.Array = 0.9
    clutter_rate: float | jax.Array = 0.1
    window: float | jax.Array = 100.0
    initial_mean: Any = (0.0, 0.0)
    initial_sd: Any = (1.0, 1.0)
    capacity: int = smcjax.static(default=32)

    def collapsed(self) -> "CollapsedTracking":
        """The system that draws only which point is true, with a Kalman filter in each stream."""
        return CollapsedTracking(model=self)

    def validate(self, y: Scans | None) -> None:
        for name in ("acceleration_sd", "noise_sd", "clutter_rate", "window"):
            require_positive(name, getattr(self, name))
        detection = self.detection_probability
        require("detection_probability", detection, lambda p: (p >= 0) & (p <= 1), "from 0 to 1")
        require("initial_mean", self.initial_mean, _is_finite_pair, "two finite numbers")
        require("initial_sd", self.initial_sd, _is_finite_pair, "two finite numbers")
        require("initial_sd", self.initial_sd, lambda sd: sd >= 0, "at least 0")
        require_whole("capacity", self.capacity, 1)
        if y is not None:
            _require_scans(y)

    def sample_initial(self, key: jax.Array) -> jax.Array:
        mean, sd = self._initial()
        return mean + sd * jax.random.normal(key, (2,))

    def sample_transition(self, key: jax.Array, x: jax.Array, t: jax.Array) -> jax.Array:
        return _coast(x) + self._push() * jax.random.normal(key)

    def log_observation(self, y: Scans, x: jax.Array, t: jax.Array) -> jax.Array:
        return logsumexp(self._log_cases(y, x[0], 0.0))

    def sample_observation(self, key: jax.Array, x: jax.Array, t: jax.Array) -> Scans:
        clutter_key, detection_key, noise_key = jax.random.split(key, 3)
        # One point more than there is room for, so that an overflow shows in the count.
        gaps = jax.random.exponential(clutter_key, (self.capacity + 1,)) / self.clutter_rate
        offsets = jnp.cumsum(gaps) - self.window / 2
        clutter = jnp.where(offsets < self.window / 2, offsets, jnp.nan)
        detected = jax.random.uniform(detection_key) < self.detection_probability
        echo = jnp.where(detected, self.noise_sd * jax.random.normal(noise_key), jnp.nan)
        points = jnp.sort(x[0] + jnp.append(clutter, echo))
        return Scans(jnp.sum(~jnp.isnan(points), dtype=float), points[: self.capacity])

    def propose(
        self, key: jax.Array, x: jax.Array, y: Scans, t: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        return self._draw_given(key, _coast(x), self._push(), y)

    def propose_initial(self, key: jax.Array, y: Scans) -> tuple[jax.Array, jax.Array]:
        key, velocity_key = jax.random.split(key)
        mean, sd = self._initial()
        mean = mean.at[1].add(sd[1] * jax.random.normal(velocity_key))
        return self._draw_given(key, mean, sd.at[1].set(0), y)

    def log_look_ahead(self, y: Scans, x: jax.Array, t: jax.Array) -> jax.Array:
        return logsumexp(self._log_cases(y, _coast(x)[0], self._push()[0]))

    def _draw_given(
        self, key: jax.Array, mean: jax.Array, column: jax.Array, y: Scans
    ) -> tuple[jax.Array, jax.Array]:
        """Draw x = mean + column·N(0, 1) given the scan, with its log of prior over proposal."""
        choice_key, noise_key = jax.random.split(key)
        mean, column, log_predictive = self._associate(choice_key, mean, column, y)
        x = mean + column * jax.random.normal(noise_key)
        log_ratio = log_predictive - logsumexp(self._log_cases(y, x[0], 0.0))
        return x, jnp.where(log_predictive == -jnp.inf, 0.0, log_ratio)

    def _associate(
        self, key: jax.Array, mean: jax.Array, column: jax.Array, y: Scans
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Draw which point is true, if any, and condition on it. Also returns log p(y).

        `column` is the first of a lower triangular root of the covariance: the only one that a
        measurement of the position changes.
        """
        log_cases = self._log_cases(y, mean[0], column[0])
        log_total = logsumexp(log_cases)
        sums = running_sums(lax.stop_gradient(jnp.exp(log_cases - log_total)))
        case = jnp.sum(sums <= jax.random.uniform(key) * sums[-1])
        # Rounding must not reach an empty place.
        case = jnp.minimum(case, jnp.where(y.counts > 0, y.counts, 0).astype(case.dtype))
        spread = jnp.hypot(column[0], self.noise_sd)
        error = jnp.where(case > 0, y.positions[case - 1], mean[0]) - mean[0]
        mean = mean + column * (column[0] / spread) * (error / spread)
        column = column * jnp.where(case > 0, self.noise_sd / spread, 1.0)
        # A choice has no derivative, so the weight takes that of the chosen case.
        chosen = jnp.where(jnp.isfinite(log_total), log_cases[case], 0.0)
        return mean, column, lax.stop_gradient(log_total) + (chosen - lax.stop_gradient(chosen))

    def _log_cases(self, y: Scans, position: jax.Array, position_sd: Any) -> jax.Array:
        """log p(y, no point is true), then log p(y, point i is true), for a normal position."""
        scanned = ~jnp.isnan(y.counts)
        count = jnp.where(scanned, y.counts, 0)
        filled = jnp.arange(len(y.positions)) < count
        spread = jnp.sqrt(position_sd**2 + self.noise_sd**2)
        fits = norm.logpdf(jnp.where(filled, y.positions, position), position, spread)
        hits = fits + jnp.log(self.detection_probability / self.clutter_rate)
        all_false = count * jnp.log(self.clutter_rate) - self.clutter_rate * self.window
        miss = jnp.where(scanned, jnp.log1p(-self.detection_probability) + all_false, 0.0)
        miss = jnp.where((count > len(y.positions)) | (count < 0), jnp.nan, miss)
        return jnp.append(miss, jnp.where(filled, hits + all_false, -jnp.inf))

    def _initial(self) -> tuple[jax.Array, jax.Array]:
        return jnp.asarray(self.initial_mean, float), jnp.asarray(self.initial_sd, float)

    def _push(self) -> jax.Array:
        return self.acceleration_sd * jnp.array([0.5, 1.0])


class Track(NamedTuple):
    """A collapsed stream: the mean (2,) of the state, and a triangular root of its covariance.

    >>> Track(mean=jnp.zeros(2), root=2 * jnp.eye(2)).moments()[1].tolist()
    [4.0, 4.0]
    """

    mean: jax.Array
    root: jax.Array

    def moments(self) -> tuple[jax.Array, jax.Array]:
        """The mean and variance of position and velocity."""
        return self.mean, jnp.sum(self.root**2, axis=-1)


@chex.dataclass(frozen=True, mappable_dataclass=False)
class CollapsedTracking(smcjax.DynamicSystem):
    """`ClutterTracking` with the state integrated out. A stream is a `Track`.

    >>> system = ClutterTracking().collapsed()
    >>> record = smcjax.mixture_moments(Track.moments)
    >>> result = smcjax.particle_filter(
    ...     jax.random.key(0), system, Scans.of([[0.2, 7.5], []]), 100, record=record)
    >>> result.records.mean.shape
    (2, 2)
    """

    model: ClutterTracking

    def validate(self, y: Scans | None) -> None:
        self.model.validate(y)

    def init(self, key: jax.Array) -> Track:
        mean, sd = self.model._initial()
        return Track(mean, jnp.diag(sd))

    def extend(self, key: jax.Array, stream: Track, y: Scans, t: jax.Array) -> smcjax.Step:
        mean, root = self._predict(stream, t)
        mean, column, log_weight = self.model._associate(key, mean, root[:, 0], y)
        overflow = y.counts > len(y.positions)
        status = jnp.where(overflow, smcjax.Status.CAPACITY_EXCEEDED, smcjax.Status.OK)
        return smcjax.Step(Track(mean, root.at[:, 0].set(column)), log_weight, status=status)

    def log_look_ahead(self, y: Scans, stream: Track, t: jax.Array) -> jax.Array:
        mean, root = self._predict(stream, t)
        guess = logsumexp(self.model._log_cases(y, mean[0], root[0, 0]))
        return jnp.where(y.counts > len(y.positions), 0.0, guess)  # `extend` names the overflow

    def _predict(self, track: Track, t: jax.Array) -> Track:
        """The law of x[t] before scan t. The root is rebuilt with no difference of variances."""
        position, velocity = jnp.column_stack([_coast(track.root), self.model._push()])
        scale = jnp.sqrt(jnp.sum(position**2))
        shared = jnp.sum(position * velocity) / scale
        own = jnp.sum(jnp.cross(position, velocity) ** 2)
        own = jnp.where(own > 0, jnp.sqrt(jnp.where(own > 0, own, 1.0)), 0.0) / scale
        ahead = Track(_coast(track.mean), jnp.array([[scale, 0.0], [shared, own]]))
        return jax.tree.map(lambda now, later: jnp.where(t == 0, now, later), track, ahead)


def _coast(x: jax.Array) -> jax.Array:
    return jnp.stack([x[0] + x[1], x[1]])


def _is_finite_pair(values: np.ndarray) -> bool:
    return values.shape == (2,) and bool(np.isfinite(values).all())


def _require_scans(y: Any) -> None:
    if not isinstance(y, Scans) or (y.counts.ndim, y.positions.ndim) != (1, 2):
        raise ValueError(
            "ClutterTracking needs y = Scans(counts of shape (T,), positions of shape "
            f"(T, capacity)), got {jax.tree.map(np.shape, y)}. Build it with Scans.of(detections)."
        )
    counts, positions = known(y.counts), known(y.positions)
    if counts is None or positions is None:
        return
    _require_room(counts, positions.shape[1])
    unplaced = (np.isnan(positions) & (np.arange(positions.shape[1]) < counts[:, None])).any(axis=1)
    if (wrong := (counts < 0) | (counts % 1 > 0) | unplaced).any():
        row = int(wrong.argmax())
        raise ValueError(
            f"Scan {row} has a count of {counts[row]:g} and the positions {positions[row]}. A "
            "count must be a whole number of leading positions that are not NaN."
        )


def _require_room(counts: np.ndarray, capacity: int) -> None:
    require_whole("capacity", capacity, 1)
    if (crowded := counts > capacity).any():
        row = int(crowded.argmax())
        raise ValueError(
            f"Scan {row} has at least {counts[row]:g} detections, but the capacity is {capacity}. "
            "Raise the capacity."
        )

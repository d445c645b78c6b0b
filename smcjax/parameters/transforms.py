"""The map from the whole real line onto an interval, exact in float32 however wide that is.

It is the log or logit scale, counted from a centre inside the interval. A value is computed as a
distance from the nearest of the centre and the bounds, so a far bound costs it no digits.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.core.annotations import PyTree, Scalar

# A bound this many times farther than the start's size says nothing about the parameter's scale.
_FAR = 1e3


class Transform(NamedTuple):
    """For each coordinate: the bounds, the value at position 0, and the logit of a unit step.

    Without bounds, the value is `centre + stretch * position`. A centre that equals a bound stands
    for one at a distance of 1 from it, which floats cannot hold there.

    Checkpoints hold positions, so the two rules for the centre are part of their format.
    """

    low: jax.Array
    high: jax.Array
    centre: jax.Array
    stretch: jax.Array

    @classmethod
    @np.errstate(all="ignore")
    def around(cls, start: jax.Array, low: jax.Array, high: jax.Array) -> "Transform":
        """A transform that resolves values near the start. Floats are finest at 0, if it is in."""
        xp = array_library((start, low, high))
        centre = xp.where((low < 0) & (high > 0), 0.0, start)
        size, slope = xp.abs(start), 1 / (1 / (start - low) + 1 / (high - start))
        is_far = xp.isfinite(slope) & (slope > _FAR * xp.maximum(size, 1))
        return cls(low, high, centre, xp.where(is_far, 1 / slope, 1.0))

    @classmethod
    @np.errstate(all="ignore")
    def onto(cls, low: jax.Array, high: jax.Array) -> "Transform":
        """A transform with no start: about 0 if that is in, else the middle or 1 from the bound."""
        xp = array_library((low, high))
        bound, inward = xp.where(low >= 0, low, high), xp.where(low >= 0, 1, -1).astype(low.dtype)
        beside = xp.where(xp.abs(bound) * xp.finfo(low.dtype).eps < 1, bound + inward, bound)
        centre = xp.where(xp.isfinite(high - low), low / 2 + high / 2, beside)
        return cls(low, high, xp.where((low < 0) & (high > 0), 0.0, centre), xp.ones_like(low))

    @property
    def is_bounded(self) -> jax.Array:
        xp = array_library(self)
        return xp.isfinite(self.low) | xp.isfinite(self.high)

    def values(self, position: jax.Array) -> jax.Array:
        """The point of the interval at each position, or the nearest float that is within it."""
        if array_library((self, position)) is np:
            return self._within(_values_and_slopes(self, position)[0])
        return self._within(_values(self, position))

    def slopes(self, position: jax.Array) -> jax.Array:
        """The derivative of each value in its own coordinate, which is positive."""
        return _values_and_slopes(self, position)[1]

    def log_jacobian(self, position: jax.Array) -> Scalar:
        """The sum of the logs of the slopes, or -inf where a value has rounded to its bound.

        With the bounds at A above the centre and B below, and u = stretch · position, a slope is
        stretch · (1/A + 1/B) / (exp(u/2) / A + exp(-u/2) / B)². In logs, neither that nor its
        derivative can overflow.
        """
        return self.locate(position)[1]

    def locate(self, position: jax.Array) -> tuple[jax.Array, Scalar]:
        """`values` and `log_jacobian`, for less than the cost of both."""
        values, log_slopes = self.locate_each(position)
        return values, jnp.sum(log_slopes)

    def locate_each(self, position: jax.Array) -> tuple[jax.Array, jax.Array]:
        """As `locate`, with the term of each coordinate."""
        values = _values(self, position)
        is_outside = (values <= self.low) | (values >= self.high)
        return self._within(values), jnp.where(is_outside, -jnp.inf, _log_slopes(self, position))

    def logits(self, position: jax.Array) -> jax.Array:
        """log(value - low), less log(high - value) if there is a `high`, at any position."""
        above, below = self._gaps()
        return self.stretch * position + jnp.log(below / jnp.where(above < np.inf, above, 1.0))

    @np.errstate(all="ignore")
    def position(self, values: jax.Array) -> jax.Array:
        """The inverse of `values`."""
        xp, (above, below) = array_library((self, values)), self._gaps()

        def log_share(bound: jax.Array, offset: jax.Array) -> jax.Array:
            """The log of the distance from the bound, over that of the centre."""
            change = xp.where(xp.isfinite(bound), (values - self.centre) / offset, 0.0)
            is_near = ~xp.isfinite(bound) | ((xp.abs(change) < 0.5) & (bound != self.centre))
            gap, unit = (xp.where(is_near, 1.0, xp.abs(x)) for x in (values - bound, offset))
            # The ratio keeps more digits than a difference of logs, but may leave the floats.
            far_off = xp.log(gap / unit)
            far_off = xp.where(xp.isfinite(far_off), far_off, xp.log(gap) - xp.log(unit))
            return xp.where(is_near, xp.log1p(xp.where(is_near, change, 0.0)), far_off)

        logit = log_share(self.low, below) - log_share(self.high, -above)
        position = xp.where(self.is_bounded, logit, values - self.centre) / self.stretch
        return xp.where((values < self.low) | (values > self.high), np.nan, position)

    @np.errstate(all="ignore")
    def _within(self, values: jax.Array) -> jax.Array:
        xp, floats = array_library((self, values)), np.finfo(values.dtype)

        def beside(bound: jax.Array, inward: int) -> jax.Array:
            size = xp.minimum(xp.abs(bound), floats.max)
            step = xp.maximum(0.6 * floats.eps * size, floats.tiny)  # rounds to one float
            return xp.where(xp.isfinite(bound), bound + inward * step, -inward * floats.max)

        least, most = beside(self.low, 1), beside(self.high, -1)
        return xp.where(values < least, least, xp.where(values > most, most, values))

    def _gaps(self) -> tuple[jax.Array, jax.Array]:
        """How far the bounds lie above the centre, and below it."""
        xp = array_library(self)
        above, below = self.high - self.centre, self.centre - self.low
        return xp.where(above == 0, 1.0, above), xp.where(below == 0, 1.0, below)


def array_library(tree: PyTree) -> Any:
    """NumPy for values on the host, where JAX would compile a program for every operation."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree)) else np


@jax.custom_jvp
def _values(transform: Transform, position: jax.Array) -> jax.Array:
    return _values_and_slopes(transform, position)[0]


@_values.defjvp
def _values_jvp(inputs: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    # Autodiff would square the distances to the bounds, which overflows.
    values, slopes = _values_and_slopes(*inputs)
    return values, slopes * tangents[1]


@jax.custom_jvp
def _log_slopes(transform: Transform, position: jax.Array) -> jax.Array:
    above, below = _log_gaps(transform)
    half = transform.stretch * position / 2
    terms = jnp.logaddexp(-above, -below) - 2 * jnp.logaddexp(half - above, -half - below)
    return jnp.log(transform.stretch) + jnp.where(transform.is_bounded, terms, 0.0)


@_log_slopes.defjvp
def _log_slopes_jvp(inputs: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    (transform, position), (above, below) = inputs, _log_gaps(inputs[0])
    rates = jnp.tanh((above - below - transform.stretch * position) / 2)
    rates *= jnp.where(transform.is_bounded, transform.stretch, 0.0)
    return _log_slopes(*inputs), rates * tangents[1]


def _log_gaps(transform: Transform) -> tuple[jax.Array, ...]:
    return tuple(jnp.log(jnp.where(transform.is_bounded, gap, 1.0)) for gap in transform._gaps())


@np.errstate(all="ignore")
def _values_and_slopes(transform: Transform, position: jax.Array) -> tuple[jax.Array, jax.Array]:
    xp, (low, high, centre, stretch) = array_library((transform, position)), transform
    is_bounded, line, (above, below) = transform.is_bounded, stretch * position, transform._gaps()
    rises = line > 0
    sign, bound = xp.where(rises, 1, -1).astype(line.dtype), xp.where(rises, high, low)
    # Dividing before choosing the side does it once for all the positions of a population.
    above = xp.where(is_bounded, above, 1.0)
    over_ahead = xp.where(rises, 1 / above, 1 / below)
    over_behind = xp.where(rises, 1 / below, 1 / above)
    ratio = xp.where(rises, above / below, below / above)
    distance = xp.where(is_bounded, sign * line, 0.0)
    decay = xp.exp(-distance)
    reach = 1 / (over_ahead + decay * over_behind)
    moved, left = -xp.expm1(-distance) * reach, decay * reach * (1 + ratio)
    values = xp.where(left < moved, bound - sign * left, centre + sign * moved)
    slopes = decay * reach * (1 + moved * over_behind)
    return xp.where(is_bounded, values, centre + line), stretch * xp.where(is_bounded, slopes, 1)

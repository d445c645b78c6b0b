"""How far a normal law of the state can be trusted."""

import warnings
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.core.errors import RunWarning
from smcjax.core.inputs import concrete
from smcjax.dglm.families.base import Family, fill_missing
from smcjax.dglm.filtering.centring import array_module
from smcjax.dglm.filtering.update import VAGUE
from smcjax.linalg import Array

# Errors of a filtered mean, in its standard deviations, as `strain` estimates them.
WORTH_REVISITING, WORTH_A_WARNING = 0.25, 0.75
_WIDE = 0.2  # a variance of η that a few small counts leave

USE_CUBS = "smcjax.cubs samples the exact posterior, also with fixed parameters"


def bend(family: Family, y: jax.Array, start: jax.Array, end: jax.Array) -> jax.Array:
    """How much the log of the log density's curvature changes between two values of η.

    That is 0 for a normal family, and about their distance under a log or a logit link.
    """
    points = jnp.stack([start, 0.5 * (start + end), end])
    curvatures = jax.vmap(family.expand, (None, 0))(y, points)[1]
    logs = jnp.log(jnp.clip(jnp.nan_to_num(curvatures), 1e-30, 1e30))
    # A curvature that passes through zero changes by any factor, and still by little.
    limit = jnp.where(jnp.all(curvatures > 0, axis=0), jnp.inf, 2.0)
    return jnp.minimum(jnp.abs(logs[1] - logs[0]) + jnp.abs(logs[2] - logs[1]), limit)


class Move(NamedTuple):
    """How a step moved η.

    Attributes:
        predictor: f, q, f* and q*.
        fresh: The part of q that no earlier observation can have shaped.
        drift: How far the steps before had moved η, over the time that the filter remembers.
    """

    predictor: tuple
    fresh: Array
    drift: Array

    def next_drift(self, passed_on: jax.Array) -> jax.Array:
        """The next step's drift, where this one has moved the next η by `passed_on`."""
        f, q, mean, variance = self.predictor
        shift = jnp.clip(passed_on, jnp.minimum(mean - f, 0), jnp.maximum(mean - f, 0))
        # What a vague prior gives way by is no drift.
        return jnp.where(variance < 0.1 * q, 0.0, shift) + self.lasting(jnp)

    def lasting(self, xp: ModuleType) -> Array:
        """The drift, by the share that the earlier observations still have in f*."""
        _, q, _, variance = self.predictor
        q = xp.maximum(q, 1e-30)
        return self.drift * (variance / q) * xp.maximum(1 - self.fresh / q, 0)

    def misfit(self, xp: ModuleType) -> Array:
        """The error, in deviations, of parabolas that were fitted to exp(η) before the drift."""
        f, _, mean, variance = self.predictor
        lasting = self.lasting(xp)
        square = xp.maximum(lasting * (lasting + 2 * (mean - f)), 0)
        return square / (4 * xp.sqrt(xp.maximum(variance, 1e-30)))


def strain(family: Family, y: Array, move: Move) -> jax.Array:
    """About how far an update under a normal prior leaves η off, in its standard deviations.

    The earlier terms are taken to bend as y's does. Their third derivative then skews the prior,
    which tells once η moves more than is usual.
    """
    f, q, mean, variance = move.predictor
    present, family, y = fill_missing(family, jnp.asarray(y))
    shift = jnp.abs(mean - f)
    moves = present & (shift > 0) & (q > move.fresh)
    q, shift = jnp.where(moves, q, 1.0), jnp.where(moves, shift, 1.0)
    excess = jnp.maximum(shift**2 - (q - variance), 0.0) / (2 * q)
    skewed = jnp.maximum(jnp.sqrt(variance) * excess, _of_height(shift, q))
    error = (1 - move.fresh / q) ** 2 * skewed + 2 * move.misfit(jnp)
    reach = jnp.maximum(shift, jnp.minimum(jnp.sqrt(variance), 1e3 * shift))
    rate = bend(family, y, mean - jnp.sign(mean - f) * reach, mean) / reach
    return jnp.where(moves, rate * error, 0.0)


class Fit(NamedTuple):
    """How log p(y | η) lies about f*.

    Attributes:
        slope: The size of the mean slope of log N(η; f, q) p(y | η), which exact moments make 0.
        curvature: That of y's term at f*.
        ahead: The excess of the conjugate prior's slope over the normal one's, at the η that y
            points to. More observations like y will lead there.
    """

    slope: Array
    curvature: Array
    ahead: Array


def fit_of(family: Family, y: Array, predictor: tuple) -> Fit:
    """The fit of a conjugate update. It is zero where the prior is narrow or y is missing."""
    f, q, mean, variance = predictor
    present, family, y = fill_missing(family, jnp.asarray(y))
    slope, curvature = family.expand(y, mean)
    # An exponential term's curvature grows by this factor on the way to its top.
    growth = 1 + jnp.abs(slope) / curvature
    ahead = growth * (1 / variance - curvature) - (1 + jnp.abs(mean - f) + jnp.log(growth)) / q
    # Its mean slope differs from its slope at the mean.
    slope = jnp.abs(slope - (mean - f) / q) - curvature * jnp.expm1(jnp.minimum(variance, 2) / 2)
    rounding = 8 * jnp.finfo(slope.dtype).eps * (1 + jnp.abs(mean)) * curvature
    matters = present & (q > _WIDE) & (variance < 2)
    found = slope - rounding, curvature, ahead - rounding
    return Fit(*(jnp.where(matters & (x > 0), x, 0.0) for x in found))


def conjugate_strain(move: Move, fit: Fit, num_states: int, moments: str) -> Array:
    """The same for a conjugate prior of a log or a logit, or the relative error of its deviation.

    That prior is as skewed as if observations of this very η had shaped all of it. A wide one
    ends in a wall on one side, which the fit's slope shows.
    """
    xp = array_module(move)
    move = jax.tree.map(xp.asarray, move)
    f, q, mean, variance = move.predictor
    shift, q = xp.abs(mean - f), xp.maximum(q, 1e-30)
    inherited = (1 - xp.minimum(move.fresh / q, 1)) ** 2
    shaped = xp.where(q > VAGUE, 0.0, inherited)
    unshaped = 1 - shaped * (1.0 if num_states == 1 else 0.75)
    unfounded = unshaped / xp.sqrt(1 + q / 4)
    of_mean = xp.sqrt(variance) * xp.abs(shift**2 + variance - q) / (2 * q)
    error = unfounded * xp.maximum(of_mean, 0.5 * shift * variance / q)
    # Over the filter's memory, the share of the skew that is unfounded has added up.
    share = xp.minimum(unfounded / xp.maximum(1 - shaped * variance / q, 1e-6), 1)
    error += xp.sqrt(share) * move.misfit(xp)
    # Far above a vague prior's mean, the conjugate one falls as exp(-exp(η)).
    of_height = xp.where(q > VAGUE, shift / xp.sqrt(q) - 2, unfounded * _of_height(shift, q))
    lever = xp.maximum(xp.sqrt(variance), xp.where(q > VAGUE, 0.0, xp.minimum(shift, 3) / 12))
    of_wall = (1 - inherited if num_states == 1 else unshaped) * fit.slope * lever
    # Earlier counts may have built the wall. It is then in doubt only if it far outweighs y.
    weight = xp.where(fit.curvature * variance < 0.15, 1 / 20, 0.0)
    weight = xp.where(_is_users_prior(q) | (move.fresh >= q), 1 / 4, weight)
    of_wall = xp.maximum(of_wall, xp.where(q > VAGUE, 0.0, weight * fit.ahead))
    error = xp.maximum(xp.maximum(error, of_height), of_wall)
    if moments == "linearised":
        error += 0.5 * shift**2 * (1 - variance / q) / xp.sqrt(xp.maximum(variance, 1e-30))
    return error


def stays_vague(predictor: tuple) -> Array:
    """Whether y bounded a vague η on one side only, as a zero count does."""
    f, _, mean, variance = predictor
    return (variance > VAGUE) & (mean != f)


def lasting_strain(error: Array, predictor: tuple, fit: Fit, follows_bound: Array) -> Array:
    """What counts of a conjugate update's strain, where earlier y's may have only bounded η.

    The moments after a first zero are off only until that η is seen again. So the zero is judged
    then: by whether the conjugate prior still weighs it as one observation.
    """
    xp = array_module((error, predictor, fit, follows_bound))
    f, q, mean, variance = predictor
    shift = xp.abs(mean - f) / xp.sqrt(xp.maximum(q, 1e-30))
    is_pinned = follows_bound & (q > VAGUE)
    is_second = is_pinned & (shift > 0.5)
    share = xp.maximum(fit.curvature * variance, 1e-30)
    of_mean = xp.abs(xp.log(2 * share)) / xp.sqrt(xp.maximum(variance, 1e-30))
    # The likelihood lacks the height of the zero's own term, which is about this curvature.
    of_height = xp.where(is_pinned, fit.curvature / xp.where(is_second, 3, 20), 0.0)
    error = xp.maximum(xp.where(is_second, of_mean, error), of_height)
    # A law that is wide, or that ordinary data still narrow fast, soon gives way with its errors.
    narrowing = xp.where(shift < 2, q / xp.maximum(variance, 1e-30), 1.0)
    allowance = xp.clip(xp.maximum(q / _WIDE, narrowing**2), 1, 2)
    error = error / xp.where(_is_users_prior(q), 1.0, allowance)
    is_first = (shift > 0.5) & (shift < 1.35)
    return xp.where(stays_vague(predictor), xp.where(is_first, 0.0, 1.0), error)


def _is_users_prior(q: Array) -> Array:
    """Wider than a count of 1 leaves η, and not vague: a wrong shape of it lasts, as data would."""
    return (q > 1.8) & (q <= VAGUE)


def _of_height(shift: Array, q: Array) -> Array:
    """Skew changes the prior's height at f*, and so the likelihood, however sharp y is.

    An error of 1 in its log counts as a quarter of a deviation.
    """
    return shift * (shift * shift / q) / 24


def skew(family: Family, y: jax.Array, mean: jax.Array, variance: jax.Array) -> jax.Array:
    """About the skewness that a law of η with these moments has, if terms like y's shaped it."""
    present, family, y = fill_missing(family, y)
    deviation = jnp.sqrt(variance)
    return jnp.where(present, 0.5 * bend(family, y, mean - deviation, mean + deviation), 0.0)


def warn_if_strained(strains: Array | None, moments: str, first: Array | int | None) -> None:
    """Warn of the steps, numbered from `first`, whose strain was not relieved."""
    known = None if strains is None or first is None else concrete(strains)
    if known is None or not (known > WORTH_A_WARNING).any():
        return
    steps = np.flatnonzero(known > WORTH_A_WARNING)
    others = f", nor at {len(steps) - 1} later steps" if len(steps) > 1 else ""
    cause = (
        "y moved the state too far or too often for it to follow. Try a larger state variance or "
        "a wider family"
        if moments == "auto"
        else f'moments="{moments}" cannot follow a surprise, or a y that bounds η on one side '
        'only, such as a zero count under a vague prior. Try moments="auto"'
    )
    warnings.warn(
        f"The forward filter's approximation cannot be trusted at step {steps[0] + first}{others}: "
        f"{cause}. {USE_CUBS}.",
        RunWarning,
        stacklevel=3,
    )

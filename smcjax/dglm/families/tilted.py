"""The moments of the tilted law N(η; f, q) p(y | η), by quadrature, for any family.

The nodes close in on the stretch that holds its mass, by heights alone. So nothing can overshoot,
and the law may be one-sided, end at a wall, or lie far out in the tail of the normal one.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from smcjax.dglm.families.base import Family
from smcjax.linalg import divide

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)
_FIRST_REACH = 7.5  # in standard deviations
# Falls of the log density from its top: the end of its peak, of its flanks, and of its mass.
_FALLS = np.array([2.0, 7.0, 18.0])
_LEAST_IN_PEAK = 6
_MAX_TURNS = 30


class Tilted(NamedTuple):
    """With f* and q* the moments of η given y: (f* - f) / q, q* / q, 1 / q* - 1 / q, log p(y)."""

    ratio: jax.Array
    kept: jax.Array
    precision: jax.Array
    log_predictive: jax.Array


class _Stretch(NamedTuple):
    """Where to put nodes, in standard deviations from f: densest within `scale` of `centre`.

    `ends` are the lower and the upper one, and `is_loose` says if there may be mass past each.
    """

    ends: jax.Array
    is_loose: jax.Array
    centre: jax.Array
    scale: jax.Array


def tilt(family: Family, y: jax.Array, f: jax.Array, q: jax.Array) -> Tilted:
    """Condition η ~ N(f, q) on one y. The variance never grows, so that a site is proper."""
    uncertain = q > jnp.finfo(q.dtype).tiny
    deviation = jnp.sqrt(jnp.where(uncertain, q, 1.0))
    z, weights = _find_nodes(*lax.stop_gradient((family, y, f, deviation)))
    heights = _heights(family, y, f, deviation, z)
    top = lax.stop_gradient(heights.max())
    masses = weights * jnp.exp(heights - jnp.where(top == -jnp.inf, 0.0, top))
    total = masses.sum()
    shares = masses / jnp.where(total > 0, total, 1.0)
    mean = jnp.sum(shares * z)
    least = (jnp.finfo(q.dtype).eps * lax.stop_gradient(mean)) ** 2 + 1e-30
    kept = jnp.clip(jnp.sum(shares * (z - mean) ** 2), least, 1.0)
    log_predictive = top + jnp.log(total / math.sqrt(2 * math.pi))
    found = Tilted(mean / deviation, kept, divide(1 - kept, kept * deviation**2), log_predictive)

    # Where y says next to nothing, sums over nodes round it away, and a parabola is as accurate.
    slope, curvature = family.expand(y, lax.stop_gradient(f))
    noise = 16 * jnp.finfo(q.dtype).eps * (1 + jnp.abs(f * slope) + jnp.abs(top))
    gaps = jnp.abs(1 - kept * (1 + q * curvature)) + jnp.abs(kept * slope * deviation - mean)
    is_weak = ~uncertain | ((gaps < noise) & (q * (curvature + slope**2) < 0.01))
    flat = expanded(family, y, *jnp.where(is_weak, jnp.stack([f, q]), _at_top(f, deviation, mean)))
    return Tilted(*(jnp.where(is_weak, *pair) for pair in zip(flat, found, strict=True)))


def expanded(family: Family, y: jax.Array, f: jax.Array, q: jax.Array) -> Tilted:
    """The same with the log density taken as a parabola about f."""
    slope, curvature = family.expand(y, f)
    kept = 1 / (1 + q * curvature)
    log_integral = 0.5 * (q * kept * slope * slope - jnp.log1p(q * curvature))
    return Tilted(kept * slope, kept, curvature, family.log_density(y, f) + log_integral)


def _at_top(f: jax.Array, deviation: jax.Array, mean: jax.Array) -> jax.Array:
    """Moments under which an unused parabola has finite derivatives."""
    return lax.stop_gradient(jnp.stack([f + deviation * mean, 0 * f]))


def _heights(
    family: Family, y: jax.Array, f: jax.Array, deviation: jax.Array, z: jax.Array
) -> jax.Array:
    return jax.vmap(family.log_density, (None, 0))(y, f + deviation * z) - 0.5 * z * z


def _find_nodes(
    family: Family, y: jax.Array, f: jax.Array, deviation: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Nodes and weights. A node without mass is moved to the top, where no derivative overflows."""
    unit_nodes, unit_weights, falls = (jnp.asarray(x, f.dtype) for x in (_NODES, _WEIGHTS, _FALLS))
    outward, count = np.array([-1, 1], f.dtype), len(_NODES)
    index = np.arange(count, dtype=np.int32)
    from_ends = np.stack([index, index[::-1]])[None]

    def look(carry: tuple) -> tuple:
        (ends, is_loose, centre, scale), turn = carry[:2]
        low, high = jnp.arcsinh((ends - centre) / scale)
        growth = jnp.exp(0.5 * (low + high) + 0.5 * (high - low) * unit_nodes)
        z = centre + 0.5 * scale * (growth - 1 / growth)
        weights = 0.25 * scale * (high - low) * (growth + 1 / growth) * unit_weights
        heights = _heights(family, y, f, deviation, z)
        heights = jnp.where(heights < jnp.inf, heights, -jnp.inf)  # a density may overflow
        top, best = heights.max(), z[jnp.argmax(heights)]
        within = heights[None] >= top - falls[:, None]
        # For each fall and each end: how many nodes lie past it, and the nearest of them.
        past = jnp.where(within[:, None], from_ends, count).min(axis=2)
        width = ends[1] - ends[0]
        outer = ends + jnp.where(is_loose, 4 * width * outward, 0.0)
        places = jnp.concatenate([outer[:1], z, outer[1:]])
        peak, _, mass = places[jnp.where(outward[None] < 0, past, count + 1 - past)]
        is_loose &= past[2] == 0
        # An edge between two nodes is moved to the end of the stretch, where they are dense.
        has_edge = (past[1] == past[2]) & (jnp.abs(mass - ends) > 0.0015 * width)
        is_open = jnp.any(is_loose | has_edge) | (count - past[0].sum() < _LEAST_IN_PEAK)
        found = _Stretch(mass, is_loose, best, 0.5 * (peak[1] - peak[0]))
        # With no mass in sight, look about η = 0, by turns more closely and more widely.
        reach = _FIRST_REACH * 8.0 ** jnp.where(turn % 2, -(turn + 1) // 2, turn // 2).astype(float)
        anew = _about(-f / deviation, reach)
        stretch = jax.tree.map(lambda a, b: jnp.where(top > -jnp.inf, a, b), found, anew)
        nodes = jnp.where(within[2], z, best), jnp.where(within[2], weights, 0.0)
        return stretch, turn + 1, is_open & (turn < _MAX_TURNS), nodes

    first = _about(jnp.zeros_like(f), _FIRST_REACH)
    start = first, jnp.int32(0), jnp.bool(True), (unit_nodes, unit_weights)
    return lax.while_loop(lambda carry: carry[2], look, start)[3]


def _about(centre: jax.Array, reach: jax.Array | float) -> _Stretch:
    ends = jnp.stack([centre - reach, centre + reach])
    return _Stretch(ends, jnp.ones(2, bool), centre, jnp.full_like(centre, reach / 3))

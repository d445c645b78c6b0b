"""Each parameter's scale, measured from the likelihood, so that no search depends on units.

Along each coordinate, a central second difference is widened or narrowed until it stands clear of
the filter's noise. That takes about eight runs, and no gradient.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from smcjax.core.annotations import Key, Scalar
from smcjax.core.compiling import in_trace, is_traced, light_jit
from smcjax.core.loop import map_from_host, while_from_host
from smcjax.parameters.arguments import rounding_message
from smcjax.parameters.space import Space
from smcjax.parameters.transforms import array_library

# The second difference to aim for is this, plus so many times the difference between two runs.
_CLEAR, _CLEAR_OF_NOISE = 16.0, 8.0
_FIRST_STRIDE, _LONGEST_STRIDE, _SHORTEST_STRIDE, MAX_TURNS = 4.0, 100.0, 1.5, 16
# A start far from the top gets this share of its distance as its scale.
_SHARE_OF_DISTANCE = 0.1
_SHARE_OF_ROUGH_SIZE = 0.1
# Each unit may read this many free numbers. With more, measuring costs as much as a search.
MOST_MEASURED = 64
_PINNED = 0.05  # on a log or logit scale


class Probe(NamedTuple):
    """The measurement of one coordinate, as far as it has come."""

    coordinate: jax.Array
    limit: jax.Array
    turn: jax.Array
    width: jax.Array
    stride: jax.Array
    widened: jax.Array
    noise: jax.Array
    scale: jax.Array
    finished: jax.Array


def measure_scales(key: Key, height: Partial, space: Space, position: jax.Array) -> jax.Array:
    """For each coordinate, its standard deviation given the others; more if the top is far.

    `height(key, position, j)` is a noisy log density, or those terms of it that coordinate j
    affects, and is a compiled program. Where it is flat, or not finite at the position, the scale
    is a guess from the value.
    """
    return scales_from(Partial(heights_at, key, height), space, position)


def scales_from(heights: Partial, space: Space, position: jax.Array) -> jax.Array:
    """As `measure_scales`, from `heights(points, j, number)` at four points (4, d) at once.

    Each call has a `number` of its own, from which to make its random keys.
    """
    if not (is_traced((heights, space, position)) or in_trace()):
        space, position = on_host(space), jax.device_get(position)
    probes = first_probes(space, position)
    if space.columns.shape[1] > MOST_MEASURED:
        return jax.device_put(probes.scale)
    return jax.device_put(map_from_host(Partial(_measure, heights, position), probes))


def first_probes(space: Space, position: jax.Array) -> Probe:
    """A row for each coordinate, with a guess for its scale."""
    xp = array_library((space.transform, position))
    rough, coordinates = space.rough_sizes(position), xp.arange(len(position), dtype=np.int32)
    return Probe(
        coordinate=coordinates,
        limit=space.largest_steps,
        turn=xp.zeros_like(coordinates),
        width=rough / 2,
        stride=xp.full_like(rough, _FIRST_STRIDE),
        widened=xp.zeros_like(rough, bool),
        noise=xp.zeros_like(rough),
        scale=_SHARE_OF_ROUGH_SIZE * rough,
        finished=rough == 0,
    )


def _measure(heights: Partial, position: jax.Array, probe: Probe) -> Scalar:
    return while_from_host(Partial(_attempt, heights, position), probe, MAX_TURNS).scale


def _attempt(heights: Partial, position: jax.Array, probe: Probe) -> Probe:
    j, shifts = probe.coordinate, probe.width * np.array([1, -1, 0, 0], position.dtype)
    return revise(probe, heights(along(position, j, shifts), j, j * MAX_TURNS + probe.turn))


def along(position: jax.Array, j: Scalar, shifts: jax.Array) -> jax.Array:
    """A point for each shift of coordinate j."""
    is_moved = np.arange(len(position), dtype=np.int32)[None] == j
    xp = array_library((position, j, shifts))
    return xp.where(is_moved, position[None] + shifts[:, None], position[None])


def heights_at(
    key: Key, height: Partial, points: jax.Array, j: Scalar, number: Scalar
) -> jax.Array:
    """`height` at four points, with the random keys of this `number`."""
    return map_from_host(Partial(_height_at, height, j), (_keys(key, number), points))


def _height_at(height: Partial, coordinate: Scalar, point: tuple[Key, jax.Array]) -> Scalar:
    return height(*point, coordinate)


@light_jit
def _keys(key: Key, number: Scalar) -> jax.Array:
    return jax.random.split(jax.random.fold_in(key, number), 4)


@np.errstate(all="ignore")
def revise(probe: Probe, heights: jax.Array) -> Probe:
    """The next probe, given the heights one width up, one down, and twice at the position."""
    xp, limit = array_library((probe, heights)), probe.limit
    up, down, one, other = heights
    rounding = 4 * xp.finfo(heights.dtype).eps * xp.abs(one)
    noise = xp.maximum(probe.noise, xp.abs(one - other) + rounding)
    fall = xp.nan_to_num(xp.abs(one - up + other - down), nan=xp.inf, posinf=xp.inf)
    target = _CLEAR + _CLEAR_OF_NOISE * noise
    widens, at_limit = fall < target, probe.width >= limit
    found = (fall < 5 * target) & ((fall > target / 2) | at_limit)
    bend = xp.maximum(fall, 1.0)
    deviation, distance = probe.width / xp.sqrt(bend), probe.width * (up - down) / (2 * bend)
    measured = xp.minimum(xp.hypot(deviation, _SHARE_OF_DISTANCE * distance), limit)

    # Strides grow while they go one way, and shrink once they have passed the width sought.
    turned = (probe.turn > 0) & (widens != probe.widened)
    has_turned = turned | (probe.stride < _FIRST_STRIDE)
    stride = xp.where(has_turned, xp.sqrt(probe.stride), probe.stride**2).clip(max=_LONGEST_STRIDE)
    stride = xp.where(probe.turn == 0, probe.stride, stride)
    factor = xp.sqrt(target / xp.maximum(fall - 3 * noise, 0)).clip(1 / stride, stride)
    # No width suits a cliff, such as the edge of the model's domain, so the scale is its distance.
    scale = xp.where(found, measured, xp.where(has_turned, probe.width / 4, probe.scale))
    is_usable = xp.isfinite(noise)
    finished = found | ~is_usable | (stride < _SHORTEST_STRIDE) | (probe.turn + 1 == MAX_TURNS)
    width = xp.minimum(probe.width * factor, limit)
    scale = xp.where(is_usable, scale, probe.scale)
    return Probe(
        probe.coordinate, limit, probe.turn + 1, width, stride, widens, noise, scale, finished
    )


def describe_rounding(space: Space, position: jax.Array, scales: jax.Array) -> str | None:
    """A warning's text, if some parameter is known more closely than its number type can hold."""
    if is_traced((space.transform, position, scales)):
        return None
    space, (position, scales) = on_host(space), jax.device_get((position, scales))
    values = np.asarray(space.values(position))
    # A value that is pressed against its bound hardly moves either, but its logit is free.
    is_pinned = scales < _PINNED * space.largest_steps
    with np.errstate(all="ignore"):
        is_coarse = is_pinned & (scales * space.slopes(position) < np.spacing(np.abs(values)))
    if not is_coarse.any():
        return None
    j = is_coarse.argmax()
    return rounding_message(space.labels[j], values[j])


def on_host(space: Space) -> Space:
    """The space with NumPy's arrays, on which arithmetic compiles nothing."""
    return replace(space, constraints=jax.device_get(space.constraints))

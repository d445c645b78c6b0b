"""Each parameter's scale, measured from the likelihood, so that no search depends on units.

Along each coordinate, a central second difference is widened or narrowed until it stands clear of
the filter's noise. That takes about eight runs, and no gradient.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from smcjax.annotations import Key, Scalar
from smcjax.compiling import light_jit
from smcjax.errors import USE_FLOAT64
from smcjax.inputs import concrete
from smcjax.loop import map_from_host, while_from_host
from smcjax.parameters.space import Space

# The second difference to aim for is this, plus so many times the difference between two runs.
_CLEAR, _CLEAR_OF_NOISE = 16.0, 8.0
_FIRST_STRIDE, _LONGEST_STRIDE, _SHORTEST_STRIDE, _MAX_TURNS = 4.0, 100.0, 1.5, 16
# A start far from the top gets this share of its distance as its scale.
_SHARE_OF_DISTANCE = 0.1
_SHARE_OF_ROUGH_SIZE = 0.1
# Each unit may read this many free numbers. With more, measuring costs as much as a search.
_MOST_MEASURED = 64
_PINNED = 0.05  # on a log or logit scale


class _Probe(NamedTuple):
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
    probes = _first_probes(space, position)
    if space.columns.shape[1] > _MOST_MEASURED:
        return probes.scale
    return jnp.asarray(map_from_host(Partial(_measure, key, height, position), probes))


@light_jit
def _first_probes(space: Space, position: jax.Array) -> _Probe:
    rough, coordinates = space.rough_sizes(position), jnp.arange(len(position), dtype=jnp.int32)
    return _Probe(
        coordinate=coordinates,
        limit=space.largest_steps,
        turn=jnp.zeros_like(coordinates),
        width=rough / 2,
        stride=jnp.full_like(rough, _FIRST_STRIDE),
        widened=jnp.zeros_like(rough, bool),
        noise=jnp.zeros_like(rough),
        scale=_SHARE_OF_ROUGH_SIZE * rough,
        finished=rough == 0,
    )


def _measure(key: Key, height: Partial, position: jax.Array, probe: _Probe) -> Scalar:
    return while_from_host(Partial(_attempt, key, height, position), probe, _MAX_TURNS).scale


def _attempt(key: Key, height: Partial, position: jax.Array, probe: _Probe) -> _Probe:
    at_point = Partial(_height_at, height, probe.coordinate)
    return _revise(probe, map_from_host(at_point, _points(key, position, probe)))


def _height_at(height: Partial, coordinate: Scalar, point: tuple[Key, jax.Array]) -> Scalar:
    return height(*point, coordinate)


@light_jit
def _points(key: Key, position: jax.Array, probe: _Probe) -> tuple[jax.Array, jax.Array]:
    keys = jax.random.split(jax.random.fold_in(key, probe.coordinate * _MAX_TURNS + probe.turn), 4)
    shifts = probe.width * jnp.array([1.0, -1, 0, 0])
    return keys, jnp.tile(position, (4, 1)).at[:, probe.coordinate].add(shifts)


@light_jit
def _revise(probe: _Probe, heights: jax.Array) -> _Probe:
    limit = probe.limit
    up, down, one, other = heights
    rounding = 4 * jnp.finfo(heights.dtype).eps * jnp.abs(one)
    noise = jnp.maximum(probe.noise, jnp.abs(one - other) + rounding)
    fall = jnp.nan_to_num(jnp.abs(one - up + other - down), nan=jnp.inf, posinf=jnp.inf)
    target = _CLEAR + _CLEAR_OF_NOISE * noise
    widens, at_limit = fall < target, probe.width >= limit
    found = (fall < 5 * target) & ((fall > target / 2) | at_limit)
    bend = jnp.maximum(fall, 1.0)
    deviation, distance = probe.width / jnp.sqrt(bend), probe.width * (up - down) / (2 * bend)
    measured = jnp.minimum(jnp.hypot(deviation, _SHARE_OF_DISTANCE * distance), limit)

    # Strides grow while they go one way, and shrink once they have passed the width sought.
    turned = (probe.turn > 0) & (widens != probe.widened)
    has_turned = turned | (probe.stride < _FIRST_STRIDE)
    stride = jnp.where(has_turned, jnp.sqrt(probe.stride), probe.stride**2).clip(
        max=_LONGEST_STRIDE
    )
    stride = jnp.where(probe.turn == 0, probe.stride, stride)
    factor = jnp.sqrt(target / jnp.maximum(fall - 3 * noise, 0)).clip(1 / stride, stride)
    # No width suits a cliff, such as the edge of the model's domain, so the scale is its distance.
    scale = jnp.where(found, measured, jnp.where(has_turned, probe.width / 4, probe.scale))
    is_usable = jnp.isfinite(noise)
    finished = found | ~is_usable | (stride < _SHORTEST_STRIDE) | (probe.turn + 1 == _MAX_TURNS)
    width = jnp.minimum(probe.width * factor, limit)
    scale = jnp.where(is_usable, scale, probe.scale)
    return _Probe(
        probe.coordinate, limit, probe.turn + 1, width, stride, widens, noise, scale, finished
    )


def describe_rounding(space: Space, position: jax.Array, scales: jax.Array) -> str | None:
    """A warning's text, if some parameter is known more closely than its number type can hold."""
    if concrete(scales) is None:
        return None
    values, is_coarse = jax.device_get(_coarseness(space, position, scales))
    if not is_coarse.any():
        return None
    j = is_coarse.argmax()
    return (
        f"The data fix {space.labels[j]} more closely than {values.dtype} can hold it: near "
        f"{values[j]:.7g} it moves in steps of {np.spacing(abs(values[j])):.2g}. Measure it and "
        f"the data from a nearby origin, or {USE_FLOAT64}."
    )


@light_jit
def _coarseness(
    space: Space, position: jax.Array, scales: jax.Array
) -> tuple[jax.Array, jax.Array]:
    values = space.values(position)
    # A value that is pressed against its bound hardly moves either, but its logit is free.
    is_pinned = scales < _PINNED * space.largest_steps
    return values, is_pinned & (scales * space.slopes(position) < jnp.spacing(jnp.abs(values)))

"""What the likelihood does along each coordinate: its scale, a higher place, a top at the bound.

Towards a bound the likelihood levels out on the log or logit scale. A variance that is a million
times too small has no slope to climb, so a search would stay there. Where the measurement of a
scale finds such a plateau, it therefore walks on until the likelihood rises or falls.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from smcjax.core.annotations import Key
from smcjax.core.compiling import in_trace, is_traced
from smcjax.core.loop import map_from_host, while_from_host
from smcjax.parameters import scales
from smcjax.parameters.space import Space
from smcjax.parameters.transforms import array_library

# On a log or logit scale. A turn of the walk takes two strides to each side.
_STRIDE, _MOST_STRIDES = 1.5, 24
# A change in the log likelihood is clear once it is this, plus so many times the runs' difference.
_CLEAR, _CLEAR_OF_NOISE = 1.0, 2.0
_SURE, _SURE_OF_NOISE = 3.0, 3.0
_LEVEL = 0.3
# A filter that is noisier than the first has collapsed. Its noise is then as large as any gain, and
# no reason to stay near the bound. Above the second, no scale that it gives means anything.
_USELESS, _LOST = 5.0, 50.0
_FIRST_NUMBER = 2**20  # of the walk's random keys, beyond those of the scales


class Survey(NamedTuple):
    """For each coordinate, with the others held.

    Attributes:
        scales: As from `measure_scales`.
        moves, gains: The shift to the highest place that was seen or inferred, and what it gains.
        leaps: That shift, if it leaves a plateau for a gain that noise cannot explain; else 0.
        to_bound: A long shift towards the nearer bound, if the top may be there; else 0.
        at_bound: Whether it surely is: the likelihood is level far around, and then falls.
    """

    scales: jax.Array
    moves: jax.Array
    gains: jax.Array
    leaps: jax.Array
    to_bound: jax.Array
    at_bound: jax.Array


class _Walk(NamedTuple):
    """`inward` is the sign that leads away from the nearer bound. `strides` is -1 off a plateau."""

    probe: scales.Probe
    inward: jax.Array
    level: jax.Array
    strides: jax.Array
    move: jax.Array
    gain: jax.Array
    falls_inward: jax.Array
    falls_outward: jax.Array
    is_level_outward: jax.Array
    is_level_inward: jax.Array
    finished: jax.Array


def survey(
    key: Key, height: Partial, space: Space, position: jax.Array, wanted: ArrayLike = True
) -> Survey:
    """Survey the `wanted` coordinates. `height` is as for `measure_scales`.

    Outside a trace the result holds NumPy's arrays.
    """
    if not (is_traced((key, height, space, position, wanted)) or in_trace()):
        space, (position, wanted) = scales.on_host(space), jax.device_get((position, wanted))
    probes = scales.first_probes(space, position)
    xp, inward = array_library((probes, wanted)), inward_signs(space, position)
    zero, no = xp.zeros_like(position), xp.zeros_like(position, bool)
    finished = probes.finished | xp.logical_not(wanted)
    walks = _Walk(probes, inward, zero, zero - 1, zero, zero, no, no, no, no, finished)
    if space.columns.shape[1] <= scales.MOST_MEASURED:
        heights = Partial(scales.heights_at, key, height)
        walks = map_from_host(Partial(_finish, heights, position), walks)
    return _conclude(walks)


def inward_signs(space: Space, position: jax.Array) -> jax.Array:
    """For each coordinate, the direction that leads away from its nearer bound."""
    xp, values = array_library((space.transform, position)), space.values(position)
    is_low = values - space.transform.low < space.transform.high - values
    return xp.where(is_low, 1, -1).astype(position.dtype)


def _finish(heights: Partial, position: jax.Array, walk: _Walk) -> _Walk:
    most = scales.MAX_TURNS + _MOST_STRIDES // 2
    return while_from_host(Partial(_turn, heights, position), walk, most)


@np.errstate(all="ignore")
def _turn(heights: Partial, position: jax.Array, walk: _Walk) -> _Walk:
    """Both stages call `heights` in one place, so that a trace holds the filter once."""
    xp, probe, dtype = array_library((position, walk)), walk.probe, position.dtype
    reach = probe.limit * (1 + _STRIDE * (walk.strides + np.array([1, 2], dtype)))
    sides = xp.where(walk.falls_inward, 0, reach), xp.where(walk.falls_outward, 0, -reach)
    across = probe.width * np.array([1, -1, 0, 0], dtype)
    shifts = xp.where(probe.finished, walk.inward * xp.concatenate(sides), across)
    walked = _FIRST_NUMBER + probe.coordinate * _MOST_STRIDES + walk.strides.astype(np.int32)
    number = xp.where(probe.finished, walked, probe.coordinate * scales.MAX_TURNS + probe.turn)
    found = heights(scales.along(position, probe.coordinate, shifts), probe.coordinate, number)
    xp = array_library((found, walk))
    stages = _after_strides(walk, shifts, found), _after_probe(walk, found)
    return jax.tree.map(lambda a, b: xp.where(probe.finished, a, b), *stages)


def _after_probe(walk: _Walk, heights: jax.Array) -> _Walk:
    xp, width = array_library((walk, heights)), walk.probe.width
    probe, level = scales.revise(walk.probe, heights), (heights[2] + heights[3]) / 2
    up, down = _rises(heights[:2], level)
    inner, outer = xp.where(walk.inward > 0, up, down), xp.where(walk.inward > 0, down, up)
    clear = _CLEAR + _CLEAR_OF_NOISE * probe.noise
    at_limit = probe.finished & (width >= probe.limit) & xp.isfinite(probe.noise)
    is_lost = probe.finished & xp.isfinite(probe.limit + probe.noise) & (probe.noise > _LOST)
    walks_on = is_lost | (at_limit & ((inner > -clear) | (outer > clear)))
    # The top of the parabola through the three heights, if it is near enough to be trusted.
    slope, bend = (up - down) / 2, xp.maximum(-up - down, 1)
    share, rises = xp.clip(slope / bend, -2, 2), (xp.maximum(up, down) > clear) & ~is_lost
    share = xp.where(walks_on, xp.where(rises, xp.sign(slope), 0), share)
    gain = xp.where(walks_on, xp.maximum(up, down), share * (slope - bend * share / 2))
    is_gain = xp.isfinite(gain) & (share != 0)
    return _Walk(
        probe=probe,
        inward=walk.inward,
        level=level,
        strides=xp.where(walks_on, 0, walk.strides),
        move=xp.where(is_gain, share * width, 0),
        gain=xp.where(is_gain, gain, 0),
        falls_inward=(inner <= -clear) & ~is_lost,
        falls_outward=outer <= -clear,
        is_level_outward=at_limit & (outer > -_LEVEL - _CLEAR_OF_NOISE * probe.noise),
        is_level_inward=walk.is_level_inward,
        finished=probe.finished & ~walks_on,
    )


def _after_strides(walk: _Walk, shifts: jax.Array, heights: jax.Array) -> _Walk:
    xp, rises = array_library((walk, heights)), _rises(heights, walk.level)
    clear, best = _CLEAR + _CLEAR_OF_NOISE * walk.probe.noise, xp.argmax(rises)
    noise = _noise_against(walk, shifts[best])
    is_higher = rises[best] > walk.gain + _CLEAR + _CLEAR_OF_NOISE * noise
    gain, strides = xp.where(is_higher, rises[best], walk.gain), walk.strides + 2
    falls = rises < gain - clear
    falls_inward, falls_outward = walk.falls_inward | falls[1], walk.falls_outward | falls[3]
    is_over = falls_inward & (falls_outward | ~is_higher)
    return walk._replace(
        strides=strides,
        move=xp.where(is_higher, shifts[best], walk.move),
        gain=gain,
        falls_inward=falls_inward,
        falls_outward=falls_outward,
        # A broad top is level at first too, but falls within two strides.
        is_level_outward=walk.is_level_outward & ~(falls[3] & (walk.strides == 0)),
        is_level_inward=walk.is_level_inward | ~(walk.falls_inward | falls[0]),
        finished=is_over | (strides >= _MOST_STRIDES),
    )


def _noise_against(walk: _Walk, move: jax.Array) -> jax.Array:
    xp, noise = array_library((walk, move)), walk.probe.noise
    return xp.where(move * walk.inward > 0, xp.minimum(noise, _USELESS), noise)


def _rises(heights: jax.Array, level: jax.Array) -> jax.Array:
    rises = heights - level
    return array_library(rises).where(rises < np.inf, rises, -np.inf)


@np.errstate(all="ignore")
def _conclude(walks: _Walk) -> Survey:
    xp, probes, noise = array_library(walks), walks.probe, _noise_against(walks, walks.move)
    is_sure = (walks.strides >= 0) & (walks.gain > _SURE + _SURE_OF_NOISE * noise)
    rises_inward = (walks.move * walks.inward > 0) & (walks.gain > _CLEAR)
    is_pressed = walks.is_level_outward & walks.falls_inward & ~rises_inward
    return Survey(
        scales=probes.scale,
        moves=walks.move,
        gains=walks.gain,
        leaps=xp.where(is_sure, walks.move, 0),
        to_bound=xp.where(is_pressed, -2 * _STRIDE * walks.inward * probes.limit, 0),
        at_bound=is_pressed & walks.is_level_inward,
    )

"""Noticing that float32 rounds a model's steps away.

The check is made on the host. Only particles that lie within a few hundred floats of
one another, or data that do, lead to the real test: a trial of the model's step in float64.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from smcjax.core.annotations import Particles, PyTree, Series
from smcjax.core.compiling import enable_x64, in_trace, is_traced
from smcjax.core.errors import USE_FLOAT64, RunWarning, warn_caller
from smcjax.core.partition import Packed
from smcjax.core.pytrees import is_key
from smcjax.model import Model, unwrap
from smcjax.sequential.adapters import as_system

_NUM_TRIALS, _MOST_STEPS = 32, 1000
# In spacings of float32: a spread this small is suspect, and a movement this large is real.
_NARROW, _MOVEMENT = 300, 2
_MOST_LOST = 0.1  # as a share of a step


def warn_if_too_coarse(
    model: Model, y: Series, particles: Particles | None = None, seen: ArrayLike | None = None
) -> bool:
    """Warn if rounding to float32 takes much of the model's steps, and say whether it does.

    `particles` are those after the last row of `y`, which is the last of `seen` observations.
    Without them, the model's first draws are tried, and only if the data are far from zero. Under
    a trace it says nothing.
    """
    suspects = jax.tree.leaves(y if particles is None else particles)
    if is_traced(suspects) or not any(map(_is_narrow, suspects)):
        return False
    packed = Packed.of(as_system(model))
    if is_traced((packed, y, seen)) or in_trace():
        return False
    length = len(jax.tree.leaves(y)[0]) if seen is None else int(np.asarray(seen))
    has_steps = length > 1 or seen is not None
    if particles is None and not has_steps:  # one row is always narrow
        return False
    before = jax.tree.map(_some, _first_draws(packed) if particles is None else particles)
    last_row = jax.tree.map(lambda leaf: np.asarray(leaf)[-1], y)
    count = min(length, _MOST_STEPS)
    with enable_x64():
        wide, *inputs = jax.tree.map(_widen, (packed, before, last_row))
        try:
            trials = jax.device_get(
                _try_steps(wide, *inputs, length - 1, count) if has_steps else [_first_draws(wide)]
            )
        except Exception:  # a model that names its own float type cannot be tried, but can run
            return False
    parts = zip(jax.tree.leaves_with_path(before), *map(jax.tree.leaves, trials), strict=True)
    for (path, start), trial, *later in parts:
        if start.dtype != np.float32:
            continue
        if found := _lost_step(start, trial, later[0], count) if has_steps else _lost_spread(trial):
            lost = "steps" if has_steps else "first draws' differences"
            message = (
                f"float32 cannot hold this {type(unwrap(model)).__name__}: the state"
                f"{jax.tree_util.keystr(path)} is near {found[0]:.3g}, where floats are "
                f"{np.spacing(np.float32(abs(found[0]))):.2g} apart, so its {lost} of about "
                f"{found[1]:.2g} are rounded away. Measure it from an origin near that value, or "
                f"{USE_FLOAT64}."
            )
            warn_caller(RunWarning(message))
            return True
    return False


def has_stalled(before: Particles, after: Particles) -> bool:
    """Whether some part of the states stayed within a few hundred floats over one step."""
    if is_traced((before, after)):
        return False
    pairs = zip(jax.tree.leaves(before), jax.tree.leaves(after), strict=True)
    reals = [pair for pair in pairs if pair[0].dtype == np.float32]
    return any(_is_narrow(np.concatenate([_some(old), _some(new)])) for old, new in reals)


def _some(rows: Any) -> Any:
    if not getattr(rows, "is_fully_addressable", True):  # spread over several hosts
        rows = rows.addressable_shards[0].data
    step = max(len(rows) // _NUM_TRIALS, 1)
    return rows[::step] if is_key(rows) else np.asarray(rows)[::step]


def _is_narrow(rows: jax.Array | np.ndarray) -> bool:
    if rows.dtype != np.float32:
        return False
    values = _some(rows)
    high, low = np.fmax.reduce(values), np.fmin.reduce(values)
    with np.errstate(invalid="ignore", over="ignore"):
        return bool(np.any((high - low < 4 * _NARROW * np.spacing(abs(high))) & (high != 0)))


def _widen(leaf: PyTree) -> PyTree:
    if getattr(leaf, "dtype", None) == np.float32:
        return np.asarray(leaf, np.float64)
    # JAX remembers the float32 form of an array that a live program closes over, but not a copy's.
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


@jax.jit
def _first_draws(packed: Packed) -> Particles:
    return jax.vmap(packed.unpack().init)(jax.random.split(jax.random.key(0), _NUM_TRIALS))


@jax.jit
def _try_steps(
    packed: Packed, particles: Particles, y: PyTree, t: int, count: int
) -> tuple[Particles, Particles]:
    """The particles after one more step like the last, and after `count` of them."""

    def step(i: jax.Array, carry: tuple[Particles, Particles]) -> tuple[Particles, Particles]:
        def extend(key: jax.Array, x: PyTree) -> PyTree:
            new = packed.unpack().extend(key, x, y, jnp.int32(t)).stream
            return jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), new, x)

        size = len(jax.tree.leaves(particles)[0])
        moved = jax.vmap(extend)(jax.random.split(jax.random.key(i), size), carry[1])
        return lax.cond(i == 0, lambda: moved, lambda: carry[0]), moved

    return lax.fori_loop(0, count, step, (particles, particles))


def _lost_step(
    start: np.ndarray, next_step: np.ndarray, much_later: np.ndarray, count: int
) -> tuple[float, float] | None:
    """The value and the step of a component that moves, but by too little for float32."""

    def size(values: np.ndarray) -> np.ndarray:
        return np.sqrt(np.mean(values**2, axis=0)).ravel()

    with np.errstate(all="ignore"):
        step, error = size(next_step - start), size(next_step.astype(np.float32) - next_step)
        spacing = size(np.spacing(start).astype(float))
        movement = size(much_later - start) / spacing
        # A part that stands still for one step and then strides on loses nothing.
        is_lost = (
            (error > _MOST_LOST * step) & (movement > _MOVEMENT) & (movement < count * _NARROW)
        )
    if not is_lost.any():
        return None
    component = is_lost.argmax()
    return float(start[0].ravel()[component]), float(step[component])


def _lost_spread(draws: np.ndarray) -> tuple[float, float] | None:
    """The value and the spread of a component whose first draws differ by too little."""
    draws = draws.reshape(len(draws), -1)
    with np.errstate(all="ignore"):
        spread, spacing = draws.std(axis=0), np.spacing(abs(draws[0]).astype(np.float32))
        is_lost = (np.ptp(draws, axis=0) > 0) & (spread < spacing)
    component = is_lost.argmax()
    return (float(draws[0, component]), float(spread[component])) if is_lost.any() else None

"""Two ways to one result: one that suits a CPU, and one that suits a GPU.

A CPU runs a short loop as one native kernel and pays little for a branch. A GPU pays a launch for
every turn and waits for the host at a branch, so it would rather do needless work side by side.
"""

import os
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from smcjax.core.annotations import PyTree
from smcjax.core.pytrees import select

FORCING_VARIABLE = "SMCJAX_PATHS"

_Output = TypeVar("_Output")
_State = TypeVar("_State")


def by_platform(
    *arguments: PyTree, cpu: Callable[..., _Output], gpu: Callable[..., _Output]
) -> _Output:
    """`cpu(*arguments)` or `gpu(*arguments)`, by the device that the program is compiled for.

    Under `jit` both are traced, and have to return the same shapes and types. Only one is
    compiled. If the environment variable SMCJAX_PATHS is "cpu" or "gpu", that one runs anywhere.

    >>> in_turn = lambda x: jax.lax.scan(lambda total, item: (total + item,) * 2, 0.0, x)[1]
    >>> by_platform(jnp.ones(3), cpu=in_turn, gpu=jnp.cumsum).tolist()
    [1.0, 2.0, 3.0]
    """
    if (paths := known_paths()) is None:
        return lax.platform_dependent(*arguments, cpu=cpu, default=gpu)
    return (cpu if paths == "cpu" else gpu)(*arguments)


def known_paths() -> str | None:
    """The paths that will run, "cpu" or "gpu". Inside `jit` only forced ones are known."""
    if forced := forced_paths():
        return forced
    # Inside `jit` even a constant is traced. Outside, it lies on the device that will run.
    if isinstance(constant := jax.device_put(False), jax.core.Tracer):
        return None
    return "cpu" if next(iter(constant.devices())).platform == "cpu" else "gpu"


def forced_paths() -> str | None:
    """The paths that the environment asks for on any device, by which a CPU tests a GPU's code."""
    forced = os.environ.get(FORCING_VARIABLE) or None
    if forced not in (None, "cpu", "gpu"):
        raise ValueError(f"{FORCING_VARIABLE} must be cpu or gpu, or unset; got {forced!r}.")
    return forced


def size_by_platform(*, cpu: int, gpu: int) -> int:
    """One of two sizes of an array. A shape is needed to trace, so the default device decides."""
    return cpu if (forced_paths() or jax.default_backend()) == "cpu" else gpu


def if_wanted(wanted: jax.Array, change: Callable[[_State], _State], value: _State) -> _State:
    """`change(value)` or `value`. Unlike a branch, `vmap` skips it if no member wants it."""
    return lax.while_loop(
        lambda carry: carry[0], lambda carry: (jnp.bool(False), change(carry[1])), (wanted, value)
    )[1]


def bounded_for(
    first: jax.Array,
    stop: jax.Array,
    body: Callable[[jax.Array, _State], _State],
    state: _State,
    *,
    within: range,
) -> _State:
    """`lax.fori_loop`. A GPU goes through the known range `within`, and skips unwanted turns."""
    body = jax.jit(body)  # traced once for both platforms

    def unless_spare(turn: jax.Array, state: _State) -> _State:
        return lax.cond((first <= turn) & (turn < stop), body, lambda _, same: same, turn, state)

    turns = jnp.arange(within.start, within.stop, dtype=jnp.int32)
    return by_platform(
        state,
        cpu=lambda state: lax.fori_loop(jnp.int32(first), jnp.int32(stop), body, state),
        gpu=lambda state: lax.scan(lambda s, turn: (unless_spare(turn, s), None), state, turns)[0],
    )


def bounded_while(
    unfinished: Callable[[_State], jax.Array],
    advance: Callable[[_State], _State],
    state: _State,
    *,
    max_turns: int,
) -> _State:
    """`lax.while_loop` for a loop that ends within `max_turns`, which is its length on a GPU."""
    advance = jax.jit(advance)

    def unless_spare(state: _State, _: None) -> tuple[_State, None]:
        return lax.cond(unfinished(state), advance, lambda same: same, state), None

    return by_platform(
        state,
        cpu=lambda state: lax.while_loop(unfinished, advance, state),
        gpu=lambda state: lax.scan(unless_spare, state, length=max_turns)[0],
    )


def while_in_rounds(
    unfinished: Callable[[_State], jax.Array],
    advance: Callable[[_State], _State],
    state: _State,
    *,
    rounds: int,
) -> _State:
    """`lax.while_loop`, in which a GPU takes `rounds` turns for each wait, and drops any extra."""
    advance = jax.jit(advance)

    def several(state: _State) -> _State:
        return lax.fori_loop(0, rounds, lambda _, s: select(unfinished(s), advance(s), s), state)

    return by_platform(
        state,
        cpu=lambda state: lax.while_loop(unfinished, advance, state),
        gpu=lambda state: lax.while_loop(unfinished, several, state),
    )

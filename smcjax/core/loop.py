"""The one driver of long loops: a `lax.scan`, or the same steps in pieces that the host can see."""

import functools
import operator
import time
from collections.abc import Callable, Mapping
from typing import Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from smcjax.core.annotations import PyTree, Scalar
from smcjax.core.compiling import is_traced, light_jit
from smcjax.core.platforms import bounded_while, by_platform, forced_paths
from smcjax.core.pytrees import select

_SECONDS_PER_PIECE = 0.5
_LONGEST_BLOCK = 32

Keep: TypeAlias = Callable[[PyTree, PyTree], PyTree]
"""From a new value and the old one, the new one, unless the turn of `repeat` is a spare one."""


class Progress(Protocol):
    """What a long call takes as `progress=`: any function of the steps done and the total.

    >>> def show(done, total):
    ...     print(f"{done / total:.0%}")
    """

    def __call__(self, done: int, total: int, /) -> object: ...


class Checkpoint(Protocol):
    """Where a loop keeps its state, so that a later process can go on from it.

    `smcjax.experiments.FileCheckpoint` is one. This one keeps it in memory:

    >>> class Memory:
    ...     saved = None
    ...     def load(self, template):
    ...         return self.saved
    ...     def save(self, done, total, state):
    ...         self.saved = done, jax.tree.map(jnp.copy, state)
    """

    def load(self, template: PyTree) -> tuple[int, PyTree] | None:
        """The steps done and the state, with the structure of `template`; None at a first run."""

    def save(self, done: int, total: int, state: PyTree) -> None:
        """Offered after every piece. The store may skip offers, but for the last."""


def run_loop(
    step: Partial,
    state: PyTree,
    length: int,
    progress: Progress | None = None,
    checkpoint: Checkpoint | None = None,
    compiler_options: Mapping[str, bool | int] | None = None,
    from_host: bool = False,
) -> tuple[PyTree, PyTree]:
    """Run `state, output = step(state, i)` for i < length, and stack the outputs.

    `step` is a `Partial` of a module-level function, so that its compiled program is reused for
    new arguments. With `progress` or `checkpoint` the host regains control about twice a second,
    which needs no callback in the compiled code, and the result is the same. XLA's
    `compiler_options` apply outside a trace, where the loop is a program of its own.

    `from_host` is for a costly step that only calls compiled programs. Outside a trace they are
    then called from Python, so that several loops share them and each compiles once.
    """
    traced = is_traced((step, state))
    from_host = from_host and not traced
    scan, advance = _programs(() if traced else tuple((compiler_options or {}).items()))
    if progress is None and checkpoint is None:
        return (_scan_from_host if from_host else scan)(step, state, length)
    if traced:
        require_unwatched(progress, checkpoint)
    if from_host:
        carry, advance = _allocate_on_host(step, state, length), _advance_from_host
    else:
        carry = _allocate(step, state, length)
    # A GPU queues blocks of a known length, so that the host waits only at the end of a piece.
    # The fresh carry tells the device, since a checkpoint may hand back NumPy arrays.
    in_blocks = not from_host and takes_gpu_paths(carry)
    done, carry = load_checkpoint(checkpoint, carry)
    block = _block_length(length - done) if in_blocks else None

    def advance_piece(carry: PyTree, first: int, stop: int) -> PyTree:
        for start in range(first, stop, block or length):
            carry = advance(step, carry, start, stop, block)
        return carry

    return run_in_pieces(advance_piece, carry, range(done, length), progress, checkpoint, block)


def require_unwatched(progress: Progress | None, checkpoint: Checkpoint | None) -> None:
    """Refuse what a traced loop cannot do."""
    if progress is not None or checkpoint is not None:
        raise ValueError("progress and checkpoint cannot be used inside jit, vmap or grad.")


def load_checkpoint(checkpoint: Checkpoint | None, fresh: PyTree) -> tuple[int, PyTree]:
    """The steps done and the state after them, which is `fresh` at a first run."""
    saved = None if checkpoint is None else checkpoint.load(fresh)
    return (0, fresh) if saved is None else saved


def run_in_pieces(
    advance: Callable[[PyTree, int, int], PyTree],
    carry: PyTree,
    steps: range,
    progress: Progress | None,
    checkpoint: Checkpoint | None,
    block: int | None,
) -> PyTree:
    """`carry = advance(carry, start, stop)` over the steps, with a report after each piece.

    A piece takes about half a second, and is a whole number of blocks unless it is the last.
    """
    done, length, piece = steps.start, steps.stop, 1
    if progress is None and checkpoint is None:
        return advance(carry, done, length)
    while done < length:
        started = time.perf_counter()
        stop = min(done + piece + -piece % (block or 1), length)
        carry, done = jax.block_until_ready(advance(carry, done, stop)), stop
        piece = _next_piece(piece, time.perf_counter() - started, length)
        if checkpoint is not None:
            checkpoint.save(done, length, carry)
        if progress is not None:
            progress(done, length)
    return carry


def map_from_host(function: Partial, rows: PyTree) -> PyTree:
    """`lax.map` for a function such as a step of `run_loop(from_host=True)`."""
    if is_traced((function, rows)):
        return lax.map(function, rows)
    on_host = all(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(rows))
    each = _unstack(rows) if on_host else _unstack_on_device(rows)
    return _stack([function(row) for row in each])


def while_from_host(step: Partial, state: PyTree, max_turns: int) -> PyTree:
    """Likewise, `state = step(state)` until `state.finished`, which is within `max_turns`."""
    if is_traced((step, state)):
        return bounded_while(lambda s: ~s.finished, lambda s: step(s), state, max_turns=max_turns)
    while not state.finished:
        state = step(state)
    return state


def repeat(
    body: Callable[[Scalar, PyTree, Keep], PyTree], carry: PyTree, count: Scalar, most: int
) -> PyTree:
    """`carry = body(i, carry, keep)` for i < count, where a GPU takes `most` turns all the same.

    It would wait for the host at every turn of a loop of unknown length. The body undoes a spare
    turn by `keep(new, old)`, which on a CPU compiles to nothing.
    """

    def turn(i: Scalar, carry: PyTree) -> PyTree:
        is_live = by_platform(cpu=lambda: jnp.bool_(True), gpu=lambda: i < count)
        return body(i, carry, functools.partial(select, is_live))

    turns = by_platform(cpu=lambda: count, gpu=lambda: jnp.int32(most))
    return lax.fori_loop(jnp.int32(0), turns, turn, carry)


def half_of(progress: Progress | None, half: int) -> Progress | None:
    """`progress` for the first (0) or the second (1) of two loops of one length."""
    if progress is None:
        return None
    return lambda done, total: progress(half * total + done, 2 * total)


def takes_gpu_paths(carry: PyTree) -> bool:
    """Whether a loop on these arrays runs the code for a GPU."""
    arrays = [leaf for leaf in jax.tree.leaves(carry) if isinstance(leaf, jax.Array)]
    platforms = {device.platform for array in arrays for device in array.devices()}
    return forced_paths() == "gpu" if forced_paths() else platforms != {"cpu"}


def _block_length(steps: int) -> int:
    """A divisor of the steps, so that one program serves, and at most a hundredth of them."""
    longest = min(max(steps // 100, 1), _LONGEST_BLOCK)
    return max(length for length in range(1, longest + 1) if steps % length == 0)


def _next_piece(piece: int, seconds: float, length: int) -> int:
    if jax.process_count() > 1:  # hosts have to cut the loop alike, so no clock may decide
        return max(1, length // 100)
    return max(1, int(piece * min(_SECONDS_PER_PIECE / max(seconds, 1e-6), 8.0)))


@functools.cache
def _programs(options: tuple[tuple[str, bool | int], ...]) -> tuple[Callable, Callable]:
    jit = functools.partial(jax.jit, compiler_options=dict(options) or None)
    advance = jit(_advance, static_argnames="block", donate_argnames="carry")
    return jit(_scan, static_argnames="length"), advance


def _scan(step: Partial, state: PyTree, length: int) -> tuple[PyTree, PyTree]:
    def counted(carry: PyTree, _: None) -> tuple[PyTree, PyTree]:
        state, output = step(*carry)
        return (state, carry[1] + 1), output

    # XLA merges this counter with the loop's own, where reading a row of indices is a kernel.
    (state, _), outputs = lax.scan(counted, (state, jnp.int32(0)), length=length)
    return state, outputs


@functools.partial(jax.jit, static_argnames="length")
def _allocate(step: Partial, state: PyTree, length: int) -> tuple[PyTree, PyTree]:
    _, outputs = jax.eval_shape(functools.partial(_scan, length=length), step, state)
    return state, jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), outputs)


def _advance(step: Partial, carry: PyTree, start: int, stop: int, block: int | None) -> PyTree:
    """The steps from `start` to `stop`, or a `block` of them."""

    def advance_one(turn: jax.Array, carry: PyTree) -> PyTree:
        i = jnp.int32(start) + turn
        state, output = step(carry[0], i)
        return state, jax.tree.map(lambda rows, row: rows.at[i].set(row), carry[1], output)

    return lax.fori_loop(jnp.int32(0), jnp.int32(block or stop - start), advance_one, carry)


def _scan_from_host(step: Partial, state: PyTree, length: int) -> tuple[PyTree, PyTree]:
    state, outputs = _steps_from_host(step, state, 0, length)
    return state, jax.device_put(outputs)


def _allocate_on_host(step: Partial, state: PyTree, length: int) -> tuple[PyTree, PyTree]:
    _, outputs = jax.eval_shape(functools.partial(_scan, length=length), step, state)
    return state, jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), outputs)


def _advance_from_host(step: Partial, carry: PyTree, start: int, stop: int, _: None) -> PyTree:
    state, outputs = _steps_from_host(step, carry[0], start, stop)

    def put(rows: np.ndarray, new: np.ndarray) -> np.ndarray:
        return np.concatenate([rows[:start], new, rows[stop:]])

    return state, jax.tree.map(put, jax.device_get(carry[1]), outputs)


def _steps_from_host(step: Partial, state: PyTree, start: int, stop: int) -> tuple[PyTree, PyTree]:
    outputs = []
    for index in np.arange(start, stop, dtype=np.int32):
        state, output = step(state, index)
        outputs.append(output)
    return state, _stack(outputs)


def _stack(rows: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *rows)


def _unstack(rows: PyTree) -> list[PyTree]:
    count = len(jax.tree.leaves(rows)[0])
    return [jax.tree.map(operator.itemgetter(i), rows) for i in range(count)]


_unstack_on_device = light_jit(_unstack)

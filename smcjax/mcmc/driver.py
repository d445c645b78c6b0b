"""The one driver of Markov chains: warm-up, thinning, acceptance, failure, progress and resuming.

Outside a trace it calls one compiled block of iterations again and again, and gathers the draws in
NumPy, so no program depends on the length of the run. Under a trace the same iterations are one
scan.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from smcjax.core.annotations import Key, PyTree
from smcjax.core.compiling import is_traced, jit_with
from smcjax.core.keys import draw_seeds, key_at
from smcjax.core.loop import (
    Checkpoint,
    Progress,
    load_checkpoint,
    require_unwatched,
    run_in_pieces,
    run_loop,
    takes_gpu_paths,
)
from smcjax.core.pytrees import is_key, pytree, select, static
from smcjax.core.refusals import refuse_gradient
from smcjax.core.status import Status, first_failure
from smcjax.mcmc.kernel import Clock, Kernel, Transition

# A block holds at most so many draws and bytes, after which the host takes them.
_BLOCK_DRAWS, _BLOCK_BYTES = 1024, 2**22
# A GPU would wait for the host at every turn of a loop of unknown length.
_GPU_ITERATIONS = 16

CompilerOptions: TypeAlias = Callable[[], Mapping[str, bool | int]]


class ChainState(NamedTuple):
    """The chains between iterations. A failure counts from the end of warm-up."""

    kernel: PyTree
    seed: jax.Array
    iteration: jax.Array
    status: jax.Array
    failed_at: jax.Array


class Run(NamedTuple):
    """The chains, their draws (chains, samples, ...), and the sums of their accepted shares."""

    state: ChainState
    draws: PyTree
    accepted: dict[str, Any]


class Sample(NamedTuple):
    """A finished run. Outside a trace the draws and the rates are NumPy arrays."""

    state: ChainState
    draws: PyTree
    acceptance_rates: dict[str, Any]


@pytree
class Chains:
    """A kernel on its target. `num_warmup` and `thin` count iterations, and are not compiled in.

    `call` is the function that the user called. `init_options` and `step_options` give XLA's
    options for the two programs of a run.
    """

    kernel: Kernel[Any, Transition]
    target: PyTree
    num_warmup: ArrayLike
    thin: ArrayLike
    num_chains: int = static()
    call: str = static()
    init_options: CompilerOptions = static(default=dict)
    step_options: CompilerOptions = static(default=dict)

    def init(self, key: Key) -> ChainState:
        """The chains before the first iteration."""
        chains, plain = self._guarded(), _program(_init, dict)
        if _trace(self.call, functools.partial(plain, chains, key))[1]:  # no options under a trace
            return plain(chains, key)
        return _program(_init, self.init_options)(chains, key)

    def step(self, state: ChainState) -> tuple[ChainState, Transition]:
        """One iteration of every chain."""
        return _step(self._guarded(), state)

    def is_traced(self, state: ChainState) -> bool:
        """Whether an iteration reads a traced value, so that the host cannot see its outcome."""
        return _Outline.of(self, state).is_traced

    def try_step(self, state: ChainState) -> ChainState:
        """The state after `step`, from the program of `run`, so that a pilot compiles nothing."""
        outline = _Outline.of(self, state)
        if outline.is_traced:
            return self.step(state)[0]
        run = Run(state, None, outline.no_acceptances())
        stop, turns = np.int32(np.asarray(state.iteration) + 1), 1 if outline.turns else None
        return _advance(self, run, stop, outline.rows, turns).state

    def run(
        self,
        state: ChainState,
        num_samples: int,
        progress: Progress | None = None,
        checkpoint: Checkpoint | None = None,
        *,
        stride: int = 1,
        stores_schedule: bool = True,
    ) -> Sample:
        """Warm up, and then keep every `thin`-th iteration until there are `num_samples`.

        `progress` and `checkpoint` count `stride` iterations as one. A checkpoint holds a `Run`
        and, if `stores_schedule`, the warm-up and thinning, so that a change in them is refused.
        """
        schedule = np.array([self.num_warmup, self.thin], np.int32)
        kept = num_samples * int(schedule[1])
        length, outline = int(schedule[0]) + kept, _Outline.of(self, state)
        if length >= 2**31:
            raise ValueError(f"A chain of {length:,} iterations is too long: the limit is 2**31.")
        xp = jnp if outline.is_traced else np
        run = Run(state, outline.no_draws(xp, num_samples), outline.no_acceptances())
        if outline.is_traced:
            require_unwatched(progress, checkpoint)
            run, _ = run_loop(Partial(_record_in_scan, self._guarded()), run, length)
        else:
            done, carry = load_checkpoint(checkpoint, (run, schedule if stores_schedule else None))
            if done:
                carry = _resumed(carry[0], carry[1], schedule, length)
            advance = functools.partial(_advance_on_host, self, outline, stride)
            steps = range(done, length // stride)
            run, _ = run_in_pieces(advance, carry, steps, progress, checkpoint, outline.turns)
        rates = {move: xp.asarray(total) / kept for move, total in run.accepted.items()}
        return Sample(run.state, _with_keys(run.draws), rates)

    def _guarded(self) -> "Chains":
        return refuse_gradient(self.call, self)


def on_device(result: PyTree) -> PyTree:
    """A result that was put together in NumPy, with JAX arrays. This compiles nothing."""
    return jax.tree.map(lambda x: jax.device_put(x) if isinstance(x, np.ndarray) else x, result)


class _Outline(NamedTuple):
    """The shapes of an iteration's draws and acceptances, and how to run it.

    A block has `rows` draws. On a GPU it takes `turns` iterations, and undoes any spare ones.
    """

    draws: PyTree
    accepted: dict[str, jax.ShapeDtypeStruct]
    is_traced: bool
    rows: int
    turns: int | None

    @classmethod
    def of(cls, chains: Chains, state: ChainState) -> "_Outline":
        def outputs() -> tuple[PyTree, dict[str, jax.Array]]:
            transition = _step(chains, state)[1]
            return _without_keys(transition.draws), transition.accepted

        (draws, accepted), reads_tracer = _trace(chains.call, outputs)
        if reads_tracer or is_traced((chains, state)):
            return cls(draws, accepted, True, 0, None)
        if takes_gpu_paths(state):
            return cls(draws, accepted, False, _GPU_ITERATIONS, _GPU_ITERATIONS)
        size = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(draws))
        rows = min(max(_BLOCK_BYTES // max(size, 1), 1), _BLOCK_DRAWS)
        return cls(draws, accepted, False, rows, None)

    def no_draws(self, xp: Any, count: int) -> PyTree:
        return _blank_rows(xp, self.draws, count)

    def no_acceptances(self) -> dict[str, jax.Array]:
        return on_device({k: np.zeros(x.shape, x.dtype) for k, x in self.accepted.items()})


def _trace(call: str, function: Callable[[], PyTree]) -> tuple[PyTree, bool]:
    """The shapes of the result, and whether a traced value is read, however deep in a closure."""
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)()
    return shapes, is_traced(refuse_gradient(call, list(filter(is_traced, jaxpr.consts))))


@functools.cache
def _program(function: Callable, options: CompilerOptions, *static_argnums: int) -> Callable:
    return jit_with(options, function, static_argnums)


def _init(chains: Chains, key: Key) -> ChainState:
    (first, later), healthy = draw_seeds(key, 2), jnp.zeros(chains.num_chains, jnp.int32)
    kernel = chains.kernel.init(key_at(first), chains.target, chains.num_chains)
    return ChainState(kernel, later, jnp.int32(0), healthy, healthy - 1)


@jax.jit
def _step(chains: Chains, state: ChainState) -> tuple[ChainState, Transition]:
    clock = Clock(state.iteration, jnp.asarray(chains.num_warmup))
    key = key_at(state.seed, state.iteration)
    kernel, transition = chains.kernel.step(key, state.kernel, chains.target, clock)
    status = jnp.where(clock.in_warmup, Status.OK, transition.status)
    failure = first_failure(state.status, state.failed_at, status, transition.failed_at)
    return ChainState(kernel, state.seed, state.iteration + 1, *failure), transition


def _record(chains: Chains, run: Run, first_row: ArrayLike) -> Run:
    """One iteration. `run.draws` hold the rows from `first_row` on."""
    kept = run.state.iteration - chains.num_warmup
    state, transition = _step(chains, run.state)
    # Every iteration writes, and the last to write a row is the one kept.
    row = lax.div(jnp.maximum(kept, 0), chains.thin) - first_row
    draws = jax.tree.map(
        lambda rows, draw: lax.dynamic_update_index_in_dim(rows, draw, row, 1),
        run.draws,
        _without_keys(transition.draws),
    )
    accepted = {
        move: run.accepted[move] + jnp.where(kept >= 0, share, 0.0)
        for move, share in transition.accepted.items()
    }
    return Run(state, draws, accepted)


def _record_in_scan(chains: Chains, run: Run, _: jax.Array) -> tuple[Run, None]:
    return _record(chains, run, 0), None


def _block(chains: Chains, run: Run, stop: jax.Array, rows: int, turns: int | None) -> Run:
    """The iterations up to `stop`, and the draws that they complete."""
    start = run.state.iteration
    first_row = lax.div(jnp.maximum(start - chains.num_warmup, 0), chains.thin)
    shapes = jax.eval_shape(lambda: _without_keys(_step(chains, run.state)[1].draws))
    # One more row takes the writes of a draw that is left unfinished.
    run = run._replace(draws=_blank_rows(jnp, shapes, rows + 1))
    if turns is None:
        return lax.fori_loop(start, stop, lambda _, run: _record(chains, run, first_row), run)

    def unless_spare(_: int, old: Run) -> Run:
        new = _record(chains, old, first_row)
        state, accepted = select(
            old.state.iteration < stop, (new.state, new.accepted), (old.state, old.accepted)
        )
        return Run(state, new.draws, accepted)

    return lax.fori_loop(0, turns, unless_spare, run)


def _advance(chains: Chains, run: Run, stop: np.int32, rows: int, turns: int | None) -> Run:
    return _program(_block, chains.step_options, 3, 4)(chains, run, stop, rows, turns)


def _advance_on_host(
    chains: Chains, outline: _Outline, stride: int, carry: tuple[Run, Any], start: int, stop: int
) -> tuple[Run, Any]:
    (run, schedule), start, stop = carry, start * stride, stop * stride
    warmup, thin = np.array([chains.num_warmup, chains.thin]).tolist()
    draws, waiting = jax.tree.leaves(run.draws), []

    def collect(block: PyTree, first: int, last: int) -> None:
        for rows, new in zip(draws, jax.tree.leaves(block), strict=True):
            rows[:, first:last] = np.asarray(new)[:, : last - first]

    while start < stop:
        first = max(start - warmup, 0) // thin
        end = start + outline.turns if outline.turns else warmup + (first + outline.rows) * thin
        start = min(end, stop)
        block = _advance(
            chains, run._replace(draws=None), np.int32(start), outline.rows, outline.turns
        )
        run = block._replace(draws=run.draws)
        if (last := max(start - warmup, 0) // thin) > first:
            waiting.append((block.draws, first, last))
        # The device works on one block while the host copies the one before.
        if len(waiting) > 1:
            collect(*waiting.pop(0))
    for arguments in waiting:
        collect(*arguments)
    return run, schedule


def _resumed(run: Run, stored: Any, schedule: np.ndarray, length: int) -> tuple[Run, Any]:
    is_changed = stored is not None and not np.array_equal(stored, schedule)
    if is_changed or np.asarray(run.state.iteration) > length:
        raise ValueError(
            "The checkpoint is of a run with another num_warmup or thin. Use the same ones, or "
            "start a new checkpoint."
        )
    draws = jax.tree.map(np.array, run.draws)  # a copy, since the run writes into it
    return Run(on_device(run.state), draws, on_device(run.accepted)), stored


def _blank_rows(xp: Any, shapes: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda x: xp.zeros((x.shape[0], count, *x.shape[1:]), x.dtype), shapes)


@pytree
class _KeyWords:
    """Random keys among a model's states, in a form that NumPy can hold."""

    words: jax.Array
    implementation: Any = static()


def _without_keys(draws: PyTree) -> PyTree:
    def plain(x: jax.Array) -> PyTree:
        return _KeyWords(jax.random.key_data(x), jax.random.key_impl(x)) if is_key(x) else x

    return jax.tree.map(plain, draws)


def _with_keys(draws: PyTree) -> PyTree:
    def is_words(node: object) -> bool:
        return isinstance(node, _KeyWords)

    def wrapped(x: PyTree) -> PyTree:
        return jax.random.wrap_key_data(x.words, impl=x.implementation) if is_words(x) else x

    return jax.tree.map(wrapped, draws, is_leaf=is_words)

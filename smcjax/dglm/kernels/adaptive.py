"""The default kernel: blocks of a tuned length, and joint moves of the parameters and the path."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from smcjax.core.annotations import Key
from smcjax.core.inputs import concrete, require_count
from smcjax.core.metropolis import accepts_at, log_ratio
from smcjax.core.platforms import bounded_for, by_platform
from smcjax.core.pytrees import pytree, select, take
from smcjax.dglm.filtering.passes import running_sums
from smcjax.dglm.kernels.base import Clock, Draw, Kernel, ObservedModel
from smcjax.dglm.kernels.reduction import Reduction
from smcjax.dglm.kernels.whitening import (
    Given,
    Noise,
    Path,
    Whitening,
    fit_sites,
    pin,
    unroll,
    whiten,
)
from smcjax.mcmc.walk import Moments, Walk

_BLOCK_ACCEPTANCE = 0.7
_REFRESH_ACCEPTANCE = 0.4
_JUMPS_WANTED = 0.7  # accepted in an iteration
_FIRST_BLOCK_LENGTH = 100
_REFITS = 0.85 / 1.6 ** np.arange(32)  # as shares of the warm-up
NEWTON_STEPS, NEWTON_DAMPING = 25, 0.7


class Chain(NamedTuple):
    """The parameters and z, and what follows from them."""

    coordinates: jax.Array
    white: Noise
    whitening: Whitening
    path: Path


class Tuning(NamedTuple):
    """What the chains share. `mean` and `deviation` say where η lies, and so fix the sites."""

    mean: jax.Array
    deviation: jax.Array
    walk: Walk
    log_block_length: jax.Array
    log_refresh: jax.Array


class Window(NamedTuple):
    """The draws since the last refit. The sums are of η less the tuning's mean."""

    size: jax.Array
    total: jax.Array
    total_square: jax.Array
    parameters: Moments


class State(NamedTuple):
    """What `Adaptive` carries."""

    chains: Chain
    tuning: Tuning
    window: Window


class Random(NamedTuple):
    """Standard normal and uniform numbers for some moves, each (moves, chains, count)."""

    normals: jax.Array
    uniforms: jax.Array


@pytree
class Adaptive(Kernel):
    """CUBS for long series and weakly known variances, tuned in warm-up.

    The path is held as the normal numbers z that generate it under the Gaussian proposal, whose
    likelihood terms start at the mode and are refitted to the draws. Components without
    disturbances are carried as regressors. An iteration has three kinds of Metropolis move:

    - "parameters": new parameters with z kept, so that the path follows them;
    - "states": a new draw of every block between knots, each accepted on its own;
    - "refresh": a Crank-Nicolson step of the initial state with the static coefficients, or of one
      disturbance at all times, which moves the slow states that knots pin down.

    Attributes:
        block_length: The distance between knots, at least 2, and raised to the number of states
            that move. By default it is tuned so that 70% of blocks are accepted. With T or more,
            the path is proposed whole.

    >>> kernel = Adaptive(block_length=50)
    """

    block_length: ArrayLike | None = None

    def validate(self, target: ObservedModel) -> None:
        if self.block_length is not None and (known := concrete(self.block_length)) is not None:
            require_count("block_length", known.tolist(), 2)

    def init(self, key: Key, target: ObservedModel, num_chains: int) -> State:
        reduction, length = target.reduced, len(target.y)
        centre, coordinates = target.start(key, num_chains)
        span = _FIRST_BLOCK_LENGTH if self.block_length is None else self.block_length
        tuning = Tuning(
            jnp.asarray(reduction.guess),
            jnp.zeros(length),
            Walk.about(centre),
            jnp.log(jnp.asarray(span, float)),
            jnp.zeros(len(_refresh_groups(reduction))),
        )
        # The first refits fill in the rest.
        chain = _blank_chain(reduction, coordinates[0])
        chains = jax.tree.map(lambda x: jnp.broadcast_to(x, (num_chains, *x.shape)), chain)
        window = _empty_window(length, coordinates)
        state = State(chains._replace(coordinates=coordinates), tuning, window)
        # A CPU leaves those to the first iteration, and so compiles the refit only once.
        if reduction.cpu_only:
            return state
        return by_platform(state, reduction, cpu=lambda state, _: state, gpu=_find_mode)

    def step(
        self, key: Key, state: State, target: ObservedModel, clock: Clock
    ) -> tuple[State, Draw]:
        reduction = target.reduced
        for_parameters, for_states = _draw_random(key, state, reduction)
        state, share = _move_parameters(for_parameters, state, reduction, clock)
        state, shares, faults = self._move_states(for_states, state, reduction, clock)
        accepted = {"parameters": share} if target.model.priors else {}
        accepted |= {"states": shares[0], "refresh": shares[1]}
        coordinates, _, _, path = state.chains
        return state._replace(window=_observe(state)), Draw(
            coordinates,
            jax.vmap(reduction.path)(path.initial, path.states),
            path.predictor + reduction.taken[None],
            jnp.where(faults, jnp.nan, path.log_terms),
            accepted,
        )

    def details(self, state: State) -> dict[str, jax.Array]:
        return {"block_length": _block_length(state)}

    def _move_states(
        self, random: Random, state: State, reduction: Reduction, clock: Clock
    ) -> tuple[State, tuple[jax.Array, jax.Array], jax.Array]:
        """The block move and then the refreshes, which are one program with other settings."""
        length, groups = len(reduction.y), jnp.asarray(_refresh_groups(reduction))
        size, rate = len(reduction.start_mean), clock.adaptation_rate

        def move(turn: jax.Array, carry: tuple) -> tuple:
            (state, faults, accepted), own = carry, take(random, turn)
            group = jnp.where(turn < 2, turn - 1, 1 + clock.iteration % max(len(groups) - 1, 1))
            is_block, tuning = group < 0, state.tuning
            steps = jnp.where(
                is_block, 1.0, jnp.exp(jnp.minimum(tuning.log_refresh[group], 0)) * groups[group]
            )
            # A regressor reaches every block, so a block move has to leave its coefficient alone.
            held = is_block & (jnp.arange(len(reduction.prior_mean)) >= size)
            span = jnp.where(is_block, _block_length(state), length)
            white, path, shares, new_faults = jax.vmap(_move_blocks, (0, 0, None, None, None))(
                own,
                state.chains,
                reduction,
                Noise(jnp.where(held, 0.0, steps[0]), steps[1:]),
                span,
            )
            share = shares.mean()
            if self.block_length is None:
                longer = jnp.where(is_block, 2 * rate * (share - _BLOCK_ACCEPTANCE), 0.0)
                limits = math.log(_shortest_block(size)), math.log(2 * max(length, size))
                longer = jnp.clip(tuning.log_block_length + longer, *limits)
                tuning = tuning._replace(log_block_length=longer)
            is_own = jnp.arange(len(groups), dtype=group.dtype) == group
            bolder = jnp.where(is_own, rate * (share - _REFRESH_ACCEPTANCE), 0.0)
            tuning = tuning._replace(log_refresh=jnp.clip(tuning.log_refresh + bolder, -12, 0.5))
            chains = state.chains._replace(white=white, path=path)
            accepted += jnp.where(jnp.array([[True], [False]]) == is_block, shares[None], 0.0)
            return State(chains, tuning, state.window), faults | new_faults, accepted

        # Without knots, the block move has already drawn every disturbance anew.
        turns = jnp.where(_block_length(state) < length, len(random.normals), 2).astype(jnp.int32)
        faults = jnp.zeros(state.chains.path.log_terms.shape, bool)
        start = state, faults, jnp.zeros((2, len(faults)))
        within = range(len(random.normals))
        state, faults, accepted = bounded_for(jnp.int32(0), turns, move, start, within=within)
        return state, (accepted[0], accepted[1] / (turns - 1).astype(float)), faults


def _blank_chain(reduction: Reduction, coordinates: jax.Array) -> Chain:
    (length, count), size = reduction.regressors.shape, len(reduction.start_mean)
    width, whole = max(len(reduction.model.components.noise), 1), size + count
    shapes = [(whole,), (whole, whole), (length, width, size), (count + 1, length, width)]
    shapes += [(length, width, width), (length,)]
    white = Noise(jnp.zeros(whole), jnp.zeros((length, width)))
    path = Path(
        white.initial, jnp.zeros((length, size)), jnp.asarray(reduction.guess), jnp.zeros(length)
    )
    return Chain(coordinates, white, Whitening(*map(jnp.zeros, shapes)), path)


def _draw_random(key: Key, state: State, reduction: Reduction) -> tuple[Random, Random]:
    """All that an iteration needs, from one call: each call of a generator is slow to compile."""
    num_chains, count = state.chains.coordinates.shape
    moves = min(len(_refresh_groups(reduction)) + 1, 3)
    white = sum(x[0].size for x in state.chains.white)
    blocks = len(reduction.y) // _shortest_block(len(reduction.start_mean)) + 2
    counts = [(count, Walk.num_normals(count)), (moves, white), (count, 2), (moves, blocks + 1)]
    ends = np.cumsum([num_chains * rows * columns for rows, columns in counts])
    lowest = -1 + float(jnp.finfo(reduction.y.dtype).epsneg)
    # JAX's own threefry is a loop. The unrolled one would be copied into each user of the numbers.
    key = jax.random.wrap_key_data(jax.random.key_data(key)[:2], impl="threefry2x32")
    signed = jax.random.uniform(key, (ends[-1],), minval=lowest)
    normals = math.sqrt(2) * lax.erf_inv(signed[: ends[1]])
    flat = (
        *jnp.split(normals, ends[:1]),
        *jnp.split(jnp.abs(signed[ends[1] :]), [ends[2] - ends[1]]),
    )
    parts = [x.reshape(rows, num_chains, n) for x, (rows, n) in zip(flat, counts, strict=True)]
    return Random(parts[0], parts[2]), Random(parts[1], parts[3])


def _shortest_block(size: int) -> int:
    """One knot costs O(d³), so knots at least d apart keep a pass at O(d²) a step."""
    return max(size, 2)


def _block_length(state: State) -> jax.Array:
    length, size = state.chains.path.states.shape[-2:]
    span = jnp.maximum(jnp.round(jnp.exp(state.tuning.log_block_length)), _shortest_block(size))
    return jnp.minimum(span, length).astype(jnp.int32)


def _refresh_groups(reduction: Reduction) -> np.ndarray:
    """For each kind of refresh, whether it moves the initial state and each disturbance."""
    size = 1 + max(len(reduction.model.components.noise), 1)
    return np.ones((1, size)) if len(reduction.prior_mean) == 1 else np.eye(size)


def _move_blocks(
    random: Random, chain: Chain, reduction: Reduction, steps: Noise, span: jax.Array
) -> tuple[Noise, Path, jax.Array, jax.Array]:
    """Propose z' = √(1 - step²) z + step ξ, keeping the state at every `span`-th time."""
    given, (length, width) = Given.at(reduction, chain.coordinates), chain.white.steps.shape
    fresh = Noise(
        random.normals[length * width :], random.normals[: length * width].reshape(length, width)
    )
    change = jax.tree.map(
        lambda step, z, new: step * new + (jnp.sqrt(1 - step**2) - 1) * z,
        Noise(steps.initial, steps.steps[None]),
        chain.white,
        fresh,
    )
    offset = jnp.minimum((random.uniforms[-1] * span.astype(float)).astype(jnp.int32), span - 1)
    offset = jnp.where(span < length, offset, 0)
    blocks = lax.div(jnp.arange(length, dtype=jnp.int32) + offset, span)
    ends = jnp.arange(1, len(random.uniforms), dtype=jnp.int32) * span - offset
    ends = jnp.minimum(ends, length) - 1
    change = lax.cond(
        span < length, lambda: pin(given, chain.whitening, change, ends, blocks), lambda: change
    )
    white = jax.tree.map(jnp.add, chain.white, change)
    path = unroll(given, chain.whitening, white)

    totals = take(running_sums(log_ratio(path.log_terms, chain.path.log_terms), blocks), ends)
    taken = take(accepts_at(random.uniforms[:-1], totals), blocks)
    # The initial state goes with the first block.
    white = Noise(
        select(taken[0], white.initial, chain.white.initial),
        select(taken, white.steps, chain.white.steps),
    )
    kept = Path(
        select(taken[0], path.initial, chain.path.initial), *select(taken, path[1:], chain.path[1:])
    )
    return white, kept, jnp.mean(taken, dtype=float), jnp.isnan(path.log_terms)


def _move_parameters(
    random: Random, state: State, reduction: Reduction, clock: Clock
) -> tuple[State, jax.Array]:
    """Any refits that are due, then joint moves: one if jumps succeed, and at most one a parameter.

    Both build a new map and unroll z under it, so they are turns of one loop, which compiles once.
    """
    num_chains, count = state.chains.coordinates.shape
    moves = jnp.round(_JUMPS_WANTED / jnp.maximum(state.tuning.walk.jump_acceptance, 0.01))
    moves = jnp.minimum(jnp.maximum(moves, 1), count).astype(jnp.int32)

    def move(turn: jax.Array, carry: tuple[State, jax.Array]) -> tuple[State, jax.Array]:
        state, taken = _take_turn(turn, carry[0], random, reduction, clock)
        return state, carry[1] + taken / jnp.maximum(moves, 1).astype(float)

    marks = jnp.floor(clock.num_warmup.astype(float) * jnp.asarray(_REFITS, float))
    due = jnp.any(marks.astype(jnp.int32) == clock.iteration).astype(jnp.int32)
    refits = jnp.where(clock.iteration == 0, NEWTON_STEPS, due)
    # A GPU makes one refit at most, as `init` has made the others.
    start = state, jnp.zeros(num_chains)
    return bounded_for(-refits, moves, move, start, within=range(-1, count))


def _find_mode(state: State, reduction: Reduction) -> State:
    """All but the last of the refits that a CPU makes in its first iteration."""
    (num_chains, count), zero = state.chains.coordinates.shape, jnp.int32(0)
    unused = Random(*(jnp.ones((count, num_chains, n)) for n in (Walk.num_normals(count), 2)))

    def refit(_: int, state: State) -> State:
        return _take_turn(jnp.int32(-1), state, unused, reduction, Clock(zero, zero))[0]

    return lax.fori_loop(1, NEWTON_STEPS, refit, state)


@jax.jit
def _take_turn(
    turn: jax.Array, state: State, random: Random, reduction: Reduction, clock: Clock
) -> tuple[State, jax.Array]:
    """A joint move, and whether each chain took it. A negative turn refits the sites instead."""
    num_chains, count = state.chains.coordinates.shape
    target = ObservedModel(reduction.model, jnp.asarray(reduction.y))
    column = (clock.iteration + turn) % max(count, 1)

    def move_one(random: Random, chain: Chain, tuning: Tuning) -> tuple:
        coordinates, correction, jumps = chain.coordinates, jnp.zeros(()), jnp.bool(False)
        if count:
            proposal = tuning.walk.propose(random.normals, random.uniforms[0], coordinates, column)
            coordinates = jnp.where(turn < 0, coordinates, proposal[0])
            new, old = jax.vmap(target.log_prior)(jnp.stack([coordinates, chain.coordinates]))
            correction = proposal[1] + new - old
            jumps = proposal[2]
        given = Given.at(reduction, coordinates)
        whitening = whiten(given, fit_sites(given.target, tuning.mean, tuning.deviation))
        proposed = Chain(coordinates, chain.white, whitening, unroll(given, whitening, chain.white))
        total = jnp.sum(log_ratio(proposed.path.log_terms, chain.path.log_terms)) + correction
        taken = (turn < 0) | accepts_at(random.uniforms[1], total) if count else jnp.bool(True)
        return select(taken, proposed, chain), jumps, taken

    state = lax.cond(turn < 0, _refit, lambda state, _: state, state, reduction)
    own = take(random, jnp.maximum(turn, 0)) if count else Random(*[jnp.zeros(num_chains)] * 2)
    chains, jumps, taken = jax.vmap(move_one, (0, 0, None))(own, state.chains, state.tuning)
    tuning, taken = state.tuning, jnp.where(taken & (turn >= 0), 1.0, 0.0).astype(float)
    if count:
        learns = (turn >= 0) & clock.in_warmup
        rate = jnp.where(learns, lax.rsqrt(1 + state.window.size), 0.0)
        tuning = tuning._replace(walk=tuning.walk.learn(column, jumps, taken, rate))
    return State(chains, tuning, state.window), taken


def _observe(state: State) -> Window:
    chains, window = state.chains, state.window
    distance, count = chains.path.predictor - state.tuning.mean[None], window.size + 1
    return Window(
        count,
        window.total + distance.mean(axis=0),
        window.total_square + (distance**2).mean(axis=0),
        window.parameters.add(chains.coordinates, count),
    )


def _refit(state: State, reduction: Reduction) -> State:
    """Fit the sites and the walk to the window's draws.

    Before any draw z is 0, so each path is a Newton step toward the mode, which the sites follow.
    """
    chains, tuning, window = state
    count = jnp.maximum(window.size, 1)
    shift = window.total / count
    deviation = jnp.sqrt(jnp.maximum(window.total_square / count - shift**2, 0))
    step = NEWTON_DAMPING * (chains.path.predictor[0] - tuning.mean)
    mean = tuning.mean + jnp.where(window.size > 0, shift, step)
    target = Given.at(reduction, chains.coordinates[0]).target
    sound = jnp.isfinite(target.log_likelihoods(mean) + mean + deviation)
    mean, deviation = select(sound, (mean, deviation), (tuning.mean, tuning.deviation))
    tuning = tuning._replace(mean=mean, deviation=deviation)
    if chains.coordinates.size:
        tuning = tuning._replace(walk=tuning.walk.refit(window.parameters, window.size))
    return State(chains, tuning, _empty_window(len(mean), chains.coordinates))


def _empty_window(length: int, coordinates: jax.Array) -> Window:
    zeros, scatter = jnp.zeros(length), jnp.zeros((*coordinates.shape, coordinates.shape[-1]))
    return Window(jnp.zeros(()), zeros, zeros, Moments(jnp.zeros(coordinates.shape), scatter))

"""The default optimisers of `fit`."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from smcjax.core.annotations import PyTree
from smcjax.core.pytrees import select

_NETWORK_RATE = 0.01
_GROWTH, _SHRINKAGE = 1.2, 0.7
_MOMENTUM = 0.8
# The direction is near ±1 under a steady gradient, and has a deviation of 0.3 under pure noise.
_STEADY = 0.5
# On the way up gradients fall by orders of magnitude, and their scale has to be forgotten fast.
# At the top a long memory is needed, or skewed noise would bias the estimate.
_EARLY_MEMORY, _LATE_MEMORY = 0.5, 0.95


class _State(NamedTuple):
    steps_done: jax.Array
    gradient_scale: jax.Array
    direction: jax.Array
    step_sizes: jax.Array


@functools.cache
def self_tuning_optimizer(num_steps: int) -> optax.GradientTransformation:
    """An optimiser for log likelihoods, whose unit gives every parameter a natural scale.

    The direction is a running mean of gradients over their root mean square. A step size grows
    while the direction is steady, and shrinks when it overshoots by more than one unit of log
    likelihood. In the second half no step size grows, and all cool to a tenth. `init` takes the
    first step sizes, laid out like the parameters.
    """
    half = num_steps // 2
    cooling = optax.linear_schedule(1.0, 0.1, max(half // 2, 1), transition_begin=half)

    def init(first_steps: PyTree) -> _State:
        sizes = ravel_pytree(first_steps)[0]
        return _State(jnp.int32(0), jnp.zeros_like(sizes), jnp.zeros_like(sizes), sizes)

    def update(gradients: PyTree, state: _State, params: PyTree = None) -> tuple[PyTree, _State]:
        gradient, unravel = ravel_pytree(gradients)
        early = state.steps_done < half
        memory = jnp.where(early, _EARLY_MEMORY, _LATE_MEMORY)
        memory = jnp.where(state.gradient_scale > 0, memory, 0.0)
        scale = jnp.hypot(memory**0.5 * state.gradient_scale, (1 - memory) ** 0.5 * gradient)
        pull = gradient / jnp.where(scale > 0, scale, 1.0)
        direction = _MOMENTUM * state.direction + (1 - _MOMENTUM) * pull
        steady = early & (pull * state.direction > 0) & (jnp.abs(direction) > _STEADY)
        overshot = (pull * state.direction < 0) & (state.step_sizes * jnp.abs(gradient) > 1)
        sizes = state.step_sizes * jnp.where(steady, _GROWTH, jnp.where(overshot, _SHRINKAGE, 1.0))
        # The parameters of a series that is not in this step's minibatch wait for their turn.
        seen, cooled = gradient != 0, cooling(state.steps_done.astype(sizes.dtype))
        step = jnp.where(seen, -sizes * direction * cooled, 0.0)
        learned = select(seen, (scale, direction, sizes), state[1:])
        return unravel(step), _State(state.steps_done + 1, *learned)

    return optax.GradientTransformation(init, update)


def blank_state(position: jax.Array) -> PyTree:
    """The self-tuning optimiser's state before it is `restarted`. Making it compiles nothing."""
    zeros: PyTree = np.zeros(position.shape, position.dtype)
    return jax.device_put(_State(np.zeros((), np.int32), zeros, zeros, zeros))  # type: ignore[arg-type]


def restarted(state: _State, first_steps: PyTree, where: PyTree) -> _State:
    """The self-tuning optimiser's state, in which some parameters begin anew with these steps."""
    sizes, is_new = ravel_pytree(first_steps)[0], ravel_pytree(where)[0]
    fresh = jnp.zeros_like(sizes), jnp.zeros_like(sizes), sizes
    return _State(state.steps_done, *select(is_new, fresh, state[1:]))


@functools.cache
def network_optimizer(num_steps: int) -> optax.GradientTransformation:
    """Adam with a cosine decay. A network's weights share one scale, and none has a clear top."""
    return optax.adam(optax.cosine_decay_schedule(_NETWORK_RATE, num_steps, alpha=0.1))

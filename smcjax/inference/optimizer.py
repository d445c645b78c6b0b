"""The default optimiser of `fit`: Adam, with a step size for each parameter that finds itself."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from smcjax.inference.parameters import typical_size
from smcjax.inputs import PyTree

_FIRST_STEP = 0.03
_GROWTH, _SHRINKAGE = 1.2, 0.7
# Adam's direction is near ±1 under a steady gradient, and has a deviation of 1/3 under pure noise.
_STEADY = 0.6


class _State(NamedTuple):
    adam: Any
    step_sizes: jax.Array


@functools.cache
def self_tuning_adam(num_steps: int) -> optax.GradientTransformation:
    """An optimiser for log likelihoods, whose unit gives every parameter a natural scale.

    A step size grows while its gradient keeps one sign, and shrinks when it overshoots by more
    than one unit of log likelihood. In the second half the steps only shrink, to a tenth.
    """
    adam = optax.scale_by_adam(b1=0.8, b2=0.95, eps=1e-20)
    half = num_steps // 2
    cooling = optax.linear_schedule(1.0, 0.1, max(half // 2, 1), transition_begin=half)

    def init(params: PyTree) -> _State:
        position = ravel_pytree(params)[0]
        return _State(adam.init(position), _FIRST_STEP * typical_size(position))

    def update(gradients: PyTree, state: _State, params: PyTree = None) -> tuple[PyTree, _State]:
        gradient, unravel = ravel_pytree(gradients)
        direction, adam_state = adam.update(gradient, state.adam)
        agreement, count = gradient * state.adam.mu, state.adam.count
        steady = (agreement > 0) & (jnp.abs(direction) > _STEADY) & (count < half)
        overshot = (agreement < 0) & (state.step_sizes * jnp.abs(gradient) > 1)
        sizes = state.step_sizes * jnp.where(steady, _GROWTH, jnp.where(overshot, _SHRINKAGE, 1.0))
        return unravel(-sizes * direction * cooling(count)), _State(adam_state, sizes)

    return optax.GradientTransformation(init, update)  # type: ignore[arg-type]

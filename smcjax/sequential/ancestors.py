"""Resampling inside a branch, made cheap for batches of filters.

Under `vmap` a branch runs for every member, whether or not its schedule has fired. The rule here
draws ancestors only for the members that are due.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from smcjax.core.keys import key_at
from smcjax.core.platforms import by_platform
from smcjax.weights.cumulative import positions
from smcjax.weights.resampling import Resampler, draw_ancestors

# Filters smaller than this are resampled in groups, so that the loop's overhead is shared.
_PARTICLES_PER_GROUP = 512


def ancestors_if_due(
    due: jax.Array, seed: jax.Array, t: jax.Array, log_odds: jax.Array, resampler: Resampler
) -> jax.Array:
    """Ancestors, for use in a branch on `due`. Where it is false they are valid but arbitrary.

    The odds have a mean of 1.
    """
    count = log_odds.shape[0]

    def draw(_: jax.Array, seed: jax.Array, t: jax.Array, log_odds: jax.Array) -> jax.Array:
        return draw_ancestors(key_at(seed, t), log_odds, resampler, count, scaled=True)

    def for_those_due(*arguments: jax.Array) -> jax.Array:
        due = arguments[0]
        queue, group = positions(due), min(max(_PARTICLES_PER_GROUP // count, 1), len(due))

        def serve(turn: jax.Array, ancestors: jax.Array) -> jax.Array:
            if group == 1:
                member = queue[turn]
                drawn = draw(*(part[member] for part in arguments))
                return lax.dynamic_update_index_in_dim(ancestors, drawn, member, 0)
            members = lax.dynamic_slice_in_dim(queue, turn * group, group)
            return ancestors.at[members].set(jax.vmap(draw)(*(part[members] for part in arguments)))

        turns = (jnp.sum(due, dtype=jnp.int32) + group - 1) // group
        return lax.fori_loop(0, turns, serve, jnp.zeros((len(due), count), jnp.int32))

    def for_all_if_any(*arguments: jax.Array) -> jax.Array:
        none = jnp.zeros(arguments[-1].shape, jnp.int32)
        return lax.cond(jnp.any(arguments[0]), lambda: jax.vmap(draw)(*arguments), lambda: none)

    @custom_vmap
    def for_any_shape(*arguments: jax.Array) -> jax.Array:
        shape = arguments[0].shape
        if not shape:
            return draw(*arguments)
        members = [lax.collapse(part, 0, len(shape)) for part in arguments]
        # A GPU would rather do needless work side by side than take turns.
        drawn = by_platform(*members, cpu=for_those_due, gpu=for_all_if_any)
        return drawn.reshape(*shape, count)

    @for_any_shape.def_vmap
    def add_axis(size: int, batched: list[bool], *arguments: jax.Array) -> tuple[jax.Array, bool]:
        pairs = zip(arguments, batched, strict=True)
        return for_any_shape(*(x if has else lax.broadcast(x, (size,)) for x, has in pairs)), True

    return for_any_shape(due, seed, t, lax.stop_gradient(log_odds))

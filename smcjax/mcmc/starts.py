"""Chains over a user's parameters: where they begin, and how their draws are laid out."""

import math
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.core.annotations import PyTree
from smcjax.core.compiling import is_traced
from smcjax.core.inputs import concrete, require_count
from smcjax.parameters.arguments import named_leaves
from smcjax.parameters.space import Space


class _Default(int):
    """A number that the caller did not pass."""


FOUR_CHAINS: int = _Default(4)


def starting_positions(
    space: Space, start: jax.Array, starts: Sequence[PyTree] | None, num_chains: int
) -> jax.Array:
    """A position for each chain, shape (chains, d): those of `starts`, or else `start` for all."""
    count = int(require_count("num_chains", num_chains))
    if starts is None:
        positions = [start] * count
    elif not isinstance(starts, list | tuple) or hasattr(starts, "_fields") or not starts:
        raise ValueError(
            "starts must be a list with the parameters of each chain, laid out like params, "
            f"got {starts!r}."
        )
    elif len(starts) != count and not isinstance(num_chains, _Default):
        raise ValueError(
            f"starts has {len(starts)} entries, one for each chain, but num_chains is {count}. "
            "Leave num_chains out."
        )
    else:
        positions = [_position(space, params, f"starts[{i}]") for i, params in enumerate(starts)]
    return jnp.stack(positions) if is_traced(positions) else jax.device_put(np.stack(positions))


def laid_out_like_params(
    space: Space, positions: jax.Array, others: Mapping[str, jax.Array] | None = None
) -> PyTree:
    """The caller's pytree at positions (chains, samples, d), with `others` in place of their parts.

    Outside a trace this is done in NumPy, so that no program depends on the number of samples.
    """
    transform, fixed, leading = space.transform, space.fixed_values, positions.shape[:2]
    xp = jnp if is_traced((positions, transform, fixed)) else np
    transform = jax.tree.map(lambda side: xp.asarray(side)[None, None], transform)
    ends = np.cumsum([math.prod(shape) for _, shape in space.free_shapes])
    pieces = xp.split(transform.values(positions), ends[:-1], axis=2)
    pairs = zip(space.free_shapes, pieces, strict=True)
    free = {name: piece.reshape(leading + shape) for (name, shape), piece in pairs}
    held = {name: xp.broadcast_to(x, leading + x.shape) for name, x in fixed.items()}
    return space.assemble(free | dict(others or {}), held | space.blanks)


def _position(space: Space, params: PyTree, argument: str) -> jax.Array:
    position = space.position(params, argument)
    space.require_possible(position, "log_prior", argument)
    given = named_leaves(params)[0]
    for name, constant in space.fixed_values.items():
        value, held = concrete(given.get(name, constant)), concrete(constant)
        if value is not None and held is not None and np.any(value.astype(held.dtype) != held):
            raise ValueError(
                f"{name} is fixed at {held}, its value in params, but is {value} in {argument}."
            )
    return position

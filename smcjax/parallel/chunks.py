"""A `vmap` that takes a chunk of rows at a time, so that its scratch memory has a bound."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from smcjax.core.annotations import PyTree
from smcjax.core.inputs import require_count
from smcjax.core.pytrees import take


def as_chunk_size(chunk_size: int | None) -> int | None:
    """The caller's `chunk_size`, checked."""
    return None if chunk_size is None else require_count("chunk_size", chunk_size)


def map_in_chunks(function: Callable[..., PyTree], chunk_size: int | None) -> Callable[..., PyTree]:
    """`jax.vmap(function)`, with at most `chunk_size` rows in hand at once. None takes them all.

    A gradient goes through the chunks one at a time too, and computes each of them again.
    """
    whole = jax.vmap(function)

    def chunked(*arguments: PyTree) -> PyTree:
        count = len(jax.tree.leaves(arguments)[0])
        if chunk_size is None or count <= chunk_size:
            return whole(*arguments)
        num_chunks = -(-count // chunk_size)
        size = -(-count // num_chunks)
        if size * num_chunks > count:  # repeating a row compiles less than a shorter last chunk
            rows = jnp.arange(size * num_chunks, dtype=jnp.int32)
            arguments = take(arguments, jnp.minimum(rows, count - 1))

        # A chunk takes every k-th row, so that it lies evenly on the devices that share the rows.
        def dealt(rows: jax.Array) -> jax.Array:
            return jnp.swapaxes(rows.reshape(size, num_chunks, *rows.shape[1:]), 0, 1)

        def gathered(chunks: jax.Array) -> jax.Array:
            return lax.collapse(jnp.swapaxes(chunks, 0, 1), 0, 2)[:count]

        one_chunk = jax.checkpoint(lambda chunk: whole(*chunk), prevent_cse=False)
        return jax.tree.map(gathered, lax.map(one_chunk, jax.tree.map(dealt, arguments)))

    return chunked

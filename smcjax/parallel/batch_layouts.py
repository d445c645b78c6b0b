"""Resuming a batch whose chunks were stored when results had fewer arrays."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from smcjax.core.annotations import PyTree
from smcjax.core.loop import Checkpoint
from smcjax.core.migration import StoredState, laid_out_like, migrating, plain_arrays, restored

# What results have gained since layout 1, and since layout 2.
_ADDED_FIELDS = {"collapsed_at": -1, "last_states": 0}
_COMPUTED_FIELDS = {"observation_times", "anchor", "ancestry", "memory", "remainder", "trail"}
_FIELDS_WITH_NO_DEFAULT = {"data", "_evidence", "observation_times"}


def versioned(checkpoint: Checkpoint | None, step: Partial) -> Checkpoint | None:
    """The checkpoint of a batch in which `step(None, index)` runs one chunk."""
    return migrating(checkpoint, 3, {1: _rechunked, 2: functools.partial(_completed, step)})


def _completed(step: Partial, stored: StoredState, template: PyTree) -> tuple[int, PyTree]:
    """The stored arrays, and beside them those that results have gained, computed alone."""
    wanted = plain_arrays(template)
    gained = [name for name in wanted if _COMPUTED_FIELDS & set(name.split("."))]
    missing = tuple(name for name in gained if name not in stored.arrays)
    arrays = stored.arrays
    if missing:
        arrays = arrays | _compute(step, missing, len(wanted[missing[0]]))
        arrays = {name: arrays[name] for name in wanted if name in arrays} | arrays
    return stored.done, laid_out_like(template, stored._replace(arrays=arrays), "The checkpoint")


@functools.partial(jax.jit, static_argnums=(1, 2))
def _compute(step: Partial, names: tuple[str, ...], num_chunks: int) -> dict[str, np.ndarray]:
    """The compiler drops all that these arrays do not need, such as the filter of a forecast."""

    def chunk(index: jax.Array) -> dict[str, jax.Array]:
        arrays = plain_arrays(step(None, index))
        return {name: arrays[name] for name in names}

    return lax.map(chunk, jnp.arange(num_chunks, dtype=jnp.int32))


def _rechunked(stored: StoredState, template: PyTree) -> tuple[int, PyTree]:
    """Chunks that were saved at another width, or when results had fewer fields."""
    paths = [path for path, _ in jax.tree.leaves_with_path(template)]
    lacks_fields = len(stored.arrays) < len(paths)
    if lacks_fields and any(_names(path) & _FIELDS_WITH_NO_DEFAULT for path in paths):
        return 0, template  # those chunks are run again
    old_chunks, old_width = next(iter(stored.arrays.values())).shape[:2]
    chunks, width = jax.tree.leaves(template)[0].shape[:2]
    remaining = iter(stored.arrays.values())

    def fill(path: tuple, like: jax.Array) -> jax.Array | np.ndarray:
        if lacks_fields and (added := _names(path) & _ADDED_FIELDS.keys()):
            return jnp.full_like(like, _ADDED_FIELDS[added.pop()])
        array = next(remaining, np.zeros((1, 1, 0)))
        return restored(np.resize(array, (chunks, width, *array.shape[2:])), like)

    done = chunks if stored.done == old_chunks else stored.done * old_width // width
    return done, jax.tree.map_with_path(fill, template)


def _names(path: tuple) -> set[str]:
    return {entry.name for entry in path if isinstance(entry, jax.tree_util.GetAttrKey)}

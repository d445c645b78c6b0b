"""`vmap` for thousands of runs: in chunks that bound memory, and on every device."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec
from jax.tree_util import Partial

from smcjax.core.inputs import PyTree, as_partial, require_count
from smcjax.core.jumps import inner_programs
from smcjax.core.loop import Checkpoint, Progress, run_loop
from smcjax.core.partition import is_numeric, pack, unpack
from smcjax.core.platforms import size_by_platform
from smcjax.core.pytrees import is_key, pytree, static, take
from smcjax.core.status import Checked, warn_if_failed
from smcjax.parallel.batch_layouts import versioned
from smcjax.parallel.devices import AXIS, device_mesh

# The size of the largest array in a chunk: within cache on a CPU, and enough to fill a GPU.
_CPU_BYTES, _ACCELERATOR_BYTES = 2**21, 2**28
# Members so large that fewer fit in a chunk gain nothing from `vmap`, and run one at a time.
_LEAST_WIDTH = 8


def batch(
    fn: Callable[[PyTree], PyTree],
    inputs: PyTree,
    chunk_size: int | None = None,
    *,
    progress: Progress | None = None,
    checkpoint: Checkpoint | None = None,
) -> PyTree:
    """Apply `fn` to each member of a batch, as `jax.vmap(fn)(inputs)` would.

    The members run a chunk at a time, and each chunk is split over all devices, those of other
    hosts under `jax.distributed` included. The result does not depend on either, beyond rounding.
    A member that fails keeps its own `status` and does not disturb the others.

    Args:
        fn: A traceable function of one member. Its compiled program is reused as long as it is the
            same object, or a `jax.tree_util.Partial` of the same function.
        inputs: A pytree of arrays, such as keys, models or series, with the batch as first axis.
            Every host passes the same inputs, and gets the whole result.
        chunk_size: How many members run at once, rounded up to a multiple of the device count.
            By default it is chosen from the size of one member's arrays.
        progress: Called with (chunks done, chunks in all) during the run; not inside `jit`.
        checkpoint: A store from which an interrupted batch goes on.

    >>> import smcjax
    >>> model = smcjax.models.StochasticVolatility(mu=-1.0, phi=0.9, sigma=0.2)
    >>> keys = jax.random.split(jax.random.key(0), 10)
    >>> results = batch(lambda key: smcjax.particle_filter(key, model, [0.3, -0.5], 100), keys)
    >>> results.log_likelihood.shape, results.status.shape
    ((10,), (10,))
    """
    inputs = pack(jax.tree.map(_as_array, inputs, is_leaf=_is_plain_list))
    sizes = {leaf.shape[:1] for leaf in jax.tree.leaves(inputs)}
    if len(sizes) != 1 or sizes & {(), (0,)}:
        raise ValueError(
            "Every array in inputs needs the batch, of at least one member, as its first axis; got "
            f"shapes {jax.tree.map(jnp.shape, inputs)}. Let fn close over what all members share."
        )
    ((size,),) = sizes
    function = Partial(_call_packed, pack(as_partial("fn", fn, "of one member")))
    mesh = device_mesh(jax.devices())
    if chunk_size is None:
        chunk_size = mesh.size * _default_width(function, inputs)
    num_chunks = math.ceil(size / require_count("chunk_size", chunk_size))
    width = math.ceil(size / (num_chunks * mesh.size))  # even chunks waste the least on padding
    num_chunks = math.ceil(size / (width * mesh.size))
    step = Partial(_run_chunk, _Plan(function, inputs, size, width, mesh))
    checkpoint = versioned(checkpoint, step)
    outputs = unpack(_join(run_loop(step, None, num_chunks, progress, checkpoint)[1], size))
    for part in jax.tree.leaves(outputs, is_leaf=lambda node: isinstance(node, Checked)):
        if isinstance(part, Checked):
            warn_if_failed(part)
    return outputs


@pytree
class _Plan:
    function: Partial
    inputs: PyTree
    size: int = static()
    width: int = static()
    mesh: jax.sharding.Mesh = static()


def _call_packed(function: PyTree, member: PyTree) -> PyTree:
    return pack(unpack(function)(unpack(member)))


def _run_chunk(plan: _Plan, _: None, index: jax.Array) -> tuple[None, PyTree]:
    def run_members(function: Partial, members: PyTree) -> PyTree:
        if plan.width == 1:  # unbatched, a branch that is not taken costs nothing
            return lax.map(function, members)
        return jax.vmap(function)(members)

    count = plan.width * plan.mesh.size
    # Each chunk takes other keys, which JAX's check for reuse cannot know.
    inputs = jax.tree.map(lambda x: jax.random.clone(x) if is_key(x) else x, plan.inputs)
    members = take(
        inputs, jnp.minimum(index * count + jnp.arange(count, dtype=jnp.int32), plan.size - 1)
    )
    if plan.mesh.size == 1:
        return None, run_members(plan.function, members)
    # Under shard_map each device runs its loops alone, without waiting for the others.
    split, whole = PartitionSpec(AXIS), PartitionSpec()
    outputs = jax.shard_map(
        run_members, mesh=plan.mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )(plan.function, members)
    return None, lax.with_sharding_constraint(outputs, NamedSharding(plan.mesh, whole))


@functools.partial(jax.jit, static_argnames="size")
def _join(chunks: PyTree, size: int) -> PyTree:
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:size], chunks)


def _default_width(function: Partial, inputs: PyTree) -> int:
    member = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), inputs)
    budget = size_by_platform(cpu=_CPU_BYTES, gpu=_ACCELERATOR_BYTES)
    width = budget // largest_array(_call.trace(function, member).jaxpr)
    return width if width >= _LEAST_WIDTH else 1


@jax.jit
def _call(function: Partial, member: PyTree) -> PyTree:
    return function(member)


def largest_array(program: Any) -> int:
    """The bytes of the largest array that a jaxpr computes, loops and branches included."""
    largest = 1
    for equation in getattr(program, "jaxpr", program).eqns:
        arrays = [variable.aval for variable in equation.outvars if hasattr(variable.aval, "dtype")]
        nested = map(largest_array, inner_programs(equation))
        largest = max([largest, *(array.size * array.dtype.itemsize for array in arrays), *nested])
    return largest


def _is_plain_list(node: Any) -> bool:
    if not isinstance(node, list):
        return False
    is_plain = all(isinstance(item, list) or jax.tree_util.all_leaves([item]) for item in node)
    return is_plain and not any(callable(item) or getattr(item, "ndim", 0) for item in node)


def _as_array(values: Any) -> object:
    values = values.to_numpy() if hasattr(values, "to_numpy") else values
    return jnp.asarray(values) if is_numeric(values) or isinstance(values, list) else values

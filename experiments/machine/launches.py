"""Compiling for an A100 with no GPU present, and counting what the program would launch."""

import contextlib
import functools
import importlib.metadata
import os
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
from jax.experimental import topologies

from smcjax.core.annotations import PyTree

# The 40 GB model, in the words of XLA's description of a device.
_A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 42_331_013_120,
    "memory_bandwidth": 1555 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "shared_memory_per_core": 164 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 8 }",
}
_SOFTWARE = "runtime_version { major: 12 minor: 8 } dnn_version_info { major: 9 minor: 7 }"
# Which kernels there are is settled before their code is optimised.
_QUICKLY: dict = {"xla_backend_optimization_level": 0, "xla_gpu_disable_gpuasm_optimizations": True}
# These only name or regroup buffers.
_BOOKKEEPING = (
    *("after-all", "async-done", "bitcast", "constant"),
    *("get-tuple-element", "parameter", "tuple"),
)


class Launches(NamedTuple):
    """What one call of a program does on a GPU.

    Attributes:
        kernels: Kernels and copies, with the dearer side of each branch.
        open_loops: Entries into loops of unknown length. Such a loop waits for the host at every
            turn, and is counted as one turn.
        branches: Choices between branches, each of which may wait for the host once.
    """

    kernels: int = 0
    open_loops: int = 0
    branches: int = 0


def lower_for_a100(function: Callable[..., PyTree], *arguments: PyTree) -> jax.stages.Lowered:
    """The program of `function`, for arguments with the shapes and types of these."""
    place = jax.sharding.SingleDeviceSharding(_a100())
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place),
        jax.eval_shape(lambda: arguments),
    )
    return jax.jit(function).lower(*shapes)


def measure(lowered: jax.stages.Lowered) -> tuple[Launches, int]:
    """Compile a program. Returns its launches, and the bytes that it needs on the device."""
    with _without_stderr():  # the compiler says many times that there is no driver
        compiled = lowered.compile(_QUICKLY)
    text, sizes = compiled.as_text(), compiled.memory_analysis()
    assert text is not None and sizes is not None
    memory = sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes
    return count_launches(text), memory - sizes.alias_size_in_bytes


def count_launches(text: str) -> Launches:
    """The launches of a compiled program, from its text in XLA's language HLO."""
    computations: dict[str, list[str]] = {}
    instructions: list[str] = []
    for line in text.splitlines():
        if header := re.match(r"(ENTRY )?%(\S+) .*\{$", line):
            instructions = computations["" if header[1] else header[2]] = []
        elif line.startswith(" ") and " = " in line:
            instructions.append(line.partition(" = ")[2])

    @functools.cache
    def of_computation(name: str) -> Launches:
        return Launches(*map(sum, zip(*map(of_instruction, computations[name]), strict=True)))

    def of_instruction(instruction: str) -> Launches:
        operation = re.findall(r" ([a-z][a-z0-9-]*)\(", instruction)[0]
        if operation not in ("call", "conditional", "while"):
            return Launches(int(operation not in _BOOKKEEPING))
        called = re.findall(r"(?:to_apply|body|computations?)=(\{[^}]*|\S+)", instruction)
        sides = map(of_computation, re.findall(r"%([\w.-]+)", " ".join(called)))
        inner = Launches(*map(max, zip(*sides, strict=True)))
        if operation != "while":
            return inner._replace(branches=inner.branches + (operation == "conditional"))
        if trips := re.search(r'"known_trip_count":\{"n":"(\d+)"', instruction):
            return Launches(*(int(trips[1]) * count for count in inner))
        return inner._replace(open_loops=inner.open_loops + 1)

    return of_computation("")


def has_cuda_compiler() -> bool:
    """Whether a CUDA plugin of JAX is installed. It needs no GPU and no driver to compile."""
    plugins = importlib.metadata.entry_points(group="jax_plugins")
    return any("cuda" in plugin.name for plugin in plugins)


@functools.cache
def _a100() -> jax.Device:
    if not has_cuda_compiler():
        raise ValueError(
            "Counting launches needs XLA's compiler for CUDA, though no GPU: pip install "
            f"jax-cuda12-plugin=={jax.__version__} nvidia-cuda-nvcc-cu12"
        )
    jax.devices()  # JAX finds its plugins when it first looks for devices
    device = " ".join(f"{name}: {value}" for name, value in _A100.items())
    description = (
        f'platform_name: "CUDA" device_description_str: "A100" {_SOFTWARE} '
        f"gpu_device_info {{ {device} }}"
    )
    return topologies.get_topology_desc(
        platform="cuda", topology="1x1x1", target_config=description
    ).devices[0]


@contextlib.contextmanager
def _without_stderr() -> Iterator[None]:
    kept, nowhere = os.dup(2), os.open(os.devnull, os.O_WRONLY)
    try:
        os.dup2(nowhere, 2)
        yield
    finally:
        os.dup2(kept, 2)
        os.close(kept)
        os.close(nowhere)

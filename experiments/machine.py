"""The device, its memory, the other hosts and the compilation cache."""

import contextlib
import importlib.metadata
import os
import platform
import unittest.mock
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
from jax.experimental import multihost_utils
from jax.experimental.compilation_cache import compilation_cache

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def choose_device(name: str | None) -> None:
    """Make "cpu", "cuda" or "tpu" the platform, or refuse. There is no falling back."""
    if name is None:
        return
    if name == "cpu":
        jax.config.update("jax_platforms", "cpu")
    try:
        wanted = jax.devices(name)
    except RuntimeError:
        remedy = "Install the cuda extra and check nvidia-smi, or use" if name == "cuda" else "Use"
        raise ValueError(
            f"--device {name}: JAX finds no {name.upper()} device here. {remedy} --device cpu."
        ) from None
    if wanted != jax.devices():
        raise ValueError(
            f"--device {name}: JAX is set to {jax.default_backend()}; see JAX_PLATFORMS."
        )


def join_hosts() -> None:
    """Start `jax.distributed`, from explicit variables or else from those of Slurm or MPI."""
    count, index = os.environ.get("JAX_NUM_PROCESSES"), os.environ.get("JAX_PROCESS_ID")
    try:
        if count and index:
            jax.distributed.initialize(
                num_processes=int(count),
                process_id=int(index),
                cluster_detection_method="deactivate",
            )
        else:
            jax.distributed.initialize()
    except (ValueError, RuntimeError) as error:
        raise ValueError(
            f"--distributed: {str(error).rstrip('.')}. Launch with srun or mpirun, or set "
            "JAX_COORDINATOR_ADDRESS, JAX_NUM_PROCESSES and JAX_PROCESS_ID."
        ) from None


def is_first_host() -> bool:
    """Whether this is the process that prints and writes."""
    return jax.process_index() == 0


def wait_for_hosts(name: str) -> None:
    """Return once every process has come this far."""
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices(name)


def keep_compiled_programs() -> None:
    """Turn on JAX's persistent cache in the user's cache folder, unless it is set up already."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    with contextlib.suppress(OSError, RuntimeError):
        root = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        folder = Path(root or Path.home() / ".cache", "smcjax")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


@contextlib.contextmanager
def compiling_afresh() -> Iterator[None]:
    """Turn the persistent cache off, here and in child processes, to measure compilation."""
    option = "jax_enable_compilation_cache"
    was_enabled = jax.config.values[option]
    jax.config.update(option, False)
    compilation_cache.reset_cache()
    try:
        with unittest.mock.patch.dict(os.environ, {option.upper(): "false"}):
            yield
    finally:
        jax.config.update(option, was_enabled)
        compilation_cache.reset_cache()


@contextlib.contextmanager
def precision(*choices: str | None) -> Iterator[None]:
    """Compute in the first precision that is given, or else in JAX's own."""
    chosen = next(filter(None, choices), None)
    with jax.enable_x64(chosen == "float64" if chosen else jax.enable_x64.value):
        yield


@contextlib.contextmanager
def precision_in_all_threads(choice: str) -> Iterator[None]:
    """As `precision`, for a peer library whose host callbacks run in a thread of their own."""
    before = jax.enable_x64.get_global()
    jax.config.update("jax_enable_x64", choice == "float64")
    try:
        with precision(choice):
            yield
    finally:
        jax.config.update("jax_enable_x64", before)


def describe() -> dict[str, Any]:
    """The versions, device and precision, for a summary."""
    packages = {"smcjax": "smcjax-toolkit", "jax": "jax", "jaxlib": "jaxlib", "numpy": "numpy"}
    versions = {name: importlib.metadata.version(package) for name, package in packages.items()}
    return {
        "precision": "float64" if jax.enable_x64.value else "float32",
        "device": {
            "platform": jax.default_backend(),
            "kind": jax.devices()[0].device_kind,
            "count": jax.device_count(),
            "processes": jax.process_count(),
        },
        "versions": {**versions, "python": platform.python_version()},
    }


def result_bytes(function: Callable[[], Any]) -> int:
    """The size of what a traceable function returns, found without running it."""
    shapes = jax.tree.leaves(jax.eval_shape(function))
    return sum(shape.size * shape.dtype.itemsize for shape in shapes)


def memory_limit() -> int | None:
    """The bytes that one device has: its own, or the host's within any limit on this process."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    limits = []
    with contextlib.suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for file in _CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text()))
    with contextlib.suppress(ImportError):
        import resource

        caps = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        limits += [cap for cap in caps if cap != resource.RLIM_INFINITY]
    return min(limits, default=None)


def require_memory(needs: Mapping[str, int]) -> None:
    """Refuse a run whose bytes, given by the setting that drives them, exceed the memory."""
    limit, total = memory_limit(), sum(needs.values())
    if limit is not None and total > limit:
        raise ValueError(
            f"This run needs about {total / 1e9:,.1f} GB of memory, and there are "
            f"{limit / 1e9:,.1f} GB. Reduce {max(needs, key=needs.__getitem__)}."
        )

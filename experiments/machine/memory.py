"""Refusing a run that cannot fit in memory, before it starts."""

import contextlib
import math
import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path

import jax

from smcjax.core.annotations import PyTree
from smcjax.experiments.job import Job
from smcjax.experiments.options import Section
from smcjax.parallel.batching import largest_array

# A program is compiled to be measured only if this many of its largest array would not fit.
_MOST_ARRAYS_AT_ONCE = 100
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def result_bytes(function: Callable[[], object]) -> int:
    """The size of what a traceable function returns, found without running it."""
    shapes = jax.tree.leaves(jax.eval_shape(function))
    return sum(shape.size * shape.dtype.itemsize for shape in shapes)


def scratch_bytes(function: Callable[[PyTree], PyTree], argument: PyTree) -> int:
    """The working memory of a function once compiled; 0 if it is surely small, or cannot run."""
    try:
        with warnings.catch_warnings(action="ignore"):
            traced = jax.jit(function).trace(argument)
    except (NotImplementedError, TypeError, ValueError):
        return 0  # the run itself will say what is wrong, with its context
    if _MOST_ARRAYS_AT_ONCE * largest_array(traced.jaxpr) < (memory_limit() or math.inf):
        return 0
    return getattr(traced.lower().compile().memory_analysis(), "temp_size_in_bytes", 0)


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


def needs_of(method: object, job: Job, options: Section) -> dict[str, int]:
    """The bytes of a method's run, by the setting that drives them."""
    needs = method.memory(job, options) if hasattr(method, "memory") else {}
    if hasattr(options, "scratch") and sum(needs.values()) < (memory_limit() or 0):
        needs["method.num_particles, or set method.chunk_size"] = options.scratch(job)
    return needs


def storage_keys(num_chains: int, num_samples: int, thins: bool = True) -> str:
    """The setting to blame for the size of stored draws: the larger of its two factors."""
    if num_chains > num_samples:
        return "method.num_chains"
    return "method.num_samples, and raise method.thin" if thins else "method.num_samples"


def require_memory(needs: Mapping[str, int]) -> None:
    """Refuse a run whose bytes, given by the setting that drives them, exceed the memory."""
    limit, total = memory_limit(), sum(needs.values())
    if limit is not None and total > limit:
        raise ValueError(
            f"This run needs about {total / 1e9:,.1f} GB of memory, and there are "
            f"{limit / 1e9:,.1f} GB. Reduce {max(needs, key=needs.__getitem__)}."
        )

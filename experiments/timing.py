"""Fair measurements for benchmarks."""

import concurrent.futures
import dataclasses
import functools
import importlib
import importlib.metadata
import multiprocessing
import os
import statistics
import sys
import time
import unittest.mock
from collections.abc import Callable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import jax

from smcjax.core.loop import Progress
from smcjax.experiments.machine.devices import share_device_memory
from smcjax.experiments.machine.precision import current_precision, in_precision
from smcjax.experiments.report import Report


@dataclasses.dataclass(frozen=True)
class Timing:
    """Wall times in seconds, and what the last call returned."""

    first_call: float
    repeats: tuple[float, ...]
    result: Any

    @property
    def seconds(self) -> float:
        """The median time of a call once compiled; with no repeats, the time of the first."""
        return statistics.median(self.repeats or [self.first_call])

    @property
    def compile_seconds(self) -> float:
        """What the first call took beyond a later one."""
        return max(self.first_call - self.seconds, 0.0)


def time_calls(
    calls: Mapping[str, Callable[[], Any]], repeats: int = 5, progress: Progress | None = None
) -> dict[str, Timing]:
    """Time each call until its result is ready: once to compile, then `repeats` times.

    The calls take turns, so that a change in the machine's load falls on all alike.
    """
    times: dict[str, list[float]] = {name: [] for name in calls}
    results = {}
    turns = list(calls) * (1 + repeats)
    for done, name in enumerate(turns, start=1):
        started = time.perf_counter()
        results[name] = jax.block_until_ready(calls[name]())
        times[name].append(time.perf_counter() - started)
        if progress is not None:
            progress(done, len(turns))
    return {
        name: Timing(first, tuple(rest), results[name]) for name, (first, *rest) in times.items()
    }


class SplitTime(NamedTuple):
    """The seconds of a call in which JAX traced, lowered or compiled, and the rest."""

    compiling: float
    running: float
    result: Any


def split_time(call: Callable[[], Any]) -> SplitTime:
    """Time one call until its result is ready, with JAX's own account of the compiling."""
    spans = _compile_spans()
    spans.clear()
    started = time.perf_counter()
    result = jax.block_until_ready(call())
    seconds, compiling = time.perf_counter() - started, _covered(spans)
    return SplitTime(compiling, seconds - compiling, result)


def in_fresh_process(function: Callable[..., Any], *args: Any) -> Any:
    """Call a module-level function in a new interpreter, on this one's device and precision."""
    context = multiprocessing.get_context("spawn")
    # `--device` sets an option, which a child would not inherit as it does a variable.
    platforms = jax.config.values["jax_platforms"]
    with (
        share_device_memory(),
        unittest.mock.patch.dict(os.environ, {"JAX_PLATFORMS": platforms} if platforms else {}),
        concurrent.futures.ProcessPoolExecutor(1, mp_context=context) as pool,
    ):
        return pool.submit(_call, current_precision(), function, args).result()


def peak_memory(function: Callable[..., Any], *args: Any) -> int:
    """The peak bytes of a new process that calls a module-level function once.

    They are those in use on the device, or on a CPU the resident memory of the process.
    """
    return in_fresh_process(_peak_after, function, args)


def optional_peer(
    module: str, report: Report, distribution: str | None = None
) -> ModuleType | None:
    """Import a library to compare with and record its version, or note that it is left out."""
    distribution = distribution or module.partition(".")[0]
    try:
        version = importlib.metadata.version(distribution)
        peer = importlib.import_module(module)
    except importlib.metadata.PackageNotFoundError:
        note = f"{distribution} is not installed and is left out: pip install {distribution}"
    except (ImportError, AttributeError) as error:
        note = f"{distribution} is left out, because it does not load here: {error}"
    else:
        report.values.setdefault("peers", {})[distribution] = version
        return peer
    if note not in report.notes:
        report.notes.append(note)
    return None


@functools.cache
def _compile_spans() -> list[tuple[float, float]]:
    """The list to which JAX adds each span of compiling. Older versions cannot stop doing so."""
    spans: list[tuple[float, float]] = []

    def note(event: str, start_time: float, end_time: float, **kwargs: str | int) -> None:
        if event.startswith("/jax/core/compile/"):
            spans.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(note)
    return spans


def _covered(spans: list[tuple[float, float]]) -> float:
    """The time within any of the spans, which may nest."""
    total, reached = 0.0, 0.0
    for start, end in sorted(spans):
        total, reached = total + max(end - max(start, reached), 0), max(end, reached)
    return total


def _call(precision: str, function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    with in_precision(precision):
        return function(*args)


def _peak_after(function: Callable[..., Any], args: tuple[Any, ...]) -> int:
    jax.block_until_ready(function(*args))
    if jax.default_backend() != "cpu":
        return max((d.memory_stats() or {})["peak_bytes_in_use"] for d in jax.local_devices())
    if sys.platform == "linux":
        # getrusage would report the parent's peak here, which a child inherits.
        status = Path("/proc/self/status").read_text()
        return 1024 * int(status.partition("VmHWM:")[2].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss

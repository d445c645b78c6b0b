"""Two ways to one result: one that suits a CPU, and one that suits a GPU.

A CPU runs a short loop as one native kernel and pays little for a branch. A GPU pays a launch for
every turn and waits for the host at a branch, so it would rather do needless work side by side.
"""

import os
from collections.abc import Callable
from typing import TypeVar

from jax import lax

from smcjax.annotations import PyTree

FORCING_VARIABLE = "SMCJAX_PATHS"

_Output = TypeVar("_Output")


def by_platform(
    *arguments: PyTree, cpu: Callable[..., _Output], gpu: Callable[..., _Output]
) -> _Output:
    """`cpu(*arguments)` or `gpu(*arguments)`, by the device that the program is compiled for."""
    forced = forced_paths()
    if forced is None:
        return lax.platform_dependent(*arguments, cpu=cpu, default=gpu)
    return (cpu if forced == "cpu" else gpu)(*arguments)


def forced_paths() -> str | None:
    """The paths that the environment asks for on any device, by which a CPU tests a GPU's code."""
    forced = os.environ.get(FORCING_VARIABLE) or None
    if forced not in (None, "cpu", "gpu"):
        raise ValueError(f"{FORCING_VARIABLE} must be cpu or gpu, or unset; got {forced!r}.")
    return forced

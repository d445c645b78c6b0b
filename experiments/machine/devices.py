"""Choosing the device, and describing it for a summary."""

import contextlib
import importlib.metadata
import os
import platform
import unittest.mock
from collections.abc import Iterator
from typing import Any

import jax

from smcjax.experiments.machine.precision import current_precision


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


@contextlib.contextmanager
def share_device_memory() -> Iterator[None]:
    """Keep JAX from reserving most of a GPU at its start, which would starve child processes."""
    option = "XLA_PYTHON_CLIENT_PREALLOCATE"
    with unittest.mock.patch.dict(os.environ, {option: os.environ.get(option, "false")}):
        yield


def describe_machine() -> dict[str, Any]:
    """The versions, device and precision, for a summary."""
    packages = {"smcjax": "smcjax-toolkit", "jax": "jax", "jaxlib": "jaxlib", "numpy": "numpy"}
    versions = {name: importlib.metadata.version(package) for name, package in packages.items()}
    return {
        "precision": current_precision(),
        "device": {
            "platform": jax.default_backend(),
            "kind": jax.devices()[0].device_kind,
            "count": jax.device_count(),
            "processes": jax.process_count(),
        },
        "versions": {**versions, "python": platform.python_version()},
    }

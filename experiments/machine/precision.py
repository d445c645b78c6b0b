"""Computing in float32 or float64 for the length of a command."""

import contextlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.experimental


def current_precision() -> str:
    """The name of the type in which JAX computes here and now."""
    return jax.dtypes.canonicalize_dtype(float).name


@contextlib.contextmanager
def in_precision(*choices: str | None) -> Iterator[None]:
    """Compute in the first precision that is given, or else in JAX's own."""
    chosen = next(filter(None, choices), current_precision())
    # The context moved out of `experimental` in JAX 0.8.
    enable_x64 = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]
    with enable_x64(chosen == "float64"):
        yield


@contextlib.contextmanager
def precision_in_all_threads(choice: str) -> Iterator[None]:
    """As `in_precision`, for a peer library whose host callbacks run in a thread of their own."""
    with ThreadPoolExecutor(1) as pool:  # a new thread sees the global setting
        before = pool.submit(current_precision).result()
    jax.config.update("jax_enable_x64", choice == "float64")
    try:
        with in_precision(choice):
            yield
    finally:
        jax.config.update("jax_enable_x64", before == "float64")

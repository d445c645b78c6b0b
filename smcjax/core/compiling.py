"""Shortening a first call, most of which is spent in the compiler."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

import jax
import jax.experimental

from smcjax.core.annotations import PyTree

_Arguments = ParamSpec("_Arguments")
_Output = TypeVar("_Output")


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is traced."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def in_trace() -> bool:
    """Whether this runs inside `jit` or a compiled loop, where even a constant is traced."""
    return is_traced(_constant())


def enable_x64() -> Any:
    """A context in which this thread computes in float64."""
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # it moved in JAX 0.8
    return home.enable_x64(True)


def older_emitters() -> dict[str, bool | int]:
    """The option for XLA's older CPU emitters, which compile twice as fast and vectorise less."""
    has_both = jax.default_backend() == "cpu" and jax.__version_info__ < (0, 11)
    return {"xla_cpu_use_fusion_emitters": False} if has_both else {}


def jit_with(
    options: Callable[[], Mapping[str, bool | int]],
    function: Callable[_Arguments, _Output],
    static_argnums: tuple[int, ...] = (),
) -> Callable[_Arguments, _Output]:
    """`jax.jit` with the compiler's `options()`, which only an outermost program may have."""

    @functools.cache
    def program(outermost: bool) -> Callable[_Arguments, _Output]:
        chosen = dict(options()) if outermost else {}
        return jax.jit(function, static_argnums=static_argnums, compiler_options=chosen or None)

    @functools.wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Output:
        return program(not (is_traced((args, kwargs)) or in_trace()))(*args, **kwargs)

    return call


def light_jit(function: Callable[_Arguments, _Output]) -> Callable[_Arguments, _Output]:
    """`jax.jit` for bookkeeping, whose optimisation would take far longer than it saves."""
    return jit_with(unoptimised, function)


def unoptimised() -> dict[str, bool | int]:
    """The options of `light_jit`."""
    if jax.default_backend() != "cpu":
        return {}
    return older_emitters() | {"xla_backend_optimization_level": 0}


@jax.jit
def _constant() -> bool:
    return False

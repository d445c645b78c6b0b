"""What can be found wrong with a model before it runs."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from smcjax.inputs import PyTree
from smcjax.model import Model

_Model = TypeVar("_Model", bound=Model)


def require_pytree(model: _Model) -> _Model:
    """Refuse what is not a model, or cannot be passed to a compiled function."""
    if not isinstance(model, Model):
        raise ValueError(
            "model must be an instance of a subclass of smcjax.StateSpaceModel or "
            f"smcjax.DynamicSystem, got {model!r}."
        )
    name = type(model).__name__
    if jax.tree_util.all_leaves([model]):
        raise ValueError(f"{name} is not a pytree: declare it with @chex.dataclass(frozen=True).")
    for path, leaf in jax.tree.leaves_with_path(model):
        if isinstance(leaf, str) or callable(leaf) or hasattr(leaf, "to_numpy"):
            raise ValueError(
                f"{name}{jax.tree_util.keystr(path)} is a {type(leaf).__name__}, but a model's "
                "fields must be numbers or arrays. Convert it with numpy.asarray, or make it a "
                "class attribute or a static field."
            )
    return model


def check_covariates(
    step: Callable[[PyTree, PyTree, jax.Array], Any], model: PyTree, data: PyTree, length: int
) -> None:
    """Raise if `step(model, data, t)` indexes past the end of an array at t = length - 1.

    JAX clamps such an index without a word. The step is traced, and each index that depends on
    t alone is followed through the program; nothing is computed but those indices. `step` must be
    a module-level function, so that the check is made once for each shape.
    """
    if length > 1:  # a lone step traces the transition to t = 1, but never uses it
        _check_at_trace_time.eval_shape(step, type(model), model, data, length)


@functools.partial(jax.jit, static_argnums=(0, 1, 4))
def _check_at_trace_time(step: Callable, _: type, model: PyTree, data: PyTree, length: int) -> None:
    program = jax.make_jaxpr(step)(model, data, np.int32(0))
    fields = [_Field(_field_name(path)) for path, _ in jax.tree.leaves_with_path(model)]
    unknown = [None] * len(jax.tree.leaves(data))
    _follow(program, [*fields, *unknown, _Index(lambda: np.int32(length - 1))], length)


class _Field(NamedTuple):
    """An array that is fixed for the run."""

    name: str


class _Index(NamedTuple):
    """Integers known from t. They are computed only if an array is indexed by them."""

    value: Callable[[], Any]


def _field_name(path: tuple) -> str:
    return f"The model's field {jax.tree_util.keystr(path[-1:], simple=True)!r}"


def _follow(program: Any, inputs: Sequence, length: int) -> list:
    """Label each variable of a jaxpr as a `_Field`, an `_Index` or None, and check the lookups."""
    jaxpr = getattr(program, "jaxpr", program)
    labels: dict = dict.fromkeys(jaxpr.constvars, _Field("An array that the model indexes by t"))
    labels.update(zip(jaxpr.invars[len(jaxpr.invars) - len(inputs) :], inputs, strict=True))

    def label(variable: Any) -> Any:
        if isinstance(variable, core.Literal) and not np.shape(variable.val):
            return _Index(lambda: variable.val)
        if isinstance(variable, core.Literal):
            return _Field("An array that the model indexes by t")
        return labels.get(variable)

    for equation in jaxpr.eqns:
        outputs = _follow_equation(equation, [label(v) for v in equation.invars], length)
        labels.update(zip(equation.outvars, outputs, strict=False))
    return [label(variable) for variable in jaxpr.outvars]


def _follow_equation(equation: Any, inputs: list, length: int) -> list:
    name, params = equation.primitive.name, equation.params
    if name == "cond":
        for branch in params["branches"]:
            _follow(branch, inputs[1:], length)
        return []
    if name in ("scan", "while"):
        return []
    if (called := params.get("jaxpr", params.get("call_jaxpr"))) is not None:
        return _follow(called, inputs, length)
    if name in ("dynamic_slice", "gather") and isinstance(inputs[0], _Field):
        if all(isinstance(index, _Index) for index in inputs[1:]):
            _check_lookup(equation, inputs[0], inputs[1:], length)
        return []
    if any(item is None for item in inputs) or len(equation.outvars) != 1:
        return []
    if fields := [item for item in inputs if isinstance(item, _Field)]:
        return fields[:1]
    if jnp.issubdtype(equation.outvars[0].aval.dtype, jax.dtypes.prng_key):
        return []

    @functools.cache
    def value() -> Any:
        operands = [
            np.asarray(item.value(), variable.aval.dtype)
            for item, variable in zip(inputs, equation.invars, strict=True)
        ]
        with jax.ensure_compile_time_eval():
            return equation.primitive.bind(*operands, **params)

    return [_Index(value)]


def _check_lookup(equation: Any, field: _Field, indices: list[_Index], length: int) -> None:
    shape, params = equation.invars[0].aval.shape, equation.params
    starts: Any = [np.asarray(index.value()) for index in indices]
    axes: Sequence[int] = range(len(shape))
    if equation.primitive.name == "gather":
        if params["mode"] == lax.GatherScatterMode.CLIP:
            return
        starts, axes = np.moveaxis(starts[0], -1, 0), params["dimension_numbers"].start_index_map
    for axis, start in zip(axes, starts, strict=True):
        needed = int(start.max(initial=0)) + params["slice_sizes"][axis]
        if needed > shape[axis]:
            raise ValueError(
                f"{field.name} has length {shape[axis]}, but {length} time steps need "
                f"{needed}. A covariate must cover the whole series: extend it, or shorten y."
            )

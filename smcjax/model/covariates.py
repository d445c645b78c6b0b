"""How many time steps a model's covariates cover.

JAX clamps an index past the end of an array without a word. So each index that depends on t alone
is followed through the traced step; nothing is computed but those indices.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from smcjax.core.annotations import PyTree
from smcjax.core.partition import is_numeric

_NUM_PROBES, _LATEST = 1024, 2**24


class _Field(NamedTuple):
    """An array that is fixed for the run."""

    name: str


class _Index(NamedTuple):
    """Integers known from t. They are computed only if an array is indexed by them."""

    value: Callable[[jax.Array, dict], Any]


class _Constant(_Index):
    """An index that does not depend on t."""


class _Lookup(NamedTuple):
    """One axis of a field that is indexed by t, and the length that step t needs it to have."""

    name: str
    length: int
    needed: Callable[[jax.Array], jax.Array]


class Coverage(NamedTuple):
    """The most time steps that a model can take, or None, and the lookup that sets the limit."""

    horizon: int | None = None
    lookup: _Lookup | None = None

    def require(self, length: int) -> None:
        """Refuse a run whose last step is t = length - 1, if the covariates end before it."""
        if self.horizon is None or self.lookup is None or length <= self.horizon:
            return
        needed = _needed(self.lookup, np.linspace(0, length - 1, _NUM_PROBES)).max()
        raise ValueError(
            f"{self.lookup.name} has length {self.lookup.length}, but {length} time steps need "
            f"{needed}. A covariate must cover the whole series: extend it, or shorten y."
        )


def find_coverage(program: core.ClosedJaxpr, model: PyTree) -> Coverage:
    """The coverage of a traced step, whose first inputs are the model's numbers and last is t."""
    paths = [path for path, leaf in jax.tree.leaves_with_path(model) if is_numeric(leaf)]
    fields = [_Field(f"The model's field {_last_key(path)!r}") for path in paths]
    unknown = [None] * (len(program.in_avals) - len(fields) - 1)
    lookups: list[_Lookup] = []
    _follow(program, [*fields, *unknown, _Index(lambda t, _: t)], lookups)
    limits = [Coverage(_horizon(lookup), lookup) for lookup in lookups]
    limits = [limit for limit in limits if limit.horizon is not None]
    return min(limits, key=lambda limit: limit.horizon or 0, default=Coverage())


def _last_key(path: tuple) -> str:
    return jax.tree_util.keystr(path[-1:], simple=True)


def _needed(lookup: _Lookup, times: np.ndarray) -> np.ndarray:
    with jax.ensure_compile_time_eval():
        return np.asarray(jax.vmap(lookup.needed)(jnp.asarray(times, jnp.int32)))


def _horizon(lookup: _Lookup) -> int | None:
    """The first t at which the lookup is out of range: from wide probes, then from closer ones."""
    half = _NUM_PROBES // 2
    times = np.concatenate([np.arange(half), np.geomspace(half, _LATEST, half)]).astype(int)
    while (beyond := _needed(lookup, times) > lookup.length).any():
        first = int(beyond.argmax())
        if first == 0 or times[first] - times[first - 1] <= 1:
            return max(int(times[first]), 1)  # a lone step traces a transition that it never uses
        times = np.linspace(times[first - 1], times[first], _NUM_PROBES).round().astype(int)
    return None


def _follow(program: Any, inputs: Sequence, lookups: list[_Lookup]) -> list:
    """Label each variable of a jaxpr as a `_Field`, an `_Index` or None, and list the lookups."""
    jaxpr = getattr(program, "jaxpr", program)
    labels: dict = dict.fromkeys(jaxpr.constvars, _Field("An array that the model indexes by t"))
    labels.update(zip(jaxpr.invars[len(jaxpr.invars) - len(inputs) :], inputs, strict=True))

    def label(variable: Any) -> Any:
        if isinstance(variable, core.Literal) and not np.shape(variable.val):
            return _Constant(lambda t, known: variable.val)
        if isinstance(variable, core.Literal):
            return _Field("An array that the model indexes by t")
        return labels.get(variable)

    for equation in jaxpr.eqns:
        outputs = _follow_equation(equation, [label(v) for v in equation.invars], lookups)
        labels.update(zip(equation.outvars, outputs, strict=False))
    return [label(variable) for variable in jaxpr.outvars]


def _follow_equation(equation: Any, inputs: list, lookups: list[_Lookup]) -> list:
    name, params = equation.primitive.name, equation.params
    if name == "cond":
        for branch in params["branches"]:
            _follow(branch, inputs[1:], lookups)
        return []
    if name in ("scan", "while"):
        return []
    if (called := params.get("jaxpr", params.get("call_jaxpr"))) is not None:
        return _follow(called, inputs, lookups)
    if name in ("dynamic_slice", "gather") and isinstance(inputs[0], _Field):
        if all(isinstance(index, _Index) for index in inputs[1:]):
            lookups += _lookups_of(equation, inputs[0], inputs[1:])
        return []
    if any(item is None for item in inputs) or len(equation.outvars) != 1:
        return []
    if fields := [item for item in inputs if isinstance(item, _Field)]:
        return fields[:1]
    if jnp.issubdtype(equation.outvars[0].aval.dtype, jax.dtypes.prng_key):
        return []

    def value(t: jax.Array, known: dict) -> Any:
        if value not in known:
            operands = [
                jnp.asarray(item.value(t, known), variable.aval.dtype)
                for item, variable in zip(inputs, equation.invars, strict=True)
            ]
            known[value] = equation.primitive.bind(*operands, **params)
        return known[value]

    is_constant = all(isinstance(item, _Constant) for item in inputs)
    return [_Constant(value) if is_constant else _Index(value)]


def _lookups_of(equation: Any, field: _Field, indices: list[_Index]) -> list[_Lookup]:
    shape, params = equation.invars[0].aval.shape, equation.params
    is_gather = equation.primitive.name == "gather"
    if is_gather and params["mode"] == lax.GatherScatterMode.CLIP:
        return []

    def along(place: int, axis: int) -> _Lookup:
        def needed(t: jax.Array) -> jax.Array:
            starts = (
                indices[0].value(t, {})[..., place] if is_gather else indices[place].value(t, {})
            )
            return jnp.max(starts, initial=0) + params["slice_sizes"][axis]

        return _Lookup(field.name, shape[axis], needed)

    axes = params["dimension_numbers"].start_index_map if is_gather else range(len(shape))
    return [
        along(place, axis)
        for place, axis in enumerate(axes)
        if not isinstance(indices[0 if is_gather else place], _Constant)
    ]

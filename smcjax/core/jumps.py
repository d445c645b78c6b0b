"""Finding, in a traced model, the jumps that differentiation cannot see.

Differentiating a simulation is right if its output is continuous in the parameters for fixed
random numbers. A discrete draw is not, and autodiff gives it the derivative 0 without a word. So
each value in the jaxpr is marked with how it depends on the parameters. Nothing is computed.
"""

import enum
import functools
import operator
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core


class Mark(enum.Flag):
    """How a value depends on the differentiated parameters and on the random numbers."""

    NONE = 0
    MOVES = enum.auto()  # it has a derivative in the parameters
    RANDOM = enum.auto()
    BRANCH = enum.auto()  # it depends on a test of a value that moves and is random
    EDGE = enum.auto()  # such a test decides whether it is -inf
    DISCRETE = enum.auto()  # such a test is a discrete draw
    ROUNDED = enum.auto()  # it depends on the parameters through rounding, with no derivative


JUMPS = Mark.BRANCH | Mark.EDGE | Mark.DISCRETE

_ORDERINGS = {"lt", "le", "gt", "ge"}
_STAIRCASES = {"floor", "ceil", "round", "sign"}
_DRAWS = ("argmax", "argmin", "random_")
_COPIES = {"broadcast_in_dim", "convert_element_type", "copy", "reshape", "squeeze"}
# Their integer outputs change only on a null set, or cancel out as pivots do.
_HARMLESS = {"eq", "ne", "is_finite", "lu"}
_SMOOTH, _DISCRETE = "smcjax_smooth_", "smcjax_discrete_"

_Arguments = ParamSpec("_Arguments")
_Output = TypeVar("_Output")


class _Value(NamedTuple):
    """`source` is shared by copies: a constant's number, a variable, or the pair of a test."""

    mark: Mark
    source: Hashable


def smooth(function: Callable[_Arguments, _Output]) -> Callable[_Arguments, _Output]:
    """Compile a function of arrays, and declare that its branches join without a jump."""
    return _compile_as(_SMOOTH, function)


def discrete(function: Callable[..., _Output]) -> Callable[..., _Output]:
    """Compile a function of arrays, and declare it a discrete draw, whose derivative is 0."""

    @functools.wraps(function)
    def draw(*arguments: object) -> _Output:
        return function(*jax.lax.stop_gradient(arguments))

    return _compile_as(_DISCRETE, draw)


def follow(program: Any, marks: Sequence[Mark]) -> list[Mark]:
    """The marks of a jaxpr's outputs, given those of its inputs."""
    return [value.mark for value in _follow(program, [_Value(mark, object()) for mark in marks])]


def inner_programs(equation: core.JaxprEqn) -> list[core.Jaxpr]:
    """The jaxprs that an equation runs: the body of a call or of a loop, or the branches."""
    groups = (value if isinstance(value, tuple) else [value] for value in equation.params.values())
    values = (getattr(value, "jaxpr", value) for group in groups for value in group)
    return [value for value in values if isinstance(value, core.Jaxpr)]


def settle(step: Callable[[list[Mark]], list[Mark]], carry: Sequence[Mark]) -> list[Mark]:
    """The marks of a loop's outputs, the first of which it carries, after any number of turns."""
    carry = list(carry)
    # What moves is settled first, since a test looks like a draw until both its sides move.
    for kept in (~JUMPS, ~Mark.NONE):
        before = None
        while carry != before:
            before, outputs = carry, step(carry)
            carry = [old | (new & kept) for old, new in zip(carry, outputs, strict=False)]
    return carry + outputs[len(carry) :]


def union(marks: Iterable[Mark]) -> Mark:
    """All the given marks together."""
    return functools.reduce(operator.or_, marks, Mark.NONE)


def _compile_as(
    kind: str, function: Callable[_Arguments, _Output]
) -> Callable[_Arguments, _Output]:
    """The name of a compiled function is the one label that it keeps in a jaxpr."""
    function.__name__ = kind + function.__name__.lstrip("_")
    return jax.jit(function)


def _follow(program: Any, inputs: Sequence[_Value]) -> list[_Value]:
    jaxpr = getattr(program, "jaxpr", program)
    values = dict(zip(jaxpr.invars[len(jaxpr.invars) - len(inputs) :], inputs, strict=True))

    def read(variable: Any) -> _Value:
        if isinstance(variable, core.Literal):
            number = None if np.ndim(variable.val) else np.asarray(variable.val).item()
            return _Value(Mark.NONE, object() if number is None else number)
        return values.get(variable, _Value(Mark.NONE, variable))

    for equation in jaxpr.eqns:
        outputs = _apply(equation, [read(variable) for variable in equation.invars])
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _apply(equation: Any, inputs: list[_Value]) -> list[_Value]:
    name, params = equation.primitive.name, equation.params
    marks = [value.mark for value in inputs]
    if name in _CONTROL_FLOW:
        return [_Value(mark, object()) for mark in _CONTROL_FLOW[name](equation, marks)]
    label, mark = str(params.get("name")), union(marks)
    if label.startswith(_DISCRETE) and mark & (Mark.MOVES | Mark.ROUNDED):
        mark = (mark | Mark.BRANCH | Mark.DISCRETE) & ~Mark.MOVES
    if label.startswith((_SMOOTH, _DISCRETE)):
        return [_Value(mark, object()) for _ in equation.outvars]
    called = params.get("jaxpr", params.get("call_jaxpr"))
    # A function with its own derivative rule is taken at its word.
    if called is not None and not name.startswith(("custom_jvp", "custom_vjp", "reduce")):
        return _follow(called, inputs)
    if name == "select_n":
        return [_Value(_select(inputs[0], inputs[1:]), object())]
    source: Hashable = inputs[0].source if name in _COPIES else None
    if name in _ORDERINGS:
        source = frozenset(value.source for value in inputs)
    return [
        _Value(_primitive(name, marks, variable.aval), object() if source is None else source)
        for variable in equation.outvars
    ]


def _primitive(name: str, marks: list[Mark], output: Any) -> Mark:
    mark = union(marks)
    if name == "stop_gradient":
        return mark & ~(Mark.MOVES | Mark.ROUNDED)
    if name in _STAIRCASES and Mark.MOVES in mark:
        mark |= Mark.ROUNDED
    if name not in _STAIRCASES and jnp.issubdtype(getattr(output, "dtype", bool), jnp.inexact):
        return mark
    if Mark.MOVES | Mark.RANDOM in mark and name not in _HARMLESS:
        mark |= Mark.BRANCH
        against_noise = any(side & (Mark.MOVES | Mark.RANDOM) == Mark.RANDOM for side in marks)
        if name.startswith(_DRAWS) or (name in _ORDERINGS and against_noise):
            mark |= Mark.DISCRETE
    return mark & ~Mark.MOVES


def _select(test: _Value, cases: list[_Value]) -> Mark:
    mark = union(case.mark for case in cases)
    sources = frozenset(case.source for case in cases)
    is_clamp = test.source == sources
    is_guard = len(cases) == 2 and any(isinstance(s, float) and np.isnan(s) for s in sources)
    if is_clamp or is_guard:
        return mark | (test.mark & Mark.RANDOM)
    if test.mark & JUMPS and -np.inf in sources:
        mark |= Mark.EDGE
    return mark | test.mark


def _cond(equation: Any, marks: list[Mark]) -> list[Mark]:
    branches = [follow(branch, marks[1:]) for branch in equation.params["branches"]]
    return [union(options) | marks[0] for options in zip(*branches, strict=True)]


def _scan(equation: Any, marks: list[Mark]) -> list[Mark]:
    def unstacked(outer: Sequence, inner: Sequence) -> int:
        return sum(a.aval.shape == b.shape for a, b in zip(outer, inner, strict=True))

    # Versions of JAX name the counts of constants and carried values differently.
    body = equation.params["jaxpr"]
    stop = unstacked(equation.invars, body.in_avals)
    start = stop - unstacked(equation.outvars, body.out_avals)
    return settle(
        lambda carry: follow(body, [*marks[:start], *carry, *marks[stop:]]),
        marks[start:stop],
    )


def _while(equation: Any, marks: list[Mark]) -> list[Mark]:
    params = equation.params
    middle = params["cond_nconsts"]
    start = middle + params["body_nconsts"]
    carry = settle(
        lambda carry: follow(params["body_jaxpr"], [*marks[middle:start], *carry]), marks[start:]
    )
    (test,) = follow(params["cond_jaxpr"], [*marks[:middle], *carry])
    if test & JUMPS:  # a rejection sampler, or a count of events
        test |= Mark.DISCRETE
    return [mark | test for mark in carry]


_CONTROL_FLOW = {"cond": _cond, "scan": _scan, "while": _while}

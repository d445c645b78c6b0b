"""Following a key through a traced sampler, to find one that is used twice or not at all.

Every value gets a number, and the same operation on the same numbers gives the same number. So two
calls of `fold_in(key, 1)` are seen to make one key, and `fold_in(key, i)` in a loop many.
"""

import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from smcjax.core.annotations import PyTree
from smcjax.core.jumps import inner_programs

_DRAWS = "random_bits", "random_gamma"


class _Value(NamedTuple):
    number: int
    from_key: bool


def key_fault(sampler: Callable[..., PyTree], *arguments: PyTree) -> str | None:
    """What is wrong with the use of the key in `sampler(key, *arguments)`, if anything."""
    key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
    program = jax.make_jaxpr(sampler)(key, *arguments)
    reader = _Reader()
    reader.run(program, [reader.new(i == 0) for i in range(len(program.jaxpr.invars))])
    return reader.fault


class _Reader:
    """Reads a program, and keeps the first fault that it finds."""

    def __init__(self) -> None:
        self.fault: str | None = None
        self.spent: dict[int, str] = {}  # what each key was used for
        self.numbers: dict[Hashable, int] = {}
        self.counter = itertools.count()

    def new(self, from_key: bool) -> _Value:
        return _Value(next(self.counter), from_key)

    def named(self, name: Hashable, from_key: bool = False) -> _Value:
        return _Value(self.numbers.setdefault(name, next(self.counter)), from_key)

    def run(self, program: Any, inputs: Sequence[_Value]) -> list[_Value]:
        jaxpr = getattr(program, "jaxpr", program)
        values = dict(zip(jaxpr.invars[len(jaxpr.invars) - len(inputs) :], inputs, strict=True))

        def read(variable: Any) -> _Value:
            if isinstance(variable, core.Literal):
                return self.named(np.asarray(variable.val).tobytes())
            return values[variable] if variable in values else self.named(variable)

        for equation in jaxpr.eqns:
            outputs = self.apply(equation, [read(variable) for variable in equation.invars])
            values.update(zip(equation.outvars, outputs, strict=True))
        return [read(variable) for variable in jaxpr.outvars]

    def apply(self, equation: Any, inputs: list[_Value]) -> list[_Value]:
        name, params = equation.primitive.name, equation.params
        from_key = any(value.from_key for value in inputs)
        keys = [v for v, given in zip(inputs, equation.invars, strict=True) if _is_key(given)]
        programs = inner_programs(equation)
        if keys and (use := _use(equation)):
            self.spend(keys[0], use)
        elif name == "cond":
            return self.branches(params["branches"], inputs[1:])
        elif name == "scan":
            return self.scan(equation, inputs)
        elif name == "while":
            start = params["cond_nconsts"]
            stop = start + params["body_nconsts"]
            return self.loop(params["body_jaxpr"], inputs[start:stop], inputs[stop:], [], turns=2)
        elif len(programs) == 1 and _is_call(equation, programs[0]):
            return self.run(programs[0], inputs)
        if name == "random_clone" or (programs and not keys):
            return [self.new(from_key) for _ in equation.outvars]
        operation = name, tuple(map(_hashable, params.values())), tuple(inputs)
        return [self.named((operation, i), from_key) for i in range(len(equation.outvars))]

    def spend(self, key: _Value, use: str) -> None:
        earlier, self.spent[key.number] = self.spent.get(key.number), use
        if self.fault is not None:
            return
        if not key.from_key:
            self.fault = (
                f"makes {use} with a constant key, so every particle gets the same numbers. "
                "Use the key that it is given."
            )
        # Splitting twice is harmless unless the same part is then used twice, which is seen later.
        elif earlier is not None and (earlier, use) != ("a split", "a split"):
            self.fault = (
                f"reuses a key, for {earlier} and again for {use}, so they are not independent. "
                "Give each draw its own key from jax.random.split."
            )

    def branches(self, branches: Sequence[Any], inputs: list[_Value]) -> list[_Value]:
        """Only one branch runs, so each may use the same key."""
        before, after, outputs = self.spent, dict(self.spent), []
        for branch in branches:
            self.spent = dict(before)
            outputs.append(self.run(branch, inputs))
            after |= self.spent
        self.spent = after
        return [self.merged(options) for options in zip(*outputs, strict=True)]

    def scan(self, equation: Any, inputs: list[_Value]) -> list[_Value]:
        def unstacked(outer: Sequence, inner: Sequence) -> int:
            return sum(a.aval.shape == b.shape for a, b in zip(outer, inner, strict=True))

        body = equation.params["jaxpr"]
        stop = unstacked(equation.invars, body.in_avals)
        start = stop - unstacked(equation.outvars, body.out_avals)
        turns = 2 if equation.params.get("length", 2) > 1 else 1
        return self.loop(body, inputs[:start], inputs[start:stop], inputs[stop:], turns)

    def loop(
        self, body: Any, fixed: list[_Value], carry: list[_Value], rows: list[_Value], turns: int
    ) -> list[_Value]:
        """Two turns show a key that the loop does not renew."""
        outputs = start = carry
        for turn in range(turns):
            taken = [self.named(("row", turn, row), row.from_key) for row in rows]
            outputs = self.run(body, [*fixed, *outputs[: len(carry)], *taken])
        kept = [self.merged(pair) for pair in zip(start, outputs, strict=False)]
        return kept + [self.new(value.from_key) for value in outputs[len(carry) :]]

    def merged(self, options: Sequence[_Value]) -> _Value:
        if len(set(options)) == 1:
            return options[0]
        return self.new(any(value.from_key for value in options))


def _use(equation: Any) -> str | None:
    """The draw or split that an equation makes with its key."""
    name = equation.primitive.name
    if name == "random_split":
        return "a split"
    if name in _DRAWS:
        return "a draw"
    # JAX's samplers are taken whole: `poisson` gives one key to two methods, and keeps one result.
    label = str(equation.params.get("name", ""))
    sampler = label.removeprefix("_")
    is_sampler = label.startswith("_") and hasattr(jax.random, sampler)
    if is_sampler and not any(map(_is_key, equation.outvars)):
        return f"a {sampler} draw"
    return None


def _is_key(variable: Any) -> bool:
    dtype = getattr(variable.aval, "dtype", None)
    return dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key)


def _is_call(equation: Any, program: Any) -> bool:
    """Whether the equation only runs the program, where a reduction applies it many times."""

    def shapes(variables: Sequence) -> list:
        return [getattr(variable.aval, "shape", None) for variable in variables]

    outer, inner = (shapes([*part.invars, *part.outvars]) for part in (equation, program))
    return outer == inner and len(equation.invars) == len(program.invars)


def _hashable(value: Any) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return id(value)
    return value

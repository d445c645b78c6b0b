"""Whether differentiating a system's draws gives the right gradient, and a refusal if it cannot."""

import functools
import warnings
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from smcjax.core.annotations import Key, PyTree, Scalar, Series
from smcjax.core.compiling import is_traced
from smcjax.core.jumps import JUMPS, Mark, follow, inner_programs, settle, union
from smcjax.core.partition import Packed, Skeleton, partition
from smcjax.core.pytrees import take
from smcjax.core.status import RunWarning
from smcjax.model import DynamicSystem, unwrap

Rewrite = Callable[[DynamicSystem], DynamicSystem]
"""Turns a system into the one whose derivatives are taken."""

_CAUSES = {
    Mark.DISCRETE: "makes a discrete draw whose odds depend on a differentiated parameter",
    Mark.EDGE: "has a density whose support moves with a differentiated parameter",
    Mark.BRANCH: "branches on a random value that moves with a differentiated parameter",
}


def first_marks(
    rewrite: Rewrite, system: DynamicSystem, y: Series, moving: Sequence[bool]
) -> list[Mark]:
    """How each part of a new stream depends on the `moving` numbers of `(system, y)`."""

    def first(inputs: Packed, key: Key) -> PyTree:
        return rewrite(inputs.unpack()[0]).init(key)

    program = jax.make_jaxpr(first)(Packed.of((system, y)), _any_key())
    return follow(program, [*_marks(moving), Mark.RANDOM])


def worst_jump(rewrite: Rewrite, system: DynamicSystem, y: Series, moving: Sequence[bool]) -> Mark:
    """The gravest kind of jump in the streams or weights, at any step."""
    program, stream = _traced_step(rewrite, system, y)
    # Resampling makes every part of a stream random.
    first = [mark | Mark.RANDOM for mark in first_marks(rewrite, system, y, moving)]
    *parts, weight, ratio = settle(
        lambda carry: follow(program, [*_marks(moving), Mark.RANDOM, Mark.NONE, *carry]), first
    )
    state = union(parts)
    counts = union(
        mark
        for mark, leaf in zip(parts, jax.tree.leaves(stream), strict=True)
        if jnp.issubdtype(leaf.dtype, jnp.integer)
    )
    if Mark.DISCRETE in state or counts & JUMPS or (state & JUMPS and Mark.MOVES not in state):
        return Mark.DISCRETE
    if Mark.EDGE in weight | ratio:
        return Mark.EDGE
    return Mark.BRANCH if (state | weight | ratio) & JUMPS else Mark.NONE


def _traced_step(
    rewrite: Rewrite, system: DynamicSystem, y: Series
) -> tuple[core.ClosedJaxpr, PyTree]:
    """The program of a step, and the shapes of a stream."""

    def step(inputs: Packed, key: Key, t: Scalar, x: PyTree) -> PyTree:
        system, y = inputs.unpack()
        return rewrite(system).extend(key, x, take(y, t), t)[:3]

    inputs = Packed.of((system, y))
    stream = jax.eval_shape(lambda inputs, key: inputs.unpack()[0].init(key), inputs, _any_key())
    return jax.make_jaxpr(step)(inputs, _any_key(), jnp.int32(0), stream), stream


def _has_score_term(program: core.Jaxpr) -> bool:
    """Whether it computes some `a - stop_gradient(a)`, by which a model can mend a jump itself."""
    stopped: dict[int, int] = {}
    terms: dict[int, set[int]] = {}  # of each sum
    for equation in program.eqns:
        name, inputs = equation.primitive.name, [id(value) for value in equation.invars]
        if name == "stop_gradient":
            stopped[id(equation.outvars[0])] = inputs[0]
        elif name == "add":
            terms[id(equation.outvars[0])] = set().union(*(terms.get(i, {i}) | {i} for i in inputs))
        elif name == "sub" and stopped.get(inputs[1]) in {inputs[0], *terms.get(inputs[0], ())}:
            return True
        if any(map(_has_score_term, inner_programs(equation))):
            return True
    return False


def describe_jump(system: DynamicSystem, jump: Mark) -> str:
    """What the model does, as a clause."""
    return f"{type(unwrap(system)).__name__} {_CAUSES[jump]}"


def refusing_wrong_gradients(system: DynamicSystem, y: Series) -> tuple[DynamicSystem, Series]:
    """The same system and series. Differentiating them raises if the draws would hide a jump."""
    numbers, skeleton = partition((system, y))
    if not is_traced(numbers):
        return system, y
    return skeleton.fill(_compiled_guard(skeleton, numbers))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _guarded(skeleton: Skeleton, numbers: list) -> list:
    return numbers


@functools.partial(_guarded.defjvp, symbolic_zeros=True)
def _check_derivative(skeleton: Skeleton, inputs: tuple, tangents: tuple) -> tuple[list, list]:
    moving = [not isinstance(tangent, SymbolicZero) for tangent in tangents[0]]
    system, y = skeleton.fill(inputs[0])
    jump = worst_jump(_as_it_is, system, y, moving)
    # A mere branch is often continuous, and here the caller has no way to say so.
    if jump in (Mark.DISCRETE, Mark.EDGE):
        cause = describe_jump(system, jump)
        remedy = (
            "Hold that parameter fixed, or differentiate smcjax.log_likelihood, which has another "
            "estimator, or use smcjax.pmmh, which needs no gradient."
        )
        if not _has_score_term(_traced_step(_as_it_is, system, y)[0].jaxpr):
            raise ValueError(f"The pathwise gradient would be wrong: {cause}. {remedy}")
        doubt = f"The pathwise gradient is wrong if the model jumps: {cause}. {remedy}"
        warnings.warn(doubt, RunWarning, stacklevel=2)
    return inputs[0], tangents[0]


# Compiled, so that a model is read once and not at each call.
_compiled_guard = jax.jit(_guarded, static_argnums=0)


def _as_it_is(system: DynamicSystem) -> DynamicSystem:
    return system


def _marks(moving: Sequence[bool]) -> list[Mark]:
    return [Mark.MOVES if moves else Mark.NONE for moves in moving]


def _any_key() -> jax.ShapeDtypeStruct:
    return jax.eval_shape(jax.random.key, 0)

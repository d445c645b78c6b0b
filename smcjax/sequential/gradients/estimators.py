"""The two estimators of the score, and which of them can be right for a model."""

import functools
import warnings
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax

from smcjax.core.annotations import PyTree, Series
from smcjax.core.errors import RunWarning
from smcjax.core.jumps import Mark, union
from smcjax.core.options import Estimator
from smcjax.core.partition import map_numbers, stop_gradient
from smcjax.core.pytrees import pytree, select, static
from smcjax.model import DynamicSystem, Step, Wrapper, defines, unwrap
from smcjax.model.checks import require_scalar
from smcjax.sequential.adapters import Bootstrap, adapter_of, fill_missing, map_adapter
from smcjax.sequential.gradients.guard import describe_jump, first_marks, worst_jump


@pytree
class Pathwise(Bootstrap):
    """`adapter(model)`, with no derivative at all through a missing observation."""

    adapter: type[Bootstrap] = static()

    @property
    def is_guided(self) -> bool:  # type: ignore[override]
        return self.adapter.is_guided

    def extend(
        self, key: jax.Array, stream: PyTree, y: PyTree, t: jax.Array, drawn: PyTree = None
    ) -> Step:
        step = self.adapter(self.model).extend(key, stream, y, t)
        x = step.stream if drawn is None else jax.tree.map(_as_drawn, drawn, step.stream)
        return step._replace(log_weight=self.weigh(y, x, t))

    def weigh(self, y: PyTree, x: PyTree, t: jax.Array) -> jax.Array:
        # The stand-in for a missing y may have zero density, and 0 times its derivative is NaN.
        missing = fill_missing(y)[0]
        model, x = map_numbers(lambda a: select(missing, lax.stop_gradient(a), a), (self.model, x))
        return Bootstrap(model).weigh(y, x, t)


@pytree
class Fisher(Pathwise):
    """The draws and weights of `adapter(model)`, with the derivative of log p(x, y) at fixed x."""

    def init(self, key: jax.Array) -> PyTree:
        return self.adapter(stop_gradient(self.model)).init(key)

    def extend(
        self, key: jax.Array, stream: PyTree, y: PyTree, t: jax.Array, drawn: PyTree = None
    ) -> Step:
        model, parent, target = stop_gradient((self.model, stream, y))
        step = self.adapter(model).extend(key, parent, target, t)
        x = step.stream if drawn is None else drawn

        def first() -> jax.Array:
            if not defines(self.model, "log_initial"):  # then x[0] has no parameter that moves
                return jnp.zeros((), float)
            return _scalar("log_initial", self.model.log_initial(x))

        def later() -> jax.Array:
            log_density = self.model.log_transition(x, parent, jnp.maximum(t, 1))
            return _scalar("log_transition", log_density)

        # Not a select: the density that does not apply may have no finite derivative.
        log_joint = lax.cond(t == 0, first, later) + self.weigh(y, x, t)
        return step._replace(log_weight=with_derivative_of(step.log_weight, log_joint))


@pytree
class Replay(Wrapper):
    """A step taken again for its derivatives. The stream is a pair: before the step, and after.

    Weighing the stored draw spares XLA from making its random numbers again for every term.
    """

    system: DynamicSystem

    def extend(self, key: jax.Array, stream: PyTree, y: PyTree, t: jax.Array) -> Step:
        before, after = stream
        if isinstance(adapter := adapter_of(self.system), Pathwise):
            step = adapter.extend(key, before, y, t, after)
        else:
            step = self.system.extend(key, before, y, t)
        return step._replace(stream=(step.stream, after))


def _as_drawn(stored: jax.Array, again: jax.Array) -> jax.Array:
    if not jnp.issubdtype(stored.dtype, jnp.inexact):
        return stored
    return with_derivative_of(stored, jnp.asarray(again, stored.dtype))


@jax.custom_jvp
def with_derivative_of(value: jax.Array, other: jax.Array) -> jax.Array:
    """`value`, with the derivatives of `other` in place of its own."""
    return value


with_derivative_of.defjvp(lambda values, tangents: (with_derivative_of(*values), tangents[1]))


def under_estimator(estimator: str, system: DynamicSystem) -> DynamicSystem:
    """The same filter, with the derivatives of the given estimator."""
    kind = Fisher if estimator == "fisher" else Pathwise
    return map_adapter(lambda adapter: kind(adapter.model, type(adapter)), system)


def choose_estimator(
    asked: Estimator, system: DynamicSystem, y: PyTree, moving: Sequence[bool]
) -> str:
    """The estimator to use, given which numbers of `(system, y)` are differentiated.

    What is sure to be wrong is refused, and what may be wrong gets a warning. A caller who names
    an estimator vouches for the model, which lowers a doubt by one level.
    """
    found: dict[str, Mark] = {}
    if asked != "fisher":
        found["pathwise"] = _worst_jump("pathwise", system, y, moving)
        if not found["pathwise"]:
            return "pathwise"
    lacking = _lacking_for_fisher(system, y, moving)
    if asked == "fisher" and lacking:
        raise ValueError(f"estimator='fisher' needs {lacking}.")
    if asked != "pathwise" and not lacking:
        try:
            found["fisher"] = _worst_jump("fisher", system, y, moving)
        except ValueError as error:  # a model may have a density only in some of its forms
            if asked == "fisher":
                raise
            lacking = f"a density that the model refuses ({error})"
    chosen = min(found, key=lambda name: found[name].value)
    jump, vouched = found[chosen], asked != "auto"
    if not jump or (vouched and jump == Mark.BRANCH):
        return chosen

    cause = describe_jump(system, jump)
    remedy = "Hold that parameter fixed, or use smcjax.pmmh, which needs no gradient."
    if "fisher" not in found:
        remedy += f" Or use estimator='fisher'{f', which needs {lacking}' if lacking else ''}."
    if jump == Mark.DISCRETE or (jump == Mark.EDGE and not vouched):
        raise ValueError(f"The {chosen} gradient would be wrong: {cause}. {remedy}")
    if not vouched:
        remedy = f"{remedy} If it is continuous there, say so with estimator={chosen!r}."
    warnings.warn(
        f"The {chosen} gradient is wrong if the model jumps: {cause}. {remedy}",
        RunWarning,
        stacklevel=2,
    )
    return chosen


def _lacking_for_fisher(system: DynamicSystem, y: PyTree, moving: Sequence[bool]) -> str | None:
    if adapter_of(system) is None:
        return "a StateSpaceModel with log_initial and log_transition"
    needed = ["log_transition"]
    pathwise = functools.partial(under_estimator, "pathwise")
    if union(first_marks(pathwise, system, y, moving)) & ~Mark.RANDOM:
        needed.insert(0, "log_initial")
    lacking = [method for method in needed if not defines(unwrap(system), method)]
    return f"the model to define {' and '.join(lacking)}" if lacking else None


def _worst_jump(estimator: str, system: DynamicSystem, y: Series, moving: Sequence[bool]) -> Mark:
    return worst_jump(functools.partial(under_estimator, estimator), system, y, moving)


def _scalar(method: str, value: jax.Array) -> jax.Array:
    require_scalar(method, value)
    return jnp.asarray(value, float)

"""What can be found wrong with a model before it runs."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from smcjax.core.annotations import Key, PyTree, Scalar
from smcjax.core.partition import Packed, is_numeric
from smcjax.core.status import Status, as_status
from smcjax.model.base import DynamicSystem, Model, Step, unwrap
from smcjax.model.covariates import Coverage, find_coverage

_Model = TypeVar("_Model", bound=Model)

_KINDS = (jnp.bool_, jnp.integer, jnp.floating, jnp.complexfloating)
_NEEDS_A_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def require_pytree(model: _Model) -> _Model:
    """Refuse what is not a model, or cannot be passed to a compiled function."""
    if not isinstance(model, Model):
        raise ValueError(
            "model must be an instance of a subclass of smcjax.StateSpaceModel or "
            f"smcjax.DynamicSystem, got {model!r}."
        )
    name = type(model).__name__
    if jax.tree_util.all_leaves([model]):
        raise ValueError(
            f"{name} is not a pytree: declare it with @smcjax.pytree or @chex.dataclass, or "
            "subclass equinox.Module or flax.nnx.Module too."
        )
    fields: tuple[dataclasses.Field, ...] = (
        dataclasses.fields(model) if dataclasses.is_dataclass(model) else ()
    )
    marked = {field.name for field in fields if field.metadata.get("static")}
    for path, leaf in jax.tree.leaves_with_path(model):
        if hasattr(leaf, "to_numpy"):
            raise ValueError(
                f"{name}{jax.tree_util.keystr(path)} is a {type(leaf).__name__}, whose index would "
                "be ignored. Put it in the order of y, oldest first, and convert it with "
                "numpy.asarray."
            )
        if is_numeric(leaf) and (field := jax.tree_util.keystr(path[:1], simple=True)) in marked:
            raise ValueError(
                f"{name}.{field} is marked static, but the class's decorator ignores that mark. "
                "Declare the class with @smcjax.pytree."
            )
    return model


def require_scalar(what: str, value: ArrayLike) -> None:
    """A log weight that is an array would broadcast against the particles, with no error."""
    if value is None:
        raise ValueError(f"{what} must give one number for a particle, but returned None.")
    if jnp.shape(value):
        raise ValueError(
            f"{what} must give one number for a particle, got shape {jnp.shape(value)}. "
            "Sum over the components, and check the shape of y. If y holds several independent "
            "series, pass smcjax.panel([y1, y2, ...]) to log_likelihood, fit or pmmh."
        )


def checked_step(step: Step) -> Step:
    """Check what `extend` returned, and give its weights the types that a loop can carry."""
    if not isinstance(step, Step):
        raise ValueError(f"extend must return a smcjax.Step, got {type(step).__name__}.")
    for field in ("log_weight", "log_ratio", "status"):
        require_scalar(f"Step.{field}", getattr(step, field))
    # None keeps the status out of the compiled program of a system that never sets it.
    status = None if step.status is Status.OK else as_status(step.status)
    log_weight, log_ratio = jnp.asarray(step.log_weight, float), jnp.asarray(step.log_ratio, float)
    return Step(step.stream, log_weight, log_ratio, status)  # type: ignore[arg-type]


def require_same_shapes(later: str, new: PyTree, first: str, old: PyTree) -> None:
    """A compiled loop cannot carry a state whose shape changes."""
    layouts = [
        (jax.tree.structure(tree), [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)])
        for tree in (new, old)
    ]
    if layouts[0] != layouts[1]:
        raise ValueError(
            f"{later} returns a state of shape {jax.tree.map(jnp.shape, new)}, but {first} one "
            f"of {jax.tree.map(jnp.shape, old)}. A state must keep its structure and shapes."
        )


def as_state(later: str, new: PyTree, first: str, old: PyTree) -> PyTree:
    """`new` with the shapes and number types of `old`, which must be able to hold it."""
    require_same_shapes(later, new, first, old)

    def convert(leaf: ArrayLike, like: jax.Array) -> jax.Array:
        if outgrows(leaf, like):
            raise ValueError(
                f"{later} returns {jnp.result_type(leaf)} for a part of the state that is "
                f"{like.dtype}. Have {first} return that part with its final type."
            )
        return jnp.asarray(leaf, like.dtype)

    return jax.tree.map(convert, new, old)


def outgrows(new: ArrayLike | jax.ShapeDtypeStruct, old: ArrayLike | jax.ShapeDtypeStruct) -> bool:
    """Whether `new` is a wider kind of number than `old`: bool, integer, real, complex."""

    def rank(value: ArrayLike | jax.ShapeDtypeStruct) -> int:
        dtype = value.dtype if hasattr(value, "dtype") else jnp.result_type(value)
        return next((i for i, kind in enumerate(_KINDS) if jnp.issubdtype(dtype, kind)), 0)

    return rank(new) > rank(old)


def promote(state: PyTree, like: PyTree) -> PyTree:
    """`state`, with each part in the type of `like` where that is a wider kind of number."""
    return jax.tree.map(lambda x, y: jnp.asarray(x, y.dtype) if outgrows(y, x) else x, state, like)


def needs_promotion(state: PyTree, like: PyTree) -> bool:
    """Whether `promote` would change anything."""
    return any(map(outgrows, jax.tree.leaves(like), jax.tree.leaves(state)))


@contextlib.contextmanager
def explaining_traced_values(model: Model) -> Iterator[None]:
    """Give the remedy when a model's code asks for the value of something that is traced."""
    try:
        yield
    except TypeError as error:
        if not isinstance(error, _NEEDS_A_VALUE) and "concrete values" not in str(error):
            raise
        raise ValueError(
            f"{type(unwrap(model)).__name__} needs a plain value where it has a traced one: "
            f"{str(error).splitlines()[0]} Numeric fields, states and t are traced. For a field "
            "that sets a shape or a loop's length, declare the class with @smcjax.pytree and write "
            "`size: int = smcjax.static()`. Check values in validate(), not in __post_init__. "
            "Branch with jax.numpy.where, and compute with jax.numpy, not numpy or math."
        ) from error


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Findings:
    """What tracing one step shows: how far the covariates reach, and the stream's lasting types.

    `dtypes` is None where the stream keeps the types that it starts with.
    """

    coverage: Coverage
    dtypes: tuple[np.dtype, ...] | None


class TrialStep(NamedTuple):
    """The next stream, and whatever else a step computes."""

    stream: PyTree
    rest: PyTree


Trial = Callable[[DynamicSystem, Key, PyTree, PyTree, Scalar], TrialStep]


def inspect_step(step: Trial, system: DynamicSystem, y: PyTree) -> Findings:
    """Trace `step(system, key, stream, y, t)`, and compute nothing.

    `step` must be a module-level function, so that this is done once for each shape.
    """
    with explaining_traced_values(system):
        return _inspect.eval_shape(step, Packed.of(system), y)


@functools.partial(jax.jit, static_argnums=0)
def _inspect(step: Trial, packed: Packed, y: PyTree) -> Findings:
    def first(system: Packed, key: Key) -> PyTree:
        return jax.tree.map(jnp.asarray, system.unpack().init(key))

    def later(system: Packed, *arguments: PyTree) -> TrialStep:
        return step(system.unpack(), *arguments)

    key = jax.eval_shape(jax.random.key, 0)
    stream, dtypes = jax.eval_shape(first, packed, key), None
    trace = jax.make_jaxpr(later, return_shape=True)
    while True:  # each turn widens a part's kind, of which there are four
        program, output = trace(packed, key, stream, y, np.int32(0))
        if not needs_promotion(stream, output.stream):
            return Findings(find_coverage(program, packed.unpack()), dtypes)
        stream = jax.eval_shape(promote, stream, output.stream)
        dtypes = tuple(leaf.dtype for leaf in jax.tree.leaves(stream))

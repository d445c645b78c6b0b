"""Reading the caller's parameters: their names, their values and their bounds."""

import itertools
import numbers
from collections.abc import Iterable, Mapping
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpy import typing as npt

from smcjax.core.annotations import PyTree
from smcjax.core.errors import USE_FLOAT64
from smcjax.core.inputs import concrete
from smcjax.core.partition import is_numeric
from smcjax.core.pytrees import is_key, leaf_name
from smcjax.parameters.transforms import array_library
from smcjax.priors.base import Prior, is_prior
from smcjax.priors.joint import JointPrior

Interval: TypeAlias = tuple[npt.ArrayLike | None, npt.ArrayLike | None]
Bounds: TypeAlias = Mapping[str, Interval]
"""Open intervals (low, high) by parameter name. None or an infinity leaves a side open."""


def named_leaves(params: PyTree) -> tuple[dict[str, PyTree], jax.tree_util.PyTreeDef]:
    """The leaves by their dotted names, and the layout. A list of numbers is one leaf."""
    paths, layout = jax.tree.flatten_with_path(params, is_leaf=_is_list_of_numbers)
    return {leaf_name(path): leaf for path, leaf in paths}, layout


def label(name: str, index: tuple[int, ...]) -> str:
    """The name of one element of a parameter."""
    return name + (str(list(index)) if index else "")


def rounding_message(label: str, value: np.floating) -> str:
    """The warning for a parameter that is known more closely than its number type can hold."""
    return (
        f"The data fix {label} more closely than {value.dtype} can hold it: near "
        f"{value:.7g} it moves in steps of {np.spacing(abs(value)):.2g}. Measure it and "
        f"the data from a nearby origin, or {USE_FLOAT64}."
    )


def names_under(argument: str, parts: Iterable[str], names: list[str]) -> list[str]:
    """The parameters of these names, and all those inside the parts of these names."""
    found = []
    for part in [parts] if isinstance(parts, str) else parts:
        inside = [name for name in names if name == part or name.startswith(f"{part}.")]
        if not inside:
            raise ValueError(f"{argument} names {part!r}, but the parameters are {names}.")
        found += inside
    return found


def by_name(argument: str, given: Mapping[str, PyTree], names: list[str]) -> dict[str, PyTree]:
    """Settings for parameters or for whole parts of them, as a setting for each parameter."""
    return {name: given[part] for part in given for name in names_under(argument, part, names)}


def is_parameter(leaf: object) -> bool:
    """Whether a leaf is meant as a number. Functions, strings, flags and random keys are not."""
    if is_key(leaf):
        return False
    return is_numeric(leaf) or isinstance(leaf, list) or hasattr(leaf, "to_numpy")


def _is_list_of_numbers(node: object) -> bool:
    if not isinstance(node, list):
        return False
    return all(isinstance(item, numbers.Number) or _is_list_of_numbers(item) for item in node)


def as_floats(name: str, value: PyTree) -> PyTree:
    """A free parameter as an array, which is NumPy's unless it is traced."""
    known = concrete(value)
    if known is None:
        return jnp.asarray(value, float)
    if known.dtype.kind in "fiu":
        with np.errstate(over="ignore"):
            known = known.astype(jax.dtypes.canonicalize_dtype(float))
    if not (known.dtype.kind == "f" and np.isfinite(known).all()):
        raise ValueError(f"The parameter {name!r} must be real and finite, got {value!r}.")
    return known


def as_constant(value: PyTree) -> PyTree:
    """A fixed parameter as a number or an array, of the type that it was given in."""
    if isinstance(value, jax.Array | int | float | complex):
        return value
    return jnp.asarray(value) if (known := concrete(value)) is None else known


def for_each_unit(name: str, value: PyTree, num_units: int | None) -> PyTree:
    """A parameter of `per_unit`, with the units as its first axis."""
    if num_units is None:
        raise ValueError(f"per_unit names {name!r}, but y is one series. Pass smcjax.panel([...]).")
    if (shape := np.shape(value)) and shape[0] != num_units:
        raise ValueError(
            f"The parameter {name!r} is in per_unit, so it must be one number or have the "
            f"{num_units} units as its first axis; got shape {shape}."
        )
    return value if shape else array_library(value).full(num_units, value)


def require_prior_shapes(joint: JointPrior, values: Mapping[str, PyTree], argument: str) -> None:
    """Refuse a prior of more numbers than its parameter has, whose densities would all count."""
    for path, part in jax.tree.leaves_with_path(joint.parts, is_leaf=is_prior):
        if (name := leaf_name(path)) not in values:
            continue
        own = np.shape(values[name])
        if type(part).sample is Prior.sample:
            like = jax.eval_shape(part.log_prob, values[name])
        else:
            like = JointPrior(part).shapes()
        shape = getattr(like, "shape", ())
        pairs = itertools.zip_longest(shape[::-1], own[::-1], fillvalue=1)
        if any(size not in (1, wanted) for size, wanted in pairs):
            raise ValueError(
                f"{argument} has a prior of shape {shape} for the parameter {name!r}, which has "
                f"shape {own}. Give it a prior of that shape, or one with scalar arguments."
            )


def limits_of(
    name: str, value: jax.Array, bounds: Bounds, supports: Bounds
) -> tuple[np.ndarray, np.ndarray]:
    """The low and the high end of each element's interval, within which the value must lie."""
    pair = bounds.get(name, (None, None))
    low, high = _sides(name, value, pair)
    if not np.all(low < high):
        raise ValueError(f"bounds[{name!r}] must have low < high, got {pair!r}.")
    where = f"its bounds {pair!r}"
    if name in supports:
        lowest, highest = _sides(name, value, supports[name])
        low, high = np.maximum(low, lowest), np.minimum(high, highest)
        where = f"({low}, {high}), which its prior and bounds allow"
    known = concrete(value)
    if known is not None and not np.all((low < known) & (known < high)):
        raise ValueError(
            f"The parameter {name!r} starts at {known}, which is not strictly inside {where}. "
            "Move it inside, or fix it."
        )
    return low.ravel(), high.ravel()


def _sides(name: str, value: jax.Array, pair: Interval) -> tuple[np.ndarray, np.ndarray]:
    try:
        low, high = (
            np.broadcast_to(np.asarray(default if side is None else side, float), value.shape)
            for side, default in zip(pair, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds[{name!r}] must be a pair (low, high) of numbers, None or arrays of shape "
            f"{value.shape}, got {pair!r}."
        ) from None
    # A bound at the end of the floats means none, and its inverse would be rounded to 0.
    end = np.finfo(value.dtype).max / 1e3
    low, high = np.where(low < -end, -np.inf, low), np.where(high > end, np.inf, high)
    return low.astype(value.dtype), high.astype(value.dtype)

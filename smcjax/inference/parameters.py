"""A pytree of bounded and fixed parameters, seen as one unconstrained vector."""

import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike
from numpy import typing as npt

from smcjax.annotations import PyTree
from smcjax.compiling import light_jit
from smcjax.inference.transforms import Transform
from smcjax.inputs import as_partial, concrete
from smcjax.partition import is_numeric
from smcjax.priors.joint import JointPrior, holds_priors
from smcjax.pytrees import is_key, leaf_name, mixed, pytree, static, take

Interval: TypeAlias = tuple[npt.ArrayLike | None, npt.ArrayLike | None]
Bounds: TypeAlias = Mapping[str, Interval]
"""Open intervals (low, high) by parameter name. None or an infinity leaves a side open."""


@pytree
class ParameterSpace:
    """The map from a position, a vector on which a search moves freely, to the caller's pytree.

    In a panel, the parameters named in `per_unit` have the units as their first axis.
    """

    fixed_values: dict[str, jax.Array]
    transform: Transform
    names: tuple[str, ...] = static()
    free_shapes: tuple[tuple[str, tuple[int, ...]], ...] = static()
    layout: jax.tree_util.PyTreeDef = static()
    others: dict[str, object] = mixed()
    per_unit: tuple[str, ...] = static(default=())
    num_units: int = static(default=1)

    @classmethod
    def of(
        cls,
        params: PyTree,
        bounds: Bounds | None,
        fixed: Iterable[str],
        per_unit: Iterable[str] = (),
        num_units: int | None = None,
        supports: Bounds | None = None,
    ) -> tuple[Self, jax.Array]:
        """The space, and the position of `params` in it. `supports` narrow the bounds."""
        paths, layout = jax.tree.flatten_with_path(params, is_leaf=_is_list_of_numbers)
        values = {leaf_name(path): leaf for path, leaf in paths}
        if bounds is not None and not isinstance(bounds, Mapping):
            raise ValueError(f"bounds must be a dict such as {{'sd': (0, None)}}, got {bounds!r}.")
        others = {name: leaf for name, leaf in values.items() if not _is_parameter(leaf)}
        names = [name for name in values if name not in others]
        held, own = names_under("fixed", fixed, names), names_under("per_unit", per_unit, names)
        arrays = {n: jnp.asarray(values[n]) if n in held else _floats(n, values[n]) for n in names}
        arrays |= {name: _for_each_unit(name, arrays[name], num_units) for name in own}
        free = {name: value for name, value in arrays.items() if name not in held}
        if not sum(value.size for value in free.values()):
            raise ValueError(f"No parameter is free: params has {list(values)}, fixed has {held}.")
        given = by_name("bounds", bounds or {}, names), by_name("The prior", supports or {}, names)
        limits = [_limits(name, value, *given) for name, value in free.items()]
        low, high = (np.concatenate(side) for side in zip(*limits, strict=True))
        transform, position = _centred(list(free.values()), low, high)
        shapes = tuple((name, value.shape) for name, value in free.items())
        constants = {name: arrays[name] for name in held}
        facts = tuple(values), shapes, layout, others, tuple(own), num_units or 1
        return cls(constants, transform, *facts), position

    def params(self, position: jax.Array) -> PyTree:
        """The caller's pytree, fixed parameters included."""
        return self.assemble(self.parts(position), self.fixed_values | self.others)

    def params_from(self, pieces: Mapping[str, jax.Array]) -> PyTree:
        """As `params`, from a position that has been `split`."""
        sides = [self.split(side) for side in self.transform]
        free = {n: Transform(*(side[n] for side in sides)).values(x) for n, x in pieces.items()}
        return self.assemble(free, self.fixed_values | self.others)

    def numbers(self, position: jax.Array) -> PyTree:
        """As `params`, with None for the leaves that are not parameters, such as functions."""
        return self.assemble(self.parts(position), self.fixed_values | self.blanks)

    @property
    def blanks(self) -> dict[str, None]:
        """None for each leaf that is not a parameter."""
        return dict.fromkeys(self.others)

    def assemble(self, free: Mapping[str, jax.Array], rest: Mapping[str, object]) -> PyTree:
        """The caller's pytree, from its leaves by name."""
        leaves = {**free, **rest}
        return self.layout.unflatten(leaves[name] for name in self.names)

    def parts(self, position: jax.Array) -> dict[str, jax.Array]:
        """The free parameters by name."""
        parts = _parts(replace(self, fixed_values={}, others={}), position)
        return {name: parts[name] for name, _ in self.free_shapes}

    def split(self, vector: jax.Array) -> dict[str, jax.Array]:
        """A vector's entries by free parameter."""
        ends = np.cumsum([math.prod(shape) for _, shape in self.free_shapes])
        pieces = zip(self.free_shapes, jnp.split(vector, ends[:-1]), strict=True)
        return {name: piece.reshape(shape) for (name, shape), piece in pieces}

    def join(self, parts: Mapping[str, ArrayLike]) -> jax.Array:
        """The inverse of `split`. A number stands for all of a parameter's elements."""
        return _join(jnp.broadcast_to(parts[name], shape) for name, shape in self.free_shapes)

    def values(self, position: jax.Array) -> jax.Array:
        """The free parameters, as a vector."""
        return self.transform.values(position)

    def slopes(self, position: jax.Array) -> jax.Array:
        """The derivative of each value in its own coordinate."""
        return self.transform.slopes(position)

    @property
    def labels(self) -> list[str]:
        """A name for each coordinate, as "sd" or "slopes[2]"."""
        return [label(name, at) for name, shape in self.free_shapes for at in np.ndindex(shape)]

    @property
    def largest_steps(self) -> jax.Array:
        """The step that changes a bounded parameter's log or logit by 1, and inf for the others."""
        return jnp.where(self.transform.is_bounded, 1 / self.transform.stretch, jnp.inf)

    def rough_sizes(self, position: jax.Array) -> jax.Array:
        """The step that changes each value by about its own size, or by 1 from 0; 0 if it is held.

        This is a guess, for want of a measurement: see `measure_scales`.
        """
        sizes, slopes = jnp.abs(self.values(position)), self.slopes(position)
        steps = jnp.minimum(jnp.where(sizes > 0, sizes, 1.0) / slopes, self.largest_steps)
        return jnp.where(slopes > 0, steps, 0.0)

    def holding(self, coordinate: int, value: jax.Array) -> Self:
        """The same space, with one coordinate at `value` whatever the position."""
        pairs = zip(self.transform, (-jnp.inf, jnp.inf, value, 0.0), strict=True)
        return replace(self, transform=Transform(*(old.at[coordinate].set(x) for old, x in pairs)))

    @property
    def owners(self) -> np.ndarray:
        """The unit to which each coordinate belongs, or -1 where all share it."""
        return np.concatenate(
            [
                np.indices(shape)[0].ravel()
                if name in self.per_unit
                else np.full(shape, -1).ravel()
                for name, shape in self.free_shapes
            ]
        ).astype(np.int32)

    @property
    def columns(self) -> np.ndarray:
        """The coordinates that each unit reads, with a row for each unit."""
        owners = self.owners
        read = (owners < 0) | (owners == np.arange(self.num_units)[:, None])
        return np.nonzero(read)[1].reshape(self.num_units, -1).astype(np.int32)

    def of_unit(self, unit: ArrayLike) -> tuple[Self, jax.Array | slice]:
        """The space of one unit's parameters, and the index of its coordinates in a position."""
        if not self.per_unit:
            return self, slice(None)
        columns = jnp.asarray(self.columns)[unit]
        fixed = {n: x[unit] if n in self.per_unit else x for n, x in self.fixed_values.items()}
        shapes = tuple((n, s[1:] if n in self.per_unit else s) for n, s in self.free_shapes)
        transform = take(self.transform, columns)
        return type(self)(fixed, transform, self.names, shapes, self.layout, self.others), columns


def prior_and_space(
    log_prior: Callable[[PyTree], ArrayLike] | PyTree,
    params: PyTree,
    bounds: Bounds | None,
    fixed: Iterable[str],
    per_unit: Iterable[str] = (),
    num_units: int | None = None,
) -> tuple[Partial, ParameterSpace, jax.Array]:
    """A log density or a prior as a function, the space within its support, and the start."""
    joint = JointPrior.of(log_prior, "log_prior") if holds_priors(log_prior) else None
    supports = None if joint is None else _known_supports(joint)
    space, start = ParameterSpace.of(params, bounds, fixed, per_unit, num_units, supports)
    if joint is None:
        function = as_partial("log_prior", log_prior, "of params")
    else:
        joint.require_covering(name for name, _ in space.free_shapes)
        function = Partial(JointPrior.log_prob, joint)
    at_start = function(space.params(start))
    if jnp.shape(at_start):
        raise ValueError(f"log_prior must return one number, got shape {jnp.shape(at_start)}.")
    if (known := concrete(at_start)) is not None and not np.isfinite(known):
        raise ValueError(f"log_prior is {known} at params. Start where the prior is positive.")
    return function, space, start


def label(name: str, index: tuple[int, ...]) -> str:
    """The name of one element of a parameter."""
    return name + (str(list(index)) if index else "")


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


def _known_supports(joint: JointPrior) -> Bounds:
    """A support that is traced is no bound, and the prior's density rules out the rest."""
    with jax.ensure_compile_time_eval():
        supports = joint.bounds()
    return {
        name: (concrete(low), concrete(high))  # None, where it is traced
        for name, (low, high) in supports.items()
    }


@light_jit
def _parts(space: ParameterSpace, position: jax.Array) -> dict[str, jax.Array]:
    return space.split(space.values(position))


@light_jit
def _centred(parts: list, low: np.ndarray, high: np.ndarray) -> tuple[Transform, jax.Array]:
    values = _join(parts)
    transform = Transform.around(values, jnp.asarray(low), jnp.asarray(high))
    return transform, transform.position(values)


def _is_parameter(leaf: object) -> bool:
    """Whether a leaf is meant as a number. Functions, strings, flags and random keys are not."""
    if is_key(leaf):
        return False
    return is_numeric(leaf) or isinstance(leaf, list) or hasattr(leaf, "to_numpy")


def _is_list_of_numbers(node: object) -> bool:
    if not isinstance(node, list):
        return False
    return all(isinstance(item, numbers.Number) or _is_list_of_numbers(item) for item in node)


def _floats(name: str, value: PyTree) -> jax.Array:
    known = concrete(value)
    if known is not None and not (known.dtype.kind in "fiu" and np.isfinite(known).all()):
        raise ValueError(f"The parameter {name!r} must be real and finite, got {value!r}.")
    with jax.ensure_compile_time_eval():
        return jnp.asarray(value if known is None else known, float)


def _for_each_unit(name: str, value: jax.Array, num_units: int | None) -> jax.Array:
    if num_units is None:
        raise ValueError(f"per_unit names {name!r}, but y is one series. Pass smcjax.panel([...]).")
    if value.ndim and len(value) != num_units:
        raise ValueError(
            f"The parameter {name!r} is in per_unit, so it must be one number or have the "
            f"{num_units} units as its first axis; got shape {value.shape}."
        )
    return value if value.ndim else jnp.full(num_units, value)


def _limits(
    name: str, value: jax.Array, bounds: Bounds, supports: Bounds
) -> tuple[np.ndarray, np.ndarray]:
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


def _join(parts: Iterable[ArrayLike]) -> jax.Array:
    return jnp.concatenate([jnp.ravel(part) for part in parts])

"""A pytree of constrained, fixed and per-unit parameters, seen as one unconstrained vector."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from smcjax.core.annotations import Key, PyTree, Scalar
from smcjax.core.compiling import is_traced, light_jit
from smcjax.core.inputs import as_function, concrete
from smcjax.core.keys import draw_seeds, key_at
from smcjax.core.pytrees import mixed, pytree, static, take
from smcjax.parallel.chunks import map_in_chunks
from smcjax.parameters.arguments import (
    Bounds,
    as_constant,
    as_floats,
    by_name,
    for_each_unit,
    is_parameter,
    label,
    limits_of,
    named_leaves,
    names_under,
    require_prior_shapes,
)
from smcjax.parameters.supports import Supports, locate_on_free_scale, on_free_scale, spanning
from smcjax.parameters.transforms import Transform, array_library
from smcjax.priors.base import Prior
from smcjax.priors.joint import JointPrior, holds_priors


@pytree
class Space:
    """The map from a position z, on which a search or a chain moves freely, to the parameters.

    It holds their prior, if there is one, and knows nothing of the model or the data. In a panel,
    the parameters named in `per_unit` have the units as their first axis.
    """

    fixed_values: dict[str, jax.Array]
    constraints: Transform | Supports
    names: tuple[str, ...] = static()
    free_shapes: tuple[tuple[str, tuple[int, ...]], ...] = static()
    layout: jax.tree_util.PyTreeDef = static()
    others: dict[str, object] = mixed()
    per_unit: tuple[str, ...] = static(default=())
    num_units: int = static(default=1)
    prior: Partial | None = mixed(default=None)
    # The priors that are weighed at the position itself, and that `prior` leaves out.
    free_scale: dict[str, Prior] | None = mixed(default=None)

    @classmethod
    def of(
        cls,
        params: PyTree,
        prior: Callable[[PyTree], ArrayLike] | PyTree = None,
        bounds: Bounds | None = None,
        fixed: Iterable[str] = (),
        per_unit: Iterable[str] = (),
        num_units: int | None = None,
        prior_name: str = "prior",
    ) -> tuple[Self, jax.Array]:
        """The space around `params`, and their position in it.

        `prior` is a log density of the parameters, or priors, whose supports narrow the bounds.
        Errors call it `prior_name`.
        """
        joint = None
        # A call whose argument is named `log_prior` cannot do without it.
        if (prior is not None or prior_name != "prior") and holds_priors(prior):
            joint = JointPrior.of(prior, prior_name)
            prior = Partial(JointPrior.log_prob, joint)
        elif prior is not None:
            prior = as_function(prior_name, prior, "of params")
        if bounds is not None and not isinstance(bounds, Mapping):
            raise ValueError(f"bounds must be a dict such as {{'sd': (0, None)}}, got {bounds!r}.")
        values, layout = named_leaves(params)
        others = {name: leaf for name, leaf in values.items() if not is_parameter(leaf)}
        names = [name for name in values if name not in others]
        held, own = names_under("fixed", fixed, names), names_under("per_unit", per_unit, names)
        arrays = {
            n: as_constant(values[n]) if n in held else as_floats(n, values[n]) for n in names
        }
        arrays |= {name: for_each_unit(name, arrays[name], num_units) for name in own}
        free = {name: value for name, value in arrays.items() if name not in held}
        if not sum(value.size for value in free.values()):
            raise ValueError(f"No parameter is free: params has {list(values)}, fixed has {held}.")

        if joint is not None:
            require_prior_shapes(joint, arrays, prior_name)
        supports = {} if joint is None else _known_supports(joint)
        given = by_name("bounds", bounds or {}, names), by_name("The prior", supports, names)
        limits = [limits_of(name, value, *given) for name, value in free.items()]
        low, high = (np.concatenate(side) for side in zip(*limits, strict=True))
        start = _join(list(free.values()))
        transform = Transform.around(start, low, high)  # type: ignore[arg-type]
        constants, transform, position = _on_device(
            ({name: arrays[name] for name in held}, transform, transform.position(start))
        )
        shapes = tuple((name, value.shape) for name, value in free.items())
        facts = tuple(values), shapes, layout, others, tuple(own), num_units or 1
        free_scale = None
        if joint is not None:
            free_scale = spanning(joint, dict(zip(free, limits, strict=True)), dict(shapes))
            prior = Partial(JointPrior.log_prob, joint.without(free_scale))
        space = cls(constants, transform, *facts, prior, free_scale)
        if joint is not None:
            joint.require_covering(free)
        space.require_possible(position, prior_name)
        return space, position

    @classmethod
    def of_prior(cls, prior: JointPrior) -> Self:
        """The whole support of a prior of real values, for a population that is drawn from it.

        There is no start to measure from, so such a space has no `transform` and no step sizes.
        """
        draw, layout = named_leaves(prior.shapes())
        shapes = tuple((name, leaf.shape) for name, leaf in draw.items())
        density = Partial(JointPrior.log_prob, prior.without(on_free_scale(prior)))
        return cls({}, Supports.of(prior), tuple(draw), shapes, layout, {}, prior=density)

    def log_prior(self, position: jax.Array) -> Scalar:
        """The log density of a position, Jacobian included; 0 if there is no prior."""
        return jnp.zeros((), float) if self.prior is None else self.locate(position)[1]

    def locate(self, position: jax.Array) -> tuple[PyTree, Scalar]:
        """`params` and `log_prior` in a space with a prior, for less than the cost of both."""
        assert self.prior is not None
        values, log_jacobian = (
            locate_on_free_scale(self.transform, position, self.free_scale, self.split)
            if self.free_scale
            else self.constraints.locate(position)
        )
        params = self.assemble(self.split(values), self.fixed_values | self.others)
        # At a bound the density may be infinite or NaN.
        total = jnp.asarray(self.prior(params), float) + log_jacobian
        return params, jnp.where(log_jacobian == -jnp.inf, -jnp.inf, total)

    def require_possible(self, position: jax.Array, prior_name: str, where: str = "params") -> None:
        """Refuse a start, which the caller passed as `where`, that the prior rules out."""
        if self.prior is None:
            return
        if (value := _log_prior(self, position)).shape:
            raise ValueError(f"{prior_name} must return one number, got shape {value.shape}.")
        if (known := concrete(value)) is not None and not np.isfinite(known):
            raise ValueError(
                f"{prior_name} is {known} at {where}. Start where the prior is positive."
            )

    def draw(self, key: Key) -> jax.Array:
        """The position of a draw from the prior, in a space `of_prior`."""
        return self.supports.draw(key)

    def draw_many(self, key: Key, count: int) -> jax.Array:
        """An even number of such positions, shape (count, d)."""
        seed = draw_seeds(key, 1)[0]

        def draw(number: Scalar) -> jax.Array:
            return self.draw(key_at(seed, 0, number, "threefry2x32"))

        # A loop of two turns keeps XLA from compiling the prior's sampler into each of its uses.
        return map_in_chunks(draw, count // 2)(jnp.arange(count, dtype=jnp.int32))

    def position(self, params: PyTree, argument: str = "params") -> jax.Array:
        """The inverse of `params`. Only the free parameters are read, and have to be there."""
        given, parts = named_leaves(params)[0], []
        for name, shape in self.free_shapes:
            if name not in given:
                raise ValueError(f"{argument} lacks the parameter {name!r}: it has {list(given)}.")
            parts.append(as_floats(name, given[name]))
            if name in self.per_unit:
                parts[-1] = for_each_unit(name, parts[-1], self.num_units)
            if parts[-1].shape != shape:
                raise ValueError(
                    f"The parameter {name!r} has shape {shape}, but {parts[-1].shape} in "
                    f"{argument}. For several values, use jax.vmap."
                )
        transform, values = _on_host((self.transform, _join(parts)))
        if array_library((transform, values)) is np:
            for j in np.flatnonzero((values <= transform.low) | (values >= transform.high)):
                raise ValueError(
                    f"{self.labels[j]} is {values[j]:.7g} in {argument}, which is not strictly "
                    f"inside ({transform.low[j]:.7g}, {transform.high[j]:.7g})."
                )
        return _on_device(transform.position(values))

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
        constraints = self.constraints
        if isinstance(constraints, Transform):
            constraints, position = _on_host((constraints, position))
        parts = self.split(constraints.values(position))
        return dict(zip(parts, _on_device(list(parts.values())), strict=True))

    def split(self, vector: jax.Array) -> dict[str, jax.Array]:
        """A vector's entries by free parameter."""
        ends = np.cumsum([math.prod(shape) for _, shape in self.free_shapes])
        pieces = zip(self.free_shapes, array_library(vector).split(vector, ends[:-1]), strict=True)
        return {name: piece.reshape(shape) for (name, shape), piece in pieces}

    def join(self, parts: Mapping[str, ArrayLike]) -> jax.Array:
        """The inverse of `split`. A number stands for all of a parameter's elements."""
        xp = array_library(parts)
        return _on_device(_join([xp.broadcast_to(parts[n], s) for n, s in self.free_shapes]))

    @property
    def transform(self) -> Transform:
        """The interval of each coordinate, in a space that was built around a start."""
        assert isinstance(self.constraints, Transform)
        return self.constraints

    @property
    def supports(self) -> Supports:
        """The support of each prior, in a space `of_prior`."""
        assert isinstance(self.constraints, Supports)
        return self.constraints

    def values(self, position: jax.Array) -> jax.Array:
        """The free parameters, as a vector."""
        return self.constraints.values(position)

    def slopes(self, position: jax.Array) -> jax.Array:
        """The derivative of each value in its own coordinate."""
        return self.transform.slopes(position)

    @property
    def labels(self) -> list[str]:
        """A name for each coordinate, as "sd" or "slopes[2]"."""
        return [label(name, at) for name, shape in self.free_shapes for at in np.ndindex(shape)]

    @property
    @np.errstate(all="ignore")
    def largest_steps(self) -> jax.Array:
        """The step that changes a bounded parameter's log or logit by 1, and inf for the others."""
        xp = array_library(self.transform)
        return xp.where(self.transform.is_bounded, 1 / self.transform.stretch, np.inf)

    @np.errstate(all="ignore")
    def rough_sizes(self, position: jax.Array) -> jax.Array:
        """The step that changes each value by about its own size, or by 1 from 0; 0 if it is held.

        This is a guess, for want of a measurement: see `measure_scales`.
        """
        xp = array_library((self.transform, position))
        sizes, slopes = xp.abs(self.values(position)), self.slopes(position)
        steps = xp.minimum(xp.where(sizes > 0, sizes, 1.0) / slopes, self.largest_steps)
        return xp.where(slopes > 0, steps, 0.0)

    def holding(self, coordinate: int, value: jax.Array) -> Self:
        """The same space, with one coordinate at `value` whatever the position."""
        pairs = zip(self.transform, (-jnp.inf, jnp.inf, value, 0.0), strict=True)
        return replace(self, constraints=Transform(*(a.at[coordinate].set(x) for a, x in pairs)))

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
        """The space of one unit's parameters, with no prior, and its coordinates' index."""
        if not self.per_unit:
            return self, slice(None)
        columns = jnp.asarray(self.columns)[unit]
        fixed = {n: x[unit] if n in self.per_unit else x for n, x in self.fixed_values.items()}
        shapes = tuple((n, s[1:] if n in self.per_unit else s) for n, s in self.free_shapes)
        transform = take(self.transform, columns)
        return type(self)(fixed, transform, self.names, shapes, self.layout, self.others), columns


def _known_supports(joint: JointPrior) -> Bounds:
    """A support that is traced is no bound, and the prior's density rules out the rest."""
    supports = joint.bounds()
    return {
        name: (concrete(low), concrete(high))  # None, where it is traced
        for name, (low, high) in supports.items()
    }


@light_jit
def _log_prior(space: Space, position: jax.Array) -> Scalar:
    return space.log_prior(position)


def _on_host(tree: PyTree) -> PyTree:
    """NumPy arrays, on which arithmetic compiles nothing, unless any part is traced."""
    return tree if is_traced(tree) else jax.tree.map(np.asarray, tree)


def _on_device(tree: PyTree) -> PyTree:
    """JAX arrays, which are concrete even inside `jit` if the values are known."""
    with jax.ensure_compile_time_eval():
        return jax.tree.map(lambda x: x if isinstance(x, jax.Array) else jax.device_put(x), tree)


def _join(parts: list) -> jax.Array:
    xp = array_library(parts)
    return xp.concatenate([xp.ravel(part) for part in parts])

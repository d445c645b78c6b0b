"""The map from unconstrained vectors onto the whole support of a prior.

A population has no starting point to measure from, and its prior may be traced. So the map is
fixed by the support alone, and is finest near zero, as floats are.
"""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.core.annotations import Key, PyTree, Scalar
from smcjax.core.inputs import concrete
from smcjax.core.pytrees import leaf_name, mixed, pytree, static
from smcjax.parameters.transforms import Transform, array_library
from smcjax.priors.base import Prior, as_prior, is_prior
from smcjax.priors.families import inside
from smcjax.priors.joint import JointPrior

_Shape = tuple[int, ...]


@pytree
class _Constrained(Prior):
    """A NumPyro law that does not live on intervals, such as a Dirichlet or a Bernoulli."""

    distribution: Any = mixed()

    def sample(self, key: Key) -> jax.Array:
        return self.distribution.sample(key)

    def log_prob(self, value: Any) -> jax.Array:
        terms, support = self.distribution.log_prob(value), self.distribution.support
        return jnp.where(support(value), terms, -jnp.inf) if support.is_discrete else terms

    def bijection(self) -> Any:
        from numpyro.distributions import biject_to

        return biject_to(self.distribution.support)


def as_joint_prior(prior: PyTree) -> JointPrior:
    """`JointPrior.of`, with NumPyro's discrete laws and those on simplexes or matrices too."""

    def admit(part: Any) -> Any:
        if type(getattr(part, "support", None)).__module__.startswith("numpyro"):
            try:
                as_prior(part).validate("")
            except ValueError:
                return _Constrained(part)
        return part

    if isinstance(prior, JointPrior):
        return prior
    return JointPrior.of(jax.tree.map(admit, prior, is_leaf=is_prior))


def is_continuous(prior: JointPrior) -> bool:
    """Whether every part of a draw is a real number."""
    parts = jax.tree.leaves(prior.parts, is_leaf=is_prior)
    if any(isinstance(p, _Constrained) and p.distribution.support.is_discrete for p in parts):
        return False
    return all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(prior.shapes()))


def names_in_intervals(prior: JointPrior) -> list[str]:
    """The arrays of a draw whose elements are real, and free to move within an interval."""
    parts = jax.tree.leaves(prior.parts, is_leaf=is_prior)
    leaves = zip(jax.tree.leaves_with_path(prior.shapes()), Supports.of(prior).blocks, strict=True)
    return [
        leaf_name(path)
        for (path, leaf), (number, _) in leaves
        if jnp.issubdtype(leaf.dtype, jnp.floating) and not isinstance(parts[number], _Constrained)
    ]


class Coordinates:
    """What stands for the space in an `SMC2` that release 7a86622 pickled."""

    prior: JointPrior


@pytree
class Supports:
    """Has the maps of a `Transform`, between a position and all the numbers of a draw in a row.

    `blocks` has, for each array of a draw, the number of its prior and its shape. A position may be
    the shorter of the two, as for a simplex.
    """

    prior: JointPrior
    blocks: tuple[tuple[int, _Shape], ...] = static()

    @classmethod
    def of(cls, prior: JointPrior) -> Self:
        layout: Any = jax.tree.structure(prior.parts, is_leaf=is_prior)
        draws = enumerate(layout.flatten_up_to(prior.shapes()))
        return cls(prior, tuple((i, x.shape) for i, draw in draws for x in jax.tree.leaves(draw)))

    def values(self, position: jax.Array) -> jax.Array:
        """The numbers at a position, which are always within the support."""
        return self.locate(position)[0]

    def locate(self, position: jax.Array) -> tuple[jax.Array, Scalar]:
        """`values` and their log Jacobian, which is -inf where a number has rounded to a bound."""
        pairs = self._pieces(position, are_free=True)
        values, terms = zip(*(_constrain(*pair) for pair in pairs), strict=True)
        return jnp.concatenate(list(map(jnp.ravel, values))), sum(terms, jnp.zeros((), float))

    def position(self, values: jax.Array) -> jax.Array:
        """The inverse of `values`."""
        pairs = self._pieces(values, are_free=False)
        return jnp.concatenate([jnp.ravel(_unconstrain(*pair)) for pair in pairs])

    def _pieces(self, vector: jax.Array, are_free: bool) -> list[tuple[Prior, jax.Array]]:
        priors, shapes = jax.tree.leaves(self.prior.parts, is_leaf=is_prior), []
        for number, shape in self.blocks:
            is_shorter = are_free and isinstance(part := priors[number], _Constrained)
            shapes.append(part.bijection().inverse_shape(shape) if is_shorter else shape)
        pieces = jnp.split(vector, np.cumsum(list(map(math.prod, shapes)))[:-1])
        rows = zip(self.blocks, pieces, shapes, strict=True)
        return [(priors[number], piece.reshape(shape)) for (number, _), piece, shape in rows]


def _constrain(part: Prior, free: jax.Array) -> tuple[jax.Array, Scalar | float]:
    if isinstance(part, _Constrained):
        values = part.bijection()(free)
        return values, jnp.sum(part.bijection().log_abs_det_jacobian(free, values))
    if _is_unbounded(part):
        return free, 0.0
    if _is_positive(part):
        values = jnp.exp(free)
        log_jacobian = jnp.sum(jnp.where((values == 0) | (values == jnp.inf), -jnp.inf, free))
    else:
        values, log_jacobian = _transform(part, free).locate(free)
    return inside(values, part.support), log_jacobian


def _unconstrain(part: Prior, value: jax.Array) -> jax.Array:
    if isinstance(part, _Constrained):
        return part.bijection().inv(value)
    if _is_unbounded(part):
        return value
    return _transform(part, value).position(inside(value, part.support))


def _is_unbounded(part: Prior) -> bool:
    sides = map(concrete, part.support)
    return all(side is not None and np.isinf(side).all() for side in sides)


def _is_positive(part: Prior) -> bool:
    """Whether the transform is known to be the exponential, which alone costs far less."""
    low, high = map(concrete, part.support)
    return low is not None and high is not None and bool(np.all((low == 0) & (high == np.inf)))


def _transform(part: Prior, like: jax.Array) -> Transform:
    xp = array_library(part.support)
    return Transform.onto(*(xp.full(like.shape, side, like.dtype) for side in part.support))

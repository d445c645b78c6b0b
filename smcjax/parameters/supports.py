"""The map from unconstrained vectors onto the whole support of a prior.

A population has no starting point to measure from, and its prior may be traced. So the map is
fixed by the support alone, and is finest near zero, as floats are.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.core.annotations import Key, PyTree, Scalar
from smcjax.core.inputs import concrete
from smcjax.core.pytrees import leaf_name, mixed, pytree, static
from smcjax.parameters.simplex import Simplex
from smcjax.parameters.transforms import Transform, array_library
from smcjax.priors.base import Prior, as_prior, is_prior
from smcjax.priors.families import Uniform, inside
from smcjax.priors.free_scale import FreeLaw, LogitBeta, free_law, numpyro_family
from smcjax.priors.joint import JointPrior

_Shape = tuple[int, ...]

# A prior is vague if its tail is this long on the log scale. Its values are then kept a factor of
# `ROOM` from the ends of the floats, so that the model's own arithmetic does not leave them.
_VAGUE_WIDTH, ROOM = 4.0, 2.0**20
# As a share of the floats' range on the log scale: a value whose square is about to leave them.
EXTREME = 0.4
# A log prior that counts as -inf, so that the model is not run where it would only overflow.
_HOPELESS = -1e30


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


def on_free_scale(prior: JointPrior) -> dict[str, Prior]:
    """The parts that are weighed by the law of their position, and not by that of their value."""
    parts = prior.by_name().items()
    return {name: part for name, part in parts if free_law(part) or _is_dirichlet(part)}


def spanning(prior: JointPrior, limits: Mapping[str, tuple], shapes: Mapping[str, _Shape]) -> dict:
    """Those of `on_free_scale` whose parameters are free over the whole of their support."""

    def spans(name: str, part: Prior) -> bool:
        with jax.ensure_compile_time_eval():
            sides = zip(map(concrete, part.support), limits[name], strict=True)
        return all(s is not None and np.all(s == given.reshape(shapes[name])) for s, given in sides)

    return {n: part for n, part in on_free_scale(prior).items() if n in limits and spans(n, part)}


def locate_on_free_scale(
    transform: Transform,
    position: jax.Array,
    parts: Mapping[str, Prior],
    split: Callable[[jax.Array], dict[str, jax.Array]],
) -> tuple[jax.Array, Scalar]:
    """`transform.locate`, with the whole log density in place of the Jacobian of these parts."""
    values, log_slopes = transform.locate_each(position)
    terms, logits, stretch = map(split, (log_slopes, transform.logits(position), transform.stretch))
    for name, part in parts.items():
        law: Any = free_law(part)
        term = law.log_prob(logits[name]) + jnp.log(stretch[name])
        terms[name] = jnp.where(term < _HOPELESS, -jnp.inf, term)
    return values, sum(map(jnp.sum, terms.values()), jnp.zeros((), float))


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
        """`values`, and their log Jacobian plus the log prior of the parts `on_free_scale`.

        For any other part but a `Uniform`, it is -inf where a number has rounded to a bound.
        """
        pairs = self._pieces(position)
        values, terms = zip(*(_constrain(*pair) for pair in pairs), strict=True)
        return jnp.concatenate(list(map(jnp.ravel, values))), sum(terms, jnp.zeros((), float))

    def draw(self, key: Key) -> jax.Array:
        """The position of a draw from the prior."""
        priors, shapes = jax.tree.leaves(self.prior.parts, is_leaf=is_prior), dict(self.blocks)
        keys = jax.random.split(key, len(priors))
        pieces = [_draw(part, keys[i], shapes.get(i, ())) for i, part in enumerate(priors)]
        return jnp.concatenate([jnp.ravel(piece) for piece in jax.tree.leaves(pieces)])

    def is_extreme(self, position: jax.Array) -> Scalar | bool:
        """Whether a vague prior has a value here whose square may leave the floats."""
        limit, found = EXTREME * math.log(jnp.finfo(position.dtype).max), False
        for part, free in self._pieces(position):
            if (law := free_law(part)) and not isinstance(law, LogitBeta):
                found |= jnp.any(_is_vague(law, free) & (jnp.abs(free) > limit))  # type: ignore[assignment]
        return found

    def _pieces(self, vector: jax.Array) -> list[tuple[Prior, jax.Array]]:
        priors, shapes = jax.tree.leaves(self.prior.parts, is_leaf=is_prior), []
        for number, shape in self.blocks:
            is_shorter = isinstance(part := priors[number], _Constrained)
            shapes.append(part.bijection().inverse_shape(shape) if is_shorter else shape)
        pieces = jnp.split(vector, np.cumsum(list(map(math.prod, shapes)))[:-1])
        rows = zip(self.blocks, pieces, shapes, strict=True)
        return [(priors[number], piece.reshape(shape)) for (number, _), piece, shape in rows]


def _constrain(part: Prior, free: jax.Array) -> tuple[jax.Array, Scalar | float]:
    if _is_dirichlet(part):
        values, terms = _simplex(part, (*free.shape[:-1], free.shape[-1] + 1)).locate(free)
        return inside(values, (0.0, 1.0), ROOM), jnp.sum(terms)
    if law := free_law(part):
        if isinstance(law, LogitBeta):
            values, logits = (
                _transform(part, free).values(free),
                _transform(part, free).logits(free),
            )
        else:  # an infinity would spoil the gradient
            values, logits = (
                jnp.exp(jnp.minimum(free, math.log(jnp.finfo(free.dtype).max / 2))),
                free,
            )
        room = jnp.where(_is_vague(law, free), ROOM, 1.0)
        return inside(values, part.support, room), jnp.sum(law.log_prob(logits))
    if isinstance(part, _Constrained):
        values = part.bijection()(free)
        return values, jnp.sum(part.bijection().log_abs_det_jacobian(free, values))
    if _is_unbounded(part):
        return free, 0.0
    if _is_positive(part):
        values = jnp.exp(free)
        log_jacobian = jnp.sum(jnp.where((values == 0) | (values == jnp.inf), -jnp.inf, free))
    elif type(part) is Uniform:
        # Far from zero, what rounds to a bound is a real share of the mass, and has to be kept.
        transform = _transform(part, free)
        values, logits = transform.values(free), transform.logits(free)
        slopes = jax.nn.log_sigmoid(logits) + jax.nn.log_sigmoid(-logits)
        log_jacobian = jnp.sum(jnp.log(transform.high - transform.low) + slopes)
    else:
        values, log_jacobian = _transform(part, free).locate(free)
    return inside(values, part.support), log_jacobian


def _draw(part: Prior, key: Key, shape: _Shape) -> PyTree:
    """The position of one part. `shape` is that of its value, if that is one array."""
    if _is_dirichlet(part):
        return _simplex(part, shape).draw(key)
    if law := free_law(part):
        logits, zeros = law.sample(key, shape), jnp.zeros(shape, float)
        return (
            logits - _transform(part, zeros).logits(zeros) if isinstance(law, LogitBeta) else logits
        )
    return jax.tree.map(lambda leaf: _unconstrain(part, jnp.asarray(leaf, float)), part.sample(key))


def _is_vague(law: FreeLaw, like: jax.Array) -> jax.Array:
    return jnp.broadcast_to(law.width > _VAGUE_WIDTH, like.shape)


def _is_dirichlet(part: Prior) -> bool:
    return isinstance(part, _Constrained) and numpyro_family(part.distribution)[0] == "Dirichlet"


def _simplex(part: Prior, shape: _Shape) -> Simplex:
    given = numpyro_family(getattr(part, "distribution", None))[1].concentration
    return Simplex(jnp.broadcast_to(jnp.asarray(given, float), shape))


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

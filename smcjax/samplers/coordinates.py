"""The whole support of a prior, seen as unconstrained vectors.

A population has no starting point to measure from, and its prior may be traced. So the map is
fixed by the support alone, and is finest near zero, as floats are.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from smcjax.annotations import Key, PyTree, Scalar
from smcjax.inputs import concrete
from smcjax.keys import draw_seeds, key_at
from smcjax.parallel.chunks import map_in_chunks
from smcjax.priors.base import Prior, as_prior, is_prior
from smcjax.priors.families import inside
from smcjax.priors.joint import JointPrior
from smcjax.pytrees import mixed, pytree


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
    draw = jax.eval_shape(prior.sample, jax.random.key(0))
    return all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(draw))


@pytree
class Coordinates:
    """The map between a position, shape (d,), and a value laid out like the prior."""

    prior: JointPrior

    def draw(self, key: Key) -> jax.Array:
        """The position of a draw from the prior."""
        return ravel_pytree(self._free(self.prior.sample(key)))[0].astype(float)

    def draw_many(self, key: Key, count: int) -> jax.Array:
        """An even number of such positions, shape (count, d)."""
        seed = draw_seeds(key, 1)[0]

        def draw(number: Scalar) -> jax.Array:
            return self.draw(key_at(seed, 0, number, "threefry2x32"))

        # A loop of two turns keeps XLA from compiling the prior's sampler into each of its uses.
        return map_in_chunks(draw, count // 2)(jnp.arange(count, dtype=jnp.int32))

    def locate(self, position: jax.Array) -> tuple[PyTree, Scalar]:
        """The value at a position, always within the support, and the position's log density."""
        shapes = jax.eval_shape(lambda: self._free(self.prior.sample(jax.random.key(0))))
        unravel = ravel_pytree(jax.tree.map(lambda x: jnp.zeros(x.shape, float), shapes))[1]
        parts, layout = jax.tree.flatten(self.prior.parts, is_leaf=is_prior)
        values, terms = zip(*map(_constrain, parts, unravel(position)), strict=True)
        return jax.tree.unflatten(layout, values), sum(terms, jnp.zeros((), float))

    def _free(self, value: PyTree) -> list[PyTree]:
        parts, layout = jax.tree.flatten(self.prior.parts, is_leaf=is_prior)
        return list(map(_unconstrain, parts, layout.flatten_up_to(value)))  # type: ignore[attr-defined]


def _constrain(part: Prior, free: PyTree) -> tuple[PyTree, Scalar]:
    if isinstance(part, _Constrained):
        value = part.bijection()(free)
        log_slopes = part.bijection().log_abs_det_jacobian(free, value)
        return value, jnp.sum(part.log_prob(value)) + jnp.sum(log_slopes)
    if _is_unbounded(part):
        return free, jnp.sum(part.log_prob(free))
    interval = _Interval.of(part, free)
    value = interval.value(free)
    log_density = jnp.sum(part.log_prob(value)) + jnp.sum(interval.log_slope(value))
    within = jnp.all((interval.low < value) & (value < interval.high))
    return inside(value, part.support), jnp.where(within, log_density, -jnp.inf)


def _unconstrain(part: Prior, value: PyTree) -> PyTree:
    if isinstance(part, _Constrained):
        return part.bijection().inv(value)
    if _is_unbounded(part):
        return value
    value = inside(jnp.asarray(value, float), part.support)
    return _Interval.of(part, value).position(value)


def _is_unbounded(part: Prior) -> bool:
    sides = map(concrete, part.support)
    return all(side is not None and np.isinf(side).all() for side in sides)


class _Interval(NamedTuple):
    """The position log(x - low) - log(high - x), less its value at x = 0 if that is inside."""

    low: jax.Array
    high: jax.Array

    @classmethod
    def of(cls, part: Prior, like: jax.Array) -> Self:
        return cls(*(jnp.full_like(like, side) for side in part.support))

    def position(self, x: jax.Array) -> jax.Array:
        above, below = self._log_gaps(x)
        about_zero = jnp.log1p(-x / self.low) - jnp.log1p(-x / self.high)
        is_usable = self._holds_zero() & jnp.isfinite(about_zero)
        origin = jnp.where(self._holds_zero(), jnp.subtract(*self._log_gaps(0 * x)), 0.0)
        return jnp.where(
            self._is_line(), x, jnp.where(is_usable, about_zero, above - below - origin)
        )

    def value(self, u: jax.Array) -> jax.Array:
        holds_zero, is_line = self._holds_zero(), self._is_line()
        # Each case sees harmless numbers where another applies, which keeps gradients finite.
        low, high = (
            jnp.where(holds_zero & ~is_line, s, v) for s, v in zip(self, (-1, 1), strict=True)
        )
        ahead, behind = jnp.where(u > 0, high, low), jnp.where(u > 0, low, high)
        fall = jnp.where(holds_zero & ~is_line, jnp.where(u > 0, -u, u), 0.0)
        about_zero = -jnp.expm1(fall) / (1 / ahead - jnp.exp(fall) / behind)

        is_positive, width = self.low >= 0, self.high - self.low
        inward, has_width = jnp.where(is_positive, u, -u), jnp.isfinite(width)
        share = jnp.where(has_width, width, 0.0) * jax.nn.sigmoid(inward)
        gap = jnp.where(has_width, share, jnp.exp(jnp.where(has_width | holds_zero, 0.0, inward)))
        from_bound = jnp.where(is_positive, self.low + gap, self.high - gap)
        return jnp.where(is_line, u, jnp.where(holds_zero, about_zero, from_bound))

    def log_slope(self, x: jax.Array) -> jax.Array:
        width = self.high - self.low
        return jnp.add(*self._log_gaps(x)) - jnp.log(jnp.where(jnp.isfinite(width), width, 1.0))

    def _log_gaps(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        above = jnp.where(jnp.isfinite(self.low), x - self.low, 1.0)
        return jnp.log(above), jnp.log(jnp.where(jnp.isfinite(self.high), self.high - x, 1.0))

    def _holds_zero(self) -> jax.Array:
        return (self.low < 0) & (self.high > 0)

    def _is_line(self) -> jax.Array:
        return jnp.isinf(self.low) & jnp.isinf(self.high)

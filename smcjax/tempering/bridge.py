"""A second estimate of the evidence, by bridge sampling (Meng and Wong, 1996).

The product over the stages gathers an error at each of them. The particles and draws of a law q
that resembles their target give the evidence in one step. With p the target before it is
normalised, and for any K, the evidence is K times the mean of p / (p + K q) under q, over the mean
of K q / (p + K q) under the target. Both terms are bounded, whatever the tails.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from smcjax.core.annotations import Scalar, Seed
from smcjax.core.keys import key_at
from smcjax.tempering.chains import Points
from smcjax.tempering.kernels import Shape
from smcjax.tempering.stages import Cloud, Gap

# Draws of q for each particle. They need no gradient, and cost less than one stage.
_NUM_ROUNDS = 4
# K over the stages' estimate. The best is the number of q's draws for each independent particle.
_LOG_ODDS = math.log(20)
# With fewer draws than this where q and the target overlap, the error cannot be judged.
_LEAST_OVERLAP = 50
# Chains that are more unlike than this autocorrelation time explains are in different modes.
_USUAL_INEFFICIENCY = 5.0


class Draws(NamedTuple):
    """The number of draws of q so far, and the sums of their terms and of the squares."""

    size: Scalar
    total: Scalar
    squares: Scalar

    @classmethod
    def none(cls) -> Self:
        return cls(*jnp.zeros(3, float))

    def including(self, log_ratios: jax.Array, is_drawn: jax.Array | bool = True) -> "Draws":
        terms = jnp.ones_like(log_ratios), *(jax.nn.sigmoid(log_ratios) ** n for n in (1, 2))
        sums = (jnp.sum(jnp.where(is_drawn, term, 0.0)) for term in terms)
        return Draws(*map(jnp.add, self, sums))


def log_ratios(cloud: Cloud, shape: Shape, points: Points) -> jax.Array:
    """log(p / K q) at some points, for the cloud's present target and the shape's Student law."""
    log_target = points.log_tempered(cloud.exponent) - cloud.tally.total + points.log_base
    ratios = log_target - shape.log_student(points.position) - _LOG_ODDS
    return jnp.where(jnp.isfinite(ratios), ratios, -jnp.inf)


def bridged(cloud: Cloud, draws: Draws, by_chain: jax.Array) -> Gap:
    """From the draws of q, and `log_ratios` along chains to which q was not fitted."""
    terms = jax.nn.sigmoid(-by_chain)
    gap = _LOG_ODDS + jnp.log(draws.total / draws.size / jnp.mean(terms))
    between, lasting = _chain_variances(terms)
    overlaps = draws.total**2 / draws.squares, jnp.sum(terms) ** 2 / jnp.sum(terms**2)
    rounding = 2 * jnp.finfo(gap.dtype).eps * cloud.tally.total
    variance = 1 / overlaps[0] - 1 / draws.size + between + _accumulated_variance(cloud, lasting)
    variance += rounding**2
    return Gap(gap, jnp.where(jnp.minimum(*overlaps) >= _LEAST_OVERLAP, variance, jnp.inf))


def bridged_at_the_end(seed: Seed, cloud: Cloud, evaluate: Callable[[jax.Array], Points]) -> Gap:
    """For an equally weighted cloud, with a law that is fitted and drawn from for this alone."""
    positions, num_chains = cloud.points.position, len(cloud.variance.inherited)
    # Particles seem too likely under a law that was fitted to them, so every other chain fits it.
    fitting = positions.reshape(num_chains, -1, positions.shape[-1])[::2]
    shape = Shape.of(lax.collapse(fitting, 0, 2))

    def draw(number: Scalar, draws: Draws) -> Draws:
        points = evaluate(shape.draw_student(key_at(seed, number), len(positions)))
        return draws.including(log_ratios(cloud, shape, points))

    draws = lax.fori_loop(0, _NUM_ROUNDS, draw, Draws.none())
    by_chain = log_ratios(cloud, shape, cloud.points).reshape(num_chains, -1)
    gap, variance = bridged(cloud, draws, by_chain[1::2])
    # A small mode may hold only chains that fitted the law.
    _, lasting = _chain_variances(jax.nn.sigmoid(-by_chain[::2]))
    return Gap(gap, variance + _accumulated_variance(cloud, lasting))


def _chain_variances(terms: jax.Array) -> tuple[Scalar, Scalar]:
    """The relative variance of the mean of all rows, and its part beyond autocorrelation."""
    relative = terms / jnp.mean(terms)
    between = jnp.var(jnp.mean(relative, axis=1), ddof=1) / len(terms)
    return between, jnp.maximum(between - _USUAL_INEFFICIENCY * jnp.var(relative) / terms.size, 0)


def _accumulated_variance(cloud: Cloud, lasting: Scalar) -> Scalar:
    """The weights of modes that keep the chains apart have gathered an error at every stage."""
    return cloud.stages.num_moves.astype(float) * lasting

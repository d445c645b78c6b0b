"""Multinomial draws as a run of binomial ones: each route takes its share of those who are left.

The run is a loop of fixed length, so that one binomial is compiled however many routes there are.
"""

import functools
from collections.abc import Callable
from itertools import accumulate
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from smcjax.core.annotations import Seed
from smcjax.core.jumps import discrete
from smcjax.random.quantiles import binomial_quantile, nan_unless, signed_chance
from smcjax.random.uniforms import uniforms_at
from smcjax.stats.saddlepoint import is_count

# A binomial with so many trials and a rare success is a Poisson, in either precision.
_CROWD = 2.0**64


class Route(NamedTuple):
    """A binomial draw. With no `trials`, it is from those whom the route before it left."""

    trials: jax.Array | None
    chance: jax.Array


def weighted_routes(n: jax.Array, weights: list[jax.Array], rest: jax.Array) -> list[Route]:
    """The routes from a group of `n`, where `rest` is the weight of taking none of them."""
    valid = functools.reduce(jnp.logical_and, [w >= 0 for w in (*weights, rest)], is_count(n))
    later = [*accumulate(reversed(weights[1:]), initial=rest)][::-1]
    first, *others = map(_chance, weights, later)
    return [Route(jnp.where(valid, n, jnp.nan), first), *(Route(None, other) for other in others)]


def competing_routes(n: jax.Array, rates: list[jax.Array], dt: jax.Array) -> list[Route]:
    """The routes from a group of `n` within the time `dt`, given the rate of each."""
    rates = [capped(rate) for rate in rates]
    scale, staying = survival(sum(rates[1:], rates[0]), dt)
    valid = functools.reduce(jnp.logical_and, [rate >= 0 for rate in rates], dt >= 0)
    return weighted_routes(jnp.where(valid, n, jnp.nan), [scale * rate for rate in rates], staying)


def arrival_route(mean: jax.Array) -> Route:
    """The route of a Poisson count."""
    return Route(jnp.where((mean >= 0) & (mean < _CROWD / 2), _CROWD, jnp.nan), mean / _CROWD)


def capped(rate: jax.Array) -> jax.Array:
    """A finite stand-in for an infinite rate. It takes everyone, and several share equally."""
    return jnp.minimum(rate, 1e30)


def survival(total: jax.Array, dt: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The chance of leaving within `dt` for each unit of the total rate, and that of staying."""
    hazard = jnp.where(total > 0, total * dt, 0.0)
    return -jnp.expm1(-hazard) / jnp.where(total > 0, total, 1.0), jnp.exp(-hazard)


@discrete
def draw_routes(seed: Seed, routes: list[Route]) -> jax.Array:
    """How many take each route, stacked on a first axis."""

    # Choosing among separate arrays is twice as fast under `vmap` as indexing a stack of them.
    def pick(number: jax.Array, left: jax.Array) -> tuple[jax.Array, jax.Array]:
        trials = (left if route.trials is None else route.trials for route in routes)
        return lax.select_n(number, *trials), lax.select_n(number, *(r.chance for r in routes))

    assert routes[0].trials is not None
    return _take_in_turn(seed, routes[0].trials, len(routes), pick)


def draw_many_routes(seed: Seed, n: jax.Array, weights: jax.Array, rest: jax.Array) -> jax.Array:
    """`draw_routes` of `weighted_routes`, for weights (K, ...) that are too many to write out."""
    valid = is_count(n) & (weights >= 0).all(axis=0) & (rest >= 0)
    later = lax.cumsum(jnp.concatenate([weights[1:], rest[None]]), reverse=True)
    chances = _chance(weights, later)
    start = jnp.where(valid, n, jnp.nan)
    return _take_in_turn(seed, start, len(weights), lambda number, left: (left, chances[number]))


def _take_in_turn(
    seed: Seed,
    start: jax.Array,
    length: int,
    pick: Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array]],
) -> jax.Array:
    def take(left: jax.Array, number: jax.Array) -> tuple[jax.Array, jax.Array]:
        n, chance = pick(number, left)
        # Counting down from -1 leaves the positive positions to the seed's other uses.
        (u,) = uniforms_at(seed, -1 - number, 1, n.shape, n.dtype)
        count = nan_unless(n >= 0, binomial_quantile(u, n, chance))
        return n - count, count

    return lax.scan(take, start, jnp.arange(length, dtype=jnp.int32))[1]


def _chance(weight: jax.Array, rest: jax.Array) -> jax.Array:
    return signed_chance(weight, rest) / jnp.where(weight + rest > 0, weight + rest, 1.0)

"""How SMC² adds an observation: by tempering, with moves of particle marginal Metropolis-Hastings.

A move begins with renewals, which propose a new filter at the same parameters. Only the noise of
the likelihood can make them fail, so their acceptance rate tells whether the filters are too small.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from smcjax.core import metropolis
from smcjax.core.annotations import Indices, Scalar, Seed
from smcjax.core.fusion import once
from smcjax.core.keys import draw_seeds, key_at
from smcjax.core.pytrees import select, take
from smcjax.sequential.origins import Data
from smcjax.tempering.bridge import Draws, bridged, log_ratios
from smcjax.tempering.chains import Points, run_chains
from smcjax.tempering.filter_bank import FilterBank
from smcjax.tempering.kernels import Shape
from smcjax.tempering.stages import (
    Cloud,
    Moved,
    choose_starts,
    move_if,
    raise_exponent,
    reweight_if_ess_allows,
)

NUM_KEPT = 16
# The acceptance of renewals where the log likelihood has a deviation of 1.5, and of 0.75. Below the
# first, the filters grow at once. Below the second, they grow if a long chain does not mix.
_LEAST_ACCEPTANCE, _AMPLE_ACCEPTANCE = 0.3, 0.6
_LONG_CHAIN = 8 * NUM_KEPT
_RENEWALS_TO_JUDGE_BY = 64
# The target favours filters with high estimates, which a new, larger one is not yet. Weighing it by
# its estimate over the old one's would be exact, but hopelessly noisy just when it is needed.
_RENEWALS_AFTER_GROWTH = 32
_WALK_REACH = 1.8
_RENEWAL, _JUMP, _WALK = range(3)


class Memory(NamedTuple):
    """What a move leaves to the next.

    Attributes:
        level: Which size of filter to use.
        is_growing: Whether that is larger than the filters that the particles hold.
        rates: The acceptance rates of renewals, jumps and walks.
        has_mixed: Whether the chains did.
    """

    level: Scalar
    is_growing: Scalar
    rates: jax.Array
    has_mixed: Scalar

    @classmethod
    def first(cls) -> Self:
        return cls(jnp.int32(0), jnp.bool_(False), jnp.ones(3, float), jnp.bool_(True))

    @property
    def moved_poorly(self) -> Scalar:
        """Whether the last move found the filters too noisy, or did not mix."""
        return (self.rates[_RENEWAL] < _LEAST_ACCEPTANCE) | ~self.has_mixed


def add_observation(
    cloud: Cloud, bank: FilterBank, data: Data, t: Scalar, ess_share: Scalar, max_length: Scalar
) -> Cloud:
    """Raise the exponent of the filters' latest likelihood from 0 to 1, with moves as needed."""
    move = functools.partial(_move, bank, data, t, max_length)

    def stage(now: Cloud) -> Cloud:
        # The mean of a fractional power of an estimate depends on its noise, and with it the
        # target. So the filters can only change size at the exponent 0, and the step starts again.
        again = cloud._replace(kernel_state=now.kernel_state, stages=now.stages)
        now = raise_exponent(now, ess_share, t).unless(now.kernel_state.is_growing, again)
        return move_if(now.tally.ok & (now.exponent < 1), now, move, t)

    start = reweight_if_ess_allows(cloud, ess_share, t)
    return lax.while_loop(lambda now: now.tally.ok & (now.exponent < 1), stage, start)


class _Counts(NamedTuple):
    """For each kind of proposal, the sum of its acceptance probabilities, and their number.

    The jumps are also `draws` of a known law, and so give the evidence again at no cost.
    """

    chances: jax.Array
    tries: jax.Array
    draws: Draws

    @property
    def rates(self) -> jax.Array:
        return self.chances / jnp.maximum(self.tries, 1)


class _Proposal(NamedTuple):
    """A row for each chain. `log_odds` compares the density of the way back with this way's."""

    kind: jax.Array
    position: jax.Array
    log_odds: jax.Array
    levels: jax.Array
    seeds: jax.Array


class _Plan(NamedTuple):
    seed: Seed
    run: Callable[..., Points]
    shape: Shape
    cloud: Cloud
    jump_share: Scalar
    is_growing: Scalar
    num_renewals: Scalar


def _move(
    bank: FilterBank,
    data: Data,
    t: Scalar,
    max_length: Scalar,
    cloud: Cloud,
    seed: Seed,
    pool: Indices,
) -> Moved:
    last: Memory = cloud.kernel_state
    can_grow = last.level < len(bank.sizes) - 1
    jump_share = (2 * last.rates[_JUMP] + 0.01) / (last.rates[_JUMP] + last.rates[_WALK] + 0.02)
    shape = Shape.of(take(cloud.points.position, pool))
    starts = choose_starts(cloud, seed, take(pool, shape.outliers_last()))
    plan = _Plan(
        seed,
        jax.vmap(functools.partial(bank.run, last.level, data, t)),
        shape,
        cloud,
        jnp.clip(jump_share, 0.2, 0.85),
        last.is_growing,
        jnp.where(
            last.is_growing, _RENEWALS_AFTER_GROWTH, -(-_RENEWALS_TO_JUDGE_BY // len(starts))
        ),
    )

    def length_limit(counts: _Counts) -> Scalar:
        is_noisy, is_doubtful = (
            counts.rates[_RENEWAL] < limit for limit in (_LEAST_ACCEPTANCE, _AMPLE_ACCEPTANCE)
        )
        # Chains that stay stuck with the largest filters would only make a lost run take for ever.
        is_lost = ~can_grow & ~last.has_mixed & ~last.is_growing
        longest = jnp.where((can_grow & is_doubtful) | is_lost, _LONG_CHAIN, max_length)
        return jnp.where(can_grow & is_noisy, 0, jnp.minimum(longest, max_length))

    chains = run_chains(
        functools.partial(_transition, plan),
        take(cloud.points, starts),
        _Counts(jnp.zeros(3, float), jnp.zeros(3, float), Draws.none()),
        num_kept=NUM_KEPT,
        is_warm=lambda _, number: number >= plan.num_renewals,
        max_length=length_limit,
        watched=lambda points: points.position,
    )
    counts, own = chains.kernel_state, chains.kept.filter
    grows = can_grow & ~chains.has_mixed & (counts.rates[_RENEWAL] < _AMPLE_ACCEPTANCE)
    # A rejection leaves copies of one filter, which must not share their future.
    seeds = jax.random.bits(key_at(seed, -1), own.state.seeds.shape, jnp.uint32)
    return Moved(
        starts,
        chains.kept._replace(filter=own._replace(state=replace(own.state, seeds=seeds))),
        Memory(last.level + grows.astype(jnp.int32), grows, counts.rates, chains.has_mixed),
        jnp.sum(counts.chances[_JUMP:]) / jnp.maximum(jnp.sum(counts.tries[_JUMP:]), 1),
        jnp.where(grows, 0, chains.length),
        chains.has_mixed,
        bridged(
            cloud, counts.draws, log_ratios(cloud, plan.shape, chains.kept).reshape(-1, NUM_KEPT)
        ),
    )


def _transition(
    plan: _Plan, points: Points, counts: _Counts, number: Scalar
) -> tuple[Points, _Counts]:
    proposal = once(functools.partial(_propose, plan, points.position, number), number)
    proposed = plan.run(jax.vmap(key_at)(proposal.seeds), proposal.position, points)
    log_odds = proposed.log_ratio(points, plan.cloud.exponent) + proposal.log_odds
    accepted = metropolis.accepts_at(proposal.levels, log_odds) | (plan.is_growing & (number == 0))

    # The first renewals of new filters are accepted more often than the later ones.
    is_typical = ~plan.is_growing | (number >= _RENEWALS_AFTER_GROWTH // 2)
    tried = jax.nn.one_hot(proposal.kind, 3, dtype=float) * is_typical.astype(float)
    chances = metropolis.acceptance_probability(log_odds)
    counts = _Counts(
        counts.chances + jnp.sum(tried * chances[:, None], axis=0),
        counts.tries + jnp.sum(tried, axis=0),
        counts.draws.including(
            log_ratios(plan.cloud, plan.shape, proposed), proposal.kind == _JUMP
        ),
    )
    return select(accepted, proposed, points), counts


def _propose(plan: _Plan, here: jax.Array, number: Scalar) -> _Proposal:
    """For each chain a renewal, a jump to a draw of the fitted law, or a random step."""
    key, shape, (count, size) = functools.partial(key_at, plan.seed, number), plan.shape, here.shape
    jumps = jax.random.uniform(key(0), (count,)) < plan.jump_share
    kind = jnp.where(number < plan.num_renewals, _RENEWAL, jnp.where(jumps, _JUMP, _WALK))
    steps = _WALK_REACH / size**0.5 * shape.stretch(jax.random.normal(key(1), (size, count)).T)
    there = select(jumps, shape.draw_student(key(2), count), here + steps)
    there = select(kind == _RENEWAL, here, there)
    log_odds = jnp.where(kind == _JUMP, shape.log_student(here) - shape.log_student(there), 0.0)
    levels = jax.random.uniform(key(3), (count,))
    return _Proposal(kind, there, log_odds, levels, draw_seeds(key(4), count))

"""Adding a likelihood to a weighted sample by tempering, which `temper` and SMC² share.

Each stage raises the likelihood's exponent as far as the effective sample size allows. Unless that
was all the way, it then resamples the starts of a few chains, whose states are the next sample.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from smcjax.core.annotations import Indices, Key, LogWeights, PyTree, Scalar, Seed
from smcjax.core.fusion import once
from smcjax.core.keys import draw_seeds, key_at
from smcjax.core.migration import fields
from smcjax.core.pytrees import select
from smcjax.core.status import Status
from smcjax.core.tally import Tally
from smcjax.sequential.streams import reweigh
from smcjax.tempering.chains import Points
from smcjax.weights.collapse import first_collapse, has_collapsed
from smcjax.weights.resampling import draw_ancestors
from smcjax.weights.summaries import summarise

MAX_STAGES = 1000
_FEWEST_CHAINS = 16
_LEAST_EXPONENT = 1e-30
_BISECTIONS = 14
_MOST_STANDARD_ERRORS = 4.0

_Carry = TypeVar("_Carry")


def apply_if(condition: Scalar, change: Callable[[_Carry], _Carry], carry: _Carry) -> _Carry:
    """`change(carry)` if the condition holds.

    Unlike a branch, a loop of one turn copies nothing, and costs nothing under `vmap` where no
    member needs it. But XLA does in any case whatever `change` computes from constants alone.
    """
    return lax.fori_loop(jnp.int32(0), condition.astype(jnp.int32), lambda _, c: change(c), carry)


def count_chains(num_particles: int, num_kept: int) -> int:
    """How many chains of `num_kept` states give at least that many particles."""
    return max(-(-num_particles // num_kept), _FEWEST_CHAINS)


class Stages(NamedTuple):
    """A row for each time that the particles were moved. Rows past `num_moves` hold zeros.

    Attributes:
        num_moves: The number of moves.
        step: The batch or the observation that was being added, shape (1000,).
        exponent: The power of its likelihood.
        acceptance: The share of the proposals that were accepted.
        length: The steps that each chain took; 0 if SMC² gave the move up for larger filters.
    """

    num_moves: Scalar
    step: jax.Array
    exponent: jax.Array
    acceptance: jax.Array
    length: jax.Array


class Gap(NamedTuple):
    """Another estimate of the log evidence less that of the stages, and its own variance."""

    value: Scalar
    variance: Scalar


class _Variance(NamedTuple):
    """The variance of the log evidence, from how unevenly the chains share the weight.

    `own` treats the stages as independent. `shared` adds the covariance of each chain with its
    ancestors, whose summed deviations are `inherited`; it matters where modes keep chains apart.
    `squared_disagreement` is the square of the latest `Gap`, if that was too large for chance.
    """

    own: Scalar
    shared: Scalar
    inherited: jax.Array
    squared_disagreement: Scalar

    def including(self, log_weights: LogWeights) -> "_Variance":
        count = len(self.inherited)
        deviations = jnp.sum(jax.nn.softmax(log_weights).reshape(count, -1), axis=1) - 1 / count
        own = self.own + jnp.sum(deviations**2) * count / (count - 1)
        shared = self.shared + 2 * jnp.sum(deviations * self.inherited)
        return _Variance(own, shared, self.inherited + deviations, self.squared_disagreement)


class Cloud(NamedTuple):
    """The weighted sample, one chain after another, and all that is known of its run.

    The weights have mean 1. `kernel_state` is whatever the moves keep from stage to stage.
    """

    points: Points
    log_weights: LogWeights
    exponent: Scalar
    kernel_state: PyTree
    tally: Tally
    variance: _Variance
    stages: Stages
    collapsed_at: Scalar
    unmixed_at: Scalar
    seeds: jax.Array

    @classmethod
    def of(cls, key: Key, points: Points, num_chains: int, kernel_state: PyTree) -> Self:
        """Equally weighted draws from the prior."""
        zero, never = jnp.zeros((), float), jnp.int32(-1)
        variance = _Variance(zero, zero, jnp.zeros(num_chains, float), zero)
        rows = (jnp.zeros(MAX_STAGES, kind) for kind in (jnp.int32, float, float, jnp.int32))
        progress = Tally.empty(), variance, Stages(jnp.int32(0), *rows), never, never
        weights = jnp.zeros_like(points.log_base)
        return cls(points, weights, zero, kernel_state, *progress, draw_seeds(key, 2))

    @property
    def log_evidence_error(self) -> Scalar:
        """The standard error, or inf where failure, collapse or short chains could bias it."""
        own, shared, _, squared_disagreement = self.variance.including(self.log_weights)
        is_sound = self.tally.ok & (self.collapsed_at < 0) & (self.unmixed_at < 0)
        variance = jnp.maximum(own + jnp.maximum(shared, 0), squared_disagreement)
        return jnp.where(is_sound, jnp.sqrt(variance), jnp.inf)

    def refined(self, gap: Gap) -> "Cloud":
        """An equally weighted cloud, with both estimates of its evidence weighted by precision.

        Where they disagree, that of the stages stands, and its error grows to their difference.
        """
        own, shared, inherited, squared_disagreement = self.variance
        before = own + jnp.maximum(shared, 0)
        is_usable = jnp.isfinite(self.log_evidence_error + gap.value + gap.variance)
        agrees = is_usable & (gap.value**2 < _MOST_STANDARD_ERRORS**2 * (before + gap.variance))
        share = before / (before + gap.variance)
        together = _Variance(
            share * gap.variance, 0 * shared, (1 - share) * inherited, 0 * squared_disagreement
        )
        apart = self.variance._replace(
            squared_disagreement=jnp.where(is_usable, gap.value**2, squared_disagreement)
        )
        total = self.tally.total + jnp.where(agrees, share * gap.value, 0.0)
        return self._replace(
            tally=self.tally._replace(total=total), variance=select(agrees, together, apart)
        )

    def unless(self, condition: Scalar, other: "Cloud") -> "Cloud":
        """This cloud, or the other if the condition holds. Any filters are this cloud's."""

        def bare(cloud: Cloud) -> Cloud:
            return cloud._replace(points=cloud.points._replace(filter=None))

        chosen = select(condition, bare(other), bare(self))
        return chosen._replace(points=chosen.points._replace(filter=self.points.filter))

    def with_next_likelihood(self, log_latest: jax.Array) -> "Cloud":
        """The same sample, with a new likelihood at the exponent 0."""
        log_base = self.points.log_base + self.points.log_latest
        log_latest = jnp.where(jnp.isnan(log_base), jnp.nan, log_latest)
        points = self.points._replace(log_base=log_base, log_latest=log_latest)
        return self._replace(points=points, exponent=jnp.zeros((), float))


def in_layout_1(cloud: Cloud) -> Cloud:
    """A cloud as checkpoints of layout 1 hold it, in which one array had another name."""
    own, shared, inherited, squared_disagreement = cloud.variance
    variance = fields(own=own, shared=shared, inherited=inherited, discord=squared_disagreement)
    return cloud._replace(variance=variance)


def from_layout_1(cloud: Cloud) -> Cloud:
    """The inverse of `in_layout_1`."""
    return cloud._replace(variance=_Variance(*cloud.variance))


class Moved(NamedTuple):
    """What a move returns: where its chains started, the new sample, and how the chains did."""

    starts: Indices
    points: Points
    kernel_state: PyTree
    acceptance: Scalar
    length: Scalar
    has_mixed: Scalar
    gap: Gap | None = None


Move: TypeAlias = Callable[[Cloud, Seed, Indices], Moved]
"""From the cloud, a seed, and a full resample, from which to start chains and tune a kernel."""


def choose_starts(cloud: Cloud, seed: Seed, pool: Indices) -> Indices:
    """Evenly spaced members of the pool, so that each stretch of it gets its share of chains."""
    rows = pool.reshape(len(cloud.variance.inherited), -1)
    return rows[:, (seed[1] % rows.shape[1]).astype(jnp.int32)]


def add_likelihood(
    cloud: Cloud,
    move: Move,
    ess_share: Scalar,
    step: Scalar | None,
    *,
    until: Scalar | float = 1.0,
    ends_moved: Scalar | bool = False,
) -> Cloud:
    """Run stages until the exponent of the latest likelihood is at least `until`.

    Failures are dated `step`, or by their stage if that is None. With `ends_moved`, the particles
    are also moved once the exponent is 1.
    """

    def stage(cloud: Cloud) -> Cloud:
        date = cloud.stages.num_moves if step is None else step
        cloud = raise_exponent(cloud, ess_share, date)
        return move_if(cloud.tally.ok & ((cloud.exponent < 1) | ends_moved), cloud, move, date)

    return lax.while_loop(lambda cloud: cloud.tally.ok & (cloud.exponent < until), stage, cloud)


def raise_exponent(cloud: Cloud, ess_share: Scalar, date: Scalar) -> Cloud:
    """The first half of a stage: the cloud at the highest exponent that the ESS allows."""
    return _reweight(cloud, _next_exponent(cloud, ess_share), date)


def move_if(is_due: Scalar, cloud: Cloud, move: Move, date: Scalar) -> Cloud:
    """The second half of a stage: the cloud resampled and moved."""
    return apply_if(is_due, lambda cloud: _resample_and_move(cloud, move, date), cloud)


def reweight_if_ess_allows(cloud: Cloud, ess_share: Scalar, date: Scalar) -> Cloud:
    """The cloud at the exponent 1, if that keeps the ESS. This usual case then needs no loop."""
    is_due = cloud.tally.ok & _ess_allows(cloud, 1 - cloud.exponent, ess_share)
    return cloud.unless(is_due, _reweight(cloud, jnp.ones((), float), date))


def _ess_allows(cloud: Cloud, rise: Scalar, ess_share: Scalar) -> Scalar:
    log_weights = reweigh(cloud.log_weights, rise * cloud.points.log_latest)
    return summarise(log_weights).ess >= ess_share * len(log_weights)


def _next_exponent(cloud: Cloud, ess_share: Scalar) -> Scalar:
    """The highest that keeps the ESS. If none does, the least, which drops what is impossible."""

    def halve(_: Scalar, ends: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        middle = (ends[0] + ends[1]) / 2
        holds = _ess_allows(cloud, jnp.exp(middle), ess_share)
        return jnp.where(holds, middle, ends[0]), jnp.where(holds, ends[1], middle)

    rest = 1 - cloud.exponent
    finishes = _ess_allows(cloud, rest, ess_share) | (cloud.stages.num_moves >= MAX_STAGES - 1)
    # The search is on a log scale, since a vague prior needs exponents of any smallness.
    ends = jnp.log(jnp.maximum(1e-5 * cloud.exponent, _LEAST_EXPONENT)), jnp.log(rest)
    log_rise, _ = apply_if(~finishes, functools.partial(lax.fori_loop, 0, _BISECTIONS, halve), ends)
    return jnp.where(finishes, 1.0, jnp.minimum(cloud.exponent + jnp.exp(log_rise), 1.0))


def _reweight(cloud: Cloud, exponent: Scalar, date: Scalar) -> Cloud:
    log_weights = reweigh(cloud.log_weights, (exponent - cloud.exponent) * cloud.points.log_latest)
    log_mean, ess = summarise(log_weights)
    tally, _ = cloud.tally.add(log_mean, Status.OK, date)
    return cloud._replace(
        log_weights=jnp.where(tally.ok, log_weights - log_mean, 0.0),
        exponent=exponent,
        tally=tally,
        collapsed_at=first_collapse(cloud.collapsed_at, has_collapsed(ess, len(log_weights)), date),
    )


def _resample_and_move(cloud: Cloud, move: Move, date: Scalar) -> Cloud:
    count, num_chains = len(cloud.log_weights), len(cloud.variance.inherited)
    number, num_kept = cloud.stages.num_moves, count // num_chains

    def draw() -> tuple[Seed, Indices]:
        pool = draw_ancestors(
            key_at(cloud.seeds[0], number), cloud.log_weights, "systematic", count
        )
        return draw_seeds(key_at(cloud.seeds[1], number), 1)[0], pool

    moved = move(cloud, *once(draw, number))

    variance = cloud.variance.including(cloud.log_weights)
    row = date, cloud.exponent, moved.acceptance, moved.length
    rows = (
        old.at[number].set(new, mode="drop") for old, new in zip(cloud.stages[1:], row, strict=True)
    )
    cloud = cloud._replace(
        points=moved.points,
        log_weights=jnp.zeros_like(cloud.log_weights),
        kernel_state=moved.kernel_state,
        variance=variance._replace(inherited=variance.inherited[moved.starts // num_kept]),
        stages=Stages(number + 1, *rows),
        unmixed_at=first_collapse(cloud.unmixed_at, ~moved.has_mixed, date),
    )
    return cloud if moved.gap is None else cloud.refined(moved.gap)

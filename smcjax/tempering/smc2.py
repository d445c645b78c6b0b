"""SMC² (Chopin, Jacob and Papaspiliopoulos, 2013): a filter for each parameter particle."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from smcjax.core.annotations import Key, PyTree, Scalar, Series
from smcjax.core.compiling import is_traced
from smcjax.core.inputs import (
    as_function,
    as_key,
    as_observation,
    concrete,
    require_between,
    require_count,
    rounded_off,
    split_series,
)
from smcjax.core.labels import dates_of, has_labels, with_times
from smcjax.core.loop import Checkpoint, Progress, run_loop
from smcjax.core.options import Generator
from smcjax.core.printing import Printable, Summary
from smcjax.core.pytrees import pytree, static, take
from smcjax.core.refusals import refuse_gradient
from smcjax.core.status import Status, warn_if_failed, warn_of_step
from smcjax.model import Model
from smcjax.parallel.chunks import as_chunk_size
from smcjax.parameters.models import with_first_seen
from smcjax.parameters.panels import Panel
from smcjax.parameters.space import Space
from smcjax.parameters.supports import as_joint_prior, is_continuous
from smcjax.sequential.adapters import as_system
from smcjax.sequential.diagnosis import explained
from smcjax.sequential.origins import Data, can_recentre, shift
from smcjax.sequential.prepare import prepare
from smcjax.sequential.reading import arranged
from smcjax.sequential.records import Moments
from smcjax.tempering.filter_bank import FilterBank
from smcjax.tempering.rejuvenation import NUM_KEPT, Memory, add_observation
from smcjax.tempering.results import FEWEST_PARTICLES, SMC2Result, common_fields, reported
from smcjax.tempering.smc2_checks import (
    check_precision,
    check_precision_first,
    has_news,
    inspect_model,
    warn_if_y_is_rounded,
)
from smcjax.tempering.smc2_state import SMC2State, Update, keeping_remainders, versioned
from smcjax.tempering.stages import Cloud, count_chains
from smcjax.weights.resampling import Resampler
from smcjax.weights.schedules import DEFAULT_SCHEDULE, Schedule
from smcjax.weights.summaries import summarise, weighted_mean, weighted_moments

DEFAULT_ROOM = 8
"""By default, the filters may grow to this many times their first size."""
_MOST_GROWTH = 4
# A CPU works on particles in groups, and those that are left over cost several times as much.
_ROUND_SIZE = 32
# Parameters that the data have all but ruled out may drive a model to overflow, and no harm done.
_NEGLIGIBLE_LOG_WEIGHT = -50.0
_TO_SKIP = "To skip the reading, go on from the state before this step, and pass None in its place."


@pytree
class SMC2(Printable):
    """`smc2` as an `init` / `step` pair, for data that arrive one at a time.

    >>> from smcjax import priors
    >>> from smcjax.models import local_level
    >>> online = SMC2.of(
    ...     lambda noise: local_level(0.1, noise, 0.0, 1.0), priors.Exponential(1.0), 300,
    ...     max_state_particles=128)
    >>> state = online.init(jax.random.key(0), max_length=50)
    >>> state, update = online.step(state, 0.3)
    >>> online.result(state).running_log_evidence.shape
    (1,)
    """

    bank: FilterBank
    ess_share: ArrayLike
    max_chain_length: ArrayLike
    num_particles: int = static()

    @classmethod
    def of(
        cls,
        build_model: Callable[[PyTree], Model],
        prior: PyTree,
        num_particles: int,
        *,
        num_state_particles: int = 128,
        max_state_particles: int | None = None,
        ess_share: float = 0.5,
        max_chain_length: int = 512,
        resampler: Resampler = "systematic",
        schedule: Schedule = DEFAULT_SCHEDULE,
        generator: Generator = "auto",
        chunk_size: int | None = None,
    ) -> Self:
        """Check the options, which are those of `smc2`, and build the sampler."""
        require_between("ess_share", ess_share, 0.01, 0.99)
        if not is_continuous(joint := as_joint_prior(prior)):
            raise ValueError(
                "smc2 moves real parameters, but the prior has discrete ones. Put those in the "
                "model's state, or run it for each value and compare the evidence."
            )
        bank = FilterBank(
            # Once it is wrapped, what the function closes over is out of sight.
            as_function("build_model", refuse_gradient("smc2", build_model), "of params"),
            Space.of_prior(joint),
            {"resampler": resampler, "schedule": schedule, "generator": generator},
            as_chunk_size(chunk_size),
            _filter_sizes(num_state_particles, max_state_particles),
        )
        length = require_count("max_chain_length", max_chain_length, NUM_KEPT)
        count = require_count("num_particles", num_particles, FEWEST_PARTICLES)
        return refuse_gradient("smc2", cls(bank, ess_share, length, count))

    def init(self, key: Key, max_length: int, like: PyTree = 0.0) -> SMC2State:
        """The state before any data, with room for `max_length` observations.

        Moves filter the past again, which is why the state keeps it. `like` is a typical
        observation. It gives the shapes and types, and the origin of a model that has `recentred`.
        """
        length = require_count("max_length", max_length)
        rows = jax.tree.map(lambda row: jnp.repeat(row[None], length, 0), as_observation(like))
        inspect_model(self.bank, lambda model: as_system(model).validate(None))
        return keeping_remainders(_first_state(self, as_key(key), Data(rows)))

    def step(self, state: SMC2State, y: PyTree) -> tuple[SMC2State, Update]:
        """Take in one observation, or None for a missing one.

        Outside a trace it warns as `smc2` does. After a failure the moments are NaN.
        """
        y = _missing_row(state) if y is None else y
        row, room = Data(as_observation(y)), len(state.updates.ess)
        expected = jax.tree.map(lambda rows: rows.shape[1:], state.data.y)
        if (given := jax.tree.map(jnp.shape, row.y)) != expected:
            raise ValueError(f"y has shape {given}, but init was given like= of shape {expected}.")
        if (seen := concrete(state.seen)) is not None and seen >= room:
            raise ValueError(f"The state is full at {room} observations: raise max_length in init.")
        if not is_traced(row):
            state = keeping_remainders(state)
        if state.data.remainder is not None:
            row = row._replace(remainder=rounded_off(y))
        after, update = _online_step(*refuse_gradient("smc2", (self, state, row)))
        if not is_traced(after.seen) and has_news(state, after, update):
            self.result(after)  # for its warnings
            warn_if_y_is_rounded(after, update, y)
        warn_of_step(state, after, _TO_SKIP)
        return after, update

    def result(self, state: SMC2State) -> SMC2Result:
        """The posterior so far. Under a trace, the rows of steps still to come hold zeros."""
        result = _collect(self, state)
        if (seen := concrete(state.seen)) is not None:
            rows = jax.tree.map(lambda rows: np.asarray(rows)[:seen], state.updates)
            result = replace(result, **jax.device_put(rows)._asdict())
        warn_if_failed(result)
        check_precision(self.bank, state.data, result)
        return result

    def _summary(self) -> Summary:
        return Summary(f"SMC2: {self.num_particles} particles, with filters of {self.bank.sizes}")


def smc2(
    key: Key,
    build_model: Callable[[PyTree], Model],
    prior: PyTree,
    y: Series,
    num_particles: int,
    *,
    num_state_particles: int = 128,
    max_state_particles: int | None = None,
    ess_share: float = 0.5,
    max_chain_length: int = 512,
    resampler: Resampler = "systematic",
    schedule: Schedule = DEFAULT_SCHEDULE,
    generator: Generator = "auto",
    chunk_size: int | None = None,
    progress: Progress | None = None,
    checkpoint: Checkpoint | None = None,
) -> SMC2Result:
    """The posterior of a model's parameters, and its evidence, after each observation.

    Each parameter particle runs a filter, and is weighed by that filter's estimate of
    p(y[t] | the past). When the weights grow uneven, the particles are moved as in `temper`, by
    chains of particle marginal Metropolis-Hastings. A very informative observation is added by
    tempering. The filters' size decides how well the chains mix, and not their target.

    Args:
        key: A random key.
        build_model: A function from parameters, laid out like the prior, to a model.
        prior: As for `temper`, of real parameters.
        y: The observations, with time first. NaN is missing.
        num_particles: The parameter particles, from 2 up. At least 256 are used within the run.
        num_state_particles: The particles of each filter at the start.
        max_state_particles: The most to which they grow, up to fourfold at a time, when their noise
            makes the moves fail; by default 8 times the first. Memory for this many is held
            throughout, and each size is compiled.
        ess_share, max_chain_length, checkpoint: As for `temper`.
        resampler, schedule, generator, chunk_size: Those of each filter, as in `particle_filter`.
        progress: Called with (observations done, T); not inside `jit`.

    >>> from smcjax import priors
    >>> from smcjax.models import local_level
    >>> result = smc2(
    ...     jax.random.key(0), lambda params: local_level(0.1, params["noise"], 0.0, 1.0),
    ...     {"noise": priors.Exponential(1.0)}, [0.5, -1.0, 1.5], 300, max_state_particles=128)
    >>> result.particles["noise"].shape, result.state_moments.mean.shape
    ((300,), (3, 1))
    """
    sampler = SMC2.of(
        build_model,
        prior,
        num_particles,
        num_state_particles=num_state_particles,
        max_state_particles=max_state_particles,
        ess_share=ess_share,
        max_chain_length=max_chain_length,
        resampler=resampler,
        schedule=schedule,
        generator=generator,
        chunk_size=chunk_size,
    )
    if isinstance(y, Panel):
        raise ValueError(
            "smc2 follows one series, but y is a panel. Use smcjax.pmmh, or run it on each series."
        )
    rows = inspect_model(sampler.bank, lambda model: arranged(y, model)) if has_labels(y) else y
    keeps_remainder = bool(inspect_model(sampler.bank, can_recentre))
    rows, remainder, length = split_series(rows, keeps_remainder, ordered=True)
    data = refuse_gradient("smc2", Data(rows, remainder))
    inspect_model(sampler.bank, lambda model: prepare(model, data, pathwise=False, stepwise="smc2"))
    state = _first_state(sampler, as_key(key), data)
    has_warned = check_precision_first(sampler.bank, state)
    checkpoint = versioned(checkpoint)
    state, _ = run_loop(Partial(_advance, sampler), state, length, progress, checkpoint)
    result = with_times(_collect(sampler, state), dates_of(y))
    if concrete(result.status):  # the cause is looked for at one of the draws
        draw = jax.tree.map(lambda draws: draws[0], result.particles)
        explained(result, sampler.bank.build_model(draw), data)
    warn_if_failed(result)
    check_precision(sampler.bank, data, result, tries_model=not has_warned)
    return result


def _missing_row(state: SMC2State) -> PyTree:
    if not all(jnp.issubdtype(rows.dtype, jnp.inexact) for rows in jax.tree.leaves(state.data.y)):
        raise ValueError("y is None, but init was given integers as like=. Give it floats.")
    return jax.tree.map(lambda rows: np.full(rows.shape[1:], np.nan), state.data.y)


def _filter_sizes(first: int, last: int | None) -> tuple[int, ...]:
    first = require_count("num_state_particles", first)
    last = (
        DEFAULT_ROOM * first if last is None else require_count("max_state_particles", last, first)
    )
    growths = math.ceil(math.log(last / first, _MOST_GROWTH) - 1e-9)
    unit = _ROUND_SIZE if first >= _ROUND_SIZE else 1
    between = (unit * round(size / unit) for size in np.geomspace(first, last, 1 + growths)[1:-1])
    return tuple(sorted({first, *between, last}))


@jax.jit
def _first_state(sampler: SMC2, key: Key, data: Data) -> SMC2State:
    draw_key, filter_key, run_key = jax.random.split(key, 3)
    bank, data = sampler.bank, with_first_seen(data)
    num_chains = count_chains(sampler.num_particles, NUM_KEPT)
    positions = bank.space.draw_many(draw_key, num_chains * NUM_KEPT)
    keys = jax.random.split(filter_key, len(positions))
    points = jax.vmap(functools.partial(bank.start, data))(keys, positions)
    cloud = Cloud.of(run_key, points, num_chains, Memory.first())
    length, row = data.length, jax.eval_shape(_update, bank, cloud)
    updates = jax.tree.map(lambda like: jnp.zeros((length, *like.shape), like.dtype), row)
    return SMC2State(cloud, data, updates, jnp.int32(0))


@jax.jit
def _online_step(sampler: SMC2, state: SMC2State, new: Data) -> tuple[SMC2State, Update]:
    def stored(rows: jax.Array, row: jax.Array) -> jax.Array:
        if jnp.issubdtype(row.dtype, jnp.floating) > jnp.issubdtype(rows.dtype, jnp.floating):
            raise ValueError("y is real, but init was given integers as like=. Give it floats.")
        return rows.at[t].set(row.astype(rows.dtype), mode="drop")

    t = state.seen
    y, remainder = jax.tree.map(stored, state.data[:2], new[:2])
    data = state.data._replace(y=y, remainder=remainder)
    state, _ = _advance(sampler, replace(state, data=data), t)
    update = take(state.updates, jnp.minimum(t, len(state.updates.ess) - 1))
    moments = jax.tree.map(lambda x: jnp.where(state.cloud.tally.ok, x, jnp.nan), update[-2:])
    return state, Update(*update[:-2], *moments)


def _advance(sampler: SMC2, state: SMC2State, t: Scalar) -> tuple[SMC2State, None]:
    bank, cloud, last = sampler.bank, state.cloud, len(state.updates.ess) - 1
    step = functools.partial(bank.step, cloud.kernel_state.level, state.data, jnp.minimum(t, last))
    points = jax.vmap(step)(cloud.points)

    # A filter whose weights are all zero only rules out its own parameters.
    statuses = jnp.where(jnp.isnan(points.log_base), Status.MODEL_NAN, points.filter.state.status)
    # So does one whose model overflows at the far end of a vague prior.
    is_extreme = jax.vmap(bank.space.supports.is_extreme)(points.position)
    statuses = jnp.where(is_extreme & (statuses == Status.MODEL_NAN), Status.ZERO_WEIGHTS, statuses)
    counts = (cloud.log_weights > _NEGLIGIBLE_LOG_WEIGHT) & (statuses != Status.ZERO_WEIGHTS)
    status = jnp.where(t > last, Status.OUT_OF_DATA, jnp.max(jnp.where(counts, statuses, 0)))
    zero, share = jnp.zeros((), float), jnp.asarray(sampler.ess_share, float)
    cloud = cloud._replace(points=points, exponent=zero, tally=cloud.tally.add(zero, status, t)[0])

    longest = jnp.int32(sampler.max_chain_length)
    cloud = add_observation(cloud, bank, state.data, t, share, longest)
    updates = jax.tree.map(
        lambda rows, row: rows.at[t].set(row, mode="drop"), state.updates, _update(bank, cloud)
    )
    return SMC2State(cloud, state.data, updates, t + 1), None


def _update(bank: FilterBank, cloud: Cloud) -> Update:
    weights, ok, filters = jax.nn.softmax(cloud.log_weights), cloud.tally.ok, cloud.points.filter

    def mixed(means: PyTree, variances: PyTree) -> Moments:
        """Over the parameter particles, by the law of total variance; zeros after a failure."""

        def of_leaf(mean: jax.Array, variance: jax.Array) -> Moments:
            mean, between = weighted_moments(mean, weights)
            total = between + weighted_mean(variance, weights)
            return Moments(jnp.where(ok, mean, 0.0), jnp.where(ok, total, 0.0))

        pairs = jax.tree.map(of_leaf, means, variances)
        return jax.tree.transpose(jax.tree.structure(means), None, pairs)

    params = jax.vmap(bank.space.params)(cloud.points.position)
    return Update(
        cloud.tally.log_likelihood,
        jnp.where(ok, summarise(cloud.log_weights).ess, 0.0),
        bank.size_at(cloud.kernel_state.level),
        mixed(params, jax.tree.map(jnp.zeros_like, params)),
        mixed(shift(filters.moments.mean, filters.origin), filters.moments.variance),
    )


@jax.jit
def _collect(sampler: SMC2, state: SMC2State) -> SMC2Result:
    bank, cloud = sampler.bank, state.cloud._replace(collapsed_at=_collapsed_at(state.cloud))
    chosen = reported(cloud, sampler.num_particles)
    points = take(cloud.points, chosen)
    return SMC2Result(
        particles=jax.vmap(bank.space.params)(points.position),
        states=jax.vmap(bank.draw_state, (None, 0))(cloud.kernel_state.level, points.filter),
        seen=state.seen,
        **state.updates._asdict(),
        **common_fields(cloud, chosen),
    )


def _collapsed_at(cloud: Cloud) -> Scalar:
    """The parameters' collapse, or else the usual step at which the filters collapsed.

    That is only a fault if most of them did, and the moves suffered from it.
    """
    steps = cloud.points.filter.state.collapsed_at
    share = jnp.sum(jax.nn.softmax(cloud.log_weights), where=steps >= 0)
    usual = jnp.sort(steps)[len(steps) - (jnp.sum(steps >= 0, dtype=jnp.int32) + 1) // 2]
    is_news = (share > 0.5) & cloud.kernel_state.moved_poorly & (cloud.collapsed_at < 0)
    return jnp.where(is_news, usual, cloud.collapsed_at)

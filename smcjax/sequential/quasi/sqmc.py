"""Sequential quasi-Monte Carlo (Gerber and Chopin, 2015), as two stages of the particle filter."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial

from smcjax.core.annotations import Key, PyTree, Series
from smcjax.core.inputs import as_function, as_key
from smcjax.core.keys import draw_seeds
from smcjax.core.loop import Progress
from smcjax.core.platforms import by_platform
from smcjax.core.pytrees import select, take
from smcjax.core.status import Status, as_status, warn_if_failed
from smcjax.model import Model
from smcjax.sequential.diagnosis import explained
from smcjax.sequential.engine import Engine
from smcjax.sequential.filter import ParticleFilter
from smcjax.sequential.prepare import prepare
from smcjax.sequential.quasi.hilbert import hilbert_order
from smcjax.sequential.quasi.sobol import MAX_POINTS, point_keys
from smcjax.sequential.records import Feature, RecordLike, features
from smcjax.sequential.results import FilterResult
from smcjax.sequential.selection import first_stage
from smcjax.sequential.state import FilterState, Population
from smcjax.weights.resampling import draw_ancestors

_START, _SELECT, _MUTATE = range(3)
_Drawn = TypeVar("_Drawn")


def sqmc(
    key: Key,
    model: Model,
    y: Series,
    num_particles: int,
    *,
    record: RecordLike = None,
    order_by: Feature = None,
    chunk_size: int | None = None,
    progress: Progress | None = None,
) -> FilterResult:
    """Filter with evenly spread points in place of random numbers, for a far smaller error.

    Each step sorts the particles, along a Hilbert curve if the state is a vector, and resamples
    them by strata. The model then draws from keys whose bits are the coordinates of scrambled
    Sobol points. The likelihood estimate stays unbiased, so `pmmh(..., sampler=sqmc)` is exact.

    The gain grows with N, and is greatest for a state of one or two dimensions that is a smooth
    function of its noise. A model that draws by rejection is still filtered correctly.

    Args:
        key, model, y, record, chunk_size, progress: As for `particle_filter`.
        num_particles: The number of particles N, up to 2²⁰. A power of 2 is best.
        order_by: A function of one particle: the few numbers by which to sort, where only those
            shape its future. By default, all of it.

    >>> from smcjax.models import StochasticVolatility
    >>> model = StochasticVolatility(mu=-1.0, phi=0.9, sigma=0.2)
    >>> result = sqmc(jax.random.key(0), model, [0.3, -0.5], 1024)
    >>> result.particles.shape, result.unbiased
    ((1024,), True)
    """
    if order_by is not None:
        order_by = as_function("order_by", order_by, "of one particle")
    sampler = ParticleFilter.of(
        model,
        num_particles,
        record=record,
        chunk_size=chunk_size,
        select=Partial(_select, order_by),
        mutate=_mutate,
        unbiased=True,
    )
    if sampler.num_particles > MAX_POINTS:
        raise ValueError(f"num_particles must be at most {MAX_POINTS:,}, got {num_particles:,}.")
    result = Engine.of(sampler, prepare(model, y), whole=False).run(as_key(key), None, progress)
    warn_if_failed(explained(result, model, y))
    return result


def _select(
    order_by: Feature, sampler: ParticleFilter, state: FilterState, y: PyTree
) -> Population:
    propagator, count = sampler.propagator, sampler.num_particles

    def start_evenly() -> PyTree:
        return _from_points(
            lambda keys: propagator.adopt(propagator.each(propagator.system.init)(keys)),
            lambda: state.streams,
            state,
            _START,
        )

    # A GPU would wait for the host at a branch, which costs more than drawing in vain.
    streams = by_platform(
        cpu=lambda: lax.cond(state.seen == 0, start_evenly, lambda: state.streams),
        gpu=lambda: select(state.seen == 0, start_evenly(), state.streams),
    )
    state = replace(state, streams=streams)
    first = first_stage(propagator, state, y)
    log_odds = None if first is None else first.log_odds
    seen_as = state.particles if order_by is None else propagator.whole(state.particles)
    order = hilbert_order(_as_rows(features(order_by, seen_as)))
    odds = take(state.relative_log_weights if log_odds is None else log_odds, order)
    # The one shift of systematic resampling would err the same way in every stratum.
    drawn = draw_ancestors(jax.random.fold_in(state.key, _SELECT), odds, "stratified", count)
    population = state.offspring(take(order, drawn), log_odds)
    status = as_status(Status.OK if first is None else first.status)
    return population._replace(status=status, resampled=(state.seen > 0) | (first is not None))


def _mutate(
    sampler: ParticleFilter, state: FilterState, population: Population, y: PyTree
) -> Population:
    def mutate(keys: jax.Array | None = None) -> Population:
        return sampler.mutate(state, population, y, keys)

    return _from_points(mutate, mutate, state, _MUTATE)


def _from_points(
    draw: Callable[[jax.Array], _Drawn],
    otherwise: Callable[[], _Drawn],
    state: FilterState,
    use: int,
) -> _Drawn:
    seed = draw_seeds(jax.random.fold_in(state.key, use), 1)[0]
    try:
        return draw(point_keys(seed, len(state.raw_log_weights)))
    except NotImplementedError:  # `jax.random.poisson` takes only JAX's own keys
        return otherwise()


def _as_rows(particles: PyTree) -> jax.Array:
    """The numbers of each particle, shape (N, d)."""
    leaves = [
        x for x in jax.tree.leaves(particles) if not jnp.issubdtype(x.dtype, jax.dtypes.prng_key)
    ]
    parts = [p for x in leaves for p in ((x.real, x.imag) if jnp.iscomplexobj(x) else (x,))]
    return jnp.concatenate([part.reshape(len(part), -1).astype(float) for part in parts], axis=1)

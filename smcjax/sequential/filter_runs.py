"""Sequential importance sampling over a whole series, with or without resampling."""

from collections.abc import Sequence
from dataclasses import replace

import jax

from smcjax.core.annotations import Key, PyTree, Series
from smcjax.core.loop import Progress
from smcjax.core.options import Generator
from smcjax.core.status import warn_if_failed
from smcjax.model import Model
from smcjax.sequential.diagnosis import explained
from smcjax.sequential.filter import ParticleFilter
from smcjax.sequential.records import RecordLike
from smcjax.sequential.results import FilterResult, Start
from smcjax.weights.resampling import Resampler
from smcjax.weights.schedules import DEFAULT_SCHEDULE, Schedule
from smcjax.weights.truncation import Truncation


def particle_filter(
    key: Key,
    model: Model,
    y: Series,
    num_particles: int,
    *,
    resampler: Resampler = "systematic",
    schedule: Schedule = DEFAULT_SCHEDULE,
    truncation: Truncation | None = None,
    record: RecordLike = None,
    start: Start | None = None,
    generator: Generator = "auto",
    devices: Sequence[jax.Device] | None = None,
    progress: Progress | None = None,
    standard_error: bool = False,
    chunk_size: int | None = None,
) -> FilterResult:
    """Filter a series, and estimate its likelihood.

    Each step resamples if the schedule says so, extends every stream, and multiplies its weight
    by the incremental weight u. With normalised weights W, the product over t of Σ W u is an
    unbiased estimate of p(y), for any N, resampler and schedule. If the weights collapse onto
    a few particles, `collapsed_at` gives the step, with a `CollapseWarning` outside `jit`.

    Args:
        key: A random key.
        model: A `StateSpaceModel`, which is run as `bootstrap(model)`, or a `DynamicSystem`.
        y: The observations: an array, or a pytree of arrays, with time first. NaN is missing.
        num_particles: The number of particles N.
        resampler: A name or a function, as for `resample`.
        schedule: When to resample. `never()` gives plain sequential importance sampling.
        truncation: A cap on the ratio of target to proposal, from `truncate`.
        record: What to keep from each step: `moments()`, `quantiles(...)`, `delayed(...)`,
            `history()`, a function `(particles, log_weights)`, or a dict of them.
        start: `WeightedStreams` or an earlier result to go on from. Then `y` holds only the new
            observations, t counts on from `start.seen`, and the likelihood is conditional.
        generator: The keys that the model gets: "threefry2x32", "philox4x32", or "auto" for
            threefry in the fastest form that the model's samplers accept.
        devices: Devices to spread the particles over, such as `jax.devices()`. It changes the
            result only by rounding.
        progress: Called with (steps done, T) during the run; not inside `jit`.
        standard_error: Whether to estimate Monte Carlo errors from the genealogy of this run:
            `log_likelihood_error`, and `mean_errors` for recorded means.
        chunk_size: The most particles for which to evaluate the model at once. It bounds the
            memory of a costly model, and changes the result only by rounding.

    >>> from smcjax.models import StochasticVolatility
    >>> model = StochasticVolatility(mu=-1.0, phi=0.9, sigma=0.2)
    >>> result = particle_filter(jax.random.key(0), model, [0.3, -0.5, 1.2], num_particles=1000)
    >>> result.ess.shape, result.particles.shape
    ((3,), (1000,))
    """
    sampler = ParticleFilter.of(
        model,
        num_particles,
        resampler=resampler,
        schedule=schedule,
        truncation=truncation,
        record=record,
        generator=generator,
        devices=devices,
        standard_error=standard_error,
        chunk_size=chunk_size,
    )
    result = sampler.run(key, y, start, progress)
    warn_if_failed(explained(result, model, y, start))
    return result


def filter_for_chains(
    key: Key,
    model: Model,
    y: Series,
    num_particles: int,
    *,
    start: Start | None = None,
    **options: PyTree,
) -> FilterResult:
    """`particle_filter` with no watch on copies, which would be much of a small filter's time.

    A chain is exact whatever they do, and if they make its estimates noisy it fails to mix.
    """
    sampler = ParticleFilter.of(model, num_particles, **options)
    sampler = replace(sampler, stages=replace(sampler.stages, follows_copies=False))
    return sampler.run(key, y, start)

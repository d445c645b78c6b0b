"""The filter whose every step is a small Monte Carlo problem of its own."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import lax

from smcjax.core.annotations import Key, PyTree, Series
from smcjax.core.inputs import require_count
from smcjax.core.loop import Progress
from smcjax.core.options import Generator
from smcjax.core.pytrees import pytree, static, take
from smcjax.core.status import Status, warn_if_failed
from smcjax.local.methods import LocalMethod
from smcjax.local.trials import KEEP, Trials
from smcjax.model import Model
from smcjax.sequential.diagnosis import explained
from smcjax.sequential.filter import ParticleFilter
from smcjax.sequential.frames import Frame
from smcjax.sequential.records import RecordLike
from smcjax.sequential.results import FilterResult, Start
from smcjax.sequential.selection import resample_if_due
from smcjax.sequential.state import FilterState, Population
from smcjax.weights.resampling import Resampler, draw_ancestors
from smcjax.weights.schedules import Schedule, every, never
from smcjax.weights.summaries import normalise, summarise, tangent_only

_EVERY_STEP = every(1)


def local_monte_carlo(
    key: Key,
    model: Model,
    y: Series,
    num_particles: int,
    *,
    method: LocalMethod,
    num_draws: int | None = None,
    schedule: Schedule = _EVERY_STEP,
    resampler: Resampler = "systematic",
    record: RecordLike = None,
    start: Start | None = None,
    generator: Generator = "auto",
    progress: Progress | None = None,
    chunk_size: int | None = None,
) -> FilterResult:
    """Filter by local Monte Carlo (Liu and Chen, 1998), where the optimal proposal is out of reach.

    Each step draws L pairs of an old stream J and a new state x, from the law proportional to
    w[J] π[t](stream J, x) / π[t-1](stream J). The frequencies of J estimate the new weights. If
    the schedule fires on those, the pairs become the streams. If not, weighing is split from
    drawing: each stream takes its estimated weight, and one of the states drawn with it.

    The likelihood estimate is unbiased for every method, schedule, N and L.

    Args:
        key: A random key.
        model: As for `particle_filter`. Its proposal is the trial law, and its look-ahead, if it
            has one, is the adjustment multiplier.
        y: The observations, with time first. NaN is missing.
        num_particles: The number of streams N.
        method: `local_rejection(log_bound)`, `local_marginal_rejection()`, `local_importance()`
            or `local_chain()`.
        num_draws: The number of pairs L; N by default. A stream that is never drawn gets weight
            zero, so a schedule that seldom fires needs L to be several times N.
        schedule: When the pairs replace the streams; by default at every step.
        resampler: Draws J for `local_importance`, and N pairs out of L where those differ.
        record, start, generator, progress, chunk_size: As for `particle_filter`.

    >>> import smcjax
    >>> model = smcjax.models.local_level(1.0, 1.0, initial_variance=1.0)
    >>> method = smcjax.local_rejection(log_bound=-0.9)
    >>> result = local_monte_carlo(jax.random.key(0), model, [0.3, -0.5], 100, method=method)
    >>> result.ess.round().tolist()
    [100.0, 100.0]
    """
    sampler = LocalMonteCarlo.of(
        model,
        num_particles,
        method=method,
        num_draws=num_draws,
        schedule=schedule,
        resampler=resampler,
        record=record,
        generator=generator,
        chunk_size=chunk_size,
    )
    result = sampler.run(key, y, start, progress)
    warn_if_failed(explained(result, model, y, start))
    return result


@pytree
class LocalMonteCarlo(ParticleFilter):
    """Local Monte Carlo as an `init` / `step` pair, which works as `ParticleFilter` does.

    >>> import smcjax
    >>> model = smcjax.models.StochasticVolatility(mu=-1.0, phi=0.9, sigma=0.2)
    >>> online = LocalMonteCarlo.of(model, 100, method=smcjax.local_chain())
    >>> state, info = online.step(online.init(jax.random.key(0)), 0.3)
    >>> bool(info.fired)
    True
    """

    method: LocalMethod
    num_draws: int = static()

    @classmethod
    def of(  # type: ignore[override]
        cls,
        model: Model,
        num_particles: int,
        *,
        method: LocalMethod,
        num_draws: int | None = None,
        schedule: Schedule = _EVERY_STEP,
        resampler: Resampler = "systematic",
        record: RecordLike = None,
        generator: Generator = "auto",
        chunk_size: int | None = None,
    ) -> Self:
        """Check the options, which are those of `local_monte_carlo`, and build the filter."""
        plain = ParticleFilter.of(
            model,
            num_particles,
            resampler=resampler,
            schedule=schedule,
            record=record,
            generator=generator,
            chunk_size=chunk_size,
        )
        if not isinstance(method, LocalMethod):
            raise ValueError(f"method must be such as smcjax.local_chain(), got {method!r}.")
        count = plain.num_particles if num_draws is None else require_count("num_draws", num_draws)
        if callable(resampler) and count != plain.num_particles:
            raise ValueError(
                f"A resampler that is a function needs num_draws = num_particles, got {count} and "
                f"{plain.num_particles}. Name a built-in resampler instead."
            )
        method.validate(plain.propagator.system, count)
        return cls(**vars(plain), method=method, num_draws=count)

    def select(self, state: FilterState, y: PyTree) -> Population:
        """Every stream as it is, since a local step draws parents and new states together."""
        return resample_if_due(state, None, never(), self.resampler)

    def mutate(
        self, state: FilterState, population: Population, y: PyTree, keys: jax.Array | None = None
    ) -> Population:
        """Draw pairs from the streams of `state`, and keep them or the weights that they imply."""
        if keys is not None or population.pinned is not None:
            raise ValueError("A local step draws its own trials: it takes no keys and no pin.")
        frame = Frame.of(self.propagator, state, y)
        trials = Trials.of(frame.propagator, frame.entered_state(), frame.y)
        pairs, log_weights, status = self.method.draw(trials, self.num_draws, self.resampler)
        log_weights = log_weights + trials.first.log_scale
        log_mean = summarise(log_weights).log_mean
        status = jnp.where((status == Status.OK) & jnp.isnan(log_mean), Status.MODEL_NAN, status)
        status = jnp.where(trials.first.status == Status.OK, status, trials.first.status)
        key, count = trials.key(KEEP), self.num_particles
        estimated = _frequencies(pairs.parents, log_weights, count)

        def replace_streams() -> tuple[jax.Array, jax.Array]:
            if self.num_draws == count:
                return jnp.arange(count, dtype=jnp.int32), log_weights
            kept = draw_ancestors(key, normalise(log_weights), self.resampler, count)
            return kept, jnp.full(count, log_mean)

        def continue_streams() -> tuple[jax.Array, jax.Array]:
            return _one_each(key, pairs.parents, log_weights, count), estimated

        due = self.schedule.due(state.seen + 1, summarise(estimated).ess / count, state.fired)
        if isinstance(due, bool):
            kept, new_weights = replace_streams() if due else continue_streams()
        else:
            kept, new_weights = lax.cond(due, replace_streams, continue_streams)
        pairs = take(pairs, kept)
        # However a pair was chosen, it stands for w u, so the score is the derivative of that.
        new_weights = new_weights + tangent_only(pairs.log_targets)
        fired, log_odds = due & state.tally.ok, lax.stop_gradient(estimated)
        streams = frame.leave(pairs.streams)
        return Population(
            streams, new_weights, pairs.parents, fired, status, log_odds, anchor=frame.anchor
        )


def _frequencies(parents: jax.Array, log_weights: jax.Array, count: int) -> jax.Array:
    """Each stream's total of its pairs' weights, scaled so as to keep the mean weight."""
    lowest = jnp.finfo(log_weights.dtype).min
    peaks = jnp.full(count, lowest).at[parents].max(log_weights)
    totals = jnp.zeros_like(peaks).at[parents].add(jnp.exp(log_weights - take(peaks, parents)))
    return peaks + jnp.log(totals * (count / len(parents)))


def _one_each(key: jax.Array, parents: jax.Array, log_weights: jax.Array, count: int) -> jax.Array:
    """For each stream, one of its pairs, drawn by weight; pair 0 for a stream that has none."""
    scores = normalise(log_weights) + jax.random.gumbel(key, log_weights.shape)
    best = jnp.full(count, -jnp.inf, scores.dtype).at[parents].max(scores)
    winners = jnp.where(scores == take(best, parents), jnp.arange(len(parents), dtype=jnp.int32), 0)
    return jnp.zeros(count, jnp.int32).at[parents].max(winners)

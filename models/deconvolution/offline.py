"""The delayed and final estimates of a whole series."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

import smcjax
from smcjax.models._checks import Numbers, known
from smcjax.models._printing import summarised
from smcjax.models.deconvolution import estimates
from smcjax.models.deconvolution.alphabets import symmetry
from smcjax.models.deconvolution.checks import require_start
from smcjax.models.deconvolution.estimates import ChannelPosterior, Decisions, Orientation, Run
from smcjax.models.deconvolution.gibbs import GibbsStart
from smcjax.models.deconvolution.model import BlindDeconvolution, Hypothesis


@summarised
class Restoration(NamedTuple):
    """What `deconvolve` returns. Row t of the decisions is about x[t].

    Attributes:
        delayed: `Decisions` given y[0..t + delay]; the last rows use all the data there are.
        by_delay: The same for every delay from 0 up, along a new first axis.
        final: `Decisions` given all of y. None under partial rejection control, which keeps no
            paths.
        channel: The `ChannelPosterior` given all of y.
        noise_variance: Its posterior mean, or its known value.
        run: The sampler's result, with `log_likelihood`, `ess`, `status` and `check()`.
    """

    delayed: Decisions
    by_delay: Decisions
    final: Decisions | None
    channel: ChannelPosterior
    noise_variance: jax.Array
    run: Run


def deconvolve(
    key: jax.Array,
    model: BlindDeconvolution,
    y: Numbers,
    num_particles: int,
    *,
    sampler: Callable[..., Run] = smcjax.particle_filter,
    start: GibbsStart | None = None,
    **options: Any,
) -> Restoration:
    """Estimate the symbols and the channel: P(x[t] = s | y) ≈ Σ w[j] 1{x[t] of stream j is s}.

    Memory is O(T·N); `Equalizer` gives the delayed decisions in O(N). Under a symmetric alphabet
    the estimates hold up to one rotation, such as a sign: see `align`.

    Args:
        key: A random key.
        model: The model, whose `delay` is that of the real-time decisions.
        y: The samples, shape (T,).
        num_particles: The number of streams N.
        sampler: `smcjax.particle_filter` or `smcjax.rejection_control`.
        start: For the filter, a `gibbs_start` to go on from. Then `y` holds only the later
            samples, and the decisions cover the earlier ones too.
        options: Of the sampler, such as `schedule`; but not `record`.

    >>> model = BlindDeconvolution(alphabet=[0, 1, 3], order=1, noise_variance=0.01)
    >>> sent, y = model.simulate(jax.random.key(0), [1.0, 0.5], 40)
    >>> restored = deconvolve(jax.random.key(1), model, y, num_particles=500)
    >>> int((restored.final.map != sent).sum())
    0
    """
    if not isinstance(model, BlindDeconvolution):
        raise ValueError(f"model must be a BlindDeconvolution, got {type(model).__name__}.")
    if "record" in options:
        raise ValueError("deconvolve takes no record: run the sampler on the model for that.")
    if start is not None:
        if not isinstance(start, GibbsStart) or sampler is smcjax.rejection_control:
            raise ValueError(
                "start must come from gibbs_start, and goes with the particle filter only: "
                "rejection control restarts from the prior, which coarse_start can improve."
            )
        require_start(model, start)
        options["start"] = start
    run = sampler(key, model, y, num_particles, record=smcjax.history(_essentials), **options)
    history, run = run.records, dataclasses.replace(run, records=None)
    replayed = None
    if isinstance(run, smcjax.RejectionResult) and not run.partial:
        replayed = smcjax.replay_paths(model, y, run, _latest_symbol)
    restored = _restore(model, run, history, replayed, start)
    before, after = known(run.collapsed_at), known(restored.run.collapsed_at)
    if before is not None and after is not None and before < 0 <= after:
        warnings.warn(estimates.collapse_warning(int(after)), stacklevel=2)
    return restored


def _essentials(stream: Hypothesis) -> tuple[jax.Array, jax.Array]:
    return stream.symbols, stream.channel.mean


def _latest_symbol(stream: Hypothesis) -> jax.Array:
    return stream.symbols[0]


@jax.jit
def _restore(
    model: BlindDeconvolution,
    run: Run,
    history: smcjax.History,
    paths: jax.Array | None,
    start: GibbsStart | None,
) -> Restoration:
    fold, delays = symmetry(model), jnp.arange(model.lag + 1)

    def read(taps: jax.Array, row: tuple) -> tuple[jax.Array, jax.Array]:
        (symbols, means), log_weights = row
        turned = estimates.orient(model, fold, means, log_weights, taps)
        window = symbols[:, : len(delays)]
        return turned.taps, estimates.vote(model, window, log_weights, turned.rotations)

    def align_streams(streams: Run | GibbsStart, taps: jax.Array) -> Orientation:
        means = streams.particles.channel.mean
        return estimates.orient(model, fold, means, streams.log_weights, taps)

    taps, earlier = estimates.first_reference(model), []
    if start is not None:
        rotations, taps = align_streams(start, taps)
        votes = estimates.vote(model, start.paths.T, start.log_weights, rotations)
        earlier = [votes[jnp.maximum(jnp.arange(len(votes))[:, None] - delays[None], 0)]]
    taps, windows = lax.scan(read, taps, (history.particles, history.log_weights))
    by_delay = _by_delay(jnp.concatenate([*earlier, windows]))

    rotations = align_streams(run, taps).rotations
    if history.ancestors is not None:
        paths = _trace(history, start)
    final = None
    if paths is not None:
        final = Decisions.of(model, estimates.vote(model, paths.T, run.log_weights, rotations))
    noise_variance = jnp.asarray(model.noise_variance, float)
    if run.particles.noise_variance is not None:
        noise_variance = jnp.sum(jnp.exp(run.log_weights) * run.particles.noise_variance)
    if isinstance(run, smcjax.FilterResult):
        run = estimates.noting_misfit(model, run, run.log_likelihood_increments)
    return Restoration(
        delayed=Decisions.of(model, by_delay[-1]),
        by_delay=Decisions.of(model, by_delay),
        final=final,
        channel=estimates.channel_posterior(run.particles.channel, run.log_weights, rotations),
        noise_variance=noise_variance,
        run=run,
    )


def _by_delay(windows: jax.Array) -> jax.Array:
    """From `windows[t, d]`, about x[t - d] at time t, to `[d, t]`, about x[t] at time t + d."""
    length, depth = windows.shape[:2]
    times = jnp.arange(length)[None]
    decided_at = jnp.minimum(times + jnp.arange(depth)[:, None], length - 1)
    return windows[decided_at, decided_at - times]


def _trace(history: smcjax.History, start: GibbsStart | None) -> jax.Array:
    """The symbols (T, N) of the final streams, back through those of the start."""
    latest = history.particles[0][:, :, 0]
    paths, origins = smcjax.trace_paths(history._replace(particles=(latest, history.ancestors)))
    return paths if start is None else jnp.concatenate([start.paths[:, origins[0]], paths])

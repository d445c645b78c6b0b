"""Estimates of the symbols and the channel from weighted streams.

If the symbols' law is symmetric, (g h, x / g) explains the data as well as (h, x) for each of its
rotations g. An average over streams that chose different g means nothing, so all are first turned
to agree with the heaviest one.
"""

import dataclasses
import math
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp

import smcjax
from smcjax.models.deconvolution.alphabets import least_gap, nearest_rotation
from smcjax.models.deconvolution.channel import Channel, power
from smcjax.models.deconvolution.model import BlindDeconvolution

Run: TypeAlias = smcjax.FilterResult | smcjax.RejectionResult
_Filter = TypeVar("_Filter", smcjax.FilterResult, smcjax.FilterState)

_MOST_SURPRISE = 25  # in log units: a sample 7 standard deviations from every prediction


class Decisions(NamedTuple):
    """Estimates of symbols.

    Attributes:
        map: The most probable value of each symbol.
        mean: Its posterior mean.
        probabilities: Its posterior over the alphabet, along a last axis of length K.
    """

    map: jax.Array
    mean: jax.Array
    probabilities: jax.Array

    @classmethod
    def of(cls, model: BlindDeconvolution, probabilities: jax.Array) -> "Decisions":
        """From the probabilities."""
        levels = model.levels
        mean = smcjax.linalg.dot(probabilities.astype(levels.dtype), levels)
        likeliest = levels[jnp.argmax(probabilities, axis=-1)]
        return cls(jnp.where(jnp.isnan(mean), jnp.nan, likeliest), mean, probabilities)


class ChannelPosterior(NamedTuple):
    """The mean (q + 1,) and covariance of the taps, within and between the streams."""

    mean: jax.Array
    covariance: jax.Array


class Orientation(NamedTuple):
    """Each stream's rotation g, and the taps that the streams then agree with."""

    rotations: jax.Array
    taps: jax.Array


def first_reference(model: BlindDeconvolution) -> jax.Array:
    """The taps to agree with before there is an estimate: the first one is positive."""
    return jnp.zeros(model.order + 1, model.dtype).at[0].set(1)


def orient(
    model: BlindDeconvolution,
    fold: jax.Array,
    means: jax.Array,
    log_weights: jax.Array,
    reference: jax.Array,
) -> Orientation:
    """Turn the heaviest stream toward the prior mean, or else `reference`, and the rest toward it.

    With the previous step's taps as `reference`, the decisions do not change sign along the way.
    """
    prior = model.channel_prior.mean
    reference = jnp.where(jnp.any(prior != 0), prior, reference)
    leader = means[jnp.argmax(log_weights)]
    leader = leader * nearest_rotation(jnp.sum(reference * leader.conj()), fold)
    rotations = nearest_rotation(jnp.sum(leader[None] * means.conj(), axis=-1), fold)
    return Orientation(rotations, jnp.where(jnp.any(leader != 0), leader, reference))


def vote(
    model: BlindDeconvolution, symbols: jax.Array, log_weights: jax.Array, rotations: jax.Array
) -> jax.Array:
    """The probabilities (n, K) of n symbols, from each stream's values (N, n)."""
    levels, weights = model.levels, jnp.exp(log_weights)
    reach = least_gap(levels) / 4

    def tally(values: jax.Array) -> jax.Array:
        hits = power((values * rotations.conj())[None] - levels[:, None]) < reach
        totals = jnp.sum(jnp.where(hits, weights[None], 0.0), axis=-1)
        return totals / jnp.sum(totals)

    return jax.lax.map(tally, symbols.T, batch_size=8)


def channel_posterior(
    channel: Channel, log_weights: jax.Array, rotations: jax.Array
) -> ChannelPosterior:
    """The moments of the weighted mixture of the streams' Gaussian laws."""
    means = rotations[:, None] * channel.mean
    weights = jax.nn.softmax(log_weights).astype(means.dtype)
    mean = jnp.sum(weights[:, None] * means, axis=0)
    offsets = means - mean[None]
    between = offsets[:, :, None] * offsets[:, None, :].conj()
    covariance = jnp.sum(weights[:, None, None] * (channel.covariance + between), axis=0)
    return ChannelPosterior(mean, covariance)


def noting_misfit(model: BlindDeconvolution, run: _Filter, increments: jax.Array) -> _Filter:
    """A result or state, as collapsed from the first of its last samples that no stream explains.

    Once the true symbols have died out, the streams that are left agree on a wrong channel. Their
    weights stay even, and only the likelihood shows it: it is far below that of the widest
    predictive law that the model has.
    """
    own = run.particles.noise_variance
    noise = jnp.asarray(model.noise_variance, float) if own is None else jnp.max(own)
    spread = jnp.trace(model.channel_prior.covariance).real * jnp.max(power(model.levels))
    half, widest = model.dimensions / 2, noise + (model.order + 1) * spread
    log_height = -half * jnp.log(jnp.pi * widest / half) - math.log(len(model.levels))
    is_misfit = (increments < log_height - _MOST_SURPRISE) & (increments != 0) & (run.status == 0)
    step = run.seen - len(increments) + jnp.argmax(is_misfit).astype(jnp.int32)
    is_first = jnp.any(is_misfit) & (run.collapsed_at < 0)
    return dataclasses.replace(run, collapsed_at=jnp.where(is_first, step, run.collapsed_at))


def collapse_warning(step: int, advice: str = "") -> smcjax.CollapseWarning:
    """What to say when the streams have collapsed."""
    return smcjax.CollapseWarning(
        f"The weights collapsed at step {step}: the streams descend from a few, which may have the "
        "wrong symbols, so later decisions may be wrong however sure they look. Use more particles "
        f"or a gibbs_start, and check noise_variance and that sample. {advice}".rstrip()
    )

"""Estimates of the symbols and the channel from weighted streams.

If the symbols' law is symmetric, (g h, x / g) explains the data as well as (h, x) for each of its
rotations g. An average over streams that chose different g means nothing, so all are first turned
to face the heaviest one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from smcjax.models.deconvolution.alphabets import nearest_rotation
from smcjax.models.deconvolution.channel import Channel, power
from smcjax.models.deconvolution.model import BlindDeconvolution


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
        mean = jnp.sum(probabilities * levels, axis=-1)
        return cls(levels[jnp.argmax(probabilities, axis=-1)], mean, probabilities)


class ChannelPosterior(NamedTuple):
    """The mean (q + 1,) and covariance of the taps, within and between the streams."""

    mean: jax.Array
    covariance: jax.Array


class Bearing(NamedTuple):
    """Each stream's rotation g, and the taps that the streams then face."""

    rotations: jax.Array
    taps: jax.Array


def first_reference(model: BlindDeconvolution) -> jax.Array:
    """The taps to face before there is an estimate: the first one is positive."""
    return jnp.zeros(model.order + 1, model.dtype).at[0].set(1)


def orient(
    model: BlindDeconvolution,
    fold: jax.Array,
    means: jax.Array,
    log_weights: jax.Array,
    reference: jax.Array,
) -> Bearing:
    """Turn the heaviest stream toward the prior mean, or else `reference`, and the rest toward it.

    With the previous step's taps as `reference`, the decisions do not change sign along the way.
    """
    prior = model.channel_prior.mean
    reference = jnp.where(jnp.any(prior != 0), prior, reference)
    leader = means[jnp.argmax(log_weights)]
    leader = leader * nearest_rotation(jnp.sum(reference * leader.conj()), fold)
    rotations = nearest_rotation(jnp.sum(leader * means.conj(), axis=-1), fold)
    return Bearing(rotations, jnp.where(jnp.any(leader != 0), leader, reference))


def vote(
    model: BlindDeconvolution, symbols: jax.Array, log_weights: jax.Array, rotations: jax.Array
) -> jax.Array:
    """The probabilities (n, K) of n symbols, from each stream's values (N, n)."""
    levels, weights = model.levels, jnp.exp(log_weights)
    gaps = power(levels[:, None] - levels)
    reach = jnp.min(jnp.where(gaps > 0, gaps, jnp.inf)) / 4

    def tally(values: jax.Array) -> jax.Array:
        hits = power(values * rotations.conj() - levels[:, None]) < reach
        totals = jnp.sum(jnp.where(hits, weights, 0.0), axis=-1)
        return totals / jnp.sum(totals)

    return jax.lax.map(tally, symbols.T, batch_size=8)


def channel_posterior(
    channel: Channel, log_weights: jax.Array, rotations: jax.Array
) -> ChannelPosterior:
    """The moments of the weighted mixture of the streams' Gaussian laws."""
    weights, means = jax.nn.softmax(log_weights), rotations[:, None] * channel.mean
    mean = jnp.sum(weights[:, None] * means, axis=0)
    between = (means - mean)[:, :, None] * (means - mean)[:, None, :].conj()
    covariance = jnp.sum(weights[:, None, None] * (channel.covariance + between), axis=0)
    return ChannelPosterior(mean, covariance)

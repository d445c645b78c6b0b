"""Rao-Blackwellised estimates: weighted mixtures of the streams' complete-data posteriors.

Each is a record for a sampler's `record=`, and has `estimate(result)` for the final streams alone.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from smcjax.core.inputs import PyTree, as_function
from smcjax.core.pytrees import mixed, pytree
from smcjax.model.checks import require_same_shapes
from smcjax.sequential.records import Averaging, History, Moments, Record, moments
from smcjax.sequential.results import Start, as_usable_streams
from smcjax.weights.summaries import weighted_mean

# How many pairs of a stream and a point are evaluated at once.
_EVALUATIONS_AT_ONCE = 2**16


class Mixture(Record):
    """A record that can also be taken once, after a run."""

    def estimate(self, streams: Start) -> PyTree:
        """The estimate from a result, an online state or `WeightedStreams`."""
        return _estimate(self, *as_usable_streams("streams", streams)[:2])


def mixture_moments(of: Callable[[PyTree], tuple[PyTree, PyTree]]) -> Mixture:
    """The mean Σ w m and variance Σ w (v + |m - mean|²), where `of(stream)` gives (m, v).

    m and v are the mean and variance of each component of a quantity, given the whole stream.

    >>> import smcjax
    >>> streams = smcjax.WeightedStreams(jnp.array([-1.0, 1.0]), jnp.zeros(2))
    >>> float(mixture_moments(lambda centre: (centre, 0.5)).estimate(streams).variance)
    1.5
    """
    return _MixtureMoments(as_function("of", of, "(stream) -> (mean, variance)"))


def mixture_density(
    log_density: Callable[[jax.Array, PyTree], ArrayLike], points: ArrayLike
) -> Mixture:
    """The density Σ w p(point | stream) at each of P points, shape (P, ...).

    `log_density(point, stream)` is the normalised log density of a quantity given the whole stream.
    It may return an array, such as several marginal densities. `points` has shape (P, ...).

    >>> import smcjax
    >>> streams = smcjax.WeightedStreams(jnp.array([-1.0, 1.0]), jnp.zeros(2))
    >>> density = mixture_density(jax.scipy.stats.norm.logpdf, [0.0]).estimate(streams)
    >>> print(f"{density[0]:.3f}")
    0.242
    """
    grid = jnp.asarray(points)
    if grid.ndim == 0 or len(grid) == 0:
        raise ValueError(f"points must have shape (P, ...) with P >= 1, got {grid.shape}.")
    return _MixtureDensity(as_function("log_density", log_density, "(point, stream)"), grid)


@jax.jit
def _estimate(mixture: Mixture, particles: PyTree, log_weights: jax.Array) -> PyTree:
    log_weights = jax.nn.log_softmax(log_weights)
    return mixture.measure(History(particles, log_weights, None), None)


@pytree
class _MixtureMoments(Mixture, Averaging):
    of: Partial = mixed()

    def averaged(self, particles: PyTree) -> PyTree:
        return jax.vmap(self.of)(particles)[0]

    def measure(self, sample: History, memory: PyTree) -> Moments:
        parts = jax.vmap(self.of)(sample.particles)
        if not isinstance(parts, tuple) or len(parts) != 2:
            raise ValueError("of must return a pair (mean, variance) for each stream.")
        means, variances = parts
        require_same_shapes("The variance from `of`", variances, "its mean is", means)
        mean, between = moments().measure(sample._replace(particles=means), None)
        weights = jnp.exp(sample.log_weights)
        within = jax.tree.map(lambda rows: weighted_mean(rows, weights), variances)
        return Moments(mean, jax.tree.map(jnp.add, between, within))


@pytree
class _MixtureDensity(Mixture):
    log_density: Partial = mixed()
    points: jax.Array

    def measure(self, sample: History, memory: PyTree) -> jax.Array:
        weights = jnp.exp(sample.log_weights)

        def at(point: jax.Array) -> jax.Array:
            each = jax.vmap(lambda stream: self.log_density(point, stream))(sample.particles)
            return weighted_mean(jnp.exp(each), weights)

        together = min(max(_EVALUATIONS_AT_ONCE // len(weights), 1), len(self.points))
        return lax.map(at, self.points, batch_size=together)

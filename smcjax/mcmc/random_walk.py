"""The random walk of `pmmh`, which all chains tune together during warm-up.

A noisy likelihood caps the acceptance rate, so tuning towards a target rate can shrink the steps
to nothing. The walk therefore learns the posterior covariance instead. A search comes first, to
find each coordinate's scale: it moves one coordinate at a time, and estimates the likelihood of
the current point afresh before each move, so that small steps are accepted half the time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.linalg import cholesky, matmul
from smcjax.mcmc.kernel import tuning_weights

# The best step is about this many posterior deviations, over the root of the dimension.
_REACH = 2.4
_SEARCH_ACCEPTANCE = 0.4
# How many iterations the outcome of the search is worth.
_SEARCH_WEIGHT = 50
# LAPACK takes long to load, which only a large matrix repays.
_LARGEST_WITHOUT_LAPACK = 16


class RandomWalk(NamedTuple):
    """Each chain's recent mean (chains, d), and the covariance (d, d) around those means."""

    means: jax.Array
    covariance: jax.Array

    @classmethod
    def around(cls, positions: jax.Array) -> "RandomWalk":
        """A first walk, for coordinates whose deviations are about 1."""
        return cls(positions, jnp.eye(positions.shape[1], dtype=positions.dtype))

    def steps(self, noise: jax.Array) -> jax.Array:
        """A step for each chain, in all coordinates, from standard normal noise (chains, d)."""
        size = len(self.covariance)
        factor = cholesky if size <= _LARGEST_WITHOUT_LAPACK else jnp.linalg.cholesky
        root = factor(self.covariance * (1 + 1e-4 * np.eye(size, dtype=noise.dtype)))
        return _REACH / size**0.5 * matmul(noise, root.T)

    def search_steps(self, noise: jax.Array, turn: jax.Array) -> jax.Array:
        """A step for each chain, in the one coordinate whose turn it is."""
        return self._searched(turn) * _REACH * jnp.sqrt(jnp.diag(self.covariance))[None] * noise

    def after_search(
        self, positions: jax.Array, is_sound: jax.Array, acceptance: jax.Array, turn: jax.Array
    ) -> "RandomWalk":
        """Widen or narrow the coordinates just tried, by their probabilities of acceptance."""
        tried = self._searched(turn) * tuning_weights(is_sound)[:, None]
        excess = jnp.sum(tried * (acceptance[:, None] - _SEARCH_ACCEPTANCE), axis=0)
        change = jnp.exp(1.5 * excess / jnp.maximum(jnp.sum(tried, axis=0), 1))
        return RandomWalk(positions, self.covariance * change[None])

    def after_visit(
        self, positions: jax.Array, is_sound: jax.Array, visits: jax.Array
    ) -> "RandomWalk":
        """Take in new positions. Weights grow with `visits`, so the approach is forgotten."""
        weight, offsets = 2 / (jnp.asarray(visits, float) + _SEARCH_WEIGHT), positions - self.means
        counted = tuning_weights(is_sound)
        squares = counted[:, None, None] * offsets[:, :, None] * offsets[:, None, :]
        spread = jnp.sum(squares, axis=0) / jnp.sum(counted)
        covariance = self.covariance + weight * (spread - self.covariance)
        return RandomWalk(self.means + weight * offsets, covariance)

    def _searched(self, turn: jax.Array) -> jax.Array:
        num_chains, size = self.means.shape
        return jax.nn.one_hot((turn + jnp.arange(num_chains, dtype=jnp.int32)) % size, size)

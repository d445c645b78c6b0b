"""The law of the symbols: independent or Markov, with known or Dirichlet probabilities."""

import itertools
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import smcjax

_MOST_UNROLLED = 16

Sums: TypeAlias = list[jax.Array] | jax.Array


class Source(NamedTuple):
    """Symbols are numbered 0..K-1 here.

    Attributes:
        probabilities: Shape (K,), or (K, K) with a row for each previous symbol.
        concentration: None if they are known; otherwise they are the mean of a Dirichlet prior
            with this total weight, and are integrated out by counting.
    """

    probabilities: jax.Array
    concentration: jax.Array | None

    @property
    def markov(self) -> bool:
        return self.probabilities.ndim == 2

    def no_counts(self) -> jax.Array | None:
        """The counts before any symbol. Known probabilities need none."""
        if self.concentration is None:
            return None
        return jnp.zeros(self.probabilities.shape, jnp.int32)

    def predict(self, counts: jax.Array | None, previous: jax.Array) -> jax.Array:
        """The probabilities of the next symbol, shape (K,)."""
        row = previous if self.markov else ...
        if counts is None or self.concentration is None:
            return self.probabilities[row]
        odds = self.concentration * self.probabilities[row] + counts[row].astype(float)
        return odds / jnp.sum(odds)

    def tally(
        self, counts: jax.Array | None, previous: jax.Array | None, symbol: jax.Array
    ) -> jax.Array | None:
        """The counts after one more symbol."""
        if counts is None:
            return None
        numbers = jnp.arange(len(counts), dtype=jnp.int32)
        hit = numbers == symbol
        hits = (numbers[:, None] == previous) & hit[None] if self.markov else hit
        return counts + hits.astype(counts.dtype)

    def count_path(self, path: jax.Array) -> jax.Array | None:
        """The counts of a whole sequence."""
        if (counts := self.no_counts()) is None:
            return None
        return counts.at[(path[:-1], path[1:]) if self.markov else path].add(1)

    def sample(self, key: jax.Array, length: int) -> jax.Array:
        """A sequence of symbols. A Markov chain starts from the uniform law."""
        uniforms = jax.random.uniform(key, (length,))
        state, first = self._draw((self.no_counts(), None), uniforms[0])
        return jnp.append(first, lax.scan(self._draw, state, uniforms[1:])[1])

    def sample_log_probabilities(self, key: jax.Array, path: jax.Array) -> jax.Array:
        """The log of a draw of the probabilities from their posterior, up to a constant a row."""
        counts = self.count_path(path)
        if counts is None or self.concentration is None:
            return jnp.log(self.probabilities)
        possible = self.probabilities > 0
        shapes = jnp.where(
            possible, self.concentration * self.probabilities + counts.astype(float), 1.0
        )
        # Gamma(a) is Gamma(a + 1) U^(1 / a), whose logarithm holds where a tiny draw underflows.
        gamma_key, power_key = jax.random.split(key)
        logs = jnp.log(smcjax.random.gamma(gamma_key, shapes + 1))
        logs -= jax.random.exponential(power_key, shapes.shape) / shapes
        # Without the barrier, a GPU's compiler spends a minute on fusing the draws into the sum.
        return jax.nn.log_softmax(lax.optimization_barrier(jnp.where(possible, logs, -jnp.inf)))

    def _law(self, counts: jax.Array | None, previous: jax.Array | None) -> jax.Array:
        if previous is None:
            return jnp.ones(len(self.probabilities)) if self.markov else self.probabilities
        return self.predict(counts, previous)

    def _draw(self, state: tuple, uniform: jax.Array) -> tuple[tuple, jax.Array]:
        counts, previous = state
        sums = running_sums(self._law(counts, previous))
        symbol = pick(uniform, sums, np.arange(len(sums), dtype=np.int32))
        if previous is not None or not self.markov:
            counts = self.tally(counts, previous, symbol)
        return (counts, symbol), symbol


def running_sums(odds: jax.Array) -> Sums:
    """The cumulative sums. A few are kept as scalars, which a CPU vectorises over the streams."""
    if len(odds) <= _MOST_UNROLLED:
        return list(itertools.accumulate(odds))
    # A parallel sum may round upward at odds of zero, which could then be drawn.
    return lax.cummax(jnp.where(odds == 0, 0.0, jnp.cumsum(odds)))


def pick(uniform: jax.Array, sums: Sums, values: jax.Array | np.ndarray) -> jax.Array:
    """One of `values` by inversion of the `running_sums`; never one of zero odds."""
    point, value = uniform * sums[-1], values[0]
    if len(sums) > _MOST_UNROLLED:
        return jnp.asarray(values)[jnp.sum(jnp.asarray(sums)[:-1] <= point)]
    for k in range(1, len(sums)):
        value = jnp.where(sums[k - 1] <= point, values[k], value)
    return value


def stored(value: jax.Array, total: jax.Array) -> jax.Array:
    """`value`, or NaN if `total` is. XLA stores a quotient, but redoes a draw for each use."""
    return value / jnp.where(jnp.isnan(total), jnp.nan, 1.0).astype(value.dtype)

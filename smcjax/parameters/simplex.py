"""A Dirichlet prior by stick breaking, in logs, so that no share of it rounds to zero.

Each share but the last takes a part of what the earlier ones have left. Those parts are independent
and have beta laws. A position holds their logits, less those of equal shares, as NumPyro's does.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.core.annotations import Key
from smcjax.priors.free_scale import LogitBeta


class Simplex(NamedTuple):
    """The concentrations, with the shape (..., K) of a draw."""

    concentrations: jax.Array

    def draw(self, key: Key) -> jax.Array:
        """A position, shape (..., K - 1)."""
        law, centre = self._parts()
        return law.sample(key, centre.shape) - centre

    def locate(self, position: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The shares at a position, and the log density of each of its coordinates."""
        law, centre = self._parts()
        logits, zero = position + centre, jnp.zeros((*position.shape[:-1], 1), position.dtype)
        taken = jnp.concatenate([jax.nn.log_sigmoid(logits), zero], axis=-1)
        left = jnp.concatenate([zero, jnp.cumsum(jax.nn.log_sigmoid(-logits), axis=-1)], axis=-1)
        return jnp.exp(taken + left), law.log_prob(logits)

    def _parts(self) -> tuple[LogitBeta, jax.Array]:
        """The law of the parts' logits, and the logits that give equal shares."""
        first = self.concentrations[..., :-1]
        later = jnp.cumsum(self.concentrations[..., :0:-1], axis=-1)[..., ::-1]
        centre = jnp.asarray(-np.log(np.arange(first.shape[-1], 0, -1)), float)
        return LogitBeta(first, later), jnp.broadcast_to(centre, first.shape)

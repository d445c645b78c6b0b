"""Truncation of importance ratios, which trades a little bias for a finite variance."""

import math

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from smcjax.inputs import require_between
from smcjax.pytrees import pytree


@pytree
class Truncation:
    """A cap of scale·n^power on the ratio of target to proposal, among n draws."""

    power: ArrayLike

    def cap(self, log_ratio: jax.Array, num_draws: int) -> jax.Array:
        """The log of the truncated ratio."""
        return jnp.minimum(log_ratio, self.power * math.log(num_draws))


def truncate(power: ArrayLike = 0.5) -> Truncation:
    """Cap the ratio of target to proposal at n^power."""
    require_between("power", power, 0)
    return Truncation(power)

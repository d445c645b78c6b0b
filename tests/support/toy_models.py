"""Small models written as a user would write them, and a way to repeat a run."""

from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax.scipy.stats import norm

import smcjax
from smcjax.models import LinearGaussian


@chex.dataclass(frozen=True)
class Drift(smcjax.StateSpaceModel):
    """x' = 0.5 x + offset + noise, which unlike a random walk shows swapped arguments."""

    offset: Any = 3.0
    step_sd: Any = 1.0
    noise_sd: Any = 1.5

    def sample_initial(self, key):
        return 2.0 * jax.random.normal(key)

    def sample_transition(self, key, x, t):
        return 0.5 * x + self.offset + self.step_sd * jax.random.normal(key)

    def log_observation(self, y, x, t):
        return norm.logpdf(y, x, self.noise_sd) + 0 * jnp.log(self.noise_sd)  # NaN if negative

    def sample_observation(self, key, x, t):
        return x + self.noise_sd * jax.random.normal(key)

    def linear(self):
        return LinearGaussian(
            transition_matrix=0.5,
            transition_offset=self.offset,
            transition_covariance=self.step_sd**2,
            observation_matrix=1.0,
            observation_covariance=self.noise_sd**2,
            initial_mean=0.0,
            initial_covariance=4.0,
        )


DRIFT_SERIES = [1.0, 2.2, 6.5, 4.1, 7.3, 5.0]


@chex.dataclass(frozen=True)
class Window(smcjax.StateSpaceModel):
    """A random walk, observed uniformly within `width` of it."""

    width: Any = 1.0

    def sample_initial(self, key):
        return jax.random.normal(key)

    def sample_transition(self, key, x, t):
        return x + jax.random.normal(key)

    def log_observation(self, y, x, t):
        return jnp.where(jnp.abs(y - x) < self.width, -jnp.log(2 * self.width), -jnp.inf)


def repeat(run, times, seed=0):
    """`run(key)` for many independent keys."""
    return jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(seed), times))

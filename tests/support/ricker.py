"""The chaotic Ricker population, seen as Poisson counts, and its likelihood on a grid."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm, poisson
from scipy import special

import smcjax

FIRST = 7.0
BOUNDS = {"sigma": (0, None), "phi": (0, None)}


@smcjax.pytree
class Ricker(smcjax.StateSpaceModel):
    log_r: float
    sigma: float
    phi: float

    def sample_initial(self, key):
        return self.sample_transition(key, FIRST, 0)

    def sample_transition(self, key, x, t):
        return x * jnp.exp(self.log_r - x + self.sigma * jax.random.normal(key))

    def log_observation(self, y, x, t):
        return poisson.logpmf(y, self.phi * x)


@smcjax.pytree
class WithDensities(Ricker):
    def log_initial(self, x):
        return self.log_transition(x, FIRST, 0)

    def log_transition(self, x_next, x, t):
        mean = jnp.log(x) + self.log_r - x
        return norm.logpdf(jnp.log(x_next), mean, self.sigma) - jnp.log(x_next)


def simulate(seed, length=50):
    rng, x, y = np.random.default_rng(seed), FIRST, []
    for _ in range(length):
        x *= np.exp(3.8 - x + 0.3 * rng.normal())
        y.append(rng.poisson(10 * x))
    return np.array(y, float)


def exact(y, log_r, sigma, phi):
    """By the forward algorithm on a grid of log x, which is finer where the counts are sharp."""
    logs = np.concatenate([np.arange(-24, -1, 0.1), np.arange(-1, 3.6, 0.025)])
    widths, x = np.gradient(logs), np.exp(logs)
    log_r, sigma, phi = float(log_r), float(sigma), float(phi)

    def masses(x):
        distance = (logs - (np.log(x) + log_r - x)) / sigma
        return widths * np.exp(-np.minimum(distance**2, 400) / 2) / (sigma * np.sqrt(2 * np.pi))

    moves, belief, total = masses(x[:, None]), masses(FIRST), 0.0
    for count in y:
        belief = belief * np.exp(count * np.log(phi * x) - phi * x - special.gammaln(count + 1))
        total += np.log(belief.sum())
        belief = belief / belief.sum() @ moves
    return total

"""The models and data behind formats/7a86622, and their exact answers in NumPy.

The stored files hold runs on these very numbers, so none of them may change.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from dglm_oracles import grid_smoother
from jax.scipy.stats import norm
from monte_carlo import assert_mean
from project import ROOT
from scipy import optimize, special, stats

import smcjax
from smcjax import dglm, priors
from smcjax.models import local_level

FOLDER = ROOT / "tests" / "experiments" / "formats" / "7a86622"

# fmt: off
LONG = np.array([
    0.9, 2.1, np.nan, 3.0, 1.2, 2.6, 0.4, 1.9, 3.1, 2.2, 4.0, 3.3, 3.9, 1.8, 2.9, 0.7, 1.1, -0.6,
    1.3, 0.2, 0.5, 2.4, 1.0, 2.8, 3.6, 1.7, 3.2, 2.0, 0.3, 1.5,
])
# fmt: on
SERIES, OTHER_SERIES = LONG[:10], LONG[14:24]
COUNTS = np.array([2, 4, 3, np.nan, 6, 2, 1, 0, 1, 3])
STEP_SD = 0.8
_NUM_BATCHES = 10  # for each chain, each far longer than the chain's memory

# There is a bound of each kind, and no start is at 1 or at a midpoint. A stored position then
# means another value if the map from positions to values gets another centre.
BOUNDS = {"phi": (-0.5, 1.0), "drift": (0.2, 3.0), "noise": (0.0, None)}
START = {"phi": 0.7, "drift": 0.6, "noise": 0.3}
PRIOR = {
    "phi": priors.Uniform(-0.5, 1.0),
    "drift": priors.Uniform(0.2, 3.0),
    "noise": priors.InverseGamma(6.0, 2.0),
}
LEVEL_START = {"level": 0.7, "noise": 0.3}
LEVEL_PRIOR = {"level": priors.Uniform(0.4, 3.0), "noise": PRIOR["noise"]}
_LAWS = {
    "phi": stats.uniform(-0.5, 1.5),
    "drift": stats.uniform(0.2, 2.8),
    "noise": stats.invgamma(6.0, scale=2.0),
    "level": stats.uniform(0.4, 2.6),
}


@smcjax.pytree
class Autoregression(smcjax.StateSpaceModel):
    phi: float
    drift: float
    noise: float

    def sample_initial(self, key):
        return 1.0 + jax.random.normal(key)

    def sample_transition(self, key, x, t):
        return self.phi * x + self.drift + STEP_SD * jax.random.normal(key)

    def sample_observation(self, key, x, t):
        return x + self.noise**0.5 * jax.random.normal(key)

    def log_initial(self, x):
        return norm.logpdf(x, 1.0)

    def log_transition(self, x_next, x, t):
        return norm.logpdf(x_next, self.phi * x + self.drift, STEP_SD)

    def log_observation(self, y, x, t):
        return norm.logpdf(y, x, self.noise**0.5)


def build(params):
    return Autoregression(**params)


def build_level(origin, params):
    return local_level(params["level"], params["noise"], origin + 1.0, 1.0)


def draw_noise(key, params, path, y):
    """The conjugate update of one parameter, which leaves the others to Metropolis steps."""
    shape, scale = 6.0 + jnp.sum(~jnp.isnan(y)) / 2, 2.0 + jnp.nansum((y - path) ** 2) / 2
    return {"noise": scale / jax.random.gamma(key, shape)}


def count_model():
    phi, variance = dglm.UniformPrior(-0.5, 1.0), dglm.InverseGamma(6.0, 2.0)
    return dglm.Model(dglm.Poisson(), dglm.autoregression(phi, variance))


def kalman(y, phi, drift, noise, level=STEP_SD**2, xp=np):
    """The log likelihood, and the last state's mean and variance. The parameters broadcast."""
    total, mean, variance = 0.0, 1.0, 1.0
    for t, value in enumerate(y):
        if t:
            mean, variance = phi * mean + drift, phi**2 * variance + level
        if not np.isnan(value):
            spread = variance + noise
            total = total - (xp.log(2 * np.pi * spread) + (value - mean) ** 2 / spread) / 2
            mean, variance = mean + variance / spread * (value - mean), variance * noise / spread
    return total, mean, variance


class Exact(NamedTuple):
    """The evidence, and by name the posterior's means and standard deviations."""

    log_evidence: float
    means: dict
    sds: dict


@functools.cache
def posterior():
    grid, masses = _prior_grid("phi", "drift", "noise")
    return _with_last_state(grid, masses, *kalman(SERIES, **grid))


@functools.cache
def level_posterior():
    grid, masses = _prior_grid("level", "noise")
    return _with_last_state(grid, masses, *kalman(SERIES, 1.0, 0.0, **grid))


@functools.cache
def panel_posterior():
    """Two series share phi, each has its own drift, and the noise is fixed."""
    grid, masses = _prior_grid("phi", "drift[0]", "drift[1]")
    terms = (
        kalman(y, grid["phi"], grid[f"drift[{unit}]"], START["noise"])[0]
        for unit, y in enumerate((SERIES, OTHER_SERIES))
    )
    return _summarise(masses, sum(terms), {name: (x, x**2) for name, x in grid.items()})


@functools.cache
def count_posterior():
    grid, masses = _prior_grid("phi", "noise", size=16)
    states = np.linspace(-6, 6, 121)
    chances = np.nan_to_num(stats.poisson.pmf(COUNTS[:, None], np.exp(states)), nan=1.0)
    runs = [
        grid_smoother(chances, states, variance, 0.0, 1.0, phi)
        for phi, variance in zip(grid["phi"], grid["noise"], strict=True)
    ]
    log_likelihoods, means, squares = map(np.array, zip(*runs, strict=True))
    moments = {name: (x, x**2) for name, x in grid.items()}
    return _summarise(masses, log_likelihoods, moments | {"last": (means[:, -1], squares[:, -1])})


def maximum(**held):
    """The highest log likelihood of the long series within the bounds."""
    free = [name for name in START if name not in held]

    def loss(values):
        return -kalman(LONG, **dict(zip(free, values, strict=True)), **held)[0]

    bounds = [BOUNDS[name] for name in free]
    return -optimize.minimize(loss, [START[name] for name in free], bounds=bounds).fun


def assert_posterior(draws, exact):
    """The means and variances of four chains, in units of the exact standard deviations."""
    for name, values in draws.items():
        z = (np.asarray(values, float).reshape(4, -1) - exact.means[name]) / exact.sds[name]
        batches = z.reshape(4 * _NUM_BATCHES, -1)
        assert_mean(batches.mean(axis=1), 0.0, within=0.25)
        assert_mean((batches**2).mean(axis=1), 1.0, within=0.6)


def _prior_grid(*names, size=48):
    """Gauss-Legendre nodes in the quantiles of each prior, and their masses."""
    nodes, weights = np.polynomial.legendre.leggauss(size)
    axes = np.meshgrid(*(_LAWS[name.partition("[")[0]].ppf((nodes + 1) / 2) for name in names))
    masses = np.prod(np.meshgrid(*[weights / 2] * len(names)), axis=0)
    return dict(zip(names, map(np.ravel, axes), strict=True)), masses.ravel()


def _with_last_state(grid, masses, log_likelihoods, mean, variance):
    moments = {name: (x, x**2) for name, x in grid.items()}
    return _summarise(masses, log_likelihoods, moments | {"last": (mean, variance + mean**2)})


def _summarise(masses, log_likelihoods, moments):
    log_evidence = special.logsumexp(log_likelihoods, b=masses)
    weights = masses * np.exp(log_likelihoods - log_evidence)
    means = {name: weights @ first for name, (first, _) in moments.items()}
    sds = {name: np.sqrt(weights @ moments[name][1] - means[name] ** 2) for name in means}
    return Exact(log_evidence, means, sds)

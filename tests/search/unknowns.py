"""State-space models with one or two unknown parameters, and their exact likelihoods on a grid.

Every series has the same number of rows, and a shorter one ends in NaN. The builders are `Partial`s
whose leaves are the known numbers. So a new problem compiles nothing.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from draws import log_uniform, sometimes, stored
from jax.scipy.stats import norm
from jax.tree_util import Partial
from scipy import special, stats

import smcjax
from smcjax import dglm, priors
from smcjax.models import local_level

ROWS = 40


class Unknown(NamedTuple):
    """A parameter. `span` is where its likelihood changes, on the log or logit scale if bounded."""

    start: float
    bounds: tuple
    span: tuple[float, float]
    prior: Callable
    law: object


class Problem(NamedTuple):
    """`log_likelihood` takes an array for each unknown, in their order, and broadcasts them."""

    features: dict
    build: Partial
    y: np.ndarray
    unknowns: dict[str, Unknown]
    log_likelihood: Callable
    last_state: Callable | None = None
    dynamic_glm: Callable | None = None

    @property
    def start(self):
        return {name: unknown.start for name, unknown in self.unknowns.items()}

    @property
    def prior(self):
        return {name: unknown.prior() for name, unknown in self.unknowns.items()}


def _length(rng):
    return ROWS if rng.random() < 0.5 else round(log_uniform(rng, 1, ROWS))


def _with_gaps(rng, y, length):
    y = stored(y)
    y[length:] = np.nan
    if has_gaps := rng.random() < 0.3:
        y[1:][rng.random(ROWS - 1) < 0.3] = np.nan
    return y, {"length": length, "gaps": has_gaps}


def _variance(rng, truth, start, prior_shapes=(1e-3, 30)):
    shape = log_uniform(rng, *prior_shapes)
    scale = float(stored(shape * truth * log_uniform(rng, 0.3, 3)))
    span = np.log(truth) - 16, np.log(truth) + 12
    prior = functools.partial(priors.InverseGamma, shape, scale)
    return Unknown(start, (0, None), span, prior, stats.invgamma(shape, scale=scale))


def _bounded_variance(rng, truth, start):
    high = float(stored(truth * log_uniform(rng, 1.5, 100)))
    span = np.log(truth) - 16, np.log(truth) + 12
    prior = functools.partial(priors.Uniform, 0.0, high)
    return Unknown(start, (0, None), span, prior, stats.uniform(0, high))


def kalman(y, mean, variance, level, noise):
    """The log likelihood of a local level, and the mean and variance of its last state."""
    total = np.zeros(np.broadcast(level, noise).shape)
    for t, seen in enumerate(y):
        variance = variance + level * (t > 0)
        if not np.any(np.isnan(seen)):
            spread, surprise = variance + noise, seen - mean
            total = total - (np.log(2 * np.pi * spread) + surprise**2 / spread) / 2
            mean, variance = mean + variance / spread * surprise, variance * noise / spread
    return total, mean + 0 * total, variance + 0 * total


def build_level(mean, variance, params):
    return local_level(params["level_variance"], params["observation_variance"], mean, variance)


def level(rng, for_glm=False):
    """A random walk seen through noise, with both variances unknown."""
    unit, origin = sometimes(rng, 0.5, 1e-5, 1e5, 1.0), sometimes(rng, 0.3, 1e2, 1e7, 0.0)
    step, vagueness = log_uniform(rng, 0.1, 3), log_uniform(rng, 0.3, 10)
    # At a far origin the data themselves are rounded, which is then part of their noise.
    walk = vagueness * rng.normal() + np.cumsum(step * rng.normal(size=ROWS))
    y, length = walk + rng.normal(size=ROWS), _length(rng)
    if outlier := sometimes(rng, 0.1, 4, 10, 0.0):
        y[rng.integers(length)] += outlier
    y, features = _with_gaps(rng, (origin + y) * unit, length)
    mean, variance = float(stored(origin * unit)), float(stored((vagueness * unit) ** 2))
    truths = (step * unit) ** 2, unit**2
    start = str(rng.choice(["near", "poor", "ones"], p=[0.6, 0.2, 0.2]))
    reach = 3 if start == "near" else 1e3
    starts = [1.0 if start == "ones" else x * log_uniform(rng, 1 / reach, reach) for x in truths]
    unknowns = {
        "level_variance": _bounded_variance(rng, truths[0], starts[0]),
        "observation_variance": _variance(rng, truths[1], starts[1]),
    }
    features |= {"unit": unit, "origin": origin, "step": step, "vagueness": vagueness}
    features |= {"outlier": outlier, "start": start}

    def exact(level, noise):
        # A dynamic GLM starts one step before its first observation.
        return kalman(y, mean, variance + for_glm * level, level, noise)

    def as_glm(prior):
        walk = dglm.level(prior["level_variance"], initial_mean=mean, initial_variance=variance)
        return dglm.Model(dglm.Normal(prior["observation_variance"]), walk)

    build = Partial(build_level, mean, variance)
    return Problem(
        features, build, y, unknowns, lambda *x: exact(*x)[0], lambda *x: exact(*x)[1:], as_glm
    )


@smcjax.pytree
class Switch(smcjax.StateSpaceModel):
    """A state of 0 or 1, which stays with a chance and adds `jump` to the mean of y."""

    stay: float
    jump: float
    sd: float

    def sample_initial(self, key):
        return jax.random.bernoulli(key, 0.5).astype(jnp.int32)

    def log_initial(self, x):
        return jnp.log(0.5)

    def sample_transition(self, key, x, t):
        return jnp.where(jax.random.bernoulli(key, self.stay), x, 1 - x)

    def log_transition(self, x_next, x, t):
        return jnp.log(jnp.where(x_next == x, self.stay, 1 - self.stay))

    def log_observation(self, y, x, t):
        return norm.logpdf(y, self.jump * x, self.sd)


def _build_switch(sd, params):
    return Switch(params["stay"], params["jump"], sd)


def switch_log_likelihood(y, sd, jump, stay):
    total, on = 0.0, 0.5
    for seen in y:
        on = on * stay + (1 - on) * (1 - stay)
        if not np.isnan(seen):
            if_on = np.log(on) - ((seen - jump) / sd) ** 2 / 2
            either = np.logaddexp(if_on, np.log1p(-on) - (seen / sd) ** 2 / 2)
            total, on = total + either - np.log(2 * np.pi * sd**2) / 2, np.exp(if_on - either)
    return total


def switch(rng):
    """A hidden Markov model of two states, with the jump and the chance of staying unknown."""
    sd = float(stored(sometimes(rng, 0.5, 1e-5, 1e5, 1.0)))
    jump, stay = log_uniform(rng, 1, 10), log_uniform(rng, 0.6, 0.97)
    states = (rng.integers(2) + np.cumsum(rng.random(ROWS) > stay)) % 2
    y, features = _with_gaps(rng, sd * (jump * states + rng.normal(size=ROWS)), _length(rng))
    width, a = sd * log_uniform(rng, 3, 100), log_uniform(rng, 0.5, 10)
    unknowns = {
        "jump": Unknown(
            sd * jump * log_uniform(rng, 0.5, 2),
            (None, None),
            (-sd * (jump + 8), sd * (2 * jump + 8)),
            functools.partial(priors.Normal, 0.0, width**2),
            stats.norm(0, width),
        ),
        "stay": Unknown(
            0.5, (0, 1), (-14, 14), functools.partial(priors.Beta, a, 1.0), stats.beta(a, 1)
        ),
    }
    features |= {"unit": sd, "jump": jump, "stay": stay}
    exact = functools.partial(switch_log_likelihood, y, sd)
    return Problem(features, Partial(_build_switch, sd), y, unknowns, exact)


@smcjax.pytree
class Population(smcjax.StateSpaceModel):
    """Counts of a population exp(x), with x' = growth + memory x - crowding exp(x) + noise.

    Without crowding it is Gompertz's model. With it and a memory of 1 it is Ricker's, which is
    chaotic above a growth of 2.7.
    """

    growth: float
    memory: float
    crowding: float
    sd: float
    exposure: float

    def expected(self, x):
        return self.growth + self.memory * x - self.crowding * jnp.exp(jnp.minimum(x, 30))

    def sample_initial(self, key):
        return 0.5 * jax.random.normal(key)

    def log_initial(self, x):
        return norm.logpdf(x, 0, 0.5)

    def sample_transition(self, key, x, t):
        return self.expected(x) + self.sd * jax.random.normal(key)

    def log_transition(self, x_next, x, t):
        return norm.logpdf(x_next, self.expected(x), self.sd)

    def log_observation(self, y, x, t):
        log_mean = x + jnp.log(self.exposure)
        return y * log_mean - jnp.exp(log_mean) - jax.scipy.special.gammaln(y + 1)


def _build_population(known, params):
    return Population(params["growth"], *known)


def counts_on_grid(y, x, exposure, first, moves):
    """The log likelihood of Poisson counts of mean exposure exp(x). A row of `moves` sums to 1."""
    y, total, chances = y[: np.flatnonzero(~np.isnan(y))[-1] + 1], 0.0, first
    for t, seen in enumerate(y):
        chances = chances @ moves if t else chances
        if not np.isnan(seen):
            log_mean = x + np.log(exposure)
            terms = seen * log_mean - np.exp(log_mean) - special.gammaln(seen + 1)
            chances = chances * np.exp(terms - terms.max()) + 1e-140
            total, chances = total + terms.max() + np.log(chances.sum()), chances / chances.sum()
    return total


def normal_on_grid(x, mean, sd):
    """Chances for each mean. What falls beyond the grid stays at its end."""
    squares = ((x - np.clip(mean, x[0], x[-1])[..., None]) / sd) ** 2
    chances = np.exp(-np.minimum(squares, 600) / 2) * np.gradient(x)
    return chances / chances.sum(axis=-1, keepdims=True)


def population(rng):
    """Counts of a stable or a chaotic population, whose growth is unknown."""
    is_crowded, sd = rng.random() < 0.6, log_uniform(rng, 0.25, 0.5)
    growth = round(rng.uniform(1.5, 3.9) if is_crowded else rng.uniform(-0.8, 0.3), 2)
    memory = 1.0 if is_crowded else round(rng.uniform(0, 0.7), 2)
    exposure, states = log_uniform(rng, 1, 10), [0.5 * rng.normal()]
    for noise in sd * rng.normal(size=ROWS - 1):
        states.append(growth + memory * states[-1] - is_crowded * np.exp(states[-1]) + noise)
    y, features = _with_gaps(rng, rng.poisson(exposure * np.exp(states)), max(_length(rng), 3))
    # Fine where counts are large, and coarser in the crashes that follow them.
    x = np.interp(np.arange(420), [0, 130, 220, 290, 419], [-45, -16, -2, 1.2, 4.2])
    x = np.convolve(np.pad(x, 15, "reflect", reflect_type="odd"), np.full(31, 1 / 31), "valid")

    def exact(growth):
        moves = normal_on_grid(x, growth + memory * x - is_crowded * np.exp(x), sd)
        return counts_on_grid(y, x, exposure, normal_on_grid(x, np.zeros(()), 0.5), moves)

    low, high = (0.5, 4.5) if is_crowded else (-2.0, 1.0)
    start = float(np.clip(growth + rng.uniform(-0.7, 0.7), low + 0.1, high - 0.1))
    prior = functools.partial(priors.Uniform, low, high)
    unknown = Unknown(start, (low, high), (-8, 8), prior, stats.uniform(low, high - low))
    features |= {"growth": growth, "chaotic": is_crowded and growth > 2.7, "exposure": exposure}
    build = Partial(_build_population, (memory, float(is_crowded), sd, exposure))
    return Problem(features, build, y, {"growth": unknown}, np.vectorize(exact))


def count_level(rng):
    """Poisson counts whose log mean is a random walk of unknown variance, for `cubs`."""
    rate, step = log_uniform(rng, 0.02, 20), log_uniform(rng, 0.1, 0.4)
    exposure, vagueness = sometimes(rng, 0.4, 1e-5, 1e5, 1.0), log_uniform(rng, 0.5, 4)
    counts = rng.poisson(np.minimum(rate * np.exp(np.cumsum(step * rng.normal(size=ROWS))), 60))
    length = _length(rng)
    if outlier := round(sometimes(rng, 0.15, 5, 40, 0.0)):
        counts[rng.integers(length)] += outlier
    y, features = _with_gaps(rng, counts, length)
    x = np.arange(-24, 10, 0.07)

    def exact(variance):
        first = normal_on_grid(x, np.zeros(()), np.sqrt(vagueness**2 + variance))
        return counts_on_grid(y, x, 1.0, first, normal_on_grid(x, x, np.sqrt(variance)))

    def as_glm(prior):
        start = {"initial_mean": -np.log(exposure), "initial_variance": vagueness**2}
        return dglm.Model(dglm.Poisson(exposure), dglm.level(prior["level_variance"], **start))

    # This prior keeps the steps wider than the grid's and the walk inside it.
    shape = log_uniform(rng, 2.5, 10)
    scale = shape * max(step**2, 0.02)
    prior, span = functools.partial(priors.InverseGamma, shape, scale), (-6.5, 2.5)
    unknown = Unknown(step**2, (0, None), span, prior, stats.invgamma(shape, scale=scale))
    features |= {"rate": rate, "exposure": exposure, "vagueness": vagueness, "outlier": outlier}
    unknowns = {"level_variance": unknown}
    return Problem(features, None, y, unknowns, np.vectorize(exact), dynamic_glm=as_glm)

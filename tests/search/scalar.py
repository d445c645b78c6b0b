"""Models of one number, as a user writes them: normal, heavy-tailed, counted or chaotic."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats as densities
from particle_calls import Problem, calls_at, particle_trials
from scipy import special, stats
from state_oracles import Laws, Truth, autoregression, linear_gaussian, logistic_map
from variation import draw_shape, draw_units, pick, with_gaps, with_outlier

import smcjax

LAWS = ("normal", "student", "poisson", "volatility")
FREEDOM = 3


@smcjax.pytree
class Scalar(smcjax.StateSpaceModel):
    """An autoregression, or with a `growth` a logistic map. One program serves all the laws."""

    law: int
    noise_sd: float
    centre: float = 0.0
    persistence: float = 0.0
    step_sd: float = 0.0
    start: float = 0.0
    start_sd: float = 0.0
    growth: float = 0.0

    def sample_initial(self, key):
        normal = self.start + self.start_sd * jax.random.normal(key)
        return jnp.where(self.growth > 0, jax.random.uniform(key), normal)

    def _expected(self, x):
        linear = self.centre + self.persistence * (x - self.centre)
        return jnp.where(self.growth > 0, self.growth * x * (1 - x), linear)

    def sample_transition(self, key, x, t):
        return self._expected(x) + self.step_sd * jax.random.normal(key)

    def log_transition(self, x_next, x, t):
        return densities.norm.logpdf(x_next, self._expected(x), self.step_sd)

    def log_observation(self, y, x, t):
        laws = (
            lambda: densities.norm.logpdf(y, x, self.noise_sd),
            lambda: densities.t.logpdf(y, FREEDOM, x, self.noise_sd),
            lambda: smcjax.stats.poisson_logpmf(y, jnp.exp(x)),
            lambda: densities.norm.logpdf(y, 0, self.noise_sd * jnp.exp(x / 2)),
        )
        return jax.lax.switch(self.law, laws)

    def sample_observation(self, key, x, t):
        laws = (
            lambda: x + self.noise_sd * jax.random.normal(key),
            lambda: x + self.noise_sd * jax.random.t(key, FREEDOM),
            lambda: smcjax.random.poisson(key, jnp.exp(x)).astype(x.dtype),
            lambda: self.noise_sd * jnp.exp(x / 2) * jax.random.normal(key),
        )
        return jax.lax.switch(self.law, laws)


def _path(rng, length, persistence, step_sd, start_sd):
    path = [start_sd * rng.normal()]
    for _ in range(length - 1):
        path.append(persistence * path[-1] + step_sd * rng.normal())
    return np.array(path)


def _moved(truth, y, unit, origin, unit_of_y):
    laws = (laws.in_units(unit, origin) for laws in truth[1:])
    return Truth(truth.log_likelihood - np.sum(~np.isnan(y)) * np.log(unit_of_y), *laws)


def _located(rng, length, law):
    """A state that is seen with added noise, in any units and from any origin."""
    unit, distance, origin = draw_units(rng)
    persistence, is_normal = pick(rng, 1.0, 1.0, 0.95, 0.5, -0.7), law == "normal"
    noise = pick(rng, 0.2, 1, 1, 3, 10, *([0.01] * is_normal))
    step = pick(rng, 1, 1, 1, 1, *([0.03, 0] * is_normal * (persistence > 0.9)))
    width = pick(rng, 0.2, 1, 1, 3, 10, *([1e-3, 1e3] * is_normal))
    poor = pick(rng, 0, 0, 0, 0, 3)
    errors = rng.normal(size=length) if is_normal else rng.standard_t(FREEDOM, length)
    y = _path(rng, length, persistence, step, min(width, 10)) + noise * errors
    outlier, y = with_outlier(rng, y, np.hypot(noise, step))
    gaps, y = with_gaps(rng, y)
    start = float(np.float32(origin + unit * poor * width))
    offset = (start - origin) / unit
    if is_normal:
        system = [[persistence]], [[step]], [[1]], [noise], [offset], [[width]]
        truth = linear_gaussian(y[:, None], *map(np.array, system))
        truth = Truth(truth[0], *(Laws(*(x[..., 0] for x in laws)) for laws in truth[1:]))
    else:
        span = min(np.nanmin(y), offset) - 20, max(np.nanmax(y), offset) + 20

        def log_density(y, x):
            return stats.t.logpdf(y, FREEDOM, x, noise)

        grid = autoregression(log_density, y, persistence, step, offset, width, span, noise / 3)
        truth = grid.truth()
    numbers = unit * noise, origin, persistence, unit * step, start, unit * width
    features = {"unit": unit, "origin": distance, "persistence": persistence, "step": step}
    features |= {"noise": noise, "start_sd": width, "poor": poor, "outlier": outlier, "gaps": gaps}
    return (
        numbers,
        origin + unit * y,
        _moved(truth, y, unit, origin, unit),
        features | {"noiseless": not step},
    )


def _logarithmic(rng, length, law):
    """A state that is the log of a rate, or of a variance."""
    persistence, step = pick(rng, 0.98, 0.9, 0.5), pick(rng, 0.05, 0.2, 0.2, 0.5)
    width, is_count = pick(rng, 0.1, 0.5, 1, 3), law == "poisson"
    unit = 1.0 if is_count else draw_units(rng)[0]
    centre = pick(rng, -3.0, 0.0, 2.0, 5.0) if is_count else 0.0
    path = centre + _path(rng, length, persistence, step, min(width, 1))
    y = rng.poisson(np.exp(path)) if is_count else np.exp(path / 2) * rng.normal(size=length)
    oddity = pick(rng, "none", "none", "none", "zeros", "outlier")
    if oddity == "zeros" and centre < 5:
        y[length // 2 : length // 2 + 8] = 0
    elif oddity == "outlier":
        y[rng.integers(length)] = np.ceil(3 * abs(y).max()) + 1
    gaps, y = with_gaps(rng, y)

    def log_density(y, x):
        if is_count:
            return y * (centre + x) - np.exp(centre + x) - special.gammaln(y + 1)
        return -(np.log(2 * np.pi) + x + y**2 * np.exp(-x)) / 2

    finest = 1 / np.sqrt(1 + np.nanmax(y)) if is_count else 0.3
    truth = autoregression(log_density, y, persistence, step, 0, width, (-8, 8), finest).truth()
    features = {"unit": unit, "centre": centre, "persistence": persistence, "step": step}
    features |= {"start_sd": width, "oddity": oddity, "gaps": gaps}
    numbers = unit, centre, persistence, step, centre, width
    return numbers, unit * y, _moved(truth, y, 1, centre, unit), features


def _mapped(rng, length):
    """A map without noise, which settles, cycles or is chaotic."""
    growth, noise = pick(rng, 3.25, 3.75, 3.875, 3.875), pick(rng, 0.03, 0.1, 0.3)
    path = [rng.uniform()]
    for _ in range(length - 1):
        path.append(growth * path[-1] * (1 - path[-1]))
    gaps, y = with_gaps(rng, path + noise * rng.normal(size=length))
    features = {"growth": growth, "noise": noise, "gaps": gaps, "noiseless": True}
    return (noise, 0, 0, 0, 0, 0, growth), y, logistic_map(y, growth, noise), features


def trials(rng):
    shape, law = draw_shape(rng), pick(rng, "normal", "normal", "map", *LAWS)
    if law == "map":
        numbers, y, truth, features = _mapped(rng, shape.length)
    else:
        draw = _located if law in LAWS[:2] else _logarithmic
        numbers, y, truth, features = draw(rng, shape.length, law)
    calls = calls_at(shape, turn=1)
    if features.get("noiseless"):
        calls.pop("smooth", None)  # its own log_transition is NaN
    if truth.smoothed is None:
        calls.pop("particle_filter, delayed", None)
    build = partial(Scalar, LAWS.index(law) if law in LAWS else 0, *map(float, numbers))
    return particle_trials(rng, Problem(build, y, shape, truth, {"law": law} | features), calls)

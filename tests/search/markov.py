"""Hidden Markov models of three states, and a level that switches, for the mixture Kalman filter.

The manual asks for well over 1 / p particles for an event of chance p. So a step that is possible
has a chance of at least 10 / N.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from particle_calls import Problem, calls_at, particle_trials, read_filter
from scipy import stats
from state_oracles import HORIZON, Laws, Truth, forward_backward, switching_level, with_horizon
from variation import Shape, draw_shape, draw_units, pick, with_gaps, with_outlier

import smcjax
from smcjax.models import ConditionallyLinear, local_level

STATES = 3
EXPECTED_PARTICLES = 10


@smcjax.pytree
class Hidden(smcjax.StateSpaceModel):
    initial: jax.Array
    transition: jax.Array
    means: jax.Array
    noise_sd: float

    def sample_initial(self, key):
        return jax.random.categorical(key, jnp.log(self.initial))

    def sample_transition(self, key, x, t):
        return jax.random.categorical(key, jnp.log(self.transition[x]))

    def log_transition(self, x_next, x, t):
        return jnp.log(self.transition[x, x_next])

    def log_observation(self, y, x, t):
        return jax.scipy.stats.norm.logpdf(y, self.means[x], self.noise_sd)

    def sample_observation(self, key, x, t):
        return self.means[x] + self.noise_sd * jax.random.normal(key)


@smcjax.pytree
class Switching(ConditionallyLinear):
    chance: float
    step_variances: jax.Array
    noise_variances: jax.Array
    start: float
    start_variance: float

    def sample_initial_latent(self, key):
        return jax.random.bernoulli(key, self.chance).astype(int)

    def sample_latent(self, key, latent, t):
        return self.sample_initial_latent(key)

    def given(self, latent, t):
        variances = self.step_variances[latent], self.noise_variances[latent]
        return local_level(*variances, self.start, self.start_variance)


def indicators(x):
    return 1.0 * (x[..., None] == np.arange(STATES))


def _chances(rows):
    return Laws(rows, np.sqrt(np.abs(rows * (1 - rows))))


def _hidden(rng):
    shape, (unit, distance, origin) = draw_shape(rng), draw_units(rng)
    leave = max(pick(rng, 0.02, 0.1, 0.3), EXPECTED_PARTICLES / shape.particles)
    chain, onward = pick(rng, "free", "free", "circle", "one way", "fixed"), np.eye(STATES, k=1)
    moves = {"free": 1 - np.eye(STATES), "circle": np.roll(np.eye(STATES), 1, 1), "one way": onward}
    transition = leave * moves.get(chain, 0 * onward)
    transition += np.diag(1 - transition.sum(axis=1))
    initial = pick(rng, np.full(STATES, 1 / STATES), np.eye(STATES)[0])
    # The means are numbers that float32 holds, which far from zero may make them equal.
    means = np.float32(origin + unit * np.arange(STATES)).astype(float)
    noise, path = pick(rng, 0.05, 0.3, 0.5, 1, 3), [rng.choice(STATES, p=initial)]
    for _ in range(shape.length - 1):
        path.append(rng.choice(STATES, p=transition[path[-1]]))
    y = means[path] + unit * noise * rng.normal(size=shape.length)
    outlier, y = with_outlier(rng, y, unit * noise)
    gaps, y = with_gaps(rng, y)
    log_densities = stats.norm.logpdf(with_horizon(y)[:, None], means, unit * noise)
    log_likelihood, filtered, smoothed = forward_backward(initial, transition, log_densities)
    laws = filtered[:-HORIZON], smoothed[:-HORIZON], filtered[-HORIZON:]
    features = {"chain": chain, "leave": leave, "known_start": bool(initial[0] == 1), "unit": unit}
    features |= {"origin": distance, "noise": noise, "outlier": outlier, "gaps": gaps}
    build = partial(Hidden, initial, transition, means, unit * noise)
    truth = Truth(log_likelihood, *map(_chances, laws))
    return Problem(build, y, shape, truth, features, indicators), calls_at(shape, turn=2)


def mixture_kalman(key, p):
    model, record = p.build(), smcjax.mixture_moments(Switching.moments)
    result = smcjax.particle_filter(key, model.collapsed(), p.y, p.shape.particles, record=record)
    return result, read_filter(p, result)


def _switching(rng):
    shape, (unit, distance, origin) = Shape(12, 512), draw_units(rng)
    chance, event = pick(rng, 0.02, 0.1, 0.3), pick(rng, "jump", "outlier")
    step, size, width = pick(rng, 0, 0.1, 1), pick(rng, 3, 30), pick(rng, 1e-3, 1, 30, 1e4, 1e7)
    steps = np.array([step, size if event == "jump" else step])
    noises = np.array([1, 1 if event == "jump" else size])
    latent = (rng.random(shape.length) < chance).astype(int)
    moves = np.append(min(width, 30), steps[latent[1:]]) * rng.normal(size=shape.length)
    gaps, y = with_gaps(rng, np.cumsum(moves) + noises[latent] * rng.normal(size=shape.length))
    numbers = chance, (unit * steps) ** 2, (unit * noises) ** 2, origin, (unit * width) ** 2
    features = {"event": event, "chance": chance, "size": size, "step": step, "unit": unit}
    features |= {"origin": distance, "start_sd": width, "stretched": width >= 1e4, "gaps": gaps}
    y = origin + unit * y
    problem = Problem(
        partial(Switching, *numbers), y, shape, switching_level(y, *numbers), features
    )
    return problem, {"particle_filter, mixture Kalman": mixture_kalman}


def trials(rng):
    return particle_trials(rng, *pick(rng, _hidden, _hidden, _switching)(rng))

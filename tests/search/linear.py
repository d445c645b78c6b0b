"""The built-in linear Gaussian models: a local level, and two states with two sensors."""

from functools import partial

import numpy as np
from particle_calls import ADAPTED, Problem, calls_at, particle_trials, quantiles
from state_oracles import linear_gaussian
from variation import USUAL, draw_shape, draw_units, pick, with_gaps, with_outlier
from verdicts import BOUND, Claim, Trial, rounding

from smcjax.models import LinearGaussian, kalman_filter, local_level

# What a method without Monte Carlo error may lose to rounding, as a share of the natural size.
EXACT_TO = {"float32": 0.02, "float64": 1e-4}
# The transition, and the sd of each state's step. Only a first state that is a walk has an origin.
DYNAMICS = {
    "level": ([[1]], [1]),
    "constant": ([[1]], [0]),
    "trend": ([[1, 1], [0, 1]], [1, 0.2]),
    "smooth trend": ([[1, 1], [0, 1]], [0, 0.3]),
    "fixed drift": ([[1, 1], [0, 1]], [1, 0]),
    "level and decay": ([[1, 0], [0, 0.6]], [0.5, 1]),
    "cycle": ([[0.8, 0.5], [-0.5, 0.8]], [1, 1]),
    "second order": ([[1.2, -0.5], [1, 0]], [1, 0]),
}


def exact_claims(name, means, covariances, laws, precision):
    share, grain = EXACT_TO[precision], rounding(laws.mean, precision)
    sd = np.sqrt(np.diagonal(np.asarray(covariances, float), axis1=-2, axis2=-1))
    return [
        Claim(f"{name} mean", means, laws.mean, share * laws.sd + grain, laws.sd, BOUND),
        Claim(f"{name} sd", sd, laws.sd, share * laws.sd, laws.sd / 2, BOUND),
    ]


def exact_likelihood(found, exact, precision):
    error = EXACT_TO[precision] + 10 * rounding(exact, precision)
    return Claim("log likelihood", found, exact, error, 1, BOUND)


def draw_problem(rng, shape, dynamics):
    """The features, the data, and the arguments of `linear_gaussian` after y."""
    move, steps = (np.array(x, float) for x in DYNAMICS[dynamics])
    size, (unit, distance, origin) = len(steps), draw_units(rng)
    if move[0, 0] != 1:
        distance = origin = 0
    look = np.array([[1.0, 0.0], [0.5, 1.0]])[:size, :size]
    noise, width = (
        pick(rng, 0.01, 0.3, 1, 1, 3, 3, 30),
        pick(rng, 1e-3, 1, 1, 1, 3, 3, 30, 1e4, 1e7),
    )
    # A poor start is some of its own sds from the state.
    poor = pick(rng, 0, 0, 0, 0, 3)
    path = [min(width, 30) * rng.normal(size=size)]
    for _ in range(shape.length - 1):
        path.append(move @ path[-1] + steps * rng.normal(size=size))
    y = np.array(path) @ look.T + noise * rng.normal(size=(shape.length, size))
    outlier, y = with_outlier(rng, y, np.hypot(noise, 1))
    gaps, y = with_gaps(rng, y)
    sensors = pick(rng, 1, size)
    y[:, sensors:] = np.nan
    start = np.eye(size)[0] * float(np.float32(origin + unit * poor * width))
    features = {"dynamics": dynamics, "unit": unit, "origin": distance, "noise": noise}
    features |= {"start_sd": width, "poor": poor, "outlier": outlier, "gaps": gaps}
    features |= {"sensors": sensors, "noiseless": not steps.all(), "stretched": width >= 1e4}
    noise_sd, start_root = np.full(size, unit * noise), unit * width * np.eye(size)
    system = move, unit * np.diag(steps), look, noise_sd, start, start_root
    return features, unit * y + origin * look[:, 0], system


def trials(rng):
    shape, dynamics = draw_shape(rng), pick(rng, "level", "level", *DYNAMICS)
    features, y, system = draw_problem(rng, shape, dynamics)
    move, loading, look, noise_sd, start, start_root = system
    truth = linear_gaussian(y, *system)
    if len(start) == 1:
        variances = (x.item() ** 2 for x in (loading, noise_sd, start_root))
        step_variance, noise_variance, start_variance = variances
        build = partial(local_level, step_variance, noise_variance, start.item(), start_variance)
        guided = "particle_filter, guided"
        calls = {"particle_filter": quantiles, guided: ADAPTED[guided]} if shape == USUAL else {}
        y = y[:, 0]
    else:
        build = partial(
            LinearGaussian,
            transition_matrix=move,
            transition_covariance=loading**2,
            observation_matrix=look,
            observation_covariance=np.diag(noise_sd**2),
            initial_mean=start,
            initial_covariance=start_root**2,
        )
        calls = calls_at(shape, turn=0) | (ADAPTED if shape == USUAL else {})

    def kalman():
        result = kalman_filter(build(), y)
        moments = result.means, result.covariances
        likelihood = exact_likelihood(result.log_likelihood, truth.log_likelihood, shape.precision)
        return result, [
            likelihood,
            *exact_claims("filtered", *moments, truth.filtered, shape.precision),
        ]

    exact = Trial(
        "kalman_filter", {"length": shape.length, "precision": shape.precision} | features, kalman
    )
    return [exact, *particle_trials(rng, Problem(build, y, shape, truth, features), calls)]

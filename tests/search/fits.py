"""Maximum likelihood against an exact surface: `fit` by either algorithm, and profiles."""

import functools

import jax
import numpy as np
import unknowns
from draws import withheld
from quadrature import Surface
from scipy import stats
from verdicts import BOUND, Claim, Trial, rounding

import smcjax

PARTICLES = 500
# `fit` warns when the log likelihood can still rise by more than this.
MOST_SHORTFALL = 1.0
# Below this, an estimate is outside the 95% interval of one parameter.
GROSS_SHORTFALL = stats.chi2.ppf(0.95, 1) / 2
# A standard error is refuted if the log likelihood has not fallen by 1/2 this many of them away.
# A parabola falls so at 1, and the likelihood of a variance from one observation at 3.8.
MOST_STANDARD_ERRORS = 5.0
# The smoothing of a profile may move a point by this many standard errors of the estimate.
SMOOTHING_ERROR = 0.1


def _standard_error_claims(surface, result):
    claims = []
    for name, scale in zip(surface.problem.unknowns, surface.scales, strict=True):
        estimate, error = float(result.params[name]), float(result.standard_errors[name])
        if not np.isfinite(error):
            claims.append(withheld(f"standard error of {name}"))
            continue
        reach = np.geomspace(1, 1e3, 13) * MOST_STANDARD_ERRORS
        falls = []
        for side in (-1, 1):
            values = estimate + side * reach * error
            # A side that reaches its bound refutes nothing.
            fall = np.full(len(reach), np.inf)
            for i in np.flatnonzero((scale.low < values) & (values < scale.high)):
                fall[i] = surface.at(result.params) - surface.at(result.params | {name: values[i]})
                if fall[i] >= 0.5:
                    break
            falls.append(np.maximum.accumulate(fall))
        too_near = np.count_nonzero(np.minimum(*falls) < 0.5)
        needed = np.append(reach, 1e4)[too_near] if too_near else 1.0
        label = f"standard errors of {name} to a fall of 1/2"
        claims.append(Claim(label, needed, 1.0, MOST_STANDARD_ERRORS, 10.0, BOUND))
    return claims


def _fit(problem, surface, seed, options):
    bounds = {name: unknown.bounds for name, unknown in problem.unknowns.items()}
    arguments = jax.random.key(seed), problem.build, problem.start, problem.y, PARTICLES
    result = smcjax.fit(*arguments, bounds=bounds, **options)
    height = surface.at(result.params)
    shortfall = surface.summit(result.params) - height
    error = float(result.log_likelihood_error) + rounding(height, np.float32)
    claims = [
        Claim("shortfall", shortfall, 0.0, MOST_SHORTFALL, GROSS_SHORTFALL, BOUND),
        Claim("log likelihood", result.log_likelihood, height, error, 1.0),
    ]
    if result.standard_errors is not None:
        claims += _standard_error_claims(surface, result)
    return result, claims


def _profile(problem, surface, seed, name, values):
    """The estimate and the interval's ends, as signed roots of the exact deviance."""
    grid, fall = surface.profile(name)
    best = np.unravel_index(surface.heights.argmax(), surface.heights.shape)
    top = {
        unknown: float(scale.value(z[at]))
        for unknown, scale, z, at in zip(
            problem.unknowns, surface.scales, surface.axes, best, strict=True
        )
    }
    bounds = {name: unknown.bounds for name, unknown in problem.unknowns.items()}
    arguments = jax.random.key(seed), problem.build, top, problem.y, PARTICLES, name, values
    result = smcjax.profile_likelihood(*arguments, bounds=bounds)
    roots = np.sign(grid - top[name]) * np.sqrt(2 * fall)
    found = np.interp([result.estimate, *result.interval(0.95)], grid, roots)
    noise = float(result.log_likelihood_error[np.argmax(np.asarray(result.log_likelihood))])
    exact = np.array([0, -1, 1]) * stats.norm.ppf(0.975)
    return result, [Claim("estimate and ends", found, exact, SMOOTHING_ERROR + noise, 1.0)]


def _profile_values(rng, surface, name):
    """Values that reach past both ends of the interval, or None if the data leave it open."""
    grid, fall = surface.profile(name)
    inside = np.flatnonzero(fall < rng.choice([4, 10, 40]))
    has_one_top = np.all(np.diff(np.flatnonzero(fall < 4)) == 1)
    if min(fall[0], fall[-1]) < 4 or not has_one_top:
        return None
    low, high = grid[max(inside[0] - 1, 0)], grid[min(inside[-1] + 1, len(grid) - 1)]
    # Users space them evenly, as they are or in logs.
    return (np.geomspace if low > 0 and rng.random() < 0.5 else np.linspace)(low, high, 15)


def trials(rng):
    kind = rng.choice([unknowns.level, unknowns.switch, unknowns.population], p=[0.5, 0.2, 0.3])
    problem, seed = kind(rng), rng.integers(2**31)
    surface = Surface(problem)
    falls = [surface.profile(name)[1] for name in problem.unknowns]
    features = {"model": kind.__name__, "particles": PARTICLES} | problem.features
    # The data allow a parameter to be at its bound, or say next to nothing about it.
    features["flat"] = bool(min(min(fall[0], fall[-1]) for fall in falls) < GROSS_SHORTFALL)
    fit = functools.partial(_fit, problem, surface, seed)
    found = [Trial("fit", features, functools.partial(fit, {}))]
    if kind is unknowns.level:
        iterated = functools.partial(fit, {"algorithm": "iterated_filtering", "num_steps": 100})
        found.append(Trial("fit by iterated filtering", features, iterated))
    name = list(problem.unknowns)[-1]
    if kind is not unknowns.switch and (values := _profile_values(rng, surface, name)) is not None:
        profile = functools.partial(_profile, problem, surface, seed, name, values)
        inside = np.count_nonzero(np.interp(values, *surface.profile(name)) < GROSS_SHORTFALL)
        found.append(Trial("profile_likelihood", features | {"values_inside": inside}, profile))
    return found

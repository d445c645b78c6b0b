"""Every particle method for a fixed model, called as a user would, and what it claims.

A call with no error of its own is held to the scatter between keys, which the manual tells users
to look at. That is taken as no less than what the ESS implies. It is also taken as no more than
what five particles give, since with fewer the library promises a warning.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from state_oracles import HORIZON, LEVELS, Truth
from variation import UNUSUAL, USUAL, Shape
from verdicts import ESTIMATED, Claim, Trial, is_miss, rounding

import smcjax

LEAST_ESS = 5
LAG = 20
# The error of a normal sample's 10% quantile, over that of its mean.
QUANTILE_ERROR = 1.71


class Problem(NamedTuple):
    """A model and data with their exact answers.

    Attributes:
        build: Makes the model, once the precision is set.
        of: For a discrete state, the indicators of its values. Their chances are what is compared.
    """

    build: Callable[[], Any]
    y: np.ndarray
    shape: Shape
    truth: Truth
    features: dict
    of: Callable | None = None


class Reading(NamedTuple):
    """A claim whose error is not yet settled: it lies between `least` and `most`, plus `slack`."""

    name: str
    found: Any
    exact: Any
    least: Any
    most: Any
    slack: Any
    scale: Any

    def claim(self, scatter=0.0):
        error = np.minimum(np.fmax(scatter, self.least), self.most) + self.slack
        return Claim(self.name, self.found, self.exact, error, self.scale)

    def stated(self, error):
        return self._replace(least=np.asarray(error, float), most=np.asarray(error, float))


def _floats(x):
    return np.asarray(x, float)


def _ess(p, result):
    """That of each step, or else the N / 2 that the default schedule keeps."""
    if hasattr(result, "ess"):
        return np.maximum(_floats(result.ess), 1)
    return np.full(len(p.y), p.shape.particles / 2)


def read_likelihood(p, found, ess):
    exact = p.truth.log_likelihood
    slack = rounding(abs(exact) + len(p.y), p.shape.precision)
    return Reading("log likelihood", _floats(found), exact, np.sqrt(np.sum(1 / ess)), 1, slack, 1)


def read_moments(p, name, mean, variance, laws, ess):
    """Readings of a mean and a log sd, or for a discrete state of its chances."""
    least, most = 1 / np.sqrt(np.min(ess)), 1 / np.sqrt(LEAST_ESS)
    if p.of:
        # N particles cannot show a chance finer than 1 / N.
        errors = least * laws.sd, most * laws.sd, 1 / p.shape.particles
        return [Reading(f"{name} chance", _floats(mean), laws.mean, *errors, 0.5)]
    grain = rounding(laws.mean, p.shape.precision)
    errors = least * laws.sd, most * laws.sd, grain / 4
    found, exact = (np.log(np.hypot(sd, grain / 4)) for sd in (_floats(variance) ** 0.5, laws.sd))
    return [
        Reading(f"{name} mean", _floats(mean), laws.mean, *errors, laws.sd),
        Reading(f"{name} log sd", found, exact, least / 2**0.5, most / 2**0.5, 0, np.log(2)),
    ]


def read_paths(p, name, paths, laws, ess):
    values = _floats(p.of(paths) if p.of else paths)
    return read_moments(p, name, values.mean(axis=1), values.var(axis=1), laws, ess)


def read_filter(p, result, moments=None):
    ess, moments = _ess(p, result), result.records if moments is None else moments
    filtered = read_moments(p, "filtered", *moments, p.truth.filtered, ess)
    return [read_likelihood(p, result.log_likelihood, ess), *filtered]


def plain(sampler, adapt=lambda model: model, **options):
    def call(key, p):
        record = smcjax.moments(p.of)
        result = sampler(key, adapt(p.build()), p.y, p.shape.particles, record=record, **options)
        return result, read_filter(p, result)

    return call


def with_errors(adapt=lambda model: model, **options):
    def call(key, p):
        run = plain(smcjax.particle_filter, adapt, standard_error=True, **options)
        result, (likelihood, mean, *_) = run(key, p)
        errors = result.log_likelihood_error, result.mean_errors
        return result, [likelihood.stated(errors[0]), mean.stated(errors[1])]

    return call


def quantiles(key, p):
    record = {"moments": smcjax.moments(p.of), "band": smcjax.quantiles(LEVELS)}
    result = smcjax.particle_filter(key, p.build(), p.y, p.shape.particles, record=record)
    readings, laws = read_filter(p, result, result.records["moments"]), p.truth.filtered
    if laws.quantiles is None:
        return result, readings
    least, most, slack, scale = (x[:, None] for x in readings[1][3:])
    errors = QUANTILE_ERROR * least, QUANTILE_ERROR * most, slack
    band = Reading("quantile", _floats(result.records["band"]), laws.quantiles, *errors, scale)
    return result, [*readings, band]


def delayed(key, p):
    record = smcjax.delayed(LAG, of=p.of)
    result = smcjax.particle_filter(key, p.build(), p.y, p.shape.particles, record=record)
    # The last rows are given all the data.
    rows, ess = np.s_[-LAG - 1 :], _ess(p, result)
    moments = (_floats(x)[rows] for x in result.records)
    smoothed = read_moments(p, "delayed", *moments, p.truth.smoothed.rows(rows), ess)
    return result, [read_likelihood(p, result.log_likelihood, ess), *smoothed]


def log_likelihood(key, p):
    value = smcjax.log_likelihood(key, p.build(), p.y, p.shape.particles)
    return value, [read_likelihood(p, value, _ess(p, None))]


def smooth(key, p):
    result, ess = smcjax.smooth(key, p.build(), p.y, p.shape.particles), _ess(p, None)
    smoothed = read_paths(p, "smoothed", result.paths, p.truth.smoothed, ess)
    return result, [read_likelihood(p, result.log_likelihood, ess), *smoothed]


def forecast(key, p):
    filter_key, key = jax.random.split(key)
    result, readings = quantiles(filter_key, p)
    future = smcjax.forecast(key, p.build(), result, HORIZON)
    # The filter's warnings are heard too, and they speak of its numbers.
    return future, [
        *readings,
        *read_paths(p, "forecast", future.states, p.truth.ahead, _ess(p, result)),
    ]


def online(key, p):
    sampler = smcjax.ParticleFilter.of(p.build(), p.shape.particles, record=smcjax.moments(p.of))
    state, steps = sampler.init(key), []
    for row in p.y:
        state, info = sampler.step(state, row)
        steps.append((info.ess, *info.record))
    ess, *moments = map(_floats, zip(*steps, strict=True))
    filtered = read_moments(p, "filtered", *moments, p.truth.filtered, np.maximum(ess, 1))
    return state, [read_likelihood(p, state.log_likelihood, np.maximum(ess, 1)), *filtered]


def partial_control(key, p):
    most = 100 * p.shape.particles * len(p.y)
    return plain(smcjax.rejection_control, partial=True, max_attempts=most)(key, p)


def full_control(key, p):
    count, last = p.shape.particles, p.truth.filtered.rows(-1)
    options = {"pilot": True, "max_attempts": 100 * count}
    result = smcjax.rejection_control(key, p.build(), p.y, count, **options)
    mean, error = result.estimate(p.of)
    likelihood = read_likelihood(p, result.log_likelihood, _ess(p, result))
    mean = read_moments(p, "last", mean, 0, last, 1)[0]
    return result, [likelihood.stated(result.log_likelihood_error), mean.stated(error)]


CALLS = {
    "particle_filter": quantiles,
    "particle_filter, standard_error": with_errors(),
    "particle_filter, never": with_errors(schedule=smcjax.never()),
    "particle_filter, delayed": delayed,
    "log_likelihood": log_likelihood,
    "sqmc": plain(smcjax.sqmc),
    "smooth": smooth,
    "forecast": forecast,
    "ParticleFilter.step": online,
    "rejection_control, partial": partial_control,
    "local_monte_carlo": plain(smcjax.local_monte_carlo, method=smcjax.local_chain()),
}
# For models with a proposal and a look-ahead.
ADAPTED = {
    "particle_filter, guided": plain(smcjax.particle_filter, smcjax.guided),
    "particle_filter, auxiliary": plain(smcjax.particle_filter, smcjax.auxiliary),
    "particle_filter, fully adapted": with_errors(lambda m: smcjax.auxiliary(smcjax.guided(m))),
}


def calls_at(shape, turn):
    """Every call at the usual shape. Three families take turns at the others, to compile less."""
    if shape == USUAL:
        return dict(CALLS)
    first = (turn + UNUSUAL.index(shape)) % 3
    calls = dict(list(CALLS.items())[first::3])
    # Full restarts cost exponentially in the length.
    return calls | ({"rejection_control, pilot": full_control} if shape.length == 4 else {})


def _run(call, seed, p):
    result, readings = call(jax.random.key(seed), p)
    claims = [reading.claim() for reading in readings]
    # The scatter costs more runs, so it is measured only where it decides the verdict.
    if not is_miss(claims) or is_miss([reading.claim(np.inf) for reading in readings]):
        return result, claims
    others = []
    with warnings.catch_warnings(action="ignore"):
        for other in range(seed + 1, seed + ESTIMATED + 2):
            try:
                others.append([reading.found for reading in call(jax.random.key(other), p)[1]])
            except smcjax.RunError:
                continue
    scatters = [np.std(found, axis=0, ddof=1) for found in zip(*others, strict=True)]
    # A run that failed, or saw no spread at all, leaves the scatter without a bound.
    scatters = [np.where(np.isnan(scatter), np.inf, scatter) for scatter in scatters]
    return result, [r.claim(scatter) for r, scatter in zip(readings, scatters, strict=True)]


def particle_trials(rng, problem, calls, most=4):
    """Trials of some of the calls, each with a key of its own."""
    features = problem.shape._asdict() | problem.features
    seeds = dict(zip(calls, rng.integers(2**30, size=len(calls)).tolist(), strict=True))
    chosen = rng.permutation(list(calls))[:most].tolist()
    return [
        Trial(name, features, partial(_run, calls[name], seeds[name], problem)) for name in chosen
    ]

"""Checks of the algorithms on the device in use, against exact answers from NumPy and SciPy."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from scipy import special, stats

import smcjax
from smcjax import dglm, models, priors
from smcjax.core.annotations import Key

STEP, NOISE, FIRST = 0.1, 1.0, 4.0  # the variances of a random walk that is seen through noise
PARTICLES, RUNS = 1000, 200
STANDARD_ERRORS = 5.0
_SHAPE, _SCALE = 3.0, 2.0  # of the inverse gamma prior on the noise's variance


class Errors(NamedTuple):
    """Results less their exact values. Only Monte Carlo results have standard errors."""

    values: ArrayLike | list
    standard_errors: ArrayLike | list | None = None


class Check(NamedTuple):
    """A function from a key to errors, and the largest error that may pass, in `unit`.

    A Monte Carlo result must also be within `STANDARD_ERRORS` of the exact value. If that
    tolerance is wider than `within`, the run is too noisy to tell, and fails: one wild draw would
    otherwise excuse any error.
    """

    errors: Callable[[Key], Errors]
    within: float
    unit: str


class _Exact(NamedTuple):
    log_likelihood: float
    means: np.ndarray
    deviations: np.ndarray


def _series(length: int = 25) -> np.ndarray:
    rng = np.random.default_rng(length)
    y = rng.normal(0, STEP**0.5, length).cumsum() + rng.normal(0, NOISE**0.5, length)
    return np.where(np.arange(length) % 10 == 3, np.nan, y)


def _exact(y: np.ndarray, noise: float = NOISE) -> _Exact:
    """The likelihood and the smoothed states, by dense algebra in float64."""
    times, seen = np.arange(len(y)), ~np.isnan(y)
    states = FIRST + STEP * np.minimum.outer(times, times)
    data = states[np.ix_(seen, seen)] + noise * np.eye(seen.sum())
    gain = np.linalg.solve(data, states[seen]).T
    variances = np.diag(states) - np.sum(gain * states[:, seen], axis=1)
    log_likelihood = stats.multivariate_normal.logpdf(y[seen], cov=data)
    return _Exact(log_likelihood, gain @ y[seen], np.sqrt(variances))


def _exact_log_noise(y: np.ndarray) -> float:
    """The posterior mean of the logarithm of the noise's variance, by quadrature."""
    logs = np.linspace(-3, 3, 121)
    heights = np.array([_exact(y, noise).log_likelihood for noise in np.exp(logs)])
    return special.softmax(heights - _SHAPE * logs - _SCALE * np.exp(-logs)) @ logs


def _level(noise: ArrayLike = NOISE) -> models.LinearGaussian:
    return models.local_level(STEP, noise, initial_variance=FIRST)


def _dglm(noise: float | dglm.Prior) -> dglm.Model:
    return dglm.Model(dglm.Normal(noise), dglm.level(STEP, initial_variance=FIRST - STEP))


def _error_of_mean(draws: ArrayLike, expected: ArrayLike) -> Errors:
    """How far the mean of independent draws is from its expectation."""
    values = np.asarray(draws, float)
    return Errors(values.mean(axis=0) - expected, stats.sem(values, axis=0))


def _error_of_chain(variances: jax.Array, y: np.ndarray) -> Errors:
    logs = np.log(np.asarray(variances, float))
    return Errors(logs.mean() - _exact_log_noise(y), smcjax.standard_error(logs))


def _repeat(run: Callable, key: Key) -> np.ndarray:
    return np.asarray(jax.jit(jax.vmap(run))(jax.random.split(key, RUNS)), float)


def _unbiased(sampler: Callable, key: Key) -> Errors:
    y = _series()
    estimates = _repeat(lambda key: sampler(key, _level(), y, PARTICLES).log_likelihood, key)
    return _error_of_mean(np.exp(estimates - _exact(y).log_likelihood), 1.0)


def _resamplers(key: Key) -> Errors:
    weights = np.random.default_rng(0).exponential(size=PARTICLES) * (np.arange(PARTICLES) % 3 > 0)
    log_weights, ends = jnp.log(weights), np.array([100, 450, 800])
    expected, shares = np.cumsum(weights)[ends] / weights.sum(), []
    for method in ("systematic", "stratified", "residual", "multinomial"):
        draw = functools.partial(smcjax.resample, log_weights=log_weights, method=method)
        ancestors = _repeat(draw, key).astype(int)
        if not weights[ancestors].all():
            return Errors(np.inf)  # a particle of weight zero was drawn
        shares.append(np.mean(ancestors[..., None] <= ends, axis=1))
    return _error_of_mean(np.stack(shares, axis=1), expected)


def _large_filter(key: Key) -> Errors:
    y = _series(250)
    result = smcjax.particle_filter(
        key, _level(), y, 50_000, standard_error=True, progress=lambda done, total: None
    )
    assert result.log_likelihood_error is not None
    return Errors(result.log_likelihood - _exact(y).log_likelihood, result.log_likelihood_error)


def _quantiles(key: Key) -> Errors:
    y, levels = _series(), np.array([0.05, 0.5, 0.95])
    record, exact = smcjax.quantiles(levels), _exact(y)

    def last(key: Key) -> jax.Array:
        return smcjax.particle_filter(key, _level(), y, 4000, record=record).records[-1, :, 0]

    standardised = (_repeat(last, key) - exact.means[-1]) / exact.deviations[-1]
    return _error_of_mean(standardised, stats.norm.ppf(levels))


def _gradient(key: Key) -> Errors:
    y = _series()

    def ratio(noise: jax.Array, key: Key) -> jax.Array:
        estimate = smcjax.log_likelihood(key, _level(noise), y, PARTICLES)
        return jnp.exp(estimate - _exact(y).log_likelihood)

    up, down = (_exact(y, NOISE + change).log_likelihood for change in (1e-5, -1e-5))
    slopes = _repeat(functools.partial(jax.grad(ratio), NOISE), key)
    return _error_of_mean(slopes, (up - down) / 2e-5)


def _counts(key: Key) -> Errors:
    sizes, errors = np.array([0.5, 10, 100, 1e5]), []
    trials, shape = np.ceil(3 * sizes), (100_000, len(sizes))
    first, second, third = jax.random.split(key, 3)
    for draws, law in (
        (smcjax.random.poisson(first, sizes, shape), stats.poisson(sizes)),
        (smcjax.random.binomial(second, trials, 0.3, shape), stats.binom(trials, 0.3)),
        (smcjax.random.gamma(third, sizes, shape), stats.gamma(sizes)),
    ):
        points = law.ppf([[0.05], [0.5], [0.9]])
        errors.append(_error_of_mean(np.asarray(draws)[:, None] <= points, law.cdf(points)))
    return Errors([part.values for part in errors], [part.standard_errors for part in errors])


def _kalman(key: Key) -> Errors:
    y = _series(1000)
    result, exact = models.kalman_filter(_level(), y), _exact(y)
    mean = (result.means[-1, 0] - exact.means[-1]) / exact.deviations[-1]
    return Errors([result.log_likelihood - exact.log_likelihood, mean])


def _smoother(key: Key) -> Errors:
    y, model = _series(1000), _dglm(NOISE)
    smoothed, exact = dglm.smooth(model, dglm.forward_filter(model, y)), _exact(y)
    found = np.array([smoothed.means[:, 0], abs(smoothed.roots[:, 0, 0])])
    return Errors((found - exact[1:]) / exact.deviations)


def _cubs(key: Key) -> Errors:
    y, model = _series(100), _dglm(dglm.InverseGamma(_SHAPE, _SCALE))
    posterior = smcjax.cubs(key, model, y, kernel=dglm.Adaptive(block_length=20))
    return _error_of_chain(posterior.draws["observation_variance"], y)


def _pmmh(key: Key) -> Errors:
    y, prior = _series(), priors.InverseGamma(_SHAPE, _SCALE)
    return _error_of_chain(smcjax.pmmh(key, _level, prior, NOISE, y, 100, 2000).draws, y)


def _tempering(key: Key) -> Errors:
    def log_likelihood(value: jax.Array) -> jax.Array:
        return jax.scipy.stats.norm.logpdf(3.0, value, 0.1)

    result = smcjax.temper(key, priors.Normal(mean=0.0, sd=10.0), log_likelihood, 4000)
    error = result.log_evidence - stats.norm.logpdf(3.0, 0.0, np.hypot(10.0, 0.1))
    return Errors(error, result.log_evidence_error)


_REJECTION = functools.partial(smcjax.rejection_control, schedule=smcjax.every(8), pilot=True)
_LOCAL = functools.partial(smcjax.local_monte_carlo, method=smcjax.local_rejection(-0.9))
_RATIO = "the ratio to the exact likelihood"

CHECKS = {
    "resamplers": Check(_resamplers, 0.01, "probability"),
    "many-filters": Check(functools.partial(_unbiased, smcjax.particle_filter), 0.1, _RATIO),
    "large-filter": Check(_large_filter, 0.75, "log likelihood"),
    "quantiles": Check(_quantiles, 0.03, "standard deviations"),
    "likelihood-gradient": Check(_gradient, 0.2, "the slope of the log likelihood"),
    "rejection-control": Check(functools.partial(_unbiased, _REJECTION), 0.1, _RATIO),
    "local-rejection": Check(functools.partial(_unbiased, _LOCAL), 0.1, _RATIO),
    "count-draws": Check(_counts, 0.01, "probability"),
    "kalman-filter": Check(_kalman, 0.01, "log likelihood, and deviations"),
    "dglm-smoother": Check(_smoother, 0.01, "standard deviations"),
    "cubs-posterior": Check(_cubs, 0.05, "the log of a variance"),
    "pmmh-posterior": Check(_pmmh, 0.1, "the log of a variance"),
    "tempering": Check(_tempering, 0.5, "log evidence"),
}

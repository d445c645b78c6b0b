"""Static targets whose posterior and evidence have closed forms, for `temper`.

The likelihoods are written about their peaks, so that what rounding takes is the library's doing.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions
from draws import (
    evidence_claim,
    log_uniform,
    particle_claims,
    sometimes,
    stored,
    uniforms,
    weights_and_worth,
)
from jax.scipy.special import xlog1py, xlogy
from jax.tree_util import Partial
from scipy import special, stats
from verdicts import Claim, Trial, rounding

import smcjax
from smcjax import priors

# The manual says that one Markov chain makes this many particles.
_CHAIN = 32


class Target(NamedTuple):
    """`claims(result)` judges the particles. `size` is that of the terms that are summed."""

    features: dict
    prior: Callable
    log_likelihood: Partial
    log_evidence: float
    claims: Callable
    size: float = 1.0


def _law_claims(law, particles, result):
    """The draws against a SciPy law, and their mean where that is nearly normal."""
    weights, worth = weights_and_worth(result)
    claims = particle_claims("x", uniforms(particles, law.cdf, law.support()), result)
    mean, variance, skew = law.stats("mvs")
    if np.isfinite(skew) and variance > 0:
        # Cornish and Fisher's first term, at four standard errors.
        error = np.sqrt(variance / worth) * (1 + 4 * abs(skew) / (6 * np.sqrt(worth)))
        error += rounding(mean, particles.dtype) / 4
        found = weights @ np.asarray(particles, float)
        claims.append(Claim("mean", found, mean, error, np.sqrt(variance)))
    return claims


def _against(law):
    return lambda result: _law_claims(law, result.particles, result)


def _normal(centre, sd, x):
    return -0.5 * ((x - centre) / sd) ** 2


def _location(rng):
    """A measurement of a mean: its features, the prior's centre and sd, its value and its sd."""
    unit, origin = sometimes(rng, 0.5, 1e-6, 1e6, 1.0), sometimes(rng, 0.3, 1e2, 1e8, 0.0)
    vagueness, surprise = log_uniform(rng, 0.1, 1e4), sometimes(rng, 0.2, 3, 8, 1.0)
    centre, width = stored(origin * unit), stored(vagueness * unit)
    seen = stored(centre + surprise * np.hypot(width, unit) * np.clip(rng.normal(), -1.5, 1.5))
    features = {"unit": unit, "origin": origin, "vagueness": vagueness, "surprise": surprise}
    return features, float(centre), float(width), float(seen), float(stored(unit))


def normal_mean(rng):
    features, centre, width, seen, sd = _location(rng)
    variance = 1 / (width**-2 + sd**-2)
    law = stats.norm(centre + variance * (seen - centre) / sd**2, np.sqrt(variance))

    def claims(result):
        weights, worth = weights_and_worth(result)
        x = np.asarray(result.particles, float)
        found = np.sqrt(weights @ (x - weights @ x) ** 2)
        spread = Claim("sd", found, law.std(), law.std() / np.sqrt(2 * worth), law.std() / 2)
        return [*_law_claims(law, result.particles, result), spread]

    evidence = stats.norm.logpdf(seen, centre, np.hypot(width, sd)) - stats.norm.logpdf(0, 0, sd)
    likelihood = Partial(_normal, seen, sd)
    return Target(features, lambda: priors.Normal(centre, width**2), likelihood, evidence, claims)


def bounded_mean(rng):
    features, centre, width, seen, sd = _location(rng)
    # A prior has to hold some floats, and the measurement is at most 6 sd outside it.
    width = max(width, 1e-5 * centre)
    low, high = map(float, stored([centre - width, centre + width]))
    seen = float(stored(np.clip(seen, low - 6 * sd, high + 6 * sd)))
    a, b = (low - seen) / sd, (high - seen) / sd
    mass = stats.norm.sf(a) - stats.norm.sf(b) if a > 0 else stats.norm.cdf(b) - stats.norm.cdf(a)
    evidence = np.log(mass * np.sqrt(2 * np.pi) * sd / (high - low))
    claims, likelihood = _against(stats.truncnorm(a, b, seen, sd)), Partial(_normal, seen, sd)
    return Target(features, lambda: priors.Uniform(low, high), likelihood, evidence, claims)


def _poisson(count, exposure, rate):
    ratio = rate * exposure / jnp.maximum(count, 1)
    return xlogy(count, ratio) - jnp.maximum(count, 1) * (ratio - 1)


def poisson_rate(rng):
    shape, unit = log_uniform(rng, 1e-3, 1e3), sometimes(rng, 0.5, 1e-6, 1e6, 1.0)
    exposure = log_uniform(rng, 1, 1e3)
    count = 0.0 if rng.random() < 0.35 else float(rng.poisson(exposure * log_uniform(rng, 0.5, 2)))
    features = {"shape": shape, "unit": unit, "exposure": exposure, "count": count}
    shape, rate, exposure = map(float, stored([shape, shape / unit, exposure / unit]))
    law, peak = stats.gamma(shape + count, scale=1 / (rate + exposure)), max(count, 1)
    evidence = special.gammaln(shape + count) - special.gammaln(shape) + peak
    evidence += count * np.log(exposure / peak / (rate + exposure))
    evidence -= shape * np.log1p(exposure / rate)
    likelihood = Partial(_poisson, count, exposure)
    return Target(
        features, lambda: priors.Gamma(shape, rate), likelihood, evidence, _against(law), peak
    )


def _binomial(successes, failures, chance):
    return xlogy(successes, chance) + xlog1py(failures, -chance)


def binomial_chance(rng):
    a = log_uniform(rng, 1e-2, 1e2)
    b, total = a if rng.random() < 0.5 else log_uniform(rng, 1e-2, 1e2), log_uniform(rng, 1, 1e3)
    successes = float(rng.binomial(round(total), rng.choice([0, 1, rng.random(), rng.beta(a, b)])))
    failures = round(total) - successes
    features = {"a": a, "b": b, "successes": successes, "failures": failures}
    evidence = special.betaln(a + successes, b + failures) - special.betaln(a, b)
    claims = _against(stats.beta(a + successes, b + failures))
    likelihood = Partial(_binomial, successes, failures)
    return Target(features, lambda: priors.Beta(a, b), likelihood, evidence, claims, evidence)


def _centred_normals(count, mean_square, variance):
    return -0.5 * count * (jnp.log(variance) - jnp.log(mean_square) + mean_square / variance - 1)


def normal_variance(rng):
    shape, unit = log_uniform(rng, 1e-3, 1e2), sometimes(rng, 0.5, 1e-6, 1e6, 1.0)
    count = float(round(log_uniform(rng, 1, 1e3)))
    # A vague prior is often written with no thought of the data's units.
    scale = shape if shape < 0.1 and rng.random() < 0.5 else float(stored(shape * unit**2))
    square = float(stored(unit**2 * rng.chisquare(count) / count))
    features = {"shape": shape, "scale": scale, "unit": unit, "length": count}
    a, b = shape + count / 2, scale + count * square / 2
    evidence = special.gammaln(a) - special.gammaln(shape) + shape * np.log(scale) - a * np.log(b)
    evidence += count / 2 * (np.log(square) + 1)
    likelihood, law = Partial(_centred_normals, count, square), stats.invgamma(a, scale=b)
    size = count * (1 + abs(np.log(square)))
    return Target(
        features,
        lambda: priors.InverseGamma(shape, scale),
        likelihood,
        evidence,
        _against(law),
        size,
    )


def _multinomial(counts, chances):
    return jnp.sum(xlogy(counts, chances))


def multinomial_chances(rng):
    concentration = np.full(4, log_uniform(rng, 0.03, 30))
    counts = rng.multinomial(round(log_uniform(rng, 1, 300)), rng.dirichlet(concentration)) * 1.0
    after = concentration + counts
    evidence = np.sum(special.gammaln(after) - special.gammaln(concentration))
    evidence += special.gammaln(concentration.sum()) - special.gammaln(after.sum())

    def claims(result):
        weights, worth = weights_and_worth(result)
        law = stats.beta(after, after.sum() - after)
        error = law.std() / np.sqrt(worth) * (1 + 4 * abs(law.stats("s")) / (6 * np.sqrt(worth)))
        found = weights @ np.asarray(result.particles, float)
        return [Claim("mean", found, law.mean(), error, law.std())]

    def prior():
        return numpyro.distributions.Dirichlet(jnp.asarray(concentration))

    features = {"concentration": concentration[0], "counts": counts.tolist()}
    return Target(features, prior, Partial(_multinomial, counts), evidence, claims, evidence)


def _mixture(centres, sds, x):
    terms = jax.scipy.stats.norm.logpdf(x, centres[:, None], sds[:, None])
    return jax.nn.logsumexp(jnp.sum(terms, axis=1))


def two_modes(rng):
    size = int(rng.choice([2, 20], p=[0.75, 0.25]))
    distance, sd = log_uniform(rng, 1, 3), log_uniform(rng, 0.2, 0.6)
    centres, sds = np.array([-distance, distance]), np.array([sd, sd * log_uniform(rng, 1, 2)])
    masses = size * stats.norm.logpdf(centres, 0, np.hypot(3, sds))
    shares = special.softmax(masses)
    means, deviations = centres * 9 / (9 + sds**2), 3 * sds / np.hypot(3, sds)
    positive = shares @ stats.norm.cdf(means / deviations * np.sqrt(size))

    def claims(result):
        # A chain may keep to its mode, so each stage draws the modes' shares afresh from them.
        weights, stages = weights_and_worth(result)[0], np.count_nonzero(result.stages.length)
        error = np.sqrt(positive * (1 - positive) * _CHAIN * max(stages, 1) / len(weights))
        found = weights @ (np.mean(result.particles, axis=1) > 0)
        return [Claim("share of a mode", found, positive, error, 0.25)]

    features = {"modes": centres.tolist(), "sds": sds.round(3).tolist(), "dimensions": size}
    likelihood, evidence = Partial(_mixture, centres, sds), special.logsumexp(masses)
    return Target(
        features | {"particles": 2000},
        lambda: priors.Normal(jnp.zeros(size), 9.0),
        likelihood,
        evidence,
        claims,
        evidence,
    )


TARGETS = {
    normal_mean: 0.2,
    bounded_mean: 0.12,
    poisson_rate: 0.2,
    binomial_chance: 0.15,
    normal_variance: 0.15,
    multinomial_chances: 0.12,
    two_modes: 0.06,
}


def trials(rng):
    kind = rng.choice(list(TARGETS), p=list(TARGETS.values()))
    target, seed = kind(rng), rng.integers(2**31)
    particles = int(rng.choice([1, 30, 512], p=[0.03, 0.07, 0.9]))
    features = {"target": kind.__name__, "particles": particles} | target.features
    if kind is normal_mean and rng.random() < 0.25:
        features["precision"] = "float64"

    def run():
        key, count = jax.random.key(seed), features["particles"]
        result = smcjax.temper(key, target.prior(), target.log_likelihood, count)
        lost = rounding(target.size, result.log_evidence.dtype)
        return result, [evidence_claim(result, target.log_evidence, lost), *target.claims(result)]

    return [Trial("temper", features, run)]

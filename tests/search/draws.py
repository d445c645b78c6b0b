"""What the families with unknown parameters share: how they vary, and how draws are judged.

Draws are judged through the exact distribution function F. If they are right, u = F(draw) is
uniform whatever the posterior's units and tails, so u has mean 1/2 and |u - 1/2| has mean 1/4.
"""

import numpy as np
from verdicts import BOUND, Claim

import smcjax

# The manual of `temper` and `smc2` says that about three particles are worth one independent draw.
PARTICLES_PER_DRAW = 3
# Beyond these sizes float32 can say only that a number is tiny, or huge.
_TINY, _HUGE = 1e-30, 1e30


def log_uniform(rng, low, high):
    """A number of three digits, so that a report shows it whole."""
    return float(f"{np.exp(rng.uniform(np.log(low), np.log(high))):.3g}")


def sometimes(rng, chance, low, high, otherwise):
    return log_uniform(rng, low, high) if rng.random() < chance else otherwise


def any_precision(rng):
    return "float64" if rng.random() < 0.2 else "float32"


def stored(values, precision="float32"):
    """The numbers that the library receives. The oracles start from these."""
    return np.asarray(values, precision).astype(float)


def uniforms(draws, cdf, support=(-np.inf, np.inf)):
    """F(draws). A float stands for all that rounds to it, so u is drawn from that whole range."""
    draws = np.asarray(draws)
    x, (low, high) = draws.astype(float), support
    below = (x + np.nextafter(draws, draws.dtype.type(-np.inf))) / 2
    above = (x + np.nextafter(draws, draws.dtype.type(np.inf))) / 2
    step = 4 * float(np.finfo(draws.dtype).eps)
    first = low + max(step * abs(low), _TINY) if np.isfinite(low) else -_HUGE
    last = high - max(step * abs(high), _TINY) if np.isfinite(high) else _HUGE
    lower, upper = cdf(np.clip(below, first, last)), cdf(np.clip(above, first, last))
    lower, upper = np.where(x <= first, 0, lower), np.where(x >= last, 1, upper)
    return lower + np.random.default_rng(0).random(x.shape) * (upper - lower)


def _moments(name, u):
    """Each test quantity with its name, and its mean and sd if u is uniform."""
    yield f"location of {name}", u, 1 / 2, 12**-0.5
    yield f"spread of {name}", np.abs(u - 1 / 2), 1 / 4, 48**-0.5


def weights_and_worth(result):
    """The weights of a result of `temper` or `smc2`, and the independent draws they are worth."""
    weights = np.exp(np.asarray(result.log_weights, float))
    return weights, 1 / np.sum(weights**2) / PARTICLES_PER_DRAW


def particle_claims(name, u, result):
    weights, worth = weights_and_worth(result)
    return [
        Claim(label, weights @ values, mean, sd / np.sqrt(worth), sd)
        for label, values, mean, sd in _moments(name, u)
    ]


def chain_claims(name, u):
    """The error is the library's own Monte Carlo standard error for (chains, samples) draws."""
    claims, healthy = [], (np.zeros(len(u), int), np.full(len(u), -1))
    for label, values, mean, sd in _moments(name, u):
        error = smcjax.Posterior({"u": values}, {}, *healthy).summary()["u"]["mcse"]
        claims.append(Claim(label, values.mean(), mean, error, sd))
    return claims


def evidence_claim(result, exact, lost_to_rounding):
    error = float(result.log_evidence_error) + lost_to_rounding
    return Claim("log evidence", result.log_evidence, exact, error, 1.0)


def withheld(name):
    """A number that the call declined to give. That is no miss, but a warning is then due."""
    return Claim(f"{name} withheld", 1.0, 0.0, np.inf, 1.0, BOUND)

"""Means and tail chances of a normal law from a shifted, scaled proposal: importance sampling."""

import jax
import jax.numpy as jnp
import numpy as np
from draws import any_precision, log_uniform, sometimes
from jax.scipy.stats import norm
from scipy import stats
from verdicts import Claim, Trial, rounding

import smcjax


def trials(rng):
    count, seed = int(rng.choice([30, 2000], p=[0.1, 0.9])), rng.integers(2**31)
    # P(Z > 20) is 3e-89, which float32 cannot hold: that has to be said, or given in logs.
    is_tail, threshold = rng.random() < 0.5, log_uniform(rng, 1, 20)
    shift = threshold if is_tail else sometimes(rng, 0.5, 0.1, 4, 0.0)
    width = log_uniform(rng, 1, 2) if is_tail else log_uniform(rng, 0.6, 5)
    unit, origin = sometimes(rng, 0.5, 1e-12, 1e12, 1.0), sometimes(rng, 0.3, 1e2, 1e6, 0.0)
    constant = 0.0 if is_tail else float(rng.choice([-1, 1])) * sometimes(rng, 0.5, 1, 1e9, 0.0)
    precision = any_precision(rng)
    features = {"particles": count, "shift": shift, "width": width, "precision": precision}
    if is_tail:
        exact = scale = stats.norm.sf(threshold)
        features |= {"threshold": threshold, "underflows": exact < 1e6 * np.finfo(precision).tiny}
    else:
        exact, scale = origin * unit, unit
        features |= {"unit": unit, "origin": origin}
    z = shift + width * rng.normal(size=count)

    def of(z):
        return z > threshold if is_tail else (origin + z) * unit

    def claims(result):
        # In a tail the log weights are about threshold², and are rounded at that size.
        lost = rounding(exact * (1 + threshold**2 * is_tail), precision)
        return [Claim("mean", result.mean, exact, float(result.standard_error) + lost, scale / 2)]

    def propose(key):
        z = shift + width * jax.random.normal(key)
        return z, norm.logpdf(z, shift, width)

    def sample():
        options = {"of": of, "self_normalise": not is_tail}
        key = jax.random.key(seed)
        result = smcjax.importance_sample(key, norm.logpdf, propose, count, **options)
        return result, claims(result)

    def estimate():
        log_weights = stats.norm.logpdf(z) - stats.norm.logpdf(z, shift, width) + constant
        values = jnp.asarray(of(z)) if is_tail else of(z)
        result = smcjax.importance_estimate(values, log_weights, self_normalise=not is_tail)
        return result, claims(result)

    return [
        Trial("importance_sample", features, sample),
        Trial("importance_estimate", features | {"constant": constant}, estimate),
    ]

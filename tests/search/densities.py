"""The priors' log densities against SciPy's, from vague to sharp and in any units."""

import numpy as np
from draws import any_precision, log_uniform, sometimes, stored
from scipy import stats
from verdicts import BOUND, Claim, Trial

from smcjax import priors

_LEVELS = np.array([1e-4, 0.02, 0.3, 0.5, 0.7, 0.98, 1 - 1e-4])
# For each prior: its arguments from two shapes and a unit, and SciPy's law from those arguments.
LAWS = {
    "Normal": (lambda a, b, u: (a * u, u * u), lambda m, v: stats.norm(m, np.sqrt(v))),
    "StudentT": (lambda a, b, u: (max(a, 0.5), b * u, u), stats.t),
    "LogNormal": (
        lambda a, b, u: (np.log(u), min(1 / a, 25)),
        lambda m, v: stats.lognorm(np.sqrt(v), scale=np.exp(m)),
    ),
    "Gamma": (lambda a, b, u: (a, a / u), lambda a, rate: stats.gamma(a, scale=1 / rate)),
    "InverseGamma": (lambda a, b, u: (a, a * u), lambda a, s: stats.invgamma(a, scale=s)),
    "Exponential": (lambda a, b, u: (1 / u,), lambda rate: stats.expon(scale=1 / rate)),
    "HalfNormal": (lambda a, b, u: (u,), lambda s: stats.halfnorm(scale=s)),
    "HalfCauchy": (lambda a, b, u: (u,), lambda s: stats.halfcauchy(scale=s)),
    "Uniform": (lambda a, b, u: (a * u, a * u + u), lambda lo, hi: stats.uniform(lo, hi - lo)),
    "Beta": (lambda a, b, u: (a, b, 0.0, u), stats.beta),
}


def trials(rng):
    name, precision = str(rng.choice(list(LAWS))), any_precision(rng)
    shapes = log_uniform(rng, 1e-3, 1e6), log_uniform(rng, 1e-3, 1e6)
    make_arguments, make_law = LAWS[name]
    arguments = stored(make_arguments(*shapes, sometimes(rng, 0.5, 1e-9, 1e9, 1.0))).tolist()
    law = make_law(*arguments)
    with np.errstate(all="ignore"):
        low, high = law.support()
        # A vague prior has its quantiles beyond the range of floats. The nearest ones stand in.
        margin = 1e-6 * (high - low) if np.isfinite(high - low) else 1e-25
        x = stored(np.clip(law.ppf(_LEVELS), max(low + margin, -1e25), min(high - margin, 1e25)))
        x = np.where((low < x) & (x < high), x, stored(np.nan_to_num(low + high) / 2))
        exact = law.logpdf(x)
        # What one more rounding of x would change is not the density's fault.
        nudge = 1 + 4 * float(np.finfo(precision).eps)
        moved = np.fmin(abs(law.logpdf(x * nudge) - exact), abs(law.logpdf(x / nudge) - exact))
    # Wrong by a thousandth, a density changes no posterior that Monte Carlo can measure.
    error = 1e-3 + 1e-5 * np.abs(exact) + moved

    def run():
        found = getattr(priors, name)(*arguments).log_prob(x)
        return None, [Claim("log density", found, exact, error, 1.0, BOUND)]

    features = {"prior": name, "arguments": arguments, "precision": precision}
    return [Trial("priors", features, run)]

"""Dynamic GLMs with fixed parameters, under the forward filter and what is built on it.

For normal data the filter is exact. Otherwise it is an approximation with no stated error, and is
held to one posterior sd in a mean, a factor of 2 in an sd or an upper limit, half a predictive sd
in a forecast, and 1 + T / 20 in the log likelihood.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from linear import draw_problem, exact_claims, exact_likelihood
from scipy import special, stats
from state_oracles import HORIZON, Laws, autoregression, linear_gaussian
from variation import Shape, pick, with_gaps
from verdicts import BOUND, Claim, Trial, rounding

import smcjax
from smcjax import dglm

TRIALS, SIZE, PATHS = 20, 4.0, 4000


@smcjax.pytree
class OwnPoisson(dglm.Family):
    def log_density(self, y, eta):
        return smcjax.stats.poisson_logpmf(y, jnp.exp(eta))

    def mean(self, eta):
        return jnp.exp(eta)

    def sample(self, key, eta):
        return smcjax.random.poisson(key, jnp.exp(eta))


# Each family, its law in SciPy, and that law's arguments at η.
FAMILIES = {
    "poisson": (dglm.Poisson, stats.poisson, lambda eta: (np.exp(eta),)),
    "own poisson": (OwnPoisson, stats.poisson, lambda eta: (np.exp(eta),)),
    "binomial": (
        partial(dglm.Binomial, TRIALS),
        stats.binom,
        lambda eta: (TRIALS, special.expit(eta)),
    ),
    "negative binomial": (
        partial(dglm.NegativeBinomial, SIZE),
        stats.nbinom,
        lambda eta: (SIZE, special.expit(np.log(SIZE) - eta)),
    ),
    "gamma": (partial(dglm.Gamma, SIZE), stats.gamma, lambda eta: (SIZE, 0, np.exp(eta) / SIZE)),
}
# The family, the period, the length and the precision: each is compiled once.
SETUPS = (
    *((family, 1, 40, "float32") for family in FAMILIES),
    *[("poisson", 2, 40, "float32")] * 2,
    ("poisson", 1, 40, "float64"),
    ("own poisson", 1, 1, "float32"),
)


def _predictive(family, grid, chances):
    """The mean, the sd and the upper 2.5% point of y, where η has these chances."""
    _, law, arguments = FAMILIES[family]
    kept = chances > 1e-14
    given, chances = arguments(grid[kept]), chances[kept]
    means, variances = law.stats(*given)
    mean = chances @ means
    sd = np.sqrt(chances @ (variances + (means - mean) ** 2))
    low, high = 0.0, np.log1p(mean + 7 * sd)
    for _ in range(12):
        middle = (low + high) / 2
        is_below = chances @ law.cdf(np.expm1(middle), *given) < 0.975
        low, high = (middle, high) if is_below else (low, middle)
    upper = np.expm1(high) if family == "gamma" else np.floor(np.expm1(high))
    return mean, sd, upper


def _upper_limit(found, exact):
    # Of counts, 0 and 1 are both fair where the chance of 0 is near 97.5%.
    logs = np.log1p(np.asarray(found, float)), np.log1p(exact)
    return Claim("log(1 + upper limit)", *logs, np.log(2.01), np.log(2), BOUND)


def _draw_series(rng, family, period, length, step):
    _, law, arguments = FAMILIES[family]
    centres = [pick(rng, -4, -1, 1, 1, 2, 5) for _ in range(period)]
    eta = np.resize(centres, length) + np.cumsum(step * rng.normal(size=length))
    y = law.rvs(*arguments(eta), size=length, random_state=rng).astype(float)
    oddities = ("none", "none", "none", "outlier", *["closed", "closes"] * (family != "gamma"))
    oddity = pick(rng, *oddities)
    if oddity == "outlier":
        y[rng.integers(length)] = TRIALS if family == "binomial" else 10 * np.ceil(y.mean() + 1)
    elif oddity == "closed":
        y[::period] = 0
    elif oddity == "closes" and max(centres) < 5:
        y[3 * length // 4 :] = 0
    gaps, y = with_gaps(rng, y)
    return y, {"centres": centres, "oddity": oddity, "gaps": gaps}


def _approximate(rng):
    family, period, length, precision = pick(rng, *SETUPS)
    make_family, law, arguments = FAMILIES[family]
    step, width = pick(rng, 0.03, 0.1, 0.1, 0.3), pick(rng, 1, 3, 5, 10, 10)
    start = pick(rng, 0.0, 0.0, -3.0)
    y, features = _draw_series(rng, family, period, length, step)
    features |= {"family": family, "period": period, "length": length, "precision": precision}
    features |= {"step": step, "start": start, "start_sd": width, "approximate": True}

    def log_density(y, eta):
        return getattr(law, "logpdf" if family == "gamma" else "logpmf")(y, *arguments(eta))

    # A level and a season of period 2 with equal variances are two independent walks: their sum,
    # which the even rows see, and their difference, which the odd rows see.
    walk_sd, first_sd = np.sqrt(period) * step, np.sqrt(period) * np.hypot(width, step)
    span, phases = (start - 6 * first_sd, start + 6 * first_sd), np.arange(length) % period
    finest = 1 / np.sqrt(1 + np.nanmax(y)) if "poisson" in family else 0.3
    solve = partial(autoregression, log_density, persistence=1, step_sd=walk_sd, start=start)
    solve = partial(solve, start_sd=first_sd, span=span, finest=finest)
    walks = [solve(np.where(phases == phase, y, np.nan)) for phase in range(period)]
    truths = [walk.truth() for walk in walks]
    log_likelihood = sum(truth.log_likelihood for truth in truths)

    def build():
        prior = {"initial_variance": float(width**2)}
        parts = dglm.level(step**2, initial_mean=start, **prior)
        if period == 2:
            parts += dglm.seasonal(2, step**2, **prior)
        return dglm.Model(make_family(), parts)

    def state_claims(name, result):
        every = [getattr(truth, name) for truth in truths]
        exact = Laws(*(np.choose(phases, [laws[i] for laws in every]) for i in range(2)))
        mean = np.asarray(result.means, float).sum(axis=-1)
        log_sd = np.log(np.asarray(result.covariances, float).sum(axis=(-2, -1))) / 2
        return [
            Claim(f"{name} mean", mean, exact.mean, exact.sd, exact.sd, BOUND),
            Claim(f"{name} log sd", log_sd, np.log(exact.sd), np.log(2), np.log(2), BOUND),
        ]

    def likelihood_claim(found):
        error = 1 + length / 20
        return Claim("log likelihood", found, log_likelihood, error, error, BOUND)

    def forward():
        result = dglm.forward_filter(build(), y)
        return result, [likelihood_claim(result.log_likelihood), *state_claims("filtered", result)]

    def smooth():
        result, claims = forward()
        return result, [*claims, *state_claims("smoothed", dglm.smooth(build(), result))]

    def forecast(key):
        result, claims = forward()
        future = dglm.forecast(key(), build(), result, HORIZON, num_paths=PATHS)
        rows = [(walks[t % period], t) for t in range(length, length + HORIZON)]
        exact = [_predictive(family, walk.grid, walk.filtered[t]) for walk, t in rows]
        mean, sd, upper = np.transpose(exact)
        found = np.asarray(future.means, float).mean(axis=1)
        claims.append(Claim("forecast mean", found, mean, sd / 2, sd, BOUND))
        return future, [*claims, _upper_limit(future.interval(0.95)[1], upper)]

    def one_step(key):
        result, claims = forward()
        steps = dglm.one_step(key(), result)
        claims.append(likelihood_claim(steps.log_score(0)))
        if length > 1:
            # The row before the last says what is known of the last, but for one more step.
            walk = walks[(length - 1) % period]
            before = np.convolve(
                walk.filtered[length - 2], _step_chances(walk.grid, walk_sd), "same"
            )
            upper = _predictive(family, walk.grid, before)[2]
            claims.append(_upper_limit(np.asarray(steps.predictive.high)[-1], upper))
        return result, claims

    key = partial(jax.random.key, int(rng.integers(2**30)))
    runs = {"forward_filter": forward, "smooth": smooth}
    runs |= {"forecast": partial(forecast, key), "one_step": partial(one_step, key)}
    return [Trial(f"dglm.{name}", features, run) for name, run in runs.items()]


def _step_chances(grid, step_sd):
    width = grid[1] - grid[0]
    reach = int(8 * step_sd / width)
    return width * stats.norm.pdf(width * np.arange(-reach, reach + 1), 0, step_sd)


def _normal(rng):
    shape = Shape(40, 0)
    features, y, system = draw_problem(
        rng, shape, pick(rng, "trend", "smooth trend", "fixed drift")
    )
    move, loading, look, noise_sd, start, start_root = system
    # The prior is that of the state one step before the first row.
    rows = np.append(np.nan, y[:, 0])[:, None]
    truth, seen = linear_gaussian(rows, move, loading, look, noise_sd, start, start_root), np.s_[1:]
    prior = {"initial_mean": start, "initial_variance": np.diag(start_root) ** 2}
    trend = dglm.trend(*np.diag(loading) ** 2, **prior)
    model, seed = dglm.Model(dglm.Normal(noise_sd[0] ** 2), trend), int(rng.integers(2**30))

    def state_claims(name, result):
        laws = getattr(truth, name).rows(seen)
        return exact_claims(name, result.means, result.covariances, laws, "float32")

    def forward():
        result = dglm.forward_filter(model, y[:, 0])
        likelihood = exact_likelihood(result.log_likelihood, truth.log_likelihood, "float32")
        return result, [likelihood, *state_claims("filtered", result)]

    def smooth():
        result, claims = forward()
        return result, [*claims, *state_claims("smoothed", dglm.smooth(model, result))]

    def forecast():
        result, claims = forward()
        future = dglm.forecast(jax.random.key(seed), model, result, HORIZON, num_paths=PATHS)
        draws, mean = np.asarray(future.observations, float), truth.ahead.mean[:, 0]
        sd, grain = np.hypot(truth.ahead.sd[:, 0], noise_sd[0]), rounding(mean, "float32") / 4
        errors = sd / np.sqrt(PATHS) + grain, sd / np.sqrt(2 * PATHS) + grain
        claims.append(Claim("forecast mean", draws.mean(axis=1), mean, errors[0], sd, np.inf))
        return future, [
            *claims,
            Claim("forecast sd", draws.std(axis=1), sd, errors[1], sd / 2, np.inf),
        ]

    runs = {"forward_filter": forward, "smooth": smooth, "forecast": forecast}
    return [
        Trial(f"dglm.{name}", {"family": "normal"} | features, run) for name, run in runs.items()
    ]


def trials(rng):
    return pick(rng, _approximate, _approximate, _approximate, _approximate, _normal)(rng)

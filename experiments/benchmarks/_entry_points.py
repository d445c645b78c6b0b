"""One small call of each algorithm, as a notebook would make it: a function of a key and data."""

from collections.abc import Callable

import jax
import numpy as np
from jax.scipy.stats import norm

import smcjax
from smcjax import dglm, models

PARTICLES = 1_000
PARAMS = {"mu": -0.92, "phi": 0.974, "sigma": 0.17}
BOUNDS = {"phi": (-1, 1), "sigma": (0, None)}
# Methods that run hundreds of filters get smaller ones, so that compiling is most of their call.
SHORT, FEW = 200, 200
CHAIN_LENGTH, CHAIN_PARTICLES = 200, 50


def volatility(params: dict) -> models.StochasticVolatility:
    return models.StochasticVolatility(**params)


MODEL = volatility(PARAMS)


def _prior() -> dict:
    laws = smcjax.priors
    return {"mu": laws.Normal(0, 3), "phi": laws.Uniform(0.5, 1), "sigma": laws.Exponential(5)}


def _filter(key: jax.Array, y: np.ndarray, **options: object) -> smcjax.FilterResult:
    return smcjax.particle_filter(key, MODEL, y, PARTICLES, **options)  # type: ignore[arg-type]


def _fit(key: jax.Array, y: np.ndarray, **options: object) -> object:
    return smcjax.fit(key, volatility, PARAMS, y[:SHORT], FEW, bounds=BOUNDS, **options)  # type: ignore[arg-type]


def _online_step(key: jax.Array, y: np.ndarray) -> object:
    online = smcjax.ParticleFilter.of(MODEL, PARTICLES)
    return online.step(online.init(key), y[0])


def _profile(key: jax.Array, y: np.ndarray) -> object:
    values = np.linspace(0.05, 0.4, 6)
    return smcjax.profile_likelihood(
        key, volatility, PARAMS, y[:SHORT], FEW, "sigma", values, bounds=BOUNDS, num_steps=30
    )


def _temper(key: jax.Array, y: np.ndarray) -> object:
    likelihood = jax.tree_util.Partial(_normal_likelihood, y)
    return smcjax.temper(key, smcjax.priors.Exponential(1.0), likelihood, PARTICLES)


def _normal_likelihood(y: jax.Array, sd: jax.Array) -> jax.Array:
    return norm.logpdf(y, 0, sd).sum()


def _wide_normal(key: jax.Array) -> tuple[jax.Array, jax.Array]:
    x = 2 * jax.random.normal(key)
    return x, norm.logpdf(x, 0, 2)


def _member(member: tuple[jax.Array, jax.Array]) -> jax.Array:
    return smcjax.particle_filter(member[0], MODEL, member[1], FEW).log_likelihood


def _counts(y: np.ndarray) -> np.ndarray:
    return np.round(3 * np.abs(y[:SHORT]))


def _deconvolve(key: jax.Array, y: np.ndarray) -> object:
    channel = models.BlindDeconvolution(alphabet=[-1, 1], order=1, noise_variance=0.3)
    return models.deconvolution.deconvolve(key, channel, y[:SHORT], FEW)


def _pmmh(key: jax.Array, y: np.ndarray, length: int = CHAIN_LENGTH) -> object:
    return smcjax.pmmh(
        key, volatility, _prior(), PARAMS, y[:SHORT], CHAIN_PARTICLES, length, num_warmup=length
    )


def _gibbs(key: jax.Array, y: np.ndarray, length: int = CHAIN_LENGTH) -> object:
    return smcjax.particle_gibbs(
        key, volatility, _prior(), PARAMS, y[:SHORT], 10, length, num_warmup=length
    )


def _cubs(key: jax.Array, y: np.ndarray, length: int = 500) -> object:
    model = dglm.Model(dglm.Poisson(), dglm.level(dglm.InverseGamma(2.0, 0.01)))
    return smcjax.cubs(key, model, _counts(y), num_samples=2 * length, num_warmup=length)


CHAINS: dict[str, Callable[..., object]] = {"pmmh": _pmmh, "particle_gibbs": _gibbs, "cubs": _cubs}
"""These also take the length of warm-up, which sets the number of draws too."""

ENTRY_POINTS: dict[str, Callable[[jax.Array, np.ndarray], object]] = {
    "simulate": lambda key, y: smcjax.simulate(key, MODEL, len(y)),
    "particle_filter": _filter,
    "ParticleFilter.step": _online_step,
    "log_likelihood, with its gradient": lambda key, y: jax.value_and_grad(
        smcjax.log_likelihood, argnums=1
    )(key, MODEL, y, PARTICLES),
    "smooth": lambda key, y: smcjax.smooth(key, MODEL, y, PARTICLES),
    "forecast, with its filter": lambda key, y: smcjax.forecast(key, MODEL, _filter(key, y), 20),
    "fit": _fit,
    "fit, by iterated filtering": lambda key, y: _fit(key, y, algorithm="iterated_filtering"),
    "profile_likelihood": _profile,
    "pmmh": CHAINS["pmmh"],
    "particle_gibbs": CHAINS["particle_gibbs"],
    "temper": _temper,
    "smc2": lambda key, y: smcjax.smc2(key, volatility, _prior(), y[:50], FEW),
    "sqmc": lambda key, y: smcjax.sqmc(key, MODEL, y, 256),
    "rejection_control": lambda key, y: smcjax.rejection_control(key, MODEL, y[:20], PARTICLES),
    "local_monte_carlo": lambda key, y: smcjax.local_monte_carlo(
        key, MODEL, y, PARTICLES, method=smcjax.local_importance()
    ),
    "importance_sample": lambda key, y: smcjax.importance_sample(
        key, norm.logpdf, _wide_normal, PARTICLES
    ),
    "batch": lambda key, y: smcjax.batch(_member, (jax.random.split(key, 8), np.tile(y, (8, 1)))),
    "kalman_filter": lambda key, y: models.kalman_filter(models.local_level(0.1, 1.0), y),
    "dglm.forward_filter": lambda key, y: dglm.forward_filter(
        dglm.Model(dglm.Poisson(), dglm.level(0.01)), _counts(y)
    ),
    "cubs": CHAINS["cubs"],
    "deconvolve": _deconvolve,
}

"""Every public algorithm as a program to compile, at a size that a GPU would be given."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.stats import norm

import smcjax
from smcjax import dglm, models, priors
from smcjax.core.annotations import Key, PyTree
from smcjax.experiments.machine.launches import lower_for_a100
from smcjax.local.methods import LocalMethod
from smcjax.models import deconvolution

PARTICLES = 10_000
# Long runs, so that what is done only once is lost when the counts are divided by their length.
LENGTH, ITERATIONS = 2_000, 100_000
SHORT = 100  # the series under a sampler that filters it again and again

Function = Callable[[Key, jax.Array, jax.Array], PyTree]


class Program(NamedTuple):
    """A function of a key, a positive parameter and a series, which does `num_units` of work."""

    function: Function
    length: int = LENGTH
    num_units: int = LENGTH
    unit: str = "step"

    def lower(self) -> jax.stages.Lowered:
        """The program for an A100."""
        return lower_for_a100(
            lambda *arguments: jax.tree.leaves(self.function(*arguments)),
            jax.random.key(0),
            jnp.ones(()),
            jnp.ones(self.length),
        )


def volatility(sigma: jax.Array) -> smcjax.StateSpaceModel:
    return models.StochasticVolatility(mu=-1.0, phi=0.9, sigma=sigma)


def level(variance: jax.Array) -> models.LinearGaussian:
    return models.local_level(variance, 1.0, initial_variance=4.0)


def _filter(build: Callable = volatility, size: int = PARTICLES, **options: PyTree) -> Program:
    return Program(lambda key, x, y: smcjax.particle_filter(key, build(x), y, size, **options))


def _call(function: Function, length: int = 400) -> Program:
    return Program(function, length, 1, "call")


def _local(method: LocalMethod) -> Program:
    return Program(
        lambda key, x, y: smcjax.local_monte_carlo(
            key, smcjax.auxiliary(level(x)), y, PARTICLES, method=method
        )
    )


def _gradient(**options: PyTree) -> Program:
    score = jax.grad(smcjax.log_likelihood, 1)
    return Program(lambda key, x, y: score(key, volatility(x), y, PARTICLES, **options))


def _repeated(run: Callable, *arguments: PyTree, count: int, **options: PyTree) -> Program:
    """A search or a chain that filters the series `count` times."""
    return Program(
        lambda key, x, y: run(key, volatility, *arguments, x, y, 1000, **options),
        SHORT,
        SHORT * count,
    )


def _chain(run: Callable) -> Program:
    return _repeated(
        run, jnp.negative, count=ITERATIONS, num_samples=100, num_warmup=ITERATIONS - 100
    )


def _cubs(model: dglm.Model, length: int = 400, **options: PyTree) -> Program:
    y = np.where(np.arange(length) % 50 == 7, np.nan, np.arange(length) % 5)
    options |= {"num_samples": 1000, "num_warmup": ITERATIONS - 1000}
    return Program(
        lambda key, *_: smcjax.cubs(key, model, y, **options), 1, ITERATIONS, "iteration"
    )


def _rejection(key: Key, x: jax.Array, y: jax.Array, **options: PyTree) -> smcjax.RejectionResult:
    return smcjax.rejection_control(key, volatility(x), y, PARTICLES, lanes=PARTICLES, **options)


def _batch(key: Key, x: jax.Array, y: jax.Array) -> PyTree:
    run = _filter(size=1000).function
    return smcjax.batch(lambda key: run(key, x, y), jax.random.split(key, 64), chunk_size=64)


def _panel(key: Key, x: jax.Array, y: jax.Array) -> jax.Array:
    return smcjax.log_likelihood(key, volatility(x), smcjax.panel([y, y[1:], y[2:], y[3:]]), 1000)


def _moves(key: Key, x: jax.Array, y: jax.Array) -> PyTree:
    market = models.BayesianDisequilibrium()
    moving = smcjax.with_moves(market, market.redraw_alpha)
    result = smcjax.particle_filter(key, moving, x - y, PARTICLES)
    return smcjax.move_streams(key, result, market.redraw_alpha, copies=2)


def _importance(key: Key, x: jax.Array, y: jax.Array) -> PyTree:
    def propose(key: Key) -> tuple[jax.Array, jax.Array]:
        value = 2 * jax.random.normal(key)
        return value, norm.logpdf(value, 0, 2)

    sample = smcjax.importance_sample(
        key, norm.logpdf, propose, len(y), truncation=smcjax.truncate(x)
    )
    controlled = smcjax.rejection_control_step(key, y, smcjax.weight_quantile(x))
    return sample, controlled, smcjax.resample(key, x * y)


def _draws(key: Key, x: jax.Array, y: jax.Array) -> PyTree:
    draws = smcjax.random
    counts = draws.poisson(key, y), draws.binomial(key, y, x)
    return counts, draws.negative_binomial(key, mean=y, size=x), draws.beta(key, y, x)


def _forecast(key: Key, x: jax.Array, y: jax.Array) -> PyTree:
    filtered = smcjax.particle_filter(key, level(x), y[:1], PARTICLES)
    return smcjax.forecast(key, level(x), filtered, LENGTH), smcjax.simulate(key, level(x), LENGTH)


def _gaussian_passes(key: Key, x: jax.Array, y: jax.Array) -> PyTree:
    model = dglm.Model(dglm.Normal(x), dglm.trend(x, 0.0))
    filtered, later = _passes(key, model, y)
    return filtered, later, dglm.forecast(key, model, filtered, 10)


def _passes(key: Key, model: dglm.Model, y: jax.Array) -> PyTree:
    filtered = dglm.forward_filter(model, y, moments="solved")
    later = dglm.smooth(model, filtered), dglm.backward_sample(key, model, filtered)
    return filtered, later


def _kalman(key: Key, x: jax.Array, y: jax.Array) -> PyTree:
    return models.kalman_filter(level(x), y)


def _channel(variance: jax.Array) -> models.BlindDeconvolution:
    return models.BlindDeconvolution(
        alphabet=[0, 1, 3], order=1, noise_variance=variance, noise_dof=1.0, concentration=1.0
    )


def _symbols(key: Key, x: jax.Array, y: jax.Array) -> PyTree:
    return deconvolution.gibbs_start(key, _channel(x), y, 10, num_warmup=ITERATIONS - 20)


_VARIANCE = dglm.InverseGamma(2.0, 0.1)
_ONE_STATE = dglm.Model(dglm.Poisson(), dglm.level(_VARIANCE))
_REGRESSORS = dglm.Model(
    dglm.NegativeBinomial(_VARIANCE),
    dglm.level(_VARIANCE) + dglm.seasonal(12) + dglm.regression(np.arange(400.0) > 300),
)
_SEVERAL_STATES = dglm.Model(
    dglm.Poisson(), dglm.trend(_VARIANCE, _VARIANCE) + dglm.seasonal(12, _VARIANCE)
)
_GRID = smcjax.time_grid(np.arange(1.0, LENGTH + 1), start=0.0, max_step=0.25)
_STATE_PARTICLES: PyTree = {"num_state_particles": 128, "max_state_particles": 128}

# These are the ones that the benchmark shows by default.
MAIN = {
    "filter, never resampling": _filter(schedule=smcjax.never()),
    "filter": _filter(),
    "filter, three quantiles": _filter(record=smcjax.quantiles(np.array([0.05, 0.5, 0.95]))),
    "filter, a million particles": _filter(size=10**6),
    "batch of 64 filters": Program(_batch),
    "gradient": _gradient(),
    "pmmh": _chain(smcjax.pmmh),
    "rejection control": Program(_rejection),
    "Kalman filter, T = 400": _call(_kalman),
    "Kalman filter, T = 4,000": _call(_kalman, 4000),
    "Gaussian dglm passes, T = 4,000": _call(_gaussian_passes, 4000),
    "cubs, one state, T = 400": _cubs(_ONE_STATE),
    "cubs, one state, T = 4,000": _cubs(_ONE_STATE, 4000),
}
PROGRAMS = MAIN | {
    "cubs, one state and 12 regressors": _cubs(_REGRESSORS),
    "cubs, 13 states": _cubs(_SEVERAL_STATES),
    **{f"cubs, scheme {name}": _cubs(_ONE_STATE, kernel=name) for name in ("I", "III", "IV")},
    "conjugate updating": Program(
        lambda key, x, y: _passes(key, dglm.Model(dglm.Poisson(), dglm.level(x)), y)
    ),
    **{
        f"filter, {name}": _filter(resampler=name)
        for name in ("multinomial", "residual", "stratified")
    },
    "filter, standard errors": _filter(
        record=[smcjax.moments(), smcjax.delayed(1)], standard_error=True
    ),
    "filter, fully adapted": _filter(lambda x: smcjax.auxiliary(smcjax.guided(level(x)))),
    "filter, guided diffusion": _filter(
        lambda x: smcjax.guided(models.SIRSCholera(grid=_GRID)), truncation=smcjax.truncate()
    ),
    "filter, dglm": _filter(lambda x: dglm.Model(dglm.Poisson(), dglm.level(x) + dglm.seasonal(7))),
    "filter, Dirichlet process": _filter(lambda x: models.DirichletBinomial(9, x)),
    "filter, collapsed Dirichlet process": _filter(models.CollapsedDirichletBinomial),
    "filter with moves": Program(_moves),
    "panel": Program(_panel),
    "sqmc": Program(lambda key, x, y: smcjax.sqmc(key, volatility(x), y, 2**13)),
    "smooth": Program(lambda key, x, y: smcjax.smooth(key, volatility(x), y, 1000)),
    "forecast and simulate": Program(_forecast),
    "local chain": _local(smcjax.local_chain()),
    "local importance": _local(smcjax.local_importance()),
    "local rejection": _local(smcjax.local_rejection(-0.9)),
    "local marginal rejection": _local(smcjax.local_marginal_rejection()),
    "partial rejection control": Program(lambda *all: _rejection(*all, partial=True)),
    "gradient, Fisher's identity": _gradient(estimator="fisher"),
    "fit": _repeated(smcjax.fit, count=10_000, num_steps=10_000),
    "fit, with a given optimiser": _repeated(
        smcjax.fit, count=10_000, num_steps=10_000, optimizer=optax.adam(0.05)
    ),
    "iterated filtering": _repeated(
        smcjax.fit, count=10_000, num_steps=10_000, algorithm="iterated_filtering"
    ),
    "particle Gibbs": _chain(smcjax.particle_gibbs),
    "tempering": _call(
        lambda key, x, y: smcjax.temper(
            key, priors.Exponential(x), lambda value: -jnp.sum((value - y) ** 2), PARTICLES
        )
    ),
    "smc2": _call(
        lambda key, x, y: smcjax.smc2(
            key, volatility, priors.Exponential(x), y, 256, **_STATE_PARTICLES
        )
    ),
    "importance sampling": _call(_importance, PARTICLES),
    "count draws": _call(_draws, PARTICLES),
    "deconvolution": Program(lambda key, x, y: deconvolution.deconvolve(key, _channel(x), y, 1000)),
    "deconvolution, Gibbs start": Program(_symbols, 50, ITERATIONS, "sweep"),
}

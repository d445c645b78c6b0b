"""One filtering task, for this library and its peers: stochastic volatility, systematic resampling.

Each filter is a function `(key, model, y) -> log likelihood` that keeps no history, and all of them
call the same three methods of the model.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

import smcjax
from smcjax.core.keys import draw_seeds, key_at
from smcjax.experiments.report import Report
from smcjax.experiments.timing import optional_peer
from smcjax.models import StochasticVolatility

MODEL = StochasticVolatility(mu=-0.92, phi=0.974, sigma=0.17)

Filter = Callable[..., jax.Array]


def returns(length: int) -> jax.Array:
    """A series from the model."""
    return smcjax.simulate(jax.random.key(2026), MODEL, length).observations


def ours(num_particles: int, adaptive: bool = True) -> Filter:
    """`particle_filter` with its defaults, or resampling at every step."""
    schedule = smcjax.ess_below(0.5) if adaptive else smcjax.every(1)
    return lambda key, model, y: (
        smcjax.particle_filter(key, model, y, num_particles, schedule=schedule).log_likelihood
    )


def floor(num_particles: int) -> Filter:
    """Propagate and weigh, with the engine's own keys, and nothing else."""

    def run(key: jax.Array, model: StochasticVolatility, y: jax.Array) -> jax.Array:
        first, later = draw_seeds(key, 2)
        numbers = jnp.arange(num_particles)

        def advance(carry: tuple[jax.Array, jax.Array], t: jax.Array) -> tuple[tuple, None]:
            x, log_weights = carry
            move = jax.vmap(lambda n, x: model.sample_transition(key_at(later, t, n), x, t))
            x = move(numbers, x)
            return (x, log_weights + model.log_observation(y[t], x, t)), None

        x = jax.vmap(lambda n: model.sample_initial(key_at(first, 0, n)))(numbers)
        carry, _ = jax.lax.scan(advance, (x, jnp.zeros_like(x)), jnp.arange(len(y)))
        return jax.nn.logsumexp(carry[1])

    return run


def smcx(num_particles: int, adaptive: bool = True) -> Filter:
    """smcx's `bootstrap_filter`."""
    from smcx import bootstrap_filter

    def run(key: jax.Array, model: StochasticVolatility, y: jax.Array) -> jax.Array:
        t = jnp.int32(1)
        posterior: Any = bootstrap_filter(
            key,
            lambda key, n: jax.vmap(model.sample_initial)(jax.random.split(key, n))[:, None],
            lambda key, x: model.sample_transition(key, x, t),
            lambda y, x: model.log_observation(y[0], x[0], t),
            y,
            num_particles,
            resampling_threshold=0.5 if adaptive else 2.0,
            store_history=False,
        )
        return posterior.marginal_loglik

    return run


def cuthbert(num_particles: int, adaptive: bool = True, differentiable: bool = False) -> Filter:
    """cuthbert's particle filter. Under `jit` the history that it returns is never stored."""
    from cuthbert import filter as run_filter
    from cuthbert.smc.particle_filter import build_filter
    from cuthbertlib.resampling import systematic
    from cuthbertlib.resampling.adaptive import ess_decorator
    from cuthbertlib.resampling.autodiff import stop_gradient_decorator

    resampling = systematic.resampling
    if differentiable:
        resampling = stop_gradient_decorator(resampling)
    if adaptive:
        resampling = ess_decorator(resampling, 0.5)

    def run(key: jax.Array, model: StochasticVolatility, y: jax.Array) -> jax.Array:
        t = jnp.int32(1)
        algorithm = build_filter(
            model.sample_initial,
            lambda key, x, _: model.sample_transition(key, x, t),
            lambda _, x, y: model.log_observation(y, x, t),
            num_particles,
            resampling,
        )
        first, later = jax.random.split(key)
        states = run_filter(algorithm, y, algorithm.init_prepare(key=first), key=later)
        return states.log_normalizing_constant[-1]

    return run


FILTERS = {"smcjax": ours, "smcx": smcx, "cuthbert": cuthbert}


def installed_peers(report: Report) -> list[str]:
    """The peers that can run here; the report notes the others."""
    return [name for name in ("smcx", "cuthbert") if optional_peer(name, report)]

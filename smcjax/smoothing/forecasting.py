"""Forecasts from a filter's last particles, or from a posterior's draws."""

import functools
from collections.abc import Callable
from dataclasses import KW_ONLY, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from smcjax.annotations import Key, PyTree
from smcjax.collapse import Weighted
from smcjax.inputs import as_key, as_partial, concrete, require_between, require_count
from smcjax.keys import draw_seeds, key_at, with_generator
from smcjax.mcmc.particle_posterior import ParticlePosterior
from smcjax.mcmc.posterior import Posterior
from smcjax.model import Model
from smcjax.model_checks import promote
from smcjax.partition import Packed
from smcjax.printing import Printable, Summary, shapes
from smcjax.pytrees import any_element, pytree, take
from smcjax.samplers.results import SMC2Result
from smcjax.sequential.adapters import Bootstrap, state_space_model
from smcjax.sequential.results import Start, WeightedStreams, as_streams
from smcjax.sequential.simulation import Simulation, as_simulator, simulate_step
from smcjax.status import Checked, Status, first_failure, warn_if_failed
from smcjax.weights.resampling import resample


@pytree
class Forecast(Weighted, Printable):
    """Equally weighted future paths.

    Attributes:
        states, observations: Both of shape (steps, paths, ...).
        status, failed_at: The filter's failure, or else the first t at which a draw was NaN
            (`MODEL_NAN`) or infinite (`OVERFLOW`).
        collapsed_at: The first step at which the filter's weights collapsed, or -1.

    >>> import jax, smcjax
    >>> model = smcjax.models.StochasticVolatility(mu=-1.0, phi=0.9, sigma=0.2)
    >>> result = smcjax.particle_filter(jax.random.key(0), model, [0.3, -0.5, 1.2], 100)
    >>> low, high = smcjax.forecast(jax.random.key(1), model, result, 5).interval(0.9)
    >>> low.shape
    (5,)
    """

    states: PyTree
    observations: PyTree
    status: jax.Array
    failed_at: jax.Array
    _: KW_ONLY
    collapsed_at: jax.Array | int = -1

    def interval(self, probability: float = 0.95) -> tuple[PyTree, PyTree]:
        """The ends, each of shape (steps, ...), of the central predictive interval of y."""
        require_between("probability", probability, 0, 1)
        tail, paths = (1 - probability) / 2, self.status.ndim + 1

        def end(level: float, method: str) -> PyTree:
            quantile = functools.partial(jnp.quantile, q=level, axis=paths, method=method)
            return jax.tree.map(quantile, self.observations)

        return end(tail, "lower"), end(1 - tail, "higher")

    def _summary(self) -> Summary:
        batch = self.status.shape
        steps, paths = jax.tree.leaves(self.states)[0].shape[len(batch) :][:2]
        facts = {"states": f"shape {shapes(self.states)}"}
        facts["observations"] = f"shape {shapes(self.observations)}"
        return Summary(f"Forecast: {steps} steps, {paths} paths", facts | self._health())


def forecast(
    key: Key,
    model: Model | Callable[[PyTree], Model],
    result: Start | ParticlePosterior | SMC2Result,
    num_steps: int,
    *,
    num_paths: int | None = None,
) -> Forecast:
    """Draw x and y at t = T, ..., T + num_steps - 1 given the T observations that were filtered.

    From a posterior, each path has parameters of its own and starts from the state that was drawn
    with them, so the forecast includes their uncertainty.

    Args:
        key: A random key.
        model: The model that was filtered, or with a posterior its `build_model`. It needs
            `sample_observation`, and covariates that reach to the end of the forecast.
        result: A sampler's result, the state of an online filter, `WeightedStreams`, or the
            posterior from `pmmh`, `particle_gibbs` or `smc2`.
        num_steps: How far to look ahead.
        num_paths: How many paths to draw; by default as many as there are particles or draws.

    >>> import smcjax
    >>> model = smcjax.models.StochasticVolatility(mu=-1.0, phi=0.9, sigma=0.2)
    >>> result = smcjax.particle_filter(jax.random.key(0), model, [0.3, -0.5, 1.2], 1000)
    >>> forecast(jax.random.key(1), model, result, 10).observations.shape
    (10, 1000)
    """
    length = require_count("num_steps", num_steps)
    if isinstance(result, Posterior):
        build, params, streams, ending = _from_posterior(model, result)
    elif isinstance(result, SMC2Result):
        build, params = _as_builder(model), jax.tree.map(jnp.asarray, result.particles)
        streams = as_streams("result", replace(result, particles=result.states))
        ending = result.status, result.failed_at, result.collapsed_at
    else:
        build, params, streams = (
            Partial(_same_model, Packed.of(model)),
            None,
            as_streams("result", result),
        )
        ending = Status.OK.value, -1, getattr(result, "collapsed_at", -1)
        if isinstance(result, Checked):
            ending = result.status, result.failed_at, ending[2]
    seen = concrete(streams.seen)
    first = model if params is None else build(take(params, 0))
    as_simulator(first, "forecast", length + (0 if seen is None else int(seen)))  # type: ignore[arg-type]
    count = len(streams.log_weights) if num_paths is None else require_count("num_paths", num_paths)
    choice_key, path_key = jax.random.split(as_key(key))
    # The draws of a chain are in order, so evenly spaced ones are the least alike.
    chosen = resample(
        choice_key, streams.log_weights, "multinomial" if params is None else "systematic", count
    )
    starts = take((params, streams.particles), chosen)
    future = _forecast(path_key, Packed.of(build), *starts, streams.seen, ending[:2], length)
    future = replace(future, collapsed_at=jnp.int32(ending[2]))
    warn_if_failed(future)
    return future


def _same_model(packed: Packed, _: None) -> Model:
    return packed.unpack()


def _as_builder(build_model: Model | Callable[[PyTree], Model]) -> Partial:
    if isinstance(build_model, Model):
        raise ValueError(
            "A posterior is forecast with the function that builds the model from parameters, as "
            f"its sampler took it; got a {type(build_model).__name__}."
        )
    return as_partial("model", build_model, "of params")


def _from_posterior(
    build_model: Model | Callable[[PyTree], Model], posterior: Posterior
) -> tuple[Partial, PyTree, WeightedStreams, tuple[ArrayLike, ArrayLike, ArrayLike]]:
    """The draws of all chains as weighted streams, and the first failure and collapse."""
    build = _as_builder(build_model)
    if not isinstance(posterior, ParticlePosterior) or posterior.last_states is None:
        raise ValueError(
            "This posterior holds no states to go on from. pmmh keeps them for one series and a "
            "model that defines sample_observation. For a panel, filter one series at draws of "
            "the parameters and forecast those results. For cubs, use smcjax.dglm.forecast."
        )
    if jnp.ndim(posterior.status) > 1:
        raise ValueError("This is a batch of posteriors: pick one, or use jax.vmap.")
    if concrete(posterior.status) is not None:
        posterior.check()
        if not np.any(posterior.last_states.seen):
            raise ValueError("These draws were stored without their states. Run pmmh again.")
    draws = posterior.draws, posterior.last_states
    params, (states, seen) = jax.tree.map(lambda x: lax.collapse(jnp.asarray(x), 0, 2), draws)
    streams = WeightedStreams(states, jnp.where(seen > 0, 0.0, -jnp.inf), jnp.max(seen))
    chain = jnp.argmax(posterior.status)
    ending = posterior.status[chain], posterior.failed_at[chain], jnp.max(posterior.collapsed_at)
    return build, params, streams, ending


@functools.partial(jax.jit, static_argnames="length")
def _forecast(
    key: Key,
    build: Packed,
    params: PyTree,
    particles: PyTree,
    seen: jax.Array,
    failure: tuple[jax.Array, jax.Array],
    length: int,
) -> Forecast:
    """Each path has a row of `particles`, and of `params` unless that is None."""
    seed, numbers = draw_seeds(key, 1)[0], jnp.arange(len(jax.tree.leaves(particles)[0]))

    def system_at(params: PyTree) -> Bootstrap:
        return Bootstrap(
            state_space_model(build.unpack()(params), "forecast", "sample_observation")
        )

    def advance(carry: tuple[PyTree, tuple], t: jax.Array) -> tuple[tuple, Simulation]:
        states, failure = carry

        def draw(generator: str) -> Simulation:
            def step(number: jax.Array, params: PyTree, x: PyTree) -> Simulation:
                return simulate_step(system_at(params), key_at(seed, t, number, generator), x, t)

            return jax.vmap(step)(numbers, params, states)

        drawn = with_generator("auto", draw)
        return (drawn.states, first_failure(failure[0], failure[1], _status_of(drawn), t)), drawn

    first = jax.eval_shape(lambda: system_at(take(params, 0)).init(jax.random.key(0)))
    start = promote(particles, first), tuple(jnp.int32(part) for part in failure)
    (_, failure), paths = lax.scan(advance, start, jnp.int32(seen) + jnp.arange(length, dtype="i4"))
    return Forecast(*paths, *failure)


def _status_of(drawn: Simulation) -> jax.Array:
    has_nan, has_infinity = any_element(jnp.isnan, drawn), any_element(jnp.isinf, drawn)
    return jnp.where(has_infinity, Status.OVERFLOW, jnp.where(has_nan, Status.MODEL_NAN, Status.OK))

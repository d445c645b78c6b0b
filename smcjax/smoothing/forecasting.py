"""Forecasts from a filter's last particles, or from a posterior's draws."""

import functools
from collections.abc import Callable
from dataclasses import KW_ONLY, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from smcjax.core.annotations import Key, PyTree
from smcjax.core.compiling import is_traced
from smcjax.core.errors import USE_FLOAT64, RunWarning, warn_caller
from smcjax.core.inputs import as_key, as_partial, concrete, require_between, require_count
from smcjax.core.keys import draw_seeds, key_at, with_generator
from smcjax.core.labels import Times, times_of, with_times
from smcjax.core.partition import Packed
from smcjax.core.printing import Printable, Summary, shapes
from smcjax.core.pytrees import any_element, is_key, pytree, take
from smcjax.core.refusals import without_derivative
from smcjax.core.status import Checked, Status, first_failure, warn_if_failed, with_cause
from smcjax.core.timeline import Spacing
from smcjax.diffusion.substeps import GridModel
from smcjax.model import Model, unwrap
from smcjax.model.checks import promote
from smcjax.sequential.adapters import Bootstrap, state_space_model
from smcjax.sequential.diagnosis import find_cause
from smcjax.sequential.origins import Centred, can_recentre, shift
from smcjax.sequential.precision import warn_if_too_coarse
from smcjax.sequential.results import ForecastStart, Start
from smcjax.sequential.simulation import (
    Simulation,
    as_simulator,
    centre_near,
    in_whole,
    simulate_step,
)
from smcjax.weights.collapse import Weighted
from smcjax.weights.resampling import resample

_NO_GRADIENT = (
    "This forecast cannot be differentiated: its paths start from particles drawn by weights that "
    "depend on the parameters, and a derivative would miss that. To hold the start fixed, pass "
    "jax.lax.stop_gradient(result)."
)
_WITH_STATES = "model.with_states(key, result) in place of the result"
# Nearer to zero, paths that all agree are taken to be of a part without noise.
_FAR_FROM_ZERO = 1e4


@pytree
class Forecast(Weighted, Printable):
    """Equally weighted future paths.

    Attributes:
        states, observations: Both of shape (steps, paths, ...).
        status, failed_at: The filter's failure, or else the first t at which a draw was NaN
            (`MODEL_NAN`) or infinite (`OVERFLOW`).
        collapsed_at: The first step at which the filter's weights collapsed, or -1.
        observation_times: Shape (steps,): the times of a model's grid, or else t = T, T + 1, ...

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
    observation_times: jax.Array | np.ndarray | None = None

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
    result: Start | Checked,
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
    streams, params, *failure, collapsed_at = ForecastStart.of(result)
    build = Partial(_same_model, Packed.of(model)) if params is None else _as_builder(model)
    seen = concrete(streams.seen)
    first = build(take(params, 0))
    refuse_mixture(first, "forecast", f"Pass the model itself, and {_WITH_STATES}")
    system = as_simulator(first, "forecast", length + (0 if seen is None else int(seen)))
    _require_states_of(system, streams.particles)
    count = len(streams.log_weights) if num_paths is None else require_count("num_paths", num_paths)
    choice_key, path_key = jax.random.split(as_key(key))
    # The draws of a chain are in order, so evenly spaced ones are the least alike.
    chosen = resample(
        choice_key, streams.log_weights, "multinomial" if params is None else "systematic", count
    )
    starts = take((params, streams.particles), chosen)
    future = _forecast(path_key, Packed.of(build), *starts, streams.seen, tuple(failure), length)
    paths = future.states, future.observations
    states, y = without_derivative(paths, streams.log_weights, _NO_GRADIENT)
    future = replace(future, states=states, observations=y, collapsed_at=jnp.int32(collapsed_at))
    future = replace(future, observation_times=_times(system, streams.seen, length))
    if concrete(future.status) and not concrete(failure[0]) and params is None:
        with_cause(future, find_cause(first, length, Status(int(future.status)), start=streams))
    warn_if_failed(future)
    if seen is None:
        return future
    if can_recentre(system):
        _warn_if_rounded(future)
    else:
        _check_precision(system, future, int(seen) + length)
    return with_times(future, _dates(system, times_of(result), int(seen), length))


def refuse_mixture(model: Model, call: str, remedy: str) -> None:
    """Refuse a system whose particles hold the law of a state, where `call` needs the state."""
    system = unwrap(model)
    if hasattr(inner := getattr(system, "model", None), "with_states"):
        raise ValueError(
            f"{call} takes a StateSpaceModel, got {type(system).__name__}: the collapsed() form of "
            f"{type(inner).__name__}, whose particles are normal laws and not states. {remedy}."
        )


def _require_states_of(system: Bootstrap, particles: PyTree) -> None:
    own = _first_state.eval_shape(Packed.of(system))
    if len({jax.tree.structure(own), jax.tree.structure(particles)}) > 1:
        name, remedy = type(system.model).__name__, "Pass the model that was filtered"
        if hasattr(system.model, "with_states"):
            remedy = f"After a filter of model.collapsed(), pass {_WITH_STATES}"
        raise ValueError(f"The particles of result are not states of this {name}. {remedy}.")


@jax.jit
def _first_state(system: Packed) -> PyTree:
    return system.unpack().model.sample_initial(jax.random.key(0))


def _times(system: Bootstrap, seen: jax.Array | int, length: int) -> jax.Array | np.ndarray:
    """In NumPy where they are known, which keeps a grid's float64 and compiles nothing."""
    table = system.model.grid.nodes if isinstance(system.model, GridModel) else None
    xp: Any = jnp if is_traced((seen, table)) else np
    steps = xp.asarray(seen, np.int32) + np.arange(length, dtype=np.int32)
    return steps if table is None else xp.asarray(table)[steps, -1]


def _dates(system: Bootstrap, past: Times | None, seen: int, length: int) -> Times | None:
    """The dates of y carried on at their spacing, unless the model's grid changes its own."""
    if past is None:
        return None
    if isinstance(system.model, GridModel):
        times = concrete(_times(system, 0, seen + length))
        if past.index is None or past.index.dtype.kind in "iuf":
            return None
        if times is None or len(times) < 3 or Spacing.of(times).first_break is not None:
            return None
    return past.following(seen, length)


def _warn_if_rounded(future: Forecast) -> None:
    """Paths that were drawn about an origin may not fit once it is added."""
    for leaf in [] if is_traced(future) else jax.tree.leaves(future.observations):
        paths = np.asarray(leaf)
        if paths.dtype != np.float32 or paths.shape[1] < 2 or not np.isfinite(paths).all():
            continue
        size = np.abs(paths).max(axis=1)
        lost = (paths.std(axis=1, dtype=float) < np.spacing(size)) & (size > _FAR_FROM_ZERO)
        if lost.any():
            near = size[lost][0]
            message = (
                f"float32 cannot hold this forecast: it is near {near:.3g}, where floats are "
                f"{np.spacing(near):.2g} apart, so its bands are rounded away. Measure y from an "
                f"origin near that value, or {USE_FLOAT64}."
            )
            warn_caller(RunWarning(message))
            return


def _check_precision(system: Bootstrap, future: Forecast, seen: int) -> None:
    if not is_traced(future):
        y = jax.tree.map(lambda leaf: np.asarray(leaf)[:, 0], future.observations)
        last = jax.tree.map(
            lambda leaf: leaf[-1] if is_key(leaf) else np.asarray(leaf)[-1], future.states
        )
        warn_if_too_coarse(system, y, last, seen)


def _same_model(packed: Packed, _: None) -> Model:
    return packed.unpack()


def _as_builder(build_model: Model | Callable[[PyTree], Model]) -> Partial:
    if isinstance(build_model, Model):
        raise ValueError(
            "A posterior is forecast with the function that builds the model from parameters, as "
            f"its sampler took it; got a {type(build_model).__name__}."
        )
    return as_partial("model", build_model, "of params")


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

    first = system_at(take(params, 0))
    particles = promote(particles, jax.eval_shape(first.init, jax.random.key(0)))
    near, last = take(particles, 0), jnp.maximum(jnp.int32(seen) - 1, 0)
    centred, axis = None, None if params is None else 0
    if can_recentre(first):  # each model has an origin of its own, which is worked out once

        def centre(params: PyTree) -> Centred:
            return centre_near(system_at(params), near, last)

        centred = centre(None) if params is None else jax.vmap(centre)(params)
        particles = shift(particles, centred.origin, sign=-1)

    def advance(carry: tuple[PyTree, tuple], t: jax.Array) -> tuple[tuple, Simulation]:
        states, failure = carry

        def draw(generator: str) -> Simulation:
            def step(number: jax.Array, params: PyTree, x: PyTree, own: Any) -> Simulation:
                system = system_at(params) if own is None else own.system
                return simulate_step(system, key_at(seed, t, number, generator), x, t)

            return jax.vmap(step, (0, 0, 0, axis))(numbers, params, states, centred)

        drawn = with_generator("auto", draw)
        return (drawn.states, first_failure(failure[0], failure[1], _status_of(drawn), t)), drawn

    start = particles, tuple(jnp.int32(part) for part in failure)
    (_, failure), paths = lax.scan(advance, start, jnp.int32(seen) + jnp.arange(length, dtype="i4"))
    return Forecast(*(paths if centred is None else in_whole(paths, centred)), *failure)


def _status_of(drawn: Simulation) -> jax.Array:
    has_nan, has_infinity = any_element(jnp.isnan, drawn), any_element(jnp.isinf, drawn)
    return jnp.where(has_infinity, Status.OVERFLOW, jnp.where(has_nan, Status.MODEL_NAN, Status.OK))

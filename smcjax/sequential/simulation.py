"""Drawing states and observations from a state-space model."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from smcjax.core.annotations import Key, PyTree, Scalar
from smcjax.core.compiling import is_traced
from smcjax.core.errors import RunWarning, warn_caller
from smcjax.core.inputs import as_key, require_count
from smcjax.core.partition import Packed
from smcjax.core.printing import Summary, shapes, summary_of
from smcjax.core.pytrees import pytree
from smcjax.core.status import Status
from smcjax.model import DynamicSystem, Model, StateSpaceModel, Step, Wrapper, unwrap
from smcjax.model.checks import TrialStep, inspect_step
from smcjax.sequential.adapters import Bootstrap, state_space_model
from smcjax.sequential.diagnosis import find_cause
from smcjax.sequential.faults import cells
from smcjax.sequential.gradients.guard import refusing_wrong_gradients
from smcjax.sequential.origins import Centred, can_recentre, centre, shift
from smcjax.sequential.precision import warn_if_too_coarse


class Simulation(NamedTuple):
    """The hidden states and the observations, each with time first."""

    states: PyTree
    observations: PyTree

    def __repr__(self) -> str:
        return summary_of(self).text()

    def _repr_html_(self) -> str:
        return summary_of(self).html()

    def _summary(self) -> Summary:
        return Summary("Simulation", {k: f"shape {shapes(v)}" for k, v in self._asdict().items()})


def simulate(key: Key, model: StateSpaceModel, num_steps: int) -> Simulation:
    """Draw x[0..T-1] and y[0..T-1] from a model that has `sample_observation`.

    If the model gives NaN, a `RunWarning` outside `jit` says where and why.

    >>> from smcjax.models import StochasticVolatility
    >>> model = StochasticVolatility(mu=-1.0, phi=0.9, sigma=0.2)
    >>> states, y = simulate(jax.random.key(0), model, 50)
    >>> y.shape
    (50,)
    """
    length = require_count("num_steps", num_steps)
    system = as_simulator(model, "simulate", length)
    drawn = _simulate(as_key(key), Packed.of(system), length)
    if not is_traced(drawn) and (failure := _describe_nan(drawn, model, length)):
        warn_caller(RunWarning(failure))
    elif not can_recentre(system):
        warn_if_too_coarse(system, drawn.observations, drawn.states)
    return drawn


def _describe_nan(drawn: Simulation, model: Model, length: int) -> str | None:
    """Some NaN among the observations may be meant, as missing ones."""
    found = {"x": next(cells(drawn.states, np.isnan), None)}
    found["y"] = next(cells(drawn.observations, np.isnan), None)
    name, cell = next(((name, cell) for name, cell in found.items() if cell), ("", None))
    # The library's own models check their parameters, and pad observations with NaN.
    if cell is None or (name == "y" and type(unwrap(model)).__module__.startswith("smcjax.")):
        return None
    cause = find_cause(model, length, Status.MODEL_NAN)
    is_seen = next(cells(drawn.observations, np.isfinite), None) is not None
    if cause is None and name == "y" and is_seen:
        return None
    where = f"{cell._replace(place=cell.place[1:]).name(name)} at step {cell.place[0]}"
    return f"The simulation gave NaN in {where}: {cause or Status.MODEL_NAN.message}."


def as_simulator(model: Model, purpose: str, length: int) -> Bootstrap:
    """The system for `simulate_step`, checked for steps up to t = length - 1."""
    system = Bootstrap(state_space_model(model, purpose, "sample_observation"))
    system.validate(None)
    inspect_step(_trial_step, system, None).coverage.require(length)
    return refusing_wrong_gradients(_Unweighed(system), None)[0].system  # type: ignore[attr-defined]


@pytree
class _Unweighed(Wrapper):
    """The draws of the states alone, for the gradient guard to read."""

    system: Bootstrap

    def extend(self, key: Key, stream: PyTree, y: None, t: Scalar) -> Step:
        return Step(self.system.from_prior(key, stream, t), 0.0)


def simulate_step(system: Bootstrap, key: Key, x: PyTree, t: Scalar) -> Simulation:
    """Draw x[t] and y[t]. At t = 0, `x` is x[0] already."""
    state_key, observation_key = jax.random.split(key)
    x = system.from_prior(state_key, x, t)
    return Simulation(x, system.model.sample_observation(observation_key, x, t))


def centre_near(system: Bootstrap, x: PyTree, t: Scalar) -> Centred:
    """The system about the origin that its model would choose for an observation of `x`."""
    if not can_recentre(system):
        return Centred(system)
    y = lax.stop_gradient(system.model.sample_observation(jax.random.key(0), x, t))
    return centre(system, jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), y))


def in_whole(drawn: Simulation, centred: Centred) -> Simulation:
    """Draws of the centred system, in the model's own coordinates."""
    states, observations = drawn
    return Simulation(shift(states, centred.origin), shift(observations, centred.data_origin))


@functools.partial(jax.jit, static_argnames="length")
def _simulate(key: Key, packed: Packed, length: int) -> Simulation:
    first_key, later_key = jax.random.split(key)
    given = packed.unpack()
    centred = centre_near(given, given.init(jax.random.clone(first_key)), jnp.int32(0))
    system: Any = centred.system

    def advance(x: PyTree, t: Scalar) -> tuple[PyTree, Simulation]:
        drawn = simulate_step(system, jax.random.fold_in(later_key, t), x, t)
        return drawn.states, drawn

    times = jnp.arange(length, dtype=jnp.int32)
    return in_whole(lax.scan(advance, system.init(first_key), times)[1], centred)


def _trial_step(system: DynamicSystem, key: Key, x: PyTree, _: None, t: Scalar) -> TrialStep:
    assert isinstance(system, Bootstrap)
    return TrialStep(*simulate_step(system, key, x, t))

"""Whole numbers of individuals that move between compartments at given rates."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from smcjax.core.annotations import Key
from smcjax.diffusion.grid import EulerStep
from smcjax.diffusion.substeps import SubstepModel
from smcjax.diffusion.sums import round_fairly, rounding_error
from smcjax.random.continuous import unit_gamma_from
from smcjax.random.quantiles import num_gamma_uniforms
from smcjax.random.routes import arrival_route, competing_routes, draw_routes
from smcjax.random.uniforms import Uniform, seed_of, uniforms_at

Counts: TypeAlias = dict[str, jax.Array]


class Flow(NamedTuple):
    """A route between two compartments of a `CompartmentModel`.

    Attributes:
        source: The compartment that it leaves, or None for arrivals such as births.
        target: The compartment that it enters, or None for departures such as deaths.
        rate: The rate for each individual in `source`; for arrivals, the rate in all.
        counter: The name of a part of the state that counts who took this route since the last
            observation time. Several flows may share one.
        noise: If given, the rate is multiplied by gamma white noise of this intensity: in a step
            of size h, by a gamma variable with mean 1 and variance noise² / h.

    >>> Flow("infected", "recovered", 0.5, counter="cases").noise is None
    True
    """

    source: str | None
    target: str | None
    rate: ArrayLike
    counter: str | None = None
    noise: ArrayLike | None = None


class CompartmentModel(SubstepModel):
    """A stochastic compartment model, declared by its flows.

    Subclass it as a pytree with a field `grid`, from `time_grid`, and define `sample_start`,
    `flows` and `log_observation`. The state is a dict of counts. `sample_start` gives the
    compartments, which are rounded to whole numbers, and the flows' counters are added to them.
    All are scalars, or all are arrays of one shape, as for age groups.

    Within a step the rates are held at their values at its start. The flows out of a compartment
    compete as in `smcjax.random.euler_multinomial`, so that no count falls below 0, and arrivals
    are Poisson. A negative rate fails the run with `Status.MODEL_NAN`.

    >>> import smcjax
    >>> @smcjax.pytree
    ... class SIR(smcjax.CompartmentModel):
    ...     grid: smcjax.TimeGrid
    ...     contact: float
    ...     def sample_start(self, key):
    ...         return {"S": 990, "I": 10}
    ...     def flows(self, x, step):
    ...         return [
    ...             smcjax.Flow("S", "I", self.contact * x["I"] / 1000, counter="cases"),
    ...             smcjax.Flow("I", None, 0.5),
    ...         ]
    ...     def log_observation(self, y, x, t):
    ...         return smcjax.stats.poisson_logpmf(y, x["cases"])
    >>> model = SIR(smcjax.time_grid([1, 2, 3], start=0, max_step=0.25), contact=1.0)
    >>> sorted(smcjax.particle_filter(jax.random.key(0), model, [11, 17, 26], 500).particles)
    ['I', 'S', 'cases']
    """

    def flows(self, x: Counts, step: EulerStep) -> Sequence[Flow]:
        """The routes, with their rates in the state `x` at `step.time` and `step.covariates`.

        A counter in `x` holds its count since the last observation.
        """
        raise self._lacks("flows(x, step)")

    def sample_step(self, key: Key, x: Counts, step: EulerStep) -> Counts:
        flows = self._checked_flows(x, step)
        changes: Counts = {}
        for flow, count in zip(flows, _draw_counts(key, flows, x, step.size), strict=True):
            for name, change in (flow.source, -count), (flow.target, count), (flow.counter, count):
                if name is not None:
                    changes[name] = changes[name] + change if name in changes else change
        # Past 2^24 in float32, a plain sum would lose the few who leave in a step.
        return x | {
            name: round_fairly(x[name] + change, rounding_error(x[name], change), step.number)
            for name, change in changes.items()
        }

    def _prepare_start(self, x: Counts, step: EulerStep) -> Counts:
        if not isinstance(x, dict):
            raise ValueError(
                "sample_start must return a dict of the compartments' sizes, such as "
                f"{{'S': 990, 'I': 10}}, got {type(x).__name__}."
            )
        x = {name: jnp.asarray(size, float) for name, size in x.items()}
        x = self._with_counters_in_use(x, step)
        flows = self._checked_flows(x, step)
        names = _compartments(flows)
        for name in names:
            # The derivative is kept, so that `fit` sees which parameters set the start.
            whole = x[name] + lax.stop_gradient(jnp.round(x[name]) - x[name])
            x[name] = jnp.where(whole >= 0, whole, jnp.nan)
        return x | {flow.counter: jnp.zeros_like(x[names[0]]) for flow in flows if flow.counter}

    def _with_counters_in_use(self, x: Counts, step: EulerStep) -> Counts:
        """`x` with the counters that `flows` reads, which are not known until it has returned."""
        read: Counts = {}
        while True:  # each turn adds a name
            try:
                flows = self.flows(x | read, step)
                break
            except KeyError as error:
                name = error.args[0] if error.args else None
                if not x or not isinstance(name, str) or name in x | read:
                    raise
                read[name] = jnp.zeros_like(max(x.values(), key=jnp.ndim))
        for name in read:
            if all(getattr(flow, "counter", None) != name for flow in flows):
                raise ValueError(
                    f"flows reads x[{name!r}], but sample_start gives only {sorted(x)}, and no "
                    "flow has that counter. Add it there, or check its spelling."
                )
        return x | read

    def _reset(self, x: Counts, step: EulerStep) -> Counts:
        counters = [flow.counter for flow in self.flows(x, step) if flow.counter]
        return super()._reset(x | {name: jnp.zeros_like(x[name]) for name in counters}, step)

    def _checked_flows(self, x: Counts, step: EulerStep) -> list[Flow]:
        flows = self.flows(x, step)
        if not isinstance(flows, Sequence) or {type(flow) for flow in flows} != {Flow}:
            raise ValueError(f"flows must return a list of smcjax.Flow, got {flows!r}.")
        names = _compartments(flows)
        if unknown := [name for name in names if name not in x]:
            raise ValueError(
                f"A flow names the compartment {unknown[0]!r}, but sample_start gives only "
                f"{sorted(x)}. Add it there, or write None for one that is not tracked."
            )
        shapes = {name: jnp.shape(x[name]) for name in names}
        if len(set(shapes.values())) > 1:
            raise ValueError(f"The compartments must all have one shape, got {shapes}.")
        for flow in flows:
            route = f"The flow from {flow.source!r} to {flow.target!r}"
            if flow.source == flow.target:
                raise ValueError(f"{route} goes nowhere: its two ends must differ.")
            if flow.counter in names:
                raise ValueError(
                    f"{route} has the counter {flow.counter!r}, which is a compartment. A counter "
                    "restarts at each observation, so give it a name of its own."
                )
            shape = shapes[names[0]]
            for given in jnp.shape(flow.rate), jnp.shape(0 if flow.noise is None else flow.noise):
                if jnp.broadcast_shapes(given, shape) != shape:
                    raise ValueError(
                        f"{route} has a rate or noise of shape {given}, but the compartments have "
                        f"shape {shape}."
                    )
        return list(flows)


def _compartments(flows: Sequence[Flow]) -> list[str]:
    ends = (name for flow in flows for name in (flow.source, flow.target) if name is not None)
    return list(dict.fromkeys(ends))


def _draw_counts(key: Key, flows: list[Flow], x: Counts, size: jax.Array) -> list[jax.Array]:
    """How many take each route in one step."""
    like = x[_compartments(flows)[0]]
    for_noise = num_gamma_uniforms(like.dtype) * sum(flow.noise is not None for flow in flows)
    seed = seed_of(key)
    uniforms = iter(uniforms_at(seed, 1, for_noise, like.shape, like.dtype))
    rates = [_rate_in_step(uniforms, flow, size, like) for flow in flows]
    routes, order = [], []
    for source in dict.fromkeys(flow.source for flow in flows):
        members = [j for j, flow in enumerate(flows) if flow.source == source]
        order += members
        if source is None:
            routes += [arrival_route(rates[j] * size) for j in members]
        else:
            routes += competing_routes(x[source], [rates[j] for j in members], size)
    counts = draw_routes(seed, routes)
    return [counts[order.index(j)] for j in range(len(flows))]


def _rate_in_step(
    uniforms: Iterator[Uniform], flow: Flow, size: jax.Array, like: jax.Array
) -> jax.Array:
    def spread(value: ArrayLike) -> jax.Array:
        return jnp.broadcast_to(jnp.asarray(value, like.dtype), like.shape)

    if flow.noise is None:
        return spread(flow.rate)
    own, noise = list(islice(uniforms, num_gamma_uniforms(like.dtype))), spread(flow.noise)
    factor = unit_gamma_from(own, size / noise**2)
    return jnp.where(noise >= 0, spread(flow.rate) * factor, jnp.nan)

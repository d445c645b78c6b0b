"""Smoothing by backward simulation, in time linear in the number of particles."""

from dataclasses import KW_ONLY, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from smcjax.core import metropolis
from smcjax.core.annotations import Key, PyTree, Seed, Series
from smcjax.core.compiling import light_jit
from smcjax.core.inputs import as_key, concrete, require_count
from smcjax.core.keys import draw_seeds, key_at, split
from smcjax.core.labels import dates_of, with_times
from smcjax.core.loop import Progress, half_of, run_loop
from smcjax.core.options import keyword_only, require_known, without_idle
from smcjax.core.philox import multiply_high
from smcjax.core.printing import Printable, Summary, shapes
from smcjax.core.pytrees import mixed, pytree, select, static, take
from smcjax.core.refusals import without_derivative
from smcjax.core.status import Status, first_failure, warn_if_failed, with_cause
from smcjax.model import Model, StateSpaceModel
from smcjax.model.checks import explaining_traced_values, require_scalar
from smcjax.sequential.adapters import adapter_of, state_space_model
from smcjax.sequential.diagnosis import explained
from smcjax.sequential.engine import Engine
from smcjax.sequential.filter import ParticleFilter
from smcjax.sequential.origins import shift
from smcjax.sequential.prepare import prepare
from smcjax.sequential.records import History, history
from smcjax.sequential.results import FilterResult
from smcjax.smoothing.forecasting import refuse_mixture
from smcjax.weights.collapse import Weighted, first_collapse, has_collapsed
from smcjax.weights.reductions import totals
from smcjax.weights.resampling import draw_ancestors

_NO_GRADIENT = (
    "The paths of smooth cannot be differentiated: they are drawn by weights that depend on the "
    "parameters, and a derivative would miss that. Differentiate smcjax.log_likelihood, or a "
    "weighted mean from particle_filter, or pass the paths through jax.lax.stop_gradient."
)
_BAD_DENSITY = (
    "log_transition returned NaN, or gave no chance to the moves that sample_transition made. "
    "smcjax.check_model(key, model, y) tests one against the other. A transition with a noiseless "
    "part, as from a singular covariance, has no density: then filter with "
    "record=smcjax.delayed(lag), or with smcjax.history() for smcjax.trace_paths"
)


@pytree
class SmoothingResult(Weighted, Printable):
    """The result of `smooth`.

    Attributes:
        paths: Equally weighted draws of x[0..T-1] given all of y, shape (T, paths, ...).
        move_rates: The share of the paths that left their line of ancestors at each step, shape
            (T,); 0 at the last. Near 0 throughout, the paths are no better than `trace_paths`.
        log_likelihood: The filter's estimate.
        status, failed_at: Those of the filter, or else `MODEL_NAN` where `log_transition` failed.
        collapsed_at: The first step at which the filter's weights collapsed, or else at which the
            paths merge into a few, or -1.

    >>> import jax, smcjax
    >>> model = smcjax.models.StochasticVolatility(mu=-1.0, phi=0.9, sigma=0.2)
    >>> smcjax.smooth(jax.random.key(0), model, [0.3, -0.5, 1.2], 100).paths.mean(axis=1).shape
    (3,)
    """

    paths: PyTree
    move_rates: jax.Array
    log_likelihood: jax.Array
    status: jax.Array
    failed_at: jax.Array
    _: KW_ONLY
    collapsed_at: jax.Array | int = -1

    def _remedy(self, step: int) -> str:
        return f"{super()._remedy(step)} If the filter alone is sound, raise num_moves."

    def _summary(self) -> Summary:
        facts = {"paths": f"shape {shapes(self.paths)}"}
        if not self.status.ndim:
            facts["log likelihood"] = f"{self.log_likelihood:.3f}"
            facts["moved"] = f"{np.mean(self.move_rates):.0%} of the paths at a step"
        title = f"SmoothingResult: {self.move_rates.shape[-1]} observations"
        return Summary(title, facts | self._health())


def smooth(
    key: Key,
    model: Model,
    y: Series,
    num_particles: int,
    *,
    num_paths: int | None = None,
    num_moves: int = 2,
    progress: Progress | None = None,
    **options: Any,
) -> SmoothingResult:
    """Draw whole paths of the state given all the data, for a model with `log_transition`.

    After filtering, each path is built backwards. Given x[t+1], particle i of step t has the
    probability W[t, i] p(x[t+1] | x[t, i]), up to a constant. Computing all N of those for each
    path would cost N². Instead the path starts at its own ancestor, which already has that law,
    and takes Metropolis steps with proposals drawn by W[t]. Time and memory are O(T N).

    Args:
        key, model, y, num_particles: As for `particle_filter`. The model is a `StateSpaceModel`,
            or one under `guided` or `auxiliary`.
        num_paths: How many paths to draw; N by default.
        num_moves: Metropolis steps for each path and time. Any number is consistent, and more
            give more varied paths where the transition is narrow.
        progress: Called with (steps done, 2 T) during the run; not inside `jit`.
        **options: Those of the filter, such as `resampler` and `schedule`.

    >>> from smcjax.models import StochasticVolatility
    >>> model = StochasticVolatility(mu=-1.0, phi=0.9, sigma=0.2)
    >>> smooth(jax.random.key(0), model, [0.3, -0.5, 1.2], 1000, num_paths=50).paths.shape
    (3, 50)
    """
    filter_key, backward_key = split(as_key(key))
    refuse_mixture(model, "smooth", "Call model.smooth(key, y, num_particles) on the model itself")
    state_space_model(model, "smooth", "log_transition")
    options = without_idle("smooth", options, ["standard_error"], "which reports no errors")
    known = set(keyword_only(ParticleFilter.of)) - {"record", "standard_error"}
    require_known("smooth", options, known, "the filter")
    sampler = ParticleFilter.of(model, num_particles, record=history(), **options)
    count = sampler.num_particles if num_paths is None else require_count("num_paths", num_paths)
    moves = require_count("num_moves", num_moves)

    prepared = prepare(model, y)
    if (adapter := adapter_of(prepared.system)) is None:
        raise ValueError(
            "smooth needs particles that follow the model's transition, which a move breaks. Pass "
            "the model without with_moves or a wrapper of your own."
        )

    # Both passes work about the origin, which is added to the paths at the end.
    engine = Engine.of(sampler, prepared.without_origin())
    filtered = engine.run(filter_key, None, half_of(progress, 0))
    plan = _Plan(adapter.model, filtered.records, moves)
    with explaining_traced_values(model):
        first = _first_paths(backward_key, filtered.records, count)
        _, rows = run_loop(Partial(_step_back, plan), first, prepared.length, half_of(progress, 1))
    result = _collect(replace(filtered, records=None), rows, prepared.origin)
    paths = without_derivative(result.paths, result.log_likelihood, _NO_GRADIENT)
    result = replace(result, paths=paths)
    # Where the filter ran to its end, the fault is that of the transition's density.
    if concrete(result.status) and not concrete(filtered.status):
        with_cause(result, _BAD_DENSITY)
        warn_if_failed(with_times(result, dates_of(y)))
    else:
        warn_if_failed(explained(result, model, y))
    return result


@pytree
class _Plan:
    model: StateSpaceModel = mixed()
    history: History
    num_moves: int = static()


class _Paths(NamedTuple):
    """The paths' states at step t + 1, their ancestors at step t, and the seed of all moves."""

    states: PyTree
    ancestors: jax.Array
    seed: Seed


class _Row(NamedTuple):
    """The paths at step t, and how their choice went."""

    states: PyTree
    num_moved: jax.Array
    undefined: jax.Array
    concentration: jax.Array  # 1 over the effective number of particles that they pass through


def _first_paths(key: Key, history: History, count: int) -> _Paths:
    """Stand-ins for the step after the last."""
    states = jax.tree.map(lambda x: np.zeros((count, *x.shape[2:]), x.dtype), history.particles)
    return _Paths(states, np.zeros(count, np.int32), _seed(key))  # type: ignore[arg-type]


@light_jit
def _seed(key: Key) -> Seed:
    return draw_seeds(key, 1)[0]


def _step_back(plan: _Plan, paths: _Paths, index: jax.Array) -> tuple[_Paths, _Row]:
    """At the last step every rival is accepted, which draws the ends of the paths by weight."""
    (length, size), count = plan.history.log_weights.shape, len(paths.ancestors)
    t, is_last = length - 1 - index, index == 0
    now = take(plan.history, t)

    def log_densities(parents: jax.Array) -> jax.Array:
        def one(x_next: PyTree, x: PyTree) -> jax.Array:
            value = plan.model.log_transition(x_next, x, jnp.clip(t + 1, 1, max(length - 1, 1)))
            require_scalar("log_transition", value)
            return jnp.where(is_last, 0.0, jnp.asarray(value, float))

        return jax.vmap(one)(paths.states, take(now.particles, parents))

    def move(turn: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        parents, current, highest = carry
        # One draw serves two purposes, since each call of the generator is slow to compile.
        picks, levels = jax.random.bits(key_at(paths.seed, t, 2 * turn), (2, count), "u4")
        # A uniform pick from a systematic sample is a draw by weight that needs no search.
        pool_key = key_at(paths.seed, t, 2 * turn + 1)
        pool = draw_ancestors(pool_key, now.log_weights, "systematic", size, scaled=True)
        rivals = take(pool, multiply_high(picks, jnp.uint32(size)).astype(jnp.int32))
        proposed = log_densities(rivals)
        uniforms = (levels >> 8).astype(float) * 2.0**-24
        accepted = metropolis.accepts_at(uniforms, metropolis.log_ratio(proposed, current))
        parents, current = select(accepted, (rivals, proposed), (parents, current))
        return parents, current, jnp.maximum(highest, proposed)

    own = log_densities(paths.ancestors)
    start = paths.ancestors, own, own
    chosen, _, highest = lax.fori_loop(jnp.int32(0), jnp.int32(plan.num_moves), move, start)
    visits = jnp.zeros(size, float).at[chosen].add(1.0, mode="promise_in_bounds")
    moved, undefined, possible, pairs = totals(
        (chosen != paths.ancestors) & ~is_last,
        ~(highest < jnp.inf),
        own > -jnp.inf,
        take(visits, chosen),
    )
    states, ancestors = take((now.particles, now.ancestors), chosen)
    # If no path can follow from its own ancestor, the density is not that of the sampler.
    row = _Row(states, moved, (undefined > 0) | (possible == 0), pairs / count**2)
    return _Paths(states, ancestors, paths.seed), row


@light_jit
def _collect(filtered: FilterResult, rows: _Row, origin: PyTree) -> SmoothingResult:
    paths, num_moved, undefined, concentration = jax.tree.map(lambda leaf: leaf[::-1], rows)
    count = jax.tree.leaves(paths)[0].shape[1]
    outcome = jnp.where(undefined.any(), Status.MODEL_NAN, Status.OK)
    failure = first_failure(filtered.status, filtered.failed_at, outcome, jnp.argmax(undefined) + 1)
    merged = has_collapsed(1 / concentration, min(count, len(filtered.log_weights)))
    collapsed_at = first_collapse(filtered.collapsed_at, merged.any(), jnp.argmax(merged))
    return SmoothingResult(
        shift(paths, origin),
        num_moved / count,
        filtered.log_likelihood,
        *failure,
        collapsed_at=collapsed_at,
    )

"""Particle marginal Metropolis-Hastings."""

import functools
import warnings
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from smcjax.annotations import Key, PyTree, Scalar, Series
from smcjax.errors import RunWarning
from smcjax.inference.likelihood import Likelihood, usual_collapse
from smcjax.inference.objective import Objective, Run, num_units_of
from smcjax.inference.panels import Panel, PanelModel
from smcjax.inference.parameters import Bounds
from smcjax.inference.samplers import Estimated, Sampler
from smcjax.inference.scales import describe_rounding, measure_scales
from smcjax.inputs import as_key, concrete, require_count
from smcjax.loop import Checkpoint, Progress, run_loop
from smcjax.mcmc import warn_if_not_mixed
from smcjax.mcmc.particle_posterior import LastStates, ParticlePosterior
from smcjax.mcmc.random_walk import RandomWalk
from smcjax.migration import StoredState, migrating
from smcjax.model import defines, unwrap
from smcjax.parameters.space import Space
from smcjax.pytrees import leaf_name, pytree, select, static, take
from smcjax.sequential.filter_runs import particle_filter
from smcjax.sequential.records import history, trace_paths
from smcjax.sequential.results import WeightedStreams
from smcjax.sequential.streams import shift
from smcjax.status import warn_if_failed

# `RandomWalk.around` starts with steps of a twentieth of the sizes that it is given.
_SIZE_OVER_SCALE = 20.0


def pmmh(
    key: Key,
    build_model: Callable[..., PanelModel],
    log_prior: Callable[[PyTree], ArrayLike] | PyTree,
    params: PyTree,
    y: Series | Panel,
    num_particles: int,
    num_samples: int,
    *,
    num_warmup: int = 500,
    num_chains: int = 4,
    bounds: Bounds | None = None,
    fixed: Iterable[str] = (),
    sampler: Sampler = particle_filter,
    progress: Progress | None = None,
    checkpoint: Checkpoint | None = None,
    per_unit: Iterable[str] = (),
    keep_paths: bool = False,
    **options: PyTree,
) -> ParticlePosterior:
    """Sample the posterior of the parameters, with an estimate in place of the likelihood.

    A random walk is accepted with probability min(1, p̂(y | θ') p(θ') / (p̂(y | θ) p(θ))), where
    the current point keeps its estimate. An unbiased p̂ makes the draws exact for any N, which
    decides only how well they mix: see `choose_num_particles`. The walk adapts during warm-up and
    is fixed after it. A proposal of zero prior or likelihood is rejected. So is one at which the
    prior or the model gives NaN, with a warning.

    Args:
        key, build_model, params, y, num_particles, bounds, fixed, per_unit: As for `fit`. Every
            chain starts at `params`, and bounded parameters walk on a log or logit scale.
        log_prior: A prior of `smcjax.priors` or NumPyro, or a dict of them laid out like `params`,
            whose supports are bounds too. Or a function: the log density of `params` as they are,
            a scalar. Jacobians are added for you.
        num_samples: The draws to keep from each chain.
        num_warmup: The iterations before those.
        num_chains: How many chains run side by side.
        sampler: What estimates the likelihood: a function like `particle_filter`. A biased
            estimate, as under truncation or adaptive rejection control, is refused.
        progress: Called with (iterations done, iterations in all); not inside `jit` or `vmap`.
        checkpoint: A store from which an interrupted run goes on.
        keep_paths: Whether to draw a path of the states with each draw of the parameters.
        **options: Those of the sampler, such as `resampler` and `schedule`.

    Returns:
        A `Posterior` whose `draws` are laid out like `params`, with (chains, samples) in front,
        and which `forecast` takes. A chain fails if it has found no finite likelihood by its first
        draw. `paths` have shape (chains, samples, T, ...), with a panel's units before T.

    >>> from smcjax import priors
    >>> from smcjax.models import local_level
    >>> posterior = pmmh(
    ...     jax.random.key(0), lambda params: local_level(0.1, params["noise"], 0.0, 1.0),
    ...     {"noise": priors.Exponential(1.0)}, {"noise": 1.0}, [0.5, -1.0, 1.5], 30, 1000)
    >>> posterior.draws["noise"].shape
    (4, 1000)
    """
    scale_key, key = jax.random.split(as_key(key))
    warmup = require_count("num_warmup", num_warmup, minimum=0)
    length = 1 + warmup + require_count("num_samples", num_samples)
    chains = require_count("num_chains", num_chains)
    space, start = Space.of(
        params, log_prior, bounds, fixed, per_unit, num_units_of(y), prior_name="log_prior"
    )
    if keep_paths:
        options["record"] = history()
    objective = Objective.of(sampler, build_model, space, start, y, num_particles, options)
    result = objective.result_shapes(start)
    _require_unbiased(result)
    model = unwrap(objective.inputs(objective.unit_params(start))[0])
    has_particles = all(hasattr(result, field) for field in WeightedStreams._fields)
    can_forecast = has_particles and defines(model, "sample_observation")
    plan = _Plan(objective, warmup, can_forecast and not isinstance(y, Panel), keep_paths)
    scales = measure_scales(scale_key, Partial(_height, plan, start), space, start)
    state = _first_state(plan, start, scales, chains)
    checkpoint = migrating(checkpoint, 2, {1: functools.partial(_from_layout_1, plan, key)})
    state, draws = run_loop(Partial(_iterate, plan, key), state, length, progress, checkpoint)
    posterior = _collect(plan, state, draws)
    warn_if_failed(posterior)
    if concrete(posterior.status) is None or np.any(posterior.status):
        return posterior
    if undefined := int(state.undefined):
        warnings.warn(
            f"The prior or the model gave NaN at {undefined} proposals after warm-up, which were "
            "rejected. If they are impossible, say so with bounds or a log_prior of -inf.",
            RunWarning,
            stacklevel=2,
        )
    if rounding := describe_rounding(space, *_learned_scales(state)):
        warnings.warn(rounding, RunWarning, stacklevel=2)
    names = [leaf_name(path) for path, _ in jax.tree.leaves_with_path(posterior.draws)]
    warn_if_not_mixed(posterior, [name for name in names if name not in space.fixed_values])
    return posterior


@pytree
class _Plan:
    objective: Objective
    num_warmup: int = static()
    keeps_last_states: bool = static()
    keeps_paths: bool = static()


class _Draw(NamedTuple):
    """A position, and what is kept of the run that weighed it."""

    position: jax.Array
    collapsed_at: jax.Array
    last_states: LastStates | None
    path: PyTree


class _Point(NamedTuple):
    """A draw, its estimated log posterior, and how the run behind that ended."""

    draw: _Draw
    log_target: jax.Array
    status: jax.Array
    failed_at: jax.Array


class _State(NamedTuple):
    """The walk is that of position / scales, whose squares fit in float32 in any units."""

    points: _Point
    first_ending: tuple[jax.Array, jax.Array]
    walk: RandomWalk
    scales: jax.Array
    accepted: jax.Array
    undefined: jax.Array


@functools.partial(jax.jit, static_argnames="num_chains")
def _first_state(plan: _Plan, start: jax.Array, scales: jax.Array, num_chains: int) -> _State:
    positions, zeros = jnp.tile(start, (num_chains, 1)), jnp.zeros(num_chains, jnp.int32)
    shapes = jax.eval_shape(_weigh_all, plan, jax.random.key(0), positions, positions)
    draws = jax.tree.map(jnp.zeros_like, shapes.draw)._replace(position=positions)
    points = _Point(draws, jnp.full(num_chains, -jnp.inf, float), zeros, zeros - 1)
    walk = RandomWalk.around(positions / scales[None], jnp.full_like(scales, _SIZE_OVER_SCALE))
    return _State(points, (zeros, zeros - 1), walk, scales, zeros, jnp.int32(0))


def _iterate(plan: _Plan, key: Key, state: _State, index: jax.Array) -> tuple[_State, _Draw]:
    """Iteration 0 weighs the start, the search and the rest of warm-up follow, then the draws."""
    search_key, step_key, run_key, accept_key = jax.random.split(jax.random.fold_in(key, index), 4)
    current, walk, search_end = state.points, state.walk, 3 * plan.num_warmup // 10
    searching, kept, turn = index <= search_end, index > plan.num_warmup, index // 2
    renewing = searching & (index % 2 == 0)

    steps = jnp.where(searching, walk.search_steps(search_key, turn), walk.steps(step_key))
    targets = current.draw.position + jnp.where(renewing, 0.0, state.scales[None] * steps)
    proposed = _weigh_all(plan, run_key, targets, current.draw.position)
    forced = renewing | ~jnp.isfinite(current.log_target)
    log_odds = jnp.where(forced, 0.0, jnp.minimum(proposed.log_target - current.log_target, 0.0))
    log_odds = jnp.where(jnp.isfinite(proposed.log_target), log_odds, -jnp.inf)
    accepted = -jax.random.exponential(accept_key, log_odds.shape) <= log_odds
    points = select(accepted | (index == 0), proposed, current)

    # A chain that has no likelihood yet learns nothing from a rejection.
    acceptance = jnp.where(forced, 0.5, jnp.exp(log_odds))
    scaled = points.draw.position / state.scales[None]
    searched = walk.after_search(scaled, acceptance, turn)
    visited = walk.after_visit(scaled, jnp.maximum(index - search_end, 0))
    ending = points.status, points.failed_at
    state = _State(
        points,
        select(index == plan.num_warmup + 1, ending, state.first_ending),
        select(kept | renewing, walk, select(searching, searched, visited)),
        state.scales,
        state.accepted + (accepted & kept).astype(jnp.int32),
        state.undefined + jnp.sum(jnp.isnan(proposed.log_target) & kept, dtype=jnp.int32),
    )
    return state, points.draw


@jax.jit
def _weigh_all(plan: _Plan, key: Key, positions: jax.Array, fallbacks: jax.Array) -> _Point:
    keys = jax.random.split(key, len(positions))
    return jax.vmap(_weigh, (None, 0, 0, 0))(plan, keys, positions, fallbacks)


def _weigh(plan: _Plan, key: Key, position: jax.Array, fallback: jax.Array) -> _Point:
    log_prior, allowed = _prior_at(plan, position, fallback)

    def run_unit(key: Key, unit: ArrayLike) -> tuple[Likelihood, PyTree]:
        run_key, choice_key = jax.random.split(key)
        run = plan.objective.run_unit(run_key, allowed, unit)
        return Likelihood.of(run.result), _draw_states(plan, choice_key, run)

    each, states = plan.objective.map_units(run_unit, key)
    total = each.total()
    log_target = log_prior + jnp.where(jnp.isfinite(log_prior), total.log_likelihood, 0.0)
    draw = _Draw(position, total.collapsed_at, *states)
    return _Point(draw, log_target, total.status, total.failed_at)


def _prior_at(plan: _Plan, position: jax.Array, fallback: jax.Array) -> tuple[Scalar, jax.Array]:
    """The log prior of a position, and where to run the model.

    The model never sees what the prior rules out: its samplers might not even stop there.
    """
    log_prior = plan.objective.space.log_prior(position)
    return log_prior, jnp.where(jnp.isfinite(log_prior), position, fallback)


@jax.jit
def _height(plan: _Plan, start: jax.Array, key: Key, position: jax.Array, j: Scalar) -> Scalar:
    log_prior, allowed = _prior_at(plan, position, start)
    return log_prior + plan.objective.height(key, allowed, j)


def _draw_states(plan: _Plan, key: Key, run: Run) -> tuple[LastStates | None, PyTree]:
    """One particle by weight. If the run is accepted, its states are exact draws too."""
    if not (plan.keeps_last_states or plan.keeps_paths):
        return None, None
    result: PyTree = run.result
    chosen = jax.random.categorical(key, result.log_weights)
    last, path = None, None
    if plan.keeps_last_states:
        last = LastStates(shift(take(result.particles, chosen), run.origin), result.seen)
    if plan.keeps_paths:
        path = jax.tree.map(lambda rows: rows[:, chosen], trace_paths(result.records))
        path = shift(path, run.origin)
    return last, path


@jax.jit
def _collect(plan: _Plan, state: _State, draws: _Draw) -> ParticlePosterior:
    kept = jax.tree.map(lambda rows: jnp.swapaxes(rows[1 + plan.num_warmup :], 0, 1), draws)
    return ParticlePosterior(
        jax.vmap(jax.vmap(plan.objective.space.numbers))(kept.position),
        {"parameters": state.accepted.astype(float) / kept.position.shape[1]},
        *state.first_ending,
        collapsed_at=usual_collapse(kept.collapsed_at.T),
        paths=kept.path,
        last_states=kept.last_states,
    )


@jax.jit
def _learned_scales(state: _State) -> tuple[jax.Array, jax.Array]:
    """The position of one chain, and the posterior deviations that the walk has learned."""
    return state.points.draw.position[0], state.scales * jnp.sqrt(jnp.diag(state.walk.covariance))


def _from_layout_1(plan: _Plan, key: Key, stored: StoredState, fresh: PyTree) -> tuple[int, PyTree]:
    """Layout 1 held plain logs and logits, no states, and targets under an unnormalised prior."""
    arrays: list[PyTree] = list(stored.arrays.values())
    state, draws = fresh
    if len(arrays) != 13 or arrays[-1].shape != draws.position.shape or plan.keeps_paths:
        raise ValueError("The checkpoint is of a pmmh run with other settings. Start a new one.")
    current, *_, status, failed_at, means, covariance, accepted, undefined, positions = arrays
    low, high, centre, stretch = (np.asarray(x, float) for x in plan.objective.space.transform)
    above, below = (np.log(np.where(np.isinf(x), 1, x)) for x in (centre - low, high - centre))
    slopes = np.where(np.isinf(low) & np.isfinite(high), -1, 1) / stretch

    def convert(old: np.ndarray) -> jax.Array:
        return jnp.asarray(slopes * old - (above - below) / stretch, float)

    points = _weigh_all(plan, jax.random.fold_in(key, 2**31), convert(current), convert(current))
    walk = RandomWalk(convert(means), jnp.asarray(covariance * np.outer(slopes, slopes), float))
    state = _State(
        points, (status, failed_at), walk, jnp.ones_like(state.scales), accepted, undefined
    )
    draws = draws._replace(position=convert(positions), collapsed_at=draws.collapsed_at - 1)
    return stored.done, (state, draws)


def _require_unbiased(result: Estimated) -> None:
    # A result of the user's own may say `biased`, or nothing.
    if not getattr(result, "unbiased", not getattr(result, "biased", False)):
        raise ValueError(
            "pmmh needs an unbiased likelihood estimate, or its draws are not from the posterior. "
            "Drop any truncation. Rejection control needs pilot=True, or "
            "a fixed schedule and fixed thresholds."
        )

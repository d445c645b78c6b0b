"""Particle Gibbs (Andrieu, Doucet and Holenstein, 2010): paths and parameters, drawn in turn."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from smcjax.annotations import Key, PyTree, Scalar, Series
from smcjax.inference.parameters import Bounds
from smcjax.inputs import as_function, as_key, as_series, require_choice, require_count
from smcjax.keys import fast_key
from smcjax.loop import Checkpoint, Progress, run_loop
from smcjax.mcmc import warn_if_not_mixed
from smcjax.mcmc.particle_posterior import LastStates, ParticlePosterior
from smcjax.mcmc.walk import WALK_ACCEPTANCE
from smcjax.migration import migrating
from smcjax.model import Model, StateSpaceModel, defines, require_methods
from smcjax.model_checks import require_scalar
from smcjax.parameters.space import Space
from smcjax.pytrees import leaf_name, mixed, pytree, select, static, take
from smcjax.samplers.conditional import PathMethod, draw_path
from smcjax.sequential.adapters import Bootstrap
from smcjax.sequential.streams import Propagator
from smcjax.status import Status, first_failure, warn_if_failed

_PARTICLES_FOR_A_START = 256
# A pass over the parameters costs little beside a filter.
_PASSES = 3
# A state that is renewed more rarely than this is all but held by the old path's weight.
_LEAST_RENEWAL = 0.01


def particle_gibbs(
    key: Key,
    build_model: Callable[[PyTree], Model],
    log_prior: Callable[[PyTree], ArrayLike] | PyTree,
    params: PyTree,
    y: Series,
    num_particles: int,
    num_samples: int,
    *,
    num_warmup: int = 500,
    num_chains: int = 4,
    bounds: Bounds | None = None,
    fixed: Iterable[str] = (),
    update: Callable[[Key, PyTree, PyTree, Series], PyTree] | None = None,
    method: PathMethod = "backward",
    thin: int = 1,
    progress: Progress | None = None,
    checkpoint: Checkpoint | None = None,
) -> ParticlePosterior:
    """Sample the joint posterior of the parameters and of the state's whole path.

    Each sweep draws a path by a filter in which one particle follows the old path, and then the
    parameters given that path. The draws are exact for any N ≥ 2, and N need not grow with T.

    Args:
        key, log_prior, params, y, num_samples, num_warmup, num_chains, bounds, fixed, progress,
            checkpoint: As for `pmmh`.
        build_model: A function from parameters to a `StateSpaceModel`.
        num_particles: The number of particles N. A few dozen are usually enough.
        update: A function `(key, params, path, y)` that draws parameters given the path, as a
            conjugate prior allows. It returns them laid out like `params`, and may leave some out.
            Those, or all without it, take Metropolis steps one at a time, which are tuned during
            warm-up and need the model's `log_initial` and `log_transition`.
        method: How the new path is chosen: by "backward" sampling, or by "ancestor" sampling, which
            has the same law. Both need `log_transition`. "trace" follows one particle's ancestors,
            and renews the early states only if N is comparable to T.
        thin: The sweeps for each iteration, which saves the memory of paths.

    Returns:
        The posterior of `pmmh`, with `paths` of shape (chains, samples, T, ...). The "path" among
        its acceptance rates is the share of the states that a sweep renews, and `collapsed_at` is
        the first step at which that share is under 1%.

    >>> from smcjax import priors
    >>> from smcjax.models import local_level
    >>> posterior = particle_gibbs(
    ...     jax.random.key(0), lambda params: local_level(0.1, params["noise"], 0.0, 1.0),
    ...     {"noise": priors.Exponential(1.0)}, {"noise": 1.0}, [0.5, -1.0, 1.5], 10, 1000)
    >>> posterior.draws["noise"].shape, posterior.paths.shape
    ((4, 1000), (4, 1000, 3, 1))
    """
    require_choice("method", method, get_args(PathMethod))
    warmup = require_count("num_warmup", num_warmup, minimum=0)
    length = warmup + require_count("num_samples", num_samples)
    space, start = Space.of(params, log_prior, bounds, fixed, prior_name="log_prior")
    first_key, run_key = jax.random.split(as_key(key))
    plan = _Plan(
        run_key,
        as_function("build_model", build_model, "of params"),
        space.prior,
        None if update is None else as_function("update", update, "(key, params, path, y)"),
        space,
        as_series(y)[0],
        require_count("num_particles", num_particles, minimum=2),
        warmup,
        require_count("thin", thin),
        method,
    )
    _require_suitable(plan, start)
    state = _first_state(plan, first_key, start, require_count("num_chains", num_chains))
    checkpoint = migrating(checkpoint, 1, {})
    state, rows = run_loop(Partial(_iterate, plan), state, length, progress, checkpoint)
    posterior = _collect(plan, state, rows)
    warn_if_failed(posterior)
    warn_if_not_mixed(posterior)
    return posterior


class _Chain(NamedTuple):
    """`updated` holds, by name, the parameters that `update` draws in place of `position`."""

    position: jax.Array
    updated: dict[str, jax.Array]
    path: PyTree


class _Counts(NamedTuple):
    """Since warm-up: acceptances by coordinate, renewals by step, and the first failure."""

    accepted: jax.Array
    renewed: jax.Array
    status: Scalar
    failed_at: Scalar


class _State(NamedTuple):
    chains: _Chain
    counts: _Counts
    log_steps: jax.Array


@pytree
class _Plan:
    key: Key
    build_model: Partial = mixed()
    log_prior: Partial = mixed()
    update: Partial | None = mixed()
    space: Space
    y: Series
    num_particles: int = static()
    num_warmup: int = static()
    thin: int = static()
    method: PathMethod = static()

    def params(self, chain: _Chain, others: Mapping[str, object] | None = None) -> PyTree:
        rest = {**self.space.fixed_values, **(self.space.others if others is None else others)}
        return self.space.assemble(self.space.parts(chain.position) | chain.updated, rest)

    def updated(self, key: Key, chain: _Chain) -> dict[str, jax.Array]:
        """What the user's update draws of the free parameters."""
        if self.update is None:
            return {}
        drawn = self.update(key, self.params(chain), chain.path, self.y)
        named = {leaf_name(path): leaf for path, leaf in jax.tree.leaves_with_path(drawn)}
        shapes = dict(self.space.free_shapes)
        for name, value in named.items():
            if name not in self.space.names or jnp.shape(value) != shapes.get(
                name, jnp.shape(value)
            ):
                raise ValueError(
                    f"update returns {name!r} of shape {jnp.shape(value)}, but the free parameters "
                    f"are {shapes}. Lay its result out like params."
                )
        return {name: jnp.asarray(named[name], float) for name in shapes if name in named}

    def walked(self, chain: _Chain) -> np.ndarray:
        """The coordinates that are left to Metropolis steps."""
        shapes = self.space.free_shapes
        is_left = [np.full(shape, name not in chain.updated).ravel() for name, shape in shapes]
        return np.flatnonzero(np.concatenate(is_left)).astype(np.int32)

    def log_terms(self, chain: _Chain) -> jax.Array:
        """The log density of the position, path and data, in terms whose differences hold."""
        params = self.params(chain)
        model, steps = (
            self.build_model(params),
            jnp.arange(len(jax.tree.leaves(self.y)[0]), dtype=jnp.int32),
        )
        first = model.log_initial(take(chain.path, 0))
        require_scalar("log_initial", first)
        later, earlier = (
            jax.tree.map(lambda x, s=s: x[s], chain.path) for s in (np.s_[1:], np.s_[:-1])
        )
        terms = (
            self.log_prior(params) + self.space.transform.log_jacobian(chain.position) + first,
            jax.vmap(model.log_transition)(later, earlier, steps[1:]),
            jax.vmap(Bootstrap(model).weigh)(self.y, chain.path, steps),
        )
        return jnp.concatenate([jnp.ravel(term).astype(float) for term in terms])


def _require_suitable(plan: _Plan, start: jax.Array) -> None:
    params = plan.space.params(start)
    if not isinstance(model := plan.build_model(params), StateSpaceModel):
        raise ValueError(
            f"particle_gibbs needs a plain StateSpaceModel, got {type(model).__name__}. Drop any "
            "guided or auxiliary around it, or use pmmh."
        )
    Propagator.of(model).for_series(plan.y, len(jax.tree.leaves(plan.y)[0]))
    if plan.method != "trace":
        require_methods(model, f"particle_gibbs with method={plan.method!r}", "log_transition")


@functools.partial(jax.jit, static_argnames="num_chains")
def _first_state(plan: _Plan, key: Key, start: jax.Array, num_chains: int) -> _State:
    model = plan.build_model(plan.space.params(start))

    def begin(key: Key) -> tuple[_Chain, _Counts]:
        count = max(plan.num_particles, _PARTICLES_FOR_A_START)
        path = draw_path(key, model, plan.y, count, None, "trace")
        chain = _Chain(start, {}, path.states)
        names = jax.eval_shape(plan.updated, jax.random.key(0), chain)
        chain = chain._replace(updated={name: plan.space.parts(start)[name] for name in names})
        zeros = jnp.zeros_like(start), jnp.zeros(len(path.is_new), float)
        return chain, _Counts(*zeros, jnp.int32(Status.OK), jnp.int32(-1))

    chains, counts = jax.vmap(begin)(jax.random.split(key, num_chains))
    if plan.walked(chains).size:
        require_methods(model, "A Metropolis step given the path", "log_initial", "log_transition")
    return _State(chains, counts, jnp.log(0.1 * plan.space.rough_sizes(start)))


def _iterate(plan: _Plan, state: _State, index: Scalar) -> tuple[_State, _Chain]:
    is_kept = index >= plan.num_warmup

    def sweep_all(turn: Scalar, state: _State) -> _State:
        key = jax.random.fold_in(jax.random.fold_in(plan.key, index), turn)
        keys = jax.random.split(key, len(state.counts.status))
        chains, new = jax.vmap(_sweep, (None, 0, 0, None))(
            plan, keys, state.chains, state.log_steps
        )
        old = state.counts
        failure = first_failure(old.status, old.failed_at, new.status, new.failed_at)
        counts = _Counts(old.accepted + new.accepted, old.renewed + new.renewed, *failure)
        # Early steps may change by orders of magnitude, since the parameters' units are unknown.
        gain = jnp.where(
            is_kept, 0.0, 2 * (1 - index.astype(float) / max(plan.num_warmup, 1)) ** 4 + 0.02
        )
        excess = jnp.mean(new.accepted, axis=0) - WALK_ACCEPTANCE
        log_steps = state.log_steps.at[plan.walked(chains)].add(gain * excess[plan.walked(chains)])
        return _State(chains, select(is_kept, counts, old), log_steps)

    state = lax.fori_loop(0, plan.thin, sweep_all, state)
    return state, state.chains


def _sweep(plan: _Plan, key: Key, chain: _Chain, log_steps: jax.Array) -> tuple[_Chain, _Counts]:
    path_key, update_key, walk_key = jax.random.split(key, 3)
    model = plan.build_model(plan.params(chain))
    path = draw_path(path_key, model, plan.y, plan.num_particles, chain.path, plan.method)
    chain = chain._replace(path=select(path.status == Status.OK, path.states, chain.path))
    chain = chain._replace(updated=plan.updated(update_key, chain))
    accepted, failure = jnp.zeros_like(log_steps), (path.status, path.failed_at)
    if plan.walked(chain).size:
        chain, accepted, is_defined = _walk(plan, fast_key(walk_key), chain, jnp.exp(log_steps))
        failure = first_failure(*failure, jnp.where(is_defined, Status.OK, Status.MODEL_NAN), 0)
    return chain, _Counts(accepted, path.is_new.astype(float), *failure)


def _walk(
    plan: _Plan, key: Key, chain: _Chain, steps: jax.Array
) -> tuple[_Chain, jax.Array, Scalar]:
    """Metropolis steps along each coordinate in turn, and each one's share of acceptances."""

    def move(carry: tuple[jax.Array, jax.Array], turn: tuple) -> tuple[tuple, Scalar]:
        (position, terms), (j, noise, threshold) = carry, turn
        there = position.at[j].add(steps[j] * noise)
        proposed = plan.log_terms(chain._replace(position=there))
        accepted = (-threshold < jnp.sum(proposed - terms)) & jnp.all(jnp.isfinite(proposed))
        return select(accepted, (there, proposed), carry), accepted

    order, (noise_key, accept_key) = np.tile(plan.walked(chain), _PASSES), jax.random.split(key)
    draws = (
        jax.random.normal(noise_key, order.shape),
        jax.random.exponential(accept_key, order.shape),
    )
    start = chain.position, plan.log_terms(chain)
    (position, terms), accepted = lax.scan(move, start, (order, *draws))
    shares = jnp.mean(accepted.reshape(_PASSES, -1), axis=0, dtype=float)
    shares = jnp.zeros_like(steps).at[plan.walked(chain)].set(shares)
    return chain._replace(position=position), shares, jnp.all(jnp.isfinite(terms))


@jax.jit
def _collect(plan: _Plan, state: _State, rows: _Chain) -> ParticlePosterior:
    kept = jax.tree.map(lambda leaf: jnp.swapaxes(leaf[plan.num_warmup :], 0, 1), rows)
    shape, counts = kept.position.shape[:2], state.counts
    renewal = counts.renewed / (shape[1] * plan.thin)
    rates = {"path": jnp.mean(renewal, axis=1)}
    if (walked := plan.walked(kept)).size:
        rates["parameters"] = jnp.mean(counts.accepted[:, walked], axis=1) / (shape[1] * plan.thin)
    is_held, last_states = renewal < _LEAST_RENEWAL, None
    if defines(plan.build_model(plan.params(take(state.chains, 0))), "sample_observation"):
        seen = jnp.full(shape, renewal.shape[1], jnp.int32)
        last_states = LastStates(jax.tree.map(lambda x: x[:, :, -1], kept.path), seen)
    return ParticlePosterior(
        jax.vmap(jax.vmap(lambda chain: plan.params(chain, plan.space.blanks)))(kept),
        rates,
        counts.status,
        counts.failed_at,
        collapsed_at=jnp.where(is_held.any(axis=1), is_held.argmax(axis=1), -1).astype(jnp.int32),
        paths=kept.path,
        last_states=last_states,
    )

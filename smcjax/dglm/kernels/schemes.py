"""The paper's samplers: a move of the path, then each parameter given the path."""

import functools
from typing import NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from smcjax.core.annotations import Key
from smcjax.core.inputs import concrete, require_choice
from smcjax.core.pytrees import pytree, static
from smcjax.dglm.filtering.update import Matching
from smcjax.dglm.kernels.adaptive import NEWTON_DAMPING, NEWTON_STEPS
from smcjax.dglm.kernels.base import Clock, Draw, Kernel, ObservedModel
from smcjax.dglm.kernels.path_moves import MOVES, Moved, SchemeName, disturbances, pseudo_inverse
from smcjax.dglm.kernels.whitening import Given, Noise, Path, fit_sites, unroll, whiten
from smcjax.dglm.priors import InverseGamma, Prior
from smcjax.linalg import dot
from smcjax.mcmc.coordinate_walk import tuned_steps, walk_by_coordinate
from smcjax.random import gamma


class Chain(NamedTuple):
    """The parameters, the path, and the log step size of each parameter's random walk."""

    coordinates: jax.Array
    path: jax.Array
    log_steps: jax.Array


@pytree
class Scheme(Kernel):
    """One of the seven samplers of Ravines, Migon and Schmidt.

    "I" is their plain CUBS, and "III" moves one disturbance at a time. The other five move one
    state at a time, and so need a nonsingular W. A state variance with an inverse gamma prior is
    then drawn from its conditional, and any other parameter takes a tuned random-walk step.

    Attributes:
        name: "I" to "VII".
        moments: As in `forward_filter`, but for "auto". Schemes I and II use it.

    >>> kernel = Scheme("I", moments="approximate")
    """

    name: SchemeName = static()
    moments: Matching = static(default="solved")

    def validate(self, target: ObservedModel) -> None:
        require_choice("The scheme", self.name, MOVES)
        require_choice("moments", self.moments, get_args(Matching))
        model, singular = target.model, len(target.model.components.noise) < target.model.num_states
        for block in model.components.blocks:
            unknown = [k for k, x in block.parameters.items() if isinstance(x, Prior)]
            fixed = [concrete(block.parameters[k]) for k in block.noise if k not in unknown]
            noiseless = any(value is not None and value == 0 for value in fixed)
            if noiseless and (dynamics := set(unknown) & {*block.lags, "gain"}):
                raise ValueError(
                    f"With no noise the path fixes {block.label(min(dynamics))}, so scheme "
                    f'{self.name} could never move it. Use kernel="adaptive".'
                )
            loading = concrete(block.arrays["loading"])
            singular |= noiseless or (loading is not None and not loading.any(axis=-2).all())
        if singular and self.name not in ("I", "III"):
            raise ValueError(
                f"Scheme {self.name} moves one state at a time, which a singular W forbids. Give "
                'every state a positive variance, or use kernel="adaptive", "I" or "III".'
            )

    def init(self, key: Key, target: ObservedModel, num_chains: int) -> Chain:
        return _first_chains(key, target, num_chains)

    def step(
        self, key: Key, state: Chain, target: ObservedModel, clock: Clock
    ) -> tuple[Chain, Draw]:
        def step_one(key: Key, chain: Chain) -> tuple[Chain, Draw]:
            path_key, variance_key, walk_key = jax.random.split(key, 3)
            path, share = self._move_path(path_key, chain.path, target.given(chain.coordinates))
            chain, accepted = chain._replace(path=path), {"states": share}
            conjugate = _is_conjugate(target)
            if conjugate.any():
                chain = _draw_variances(variance_key, chain, target)
            if not conjugate.all():
                chain, accepted["parameters"] = _walk(walk_key, chain, target, clock)
            given = target.given(chain.coordinates)
            eta = given.system.predictor(path[1:])
            log_terms = jnp.where(jnp.isnan(eta), jnp.nan, given.log_likelihoods(eta))
            return chain, Draw(chain.coordinates, path, eta, log_terms, accepted)

        return jax.vmap(step_one)(jax.random.split(key, len(state.path)), state)

    def _move_path(self, key: Key, path: jax.Array, given: ObservedModel) -> Moved:
        return MOVES[self.name](key, path, given, self.moments)


@functools.partial(jax.jit, static_argnames="num_chains")  # compiled once for all seven schemes
def _first_chains(key: Key, target: ObservedModel, num_chains: int) -> Chain:
    start_key, path_key = jax.random.split(key)
    (centre, coordinates), reduction = target.start(start_key, num_chains), target.reduced
    size, zeros = len(reduction.prior_mean), jnp.zeros(len(target.y))

    def path_at(coordinates: jax.Array, eta: jax.Array, z: jax.Array) -> Path:
        given = Given.at(reduction, coordinates)
        return unroll(
            given, whiten(given, fit_sites(given.target, eta, zeros)), Noise(jnp.zeros(size), z)
        )

    def improve(_: int, eta: jax.Array) -> jax.Array:
        nearer = eta + NEWTON_DAMPING * (path_at(centre, eta, jnp.zeros(shape)).predictor - eta)
        height = Given.at(reduction, centre).target.log_likelihoods(nearer)
        return jnp.where(jnp.isfinite(height + nearer), nearer, eta)

    def first_path(key: Key, coordinates: jax.Array) -> jax.Array:
        # The mode itself is too smooth: a variance drawn given it would collapse.
        z = jnp.array([1.0, 0.3, 0.0])[:, None, None] * jax.random.normal(key, (1, *shape))
        paths = jax.vmap(path_at, (None, None, 0))(coordinates, mode, z)
        best = jnp.argmax(jnp.isfinite(paths.log_terms).sum(axis=1))
        return reduction.path(paths.initial[best], paths.states[best])

    shape = len(target.y), max(len(reduction.model.components.noise), 1)
    mode = lax.fori_loop(0, NEWTON_STEPS, improve, jnp.asarray(reduction.guess))
    paths = jax.vmap(first_path)(jax.random.split(path_key, num_chains), coordinates)
    return Chain(coordinates, paths, jnp.full_like(coordinates, -2.0))


def _is_conjugate(target: ObservedModel) -> np.ndarray:
    noise, priors = target.model.components.noise, target.model.priors
    return np.array([k in noise and isinstance(x, InverseGamma) for k, x in priors.items()], bool)


def _draw_variances(key: Key, chain: Chain, target: ObservedModel) -> Chain:
    given, coordinates = target.given(chain.coordinates), chain.coordinates
    u = disturbances(given, chain.path)
    active = jnp.broadcast_to(pseudo_inverse(given.system.loading)[1] > 0, u.shape)
    for j, (name, prior) in enumerate(target.model.priors.items()):
        columns = np.array(target.model.components.noise) == name
        if columns.any() and isinstance(prior, InverseGamma):
            shape = 0.5 * jnp.sum(active & columns[None], dtype=float) + prior.shape
            scale = (
                0.5 * jnp.sum(jnp.where(columns[None], u**2, 0.0)) * prior.value(coordinates[j])
                + prior.scale
            )
            draw = jnp.log(scale / gamma(jax.random.fold_in(key, j), shape))
            possible = jnp.isfinite(prior.log_density(draw))
            coordinates = coordinates.at[j].set(jnp.where(possible, draw, coordinates[j]))
    return chain._replace(coordinates=coordinates)


def _walk(key: Key, chain: Chain, target: ObservedModel, clock: Clock) -> tuple[Chain, jax.Array]:
    def log_terms(coordinates: jax.Array) -> jax.Array:
        given = target.given(coordinates)
        u, pivots = disturbances(given, chain.path), pseudo_inverse(given.system.loading)[1]
        log_volume = jnp.sum(jnp.log(jnp.where(pivots > 0, pivots, 1.0)), axis=-1)
        log_likelihoods = given.log_likelihoods(given.system.predictor(chain.path[1:]))
        terms = log_likelihoods - 0.5 * dot(u, u) - log_volume
        return jnp.append(terms, target.log_prior(coordinates))

    columns = np.flatnonzero(~_is_conjugate(target))
    walked = walk_by_coordinate(key, log_terms, chain.coordinates, chain.log_steps, columns)
    log_steps = tuned_steps(chain.log_steps, columns, walked.accepted, clock.adaptation_rate)
    return Chain(walked.position, chain.path, log_steps), jnp.mean(walked.accepted)

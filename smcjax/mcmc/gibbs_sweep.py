"""The kernel of `particle_gibbs`: a new path for each series, and then new parameters."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from smcjax.core.annotations import Key, PyTree, Scalar
from smcjax.core.keys import fast_key, key_at
from smcjax.core.pytrees import any_element, leaf_name, mixed, pytree, select, static, take
from smcjax.core.status import Status, first_failure
from smcjax.mcmc.conditional import DrawnPath, PathMethod, draw_path
from smcjax.mcmc.coordinate_walk import tuned_steps, walk_by_coordinate
from smcjax.mcmc.kernel import Clock, Kernel, Transition, tuning_weights
from smcjax.model import require_methods, unwrap
from smcjax.model.checks import require_scalar
from smcjax.parameters.models import Models
from smcjax.parameters.space import Space
from smcjax.sequential.adapters import Bootstrap
from smcjax.sequential.origins import shift
from smcjax.sequential.prepare import Prepared

_PARTICLES_FOR_A_START = 256
# A pass over the parameters costs little beside a filter.
_PASSES = 3


class Path(NamedTuple):
    """States (T, ...) less an origin, which is None if the model has none. Units come first."""

    offsets: PyTree
    origin: PyTree

    def about(self, origin: PyTree) -> PyTree:
        """The states of one series, measured from another origin nearby."""
        if origin is None:
            return self.offsets
        # The barrier keeps XLA from adding one origin to the states before it takes the other.
        return shift(self.offsets, lax.optimization_barrier(shift(self.origin, origin, sign=-1)))


class Chain(NamedTuple):
    """`updated` holds, by name, the parameters that `update` draws in place of `position`.

    Among the draws of a chain, `path` holds whole states.
    """

    position: jax.Array
    updated: dict[str, jax.Array]
    path: PyTree


class State(NamedTuple):
    """The chains, and the log step of each coordinate, which they share."""

    chains: Chain
    log_steps: jax.Array


@pytree
class GibbsSweep(Kernel[Models, Transition]):
    """A sweep of chains that begin at `starts` (chains, d). The rest is as in `particle_gibbs`.

    It reports the steps of the "path" that were renewed, and the shares of "parameters" accepted
    along each coordinate that is walked.
    """

    starts: jax.Array
    update: Partial | None = mixed()
    num_particles: int = static()
    method: PathMethod = static()

    def init(self, key: Key, target: Models, num_chains: int) -> State:
        count = max(self.num_particles, _PARTICLES_FOR_A_START)

        def begin(key: Key, start: jax.Array) -> Chain:
            chain = Chain(start, {}, None)
            chain = chain._replace(path=_draw_paths(key, target, chain, count, "trace")[0])
            names = jax.eval_shape(lambda key: self._updated(key, target, chain), jax.random.key(0))
            return chain._replace(updated={name: target.space.parts(start)[name] for name in names})

        chains = jax.vmap(begin)(jax.random.split(key, num_chains), self.starts)
        sizes = jnp.sort(jax.vmap(target.space.rough_sizes)(self.starts), axis=0)
        return State(chains, jnp.log(0.1 * sizes[(num_chains - 1) // 2]))

    def step(
        self, key: Key, state: State, target: Models, clock: Clock
    ) -> tuple[State, Transition]:
        def sweep(number: Scalar, chain: Chain) -> tuple[Chain, Transition]:
            words = jax.random.key_data(key)
            keys = [key_at(words, 0, 3 * number + i, "threefry2x32") for i in range(3)]
            return self._sweep(keys, target, chain, state.log_steps)

        chains, transition = jax.vmap(sweep)(jnp.arange(len(self.starts)), state.chains)
        log_steps = state.log_steps
        if (columns := walked_columns(target.space, chains)).size:
            # Early steps may change by orders of magnitude, as the parameters' units are unknown.
            left = 1 - clock.iteration.astype(float) / jnp.maximum(clock.num_warmup, 1).astype(
                float
            )
            gain = jnp.where(clock.in_warmup, 2 * left**4 + 0.02, 0.0)
            weights = tuning_weights(transition.status == Status.OK)[:, None]
            accepted = jnp.sum(weights * transition.accepted["parameters"], 0) / jnp.sum(weights)
            log_steps = tuned_steps(log_steps, columns, accepted, gain)
        return State(chains, log_steps), transition

    def _sweep(
        self, keys: list[Key], models: Models, chain: Chain, log_steps: jax.Array
    ) -> tuple[Chain, Transition]:
        path, drawn = _draw_paths(keys[0], models, chain, self.num_particles, self.method)
        chain = chain._replace(path=select(drawn.status == Status.OK, path, chain.path))
        chain = chain._replace(updated=self._updated(keys[1], models, chain))
        first = jnp.argmax(jnp.ravel(drawn.status) != Status.OK)
        failure = jnp.ravel(drawn.status)[first], jnp.ravel(drawn.failed_at)[first]
        accepted = {"path": drawn.is_new.astype(float)}
        if walked_columns(models.space, chain).size:
            chain, accepted["parameters"], is_defined = _walk(keys[2], models, chain, log_steps)
        else:
            is_defined = ~any_element(lambda x: ~jnp.isfinite(x), chain.updated)
        failure = first_failure(*failure, jnp.where(is_defined, Status.OK, Status.MODEL_NAN), 0)
        draw = chain._replace(path=_whole(models, chain.path))
        return chain, Transition(draw, accepted, *failure)

    def _updated(self, key: Key, models: Models, chain: Chain) -> dict[str, jax.Array]:
        """What the user's update draws of the free parameters."""
        if self.update is None:
            return {}
        space = models.space
        params = _given(models, chain).space.params(chain.position)
        y = models.data if models.is_panel else models.data.y
        drawn = self.update(key, params, _whole(models, chain.path), y)
        named = {leaf_name(path): leaf for path, leaf in jax.tree.leaves_with_path(drawn)}
        shapes = dict(space.free_shapes)
        for name, value in named.items():
            if name not in space.names or jnp.shape(value) != shapes.get(name, jnp.shape(value)):
                raise ValueError(
                    f"update returns {name!r} of shape {jnp.shape(value)}, but the free parameters "
                    f"are {shapes}. Lay its result out like params."
                )
        return {name: jnp.asarray(named[name], float) for name in shapes if name in named}


def walked_columns(space: Space, chain: Chain) -> np.ndarray:
    """The coordinates that are left to Metropolis steps."""
    is_left = [np.full(s, name not in chain.updated).ravel() for name, s in space.free_shapes]
    return np.flatnonzero(np.concatenate(is_left)).astype(np.int32)


def is_observed(models: Models) -> np.ndarray:
    """Whether each step lies within its series: shape (T,), or (units, T) for a panel."""
    within = np.arange(max(models.lengths)) < np.array(models.lengths)[:, None]
    return within if models.is_panel else within[0]


def _given(models: Models, chain: Chain) -> Models:
    """The models with the updated parameters held at their values, whatever the position."""
    space = replace(models.space, fixed_values=models.space.fixed_values | chain.updated)
    return replace(models, space=space)


def _of_unit(
    models: Models, chain: Chain, unit: ArrayLike
) -> tuple[Prepared, Path | None, Scalar | None]:
    """A unit's model at the chain's parameters, its path, and its length if others are longer."""
    prepared = _given(models, chain).prepared(chain.position, unit)
    if not models.is_panel:
        return prepared, chain.path, None
    is_ragged = len(set(models.lengths)) > 1
    length = jnp.asarray(models.lengths, jnp.int32)[unit] if is_ragged else None
    return prepared, take(chain.path, unit), length


def _draw_paths(
    key: Key, models: Models, chain: Chain, count: int, method: PathMethod
) -> tuple[Path, DrawnPath]:
    """The next paths, each about the origin of its model at the chain's parameters."""

    def draw(key: Key, unit: ArrayLike) -> tuple[Path, DrawnPath]:
        prepared, path, length = _of_unit(models, chain, unit)
        old = None if path is None else path.about(prepared.origin)
        drawn = draw_path(key, prepared.without_origin(), count, old, method, length)
        origin = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), prepared.origin)
        return Path(drawn.states, origin), drawn._replace(states=None)

    return models.map_units(draw, key, count)


def _whole(models: Models, path: Path) -> PyTree:
    """The states in the model's own coordinates, with NaN after the end of a shorter series."""
    if not models.is_panel:
        return shift(*path)
    within = is_observed(models)

    def ended(x: jax.Array) -> jax.Array:
        is_blanked = jnp.issubdtype(x.dtype, jnp.inexact) and not within.all()
        return select(jnp.asarray(within), x, jnp.nan) if is_blanked else x

    return jax.tree.map(ended, jax.vmap(shift)(*path))


def _log_terms(models: Models, chain: Chain, unit: ArrayLike) -> jax.Array:
    """The log density of a unit's path and data, with a term for each of their steps."""
    prepared, path, length = _of_unit(models, chain, unit)
    assert path is not None
    model: PyTree = unwrap(prepared.system)
    require_methods(model, "A Metropolis step given the path", "log_initial", "log_transition")
    states, steps = path.about(prepared.origin), jnp.arange(prepared.length, dtype=jnp.int32)
    first = model.log_initial(take(states, 0))
    require_scalar("log_initial", first)
    later, earlier = (jax.tree.map(lambda x, s=s: x[s], states) for s in (np.s_[1:], np.s_[:-1]))
    moves = jnp.append(first, jax.vmap(model.log_transition)(later, earlier, steps[1:]))
    weights = jax.vmap(Bootstrap(model).weigh)(prepared.y, states, steps)
    terms = jnp.stack([moves.astype(float), weights.astype(float)])
    return jnp.ravel(terms if length is None else jnp.where(steps[None] < length, terms, 0.0))


def _walk(
    key: Key, models: Models, chain: Chain, log_steps: jax.Array
) -> tuple[Chain, jax.Array, Scalar]:
    """Metropolis steps, the share accepted along each walked coordinate, and if all is finite."""
    columns, units = walked_columns(models.space, chain), np.arange(len(models.lengths))
    owners, space = models.space.owners[columns], _given(models, chain).space

    def log_terms(unit: Scalar | None, position: jax.Array) -> jax.Array:
        of_unit = Partial(_log_terms, models, chain._replace(position=position))
        if unit is not None:
            terms = of_unit(unit)
        else:
            terms = jax.vmap(of_unit)(jnp.asarray(units)) if models.is_panel else of_unit(0)
        return jnp.append(terms, space.log_prior(position))

    def walk(carry: tuple, turn: tuple) -> tuple[tuple, None]:
        (position, shares, is_defined), (unit, own) = carry, turn
        own_key = fast_key(key if unit is None else jax.random.fold_in(key, unit))
        terms = Partial(log_terms, unit)
        walked = walk_by_coordinate(own_key, terms, position, log_steps, own, _PASSES)
        is_defined &= jnp.all(jnp.isfinite(walked.log_terms))
        return (walked.position, shares.at[own].set(walked.accepted), is_defined), None

    carry = chain.position, jnp.zeros_like(log_steps), jnp.bool_(True)
    if (owners < 0).any():
        carry, _ = walk(carry, (None, columns[owners < 0]))
    if (owners >= 0).any():  # a unit's own parameter needs the terms of that unit alone
        owned = np.stack([columns[owners == unit] for unit in units])
        carry, _ = lax.scan(walk, carry, (units.astype(np.int32), owned))
    position, shares, is_defined = carry
    return chain._replace(position=position), shares[columns], is_defined

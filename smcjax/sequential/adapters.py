"""Three ways to turn a state-space model into a dynamic system."""

import functools

import jax
import jax.numpy as jnp
from jax import lax

from smcjax.inputs import PyTree
from smcjax.model import DynamicSystem, Model, StateSpaceModel, Step, defines, require_methods
from smcjax.model_checks import require_pytree
from smcjax.pytrees import pytree, select


def bootstrap(model: StateSpaceModel) -> DynamicSystem:
    """Propose from the transition, and weigh by u = p(y[t] | x[t]). A bare model means this.

    >>> from smcjax.models import StochasticVolatility
    >>> system = bootstrap(StochasticVolatility(mu=-1.0, phi=0.9, sigma=0.2))
    """
    return Bootstrap(_require_state_space(model, "bootstrap"))


def guided(model: StateSpaceModel) -> DynamicSystem:
    """Draw from the model's `propose`, and weigh by u = p(y[t] | x[t]) p(x[t] | x[t-1]) / q.

    Where y[t] is missing, the draw comes from the transition.

    >>> from smcjax.models import local_level
    >>> system = guided(local_level(level_variance=1.0, noise_variance=0.1))
    """
    return Guided(_require_state_space(model, "guided", "propose"))


def auxiliary(model: StateSpaceModel | DynamicSystem) -> DynamicSystem:
    """Resample by weight times the model's `log_look_ahead` before each draw.

    Pass a model to draw from its transition, or `guided(model)` to draw from its proposal. With
    the optimal proposal and the exact look-ahead p(y[t] | x[t-1]), the filter is fully adapted:
    resampling comes before the draw, and leaves equal weights after it.

    >>> from smcjax.models import local_level
    >>> system = auxiliary(guided(local_level(level_variance=1.0, noise_variance=0.1)))
    """
    system = as_system(model)
    if not isinstance(system, Bootstrap):
        raise ValueError(
            f"auxiliary takes a StateSpaceModel or guided(model), got {type(model).__name__}. "
            "A DynamicSystem only needs to define log_look_ahead."
        )
    require_methods(system.model, "auxiliary", "log_look_ahead")
    return Auxiliary(system)


def as_system(model: Model) -> DynamicSystem:
    """The system that a `model` argument stands for."""
    if isinstance(require_pytree(model), DynamicSystem):
        require_methods(model, "A dynamic system", "init", "extend")
        assert isinstance(model, DynamicSystem)
        return model
    return Bootstrap(_require_state_space(model, "A state-space model"))


def underlying_model(model: Model) -> Model:
    """The state-space model inside an adapter; any other model is returned as it is."""
    if isinstance(model, Auxiliary):
        return model.system.model
    return model.model if isinstance(model, Bootstrap) else model


def state_space_model(model: Model, purpose: str, method: str) -> StateSpaceModel:
    """The state-space model inside any adapter, which has to define `method`."""
    return _require_state_space(underlying_model(as_system(model)), purpose, method)


def split_missing(y: PyTree) -> tuple[jax.Array, PyTree]:
    """Whether all of y is NaN, and y with a stand-in if so.

    The stand-in is weighed and the weight discarded. Gradients stay finite because 0.5, unlike
    NaN, 0 or 1, lies inside the support of the usual densities.
    """
    parts = [jnp.all(jnp.isnan(leaf)) for leaf in jax.tree.leaves(y)]
    missing = functools.reduce(jnp.logical_and, parts)
    return missing, jax.tree.map(lambda leaf: jnp.where(missing, 0.5, leaf).astype(leaf.dtype), y)


@pytree
class Bootstrap(DynamicSystem):
    """The stream is the latest state. Before any data it is x[0], which step 0 only weighs."""

    model: StateSpaceModel

    def validate(self, y: PyTree) -> None:
        self.model.validate(y)

    def init(self, key: jax.Array) -> PyTree:
        x = self.model.sample_initial(key)
        later = jax.eval_shape(self.model.sample_transition, key, x, jnp.int32(1))
        require_same_shapes("sample_transition", later, "sample_initial", x)
        return jax.tree.map(lambda a, b: jnp.asarray(a, jnp.result_type(a, b)), x, later)

    def extend(self, key: jax.Array, stream: PyTree, y: PyTree, t: jax.Array) -> Step:
        x = self.from_prior(key, stream, t)
        return Step(x, self._weigh(y, x, t))

    def from_prior(self, key: jax.Array, x: PyTree, t: jax.Array) -> PyTree:
        """x[t] under the model, given the stream before step t."""
        # A select, unlike a branch, fuses with the weighing; it wastes one draw, at t = 0.
        return select(t == 0, x, self.model.sample_transition(key, x, jnp.maximum(t, 1)))

    def _weigh(self, y: PyTree, x: PyTree, t: jax.Array) -> jax.Array:
        missing, y = split_missing(y)
        log_density = self.model.log_observation(y, x, t)
        require_scalar("log_observation", log_density)
        log_density = jnp.where(missing, 0.0, log_density)
        # A missing y or a comparison inside the density would hide a NaN state.
        for leaf in jax.tree.leaves(x):
            log_density = jnp.where(jnp.any(jnp.isnan(leaf)), jnp.nan, log_density)
        return log_density


@pytree
class Guided(Bootstrap):
    """Draws from the model's proposal wherever there is an observation to aim at."""

    def extend(self, key: jax.Array, stream: PyTree, y: PyTree, t: jax.Array) -> Step:
        missing, target = split_missing(y)

        def typed(x: PyTree, log_ratio: jax.Array | float) -> tuple[PyTree, jax.Array]:
            require_same_shapes("The proposal", x, "sample_initial", stream)
            require_scalar("The proposal's log ratio", log_ratio)
            x = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), x, stream)
            return x, jnp.asarray(log_ratio, float)

        branches = [
            lambda: typed(self.from_prior(key, stream, t), 0.0),
            lambda: typed(*self.model.propose(key, stream, target, jnp.maximum(t, 1))),
        ]
        first = 0
        if defines(self.model, "propose_initial"):
            first = len(branches)
            branches.append(lambda: typed(*self.model.propose_initial(key, target)))
        x, log_ratio = lax.switch(jnp.where(missing, 0, jnp.where(t == 0, first, 1)), branches)
        return Step(x, self._weigh(y, x, t), log_ratio)


@pytree
class Auxiliary(DynamicSystem):
    """A bootstrap or guided system that passes on its model's look-ahead."""

    system: Bootstrap

    def validate(self, y: PyTree) -> None:
        self.system.validate(y)

    def init(self, key: jax.Array) -> PyTree:
        return self.system.init(key)

    def extend(self, key: jax.Array, stream: PyTree, y: PyTree, t: jax.Array) -> Step:
        return self.system.extend(key, stream, y, t)

    def log_look_ahead(self, y: PyTree, stream: PyTree, t: jax.Array) -> jax.Array:
        missing, y = split_missing(y)
        guess = self.system.model.log_look_ahead(y, stream, jnp.maximum(t, 1))
        return jnp.where(missing | (t == 0), 0.0, guess)


def require_scalar(what: str, value: jax.typing.ArrayLike) -> None:
    """A log weight that is an array would broadcast against the particles, with no error."""
    if jnp.shape(value):
        raise ValueError(
            f"{what} must give one number for a particle, got shape {jnp.shape(value)}. "
            "Sum over the components, and check the shape of y."
        )


def require_same_shapes(later: str, new: PyTree, first: str, old: PyTree) -> None:
    """A compiled loop cannot carry a state whose shape changes."""
    layouts = [
        (jax.tree.structure(tree), [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)])
        for tree in (new, old)
    ]
    if layouts[0] != layouts[1]:
        raise ValueError(
            f"{later} returns a state of shape {jax.tree.map(jnp.shape, new)}, but {first} one "
            f"of {jax.tree.map(jnp.shape, old)}. A state must keep its structure and shapes."
        )


def _require_state_space(model: Model, purpose: str, *optional: str) -> StateSpaceModel:
    if not isinstance(require_pytree(model), StateSpaceModel):
        raise ValueError(f"{purpose} takes a StateSpaceModel, got {type(model).__name__}.")
    assert isinstance(model, StateSpaceModel)
    require_methods(
        model, purpose, "sample_initial", "sample_transition", "log_observation", *optional
    )
    return model

"""Three ways to turn a state-space model into a dynamic system."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from smcjax.core.annotations import Key, PyTree, Scalar
from smcjax.core.pytrees import pytree, select, static
from smcjax.model import (
    DynamicSystem,
    Model,
    StateSpaceModel,
    Step,
    Wrapper,
    defines,
    require_methods,
    unwrap,
)
from smcjax.model.checks import (
    as_state,
    needs_promotion,
    require_pytree,
    require_same_shapes,
    require_scalar,
)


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
    if not isinstance(inner := unwrap(system), StateSpaceModel):
        raise ValueError(
            f"auxiliary takes a StateSpaceModel or guided(model), got {type(inner).__name__}. "
            "A DynamicSystem only needs to define log_look_ahead."
        )
    require_methods(inner, "auxiliary", "log_look_ahead")
    return Auxiliary(system)


def as_system(model: Model) -> DynamicSystem:
    """The system that a `model` argument stands for."""
    if isinstance(require_pytree(model), DynamicSystem):
        require_methods(model, "A dynamic system", "init", "extend")
        assert isinstance(model, DynamicSystem)
        return model
    return Bootstrap(_as_state_space(model, "A state-space model"))


def state_space_model(model: Model, purpose: str, method: str) -> StateSpaceModel:
    """The state-space model inside any wrappers, which has to define `method`."""
    return _require_state_space(unwrap(as_system(model)), purpose, method)


def adapter_of(system: Model) -> "Bootstrap | None":
    """The bootstrap or guided system whose draws and weights are this system's, if there is one."""
    if isinstance(system, Bootstrap):
        return system
    is_transparent = isinstance(system, Wrapper) and system.transparent
    return adapter_of(system.wrapped) if is_transparent else None  # type: ignore[attr-defined]


def is_auxiliary(model: Model) -> bool:
    """Whether `auxiliary` is among the model's wrappers."""
    is_wrapper = isinstance(model, Wrapper)
    return isinstance(model, Auxiliary) or (is_wrapper and is_auxiliary(model.wrapped))  # type: ignore[attr-defined]


def map_adapter(function: Callable[["Bootstrap"], DynamicSystem], system: Model) -> DynamicSystem:
    """The system with any bootstrap or guided system inside it replaced by `function` of that."""
    if isinstance(system, Bootstrap):
        return function(system)
    if isinstance(system, Wrapper):
        return system.around(map_adapter(function, system.wrapped))
    return system  # type: ignore[return-value]


def fill_missing(y: PyTree) -> tuple[Scalar, PyTree]:
    """Whether all of y is NaN, and y with a stand-in if so.

    The stand-in is weighed and the weight discarded. Gradients stay finite because 0.5, unlike
    NaN, 0 or 1, lies inside the support of the usual densities.
    """
    parts = [jnp.all(jnp.isnan(leaf)) for leaf in jax.tree.leaves(y)]
    missing = functools.reduce(jnp.logical_and, parts)
    return missing, jax.tree.map(lambda a: jnp.where(missing, np.array(0.5).astype(a.dtype), a), y)


@pytree
class Bootstrap(Wrapper):
    """The stream is the latest state. Before any data it is x[0], which step 0 only weighs."""

    model: StateSpaceModel
    is_guided = False

    def init(self, key: Key) -> PyTree:
        def after_a_step(x: PyTree) -> PyTree:
            return self.model.sample_transition(jax.random.key(0), x, jnp.int32(1))

        x = self.model.sample_initial(key)
        while True:  # each turn widens a part's kind, as from integer to real
            later = jax.eval_shape(after_a_step, x)
            require_same_shapes("sample_transition", later, "sample_initial", x)
            settled = not needs_promotion(x, later)
            with jax.numpy_dtype_promotion("standard"):
                x = jax.tree.map(lambda a, b: jnp.asarray(a, jnp.result_type(a, b)), x, later)
            if settled:
                return x

    def extend(self, key: Key, stream: PyTree, y: PyTree, t: Scalar) -> Step:
        x = self.from_prior(key, stream, t)
        return Step(x, self.weigh(y, x, t))

    def from_prior(self, key: Key, x: PyTree, t: Scalar) -> PyTree:
        """x[t] under the model, given the stream before step t."""
        moved = self.model.sample_transition(key, x, jnp.maximum(t, 1))
        # A select, unlike a branch, fuses with the weighing; it wastes one draw, at t = 0.
        return select(t == 0, x, as_state("sample_transition", moved, "sample_initial", x))

    def weigh(self, y: PyTree, x: PyTree, t: Scalar) -> Scalar:
        """log p(y[t] | x[t]): 0 where y[t] is missing, and NaN for a state that holds one."""
        missing, y = fill_missing(y)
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

    is_guided = True

    def extend(self, key: Key, stream: PyTree, y: PyTree, t: Scalar) -> Step:
        missing, target = fill_missing(y)

        def checked(method: str, *arguments: PyTree) -> tuple[PyTree, ArrayLike]:
            proposal = getattr(self.model, method)(key, *arguments)
            if not isinstance(proposal, tuple | list) or len(proposal) != 2:
                raise ValueError(
                    f"{method} must return a pair: the state, and the log of the model's density "
                    "over the proposal's."
                )
            require_scalar(f"The log ratio from {method}", proposal[1])
            x = as_state(method, proposal[0], "sample_initial", stream)
            return x, jnp.asarray(proposal[1], float)

        branches = [
            lambda: (self.from_prior(key, stream, t), jnp.zeros((), float)),
            lambda: checked("propose", stream, target, jnp.maximum(t, 1)),
        ]
        first = 0
        if defines(self.model, "propose_initial"):
            first = len(branches)
            branches.append(lambda: checked("propose_initial", target))
        x, log_ratio = lax.switch(jnp.where(missing, 0, jnp.where(t == 0, first, 1)), branches)
        return Step(x, self.weigh(y, x, t), log_ratio)


@pytree
class Auxiliary(Wrapper):
    """A system that passes on the look-ahead of the state-space model inside it."""

    system: DynamicSystem
    transparent = True

    def log_look_ahead(self, y: PyTree, stream: PyTree, t: Scalar) -> Scalar:
        missing, y = fill_missing(y)
        guess = unwrap(self).log_look_ahead(y, stream, jnp.maximum(t, 1))  # type: ignore[attr-defined]
        require_scalar("log_look_ahead", guess)
        return jnp.where(missing | (t == 0), 0.0, guess)


@pytree
class Promoted(Wrapper):
    """A system whose stream starts in the types that it will have later, as 0.0 in place of 0."""

    system: DynamicSystem
    dtypes: tuple[np.dtype, ...] = static()
    transparent = True

    def init(self, key: Key) -> PyTree:
        leaves, structure = jax.tree.flatten(self.system.init(key))
        return jax.tree.unflatten(structure, map(jnp.asarray, leaves, self.dtypes))


def _require_state_space(model: Model, purpose: str, *optional: str) -> StateSpaceModel:
    return _as_state_space(require_pytree(model), purpose, *optional)


def _as_state_space(model: Model, purpose: str, *optional: str) -> StateSpaceModel:
    if not isinstance(model, StateSpaceModel):
        raise ValueError(f"{purpose} takes a StateSpaceModel, got {type(model).__name__}.")
    require_methods(
        model, purpose, "sample_initial", "sample_transition", "log_observation", *optional
    )
    return model

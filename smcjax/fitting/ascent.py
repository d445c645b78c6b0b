"""The search of `fit` by stochastic gradient ascent."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from smcjax.core.annotations import Key, PyTree
from smcjax.core.compiling import is_traced, light_jit
from smcjax.core.inputs import require_count
from smcjax.core.keys import split
from smcjax.core.loop import Checkpoint, Progress, run_loop
from smcjax.core.pytrees import pytree, select, static
from smcjax.fitting.fit_result import FitTrace
from smcjax.fitting.optimizer import (
    blank_state,
    network_optimizer,
    restarted,
    self_tuning_optimizer,
)
from smcjax.fitting.survey import Survey, inward_signs, survey
from smcjax.parameters.runs import affected_terms, run_each, run_with_score
from smcjax.parameters.space import Space
from smcjax.parameters.target import Target
from smcjax.parameters.transforms import array_library
from smcjax.sequential.gradients.likelihood import Likelihood

# The first step is this share of a coordinate's scale, and at most this on a log or logit scale.
_FIRST_STEP, _LARGEST_FIRST_STEP = 0.5, 0.05
# Up to this many particles times steps, a hundred needless gradients cost less than a program.
_SMALL_RUN = 500_000
# A smaller gradient on a log or logit scale may mean a plateau. Below the second, going on
# towards the bound gains nothing, and would only end at the edge of the floats.
_FLAT, _SPENT = 0.1, 1e-4


class _State(NamedTuple):
    position: jax.Array
    last_good: jax.Array
    optimizer_state: PyTree


@pytree
class Ascent:
    """The settings of a search. The optimiser is None for the one that tunes itself.

    `one_program` takes plain runs from the program of the gradient, to compile no other.
    """

    num_steps: int = static()
    optimizer: optax.GradientTransformation | None = static()
    batch_size: int | None = static()
    one_program: bool = static()

    @classmethod
    def of(
        cls,
        target: Target,
        num_steps: int,
        optimizer: optax.GradientTransformation | optax.MultiSteps | None,
        batch_size: int | None,
        is_network: bool,
    ) -> Self:
        """Check the caller's arguments."""
        if batch_size is not None:
            if not target.models.is_panel:
                raise ValueError("batch_size counts the series of a panel, but y is one series.")
            batch_size = min(require_count("batch_size", batch_size), len(target.models.lengths))
        is_small = sum(target.models.lengths) * target.sampler.num_particles <= _SMALL_RUN
        if optimizer is None:
            optimizer = network_optimizer(num_steps) if is_network else None
            return cls(num_steps, optimizer, batch_size, is_small)
        if isinstance(optimizer, optax.MultiSteps):
            optimizer = optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
        _require_usable(optimizer, jax.eval_shape(target.models.space.split, target.start))
        return cls(num_steps, optimizer, batch_size, is_small)

    def search(
        self,
        key: Key,
        target: Target,
        progress: Progress | None,
        checkpoint: Checkpoint | None,
    ) -> tuple[FitTrace, jax.Array, jax.Array | None]:
        """The positions tried, the last good one, and the size of the last gradients if known."""
        step = Partial(_step, self, *split(key), target)
        if self.tunes_itself:
            state = _State(target.start, target.start, blank_state(target.start))
        else:
            state = _first_state(self, target)
        state, steps = run_loop(step, state, self.num_steps, progress, checkpoint, from_host=True)
        sizes = _gradient_sizes(state, target.models.space) if self.tunes_itself else None
        return steps, state.last_good, sizes

    def run(self, target: Target, key: Key, position: jax.Array) -> Likelihood:
        """A run with no use for its gradient, with a row for each unit of a panel."""
        if self.one_program and not is_traced((target, key, position)):
            return run_with_score(target, key, position, None)[0]
        return run_each(target, key, position)

    def survey(
        self, key: Key, target: Target, position: jax.Array, wanted: ArrayLike = True
    ) -> Survey:
        """That of the coordinates, at a position."""
        terms = Partial(affected_terms, target, run=Partial(Ascent.run, self))
        return survey(key, terms, target.models.space, position, wanted)

    @property
    def tunes_itself(self) -> bool:
        return self.optimizer is None

    @property
    def _optimizer(self) -> optax.GradientTransformation:
        return self_tuning_optimizer(self.num_steps) if self.optimizer is None else self.optimizer


@light_jit
def _first_state(ascent: Ascent, target: Target) -> _State:
    start = target.start
    return _State(start, start, ascent._optimizer.init(target.models.space.split(start)))


def _gradient_sizes(state: _State, space: Space) -> jax.Array:
    """By coordinate. The optimiser holds them in the order of the parameters' sorted names."""
    sizes = state.optimizer_state.gradient_scale
    places = space.split(np.arange(len(sizes)))  # type: ignore[arg-type]
    order = np.argsort(np.concatenate([places[name].ravel() for name in sorted(places)]))
    return (sizes if is_traced(sizes) else jax.device_get(sizes))[order]


def _surveyed(ascent: Ascent, key: Key, target: Target, state: _State, index: jax.Array) -> _State:
    """Size the steps before the first one, and later those of coordinates that leave a plateau."""
    space = target.models.space
    sizes, transform = _gradient_sizes(state, space), space.transform
    if not is_traced((sizes, transform)):
        sizes, transform = jax.device_get((sizes, transform))
    is_flat = transform.is_bounded & (sizes < _FLAT * transform.stretch)
    found = ascent.survey(key, target, state.position, is_flat | (index == 0))
    is_new = array_library(found).logical_or(found.leaps != 0, index == 0)
    return _moved(space, state, found, is_new)


@light_jit
def _moved(space: Space, state: _State, found: Survey, is_new: jax.Array) -> _State:
    sizes = jnp.minimum(_FIRST_STEP * found.scales, _LARGEST_FIRST_STEP * space.largest_steps)
    optimizer_state = restarted(state.optimizer_state, space.split(sizes), space.split(is_new))
    return _State(state.position + found.leaps, state.last_good, optimizer_state)


def _step(
    ascent: Ascent, survey_key: Key, key: Key, target: Target, state: _State, index: jax.Array
) -> tuple[_State, FitTrace]:
    if ascent.tunes_itself:
        is_due = (index == 0) | (index == ascent.num_steps // 3)
        if isinstance(is_due, np.bool_):
            state = _surveyed(ascent, survey_key, target, state, index) if is_due else state
        else:
            surveyed = Partial(_surveyed, ascent, survey_key, target, index=index)
            state = lax.cond(is_due, surveyed, lambda state: state, state)
    run_key, units = _draw(ascent, key, target.models.space, index)
    estimates = run_with_score(target, run_key, state.position, units)
    # The caller's optimiser may run filters of its own, which have to be compiled well.
    move = _light_move if ascent.optimizer is None else _compiled_move
    return move(ascent, run_key, target, units, state, *estimates)


@light_jit
def _draw(ascent: Ascent, key: Key, space: Space, index: jax.Array) -> tuple[Key, jax.Array | None]:
    """The key of one step, and its units if they are a minibatch. Each is seen once in a round."""
    run_key, order_key = jax.random.split(jax.random.fold_in(key, 0))
    run_key, size = jax.random.fold_in(run_key, index), ascent.batch_size
    if size is None:
        return run_key, None
    rounds, turn = jnp.divmod(index, space.num_units // size)
    units = jnp.arange(space.num_units, dtype=jnp.int32)
    order = jax.random.permutation(jax.random.fold_in(order_key, rounds), units)
    return run_key, jax.lax.dynamic_slice_in_dim(order, turn * size, size)


def _move(
    ascent: Ascent,
    key: Key,
    target: Target,
    units: jax.Array | None,
    state: _State,
    runs: Likelihood,
    score: jax.Array,
) -> tuple[_State, FitTrace]:
    space = target.models.space
    weight = 1.0 if units is None else space.num_units / len(units)

    def loss(parts: dict[str, jax.Array]) -> jax.Array:
        # A line search tries several points with the random numbers of one step.
        return -weight * run_each(target, key, space.join(parts), units).total().log_likelihood

    parts = space.split(state.position)
    value, gradient = -weight * runs.total().log_likelihood, space.split(-weight * score)
    # Optax mixes counters with floats, which is its own affair.
    with jax.numpy_dtype_promotion("standard"):
        updates, optimizer_state = optax.with_extra_args_support(ascent._optimizer).update(
            gradient, state.optimizer_state, parts, value=value, grad=gradient, value_fn=loss
        )
    change, transform = space.join(updates), space.transform
    if ascent.tunes_itself:
        is_spent = transform.is_bounded & (jnp.abs(score) < _SPENT * transform.stretch)
        change = jnp.where(is_spent & (change * inward_signs(space, state.position) < 0), 0, change)
    moved = state.position + change
    good = jnp.isfinite(value) & jnp.all(jnp.isfinite(space.join(gradient)) & jnp.isfinite(moved))
    advance = _State(moved, state.position, optimizer_state)
    retreat = state._replace(position=(state.position + state.last_good) / 2)
    return select(good, advance, retreat), FitTrace(state.position, -value, ~good)


_light_move, _compiled_move = light_jit(_move), jax.jit(_move)


def _require_usable(optimizer: optax.GradientTransformation, parts: PyTree) -> None:
    if not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(f"optimizer must be such as optax.adam(0.05), got {optimizer!r}.")

    def loss(parts: PyTree) -> jax.Array:
        return sum(jnp.sum(part**2) for part in parts.values())  # type: ignore[return-value]

    def try_once(parts: PyTree) -> None:
        extras = {"value": loss(parts), "grad": parts, "value_fn": loss}
        full = optax.with_extra_args_support(optimizer)
        full.update(parts, full.init(parts), parts, **extras)

    try:
        with jax.numpy_dtype_promotion("standard"):
            jax.eval_shape(try_once, parts)
    except (AttributeError, TypeError, ValueError) as error:
        raise ValueError(
            "This optimizer needs more than fit gives it, which is a dict of parameters, their "
            "gradient, the loss and value_fn. optax.lookahead needs two sets of parameters, and "
            "sophia needs second derivatives, which a filter estimates badly. Use one such as "
            f"optax.adam. It failed with {type(error).__name__}: {error}"
        ) from error

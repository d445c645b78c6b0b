"""Simulation in small steps from one observation time to the next."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from smcjax.core.annotations import Key, PyTree, Scalar, Seed
from smcjax.core.errors import RunWarning
from smcjax.core.inputs import concrete
from smcjax.core.jumps import Mark, follow, union
from smcjax.core.keys import draw_seeds, key_at, with_generator
from smcjax.diffusion.grid import EulerStep, TimeGrid
from smcjax.model import StateSpaceModel
from smcjax.model.checks import require_same_shapes
from smcjax.sequential.faults import Fault

_Path = TypeVar("_Path")

# A model that reads the time is warned once rounding can move it by this share of a step.
_COARSEST_CLOCK = 0.1


class GridModel(StateSpaceModel):
    """What all models on a `TimeGrid` share."""

    grid: TimeGrid

    def sample_start(self, key: Key) -> PyTree:
        """Draw the state at the grid's start time."""
        raise self._lacks("sample_start(key)")

    def reset_accumulators(self, x: PyTree) -> PyTree:
        """Optional: `x` with zero in the parts that count what happens between observations."""
        return x

    def validate(self, y: PyTree) -> None:
        """Check the grid against the data. An override should call this too."""
        grid = getattr(self, "grid", None)
        if not isinstance(grid, TimeGrid):
            raise ValueError(
                f"{type(self).__name__} needs a field `grid` that holds smcjax.time_grid(...), "
                f"got {type(grid).__name__}."
            )
        for leaf in jax.tree.leaves(y):
            if len(leaf) > len(grid.nodes):
                raise ValueError(
                    f"y has {len(leaf)} observations, but the grid has {len(grid.nodes)} times. "
                    "Give time_grid one time for each."
                )
        _warn_of_a_coarse_clock(self)

    def _cause_of(self, fault: Fault) -> str | None:
        """What `find_cause` cannot know of a failed run."""
        from smcjax.diffusion.diagnosis import cause_on_grid  # which imports the subclasses

        return cause_on_grid(self, fault)

    def _lacks(self, method: str) -> ValueError:
        base = next(c for c in type(self).__mro__ if c.__module__.startswith("smcjax.diffusion"))
        return ValueError(
            f"{type(self).__name__} does not define {method}. See help(smcjax.{base.__name__})."
        )


class SubstepModel(GridModel):
    """Any simulator that takes small steps between observation times, however those are spaced.

    Subclass it as a pytree with a field `grid`, from `time_grid`, and define `sample_start`,
    `sample_step` and `log_observation`. The state is any pytree; named scalars run fastest.

    >>> import smcjax
    >>> @smcjax.pytree
    ... class Immigration(smcjax.SubstepModel):
    ...     grid: smcjax.TimeGrid
    ...     rate: float
    ...     def sample_start(self, key):
    ...         return 0
    ...     def sample_step(self, key, x, step):
    ...         return x + smcjax.random.poisson(key, self.rate * step.size)
    ...     def log_observation(self, y, x, t):
    ...         return smcjax.stats.binomial_logpmf(y, x, 0.5)
    >>> grid = smcjax.time_grid([0.5, 0.7, 2.0], start=0.0, max_step=0.1)
    >>> smcjax.particle_filter(jax.random.key(0), Immigration(grid, 8.0), [2, 3, 7], 500).ess.shape
    (3,)
    """

    def sample_step(self, key: Key, x: PyTree, step: EulerStep) -> PyTree:
        """Draw the state `step.size` later, given that it is `x` at `step.time`."""
        raise self._lacks("sample_step(key, x, step)")

    def sample_initial(self, key: Key) -> PyTree:
        start_key, path_key = jax.random.split(key)
        steps = self.grid.first_steps()
        x = self._prepare_start(self.sample_start(start_key), first_of(steps))
        return self._cross(path_key, x, steps, padded=True)

    def sample_transition(self, key: Key, x: PyTree, t: Scalar) -> PyTree:
        return self._cross(key, x, self.grid.steps_to(t), self.grid.padded)

    def _prepare_start(self, x: PyTree, step: EulerStep) -> PyTree:
        """The start with the types that a step gives it: a 0 may be about to become a float."""
        x = jax.tree.map(jnp.asarray, x)
        later = jax.eval_shape(lambda: self._step(jnp.zeros(2, jnp.uint32), x, step))
        return jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), x, later)

    def _reset(self, x: PyTree, step: EulerStep) -> PyTree:
        reset = self.reset_accumulators(x)
        require_same_shapes("reset_accumulators", reset, "sample_start", x)
        return reset

    def _step(self, seed: Seed, x: PyTree, step: EulerStep) -> PyTree:
        moved = with_generator(
            "auto", lambda name: self.sample_step(key_at(seed, step.number, 0, name), x, step)
        )
        require_same_shapes("sample_step", moved, "sample_start", x)
        return moved

    def _cross(self, key: Key, x: PyTree, steps: EulerStep, padded: bool) -> PyTree:
        seed = step_seed(key)

        def typed(new: PyTree) -> PyTree:
            return jax.tree.map(lambda leaf, old: jnp.asarray(leaf, jnp.result_type(old)), new, x)

        start = typed(self._reset(x, first_of(steps)))
        end = walk(lambda x, step: typed(self._step(seed, x, step)), start, steps, padded)
        return jax.tree.map(lambda leaf: nan_unless_finite(leaf, leaf), end)


def walk(
    move: Callable[[_Path, EulerStep], _Path], path: _Path, steps: EulerStep, padded: bool
) -> _Path:
    """Apply `move` for each of the stacked steps, but for those of size 0 if there may be any."""

    def advance(path: _Path, step: EulerStep) -> tuple[_Path, None]:
        if not padded:
            return move(path, step), None
        # Particles share t, so this is a true branch, and padding costs no model evaluation.
        return lax.cond(step.size != 0, move, lambda same, _: same, path, step), None

    return lax.scan(advance, path, steps)[0]


def first_of(steps: EulerStep) -> EulerStep:
    """The first of stacked steps."""
    return jax.tree.map(lambda rows: rows[0], steps)


def step_seed(key: Key) -> Seed:
    """The seed of an interval's steps, as two scalars, which vectorise over the particles."""
    return list(draw_seeds(key, 1)[0])  # type: ignore[return-value]


def nan_unless_finite(probe: jax.Array, value: jax.Array) -> jax.Array:
    """The samplers report NaN as a fault, where an infinite state would pass as a zero weight."""
    if not jnp.issubdtype(value.dtype, jnp.inexact):
        return value
    return jnp.where(jnp.isfinite(probe), value, jnp.nan)


def _warn_of_a_coarse_clock(model: GridModel) -> None:
    nodes, sizes = concrete(model.grid.nodes), concrete(model.grid.step_sizes)
    if nodes is None or sizes is None or not sizes.any():
        return
    kind = jax.dtypes.canonicalize_dtype(float)
    spacing, step = np.spacing(np.abs(nodes).max().astype(kind)), np.median(sizes[sizes > 0])
    if spacing > _COARSEST_CLOCK * step and _reads_the_time(model):
        warnings.warn(
            f"{type(model).__name__} reads the time, which {kind} rounds to multiples of "
            f"{spacing:g}, beside steps of {step:g}. Count time from a nearby origin, give "
            "time_grid the functions of time as covariates, or enable float64.",
            RunWarning,
            stacklevel=2,
        )


def _reads_the_time(model: GridModel) -> bool:
    def start(nodes: jax.Array) -> PyTree:
        grid = dataclasses.replace(model.grid, nodes=nodes)
        twin = jax.tree.map(
            lambda node: grid if isinstance(node, TimeGrid) else node,
            model,
            is_leaf=lambda node: isinstance(node, TimeGrid),
        )
        return twin.sample_initial(jax.random.key(0, impl="threefry2x32"))

    return Mark.RANDOM in union(follow(jax.make_jaxpr(start)(model.grid.nodes), [Mark.RANDOM]))

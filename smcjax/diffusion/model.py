"""A stochastic differential equation, observed with noise at discrete times."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from smcjax.diffusion.grid import EulerStep, TimeGrid
from smcjax.diffusion.guide import brownian_shift
from smcjax.inputs import PyTree
from smcjax.keys import draw_seeds, key_at
from smcjax.linalg import dot
from smcjax.model import StateSpaceModel
from smcjax.sequential.adapters import require_same_shapes

# Kept apart, the Brownian motions vectorise over the particles, as a short row of them does not.
_MAX_SEPARATE_MOTIONS = 8


class DiffusionModel(StateSpaceModel):
    """The Euler scheme of dx = μ(x, time) dt + σ(x, time) dB, observed at the times of a grid.

    Subclass it as a pytree with a field `grid`, from `time_grid`, and define `sample_start`,
    `drift`, `diffusion` and `log_observation`. With `observation_moments` too, `guided(model)`
    steers each path toward the next observation. The state is any pytree of floats; named
    scalars, as in a NamedTuple, run fastest.

    >>> import chex, jax, smcjax
    >>> @chex.dataclass(frozen=True)
    ... class OrnsteinUhlenbeck(smcjax.DiffusionModel):
    ...     grid: smcjax.TimeGrid
    ...     rate: float
    ...     def sample_start(self, key):
    ...         return jax.random.normal(key)
    ...     def drift(self, x, time, covariates):
    ...         return -self.rate * x
    ...     def diffusion(self, x, time, covariates):
    ...         return 1.0
    ...     def log_observation(self, y, x, t):
    ...         return jax.scipy.stats.norm.logpdf(y, x, 0.2)
    ...     def observation_moments(self, x, t):
    ...         return x, 0.2**2
    >>> grid = smcjax.time_grid([0.5, 0.7, 2.0], start=0.0, max_step=0.05)
    >>> system = smcjax.guided(OrnsteinUhlenbeck(grid=grid, rate=0.8))
    >>> smcjax.particle_filter(jax.random.key(0), system, [0.4, 0.1, -0.9], 100).ess.shape
    (3,)
    """

    grid: TimeGrid

    def sample_start(self, key: jax.Array) -> PyTree:
        """Draw the state at the grid's start time."""
        raise self._lacks("sample_start(key)")

    def drift(self, x: PyTree, time: jax.Array, covariates: PyTree) -> PyTree:
        """μ, with the structure and shapes of `x`."""
        raise self._lacks("drift(x, time, covariates)")

    def diffusion(self, x: PyTree, time: jax.Array, covariates: PyTree) -> PyTree:
        """σ, of any rank: like `x`, with a last axis for the q Brownian motions on each leaf.

        That is a (p, q) matrix for a state of shape (p,). A scalar leaf may give a bare number
        where q = 1, or where the number is 0.
        """
        raise self._lacks("diffusion(x, time, covariates)")

    def observation_moments(self, x: PyTree, t: jax.Array) -> tuple[PyTree, PyTree]:
        """Optional, for `guided`: the mean and variance of y[t], were the state then `x`.

        The mean is like y[t]. So is the variance, or it is one number, or an (r, r) covariance
        matrix. They only steer, so a rough guess costs efficiency and never correctness.
        """
        raise self._lacks("observation_moments(x, t), from which guided builds its proposal")

    def reset_accumulators(self, x: PyTree) -> PyTree:
        """Optional: `x` with zero in the parts that count what happens between observations."""
        return x

    def constrain(self, x: PyTree) -> PyTree:
        """Optional: put `x` back into its domain after each step, under target and proposal."""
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

    def sample_initial(self, key: jax.Array) -> PyTree:
        return _from_start(self, key, None)[0]

    def sample_transition(self, key: jax.Array, x: PyTree, t: jax.Array) -> PyTree:
        return _cross_interval(self, key, x, None, t, self.grid.padded)[0]

    def propose_initial(self, key: jax.Array, y: PyTree) -> tuple[PyTree, jax.Array]:
        return _from_start(self, key, y)

    def propose(
        self, key: jax.Array, x: PyTree, y: PyTree, t: jax.Array
    ) -> tuple[PyTree, jax.Array]:
        return _cross_interval(self, key, x, y, t, self.grid.padded)

    def _lacks(self, method: str) -> ValueError:
        return ValueError(
            f"{type(self).__name__} does not define {method}. See help(smcjax.DiffusionModel)."
        )


def _from_start(model: DiffusionModel, key: jax.Array, y: PyTree) -> tuple[PyTree, jax.Array]:
    start_key, path_key = jax.random.split(key)
    return _cross_interval(model, path_key, model.sample_start(start_key), y, jnp.int32(0), True)


def _cross_interval(
    model: DiffusionModel, key: jax.Array, x: PyTree, y: PyTree, t: jax.Array, padded: bool
) -> tuple[PyTree, jax.Array]:
    """The state at the time of y[t], steered toward `y` unless that is None, and its log ratio."""
    x = _as_floats(x)
    x = _checked("reset_accumulators", model.reset_accumulators(x), x)
    steps = model.grid.steps_to(t)
    first = jax.tree.map(lambda rows: rows[0], steps)
    _, blocks = jax.eval_shape(lambda: _coefficients(model, x, first))
    widths = [jax.tree.leaves(block)[0].shape[-1] for block in blocks]
    seed: Any = list(draw_seeds(key, 1)[0])  # as two scalars, which vectorise over the particles

    def move(path: Any, index: jax.Array, step: EulerStep) -> Any:
        x, log_ratio = _euler_step(model, path[0], y, t, step, _normals(seed, index, widths))
        return x, path[1] + log_ratio

    def advance(path: Any, inputs: tuple[jax.Array, EulerStep]) -> tuple[Any, None]:
        if not padded:
            return move(path, *inputs), None
        # Particles share t, so this is a true branch, and padding costs no model evaluation.
        return lax.cond(inputs[1].size > 0, move, lambda same, *_: same, path, *inputs), None

    indexed = jnp.arange(len(steps.size)), steps
    (x, log_ratio), _ = lax.scan(advance, (x, jnp.zeros((), float)), indexed)
    return jax.tree.map(_nan_unless_finite, x, x), log_ratio


def _normals(seed: jax.Array, index: jax.Array, widths: list[int]) -> list[jax.Array]:
    """The standard normals of one step, for each block of Brownian motions."""

    def draw() -> list[jax.Array]:
        return [jax.random.normal(key_at(seed, index, j), (n,)) for j, n in enumerate(widths)]

    def draw_once() -> list[jax.Array]:
        return lax.cond(index >= 0, draw, lambda: [jnp.zeros(n, float) for n in widths])

    # On a CPU, a branch that is always taken stops XLA from drawing again in the kernel of every
    # leaf. A GPU may have to wait for the host at each branch, which costs more than it saves.
    return lax.platform_dependent(cpu=draw_once, default=draw)


def _euler_step(
    model: DiffusionModel,
    x: PyTree,
    y: PyTree,
    t: jax.Array,
    step: EulerStep,
    normals: list[jax.Array],
) -> tuple[PyTree, jax.Array]:
    drift, blocks = _coefficients(model, x, step)
    increments, log_ratio = [jnp.sqrt(step.size) * z for z in normals], jnp.zeros((), float)
    if y is not None:
        shifts = brownian_shift(
            lambda x: model.observation_moments(x, t), x, drift, blocks, y, step.remaining
        )
        for j, shift in enumerate(shifts):
            # The density of N(0, Δt) over that of N(u Δt, Δt), at the shifted increments.
            log_ratio -= dot(shift, increments[j] + shift * step.size / 2)
            increments[j] += shift * step.size
    moved = jax.tree.map(
        lambda x, mu, *sigmas: x + sum(map(dot, sigmas, increments), mu * step.size),
        x,
        drift,
        *blocks,
    )
    if type(model).constrain is DiffusionModel.constrain:
        return moved, log_ratio
    # A clip would hide that the path has blown up.
    constrained = _checked("constrain", model.constrain(moved), x)
    return jax.tree.map(_nan_unless_finite, moved, constrained), log_ratio


def _coefficients(model: DiffusionModel, x: PyTree, step: EulerStep) -> tuple[PyTree, list[PyTree]]:
    """μ, and σ in blocks of columns, with their last axis written out on every leaf."""
    drift = _checked("drift", model.drift(x, step.time, step.covariates), x)
    given = model.diffusion(x, step.time, step.covariates)
    if len({jax.tree.structure(given), jax.tree.structure(x)}) == 1:
        pairs = list(zip(jax.tree.leaves(given), jax.tree.leaves(x), strict=True))
        count = max(jnp.shape(sigma)[-1] if jnp.ndim(sigma) else 1 for sigma, _ in pairs)
        if all(_fits(sigma, leaf, count) for sigma, leaf in pairs):
            loadings = jax.tree.map(
                lambda sigma, leaf: jnp.broadcast_to(sigma, (*leaf.shape, count)),
                _as_floats(given),
                x,
            )
            if count > _MAX_SEPARATE_MOTIONS:
                return drift, [loadings]
            return drift, [_column(loadings, j) for j in range(count)]
    raise ValueError(
        f"diffusion returns shape {jax.tree.map(jnp.shape, given)} for a state of shape "
        f"{jax.tree.map(jnp.shape, x)}. Give each leaf of the state one more axis, of the same "
        "length q, for the Brownian motions; jnp.diag(scales) gives each component its own."
    )


def _column(loadings: PyTree, j: int) -> PyTree:
    return jax.tree.map(lambda sigma: lax.index_in_dim(sigma, j, axis=-1), loadings)


def _fits(sigma: Any, leaf: jax.Array, count: int) -> bool:
    """A bare number is refused wherever it could mean either shared or independent noise."""
    if jnp.ndim(sigma):
        return jnp.shape(sigma) == (*leaf.shape, count)
    return (count == 1 and leaf.size == 1) or (isinstance(sigma, int | float) and sigma == 0)


def _checked(method: str, new: PyTree, x: PyTree) -> PyTree:
    require_same_shapes(method, new, "sample_start", x)
    return _as_floats(new)


def _as_floats(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), tree)


def _nan_unless_finite(probe: jax.Array, value: jax.Array) -> jax.Array:
    """The samplers report NaN as a fault, where an infinite state would pass as a zero weight."""
    return jnp.where(jnp.isfinite(probe), value, jnp.nan)

"""A stochastic differential equation, observed with noise at discrete times."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from smcjax.core.annotations import Key, PyTree, Scalar
from smcjax.diffusion.grid import EulerStep
from smcjax.diffusion.guide import brownian_shift
from smcjax.diffusion.noise import Noise
from smcjax.diffusion.substeps import GridModel, first_of, nan_unless_finite, step_seed, walk
from smcjax.diffusion.sums import round_fairly, rounding_error
from smcjax.linalg import dot
from smcjax.model.checks import require_same_shapes

# Kept apart, the Brownian motions vectorise over the particles, as a short row of them does not.
_MAX_SEPARATE_MOTIONS = 8


class DiffusionModel(GridModel):
    """The Euler scheme of dx = μ(x, time) dt + σ(x, time) dB, observed at the times of a grid.

    Subclass it as a pytree with a field `grid`, from `time_grid`, and define `sample_start`,
    `drift`, `diffusion` and `log_observation`. With `observation_moments` too, `guided(model)`
    steers each path toward the next observation. The state is any pytree of floats; named
    scalars, as in a NamedTuple, run fastest.

    >>> import smcjax
    >>> @smcjax.pytree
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

    # Whether float32 steps carry their rounding errors forward. A model whose state changes by well
    # over a millionth of itself in each step can set this to False, and saves up to 30%.
    carries_rounding: ClassVar[bool] = True

    def drift(self, x: PyTree, time: Scalar, covariates: PyTree) -> PyTree:
        """μ, with the structure and shapes of `x`."""
        raise self._lacks("drift(x, time, covariates)")

    def diffusion(self, x: PyTree, time: Scalar, covariates: PyTree) -> PyTree:
        """σ, of any rank: like `x`, with a last axis for the q Brownian motions on each leaf.

        That is a (p, q) matrix for a state of shape (p,). A scalar leaf may give a bare number
        where q = 1, or where the number is 0.
        """
        raise self._lacks("diffusion(x, time, covariates)")

    def observation_moments(self, x: PyTree, t: Scalar) -> tuple[PyTree, PyTree]:
        """Optional, for `guided`: the mean and variance of y[t], were the state then `x`.

        The mean is like y[t]. So is the variance, or it is one number, or an (r, r) covariance
        matrix. They only steer, so a rough guess costs efficiency and never correctness.
        """
        raise self._lacks("observation_moments(x, t), from which guided builds its proposal")

    def constrain(self, x: PyTree) -> PyTree:
        """Optional: put `x` back into its domain after each step, under target and proposal."""
        return x

    def sample_initial(self, key: Key) -> PyTree:
        return _from_start(self, key, None)[0]

    def sample_transition(self, key: Key, x: PyTree, t: Scalar) -> PyTree:
        return _from_state(self, key, x, None, t)[0]

    def propose_initial(self, key: Key, y: PyTree) -> tuple[PyTree, Scalar]:
        return _from_start(self, key, y)

    def propose(self, key: Key, x: PyTree, y: PyTree, t: Scalar) -> tuple[PyTree, Scalar]:
        return _from_state(self, key, x, y, t)


class _Path(NamedTuple):
    """The state, what rounding has left out of it or None, and the log of target over proposal."""

    x: PyTree
    remainder: PyTree
    log_ratio: Scalar


def _from_start(model: DiffusionModel, key: Key, y: PyTree) -> tuple[PyTree, Scalar]:
    start_key, path_key = jax.random.split(key)
    x, steps = model.sample_start(start_key), model.grid.first_steps()
    return _cross_interval(model, path_key, x, y, jnp.int32(0), steps, padded=True)


def _from_state(
    model: DiffusionModel, key: Key, x: PyTree, y: PyTree, t: Scalar
) -> tuple[PyTree, Scalar]:
    return _cross_interval(model, key, x, y, t, model.grid.steps_to(t), model.grid.padded)


def _cross_interval(
    model: DiffusionModel, key: Key, x: PyTree, y: PyTree, t: Scalar, steps: EulerStep, padded: bool
) -> tuple[PyTree, Scalar]:
    """The state at the time of y[t], steered toward `y` unless that is None, and its log ratio."""
    x = _as_floats(x)
    x = _checked("reset_accumulators", model.reset_accumulators(x), x)
    _, blocks = jax.eval_shape(lambda: _coefficients(model, x, first_of(steps)))
    widths = [jax.tree.leaves(block)[0].shape[-1] for block in blocks]
    seed = step_seed(key)

    def move(carry: tuple[_Path, Noise], step: EulerStep) -> tuple[_Path, Noise]:
        noise = carry[1].for_step(seed, step.number)
        return _euler_step(model, carry[0], y, t, step, noise.normals(step.number)), noise

    carries = model.carries_rounding and steps.size.dtype == jnp.float32
    start = _Path(x, jax.tree.map(jnp.zeros_like, x) if carries else None, jnp.zeros((), float))
    (x, remainder, log_ratio), _ = walk(move, (start, Noise.empty(widths)), steps, padded)
    if carries:
        # The state has no room for the remainder, which a steady flow would lose every time.
        x = jax.tree.map(lambda leaf, rest: round_fairly(leaf, rest, jnp.asarray(t)), x, remainder)
    return jax.tree.map(nan_unless_finite, x, x), log_ratio


def _euler_step(
    model: DiffusionModel,
    path: _Path,
    y: PyTree,
    t: Scalar,
    step: EulerStep,
    normals: list[jax.Array],
) -> _Path:
    x, log_ratio = path.x, path.log_ratio
    drift, blocks = _coefficients(model, x, step)
    # A step that a later start has emptied must leave the gradient in that start finite.
    root = jnp.sqrt(jnp.where(step.size == 0, 1.0, step.size))
    increments = [root * z for z in normals]
    if y is not None:
        shifts = brownian_shift(
            lambda x: model.observation_moments(x, t), x, drift, blocks, y, step.remaining
        )
        for j, shift in enumerate(shifts):
            # The density of N(0, Δt) over that of N(u Δt, Δt), at the shifted increments.
            log_ratio -= dot(shift, increments[j] + shift * step.size / 2)
            increments[j] += shift * step.size
    change = jax.tree.map(
        lambda mu, *sigmas: sum(map(dot, sigmas, increments), mu * step.size), drift, *blocks
    )
    if (remainder := path.remainder) is not None:
        change = jax.tree.map(jnp.add, change, remainder)
        remainder = jax.tree.map(rounding_error, x, change)
    moved = jax.tree.map(jnp.add, x, change)
    if type(model).constrain is DiffusionModel.constrain:
        return _Path(moved, remainder, log_ratio)
    constrained = _checked("constrain", model.constrain(moved), x)
    if remainder is not None:
        remainder = jax.tree.map(_unless_replaced, remainder, moved, constrained)
    # A clip would hide that the path has blown up.
    return _Path(jax.tree.map(nan_unless_finite, moved, constrained), remainder, log_ratio)


def _unless_replaced(remainder: jax.Array, old: jax.Array, new: jax.Array) -> jax.Array:
    return jnp.where(old == new, remainder, 0.0)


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


def _fits(sigma: ArrayLike, leaf: jax.Array, count: int) -> bool:
    """A bare number is refused wherever it could mean either shared or independent noise."""
    if jnp.ndim(sigma):
        return jnp.shape(sigma) == (*leaf.shape, count)
    return (count == 1 and leaf.size == 1) or (isinstance(sigma, int | float) and sigma == 0)


def _checked(method: str, new: PyTree, x: PyTree) -> PyTree:
    require_same_shapes(method, new, "sample_start", x)
    return _as_floats(new)


def _as_floats(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), tree)

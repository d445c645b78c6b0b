"""The exact filter of the linear Gaussian model."""

import functools
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

import smcjax
from smcjax.linalg import cholesky, dot, matmul, matvec
from smcjax.models import _gaussian as gaussian
from smcjax.models._checks import known, oldest_first, require
from smcjax.models._gaussian import as_matrix
from smcjax.models._parallel_kalman import filter_in_parallel
from smcjax.models._printing import summarised

if TYPE_CHECKING:
    from smcjax.models.linear_gaussian import LinearGaussian

_CAUSES_OF_NAN = (
    "a variance is negative, or a state without noise grows too large. A GPU allows the latter "
    "less room, unless SMCJAX_PATHS=cpu is set"
)
# A parallel scan follows a state from its start, and loses the digits that it grows by.
_MOST_GROWTH = 1e3
# A mean that moves by this many of its new sds loses about a thousandth of one in float32.
_FAR_MOVE = 1e4
# With several states it may also take the rounding of a vague start for something seen.
_MOST_VAGUENESS = 1e11
# Under this ratio of variances, ungraded roots lose less than two digits.
_LEAST_VAGUENESS = 1e3
# XLA runs the kernels of a loop in turn, with no scheduler, if no array in it is larger.
_SMALL_BYTES = 512


@summarised
class KalmanResult(NamedTuple):
    """The result of `kalman_filter`.

    Attributes:
        log_likelihood: The exact log p(y).
        log_likelihood_increments: Its terms, shape (T,).
        means, covariances: Those of x[t] given y[0..t], of shapes (T, d) and (T, d, d).
        status, failed_at: A `Status`, and the t of the first term that is not finite, or -1.
    """

    log_likelihood: jax.Array
    log_likelihood_increments: jax.Array
    means: jax.Array
    covariances: jax.Array

    @property
    def status(self) -> jax.Array:
        step = jnp.maximum(self.failed_at, 0)[..., None]
        term = jnp.take_along_axis(self.log_likelihood_increments, step, -1)[..., 0]
        cause = jnp.where(term == -jnp.inf, smcjax.Status.ZERO_WEIGHTS, smcjax.Status.MODEL_NAN)
        return jnp.where(jnp.isfinite(term), smcjax.Status.OK, cause).astype(jnp.int32)

    @property
    def failed_at(self) -> jax.Array:
        failed = ~jnp.isfinite(self.log_likelihood_increments)
        return jnp.where(failed.any(-1), jnp.argmax(failed, -1), -1).astype(jnp.int32)

    def check(self) -> "KalmanResult":
        """Return this result, or raise `smcjax.RunError` if its likelihood is not finite."""
        if known(self.log_likelihood_increments) is None:
            raise TypeError("check() needs concrete values: call it outside jit, vmap and grad.")
        if failure := _describe_failure(self):
            raise smcjax.RunError(failure)
        return self


def _describe_failure(result: KalmanResult) -> str | None:
    terms = known(result.log_likelihood_increments)
    if terms is None or np.isfinite(terms).all():
        return None
    place = tuple(np.argwhere(~np.isfinite(terms))[0])
    cause = "the model rules out y there" if terms[place] < 0 else _CAUSES_OF_NAN
    return f"The filter failed at step {place[-1]}: {cause}."


def kalman_filter(model: "LinearGaussian", y: ArrayLike) -> KalmanResult:
    """Filter exactly, in square-root form. It is differentiable, and skips NaN components.

    In a variance that is 0 the derivative is the one-sided one. An observation that the model
    rules out gives a log likelihood of -inf, with a `RunWarning` outside `jit`. On a GPU the
    filter is a parallel scan.

    >>> from smcjax.models import local_level
    >>> model = local_level(level_variance=1.0, noise_variance=1.0, initial_variance=1.0)
    >>> print(f"{kalman_filter(model, [2.0]).means[0, 0]:.3f}")
    1.000
    """
    if not hasattr(model, "transition_matrix"):
        raise ValueError(
            f"kalman_filter takes a bare LinearGaussian, got {type(model).__name__}. Any other "
            "model goes to smcjax.particle_filter."
        )
    if isinstance(y, smcjax.Panel):
        raise ValueError("kalman_filter takes one series, and not a panel. Run it on each of them.")
    y = oldest_first(y)
    series = known(y)
    y = jnp.asarray(y if series is None else series.astype(float), float)
    if y.ndim == 0 or len(y) == 0:
        raise ValueError(f"y must hold at least one observation, got shape {y.shape}.")
    require("y", series, lambda y: ~np.isinf(y.astype(float)), "finite, or NaN where missing")
    model.validate(y)
    exact = np.zeros(y.shape) if series is None else series.astype(float)

    def filter_by(run: Callable[..., KalmanResult]) -> KalmanResult:
        return _about_origin(run, model, y, exact - exact.astype(y.dtype))

    result = smcjax.by_platform(
        cpu=lambda: filter_by(_filter_ungraded if _is_never_vague(model, series) else _filter),
        gpu=lambda: filter_by(_filter if _needs_loop(model, len(y)) else _in_parallel),
    )
    if failure := _describe_failure(result):
        warnings.warn(failure, smcjax.RunWarning, stacklevel=2)
    return result


def _is_never_vague(model: "LinearGaussian", y: np.ndarray | None) -> bool:
    """Whether several states are known to stay within reach of the noise, so that no digit is lost.

    The filter's variance of y is at most what it would be with no data, until y has seen every
    state.
    """
    leaves = [known(leaf) for leaf in jax.tree.leaves(model)]
    if y is None or any(leaf is None for leaf in leaves) or np.isnan(y.astype(float)).any():
        return False
    matrices = model.transition_matrix, model.transition_covariance, model.initial_covariance
    matrices += model.observation_matrix, model.observation_covariance  # type: ignore[assignment]
    move, steps, covariance, look, noise = (np.atleast_2d(np.asarray(x, float)) for x in matrices)
    if len(move) == 1 or np.count_nonzero(noise - np.diag(np.diag(noise))):
        return False
    with np.errstate(all="ignore"):
        for _ in range(len(move) + 1):
            # Sizes are added, as a difference of vague states is seen only to their rounding.
            sizes = np.abs(look) @ np.sqrt(np.diag(covariance))
            if not np.all(sizes**2 < _LEAST_VAGUENESS * np.diag(noise)):
                return False
            covariance = move @ covariance @ move.T + steps
    return True


def _needs_loop(model: "LinearGaussian", length: int) -> bool:
    """Whether the model is known to be beyond a parallel scan."""
    start, noise = known(model.initial_covariance), known(model.observation_covariance)
    if start is not None and noise is not None and start.size > 1:
        least = np.diag(np.atleast_2d(noise)).min()
        if 0 < _MOST_VAGUENESS * float(least) < start.max():
            return True
    return _explodes(model, length)


def _explodes(model: "LinearGaussian", length: int) -> bool:
    """Whether the model is known to grow a lot, and may have a direction with no noise."""
    transition, noise = known(model.transition_matrix), known(model.transition_covariance)
    if transition is None:
        return False
    radius = np.abs(np.linalg.eigvals(np.atleast_2d(transition).astype(float))).max()
    return bool(radius > _MOST_GROWTH ** (1 / length)) and (
        noise is None or np.linalg.matrix_rank(np.atleast_2d(noise)) < len(np.atleast_2d(noise))
    )


@functools.partial(jax.jit, static_argnums=0)
def _about_origin(
    run: Callable[..., KalmanResult], model: "LinearGaussian", y: jax.Array, rounded_off: jax.Array
) -> KalmanResult:
    model, origin, seen_origin = model.recentred(y)
    # The barrier keeps XLA from adding two constants first.
    result = run(model, y - seen_origin[None] + lax.optimization_barrier(rounded_off))
    return result._replace(means=result.means + origin[None])


def _in_parallel(model: "LinearGaussian", y: jax.Array) -> KalmanResult:
    missed = _missed_by_root(model.initial_covariance)
    terms, means, covariances = filter_in_parallel(model, y.reshape(len(y), -1), missed)
    return KalmanResult(jnp.sum(terms), terms, means, covariances)


@jax.custom_jvp
def _filter(model: "LinearGaussian", y: jax.Array) -> KalmanResult:
    return _recursion(model, y, for_derivatives=False)


_filter.defjvp(
    lambda *inputs: jax.jvp(functools.partial(_recursion, for_derivatives=True), *inputs)
)


def _filter_ungraded(model: "LinearGaussian", y: jax.Array) -> KalmanResult:
    return _recursion(model, y, for_derivatives=False, graded=False)


def _recursion(
    model: "LinearGaussian", y: jax.Array, for_derivatives: bool, graded: bool = True
) -> KalmanResult:
    """Filter a series.

    The square root of a zero variance has no derivative. What the roots miss is carried beside
    them as `missed`, a covariance whose value is always zero.
    """
    transition = as_matrix(model.transition_matrix)

    def advance(prior: tuple[jax.Array, ...], y: jax.Array) -> tuple[tuple, tuple]:
        mean, root, missed = prior
        step = gaussian.condition(mean, root, y, *model._observation(), graded)
        if graded:
            step = _refined_if_far(step, mean, y, model)
        if for_derivatives:
            step, missed = _with_missed(step, missed, y, *model._observation())
        covariance = matmul(step.root, step.root.T) + missed
        mean, noise_root = model._transition(step.mean)
        root = gaussian.predicted_root(transition, step.root, noise_root, graded)
        if for_derivatives:
            missed = _sandwich(transition, missed) + _missed_by_root(model.transition_covariance)
        return (mean, root, missed), (step.log_density, step.mean, covariance)

    first = *model._initial(), _missed_by_root(model.initial_covariance)
    size = max(transition.size, y[0].size) * y.dtype.itemsize
    # One state's loop is compiled as a single function, and padding must not enter a derivative.
    block = 1 if for_derivatives or transition.size == 1 else min(_SMALL_BYTES // size, len(y))
    terms, means, covariances = _scan_in_blocks(advance, first, y, block)
    return KalmanResult(jnp.sum(terms), terms, means, covariances)


def _refined_if_far(
    step: gaussian.Conditioned, before: jax.Array, y: jax.Array, model: "LinearGaussian"
) -> gaussian.Conditioned:
    def refine() -> jax.Array:
        return gaussian.refined(step, y, *model._observation()).mean

    if len(before) == 1:  # a branch would cost more than the work
        return step._replace(mean=refine())
    is_far = jnp.any(abs(before - step.mean) > _FAR_MOVE * jnp.sum(abs(step.root), axis=1))
    return step._replace(mean=lax.cond(is_far, refine, lambda: step.mean))


def _scan_in_blocks(advance: Callable, first: tuple, y: jax.Array, block: int) -> tuple:
    """The outputs of `lax.scan`. A CPU runs a loop faster if all its arrays are small."""
    if block < 2:
        return lax.scan(advance, first, y)[1]
    missing = jnp.full((-len(y) % block, *y.shape[1:]), jnp.nan, y.dtype)
    blocks = jnp.concatenate([y, missing]).reshape(-1, block, *y.shape[1:])
    outputs = lax.scan(functools.partial(lax.scan, advance), first, blocks)[1]
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: len(y)], outputs)


def _with_missed(
    step: gaussian.Conditioned, missed: jax.Array, y: jax.Array, matrix: jax.Array, noise: jax.Array
) -> tuple[gaussian.Conditioned, jax.Array]:
    """The step to first order in small additions to the prior's and the noise's covariances."""
    seen = ~jnp.isnan(jnp.atleast_1d(y))
    matrix = jnp.where(seen[:, None], matrix, 0.0)
    missed_noise = jnp.where(seen[:, None] & seen[None], _missed_by_root(noise), 0.0)
    missed_total = _sandwich(matrix, missed) + missed_noise
    precision = matmul(step.whitener.T, step.whitener)
    pull = matvec(precision, step.residual)
    density = (dot(pull, matvec(missed_total, pull)) - jnp.sum(precision * missed_total)) / 2
    mean = matvec(matmul(missed, matrix.T) - matmul(step.gain, missed_total), pull)
    kept = jnp.eye(len(mean)) - matmul(step.gain, matrix)
    step = step._replace(mean=step.mean + mean, log_density=step.log_density + density)
    return step, _sandwich(kept, missed) + _sandwich(step.gain, missed_noise)


def _missed_by_root(covariance: ArrayLike) -> jax.Array:
    matrix = as_matrix(covariance)
    root = cholesky(matrix)
    is_flat = jnp.diag(root) == 0
    missed = jnp.where(is_flat[:, None] | is_flat[None], matrix - matmul(root, root.T), 0.0)
    return missed - lax.stop_gradient(missed)


def _sandwich(outer: jax.Array, inner: jax.Array) -> jax.Array:
    return matmul(matmul(outer, inner), outer.T)

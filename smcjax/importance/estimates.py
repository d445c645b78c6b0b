"""Importance sampling estimates, with the diagnostics that say whether to believe them."""

import functools
import warnings
from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from smcjax.core.compiling import is_traced
from smcjax.core.errors import USE_FLOAT64
from smcjax.core.inputs import PyTree, as_key, as_log_weights, concrete, require_count
from smcjax.core.printing import Printable, Summary, shapes
from smcjax.core.pytrees import any_element, leading, pytree, static
from smcjax.core.status import Checked, RunWarning, Status, warn_if_failed
from smcjax.importance.precision import (
    average,
    can_widen,
    in_float64,
    is_lost_in_float32,
    large_constant,
    on_host,
)
from smcjax.model.checks import require_scalar
from smcjax.sequential.records import Feature, features
from smcjax.weights.pareto import pareto_limit, pareto_shape
from smcjax.weights.summaries import normalise, summarise
from smcjax.weights.truncation import Truncation, require_truncation

# Capped ratios of two densities have a mean of at most 1; this many standard errors above it,
# the target cannot be a density.
_SURELY_ABOVE = 6.0
# Log weights that are this far from the next float no longer tell the draws apart.
_COARSE_STEP = 0.25


@pytree
class ImportanceResult(Checked, Printable):
    """An estimate of the mean of h under the target.

    Attributes:
        mean: The estimate, with the structure of h. Where float32 cannot hold it, it and its error
            are NumPy's float64, except under a trace.
        standard_error: Its Monte Carlo standard error, which leaves out any bias.
        log_normaliser: The log of the mean weight: an estimate of log ∫ target.
        ess: The effective sample size of the weights, as truncated.
        mass_removed: The share of the sample's weight that truncation took away.
        pareto_k: The tail shape, before truncation, of the terms |h| w and, if self-normalised,
            of w, whichever is larger. Above 1/2 the untruncated estimate has no variance.
        reliable: Whether the run succeeded, `pareto_k` is at most min(1 - 1 / log10 n, 0.7), the
            mean has not underflowed, and the log weights are not so large as to be rounded.
        particles: The draws, shape (n, ...).
        log_weights: Their normalised log weights, as truncated, shape (n,).
        status, failed_at: A `Status`, and 0 after a failure or else -1.
        biased: True under truncation. Self-normalising adds a bias of order 1 / n in any case.

    >>> result = importance_estimate(jnp.linspace(0, 1, 101), jnp.zeros(101))
    >>> print(f"{result.mean:.2f} from an ESS of {result.ess:.0f}")
    0.50 from an ESS of 101
    """

    mean: PyTree
    standard_error: PyTree
    log_normaliser: jax.Array
    ess: jax.Array
    mass_removed: jax.Array
    pareto_k: jax.Array
    reliable: jax.Array
    particles: PyTree
    log_weights: jax.Array
    status: jax.Array
    failed_at: jax.Array
    biased: bool = static()

    def _summary(self) -> Summary:
        title = f"ImportanceResult: {self.log_weights.shape[-1]} draws"
        if self.status.ndim:
            return Summary(
                f"{title}, a batch of shape {self.status.shape}", {"status": self._status_text()}
            )
        is_number = jax.tree_util.all_leaves([self.mean]) and not np.ndim(self.mean)
        estimate = (
            f"{self.mean:.5g} ± {self.standard_error:.2g}"
            if is_number
            else f"shape {shapes(self.mean)}"
        )
        facts = {
            "mean": estimate,
            "log normaliser": f"{self.log_normaliser:.3f}",
            "ESS": f"{self.ess:.1f}",
            "Pareto k": f"{self.pareto_k:.2f}" + ("" if self.reliable else " (not reliable)"),
        }
        return Summary(title, facts | {"status": self._status_text()})


def importance_sample(
    key: jax.Array,
    log_target: Callable[[PyTree], jax.Array],
    propose: Callable[[jax.Array], tuple[PyTree, jax.Array]],
    num_samples: int,
    *,
    of: Feature = None,
    self_normalise: bool = True,
    truncation: Truncation | None = None,
) -> ImportanceResult:
    """Estimate the mean of h(x) under a target f, from n draws of a proposal g.

    With w = f / g, the ordinary estimate is Σ h w / n, and the self-normalised one Σ h w / Σ w.
    Outside a trace, an estimate that is not `reliable` comes with a `RunWarning`.

    Args:
        key: A random key.
        log_target: log f(x) for one draw; -inf outside its support.
        propose: A function from a key to one draw x, any pytree, and log g(x).
        num_samples: The number of draws n.
        of: h, a function of one draw that returns any pytree; by default the draw itself.
        self_normalise: True allows f and g to be known only up to constants. False needs both to
            be densities, is unbiased without truncation, and suits rare events.
        truncation: A cap τ on w, from `truncate`. A self-normalised estimate caps w at τ times
            the mean of the n untruncated weights, so that the unknown constant cancels.

    >>> from jax.scipy.stats import norm
    >>> def propose(key):
    ...     x = 2.0 * jax.random.normal(key)
    ...     return x, norm.logpdf(x, 0.0, 2.0)
    >>> result = importance_sample(jax.random.key(0), lambda x: -((x - 1) ** 2), propose, 10_000)
    >>> round(float(result.mean), 1), bool(result.reliable)
    (1.0, True)
    """
    count = require_count("num_samples", num_samples)
    require_truncation(truncation)

    def draw(key: jax.Array) -> tuple[PyTree, jax.Array]:
        proposed = propose(key)
        if not isinstance(proposed, tuple) or len(proposed) != 2:
            raise ValueError("propose must return a pair: the draw, and its log density.")
        x, log_proposal = proposed
        log_density = log_target(x)
        require_scalar("log_target", log_density)
        require_scalar("The log density from propose", log_proposal)
        return x, jnp.asarray(log_density - log_proposal, float)

    particles, log_weights = jax.vmap(draw)(jax.random.split(as_key(key), count))
    values = features(of, particles)
    result, doubt = _in_enough_digits(
        particles, values, log_weights, 0.0, truncation, bool(self_normalise)
    )
    warn_if_failed(result)
    _warn_if_doubtful(result, self_normalise, doubt)
    return result


def importance_estimate(
    particles: PyTree,
    log_weights: ArrayLike,
    *,
    of: Feature = None,
    self_normalise: bool = True,
    truncation: Truncation | None = None,
) -> ImportanceResult:
    """As `importance_sample`, for independent draws (n, ...) and their log f - log g, shape (n,).

    Outside a trace, NumPy's float64 draws and log weights keep their digits.

    >>> x = jnp.linspace(0.0, 1.0, 1001)
    >>> round(float(importance_estimate(x, jnp.log(x)).mean), 2)
    0.67
    """
    require_truncation(truncation)
    particles, given = on_host(particles), on_host(_as_list(log_weights))
    constant = large_constant(given)
    with np.errstate(over="ignore"):  # a log weight far below the largest is a weight of zero
        weights = as_log_weights(given - constant if constant else given)
    if {leaf.shape[:1] for leaf in jax.tree.leaves(particles)} != {weights.shape}:
        raise ValueError(
            f"particles have shape {jax.tree.map(jnp.shape, particles)}, but there are "
            f"{len(weights)} log_weights. Give one for each draw, along the first axis."
        )
    if is_lost_in_float32(particles) and can_widen((particles, weights, truncation)):
        values = in_float64(lambda draws: features(of, draws), particles)
    else:
        particles = jax.tree.map(jnp.asarray, particles)
        values = features(of, particles)
    result, doubt = _in_enough_digits(
        particles, values, weights, constant, truncation, bool(self_normalise)
    )
    warn_if_failed(result)
    _warn_if_doubtful(result, self_normalise, doubt)
    return result


def _as_list(log_weights: ArrayLike) -> ArrayLike:
    return list(log_weights) if isinstance(log_weights, tuple) else log_weights


def _in_enough_digits(
    particles: PyTree,
    values: PyTree,
    raw: jax.Array,
    constant: float,
    truncation: Truncation | None,
    self_normalise: bool,
) -> tuple[ImportanceResult, str | None]:
    """The estimate, in float64 if need be and if it can be, and any doubt about its digits."""
    inputs = values, raw, constant, truncation
    estimate = functools.partial(_estimate, self_normalise=self_normalise)
    largest = _COARSE_STEP / float(jnp.finfo(raw.dtype).eps)
    is_wide = any(
        leaf.dtype != jax.dtypes.canonicalize_dtype(leaf.dtype) for leaf in jax.tree.leaves(values)
    )
    if not (is_wide := (is_wide or bool(constant)) and can_widen(inputs)):
        result, is_rounded, is_lost = estimate(*inputs, largest)
        is_wide = can_widen(inputs) and bool(is_rounded)
    if is_wide:
        wide, _, is_lost = in_float64(estimate, *inputs, largest)
        kept = {name: getattr(wide, name) for name in ("mean", "standard_error", "log_normaliser")}
        narrow = replace(wide, **dict.fromkeys(kept))
        result = replace(jax.device_put(narrow), **jax.tree.map(lambda leaf: leaf[()], kept))
    result = replace(result, particles=particles)
    if is_traced(result.status) or result.reliable:
        return result, None
    wider = f", or {USE_FLOAT64}" if raw.dtype == np.float32 else ""
    if abs(peak := float(np.max(raw))) > largest:
        return result, (
            f"the log weights are near {peak:.3g}, where {raw.dtype} has rounded their differences "
            f"away. Leave the constant out of them{wider}"
        )
    if is_lost:
        return result, (
            "it is too small for float64. For its logarithm, add log h to the log weights and "
            "read log_normaliser"
        )
    return result, None


@functools.partial(jax.jit, static_argnames="self_normalise")
def _estimate(
    values: PyTree,
    raw: jax.Array,
    constant: float,
    truncation: Truncation | None,
    largest: float,
    self_normalise: bool,
) -> tuple[ImportanceResult, jax.Array, jax.Array]:
    """For the log weights raw + constant, which are rounded if `raw` is beyond `largest`.

    The result has no particles yet. With it come `is_rounded` and `is_lost`, as in an `Average`.
    """
    count = len(raw)
    with jax.numpy_dtype_promotion("standard"):  # h may be a count, an indicator or complex
        alive, zero = raw > -jnp.inf, jnp.zeros((), float)
        values = jax.tree.map(lambda h: jnp.where(leading(alive, h.ndim), h, zero), values)
    raw_log_mean = summarise(raw).log_mean
    # Weights relative to their mean lose no digits to a large constant in the target.
    offset = jnp.where(jnp.isfinite(raw_log_mean), raw_log_mean, 0.0)
    relative = capped = raw - offset
    is_coarse, offset = jnp.abs(offset) > largest, offset + constant
    if truncation is not None and self_normalise:
        capped = truncation.cap(relative, count)
    elif truncation is not None:
        capped = truncation.cap(raw + constant, count) - offset
    log_mean, ess = summarise(capped)
    log_weights = normalise(capped)
    log_total = None if self_normalise else offset + log_mean
    with jax.numpy_dtype_promotion("standard"):
        averages = jax.tree.map(lambda h: average(h, log_weights, log_total), values)
    mean, error, *flags = jax.tree.transpose(jax.tree.structure(values), None, averages)
    is_rounded, is_lost = (any_element(jnp.asarray, flag) for flag in flags)

    sizes = sum(jnp.abs(h).reshape(count, -1).sum(axis=1) for h in jax.tree.leaves(values))
    shape = pareto_shape(relative + jnp.log(sizes))
    if self_normalise:  # where h is zero throughout, the weights alone decide
        shape = jnp.maximum(jnp.where(jnp.any(sizes > 0), shape, -jnp.inf), pareto_shape(relative))
    status = jnp.select(
        [
            jnp.isnan(raw_log_mean) | ~_all_finite(values),
            raw_log_mean == -jnp.inf,
            ~_all_finite(mean),
        ],
        [Status.MODEL_NAN, Status.ZERO_WEIGHTS, Status.OVERFLOW],
        Status.OK,
    ).astype(jnp.int32)
    ok = status == Status.OK
    mean, error = jax.tree.map(lambda value: jnp.where(ok, value, jnp.nan), (mean, error))
    result = ImportanceResult(
        mean=mean,
        standard_error=error,
        log_normaliser=offset + log_mean,
        ess=ess,
        mass_removed=jnp.where(ok, 1 - jnp.exp(log_mean - summarise(relative).log_mean), 0.0),
        pareto_k=shape,
        reliable=ok & (shape <= pareto_limit(count)) & ~is_coarse & ~is_lost,
        particles=None,
        log_weights=log_weights,
        status=status,
        failed_at=jnp.where(ok, -1, 0).astype(jnp.int32),
        biased=truncation is not None,
    )
    return result, (ok & is_rounded) | (status == Status.OVERFLOW), is_lost


def _all_finite(tree: PyTree) -> jax.Array:
    return ~any_element(lambda leaf: ~jnp.isfinite(leaf), tree)


def _warn_if_doubtful(result: ImportanceResult, self_normalise: bool, doubt: str | None) -> None:
    facts = concrete([result.status, result.pareto_k, result.ess, result.log_normaliser])
    if facts is None or facts[0]:
        return
    _, shape, ess, log_mean = facts
    count = len(result.log_weights)
    relative_error = np.sqrt(max(1 / ess - 1 / count, 0.0))
    above_one = log_mean > np.log(2 + _SURELY_ABOVE * relative_error)
    if not doubt and result.biased and not self_normalise and above_one:
        doubt = (
            f"the truncated weights have mean {np.exp(log_mean):.3g}, where two densities give at "
            "most 1, so the cap is on the wrong scale. Pass self_normalise=True"
        )
    elif not doubt and shape == np.inf:
        doubt = f"too few of the {count} draws carry weight to judge its tail. Draw more"
    elif not doubt and shape > pareto_limit(count):
        doubt = (
            f"a few draws dominate it (Pareto k = {shape:.2f}, above {pareto_limit(count):.2f}). "
            + ("Its bias may exceed its standard error. " if result.biased else "")
            + "Use a proposal with heavier tails"
            + ("" if result.biased else ", or truncation=smcjax.truncate()")
        )
    if doubt:
        warnings.warn(f"The estimate cannot be trusted: {doubt}.", RunWarning, stacklevel=3)

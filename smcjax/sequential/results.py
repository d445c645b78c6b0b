"""What the samplers return."""

import math
from dataclasses import KW_ONLY
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from smcjax.core.annotations import LogWeights, Particles, PerStep, PyTree, Scalar
from smcjax.core.compiling import is_traced
from smcjax.core.errors import RunWarning
from smcjax.core.inputs import concrete, require_usable_weights
from smcjax.core.options import Generator
from smcjax.core.printing import Printable, Summary
from smcjax.core.pytrees import pytree, static
from smcjax.core.status import Checked, Status
from smcjax.core.tally import Tally, failure_value
from smcjax.sequential.records import Feature, History, features, longest_lag
from smcjax.sequential.streams import Propagator
from smcjax.weights.collapse import Weighted, few_ancestors, few_values, has_collapsed
from smcjax.weights.copies import few_valued_part
from smcjax.weights.summaries import weighted_mean

if TYPE_CHECKING:
    from smcjax.sequential.rejection_state import RejectionState
    from smcjax.sequential.state import FilterState

# With fewer effective streams, uneven weights hide their own variance.
_LEAST_ESS_FOR_ERRORS = 50
_LARGEST_ERROR = 2
# A small filter's limit of collapse is near 1, for the sake of the samplers that run it.
_THIN_ESS, _FEWEST_FOR_THIN_STEPS = 2, 30
MORE_CHECKPOINTS = (
    "Hold checkpoints more often or with higher thresholds, use more streams, or check the "
    "parameters against the data. On a long series, use partial=True."
)


class Start(Protocol):
    """Weighted particles to go on from: `WeightedStreams`, a result, or an online state."""

    @property
    def particles(self) -> Particles: ...
    @property
    def log_weights(self) -> LogWeights: ...
    @property
    def seen(self) -> Scalar | int: ...


class WeightedStreams(NamedTuple):
    """Weighted particles from which a sampler or a forecast can go on.

    Attributes:
        particles: Shape (N, ...).
        log_weights: Shape (N,).
        seen: How many observations they have seen.

    >>> import jax, smcjax
    >>> model = smcjax.models.StochasticVolatility(mu=-1.0, phi=0.9, sigma=0.2)
    >>> start = WeightedStreams(jnp.linspace(-2, 0, 100), jnp.zeros(100), seen=10)
    >>> int(smcjax.particle_filter(jax.random.key(0), model, [0.3], 100, start=start).seen)
    11
    """

    particles: Particles
    log_weights: LogWeights
    seen: jax.Array | int = 0


def as_streams(name: str, given: Start) -> WeightedStreams:
    """The streams of a result or a state. Under a trace, a failure passes on in the weights."""
    if not all(hasattr(given, field) for field in WeightedStreams._fields):
        raise ValueError(f"{name} must be smcjax.WeightedStreams or a result, got {given!r}.")
    log_weights = jnp.asarray(given.log_weights, float)
    particles = jax.tree.map(jnp.asarray, given.particles)
    sizes = {leaf.shape[:1] for leaf in jax.tree.leaves(particles)}
    if log_weights.ndim != 1 or sizes - {log_weights.shape} or not log_weights.size:
        raise ValueError(
            f"{name} has log weights of shape {log_weights.shape} and particles of length "
            f"{sorted(sizes)}, but needs (N,) for both, N >= 1. For a batch, use jax.vmap."
        )
    if isinstance(given, Checked):
        if concrete(given.status) is not None:
            given.check()
        else:
            failure = failure_value(given.status)
            log_weights = jnp.where(given.status == Status.OK, log_weights, failure)
    return WeightedStreams(particles, log_weights, given.seen)


def as_usable_streams(name: str, given: Start) -> WeightedStreams:
    """As `as_streams`, for a caller that has no status in which to report unusable weights."""
    streams = as_streams(name, given)
    require_usable_weights(f"the log weights of {name}", streams.log_weights)
    return streams


class ForecastStart(NamedTuple):
    """What a forecast goes on from, and how the run behind it ended.

    A result with parameters of its own gives this from its method `_forecast_start`.

    Attributes:
        streams: N weighted states.
        params: The parameters that go with each state, shape (N, ...), or None for one model.
    """

    streams: WeightedStreams
    params: PyTree
    status: ArrayLike
    failed_at: ArrayLike
    collapsed_at: ArrayLike

    @classmethod
    def of(cls, result: Any) -> "ForecastStart":
        """The result's own, or else that of its weighted particles."""
        if hasattr(result, "_forecast_start"):
            return result._forecast_start()
        streams, collapsed_at = as_streams("result", result), getattr(result, "collapsed_at", -1)
        if isinstance(result, Checked):
            return cls(streams, None, result.status, result.failed_at, collapsed_at)
        return cls(streams, None, Status.OK.value, -1, collapsed_at)


class StepInfo(NamedTuple):
    """What one step reports.

    Attributes:
        log_likelihood_increment: The estimate of log p(y[t] | y[0..t-1]).
        ess: The effective sample size after y[t].
        fired: Whether the schedule fired in this step.
        record: The record of this step.

    >>> StepInfo(-1.2, 80.0, False, None).ess
    80.0
    """

    log_likelihood_increment: jax.Array
    ess: jax.Array
    fired: jax.Array
    record: PyTree


def unless_failed(tally: Tally, info: StepInfo) -> StepInfo:
    """What an online step reports: once the run has failed, no number that could be believed."""

    def blank(leaf: jax.Array) -> jax.Array:
        is_real = jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
        return jnp.where(tally.ok, leaf, jnp.nan) if is_real else leaf

    increment = jnp.where(tally.ok, info.log_likelihood_increment, failure_value(tally.status))
    return info._replace(
        log_likelihood_increment=increment, record=jax.tree.map(blank, info.record)
    )


@pytree
class Result(Weighted, Printable):
    """The fields that every sequential sampler returns.

    Attributes:
        log_likelihood: The log of the estimate of p(y). It is -inf if no stream survived, and NaN
            after any other failure.
        log_likelihood_increments: Its terms, shape (T,). Those after a failure are 0.
        ess: The effective sample size after each observation, shape (T,); 0 from a failure on.
        particles: The final particles, shape (N, ...).
        log_weights: Their normalised log weights, shape (N,).
        seen: How many observations they have seen.
        records: What `record` asked for, with time first.
        status: A `Status`, as an integer.
        failed_at: The t of the first failed step, or -1.
        collapsed_at: The first t at which a reported number rests on a few particles, or -1.
        lag: The longest lag of the `delayed` records, or 0.
        unbiased: Whether the estimate of p(y) is known to be unbiased, as `pmmh` requires.
    """

    log_likelihood: Scalar
    log_likelihood_increments: PerStep
    ess: PerStep
    particles: Particles
    log_weights: LogWeights
    seen: Scalar
    records: PyTree
    status: Scalar
    failed_at: Scalar
    _: KW_ONLY
    lag: int = static(default=0)

    @property
    def cv2(self) -> jax.Array:
        """The squared coefficient of variation of the weights, N / ESS - 1, shape (T,)."""
        return self.log_weights.shape[-1] / self.ess - 1

    def _summary(self) -> Summary:
        name = type(self).__name__
        size = f"{self.ess.shape[-1]} observations, {self.log_weights.shape[-1]} particles"
        if self.status.ndim:
            failed = np.count_nonzero(self.status)
            title = f"{name}: a batch of shape {self.status.shape}, {size}, {failed} failed"
            return Summary(title, {k: v for k, v in self._health().items() if k != "status"})
        return Summary(f"{name}: {size}", self._facts())

    def _facts(self) -> dict[str, str]:
        ess = np.asarray(self.ess)
        return {
            "log likelihood": f"{self.log_likelihood:.3f}{self._error_text()}",
            "ESS": f"{ess[-1]:.1f} at the end, {ess.min():.1f} at the least",
        } | self._health()

    def _collapse_cause(self, step: int) -> str:
        """Even weights at that step point to copies or ancestors, as the first such run shows."""
        if is_traced((self.ess, self.log_weights, self.particles)):
            return super()._collapse_cause(step)
        member = tuple(np.argwhere(np.asarray(self.collapsed_at) == step)[0])
        ess, log_weights = np.asarray(self.ess)[member], np.asarray(self.log_weights)[member]
        row = step - (int(np.asarray(self.seen)[member]) - len(ess))
        if has_collapsed(ess[row], len(log_weights)):
            return super()._collapse_cause(step)
        particles = jax.tree.map(lambda leaf: leaf[member] if member else leaf, self.particles)
        part = few_valued_part(particles, log_weights)
        causes = ([few_values(part)] if part else []) + (
            [few_ancestors(self.lag)] if self.lag else []
        )
        return " Or else ".join(causes) or super()._collapse_cause(step)

    def _error(self) -> jax.Array | None:
        """The error of the log likelihood, if this run has one."""
        return None

    def _error_text(self) -> str:
        if (error := self._error()) is None or self.status:
            return ""
        return f" ± {error:.3f}" if math.isfinite(error) else " (its error cannot be estimated)"

    def _doubts(self) -> list[RunWarning]:
        if (doubts := super()._doubts()) or (error := self._error()) is None:
            return doubts
        if not np.any(np.isinf(error) & (np.asarray(self.status) == Status.OK)):
            return []
        return [
            RunWarning(
                "The Monte Carlo error cannot be estimated from this run, and is given as inf: too "
                "few independent lines of descent carry the weight. Use more particles, or compare "
                "runs with different keys."
            )
        ]


def common_fields(
    state: "FilterState | RejectionState", steps: StepInfo, propagator: Propagator
) -> dict[str, PyTree]:
    """The fields of `Result`, from a sampler's last state and the reports of its steps."""
    last = History(propagator.whole(state.streams.particles), state.log_weights, None)
    return {
        "log_likelihood": state.log_likelihood,
        "log_likelihood_increments": steps.log_likelihood_increment,
        "ess": steps.ess,
        "particles": last.particles,
        "log_weights": last.log_weights,
        "seen": state.seen,
        "records": propagator.record.finish(steps.record, last, state.streams.memory),
        "status": state.status,
        "failed_at": state.failed_at,
        "lag": longest_lag(propagator.record),
    }


@pytree
class FilterResult(Result):
    """The result of `particle_filter`: the fields of every sampler, and a few more.

    Attributes:
        resampled: Whether the particles were resampled before the draw of step t, shape (T,).
        biased: True under truncation, and for stages of your own that you have not vouched for.
        log_likelihood_error: With `standard_error=True`, the root mean squared Monte Carlo error of
            `log_likelihood`. It is inf where the run cannot tell.
        mean_errors: Likewise, the standard error of each recorded mean: an array in the place of
            each `moments()` of `record`, and None in the place of any other record.

    >>> import jax, smcjax
    >>> model = smcjax.models.StochasticVolatility(mu=-1.0, phi=0.9, sigma=0.2)
    >>> result = smcjax.particle_filter(jax.random.key(0), model, [0.3, -0.5, 1.2], 100)
    >>> result.check().ess.shape, result.particles.shape
    ((3,), (100,))
    """

    resampled: PerStep
    biased: bool = static()
    _: KW_ONLY
    collapsed_at: Scalar | int = -1
    log_likelihood_error: Scalar | None = None
    mean_errors: PyTree = None

    @property
    def unbiased(self) -> bool:
        """Whether the estimate of p(y) is known to be unbiased."""
        return not self.biased

    def _error(self) -> jax.Array | None:
        return self.log_likelihood_error

    def _doubts(self) -> list[RunWarning]:
        """Beside a collapse, what spoils one run but not a sampler that averages over many."""
        if (doubts := super()._doubts()) or np.ndim(self.status) or np.asarray(self.status):
            return doubts
        if is_traced((self.ess, self.log_likelihood_error)):  # as under `grad` alone
            return []
        if (error := self.log_likelihood_error) is not None and np.asarray(error) > _LARGEST_ERROR:
            return [
                RunWarning(
                    f"The error of the log likelihood is given as {error:.1f}, but one so large "
                    "cannot be estimated from a single run, and may be far larger. Use more "
                    "particles or smcjax.guided, and compare runs with different keys."
                )
            ]
        count, ess = self.log_weights.shape[-1], np.asarray(self.ess)
        if count < _FEWEST_FOR_THIN_STEPS or ess.min() >= _THIN_ESS:
            return []
        was_used = np.append(np.asarray(self.resampled)[1:], True)
        if not (rows := np.flatnonzero(was_used & (ess < _THIN_ESS))).size:
            return []
        return [
            RunWarning(
                f"One of the {count} particles carried most of the weight at step "
                f"{int(self.seen) - len(ess) + rows[0]}, so the likelihood and the states of this "
                "run may be far off. Use more particles, and check that observation for an outlier."
            )
        ]

    def _facts(self) -> dict[str, str]:
        facts = super()._facts() | {"resampled": f"{np.count_nonzero(self.resampled)} times"}
        if self.biased:
            facts["log likelihood"] += " (biased by truncation or a custom stage)"
        return facts


class Estimate(NamedTuple):
    """A weighted mean and its Monte Carlo standard error."""

    mean: PyTree
    standard_error: PyTree


@pytree
class RejectionResult(Result):
    """The result of `rejection_control`: the fields of every sampler, and its cost.

    Attributes:
        checkpoints: Whether a checkpoint followed y[t], shape (T,).
        log_thresholds: log c at those checkpoints and -inf elsewhere, shape (T,).
        attempts: How many streams were started, up to the last survivor.
        model_steps: How many times a stream was extended: the whole cost, with any pilot and the
            lanes still in flight at each checkpoint. Both counts are floats, as they outgrow int32.
        attempt_numbers: The number of each final stream, shape (m,).
        seeds, generator: With those numbers, all that `replay_paths` needs.
        partial: Whether restarts began at the last checkpoint.
        independent: Whether the streams are exactly independent, as standard errors require.

    >>> import jax, smcjax
    >>> model = smcjax.models.StochasticVolatility(mu=-1.0, phi=0.9, sigma=0.2)
    >>> result = smcjax.rejection_control(jax.random.key(0), model, [0.3, -0.5, 1.2], 100)
    >>> result.checkpoints.shape, bool(result.attempts >= 100)
    ((3,), True)
    """

    checkpoints: jax.Array
    log_thresholds: jax.Array
    attempts: jax.Array
    model_steps: jax.Array
    attempt_numbers: jax.Array
    seeds: jax.Array
    generator: Generator = static()
    partial: bool = static()
    independent: bool = static()
    _: KW_ONLY
    collapsed_at: Scalar | int = -1
    unbiased: bool = static(default=False)

    @property
    def log_likelihood_error(self) -> jax.Array:
        """The standard error of `log_likelihood`: √((cv² + 1 - p) / m), where p = m / attempts.

        It is inf where the weights are too uneven to show their own variance.
        """
        self._require_independent()
        count = self.log_weights.shape[-1]
        error = jnp.sqrt(jnp.maximum(self.cv2[..., -1] + 1 - count / self.attempts, 0) / count)
        return jnp.where(self._has_errors(), error, jnp.inf)

    def estimate(self, of: Feature = None) -> Estimate:
        """The weighted mean of the final streams, or of `of(stream)`, and √(Σ w² |x - mean|²)."""
        self._require_independent()
        if self.status.ndim:
            return jax.vmap(lambda member: member.estimate(of))(self)
        values, weights = features(of, self.particles), jnp.exp(self.log_weights)
        mean = jax.tree.map(lambda x: weighted_mean(x, weights), values)

        def error(x: jax.Array, centre: jax.Array) -> jax.Array:
            squares = abs(x.astype(centre.dtype) - centre[None]) ** 2
            return jnp.where(
                self._has_errors(), jnp.sqrt(weighted_mean(squares, weights**2)), jnp.inf
            )

        return Estimate(mean, jax.tree.map(error, values, mean))

    def _has_errors(self) -> jax.Array:
        count = self.log_weights.shape[-1]
        return self.ess[..., -1] >= min(_LEAST_ESS_FOR_ERRORS, count / 2)

    def _error(self) -> jax.Array | None:
        return self.log_likelihood_error if self.independent else None

    def _doubts(self) -> list[RunWarning]:
        # Nobody looks to a handful of streams for an error bar, so its absence is no news.
        is_few = self.log_weights.shape[-1] < _LEAST_ESS_FOR_ERRORS
        return Weighted._doubts(self) if is_few else super()._doubts()

    def _remedy(self, step: int) -> str:
        return MORE_CHECKPOINTS

    def _require_independent(self) -> None:
        if not self.independent:
            raise ValueError(
                "Standard errors need independent streams: run full rejection control with "
                "pilot=True, or with a fixed schedule and fixed thresholds."
            )

    def _facts(self) -> dict[str, str]:
        return super()._facts() | {
            "checkpoints": f"{np.count_nonzero(self.checkpoints)}",
            "cost": f"{self.attempts:,.0f} attempts, {self.model_steps:,.0f} model steps",
        }

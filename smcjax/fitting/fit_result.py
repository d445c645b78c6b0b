"""What `fit` returns."""

from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.core.annotations import PyTree
from smcjax.core.inputs import concrete
from smcjax.core.partition import is_numeric
from smcjax.core.printing import Printable, Summary
from smcjax.core.pytrees import leaf_name, mixed, pytree, static
from smcjax.core.status import Status
from smcjax.parameters.arguments import label
from smcjax.weights.collapse import Weighted

Algorithm: TypeAlias = Literal["gradient", "iterated_filtering"]

_NAMES = {"gradient": "gradient ascent", "iterated_filtering": "iterated filtering"}
MAX_REMAINING_GAIN = 1.0
_MOST_PRINTED = 24
# A trend in the trace counts once it is this many of its standard errors.
_CLEAR_TREND = 3.0


class FitTrace(NamedTuple):
    """For each step: the parameters tried, one filter's estimate there, and if it was skipped.

    Under iterated filtering they are the swarm's mean, and the estimate for the perturbed model.
    """

    params: PyTree
    log_likelihood: jax.Array
    skipped: jax.Array


@pytree
class FitResult(Weighted, Printable):
    """The result of `fit`.

    Attributes:
        params: The estimate, with the structure of the starting `params`.
        log_likelihood: The log of the mean likelihood of fresh filter runs at the estimate.
        log_likelihood_error: Its Monte Carlo standard error; inf if those runs collapsed.
        standard_errors: From the observed information, laid out like `params`; 0 where fixed, and
            NaN for an estimate `at_bound`, at which it is held for those of the others.
        standard_error_noise: The largest relative Monte Carlo error among those.
        covariance: That of the free parameters, flattened in the order of their leaves.
        remaining_gain: How much higher the maximum is, by a quadratic approximation; NaN if the
            runs collapsed. These four are NaN where the surface is not concave, and None if they
            were not measured.
        trace: A `FitTrace`, with the steps as first axis.
        status, failed_at: Those of the filter at the estimate. If every step was skipped, the
            status is `MODEL_NAN`.
        collapsed_at: If most of the runs at the estimate collapsed, the earliest step; else -1.
        algorithm: "gradient" or "iterated_filtering".
        estimator: That of the gradient: the caller's, or "fisher" if a pilot chose it.
        reason: Why that search ran, as a clause.

    >>> import smcjax
    >>> def build(params):
    ...     return smcjax.models.local_level(0.0, 1.0, params["mean"], 0.0)
    >>> result = smcjax.fit(jax.random.key(0), build, {"mean": 0.0}, [1.0, 2.0, 3.0, 2.0], 10)
    >>> print(f"{result.params['mean']:.1f} ± {result.standard_errors['mean']:.1f}")
    2.0 ± 0.5
    """

    params: PyTree = mixed()
    log_likelihood: jax.Array
    log_likelihood_error: jax.Array
    standard_errors: PyTree
    standard_error_noise: jax.Array | None
    covariance: jax.Array | None
    remaining_gain: jax.Array | None
    trace: FitTrace
    status: jax.Array
    failed_at: jax.Array
    collapsed_at: jax.Array | int = -1
    algorithm: Algorithm = static(default="gradient")
    estimator: str = static(default="auto")
    reason: str = static(default="")
    _at_bound: tuple[str, ...] = static(default=())

    @property
    def at_bound(self) -> tuple[str, ...]:
        """The names of the estimates at which the likelihood is no higher than at their bound."""
        noise = self.standard_error_noise
        if self._at_bound or noise is None or np.isnan(noise).all():
            return self._at_bound
        # A fit under a trace has no names, but nothing else leaves only some errors undefined.
        return tuple(n for n, row in self.summary().items() if np.isnan(row["standard_error"]))

    @property
    def num_skipped(self) -> jax.Array:
        """How many steps were skipped because their filter or its gradient failed."""
        return jnp.sum(self.trace.skipped, axis=-1)

    def best(self) -> "FitResult":
        """Of a batch of fits from several starts, the one with the highest likelihood."""
        heights = jnp.where(self.status == Status.OK, self.log_likelihood, -jnp.inf)
        index = jnp.unravel_index(jnp.argmax(heights), heights.shape)
        return jax.tree.map(lambda leaf: leaf[index], self)

    def summary(self) -> dict[str, dict[str, float]]:
        """The estimate and standard error of each scalar, ready for `pandas.DataFrame(...).T`."""
        if np.ndim(self.status):
            raise ValueError("This is a batch of fits. Pick one first, as with best().")
        columns = {"estimate": self.params, "standard_error": self.standard_errors}
        rows: dict[str, dict[str, float]] = {}
        for column, tree in columns.items():
            for path, leaf in jax.tree.leaves_with_path(tree):
                for index, value in np.ndenumerate(leaf if _is_real(leaf) else []):
                    rows.setdefault(label(leaf_name(path), index), {})[column] = float(value)
        return rows

    def _choice(self) -> dict[str, str]:
        return (
            {"searched by": f"{_NAMES[self.algorithm]}, since {self.reason}"} if self.reason else {}
        )

    def _summary(self) -> Summary:
        by = _NAMES[self.algorithm]
        if np.ndim(self.status):
            title = f"FitResult: a batch of shape {self.status.shape}, by {by}"
            highest = {"best()": f"log likelihood {self.best().log_likelihood:.3f}"}
            return Summary(title, highest | self._choice() | self._health())
        error, rows, at_bound = self.log_likelihood_error, self.summary(), self.at_bound
        facts = {"log likelihood": f"{self.log_likelihood:.3f}"}
        facts["log likelihood"] += f" ± {error:.3f}" if np.isfinite(error) else ""
        for name, row in list(rows.items())[:_MOST_PRINTED]:
            spread = row.get("standard_error")
            remark = ", at its bound" if name in at_bound else f" ± {spread:.2g}" if spread else ""
            facts[name] = f"{row['estimate']:.5g}{remark}"
        if len(rows) > _MOST_PRINTED:
            facts["..."] = f"{len(rows) - _MOST_PRINTED} more numbers, which summary() gives"
        if (noise := self.standard_error_noise) is None:
            facts["standard errors"] = "not measured, which takes standard_errors=True"
        elif np.isfinite(noise):
            facts["standard errors"] = f"with a noise of up to {noise:.0%} of their size"
        facts |= self._choice()
        title = f"FitResult: {len(self.trace.skipped)} steps, {self.num_skipped} skipped, by {by}"
        return Summary(title, facts | self._health())


def describe_doubt(result: FitResult, known: str | None = None) -> str | None:
    """Why a fit may not be at the maximum, if that can be seen. A collapse speaks for itself.

    `known` is what the search found out, and the result does not show.
    """
    if concrete(result.status) is None or not np.isfinite(result.log_likelihood):
        return None
    length, num_skipped = len(result.trace.skipped), np.count_nonzero(result.trace.skipped)
    if num_skipped > length / 4 and result.algorithm == "iterated_filtering":
        return (
            f"{num_skipped} of {length} steps were skipped, as their filter failed. Use "
            "more particles or other starts, and give bounds for parameters with a limited range."
        )
    if num_skipped > length / 4 and not known:
        return (
            f"{num_skipped} of {length} steps had no finite gradient. Give bounds for "
            "parameters with a limited range, and check that the model's densities have finite "
            "derivatives, as log(0) and sqrt(0) do not."
        )
    if known or int(result.collapsed_at) >= 0:
        return known
    gain = 0.0 if result.remaining_gain is None else float(result.remaining_gain)
    if gain > MAX_REMAINING_GAIN:
        return describe_shortfall(gain)
    if result.algorithm == "iterated_filtering" and (climb := describe_climb(result)):
        return climb
    if np.isnan(gain):
        return (
            "There are no standard errors, as the likelihood is not measurably concave at the "
            "estimate. A parameter may be unidentified or near its bound: fix it. Otherwise raise "
            "num_steps or num_particles."
        )
    if result.standard_errors is not None and result.at_bound:
        return (
            f"The estimate of {' and of '.join(result.at_bound)} is at its bound, and so has no "
            "standard error. Any others are those with it held there. For how far from the bound "
            "it may lie, use smcjax.profile_likelihood."
        )
    return None


def describe_shortfall(gain: float) -> str:
    """The warning for a fit that is this far below a higher place."""
    return (
        f"The fit has not converged: the log likelihood can rise by about {gain:.1f}. Fit again "
        "from result.params, or raise num_steps, num_particles or any discount."
    )


def describe_climb(result: FitResult) -> str | None:
    """The last quarter of the steps is averaged, so the likelihood should be level there."""
    heights = np.asarray(result.trace.log_likelihood, float)
    late = heights[3 * len(heights) // 4 :]
    late = late[np.isfinite(late)]
    if len(late) < 4:
        return None
    (rise, _), spread = np.polyfit(np.linspace(0, 1, len(late)), late, 1, cov=True)
    # A line through few points can fit well by chance.
    clear = _CLEAR_TREND * np.sqrt(spread[0, 0]) * (1 + 4 / (len(late) - 3))
    if rise < MAX_REMAINING_GAIN + clear:
        return None
    return (
        f"The fit has not converged: the log likelihood still rose by {rise:.1f} in the last "
        "quarter of the steps. Fit again from result.params, or raise num_steps."
    )


def _is_real(leaf: object) -> bool:
    dtype = getattr(leaf, "dtype", float)
    return is_numeric(leaf) and not jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)

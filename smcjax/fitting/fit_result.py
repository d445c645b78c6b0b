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

_MAX_REMAINING_GAIN = 1.0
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
        standard_errors: From the observed information, laid out like `params`; 0 where fixed.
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

    def _summary(self) -> Summary:
        by = "gradient ascent" if self.algorithm == "gradient" else "iterated filtering"
        if np.ndim(self.status):
            title = f"FitResult: a batch of shape {self.status.shape}, by {by}"
            highest = {"best()": f"log likelihood {self.best().log_likelihood:.3f}"}
            return Summary(title, highest | self._health())
        error, rows = self.log_likelihood_error, self.summary()
        facts = {"log likelihood": f"{self.log_likelihood:.3f}"}
        facts["log likelihood"] += f" ± {error:.3f}" if np.isfinite(error) else ""
        for name, row in list(rows.items())[:_MOST_PRINTED]:
            spread = row.get("standard_error")
            facts[name] = f"{row['estimate']:.5g}" + (f" ± {spread:.2g}" if spread else "")
        if len(rows) > _MOST_PRINTED:
            facts["..."] = f"{len(rows) - _MOST_PRINTED} more numbers, which summary() gives"
        if self.standard_error_noise is not None:
            facts["noise"] = f"up to {self.standard_error_noise:.0%} of a standard error's size"
        elif self.algorithm == "gradient":
            facts["standard errors"] = "not measured, which takes standard_errors=True"
        else:
            facts["standard errors"] = "none without a gradient: use smcjax.profile_likelihood"
        title = f"FitResult: {len(self.trace.skipped)} steps, {self.num_skipped} skipped, by {by}"
        return Summary(title, facts | self._health())


def describe_doubt(result: FitResult) -> str | None:
    """Why a fit may not be at the maximum, if that can be seen. A collapse speaks for itself."""
    if concrete(result.status) is None or not np.isfinite(result.log_likelihood):
        return None
    length, num_skipped = len(result.trace.skipped), np.count_nonzero(result.trace.skipped)
    if num_skipped > length / 4 and result.algorithm == "iterated_filtering":
        return (
            f"{num_skipped} of {length} steps were skipped, as their filter failed. Use "
            "more particles or other starts, and give bounds for parameters with a limited range."
        )
    if num_skipped > length / 4:
        return (
            f"{num_skipped} of {length} steps had no finite gradient. Give bounds for "
            "parameters with a limited range, and check that the model's densities have finite "
            "derivatives, as log(0) and sqrt(0) do not."
        )
    if int(result.collapsed_at) >= 0:
        return None
    if result.algorithm == "iterated_filtering":
        return _describe_climb(np.asarray(result.trace.log_likelihood, float))
    if result.remaining_gain is None or float(result.remaining_gain) <= _MAX_REMAINING_GAIN:
        return None
    if np.isnan(result.remaining_gain):
        return (
            "There are no standard errors, as the likelihood is not measurably concave at the "
            "estimate. A parameter may be unidentified or at its bound: fix it. Otherwise raise "
            "num_steps or num_particles."
        )
    return (
        f"The fit has not converged: the log likelihood can rise by about "
        f"{result.remaining_gain:.1f}. Fit again from result.params, or raise num_steps, "
        "num_particles or any discount."
    )


def _describe_climb(heights: np.ndarray) -> str | None:
    """The last quarter of the passes is averaged, so the likelihood should be level there."""
    late = heights[3 * len(heights) // 4 :]
    late = late[np.isfinite(late)]
    if len(late) < 4:
        return None
    (rise, _), spread = np.polyfit(np.linspace(0, 1, len(late)), late, 1, cov=True)
    if rise < _MAX_REMAINING_GAIN + _CLEAR_TREND * np.sqrt(spread[0, 0]):
        return None
    return (
        f"The fit has not converged: the log likelihood still rose by {rise:.1f} in the last "
        "quarter of the steps. Fit again from result.params, or raise num_steps."
    )


def _is_real(leaf: object) -> bool:
    dtype = getattr(leaf, "dtype", float)
    return is_numeric(leaf) and not jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)

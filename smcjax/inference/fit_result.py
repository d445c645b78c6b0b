"""What `fit` returns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.inference.parameters import parameter_name
from smcjax.inputs import PyTree, concrete
from smcjax.pytrees import pytree
from smcjax.status import Checked, Status


class FitTrace(NamedTuple):
    """For each step: the parameters tried, one filter's estimate there, and if it was skipped."""

    params: PyTree
    log_likelihood: jax.Array
    skipped: jax.Array


@pytree
class FitResult(Checked):
    """The result of `fit`.

    Attributes:
        params: The estimate, with the structure of the starting `params`.
        log_likelihood: The log of the mean likelihood of fresh filter runs at the estimate.
        log_likelihood_error: Its Monte Carlo standard error.
        standard_errors: From the observed information, laid out like `params`; 0 where fixed.
        covariance: That of the free parameters, flattened in the order of their leaves.
        remaining_gain: How much higher the maximum is, by a quadratic approximation. These three
            are NaN where the surface is not concave, and None if they were not asked for.
        trace: A `FitTrace`, with the steps as first axis.
        status, failed_at: Those of the filter at the estimate. If no step had a finite gradient,
            the status is `MODEL_NAN`.
    """

    params: PyTree
    log_likelihood: jax.Array
    log_likelihood_error: jax.Array
    standard_errors: PyTree
    covariance: jax.Array | None
    remaining_gain: jax.Array | None
    trace: FitTrace
    status: jax.Array
    failed_at: jax.Array

    @property
    def num_skipped(self) -> jax.Array:
        """How many steps were skipped because their value or gradient was not finite."""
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
                for index, value in np.ndenumerate(leaf):
                    label = parameter_name(path) + (str(list(index)) if index else "")
                    rows.setdefault(label, {})[column] = float(value)
        return rows

    def __str__(self) -> str:
        if concrete(self.log_likelihood) is None:
            return "FitResult(traced)"
        if np.ndim(self.status):
            return f"FitResult: a batch of shape {self.status.shape}; best() picks the highest"
        facts = {"log likelihood": f"{self.log_likelihood:.3f} ± {self.log_likelihood_error:.3f}"}
        for label, row in self.summary().items():
            error = row.get("standard_error")
            facts[label] = f"{row['estimate']:.5g}" + (f" ± {error:.2g}" if error else "")
        if self.status:
            facts["status"] = f"failed: {Status(int(self.status)).message}"
        title = f"FitResult: {len(self.trace.skipped)} steps, {self.num_skipped} skipped"
        width = max(map(len, facts)) + 2
        return "\n".join([title, *(f"  {name:<{width}}{text}" for name, text in facts.items())])

    def _repr_pretty_(self, printer: PyTree, cycle: bool) -> None:
        printer.text(str(self))

"""The running likelihood and status of a run."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from smcjax.core.pytrees import pytree
from smcjax.core.status import Checked, Status, first_failure


class Tally(NamedTuple):
    """A compensated sum, so that float32 holds over 100,000 steps, and the first failure."""

    total: jax.Array
    rounding: jax.Array
    status: jax.Array
    failed_at: jax.Array

    @classmethod
    def empty(cls) -> "Tally":
        zero = jnp.zeros((), float)
        return cls(zero, zero, jnp.int32(Status.OK), jnp.int32(-1))

    @property
    def ok(self) -> jax.Array:
        return self.status == Status.OK

    @property
    def log_likelihood(self) -> jax.Array:
        return jnp.where(self.ok, self.total, failure_value(self.status))

    def add(self, term: jax.Array, reported: ArrayLike, t: jax.Array) -> tuple["Tally", jax.Array]:
        """Add the term of step t; return it too, as `log_likelihood_increments` shows it.

        A status `reported` by the step comes before what the term itself reveals.
        """
        revealed = jnp.where(term == -jnp.inf, Status.ZERO_WEIGHTS, Status.MODEL_NAN)
        revealed = jnp.where(jnp.isfinite(term), Status.OK, revealed)
        outcome = jnp.where(reported == Status.OK, revealed, reported)
        status, failed_at = first_failure(self.status, self.failed_at, outcome, t)
        term = jnp.where(status == Status.OK, term, 0.0)
        corrected = term - self.rounding
        total = self.total + corrected
        rounding = lax.stop_gradient((total - self.total) - corrected)
        shown = jnp.where(self.ok & (status != Status.OK), failure_value(status), term)
        return Tally(total, rounding, status, failed_at), shown


@pytree
class Tallied(Checked):
    """A sampler's state, which shows its tally under the names that a result uses."""

    tally: Tally

    @property
    def log_likelihood(self) -> jax.Array:
        return self.tally.log_likelihood

    @property
    def status(self) -> jax.Array:  # type: ignore[override]
        return self.tally.status

    @property
    def failed_at(self) -> jax.Array:  # type: ignore[override]
        return self.tally.failed_at


def failure_value(status: jax.Array) -> jax.Array:
    """The log likelihood of a failed run: -inf if no stream got through, and otherwise NaN."""
    none_survived = (status == Status.ZERO_WEIGHTS) | (status == Status.ATTEMPTS_EXHAUSTED)
    return jnp.where(none_survived, -jnp.inf, jnp.nan)

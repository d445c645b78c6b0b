"""How a compiled run reports failure: as data, as a warning, and on request as an error."""

import enum
import warnings
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from smcjax.core.errors import RunError, RunWarning, warn_caller
from smcjax.core.inputs import concrete


class Status(enum.IntEnum):
    """The outcome of a run. A result holds it as an integer array, one per batch member.

    >>> Status(0)
    <Status.OK: 0>
    """

    OK = 0
    ZERO_WEIGHTS = 1
    MODEL_NAN = 2
    ATTEMPTS_EXHAUSTED = 3
    CAPACITY_EXCEEDED = 4
    BOUND_VIOLATED = 5
    OVERFLOW = 6
    OUT_OF_DATA = 7

    @property
    def message(self) -> str:
        """The cause, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "the run succeeded",
    Status.ZERO_WEIGHTS: (
        "all weights are zero: no particle can explain the observation. Check it for an outlier "
        "or a value that the model rules out, or use more particles or a wider observation density"
    ),
    Status.MODEL_NAN: (
        "the model returned NaN, an infinite density or a non-finite state. Check its parameters "
        "(a negative scale?), that its states stay in their domain, and that it can weigh a row "
        "of y that is partly NaN. smcjax.check_model names the row and the component"
    ),
    Status.ATTEMPTS_EXHAUSTED: (
        "the attempts were used up before enough were accepted. Lower the threshold or bound, "
        "raise max_attempts or, for rejection control on a long series, use partial=True"
    ),
    Status.CAPACITY_EXCEEDED: "a stream outgrew the model's capacity. Raise the capacity",
    Status.BOUND_VIOLATED: (
        "a weight exceeded the rejection bound, so the draws are not from the target. "
        "Raise the bound"
    ),
    Status.OVERFLOW: (
        "a value is too large for its number type. Rescale the model, or enable float64"
    ),
    Status.OUT_OF_DATA: (
        "the step is past the end of a covariate, a time grid or the series. Extend it, or pass "
        "each step's input as control="
    ),
}


class Checked:
    """A result with `status` and `failed_at`, the index of the first failed step or -1."""

    status: jax.Array
    failed_at: jax.Array

    def check(self) -> Self:
        """Return this result, or raise `RunError` if it, or any member of its batch, failed."""
        if concrete(self.status) is None:
            raise TypeError("check() needs concrete values: call it outside jit, vmap and grad.")
        if failure := _describe_failure(self):
            raise RunError(failure)
        return self

    def _doubts(self) -> list[RunWarning]:
        """Why runs that did not fail cannot be trusted, where that can be seen."""
        return []

    def _status_text(self) -> str:
        if np.ndim(self.status):
            return f"{np.count_nonzero(self.status)} of {np.size(self.status)} runs failed"
        status = Status(int(self.status))
        cause = getattr(self, "_cause", status.message)
        return f"failed at step {self.failed_at}: {cause}" if status else "OK"


def warn_if_failed(result: Checked) -> None:
    """Warn the caller of the calling function of a failure, or of a result not to be trusted.

    Under a trace the result's fields have to speak alone.
    """
    if concrete(result.status) is None:
        return
    if failure := _describe_failure(result):
        warnings.warn(failure, RunWarning, stacklevel=3)
    for doubt in result._doubts():
        warnings.warn(doubt, stacklevel=3)


def with_cause(result: Checked, cause: str | None) -> None:
    """Have a failed result give this cause, found on the host, in place of general advice."""
    if cause is not None:
        status = np.ravel(result.status)
        symptom = Status(int(status[status != Status.OK][0])).message.partition(". ")[0]
        vars(result)["_cause"] = f"{symptom}. Cause: {cause}"


def warn_of_step(before: Checked, after: Checked, advice: str = "") -> None:
    """Warn of a failure or a collapse that an online step brought about, and add the advice.

    A run thus warns once, and under a trace not at all.
    """
    if isinstance(after.status, jax.core.Tracer):
        return
    if np.asarray(after.status):
        if not np.asarray(before.status):
            text = f"{_describe_failure(after)} This state takes in no more data. {advice}"
            warn_caller(RunWarning(text.rstrip()))
    elif _has_collapsed(after) and not _has_collapsed(before):
        for doubt in after._doubts():
            warn_caller(type(doubt)(f"{doubt} {advice}".rstrip()))


def _has_collapsed(state: Checked) -> bool:
    return int(np.asarray(getattr(state, "collapsed_at", -1))) >= 0


def as_status(status: ArrayLike) -> jax.Array:
    """A status as the integer array that results hold."""
    return jnp.asarray(status, jnp.int32)


def first_failure(
    status: jax.Array, failed_at: jax.Array, new_status: ArrayLike, t: ArrayLike
) -> tuple[jax.Array, jax.Array]:
    """Update `(status, failed_at)` with the outcome of step `t`; the first failure stays."""
    fails_now = (status == Status.OK) & (new_status != Status.OK)
    return (
        jnp.where(fails_now, as_status(new_status), as_status(status)),
        jnp.where(fails_now, jnp.asarray(t, jnp.int32), jnp.asarray(failed_at, jnp.int32)),
    )


def _describe_failure(result: Checked) -> str | None:
    status = concrete(result.status)
    if status is None or not status.any():
        return None
    member = tuple(int(i) for i in np.argwhere(status)[0])
    who = "The run"
    if member:
        index = ", ".join(map(str, member))
        who = f"{np.count_nonzero(status)} of {status.size} runs failed. Run {index}"
    step = np.asarray(result.failed_at)[member]
    cause = getattr(result, "_cause", None) or Status(int(status[member])).message
    return f"{who} failed at step {step}: {cause}."

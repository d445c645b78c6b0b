"""What SMC² holds between two observations, and the layouts in which that is stored."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.core.annotations import PyTree, Scalar
from smcjax.core.compiling import is_traced
from smcjax.core.loop import Checkpoint
from smcjax.core.migration import Earlier, migrating
from smcjax.core.printing import Printable, Summary
from smcjax.core.pytrees import pytree
from smcjax.core.status import Checked
from smcjax.sequential.origins import Data
from smcjax.sequential.records import Moments
from smcjax.tempering.stages import Cloud, from_layout_1, in_layout_1


class Update(NamedTuple):
    """What SMC² knows after one observation: a row of the fields of `SMC2Result` of these names."""

    running_log_evidence: Scalar
    ess: Scalar
    num_state_particles: Scalar
    parameter_moments: Moments
    state_moments: Moments


@pytree
class SMC2State(Checked, Printable):
    """SMC² between two observations. It holds its randomness, and the data so far."""

    cloud: Cloud
    data: Data
    updates: Update
    seen: Scalar

    @property
    def status(self) -> Scalar:  # type: ignore[override]
        return self.cloud.tally.status

    @property
    def failed_at(self) -> Scalar:  # type: ignore[override]
        return self.cloud.tally.failed_at

    def _summary(self) -> Summary:
        return Summary(f"SMC2State: {self.seen} observations", {"status": self._status_text()})


def keeping_remainders(state: SMC2State) -> SMC2State:
    """An online state with arrays for what rounding takes from y, if a filter's origin is not 0."""
    origins = jax.tree.leaves(state.cloud.points.filter.origin)
    if state.data.remainder is not None or is_traced(origins):
        return state
    if not any(np.asarray(origin).any() for origin in origins):
        return state
    zeros = jax.tree.map(lambda rows: jnp.asarray(np.zeros(rows.shape)), state.data.y)
    return replace(state, data=state.data._replace(remainder=zeros))


def versioned(checkpoint: Checkpoint | None) -> Checkpoint | None:
    """The checkpoint of `smc2`, which also reads earlier layouts."""
    return migrating(checkpoint, 2, {1: Earlier(_in_layout_1, _from_layout_1)})


def _in_layout_1(fresh: tuple[SMC2State, None]) -> tuple[SMC2State, None]:
    return replace(fresh[0], cloud=in_layout_1(fresh[0].cloud)), None


def _from_layout_1(done: int, old: tuple[SMC2State, None], _: PyTree) -> tuple[int, PyTree]:
    return done, (replace(old[0], cloud=from_layout_1(old[0].cloud)), None)

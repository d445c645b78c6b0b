"""Rejection control between two observations."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from smcjax.core.annotations import PyTree
from smcjax.core.keys import key_at
from smcjax.core.printing import Printable, Summary
from smcjax.core.pytrees import pytree, static
from smcjax.core.tally import Tallied
from smcjax.sequential.ancestry import Ancestry
from smcjax.sequential.lanes import Attempts
from smcjax.sequential.origins import shift
from smcjax.sequential.results import MORE_CHECKPOINTS
from smcjax.sequential.state import hidden_cause
from smcjax.sequential.streams import Streams
from smcjax.weights.collapse import Weighted, first_collapse
from smcjax.weights.copies import dwindled_at
from smcjax.weights.cumulative import Fixed, draw_parents
from smcjax.weights.summaries import normalise

# The rows of `RejectionState.seeds`.
START, EXTEND, ACCEPT, PARENT = range(4)


class RestartPoint(NamedTuple):
    """Where partial restarts begin: the step after the last checkpoint, and the streams there."""

    t: jax.Array
    streams: Streams
    sums: Fixed


@pytree
class RejectionState(Tallied, Weighted, Printable):
    """Rejection control between two observations.

    Its `particles`, `log_weights`, `seen`, `log_likelihood`, `attempts`, `model_steps`, `status`,
    `failed_at` and `collapsed_at` are those of a `RejectionResult`.

    >>> import smcjax
    >>> model = smcjax.models.StochasticVolatility(mu=-1.0, phi=0.9, sigma=0.2)
    >>> int(smcjax.RejectionControl.of(model, [0.3, -0.5], 100).init(jax.random.key(0)).seen)
    0
    """

    slots: Attempts
    restart_point: RestartPoint | None
    log_thresholds: jax.Array
    next_number: jax.Array
    log_estimate: jax.Array  # the last finite estimate of the likelihood since the restart_point
    dead_since: jax.Array  # since when all weights have been zero, or -1
    seen: jax.Array
    fired: jax.Array
    attempts: jax.Array
    model_steps: jax.Array
    seeds: jax.Array
    collapsed_at: jax.Array
    num_particles: int = static()
    origin: PyTree = None  # the slots hold states less this
    # Partial restarts copy streams, which are followed as those of a filter are.
    trail: jax.Array | None = None
    ancestry: Ancestry | None = None

    @property
    def streams(self) -> Streams:
        return jax.tree.map(lambda rows: rows[: self.num_particles], self.slots.streams)

    @property
    def particles(self) -> PyTree:
        if self.seen.ndim and self.origin is not None:
            return jax.vmap(lambda member: member.particles)(self)
        return shift(self.streams.particles, self.origin)

    @property
    def log_weights(self) -> jax.Array:
        return normalise(self.slots.log_weights[: self.num_particles])

    def _parents(self, numbers: jax.Array) -> jax.Array:
        """The streams of the restart point from which the attempts with these numbers start."""
        assert self.restart_point is not None
        t, _, sums = self.restart_point
        return draw_parents(sums, jax.vmap(lambda n: key_at(self.seeds[PARENT], t, n))(numbers))

    def _collapse_cause(self, step: int) -> str:
        return (not self.seen.ndim and hidden_cause(self, step)) or super()._collapse_cause(step)

    def _remedy(self, step: int) -> str:
        return MORE_CHECKPOINTS

    def _summary(self) -> Summary:
        if self.seen.ndim:
            return Summary(f"RejectionState: a batch of shape {self.seen.shape}", self._health())
        facts = {
            "log likelihood": f"{self.log_likelihood:.3f}",
            "attempts": f"{self.attempts:,.0f}",
        }
        title = f"RejectionState: {self.seen} observations, {self.num_particles} streams"
        return Summary(title, facts | self._health())


def collapsed_or_dwindled(state: RejectionState) -> jax.Array:
    """`collapsed_at`, or else the step since which a part with no noise has only a few values."""
    if state.trail is None:
        return state.collapsed_at
    log_weights = state.log_weights + math.log(state.num_particles)
    step = dwindled_at(state.trail, state.streams.particles, log_weights, state.seen - 1)
    return first_collapse(state.collapsed_at, step >= 0, step)


def descent(state: RejectionState, first_step: jax.Array) -> Ancestry | None:
    """The ancestry after a step. A restart gives its slot a new parent at `first_step`."""
    if state.ancestry is None:
        return None
    t, themselves = state.seen, jnp.arange(state.num_particles, dtype=jnp.int32)
    parents = jnp.where(first_step > 0, state._parents(state.slots.numbers), themselves)
    ancestry = state.ancestry.after(jnp.where(t == first_step, parents, themselves), t)
    return ancestry.amended(parents, first_step, t)

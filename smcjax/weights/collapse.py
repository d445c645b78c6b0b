"""The one diagnostic of collapsed weights, which every sampler and all that is built on one share.

A step adds about 1 / ESS to the variance of the log likelihood, and no more than 1 can be seen: a
sample whose weight sits on one particle looks the same whether it is off by 1 or by 100,000.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from smcjax.core.errors import CollapseWarning, RunWarning
from smcjax.core.inputs import concrete
from smcjax.core.status import Checked, Status

_LEAST_ESS = 5
# Fewer particles than this often have an ESS below 5 by chance, so their limit falls towards 1.
_ENOUGH_PARTICLES = 200
# Among fewer still, one particle takes all the weight now and then under any model.
_FEWEST_PARTICLES = 10


def can_collapse(num_particles: int) -> bool:
    """Whether so many particles are checked at all."""
    return num_particles >= _FEWEST_PARTICLES


def has_collapsed(ess: jax.Array, num_particles: int) -> jax.Array:
    """Whether so small an effective sample size is a collapse. Zero is a failure instead."""
    limit = 1 + (_LEAST_ESS - 1) * min(num_particles / _ENOUGH_PARTICLES, 1) ** 2
    return (ess > 0) & (ess < limit) & can_collapse(num_particles)


def first_collapse(collapsed_at: ArrayLike, collapsed: jax.Array, t: ArrayLike) -> jax.Array:
    """Update `collapsed_at` with the verdict on step `t`; the first collapse stays."""
    collapsed_at = jnp.asarray(collapsed_at, jnp.int32)
    return jnp.where((collapsed_at < 0) & collapsed, jnp.asarray(t, jnp.int32), collapsed_at)


def earlier(step: jax.Array, other: jax.Array) -> jax.Array:
    """The earlier of two steps of collapse, of which -1 is none."""
    return jnp.where((step < 0) | ((other >= 0) & (other < step)), other, step)


def few_values(part: str | None) -> str:
    """The cause and the remedy where copies of a part with no noise have taken over."""
    return (
        f"resampling has left only a few distinct values of {part or 'a part of the state'}. No "
        "noise parts the copies, so the ESS does not show it, and the likelihood and the states "
        "may be far off. Add noise to the transition, or move the copies with smcjax.with_moves. "
        "A constant is better estimated by smcjax.pmmh or smcjax.smc2. More particles only put it "
        "off."
    )


def few_ancestors(lag: int) -> str:
    """The cause and the remedy where a delayed record rests on a few particles."""
    return (
        f"the particles of {lag} steps later descend from only a few distinct ancestors, so the "
        f"record of delayed({lag}) has far too little spread. Use a shorter lag, more particles or "
        "smcjax.smooth, and check the observations there for an outlier."
    )


class Weighted(Checked):
    """A result drawn from weighted particles. `collapsed_at` is the first such step, or -1."""

    collapsed_at: jax.Array | int

    @property
    def collapsed(self) -> jax.Array:
        """Whether the weights collapsed at some step, for each member of a batch."""
        return jnp.asarray(self.collapsed_at) >= 0

    def _doubts(self) -> list[RunWarning]:
        steps = concrete(self.collapsed_at)
        if steps is None:
            return []
        steps = np.where(np.asarray(self.status) == Status.OK, steps, -1)
        if np.all(steps < 0):
            return []
        step = int(steps[steps >= 0].min())
        where = f"at step {step}"
        if steps.ndim:
            where = f"in {np.count_nonzero(steps >= 0)} of {steps.size} runs, first {where}"
        return [CollapseWarning(f"The weights collapsed {where}: {self._collapse_cause(step)}")]

    def _collapse_cause(self, step: int) -> str:
        return (
            "a few particles carried them all, so the likelihood and the states may be far off. "
            f"{self._remedy(step)}"
        )

    def _remedy(self, step: int) -> str:
        if step == 0:
            return (
                "Few draws of the first state fit the first observation. Narrow or move its "
                "distribution, propose from the data with smcjax.guided, or use more particles."
            )
        return (
            "Check that observation for an outlier, and the parameters and units against the "
            "data. Otherwise use more particles, resample more often, or use smcjax.guided. A part "
            "of the state that has no noise dwindles to a few distinct values, and needs some, or "
            "smcjax.with_moves."
        )

    def _health(self) -> dict[str, str]:
        """The lines of a printed summary that tell of failure and collapse."""
        facts = {"status": self._status_text()}
        steps = np.asarray(self.collapsed_at)
        if steps.ndim and np.any(steps >= 0):
            facts["collapsed"] = f"{np.count_nonzero(steps >= 0)} of {steps.size} runs"
        elif np.any(steps >= 0):
            facts["collapsed"] = f"at step {steps}: the result may be far off"
        return facts

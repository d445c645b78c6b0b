"""The one diagnostic of collapsed weights, which every sampler and all that is built on one share.

A step adds about 1 / ESS to the variance of the log likelihood, and no more than 1 can be seen: a
sample whose weight sits on one particle looks the same whether it is off by 1 or by 100,000.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from smcjax.core.annotations import LogWeights, Particles
from smcjax.core.errors import CollapseWarning, RunWarning
from smcjax.core.inputs import concrete
from smcjax.core.status import Checked, Status
from smcjax.weights.reductions import totals

_LEAST_ESS = 5
# Fewer particles than this often have an ESS below 5 by chance, so their limit falls towards 1.
_ENOUGH_PARTICLES = 200
# Among fewer still, one particle takes all the weight now and then under any model.
_FEWEST_PARTICLES = 10
_NUM_PROBES = 4


def has_collapsed(ess: jax.Array, num_particles: int) -> jax.Array:
    """Whether so small an effective sample size is a collapse. Zero is a failure instead."""
    limit = 1 + (_LEAST_ESS - 1) * min(num_particles / _ENOUGH_PARTICLES, 1) ** 2
    return (ess > 0) & (ess < limit) & (num_particles >= _FEWEST_PARTICLES)


def has_dwindled(first: Particles, last: Particles, log_weights: LogWeights) -> jax.Array:
    """Whether a part of the state that never moves is down to a few of its first draws.

    Resampling evens out the weights of the copies, so that the ESS shows nothing of it. The
    weights have a mean of 1.
    """
    count, weights = len(log_weights), jnp.exp(lax.stop_gradient(log_weights))
    probes = np.linspace(0, count - 1, 2 * _NUM_PROBES + 1).astype(int)[1::2]

    def dwindled(old: jax.Array, new: jax.Array) -> jax.Array:
        old, new = old.reshape(count, -1).T, new.reshape(count, -1).T
        values = new[:, probes, None]
        copies = jnp.where(new[:, None] == values, weights[None, None], 0)
        draws, shares = totals(old[:, None] == values, copies)
        was_one_draw = jnp.all(draws == 1, axis=-1)
        return jnp.any(was_one_draw & has_collapsed(count / jnp.mean(shares, axis=-1), count))

    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(last), strict=True)
    real = [pair for pair in pairs if jnp.issubdtype(pair[0].dtype, jnp.floating) and pair[0].size]
    return jnp.any(jnp.array([dwindled(*pair) for pair in real], bool))


def first_collapse(collapsed_at: ArrayLike, collapsed: jax.Array, t: ArrayLike) -> jax.Array:
    """Update `collapsed_at` with the verdict on step `t`; the first collapse stays."""
    collapsed_at = jnp.asarray(collapsed_at, jnp.int32)
    return jnp.where((collapsed_at < 0) & collapsed, jnp.asarray(t, jnp.int32), collapsed_at)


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
        return [
            CollapseWarning(
                f"The weights collapsed {where}: a few particles carried them all, so the "
                f"likelihood and the states may be far off. {self._remedy(step)}"
            )
        ]

    def _remedy(self, step: int) -> str:
        if step == 0:
            return (
                "Few draws of the first state fit the first observation. Narrow or move its "
                "distribution, propose from the data with smcjax.guided, or use more particles."
            )
        return (
            "Check that observation for an outlier, and the parameters and units against the "
            "data. Otherwise use more particles, resample more often, or use smcjax.guided. A part "
            "of the state that never moves needs smcjax.with_moves."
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

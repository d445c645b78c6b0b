"""What a Markov chain over particle filters returns."""

from dataclasses import KW_ONLY
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from smcjax.core.annotations import PyTree
from smcjax.core.inputs import concrete
from smcjax.core.printing import Summary, shapes
from smcjax.core.pytrees import pytree
from smcjax.mcmc.posterior import Posterior
from smcjax.sequential.results import ForecastStart, WeightedStreams
from smcjax.weights.collapse import Weighted


class LastStates(NamedTuple):
    """With each draw, a draw of the state at the last observation: shape (chains, samples, ...).

    `seen` is the number of observations, or 0 for a draw that was stored without its state.
    """

    states: PyTree
    seen: jax.Array


@pytree
class ParticlePosterior(Posterior, Weighted):
    """A `Posterior` of parameters, with what the filters behind its draws add to it.

    Attributes:
        collapsed_at: For each chain, the earliest step of collapse if most of its draws rest on
            filters that collapsed, and otherwise -1.
        paths: If they were kept, the states drawn with the parameters: (chains, samples, T, ...).
        last_states: Where `forecast` starts from, or None if the model cannot be forecast.

    >>> posterior = ParticlePosterior({"sd": np.ones((2, 5))}, {}, np.zeros(2), np.full(2, -1))
    >>> bool(posterior.collapsed.any())
    False
    """

    _: KW_ONLY
    collapsed_at: jax.Array | int = -1
    paths: PyTree = None
    last_states: LastStates | None = None

    def _forecast_start(self) -> ForecastStart:
        """The draws of all chains as weighted streams, and the first failure and collapse."""
        if self.last_states is None:
            return super()._forecast_start()
        if jnp.ndim(self.status) > 1:
            raise ValueError("This is a batch of posteriors: pick one, or use jax.vmap.")
        if concrete(self.status) is not None:
            self.check()
            if not np.any(self.last_states.seen):
                raise ValueError("These draws were stored without their states. Run pmmh again.")
        draws = self.draws, self.last_states
        params, (states, seen) = jax.tree.map(lambda x: lax.collapse(jnp.asarray(x), 0, 2), draws)
        streams = WeightedStreams(states, jnp.where(seen > 0, 0.0, -jnp.inf), jnp.max(seen))
        chain = jnp.argmax(self.status)
        ending = jnp.asarray(self.status)[chain], jnp.asarray(self.failed_at)[chain]
        return ForecastStart(streams, params, *ending, jnp.max(self.collapsed_at))

    def _remedy(self, step: int) -> str:
        if "path" not in self.acceptance_rates:
            return super()._remedy(step)
        return (
            "particle_gibbs renewed that state in under 1% of its sweeps. Check the observation "
            'for an outlier, use more particles or method="backward", or use pmmh.'
        )

    def _summary(self) -> Summary:
        summary = super()._summary()
        facts = {} if self.paths is None else {"paths": f"shape {shapes(self.paths)}"}
        if collapsed := np.count_nonzero(self.collapsed):
            facts["collapsed"] = f"the filters of {collapsed} chains: the draws may be far off"
        return summary._replace(facts={**summary.facts, **facts})

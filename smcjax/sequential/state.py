"""What the filter's stages pass on: its state between two observations, and a step's population."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from smcjax.core.annotations import Indices, Key, LogWeights, Particles, PyTree, Scalar
from smcjax.core.inputs import as_key
from smcjax.core.keys import draw_seeds, key_at
from smcjax.core.printing import Printable, Summary, shapes
from smcjax.core.pytrees import pytree, static, take
from smcjax.core.status import Status
from smcjax.core.tally import Tallied
from smcjax.sequential.ancestry import Ancestry
from smcjax.sequential.genealogy import Genealogy
from smcjax.sequential.streams import Streams
from smcjax.weights.collapse import Weighted, few_ancestors, few_values, has_collapsed
from smcjax.weights.copies import few_valued_part, may_have_dwindled
from smcjax.weights.summaries import summarise, tangent_only

if TYPE_CHECKING:
    from smcjax.sequential.rejection_state import RejectionState

# The rows of `FilterState.seeds`.
START, EXTEND, SELECT = range(3)


def hidden_cause(state: "FilterState | RejectionState", step: int) -> str | None:
    """Why one online state has collapsed at this step, if it was by its copies or ancestors."""
    if state.ancestry is not None and state.ancestry.merged_at == step:
        return few_ancestors(len(state.ancestry.parents))
    if state.trail is not None and may_have_dwindled(state.trail):
        return few_values(few_valued_part(state.particles, state.log_weights))
    return None


class Population(NamedTuple):
    """The particles within a step: as selected, and then as mutated and weighed.

    `FilterState.offspring` builds one from ancestors.

    Attributes:
        streams: The `particles` (N, ...), with whatever a record asks them to carry.
        log_weights: Shape (N,). The mean weight is about 1 after selection, and estimates
            p(y[t] | the past) after mutation.
        ancestors: The index of each particle's parent, shape (N,).
        resampled: Whether the ancestors were drawn.
        status: Anything but `Status.OK` fails the run.
        log_odds: The log weights, of mean weight 1, by which the ancestors were drawn, if they
            are not the filter's own.
        pinned: The state that particle 0 is to have after mutation, or None.
        anchor: What the next state is to remember of the data, for a model that has `recentred`.
        parents: After mutation, the particles that were extended.
        trail: What the next state knows of copies, if the filter's own selection has set it.

    >>> import jax, smcjax
    >>> model = smcjax.models.StochasticVolatility(mu=-1.0, phi=0.9, sigma=0.2)
    >>> online = smcjax.ParticleFilter.of(model, 100)
    >>> online.select(online.init(jax.random.key(0)), 0.3).ancestors.shape
    (100,)
    """

    streams: Streams
    log_weights: LogWeights
    ancestors: Indices
    resampled: Scalar
    status: Scalar | int = Status.OK.value
    log_odds: LogWeights | None = None
    pinned: PyTree = None
    anchor: jax.Array | None = None
    parents: Particles | None = None
    trail: jax.Array | None = None

    @property
    def particles(self) -> Particles:
        return self.streams.particles


@pytree
class FilterState(Tallied, Weighted, Printable):
    """The filter between two observations. It holds its own randomness: see `reseed`.

    Its `particles`, `log_weights`, `seen`, `log_likelihood`, `log_likelihood_error`, `status`,
    `failed_at` and `collapsed_at` are those of a `FilterResult`, and `ess` is the latest.

    >>> import smcjax
    >>> online = smcjax.ParticleFilter.of(smcjax.models.local_level(1.0, 1.0, 0.0, 1.0), 100)
    >>> state = online.init(jax.random.key(0))
    >>> copies = jax.vmap(state.reseed)(jax.random.split(jax.random.key(1), 3))
    >>> copies.particles.shape
    (3, 100, 1)
    """

    streams: Streams
    # Subtracting log_mean waits for the next step, where it costs no pass over the particles.
    raw_log_weights: LogWeights
    log_mean: Scalar
    ess: Scalar
    seen: Scalar
    fired: Scalar
    seeds: jax.Array
    collapsed_at: Scalar
    genealogy: Genealogy | None
    # The first values seen online, from which a model that has `recentred` chooses its origin.
    anchor: jax.Array | None = None
    # What is followed of copies and of ancestors, to see the collapses that the ESS does not show.
    trail: jax.Array | None = None
    ancestry: Ancestry | None = None
    # Whether the user steps it, and so takes each state for an answer.
    is_online: bool = static(default=False)

    @property
    def particles(self) -> Particles:
        return self.streams.particles

    @property
    def relative_log_weights(self) -> LogWeights:
        """Log weights whose weights have mean 1. They are equal once the run has failed."""
        ok = self.tally.ok[..., None]
        return jnp.where(ok, self.raw_log_weights - self.log_mean[..., None], 0.0)

    @property
    def log_weights(self) -> LogWeights:
        log_weights = jax.nn.log_softmax(self.relative_log_weights)
        if not self.is_online:
            return log_weights
        return jnp.where(self.tally.ok[..., None], log_weights, jnp.nan)

    @property
    def log_likelihood_error(self) -> Scalar | None:
        """The Monte Carlo error of `log_likelihood`, if it was asked for; inf if it is unknown."""
        if self.genealogy is None:
            return None
        if self.seen.ndim:
            return jax.vmap(lambda member: member.log_likelihood_error)(self)
        error = self.genealogy.log_likelihood_error(jnp.exp(self.log_weights))
        return jnp.where(self.tally.ok & ~self.collapsed, error, jnp.inf)

    @property
    def key(self) -> Key:
        """The randomness of the coming step's selection, for a stage of your own."""
        return key_at(self.seeds[SELECT], self.seen)

    def reseed(self, key: Key) -> Self:
        """The same state with fresh randomness, without which its copies never diverge."""
        return replace(self, seeds=draw_seeds(as_key(key), len(self.seeds)))

    def offspring(
        self, ancestors: Indices, log_odds: LogWeights | None = None, pinned: PyTree = None
    ) -> Population:
        """The population of copies of the given ancestors, shape (N,).

        Args:
            ancestors: Drawn so that particle i has N·W[i] copies on average.
            log_odds: Shape (N,), if they were drawn by other weights than W. Each copy then weighs
                W over those, which keeps the likelihood unbiased.
            pinned: A state. Particle 0 is put there instead of being drawn, and weighed as usual.
        """
        ancestors = jnp.asarray(ancestors)
        shape = self.raw_log_weights.shape
        if ancestors.shape != shape or not jnp.issubdtype(ancestors.dtype, jnp.integer):
            raise ValueError(
                f"ancestors must be integers of shape {shape}, got {ancestors.dtype} of shape "
                f"{ancestors.shape}."
            )
        ancestors = ancestors.astype(jnp.int32)
        if log_odds is not None:
            log_odds = lax.stop_gradient(log_odds - summarise(log_odds).log_mean)
        streams, log_weights = self._copy(ancestors, log_odds)
        return Population(streams, log_weights, ancestors, jnp.bool_(True), 0, log_odds, pinned)

    def _copy(self, ancestors: Indices, log_odds: LogWeights | None) -> tuple[Streams, LogWeights]:
        """The streams of the ancestors, and their weights over odds whose mean is 1."""
        if log_odds is not None:
            log_weights = take(self.relative_log_weights, ancestors) - take(log_odds, ancestors)
        else:
            # The ratio is 1, but its derivative is what makes the gradient estimate the score.
            log_weights = tangent_only(take(self.raw_log_weights, ancestors) - self.log_mean)
        return take(self.streams, ancestors), log_weights

    def _collapse_cause(self, step: int) -> str:
        is_even = not self.seen.ndim and not has_collapsed(self.ess, len(self.raw_log_weights))
        return (is_even and hidden_cause(self, step)) or super()._collapse_cause(step)

    def _summary(self) -> Summary:
        count = self.raw_log_weights.shape[-1]
        if self.seen.ndim:
            title = f"FilterState: a batch of shape {self.seen.shape}, {count} particles"
            return Summary(title, self._health())
        facts = {
            "log likelihood": f"{self.log_likelihood:.3f}",
            "ESS": f"{self.ess:.1f}",
            "particles": f"shape {shapes(self.particles)}",
        }
        title = f"FilterState: {self.seen} observations, {count} particles"
        return Summary(title, facts | self._health())

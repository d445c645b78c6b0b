"""Local methods that take a fixed number of trials: importance resampling, and Hastings' chain."""

import jax
import jax.numpy as jnp
from jax import lax

from smcjax.core import metropolis
from smcjax.core.inputs import require_count
from smcjax.core.platforms import by_platform
from smcjax.core.pytrees import pytree, static, take
from smcjax.local.trials import CHAIN_START, PARENT, Draws, Trials
from smcjax.model import DynamicSystem
from smcjax.weights.resampling import Resampler, draw_ancestors
from smcjax.weights.summaries import summarise


class LocalMethod:
    """A pytree that turns trials into a weighted sample of pairs."""

    def validate(self, system: DynamicSystem, num_draws: int) -> None:
        """Raise `ValueError` if the method does not suit the run."""

    def draw(self, trials: Trials, num_draws: int, resampler: Resampler) -> Draws:
        raise NotImplementedError


def local_importance() -> LocalMethod:
    """Importance resampling: draw J by w·a with the resampler, and keep each pair at weight u / a.

    The adjustment multiplier a is the system's look-ahead, as from `auxiliary(model)`, or else 1.

    >>> method = local_importance()
    """
    return _Importance()


def local_chain(thin: int = 1, num_chains: int = 1) -> LocalMethod:
    """Hastings' independence chain: move to the next trial with probability min(1, r' / r).

    Here r = u / a, and no bound on it is needed. A chain starts at one of its own trials, chosen in
    proportion to r, and proposes the others in turn. Weighted by the mean r of those trials, every
    state is then exactly properly weighted, so there is no burn-in and no bias in the likelihood.

    Args:
        thin: The trials for each draw that is kept.
        num_chains: How many chains share the draws; it has to divide their number. One chain
            gives equal weights.

    >>> method = local_chain(thin=4)
    """
    return _Chain(require_count("thin", thin), require_count("num_chains", num_chains))


@pytree
class _Importance(LocalMethod):
    def draw(self, trials: Trials, num_draws: int, resampler: Resampler) -> Draws:
        parents = draw_ancestors(trials.key(PARENT), trials.first.log_odds, resampler, num_draws)
        return Draws.by_importance(trials.extend(parents, jnp.arange(num_draws, dtype=jnp.int32)))


@pytree
class _Chain(LocalMethod):
    thin: int = static()
    num_chains: int = static()

    def validate(self, system: DynamicSystem, num_draws: int) -> None:
        if num_draws % self.num_chains:
            raise ValueError(
                f"num_chains must divide the number of draws, {num_draws}; got {self.num_chains}."
            )

    def draw(self, trials: Trials, num_draws: int, resampler: Resampler) -> Draws:
        numbers = jnp.arange(num_draws * self.thin, dtype=jnp.int32)
        pairs = trials.extend(trials.parents_by(trials.first.log_odds)(numbers), numbers)

        def run_chain(own: jax.Array) -> tuple[jax.Array, jax.Array]:
            log_ratios = take(pairs.log_ratios, own)
            first = jax.random.categorical(trials.key(CHAIN_START, own[0]), log_ratios)
            order = own.at[0].set(own[first]).at[first].set(own[0])
            offers = take(pairs.log_ratios, order), jnp.log(trials.uniforms(own))
            states = by_platform(*offers, cpu=_walk, gpu=_leap)
            kept = take(order, states[self.thin - 1 :: self.thin])
            return kept, jnp.full(kept.shape, summarise(log_ratios).log_mean)

        kept, log_weights = jax.vmap(run_chain)(numbers.reshape(self.num_chains, -1))
        return Draws(take(pairs, kept.ravel()), log_weights.ravel(), jnp.max(pairs.status))


def _walk(log_ratios: jax.Array, log_uniforms: jax.Array) -> jax.Array:
    """The states of a chain that starts at trial 0, and is offered each trial in turn."""

    def offer(state: tuple, trial: tuple) -> tuple[tuple, jax.Array]:
        place, log_ratio, log_uniform = trial
        moves = log_uniform < metropolis.log_ratio(log_ratio, state[1])
        state = jnp.where(moves, place, state[0]), jnp.where(moves, log_ratio, state[1])
        return state, state[0]

    offers = jnp.arange(len(log_ratios), dtype=jnp.int32), log_ratios, log_uniforms
    return lax.scan(offer, (jnp.int32(0), log_ratios[0]), offers)[1]


def _leap(log_ratios: jax.Array, log_uniforms: jax.Array) -> jax.Array:
    """`_walk` in rounds that double, of which a GPU needs log₂ of the length.

    From trial i the chain would move to the first later trial whose r / u is above r[i]. That is
    found for all i at once, and so is the last trial up to each time that such moves reach from 0.
    """
    size, log_ratios = len(log_ratios), jnp.where(jnp.isfinite(log_ratios), log_ratios, -jnp.inf)
    places = jnp.arange(size + 1, dtype=jnp.int32)  # the last stands for no trial
    strides = 1 << jnp.arange(size.bit_length(), dtype=jnp.int32)

    def widen(peaks: jax.Array, stride: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jnp.maximum(peaks, take(peaks, jnp.minimum(places + stride, size))), peaks

    def skip(ahead: jax.Array, level: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        peaks, stride = level
        has_move = take(peaks, ahead) > jnp.append(log_ratios, jnp.inf)
        return jnp.where(has_move, ahead, jnp.minimum(ahead + stride, size)), None

    def follow(states: jax.Array, moves: jax.Array) -> tuple[jax.Array, None]:
        return jnp.where(take(moves, states) <= places[:-1], take(moves, states), states), None

    bids = jnp.append(jnp.fmax(log_ratios - log_uniforms, -jnp.inf), -jnp.inf)
    _, peaks = lax.scan(widen, bids, strides)
    moves, _ = lax.scan(skip, jnp.minimum(places + 1, size), (peaks, strides), reverse=True)
    _, doubled = lax.scan(lambda moves, _: (take(moves, moves), moves), moves, strides)
    return lax.scan(follow, jnp.zeros(size, jnp.int32), doubled, reverse=True)[0]

"""Local methods that draw until enough trials are accepted."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from smcjax.core.inputs import PyTree, as_function, concrete, require_count
from smcjax.core.platforms import while_in_rounds
from smcjax.core.pytrees import mixed, pytree, take
from smcjax.core.status import Status
from smcjax.local.methods import LocalMethod
from smcjax.local.trials import Draws, Trials
from smcjax.model import DynamicSystem, defines
from smcjax.model.checks import require_scalar
from smcjax.sequential.adapters import fill_missing
from smcjax.sequential.origins import shift
from smcjax.weights.cumulative import prefix
from smcjax.weights.resampling import Resampler
from smcjax.weights.thresholds import apply_threshold

# Trial numbers are int32, and the last round runs a little past the limit.
_MOST_TRIALS = 2**30
_FEWEST_TRIALS_A_ROUND = 32
_ROUNDS_A_WAIT = 4  # enough where a quarter of the trials are accepted


def local_rejection(
    log_bound: ArrayLike | Callable[[PyTree, jax.Array], ArrayLike],
    max_attempts: int | None = None,
) -> LocalMethod:
    """Rejection of pairs: accept (J, x) with probability u / c, for exact, independent draws.

    A trial whose weight exceeds c fails the run with `Status.BOUND_VIOLATED`. If the L-th accepted
    trial is the P-th, c (L - 1) / (P - 1) is an unbiased estimate of p(y[t] | the past).

    Args:
        log_bound: log c, as a number or a function `(y, t)`. It bounds the incremental weight u,
            which for a bare state-space model is p(y[t] | x[t]), or u / a under a look-ahead a.
            It is not used where y[t] is wholly missing.
        max_attempts: The most trials in a step: by default 1,000 for each draw, and at least a
            million. Then the run fails with `Status.ATTEMPTS_EXHAUSTED`.

    >>> unit_normal_noise = local_rejection(-0.5 * np.log(2 * np.pi))
    """
    if callable(log_bound):
        return _PairRejection(as_function("log_bound", log_bound, "(y, t)"), _limit(max_attempts))
    known = concrete(log_bound)
    if known is not None and (known.ndim or known.dtype.kind not in "fiu" or ~np.isfinite(known)):
        raise ValueError(
            f"log_bound must be a finite number or a function (y, t), got {log_bound!r}."
        )
    return _PairRejection(Partial(_constant, jnp.asarray(log_bound, float)), _limit(max_attempts))


def local_marginal_rejection(max_attempts: int | None = None) -> LocalMethod:
    """Rejection of streams: accept J on its marginal weight a / max a, and only then draw x.

    The marginal weight a = ∫ u g dx is the system's look-ahead. No draw of x is wasted, and the
    bound is found, not given. A pair keeps the weight u / a, which is 1 under the optimal proposal
    and an exact look-ahead, and otherwise corrects for both. `max_attempts` is as for
    `local_rejection`.

    >>> method = local_marginal_rejection()
    """
    return _MarginalRejection(_limit(max_attempts))


@pytree
class _PairRejection(LocalMethod):
    log_bound: Partial = mixed()
    max_attempts: int | None

    def draw(self, trials: Trials, num_draws: int, resampler: Resampler) -> Draws:
        missing, y = fill_missing(shift(trials.y, trials.propagator.data_origin))
        log_bound = self.log_bound(y, trials.state.seen)
        require_scalar("log_bound", log_bound)
        log_bound = jnp.where(missing, -jnp.inf, lax.stop_gradient(jnp.asarray(log_bound, float)))
        parents = trials.parents_by(trials.first.log_odds)

        def log_ratios(numbers: jax.Array) -> jax.Array:
            pairs = trials.extend(parents(numbers), numbers)
            return jnp.where(pairs.status == Status.OK, pairs.log_ratios, jnp.nan)

        # The unbiased estimate needs two acceptances, so a lone draw has a hidden companion.
        count = max(num_draws, 2)
        numbers, status = _first_accepted(trials, log_ratios, log_bound, count, self.max_attempts)
        # Drawing the accepted again from their numbers spares the loop from moving whole streams.
        pairs = trials.extend(parents(numbers), numbers)
        # A weight over the bound by mere rounding is no violation, and is kept as it is.
        slack = 256 * jnp.finfo(log_bound.dtype).eps * (1 + abs(log_bound))
        violated = jnp.isnan(log_bound) | jnp.any(pairs.log_ratios > log_bound + slack)
        violated |= log_bound == -jnp.inf
        status = jnp.where(violated & ~missing, Status.BOUND_VIOLATED, status)
        status = jnp.where(jnp.any(jnp.isnan(pairs.log_ratios)), Status.MODEL_NAN, status)
        status = jnp.where(jnp.any(pairs.status), jnp.max(pairs.status), status)
        log_rate = jnp.log((count - 1) / jnp.maximum(numbers[-1], 1).astype(float))
        log_weights = jnp.maximum(pairs.log_ratios, log_bound) + log_rate
        pairs, log_weights = jax.tree.map(lambda rows: rows[:num_draws], (pairs, log_weights))
        return Draws(pairs, log_weights, status)


@pytree
class _MarginalRejection(LocalMethod):
    max_attempts: int | None

    def validate(self, system: DynamicSystem, num_draws: int) -> None:
        if not defines(system, "log_look_ahead"):
            raise ValueError(
                "local_marginal_rejection needs the marginal weights: pass "
                "smcjax.auxiliary(model), or a DynamicSystem that defines log_look_ahead."
            )

    def draw(self, trials: Trials, num_draws: int, resampler: Resampler) -> Draws:
        log_weights, marginals = trials.state.relative_log_weights, trials.first.log_multipliers
        parents = trials.parents_by(log_weights)
        log_bound = jnp.max(jnp.where(log_weights > -jnp.inf, marginals, -jnp.inf))
        numbers, status = _first_accepted(
            trials, lambda n: take(marginals, parents(n)), log_bound, num_draws, self.max_attempts
        )
        draws = Draws.by_importance(trials.extend(parents(numbers), numbers))
        return draws._replace(status=jnp.where(status == Status.OK, draws.status, status))


class _Search(NamedTuple):
    accepted: jax.Array
    filled: jax.Array
    tried: jax.Array
    any_positive: jax.Array


def _first_accepted(
    trials: Trials,
    log_ratios: Callable[[jax.Array], jax.Array],
    log_bound: jax.Array,
    count: int,
    max_attempts: int | None,
) -> tuple[jax.Array, jax.Array]:
    """The numbers of the first `count` trials that are accepted, and the search's status.

    A trial that is NaN or over the bound is always accepted, so that the caller sees it.
    """
    limit = min(max(1000 * count, 10**6), _MOST_TRIALS) if max_attempts is None else max_attempts
    width = max(count, _FEWEST_TRIALS_A_ROUND)

    def unfinished(search: _Search) -> jax.Array:
        return (search.filled < count) & (search.tried < limit) & trials.state.tally.ok

    def try_more(search: _Search) -> _Search:
        numbers = search.tried + jnp.arange(width, dtype=jnp.int32)
        ratios = log_ratios(numbers)
        _, rejected = apply_threshold(trials.uniforms(numbers), ratios, log_bound)
        passed = ~rejected & (numbers < limit)
        filled = search.filled + prefix(jnp.add, passed.astype(jnp.int32))
        accepted = search.accepted.at[jnp.where(passed, filled - 1, count)]
        return _Search(
            accepted.set(numbers, mode="drop", wrap_negative_indices=False),
            filled[-1],
            search.tried + width,
            search.any_positive | jnp.any(ratios != -jnp.inf),
        )

    start = _Search(jnp.zeros(count, jnp.int32), jnp.int32(0), jnp.int32(0), jnp.bool_(False))
    search = while_in_rounds(unfinished, try_more, start, rounds=_ROUNDS_A_WAIT)
    failure = jnp.where(search.any_positive, Status.ATTEMPTS_EXHAUSTED, Status.ZERO_WEIGHTS)
    return search.accepted, jnp.where(search.filled < count, failure, Status.OK).astype(jnp.int32)


def _limit(max_attempts: int | None) -> int | None:
    if max_attempts is None:
        return None
    return min(require_count("max_attempts", max_attempts, minimum=2), _MOST_TRIALS)


def _constant(value: jax.Array, y: PyTree, t: jax.Array) -> jax.Array:
    return value

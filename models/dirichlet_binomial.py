"""Binomial counts whose success rates come from a Dirichlet process, and the thumbtack data."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln, xlog1py, xlogy

import smcjax
from smcjax.models._checks import (
    known,
    require,
    require_positive,
    require_scalar_series,
    require_whole,
)
from smcjax.models._choices import running_sums

# How many tacks landed point up 0, 1, ..., 9 times: Table 1 of Liu, Chen and Wong (1998).
_TACK_HISTOGRAM = (0, 3, 13, 18, 48, 47, 67, 54, 51, 19)


def thumbtacks(seed: int = 0) -> np.ndarray:
    """How often each of 320 tacks landed point up in 9 flicks (Beckett and Diaconis, 1994).

    The source is a histogram, so the order is a shuffle by `seed`. The posterior and the
    likelihood do not depend on the order; the skewness of the weights does.

    >>> int(thumbtacks().sum())
    1869
    """
    counts = np.repeat(np.arange(len(_TACK_HISTOGRAM)), _TACK_HISTOGRAM)
    return np.random.RandomState(seed).permutation(counts)


class Urn(NamedTuple):
    """A stream: clusters in order of appearance, in arrays of length `capacity`.

    Attributes:
        sizes: How many observations each cluster holds; 0 for unused places.
        success, failure: For `DirichletBinomial`, log ζ and log(1 - ζ) of each cluster's rate.
            For the collapsed model, each cluster's total successes and failures.
    """

    sizes: jax.Array
    success: jax.Array
    failure: jax.Array

    @property
    def num_clusters(self) -> jax.Array:
        return jnp.sum(self.sizes > 0, axis=-1)


@smcjax.pytree
class _PolyaUrn(smcjax.DynamicSystem):
    """Seats each observation by its exact conditional law, so the weight is the predictive."""

    trials: Any
    concentration: Any = 1.0
    capacity: int = smcjax.static(default=32)

    def validate(self, y: jax.Array | None) -> None:
        require_positive("concentration", self.concentration)
        require("trials", self.trials, lambda n: (n >= 0) & (n % 1 == 0), "whole and at least 0")
        require_whole("capacity", self.capacity, 1)
        require_scalar_series(self, y)
        counts, trials = known(y), known(self.trials)
        if counts is None or trials is None or (trials.ndim and len(trials) != len(counts)):
            return
        wrong = (counts < 0) | (counts % 1 > 0) | (counts > trials)
        if wrong.any():
            row = int(wrong.argmax())
            most = np.broadcast_to(trials, counts.shape)[row]
            raise ValueError(
                f"y[{row}] must be a whole number from 0 to {most}, got {counts[row]}."
            )

    def init(self, key: jax.Array) -> Urn:
        return Urn(*jnp.zeros((3, self.capacity)))

    def log_look_ahead(self, y: jax.Array, stream: Urn, t: jax.Array) -> jax.Array:
        return self._seating(y, stream, t)[1]

    def extend(self, key: jax.Array, stream: Urn, y: jax.Array, t: jax.Array) -> smcjax.Step:
        odds, log_weight = self._seating(y, stream, t)
        seat_key, rate_key = jax.random.split(key)
        point = jax.random.uniform(seat_key) * (jnp.sum(odds) + self._new_cluster_odds(t))
        seat = jnp.sum((stream.sizes > 0) & (running_sums(odds) <= point))
        # By exchangeability, a missing observation is the same as none.
        seat = jnp.where(jnp.isnan(y), -1, seat)
        chosen = jnp.arange(self.capacity) == seat
        urn = self._seat(rate_key, stream, chosen, *self._outcomes(y, t))
        status = jnp.where(seat == self.capacity, smcjax.Status.CAPACITY_EXCEEDED, smcjax.Status.OK)
        return smcjax.Step(urn._replace(sizes=stream.sizes + chosen), log_weight, status=status)

    def _seating(self, y: jax.Array, urn: Urn, t: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Each cluster's size times its probability of y, and log p(y | urn)."""
        successes, failures = self._outcomes(y, t)
        log_fit = _log_ways(successes, failures) + self._log_sequence(
            urn, successes, self._trials(t)
        )
        odds = urn.sizes * jnp.exp(jnp.where(urn.sizes > 0, log_fit, 0.0))
        total = jnp.sum(odds) + self._new_cluster_odds(t)
        log_predictive = jnp.log(total / (jnp.sum(urn.sizes) + self.concentration))
        # Traced or online data escape `validate`, and a new cluster would explain any count.
        valid = (successes >= 0) & (failures >= 0) & (successes % 1 == 0)
        return odds, jnp.where(jnp.isnan(y), 0.0, jnp.where(valid, log_predictive, jnp.nan))

    def _new_cluster_odds(self, t: jax.Array) -> jax.Array:
        return self.concentration / (self._trials(t) + 1)

    def _trials(self, t: jax.Array) -> jax.Array:
        trials = jnp.asarray(self.trials, float)
        return trials[t] if trials.ndim else trials

    def _outcomes(self, y: jax.Array, t: jax.Array) -> tuple[jax.Array, jax.Array]:
        successes = jnp.where(jnp.isnan(y), 0.0, y)
        return successes, self._trials(t) - successes

    def _log_sequence(self, urn: Urn, successes: jax.Array, trials: jax.Array) -> jax.Array:
        """Each cluster's log probability of one sequence of flicks with that many successes."""
        raise NotImplementedError

    def _seat(
        self, key: jax.Array, urn: Urn, chosen: jax.Array, successes: jax.Array, failures: jax.Array
    ) -> Urn:
        """The urn with the chosen cluster's `success` and `failure` brought up to date."""
        raise NotImplementedError


@smcjax.pytree
class DirichletBinomial(_PolyaUrn):
    """y[t] ~ Binomial(trials, ζ[t]), ζ[t] ~ F, F ~ DP(concentration, Uniform(0, 1)).

    F is integrated out and the rates ζ are drawn, as in Liu, Chen and Wong (1998). A stream is an
    `Urn`. `trials` is a number or has shape (T,). A stream that needs more than `capacity`
    clusters fails the run with `Status.CAPACITY_EXCEEDED`.

    >>> model = DirichletBinomial(trials=9, concentration=1.0)
    """

    def distribution(self, rate: jax.Array, stream: Urn) -> jax.Array:
        """E[F(rate) | stream]: the chance that the next rate is at most the number `rate`.

        Drawn rates are atoms, so there is no density. The collapsed model has one.
        """
        rate = jnp.clip(rate, 0, 1)
        below = jnp.sum(jnp.where(jnp.exp(stream.success) <= rate, stream.sizes, 0))
        return (self.concentration * rate + below) / (self.concentration + jnp.sum(stream.sizes))

    def _log_sequence(self, urn: Urn, successes: jax.Array, trials: jax.Array) -> jax.Array:
        return successes * urn.success + (trials - successes) * urn.failure

    def _seat(
        self, key: jax.Array, urn: Urn, chosen: jax.Array, successes: jax.Array, failures: jax.Array
    ) -> Urn:
        opened = chosen & (urn.sizes == 0)
        a, b = successes + 1, failures + 1
        logit = smcjax.by_platform(
            key,
            cpu=lambda key: _logit_of_beta(key, a, b, needed=jnp.any(opened)),
            gpu=lambda key: jnp.subtract(*jnp.log(smcjax.random.gamma(key, jnp.stack([a, b])))),
        )
        return urn._replace(
            success=jnp.where(opened, jax.nn.log_sigmoid(logit), urn.success),
            failure=jnp.where(opened, jax.nn.log_sigmoid(-logit), urn.failure),
        )


@smcjax.pytree
class CollapsedDirichletBinomial(_PolyaUrn):
    """`DirichletBinomial` with the rates integrated out too, so a stream is only a partition.

    The weights are far more even. On a CPU, a step's cost grows with `trials`.

    >>> model = CollapsedDirichletBinomial(trials=9, concentration=1.0)
    >>> result = smcjax.particle_filter(jax.random.key(0), model, [7, 4, 6], 100)
    >>> smcjax.mixture_density(model.log_density, [0.25, 0.5, 0.75]).estimate(result).shape
    (3,)
    """

    def log_density(self, rate: jax.Array, stream: Urn) -> jax.Array:
        """The log of E[dF(rate) | partition], for `smcjax.mixture_density`.

        It mixes the uniform base with each cluster's beta posterior, by concentration and sizes.
        """
        inside = jnp.clip(rate, 0, 1)
        ups, downs = stream.success, stream.failure
        log_betas = xlogy(ups, inside) + xlog1py(downs, -inside)
        log_betas += gammaln(ups + downs + 2) - gammaln(ups + 1) - gammaln(downs + 1)
        total = self.concentration + jnp.sum(stream.sizes * jnp.exp(log_betas))
        log_density = jnp.log(total / (self.concentration + jnp.sum(stream.sizes)))
        return jnp.where((rate < 0) | (rate > 1), -jnp.inf, log_density)

    def _log_sequence(self, urn: Urn, successes: jax.Array, trials: jax.Array) -> jax.Array:
        # One flick at a time: differences of log gamma cost more, and cancel badly in float32.
        def flick(i: jax.Array, total: jax.Array) -> jax.Array:
            alike = jnp.where(i < successes, urn.success + i, urn.failure + (i - successes))
            return total + jnp.log((alike + 1) / (urn.success + urn.failure + i + 2))

        def at_once() -> jax.Array:
            failures, a, b = trials - successes, urn.success + 1, urn.failure + 1
            log_mass = smcjax.stats.beta_binomial_logpmf(successes, trials, a, b)
            return log_mass - _log_ways(successes, failures)

        return smcjax.by_platform(
            cpu=lambda: lax.fori_loop(0, trials.astype(int), flick, jnp.zeros_like(urn.sizes)),
            gpu=at_once,
        )

    def _seat(
        self, key: jax.Array, urn: Urn, chosen: jax.Array, successes: jax.Array, failures: jax.Array
    ) -> Urn:
        return urn._replace(
            success=urn.success + chosen * successes, failure=urn.failure + chosen * failures
        )


def _log_ways(successes: jax.Array, failures: jax.Array) -> jax.Array:
    return gammaln(successes + failures + 1) - gammaln(successes + 1) - gammaln(failures + 1)


def _logit_of_beta(key: jax.Array, a: jax.Array, b: jax.Array, needed: jax.Array) -> jax.Array:
    """The logit of a Beta(a, b) draw, for a, b >= 1, by Cheng's rejection from a logistic law.

    New clusters are rare, and unlike `jax.random.beta` this loop stops as soon as the streams that
    open one are served. Two tries in three succeed; the bound is never met in practice.
    """
    total, least = a + b, jnp.minimum(a, b)
    spread = jnp.where(least > 1, jnp.sqrt((total - 2) / (2 * a * b - total)), 1.0)

    def attempt(state: tuple) -> tuple:
        # Two scalar draws vectorise over the streams; one draw of a pair is several times slower.
        keys = (jax.random.fold_in(key, 2 * state[0] + i) for i in range(2))
        u, v = (jax.random.uniform(own, minval=1e-30) for own in keys)
        shift = spread * jnp.log(u / (1 - u))
        log_odds = (a + 1 / spread) * shift - total * jnp.log1p(a / total * jnp.expm1(shift))
        return state[0] + 1, shift, log_odds - math.log(4) < 2 * jnp.log(u) + jnp.log(v)

    start = jnp.int32(0), jnp.zeros((), float), needed
    _, shift, pending = lax.while_loop(lambda state: state[2] & (state[0] < 100), attempt, start)
    return jnp.where(pending, jnp.nan, jnp.log(a / b) + shift)

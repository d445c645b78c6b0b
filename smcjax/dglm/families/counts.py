"""The Poisson, binomial and negative binomial families."""

from typing import ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from smcjax import random, stats
from smcjax.core.annotations import Key
from smcjax.core.inputs import concrete, require_choice
from smcjax.core.pytrees import pytree, static
from smcjax.dglm.families import conjugate, special
from smcjax.dglm.families.base import (
    NEGLIGIBLE_LOG_VARIANCE,
    Family,
    Update,
    require_field,
    require_positive,
    require_rows,
)
from smcjax.dglm.priors import Parameter, Prior
from smcjax.stats.saddlepoint import stirling_remainder

_MAX_COUNT = 2.0**53  # past this, not even float64 holds every whole number
_COUNT_RULE = "a count must be a whole number, at least 0"


@pytree
class Poisson(Family):
    """y ~ Poisson(exposure × λ), with log λ = η or, for `link="identity"`, λ = η > 0.

    The conjugate prior is λ ~ Gamma(r, s). `exposure` is a number or has one value for each time.
    A time with an exposure of 0 has a count of 0, and says nothing about η.

    >>> round(float(Poisson(exposure=2.0).log_density(3.0, 0.0)), 4)
    -1.7123
    """

    exposure: ArrayLike = 1.0
    link: Literal["log", "identity"] = static(default="log")

    stand_in: ClassVar[float] = 0.0

    def log_kernel(self, y: jax.Array, eta: jax.Array) -> jax.Array:
        closed, exposure = _split_exposure(self.exposure)
        if self.link == "log":
            return _if_open(closed, y, _poisson_kernel(y, eta + jnp.log(exposure)))
        log_rate = jnp.log(jnp.where(eta > 0, eta, 1.0) * exposure)
        return _if_open(closed, y, jnp.where(eta > 0, _poisson_kernel(y, log_rate), -jnp.inf))

    def log_density(self, y: jax.Array, eta: jax.Array) -> jax.Array:
        return self.log_kernel(y, eta) - stirling_remainder(y)

    def mean(self, eta: jax.Array) -> jax.Array:
        rate = jnp.exp(eta) if self.link == "log" else jnp.maximum(eta, 0.0)
        return rate * jnp.asarray(self.exposure, float)

    def sample(self, key: Key, eta: jax.Array) -> jax.Array:
        rate = self.mean(eta)
        return _or_overflow(rate, random.poisson(key, rate, allow_rounding=True))

    def update(self, y: jax.Array, f: jax.Array, q: jax.Array, solved: bool) -> Update:
        closed, exposure = _split_exposure(self.exposure)
        log_exposure = jnp.log(exposure)
        if self.link == "log":
            shift, variance, log_ratio, mode = conjugate.log_gamma_update(
                y, f + log_exposure, q, solved
            )
            log_predictive = _poisson_kernel(y, mode) + log_ratio
        else:
            mean = jnp.maximum(f, 0.5 * jnp.sqrt(q))  # a gamma law needs a positive mean
            r, s = mean**2 / q, mean / q
            shift = mean - f + (y - mean * exposure) / (s + exposure)
            variance = (r + y) / (s + exposure) / (s + exposure)
            step, log_ratio = conjugate.gamma_step(y, r, jnp.log(mean) + log_exposure)
            log_predictive = _poisson_kernel(y, jnp.log(mean) + log_exposure + step) + log_ratio
        return _update_if_open(
            closed, y, q, Update(shift, variance, log_predictive - stirling_remainder(y))
        )

    def expand(self, y: jax.Array, eta: jax.Array) -> tuple[jax.Array, jax.Array]:
        mean = self.mean(eta)
        if self.link == "log":
            return y - mean, mean
        # Scoring, as a zero count has no curvature of its own to keep η near its range.
        exposure = jnp.asarray(self.exposure, float)
        weight = exposure / jnp.maximum(mean, 0.5)
        return weight * (y - eta * exposure), weight * exposure

    def negligible_variance(self) -> float:
        return NEGLIGIBLE_LOG_VARIANCE if self.link == "log" else 0.0

    def typical_predictor(self, y: jax.Array) -> jax.Array:
        rate = (y + 0.5) / jnp.asarray(self.exposure, float)
        return jnp.log(rate) if self.link == "log" else rate

    def typical_variance(self, y: jax.Array) -> jax.Array:
        if self.link == "log":
            return super().typical_variance(y)
        closed, exposure = _split_exposure(self.exposure)
        return 0.1 * jnp.nanmean(jnp.where(closed, jnp.nan, (y + 0.5) / exposure**2))

    def validate(self, y: np.ndarray | None) -> None:
        require_choice("link", self.link, ("log", "identity"))
        _require_exposed_counts(self.exposure, y)


@pytree
class Binomial(Family):
    """y successes in `trials`, each of chance π, with logit π = η or, for "identity", π = η.

    The conjugate prior is π ~ Beta(r, s). `trials` is a number or has one value for each time.

    >>> round(float(Binomial(trials=2).log_density(1.0, 0.0)), 4)
    -0.6931
    """

    trials: ArrayLike = 1
    link: Literal["logit", "identity"] = static(default="logit")

    stand_in: ClassVar[float] = 0.0

    def log_kernel(self, y: jax.Array, eta: jax.Array) -> jax.Array:
        if self.link == "logit":
            return _binomial_kernel(self._n, y, eta)
        inside = (eta > 0) & (eta < 1)
        logit = jax.scipy.special.logit(jnp.where(inside, eta, 0.5))
        return jnp.where(inside, _binomial_kernel(self._n, y, logit), -jnp.inf)

    def log_density(self, y: jax.Array, eta: jax.Array) -> jax.Array:
        return self.log_kernel(y, eta) + self._log_constant(y)

    def mean(self, eta: jax.Array) -> jax.Array:
        return self._chance(eta) * self._n

    def sample(self, key: Key, eta: jax.Array) -> jax.Array:
        return random.binomial(key, self._n, self._chance(eta), allow_rounding=True)

    def update(self, y: jax.Array, f: jax.Array, q: jax.Array, solved: bool) -> Update:
        n = self._n
        if self.link == "identity":
            # A beta law needs a mean inside (0, 1), and has a limit to its variance.
            margin = jnp.minimum(0.5 * jnp.sqrt(q), 0.5)
            mean, rest = (jnp.clip(x, margin, 1 - margin) for x in (f, 1 - f))
            total = jnp.maximum(mean * rest / q - 1, 1.0)
            r, s = mean * total, rest * total
            shift = mean - f + (y - n * mean) / (total + n)
            variance = (r + y) / (total + n) * (s + (n - y)) / (total + n) / (total + n + 1)
        else:
            r, s = conjugate.beta_of_logit(f, q, solved)
            shift, variance = conjugate.logit_moments(r, s, y, n - y, solved)
        logit, log_ratio = conjugate.beta_step(r, s, y, n - y)
        log_density = _binomial_kernel(n, y, logit) + self._log_constant(y)
        return Update(shift, variance, log_density + log_ratio)

    def expand(self, y: jax.Array, eta: jax.Array) -> tuple[jax.Array, jax.Array]:
        n, chance = self._n, self._chance(eta)
        if self.link == "logit":
            return _binomial_slope(n, y, eta), n * chance * jax.nn.sigmoid(-eta)
        # Scoring, as a zero count has no curvature of its own to keep η near its range.
        weight = 1 / jnp.maximum(chance * (1 - chance), 0.5 / (n + 1))
        return weight * (y - n * eta), weight * n

    def negligible_variance(self) -> float:
        return NEGLIGIBLE_LOG_VARIANCE if self.link == "logit" else 0.0

    def typical_predictor(self, y: jax.Array) -> jax.Array:
        if self.link == "logit":
            return jnp.log((y + 0.5) / (self._n - y + 0.5))
        return (y + 0.5) / (self._n + 1)

    def typical_variance(self, y: jax.Array) -> jax.Array:
        return super().typical_variance(y) if self.link == "logit" else jnp.asarray(1e-3)

    def validate(self, y: np.ndarray | None) -> None:
        require_choice("link", self.link, ("logit", "identity"))
        if (trials := _known("trials", self.trials)) is not None:
            require_field("trials", trials, _is_count(trials), y, _COUNT_RULE)
        _require_counts(y)
        if y is not None and trials is not None:
            limits = trials[: len(y)] if trials.ndim else trials
            require_rows("y", y, y > limits, "a count cannot be above its number of trials")

    @property
    def _n(self) -> jax.Array:
        return jnp.asarray(self.trials, float)

    def _chance(self, eta: jax.Array) -> jax.Array:
        return jax.nn.sigmoid(eta) if self.link == "logit" else jnp.clip(eta, 0.0, 1.0)

    def _log_constant(self, y: jax.Array) -> jax.Array:
        n, y = jnp.broadcast_arrays(self._n, y)
        whole, first, second = stirling_remainder(jnp.stack([n, y, n - y]))
        at_edge = -n * jnp.log1p(0.5 / jnp.maximum(n, 1))
        return jnp.where((y == 0) | (y == n), at_edge, whole - first - second)


@pytree
class NegativeBinomial(Family):
    """Counts with the mean μ = exposure × exp(η) and the variance μ + μ² / size.

    The conjugate prior is a beta law for μ / (μ + size). `size` is a number, one value for each
    time, or a prior (of "observation_size"), and `exposure` is as for `Poisson`.

    >>> round(float(NegativeBinomial(size=1.0).log_density(2.0, 0.0)), 4)
    -2.0794
    """

    size: Parameter
    exposure: ArrayLike = 1.0

    stand_in: ClassVar[float] = 0.0

    def log_density(self, y: jax.Array, eta: jax.Array) -> jax.Array:
        # Its highest value is at μ = y, and the fall from there is that of a binomial.
        (closed, _), peak = _split_exposure(self.exposure), jnp.maximum(y, 0.5)
        height = stats.negative_binomial_logpmf(y, mean=peak, size=self._size)
        return _if_open(closed, y, height + self._fall(y, eta, peak))

    def mean(self, eta: jax.Array) -> jax.Array:
        return jnp.exp(eta) * jnp.asarray(self.exposure, float)

    def sample(self, key: Key, eta: jax.Array) -> jax.Array:
        mean = self.mean(eta)
        return _or_overflow(
            mean, random.negative_binomial(key, mean=mean, size=self._size, allow_rounding=True)
        )

    def update(self, y: jax.Array, f: jax.Array, q: jax.Array, solved: bool) -> Update:
        closed, exposure = _split_exposure(self.exposure)
        log_scale = jnp.log(exposure / self._size)
        r, s = conjugate.beta_of_logit(f + log_scale, q, solved)
        shift, variance = conjugate.logit_moments(r, s, y, self._size, solved)
        logit, log_ratio = conjugate.beta_step(r, s, y, self._size)
        log_predictive = self.log_density(y, logit - log_scale) + log_ratio
        return _update_if_open(closed, y, q, Update(shift, variance, log_predictive))

    def expand(self, y: jax.Array, eta: jax.Array) -> tuple[jax.Array, jax.Array]:
        logit = eta + jnp.log(jnp.asarray(self.exposure, float) / self._size)
        chance, rest = jax.nn.sigmoid(logit), jax.nn.sigmoid(-logit)
        return y * rest - self._size * chance, (y + self._size) * chance * rest

    def negligible_variance(self) -> float:
        return NEGLIGIBLE_LOG_VARIANCE

    def typical_predictor(self, y: jax.Array) -> jax.Array:
        return jnp.log((y + 0.5) / jnp.asarray(self.exposure, float))

    def typical_value(self, y: jax.Array) -> jax.Array:
        return jnp.asarray(10.0)

    def validate(self, y: np.ndarray | None) -> None:
        require_positive(self, "size", y)
        _require_exposed_counts(self.exposure, y)

    @property
    def _size(self) -> jax.Array:
        return jnp.asarray(self.size, float)

    def _fall(self, y: jax.Array, eta: jax.Array, peak: jax.Array) -> jax.Array:
        """log p(y | η) less its value at the mean `peak`."""
        distance = eta + jnp.log(_split_exposure(self.exposure)[1] / peak)
        return _logit_fall(y, self._size, peak, self._size, distance)


def _poisson_kernel(y: jax.Array, log_mean: jax.Array) -> jax.Array:
    """The log density less its highest value, which keeps it small for large counts."""
    distance = log_mean - jnp.log(jnp.maximum(y, 1.0))
    return jnp.where(y == 0, -jnp.exp(distance), -y * special.deviance(distance))


def _binomial_kernel(n: jax.Array, y: jax.Array, logit: jax.Array) -> jax.Array:
    """The log density less its value near the mode, which keeps it small for many trials."""
    odds = jnp.maximum(y, 0.5), jnp.maximum(n - y, 0.5)
    return _logit_fall(y, n - y, *odds, logit - jnp.log(odds[0] / odds[1]))


def _logit_fall(
    hits: jax.Array, misses: jax.Array, ups: jax.Array, downs: jax.Array, distance: jax.Array
) -> jax.Array:
    """The change of hits log π + misses log(1 - π) as logit π leaves log(ups / downs)."""
    # The rarer outcome leads, so that the two terms are small, but for where exp would overflow.
    above = jnp.where(jnp.abs(distance) < 20, ups > downs, distance > 0)
    fall = jnp.where(above, -distance, distance)
    share, rest = (jnp.where(above, a, b) / (ups + downs) for a, b in ((downs, ups), (ups, downs)))
    change = share * jnp.expm1(fall)
    # Near -1 the change has lost the digits that matter, and the direct sum has them.
    log_total = jnp.where(
        change > -0.5, jnp.log1p(jnp.maximum(change, -0.5)), jnp.log(rest + share * jnp.exp(fall))
    )
    return jnp.where(above, misses, hits) * fall - (hits + misses) * log_total


def _binomial_slope(n: jax.Array, y: jax.Array, logit: jax.Array) -> jax.Array:
    return y * jax.nn.sigmoid(-logit) - (n - y) * jax.nn.sigmoid(logit)


def _or_overflow(mean: jax.Array, counts: jax.Array) -> jax.Array:
    return jnp.where(mean > _MAX_COUNT, jnp.inf, counts)


def _split_exposure(exposure: ArrayLike) -> tuple[jax.Array, jax.Array]:
    """Where the exposure is 0, and the exposure with 1 there."""
    exposure = jnp.asarray(exposure, float)
    return exposure == 0, jnp.where(exposure == 0, 1.0, exposure)


def _if_open(closed: jax.Array, y: jax.Array, log_density: jax.Array) -> jax.Array:
    return jnp.where(closed, jnp.where(y == 0, 0.0, -jnp.inf), log_density)


def _update_if_open(closed: jax.Array, y: jax.Array, q: jax.Array, update: Update) -> Update:
    shift, variance = jnp.where(closed, 0.0, update.shift), jnp.where(closed, q, update.variance)
    return Update(shift, variance, _if_open(closed, y, update.log_predictive))


def _known(name: str, value: Parameter) -> np.ndarray | None:
    if isinstance(value, Prior):
        raise ValueError(f"{name} must be known, so it cannot have the prior {value}.")
    return concrete(value)


def _is_count(values: np.ndarray) -> np.ndarray:
    return np.isfinite(values) & (values >= 0) & (values == np.round(values))


def _require_counts(y: np.ndarray | None) -> None:
    if y is not None:
        require_rows("y", y, ~np.isnan(y) & ~_is_count(y), _COUNT_RULE)


def _require_exposed_counts(exposure: ArrayLike, y: np.ndarray | None) -> None:
    _require_counts(y)
    if (known := _known("exposure", exposure)) is None:
        return
    right = np.isfinite(known) & (known >= 0)
    require_field("exposure", known, right, y, "it must be finite and at least 0")
    if y is not None:
        known = known[: len(y)] if known.ndim else np.full(y.shape, known)
        require_rows("exposure", known, (known == 0) & (y > 0), "y has a count there")

"""Gamma-function terms with their leading parts removed, so that no large numbers cancel."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from smcjax.core.platforms import by_platform
from smcjax.stats.saddlepoint import polynomial, stirling_remainder

_SHIFTS = {4: 3, 8: 7}  # by the bytes of a float: the series are then accurate to 1e-7 and 1e-12
_SERIES = (
    (1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132),
    (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66),
    (1 / 2, -1 / 6, 1 / 6, -3 / 10, 5 / 6),
)
_MAX_LOG = 40.0  # the square of the reciprocal still fits in float32


def deviance(d: jax.Array) -> jax.Array:
    """exp(d) - 1 - d."""
    return jnp.expm1(d) - d


def log_peak(shape: ArrayLike) -> jax.Array:
    """The log density of the logarithm of a gamma variable, at its mode."""
    return jnp.log(shape) - stirling_remainder(shape)


def digamma_gap(x: jax.Array) -> jax.Array:
    """ψ(x) - log x."""
    return _polygammas(x)[0]


def trigamma(x: jax.Array) -> jax.Array:
    """ψ'(x)."""
    return _polygammas(x)[1]


def inverse_trigamma(q: jax.Array) -> jax.Array:
    """The x > 0 with ψ'(x) = q, by Newton's method on the logarithms of both sides."""
    return _inverse_trigamma(jnp.asarray(q, float))


def beta_of_logit_moments(mean: jax.Array, variance: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The r and s with ψ(r) - ψ(s) = mean and ψ'(r) + ψ'(s) = variance."""
    r, s = _beta_of_logit_moments(jnp.asarray(mean, float), jnp.asarray(variance, float))
    return r, s


@jax.custom_jvp
def _inverse_trigamma(q: jax.Array) -> jax.Array:
    def log_step(x: jax.Array) -> jax.Array:
        _, value, slope = _polygammas(x)
        return jnp.log(q / value) * value / slope

    return _newton(log_step, _rough_inverse_trigamma(q), 3)


@_inverse_trigamma.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    x = _inverse_trigamma(*primals)
    return x, tangents[0] * (x / _polygammas(x)[2])


@jax.custom_jvp
def _beta_of_logit_moments(mean: jax.Array, variance: jax.Array) -> jax.Array:
    # The smaller parameter carries between half and all of the variance.
    share = jax.nn.sigmoid(
        jnp.abs(mean) * lax.rsqrt(1 + variance / 8 * (variance / (variance + 1.5)))
    )
    small = _rough_inverse_trigamma(variance * share)
    wanted = jnp.minimum(jnp.abs(mean) + jnp.log(small) + digamma_gap(small), _MAX_LOG)
    # The inverse of ψ, from its series at either end.
    x = jnp.exp(wanted)
    large = jnp.where(wanted > -2.22, x + 0.5 - x / (24 * x * x + 0.6), -1 / (wanted + 0.577))

    def log_step(pair: jax.Array) -> jax.Array:
        gaps, values, slopes = _polygammas(pair)
        total = values[0] + values[1]
        errors = (
            mean - jnp.log(pair[0] / pair[1]) - (gaps[0] - gaps[1]),
            total * jnp.log(variance / total),
        )
        return jnp.clip(_log_steps(pair * values, slopes, *errors), -2, 2)

    mean, variance, small, large = jnp.broadcast_arrays(mean, variance, small, large)
    start = jnp.stack([jnp.where(mean < 0, small, large), jnp.where(mean < 0, large, small)])
    return _newton(log_step, start, 6, math.exp(_MAX_LOG))


@_beta_of_logit_moments.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    pair = _beta_of_logit_moments(*primals)
    _, values, slopes = _polygammas(pair)
    return pair, pair * _log_steps(pair * values, slopes, *tangents)


def _log_steps(
    rates: jax.Array, slopes: jax.Array, mean: jax.Array, variance: jax.Array
) -> jax.Array:
    """The changes of log r and log s that change the moments by so much, to first order."""
    steps = [slopes[1] * mean + rates[1] * variance, rates[0] * variance - slopes[0] * mean]
    return jnp.stack(steps) / (rates[0] * slopes[1] + rates[1] * slopes[0])[None]


def _newton(
    log_step: Callable[[jax.Array], jax.Array],
    start: jax.Array,
    limit: int,
    ceiling: float = math.inf,
) -> jax.Array:
    """At most `limit` steps. A CPU stops early, where a GPU would wait for the host to decide."""
    # Convergence is quadratic, so after a step this small the error is that of rounding.
    tolerance = 7 * math.sqrt(jnp.finfo(start.dtype).eps)

    @jax.jit  # traced once for both platforms
    def improve(carry: tuple) -> tuple:
        step = log_step(carry[0])
        return jnp.minimum(carry[0] * jnp.exp(step), ceiling), carry[1] + 1, jnp.abs(step).max()

    def is_open(carry: tuple) -> jax.Array:
        return (carry[1] < limit) & (carry[2] > tolerance)

    first = start, jnp.int32(0), jnp.ones((), start.dtype)
    return by_platform(
        cpu=lambda: lax.while_loop(is_open, improve, first)[0],
        gpu=lambda: lax.fori_loop(0, limit, lambda _, carry: improve(carry), first)[0],
    )


def _rough_inverse_trigamma(q: jax.Array) -> jax.Array:
    """Within 6%, and with the first three terms of the series for a small q."""
    return (0.5 + jnp.sqrt(0.25 + q * (1 - 0.5 / (1 + q / 3)))) / q


def _polygammas(x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """ψ(x) - log x, ψ'(x) and x ψ''(x), by asymptotic series at x + shift and the terms skipped."""
    x = jnp.asarray(x, float)
    shift = _SHIFTS[x.dtype.itemsize]
    # One array of reciprocals is one kernel, where a division for each would be as many.
    reciprocals = 1 / (x[None] + jnp.arange(shift + 1, dtype=x.dtype).reshape(-1, *[1] * x.ndim))
    *skipped, t = reciprocals
    first, second, third = (sum(term**power for term in skipped) for power in (1, 2, 3))
    series = [polynomial(coefficients, t * t) for coefficients in _SERIES]
    return (
        jnp.log1p(shift * skipped[0]) - first - t * (0.5 + t * series[0]),
        second + t * (1 + t * (0.5 + t * series[1])),
        -2 * x * third - x * t * t * (1 + t * (1 + t * series[2])),
    )

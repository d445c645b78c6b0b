"""Counts and gamma variables as functions of uniform numbers, with no rejection.

Under `vmap`, a rejection loop runs until its unluckiest particle is accepted, which takes about
seven tries where one or two are typical. Inverting the distribution function is the same work for
every particle, and in float32 it needs no loop at all.
"""

import operator
from itertools import accumulate
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from smcjax import stats
from smcjax.core.platforms import by_platform
from smcjax.random.series import binomial_series, log_gamma_series
from smcjax.random.uniforms import Uniform
from smcjax.stats.saddlepoint import polynomial

# From this mean on, the binomial series has the distribution function right to 6e-8, and from the
# second on to 1e-16. Below the first, the masses are summed, in blocks.
_SERIES_MEAN = 14.0
_FLOAT64_SERIES_MEAN = 1000.0
_BLOCK = 5
_MOST_STEPS_DOWN = 640  # from 11 deviations above that second mean to 9 below it
# In either precision, a gamma variable of the first shape is 0, and one of the second is its mean.
_TINY_SHAPE, HUGE_SHAPE = 1e-18, 1e34


class _Effort(NamedTuple):
    """What it takes to bring the error of a distribution function down to that of rounding."""

    num_blocks: int
    gamma_boost: int
    gamma_order: int


_EFFORTS = {"float32": _Effort(9, 3, 12), "float64": _Effort(13, 9, 24)}


def poisson_quantile(u: Uniform, rate: jax.Array) -> jax.Array:
    """The least count whose distribution function reaches u."""
    whole = jnp.floor(rate)
    count = _count_quantile(u, _Law(rate, whole, rate - whole, None, None))
    return jnp.where(rate < jnp.inf, count, rate)


def signed_chance(p: jax.Array, q: jax.Array) -> jax.Array:
    """p, or -q where failure is the rarer outcome: near 1, p itself would have lost its digits."""
    return jnp.where(q < p, -jnp.abs(q), jnp.abs(p))


def binomial_quantile(u: Uniform, n: jax.Array, chance: jax.Array) -> jax.Array:
    """As `poisson_quantile`, for `n` trials with a `signed_chance` of success."""
    flipped, p = jnp.signbit(chance), jnp.abs(chance)
    whole = jnp.floor(n * p)
    # Halves of numbers multiply exactly, so that a mean of 1e7 keeps its fraction in float32.
    (n_high, n_low), (p_high, p_low) = _halves(n), _halves(p)
    fraction = n_high * p_high - whole + n_high * p_low + n_low * p_high + n_low * p_low
    rarer = _count_quantile(u.mirrored(flipped), _Law(n * p, whole, fraction, n, p))
    rarer = jnp.minimum(rarer, n)
    return jnp.where(flipped, n - rarer, rarer)


def nan_unless(valid: jax.Array, count: jax.Array) -> jax.Array:
    """The last step of a draw. XLA stores a quotient, but would redo a `where` for each use."""
    return count / jnp.where(valid, 1.0, jnp.nan)


def num_gamma_uniforms(dtype: np.dtype) -> int:
    """How many uniforms `gamma_factors` takes."""
    return 1 + _EFFORTS[dtype.name].gamma_boost


def gamma_factors(uniforms: list[Uniform], a: jax.Array) -> tuple[jax.Array, jax.Array]:
    """(scale, exponent) such that scale exp(exponent) is Gamma(a). Both are smooth in `a`.

    The series needs a shape that is not small. So it draws Gamma(a + boost), and steps down by
    Gamma(a) = Gamma(a + 1) U^(1 / a).
    """
    centre, first, *others = uniforms
    _, boost, order = _EFFORTS[a.dtype.name]
    scale = a + boost
    w, small = centre.normal(), lax.rsqrt(scale)
    rows = log_gamma_series(order)
    terms = [_of_one_parity(row[: i + 2], w) for i, row in enumerate(rows)]
    exponent = small * polynomial(terms, small) + first.log() / jnp.maximum(a, _TINY_SHAPE)
    return scale, exponent + sum(jnp.log(u.value()) / (a + j) for j, u in enumerate(others, 1))


class _Law(NamedTuple):
    """A binomial with p <= 1/2 and mean = whole + fraction. With no n and p, it is a Poisson."""

    mean: jax.Array
    whole: jax.Array
    fraction: jax.Array
    n: jax.Array | None
    p: jax.Array | None

    def mass_ratio(self, k: jax.Array | int) -> jax.Array:
        """P(k) / P(k - 1)."""
        if self.n is None or self.p is None:
            return self.mean * (1 / k)
        odds = self.p / (1 - self.p)
        return (self.n + 1) * odds * (1 / k) - odds

    def log_mass(self, k: jax.Array) -> jax.Array:
        if self.n is None or self.p is None:
            return stats.poisson_logpmf(k, self.mean)
        return stats.binomial_logpmf(k, self.n, self.p)


def _count_quantile(u: Uniform, law: _Law) -> jax.Array:
    survival, w = u.mirrored().value(), u.normal()
    offset = law.fraction + 0.5 + _deviation(w, law)
    large = jnp.maximum(law.whole + jnp.floor(offset), 0.0)
    if law.mean.dtype == jnp.float64:
        large = _settle_close_calls(large, offset, survival, w, law)
    return jnp.where(law.mean < _SERIES_MEAN, _sum_masses(survival, law), large)


def _sum_masses(survival: jax.Array, law: _Law) -> jax.Array:
    """Invert by summing masses from the far end, which keeps a small upper tail accurate.

    The masses are relative to that of 0. Finding first the block and then the count within it
    makes short chains of operations, which a processor overlaps.
    """
    starts = range(0, _BLOCK * _EFFORTS[law.mean.dtype.name].num_blocks, _BLOCK)
    firsts, sums = [jnp.ones_like(survival)], []
    for start in starts:
        ratios = (law.mass_ratio(start + j) for j in range(1, _BLOCK + 1))
        *within, onward = accumulate(ratios, operator.mul)
        sums.append(firsts[-1] * sum(within, 1))
        firsts.append(firsts[-1] * onward)
    tails = [*accumulate(reversed(sums), initial=jnp.zeros_like(survival))][::-1]
    level, count, mass, tail = survival * tails[0], jnp.zeros_like(survival), firsts[0], tails[1]
    for b in range(1, len(starts)):
        reached = tails[b] > level
        count = jnp.where(reached, starts[b], count)
        mass, tail = jnp.where(reached, firsts[b], mass), jnp.where(reached, tails[b + 1], tail)
    ratios = (law.mass_ratio(count + j) for j in range(1, _BLOCK))
    _, *masses = accumulate(ratios, operator.mul, initial=mass)
    for mass in reversed(masses):
        tail += mass
        count += jnp.where(tail > level, 1.0, 0.0)
    return count


def _deviation(w: jax.Array, law: _Law) -> jax.Array:
    """The count before it is rounded, less its mean."""
    series = binomial_series()
    if law.p is None:
        variance = law.mean
        terms = [_of_one_parity(row[: i + 2].sum(axis=1), w) for i, row in enumerate(series)]
    else:
        variance, skew = law.mean * (1 - law.p), 1 - 2 * law.p
        terms = [
            _of_one_parity([_of_one_parity(c[: i + 1], skew) for c in row[: i + 2]], w)
            for i, row in enumerate(series)
        ]
    small = lax.rsqrt(variance)
    return variance * small * polynomial(terms, small)


def _settle_close_calls(
    count: jax.Array, offset: jax.Array, survival: jax.Array, w: jax.Array, law: _Law
) -> jax.Array:
    """Sum the masses after all, in the rare case that the series' error could change the count."""
    error = 1e-4 * (w**2 + 4) ** 5.5 / law.mean**4.5
    close = jnp.abs(offset - jnp.round(offset)) < error
    close &= (law.mean >= _SERIES_MEAN) & (law.mean < _FLOAT64_SERIES_MEAN)
    top = jnp.floor(law.mean + 10 * jnp.sqrt(law.mean) + 30)
    top = top if law.n is None else jnp.minimum(top, law.n)

    def unsettled(state: tuple[jax.Array, ...]) -> jax.Array:
        k, _, tail = state
        return close & (tail <= survival) & (k > 0)

    @jax.jit  # traced once for both platforms
    def step_down(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        k, mass, tail = state
        mass, moves = mass / law.mass_ratio(k), unsettled(state)
        return jnp.where(moves, k - 1, k), mass, jnp.where(moves, tail + mass, tail)

    mass = jnp.exp(law.log_mass(top))
    start = tuple(jnp.broadcast_arrays(top, mass, mass, close)[:3])
    settled = by_platform(
        cpu=lambda: lax.while_loop(lambda s: unsettled(s).any(), step_down, start),
        gpu=lambda: lax.fori_loop(0, _MOST_STEPS_DOWN, lambda _, s: step_down(s), start, unroll=32),
    )
    return jnp.where(close, settled[0], count)


def _of_one_parity(coefficients: np.ndarray | list, x: jax.Array) -> jax.Array:
    """A polynomial that has only even or only odd powers, as its last one is."""
    odd = len(coefficients) % 2 == 0
    kept = [c.item() if isinstance(c, np.generic) else c for c in coefficients[int(odd) :: 2]]
    even = polynomial(kept, x * x)
    return even * x if odd else even


def _halves(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    kind = jnp.finfo(x.dtype)
    high = lax.reduce_precision(x, kind.nexp, (kind.nmant - 1) // 2)
    return high, x - high

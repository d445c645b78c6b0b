"""The log masses, against the textbook formulas in 60-digit arithmetic and against SciPy."""

import itertools
import math
from decimal import Decimal, localcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from smcjax import stats
from smcjax.core.jumps import JUMPS, Mark, follow

MEANS = [1e-30, 1e-6, 0.3, 4.0, 30.0, 1e3, 1e6, 1e8]
DEVIATIONS = [-30, -3, -0.5, 0, 1, 4, 50]


def log_gamma(x):
    shifted = x + 40
    series = sum(
        Decimal(top) / bottom / shifted ** (2 * j + 1)
        for j, (top, bottom) in enumerate([(1, 12), (-1, 360), (1, 1260), (-1, 1680), (1, 1188)])
    )
    stirling = (shifted - Decimal("0.5")) * shifted.ln() - shifted + Decimal(math.tau).ln() / 2
    return stirling + series - math.prod(x + j for j in range(40)).ln()


def log_beta(a, b):
    return log_gamma(a) + log_gamma(b) - log_gamma(a + b)


def log_choose(n, k):
    return -(n + 1).ln() - log_beta(k + 1, n - k + 1)


def poisson(k, rate):
    return k * rate.ln() - rate - log_gamma(k + 1)


def binomial(k, n, p):
    return log_choose(n, k) + k * p.ln() + (n - k) * (1 - p).ln()


def negative_binomial(k, mean, size):
    return binomial(k, k + size, mean / (mean + size)) + (size / (size + k)).ln()


def beta_binomial(k, n, a, b):
    return log_choose(n, k) + log_beta(k + a, n - k + b) - log_beta(a, b)


def by_position(k, mean, size):
    return stats.negative_binomial_logpmf(k, mean=mean, size=size)


TRIALS = [1, 12, 1e3, 1e6, 4e8]
# The function, its oracle, its SciPy law, parameters, and how many of those are continuous.
LAWS = {
    "poisson": (stats.poisson_logpmf, poisson, scipy.stats.poisson, [(m,) for m in MEANS], 1),
    "binomial": (
        stats.binomial_logpmf,
        binomial,
        scipy.stats.binom,
        list(itertools.product(TRIALS, [1e-9, 0.01, 0.25, 0.7, 1 - 2**-20])),
        1,
    ),
    "negative binomial": (
        by_position,
        negative_binomial,
        lambda mean, size: scipy.stats.nbinom(size, min(size / (size + mean), 1 - 1e-16)),
        list(itertools.product(MEANS[1:], [0.01, 10, 1e4, 1e9])),
        2,
    ),
    "beta binomial": (
        stats.beta_binomial_logpmf,
        beta_binomial,
        scipy.stats.betabinom,
        [(n, *ab) for n in TRIALS for ab in [(0.01, 0.5), (2, 30), (3e4, 1e4), (1e8, 3e8)]],
        2,
    ),
}


def cases(name):
    """Rows of a count and its parameters, all of which float32 holds exactly."""
    _, _, law, parameters, _ = LAWS[name]
    rows = set()
    for values in parameters:
        frozen = law(*map(float, values))
        counts = np.round([0, 1, *(frozen.mean() + frozen.std() * np.array(DEVIATIONS))])
        rows |= {(k, *values) for k in np.clip(counts, *frozen.support())}
    return np.array(sorted(rows), np.float32).astype(float)


def exact(name, row, moved=None):
    """The log mass, or its derivative in the logarithm of one argument."""
    oracle, step = LAWS[name][1], Decimal("1e-20")
    with localcontext(prec=60):
        values = [Decimal(value) for value in row]
        if moved is None:
            return float(oracle(*values))
        nudged = [value * (1 + step * (i == moved)) for i, value in enumerate(values)]
        return float((oracle(*nudged) - oracle(*values)) / step)


@pytest.mark.parametrize("name", LAWS)
def test_values_and_gradients_hold_at_every_size(name, precision):
    function, *_, num_continuous = LAWS[name]
    rows = cases(name)
    moving = tuple(range(rows.shape[1]))[-num_continuous:]
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(function, moving)))(*rows.T)
    expected = np.array([exact(name, row) for row in rows])
    slopes = np.array([[exact(name, row, i) for row in rows] for i in moving])
    unit = 2e-7 if precision == "float32" else 2e-14
    # The second part is what rounding a parameter does to the exact answer.
    allowed = unit * (10 * (5 + np.abs(expected)) + np.abs(slopes).sum(axis=0))
    np.testing.assert_array_less(np.abs(values - expected), allowed)
    found = np.array(gradients) * rows.T[-num_continuous:]
    # Rounding a parameter moves the slope by about the count times the unit of rounding.
    allowed = unit * (100 * (5 + np.abs(slopes) + np.abs(expected)) + rows[:, 0])
    np.testing.assert_array_less(np.abs(found - slopes), allowed)


def test_the_oracle_is_scipys():
    rows = {
        "poisson": (3, 2.5),
        "binomial": (3, 9, 0.2),
        "negative binomial": (3, 2.5, 0.7),
        "beta binomial": (3, 9, 0.4, 2.0),
    }
    for name, (k, *values) in rows.items():
        assert exact(name, (k, *values)) == pytest.approx(LAWS[name][2](*values).logpmf(k), 1e-12)


@pytest.mark.parametrize(
    ("function", "value", "slope"),
    [
        (lambda x: stats.poisson_logpmf(0, x), 0, -1),
        (lambda x: stats.poisson_logpmf(2, x), -np.inf, 0),
        (lambda x: by_position(0, x, 3), 0, -1),
        (lambda x: by_position(2, x, 3), -np.inf, 0),
        (lambda x: by_position(0, 0, 3 + x), 0, 0),
        (lambda x: stats.binomial_logpmf(0, 5, x), 0, -5),
        (lambda x: stats.binomial_logpmf(5, 5, 1 - x), 0, -5),
        (lambda x: stats.binomial_logpmf(1, 5, x), -np.inf, 0),
        (lambda x: stats.binomial_logpmf(0, 0, x), 0, 0),
        (lambda x: stats.binomial_logpmf(6, 5, 0.5 + x), -np.inf, 0),
        (lambda x: stats.beta_binomial_logpmf(0, 0, 1 + x, 2), 0, 0),
    ],
)
def test_the_boundary_is_exact_with_a_finite_gradient(function, value, slope):
    np.testing.assert_allclose(jax.value_and_grad(function)(0.0), (value, slope), atol=1e-6)


def test_impossible_counts_and_invalid_parameters():
    k = np.array([-1, 0.5, np.inf, np.nan])
    expected = [-np.inf, -np.inf, -np.inf, np.nan]
    for log_mass in (
        stats.poisson_logpmf(k, 2),
        stats.binomial_logpmf(k, 3, 0.5),
        by_position(k, 2, 3),
        stats.beta_binomial_logpmf(k, 3, 1, 2),
    ):
        np.testing.assert_array_equal(log_mass, expected)
    bad = np.array([-1, -1e-9, -np.inf, np.nan])
    for log_mass in (
        stats.poisson_logpmf(0, bad),
        stats.binomial_logpmf(0, [-1, 2.5, 3, 3], [0.5, 0.5, 1.1, -0.1]),
        by_position(0, bad, 1),
        by_position(0, 1, bad),
        stats.beta_binomial_logpmf(0, [1.5, 3, 3, 3], [1, 0, 1, np.nan], [1, 1, -1, 1]),
    ):
        assert np.isnan(log_mass).all()
    assert stats.poisson_logpmf(1, np.inf) == by_position(1, np.inf, 2) == -np.inf


def test_an_infinite_size_is_the_poisson():
    k = np.array([0, 1, 5, 40])
    np.testing.assert_allclose(by_position(k, 4, np.inf), scipy.stats.poisson.logpmf(k, 4), 1e-5)


def test_the_second_derivative():
    assert jax.hessian(stats.poisson_logpmf, 1)(6.0, 2.0) == pytest.approx(-6 / 4)


@pytest.mark.parametrize("name", LAWS)
def test_strict_promotion_passes_and_no_jump_is_seen(name):
    function, _, _, parameters, _ = LAWS[name]
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        program = jax.make_jaxpr(function)(
            jnp.ones((2, 3), int), *(jnp.full(3, value) for value in parameters[0])
        )
    (mark,) = follow(program, [Mark.NONE] + [Mark.MOVES | Mark.RANDOM] * len(parameters[0]))
    assert Mark.MOVES in mark
    assert not mark & JUMPS


def test_a_mean_near_the_largest_float_gives_a_very_low_mass():
    np.testing.assert_allclose(stats.poisson_logpmf(2.0, 2.7e38), -2.7e38, rtol=1e-6)

"""The draws against SciPy: each quantile function on a grid, and then samples."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from monte_carlo import assert_mean
from scipy.special import gammainc, gammaincc, ndtr

import smcjax
from smcjax import random
from smcjax.core.jumps import JUMPS, Mark, follow
from smcjax.core.keys import key_at
from smcjax.random import quantiles
from smcjax.random.uniforms import Uniform

MEANS = [1e-6, 1e-3, 0.4, 3, 9, 13.99, 14, 17, 25, 60, 300, 999, 1001, 3e4, 1e7]
# How far a distribution function may be off, and the least tail that a uniform can reach.
ERROR = {"float32": 3e-7, "float64": 1e-13}
LEAST_TAIL = {"float32": 2.0**-33, "float64": 2.0**-65}
NUM_DRAWS = 100_000
LEVEL = 1e-5  # of each test of a sample, since there are about two hundred
KEY = jax.random.key(0)
float64_is_slow = pytest.mark.parametrize(
    "precision", ["float32", pytest.param("float64", marks=pytest.mark.slow)], indirect=True
)


def probes(law, precision):
    """Uniforms over the whole range, and just to each side of every kind of step of the law."""
    spread = np.geomspace(LEAST_TAIL[precision], 0.5, 200)
    k = np.round(law.mean() + max(law.std(), 3) * np.linspace(-8, 8, 100))
    steps = np.minimum(law.cdf(k), law.sf(k))
    near = [steps + side * 2 * ERROR[precision] for side in (-1, 1)]
    tails = np.concatenate([spread, spread, *near]).clip(spread[0], 0.5).astype(precision)
    return tails, np.concatenate([spread < 0, spread > 0, *[law.cdf(k) > 0.5] * 2])


def assert_inverts(law, counts, tails, upper, precision):
    """Each uniform lies within the step of its count, and a small tail is right in proportion."""
    counts, tails = np.asarray(counts, float), tails.astype(float)
    low = np.where(upper, law.sf(counts), law.cdf(counts - 1))
    high = np.where(upper, law.sf(counts - 1), law.cdf(counts))
    miss = np.maximum(low - tails, tails - high)
    # SciPy's own error grows with the standard deviation.
    assert miss.max() < ERROR[precision] + 1e-15 * law.std()
    assert (miss / tails)[upper].max() < 0.2


@pytest.mark.parametrize("p", [None, 1e-3, 0.2, 0.5, 0.9])
@float64_is_slow
def test_counts_invert_their_distribution_function(p, precision):
    for mean in np.array(MEANS, precision):
        if p is None:
            law, quantile, values = scipy.stats.poisson(float(mean)), POISSON, [mean]
            if mean > 1e6:  # SciPy's Poisson tails are inexact here, and its binomial's are not
                law = scipy.stats.binom(2.0**100, float(mean) * 2.0**-100)
        else:
            n = np.ceil(mean / p).astype(precision)
            chance = (mean / n).astype(precision)
            law = scipy.stats.binom(float(n), float(chance))
            quantile, values = BINOMIAL, [n, quantiles.signed_chance(chance, 1 - chance)]
        tails, upper = probes(law, precision)
        counts = quantile(Uniform(tails, upper), *(np.full_like(tails, v) for v in values))
        if p is not None and chance > 0.5:  # the rarer outcome is the one that is counted
            law = scipy.stats.binom(float(n), float(1 - chance))
            counts, upper = n - counts, ~upper
        assert_inverts(law, counts, tails, upper, precision)


POISSON, BINOMIAL = jax.jit(quantiles.poisson_quantile), jax.jit(quantiles.binomial_quantile)


def test_the_gamma_series_inverts_its_distribution_function(precision):
    w = np.linspace(-6.3, 6.3, 200)
    centre = Uniform(jnp.asarray(ndtr(-abs(w))), jnp.asarray(w > 0))
    ones = [Uniform(jnp.zeros(200), jnp.ones(200, bool))] * (
        quantiles.num_gamma_uniforms(np.dtype(precision)) - 1
    )
    for a in [1e-6, 0.3, 2.0, 50.0, 1e3]:
        factors = jax.jit(quantiles.gamma_factors)([centre, *ones], jnp.full(200, a))
        scale, exponent = np.array(factors, float)
        x = scale * np.exp(exponent)
        assert np.all(np.diff(x) > 0)
        tails = np.where(w > 0, gammaincc(scale, x), gammainc(scale, x))
        np.testing.assert_allclose(tails, ndtr(-abs(w)), rtol=0, atol=ERROR[precision])


def assert_follows(draws, law):
    """A chi-squared test, on bins that reach to tails of 1e-4, or to where floats run out."""
    tails = np.array([1e-4, 1e-3, 0.01, 0.05, 0.15, 0.3, 0.45])
    edges = np.concatenate([law.ppf(tails), law.isf(tails)])
    edges = edges[(edges == 0) & hasattr(law.dist, "pmf") | (abs(edges) > 1e-30)]
    if law.dist.name == "beta":
        edges = edges[edges < 1 - 1e-4]
    edges = np.unique(edges[abs(edges) < 1e30])
    expected = len(draws) * np.diff(law.cdf(edges), prepend=0, append=1)
    seen = np.bincount(np.searchsorted(edges, np.asarray(draws, float)), minlength=len(expected))
    assert not np.isnan(draws).any()
    rare = expected < 5
    assert np.all(scipy.stats.poisson.sf(seen[rare] - 1, expected[rare]) > LEVEL)
    statistic = np.sum((seen - expected)[~rare] ** 2 / expected[~rare])
    assert scipy.stats.chi2.sf(statistic, max((~rare).sum() - 1, 1)) > LEVEL


def negative_binomial(key, mean, size):
    return random.negative_binomial(key, mean=mean, size=size, allow_rounding=True)


SAMPLERS = {
    "poisson": (
        random.poisson,
        scipy.stats.poisson,
        [(m,) for m in [1e-6, 0.4, 13.9, 14, 1e3, 1e7]],
    ),
    "binomial": (
        random.binomial,
        scipy.stats.binom,
        [(1, 0.5), (1e3, 1e-9), (27, 0.5), (40, 0.6), (1e4, 0.9999), (1e9, 1e-8), (4e7, 0.25)],
    ),
    "negative binomial": (
        negative_binomial,
        lambda mean, size: scipy.stats.nbinom(size, size / (size + mean)),
        [(1e-6, 1), (2, 0.05), (30, 10), (5, 1e8), (1e7, 3), (1e7, 1e7)],
    ),
    "gamma": (random.gamma, scipy.stats.gamma, [(a,) for a in [1e-6, 0.02, 0.35, 1, 7, 1e3, 1e7]]),
    "beta": (
        random.beta,
        scipy.stats.beta,
        [(1e-3, 1e-3), (0.5, 0.5), (2, 5), (0.1, 1e6), (1e7, 2e7)],
    ),
    "t": (random.t, scipy.stats.t, [(df,) for df in [0.3, 1, 4.5, 1e7, np.inf]]),
}


@pytest.mark.parametrize("name", SAMPLERS)
@float64_is_slow
def test_samples_follow_their_law_with_parameters_mixed_under_vmap(name, precision):
    sampler, law, cases = SAMPLERS[name]
    keys = jax.random.split(KEY, (NUM_DRAWS, len(cases)))
    draws = jax.jit(jax.vmap(jax.vmap(sampler), (0, *[None] * len(cases[0]))))(
        keys, *np.array(cases, float).T
    )
    assert draws.dtype == precision
    for column, values in zip(np.asarray(draws).T, cases, strict=True):
        assert_follows(column, law(*values))


@pytest.mark.parametrize("kind", ["legacy", "rbg", "threefry2x32", "auto", "philox4x32"])
def test_every_kind_of_key_gives_independent_draws(kind):
    if kind in ("auto", "philox4x32"):
        key = key_at(jnp.zeros(2, jnp.uint32), generator=kind)
    else:
        key = jax.random.PRNGKey(0) if kind == "legacy" else jax.random.key(0, impl=kind)
    draws = np.asarray(random.gamma(key, 2.0, (NUM_DRAWS,)))
    assert_follows(draws, scipy.stats.gamma(2.0))
    assert_mean(draws[::2] * draws[1::2], 4.0, within=0.1)


@pytest.mark.parametrize("p", [[1.0], [0.2, 0.0, 0.8], [0.5, 1e-4, 0.0, 0.2999, *[0.04] * 5, 0.0]])
def test_multinomial_counts_have_binomial_margins_and_sums(p):
    counts = np.asarray(random.multinomial(KEY, 60, p, shape=(NUM_DRAWS, len(p))))
    np.testing.assert_array_equal(counts.sum(axis=1), 60)
    for column, chance in zip(counts.T, p, strict=True):
        assert_follows(column, scipy.stats.binom(60, chance))
    assert_follows(counts[:, ::3].sum(axis=1), scipy.stats.binom(60, sum(p[::3])))


@pytest.mark.parametrize("rates", [[3.0, 1e-6], [0.5, 0.0, 2.0, *[1.0] * 6, 40.0]])
def test_euler_multinomial_routes_compete(rates):
    n, dt, total = 1e6, 0.3, sum(rates)
    counts = np.asarray(random.euler_multinomial(KEY, np.full(NUM_DRAWS, n), rates, dt))
    assert_follows(n - counts.sum(axis=1), scipy.stats.binom(n, np.exp(-total * dt)))
    for column, rate in zip(counts.T, rates, strict=True):
        assert_follows(column, scipy.stats.binom(n, -np.expm1(-total * dt) * rate / total))


@float64_is_slow
def test_edges_are_exact_and_invalid_parameters_give_nan(precision):
    nan, inf = np.nan, np.inf
    # Rows of parameters, each followed by the only possible draw.
    tables = {
        random.poisson: [(0, 0), (-1e-9, nan), (nan, nan)],
        random.binomial: [
            *[(0, 0.3, 0), (7, 0, 0), (7, 1, 7), (1e9, 1, 1e9), (1e9, 0, 0), (-1, 0.5, nan)],
            *[(2.5, 0.5, nan), (inf, 0.5, nan), (3, 1.1, nan), (3, -0.1, nan), (3, nan, nan)],
        ],
        negative_binomial: [(0, 2, 0), (0, inf, 0), (inf, 1e-3, inf), (-1, 2, nan), (1, 0, nan)],
        random.gamma: [(0, 0), (inf, inf), (-1, nan), (nan, nan)],
        random.beta: [(0, 1, nan), (1, -1, nan), (inf, 1, 1)],
        random.t: [(0, nan), (-2, nan), (nan, nan)],
        lambda key, n, first, dt: random.euler_multinomial(
            key, n, jnp.stack([first, jnp.zeros_like(first)], axis=-1), dt
        )[:, 0]: [(9, 0, 1, 0), (9, inf, 1, 9), (9, inf, 0, 0), (9, -1, 1, nan), (9, 1, -1, nan)],
        lambda key, n, first: random.multinomial(
            key, n, jnp.stack([first, jnp.zeros_like(first)], axis=-1)
        )[:, 0]: [(9, 1, 9), (0, 1, 0), (9, 0.9, nan), (9.5, 1, nan)],
    }
    for sampler, rows in tables.items():
        *parameters, expected = np.resize(rows, (1000, len(rows[0]))).T
        np.testing.assert_array_equal(jax.jit(sampler)(KEY, *parameters), expected)


def test_a_count_that_float32_cannot_hold_is_reported():
    rates = np.resize([1.6e7, 1.7e7, 1e30, np.inf], 1000)
    with pytest.warns(smcjax.RunWarning, match="16,777,216.*float64"):
        counts = random.poisson(KEY, rates)
    np.testing.assert_array_equal(np.isinf(counts), rates > 2**24)
    rounded = random.poisson(KEY, np.full(1000, 1e9), allow_rounding=True)
    assert_mean((np.asarray(rounded, float) - 1e9) ** 2, 1e9, within=3e8)


def test_wrong_arguments_are_refused():
    with pytest.raises(ValueError, match="do not broadcast"):
        random.gamma(KEY, np.ones(3), shape=())
    with pytest.raises(ValueError, match="float32 or float64"):
        random.poisson(KEY, 1.0, dtype=int)
    with pytest.raises(ValueError, match="each category"):
        random.multinomial(KEY, 3, 1.0)
    with pytest.raises(ValueError, match="one JAX random key"):
        random.poisson(0, 1.0)


@pytest.mark.parametrize(
    ("statistic", "values", "slope"),
    [
        (lambda key, a: random.gamma(key, a) ** 2, [0.05, 1.0, 30.0], lambda a: 2 * a + 1),
        (lambda key, a: random.beta(key, a, 3.0), [0.05, 1.0, 30.0], lambda a: 3 / (a + 3) ** 2),
        (lambda key, df: random.t(key, df) ** 2, [9.0, 15.0, 40.0], lambda df: -2 / (df - 2) ** 2),
    ],
)
@pytest.mark.slow
def test_gradients_are_those_of_the_expectation(statistic, values, slope):
    keys, values = jax.random.split(KEY, (NUM_DRAWS, 3)), np.array(values)
    gradients = jax.jit(jax.vmap(jax.vmap(jax.grad(statistic, 1)), (0, None)))(keys, values)
    assert_mean(gradients, slope(values), within=0.1 * np.abs(slope(values)))


def test_the_gradient_of_a_gamma_is_finite_at_a_shape_of_zero():
    assert jax.grad(random.gamma, 1)(KEY, 0.0) == 0


DISCRETE = {
    "poisson": random.poisson,
    "binomial": lambda key, x: random.binomial(key, 9, x),
    "trials by rounding": lambda key, x: random.binomial(key, jnp.round(9 * x), 0.5),
    "negative binomial": lambda key, x: negative_binomial(key, 2, x),
    "multinomial": lambda key, x: random.multinomial(key, 9, jnp.full(10, x)),
    "euler": lambda key, x: random.euler_multinomial(key, 9, jnp.full(2, x), 0.1),
}
CONTINUOUS = {"gamma": random.gamma, "beta": lambda key, x: random.beta(key, x, 2), "t": random.t}


@pytest.mark.parametrize("name", DISCRETE | CONTINUOUS)
def test_the_search_for_jumps_tells_counts_from_continuous_draws(name):
    program = jax.make_jaxpr((DISCRETE | CONTINUOUS)[name])(KEY, 0.2)
    parameter = Mark.MOVES | Mark.RANDOM if name in CONTINUOUS else Mark.MOVES
    (moving,) = follow(program, [Mark.RANDOM, parameter])
    (fixed,) = follow(program, [Mark.RANDOM, Mark.RANDOM])
    assert fixed == Mark.RANDOM
    assert Mark.DISCRETE in moving if name in DISCRETE else not moving & JUMPS


def all_draws(key, x):
    """Every draw, in a scan under two vmaps, differentiated."""

    def step(carry, _):
        total, key = carry
        samplers = (DISCRETE | CONTINUOUS).values()
        keys = jax.random.split(key, len(samplers) + 1)
        total += sum(draw(keys[j + 1], x).sum() for j, draw in enumerate(samplers))
        return (total, keys[0]), None

    def path(key):
        return jax.lax.scan(step, (x, key), length=2)[0][0]

    return jax.vmap(jax.vmap(path))(jax.random.split(key, (2, 3))).sum()


@pytest.mark.slow
def test_draws_pass_jaxs_strict_checks_and_lower_for_cuda_with_no_loop_of_unknown_length():
    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.debug_key_reuse(True),
    ):
        traced = jax.jit(jax.grad(all_draws, 1)).trace(jax.random.key(0), jnp.float32(0.2))
        program = str(jax.make_jaxpr(all_draws)(jax.random.key(0), jnp.float32(0.2)))
    assert "while" not in program
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()


def test_a_key_that_is_used_twice_is_caught():
    with jax.debug_key_reuse(True), pytest.raises(jax.errors.KeyReuseError):
        jax.jit(lambda key: random.poisson(key, 1.0) + random.gamma(key, 1.0))(jax.random.key(0))


@pytest.mark.slow
def test_float64_counts_pass_under_a_gradient(float64):
    assert jax.grad(lambda x: x * random.binomial(KEY, 40, x))(0.5) == random.binomial(KEY, 40, 0.5)

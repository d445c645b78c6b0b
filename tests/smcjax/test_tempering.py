"""Tempering and IBIS against conjugate models, mixtures, quadrature and enumeration."""

import itertools
import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from evidence import assert_evidence, repeated
from jax.scipy.stats import norm
from jax.tree_util import Partial
from monte_carlo import assert_mean
from scipy import integrate, special, stats

import smcjax
from smcjax import priors
from smcjax.parameters.space import Space
from smcjax.parameters.supports import as_joint_prior
from smcjax.tempering.chains import inefficiency
from smcjax.tempering.kernels import Shape
from smcjax.tempering.temper import temper

KEY = jax.random.key(0)
DESIGN = np.array([[1.0, 0.2], [1.0, 0.9], [1.0, 1.3], [1.0, 2.1], [1.0, 2.4]])
RESPONSE = np.array([0.7, 1.9, 2.1, 3.6, 3.7])
NOISE, PRIOR_SD = 0.3, 5.0


def regression(unit, offset, b):
    return offset + jnp.sum(norm.logpdf(RESPONSE, jnp.asarray(DESIGN) @ (b / unit), NOISE))


def regress(key, unit=1.0, offset=0.0, **options):
    prior = priors.Normal(np.zeros(2), np.full(2, (unit * PRIOR_SD) ** 2))
    return temper(key, prior, Partial(regression, unit, offset), 1000, **options)


def exact_regression(rows):
    design, response = DESIGN[rows], RESPONSE[rows]
    spread = PRIOR_SD**2 * design @ design.T + NOISE**2 * np.eye(len(design))
    covariance = np.linalg.inv(design.T @ design / NOISE**2 + np.eye(2) / PRIOR_SD**2)
    mean = covariance @ design.T @ response / NOISE**2
    return stats.multivariate_normal.logpdf(response, cov=spread), mean, np.diag(covariance)


@pytest.mark.parametrize("unit", [1.0, 1e-12, 1e12])
def test_a_regression_is_exact_in_any_units(unit):
    results = repeated(lambda key: regress(key, unit))
    evidence, mean, variances = exact_regression(slice(None))
    assert_evidence(results, evidence, within=0.01)
    assert_mean(results.particles.mean(axis=1) / unit, mean, within=0.03)
    assert_mean(((results.particles / unit - mean) ** 2).mean(axis=1), variances, within=0.01)


def test_the_bridge_cuts_the_error_far_below_that_of_the_stages():
    result = regress(KEY)
    # Even independent particles would add 1 / N to the variance at each stage.
    assert result.log_evidence_error**2 < (result.stages.num_moves - 1) / 1000 / 10


class Unnormalised:
    def sample(self, key):
        return PRIOR_SD * jax.random.normal(key, (2,))

    def log_prob(self, b):
        return -jnp.sum((b / PRIOR_SD) ** 2) / 2


@pytest.mark.slow
def test_where_the_bridge_disagrees_the_stages_stand_and_the_error_shows_it():
    prior, likelihood = Unnormalised(), Partial(regression, 1.0, 0.0)
    results = repeated(lambda key: temper(key, prior, likelihood, 1000), 50)
    assert_mean(np.exp(results.log_evidence - exact_regression(slice(None))[0]), 1.0, within=0.2)
    np.testing.assert_allclose(
        results.log_evidence_error, np.log(2 * np.pi * PRIOR_SD**2), rtol=0.1
    )


@pytest.mark.slow
def test_chunks_bound_the_rows_in_hand_and_the_moves_of_a_gpu_are_exact(monkeypatch):
    monkeypatch.setenv("SMCJAX_PATHS", "gpu")
    widths = set()

    @jax.custom_batching.custom_vmap
    def watch(b):
        return b

    @watch.def_vmap
    def _(size, batched, b):
        widths.add(size)
        return b, True

    def log_likelihood(b):
        return regression(1.0, 0.0 * jnp.sum(watch(jax.lax.stop_gradient(b))), b)

    prior = priors.Normal(np.zeros(2), PRIOR_SD**2)
    results = repeated(lambda key: temper(key, prior, log_likelihood, 1000, chunk_size=12))
    assert 0 < max(widths) <= 12
    evidence, mean, variances = exact_regression(slice(None))
    assert_evidence(results, evidence, within=0.05)
    assert_mean(((results.particles - mean) ** 2).mean(axis=1), variances, within=0.01)


@pytest.mark.parametrize(
    ("offset", "status", "value"),
    [(-np.inf, smcjax.Status.ZERO_WEIGHTS, -np.inf), (np.nan, smcjax.Status.MODEL_NAN, np.nan)],
)
def test_a_failure_is_reported_as_the_filter_does(offset, status, value):
    with pytest.warns(smcjax.RunWarning, match="failed at step 0"):
        result = regress(KEY, offset=offset)
    assert result.status == status
    np.testing.assert_equal(float(result.log_evidence), value)
    assert np.isfinite(result.particles).all() and np.isfinite(result.log_weights).all()
    assert "failed" in repr(result)


def test_a_result_prints_and_plots():
    from smcjax.experiments import plot, to_dataframe

    result = regress(KEY)
    assert result.particles.shape == (1000, 2)
    assert f"{result.log_evidence:.3f} ±" in repr(result)
    assert list(result.summary()) == ["params[0]", "params[1]"]
    assert len(plot(result).axes) == 3
    assert to_dataframe(result).shape == (1000, 3)


def two_modes(x):
    light = math.log(0.3) + jnp.sum(norm.logpdf(x, -4.0, 0.1))
    return jnp.logaddexp(light, math.log(0.7) + jnp.sum(norm.logpdf(x, 4.0, 0.3)))


@pytest.mark.parametrize("kernel", ["random_walk", pytest.param("auto", marks=pytest.mark.slow)])
def test_two_distant_modes_get_their_weights(kernel):
    prior = priors.Normal(np.zeros(2), np.full(2, 25.0))
    results = repeated(lambda key: temper(key, prior, two_modes, 1000, kernel=kernel), 16)
    masses = [
        w * stats.norm.pdf(4, 0, math.hypot(5, sd)) ** 2 for w, sd in ((0.3, 0.1), (0.7, 0.3))
    ]
    assert_evidence(results, math.log(sum(masses)), within=0.2)
    assert_mean((results.particles[..., 0] < 0).mean(axis=1), masses[0] / sum(masses), within=0.05)


def test_a_light_mode_always_gets_its_share_of_the_chains():
    rng = np.random.default_rng(0)
    is_light = rng.permutation(1024) < 70
    order = jax.jit(lambda pool: Shape.of(pool).outliers_last())(
        rng.normal(size=(1024, 4)) + 20 * is_light[:, None] * np.eye(4)[0]
    )
    assert sorted(order) == list(range(1024))
    assert (is_light[order].reshape(32, 32).sum(axis=0) >= 2).all()


@pytest.mark.slow
def test_batches_give_the_evidence_after_each_and_skip_a_missing_one():
    def log_likelihood(b, row):
        return norm.logpdf(row[2], jnp.sum(row[:2] * b), NOISE)

    data, seen = np.column_stack([DESIGN, RESPONSE]), np.array([0, 1, 3, 4])
    data[2] = np.nan
    prior = priors.Normal(np.zeros(2), np.full(2, PRIOR_SD**2))
    results = repeated(lambda key: temper(key, prior, log_likelihood, 1000, data=data))
    running = [exact_regression(seen[seen <= t])[0] for t in range(5)]
    assert_mean(np.exp(results.running_log_evidence - running), 1.0, within=0.2)
    assert_evidence(results, running[-1], within=0.05)
    assert_mean(results.particles.mean(axis=1), exact_regression(seen)[1], within=0.03)


@pytest.mark.slow
def test_heavy_tails_supports_and_a_likelihood_that_rules_out_most_of_the_prior():
    dist = pytest.importorskip("numpyro.distributions")
    prior = {
        "centre": priors.StudentT(1.0),
        "limit": dist.HalfCauchy(1.0),
        "offset": priors.Uniform(-1e6, 3e6),
        "shares": dist.Dirichlet(jnp.ones(3)),
    }
    counts = np.array([5.0, 1.0, 0.0])

    def log_likelihood(p):
        uniform = jnp.where(p["limit"] > 6.0, -3 * jnp.log(p["limit"]), -jnp.inf)
        normal = norm.logpdf(30.0, p["centre"]) + norm.logpdf(0.329, p["offset"], 0.023)
        return uniform + normal + jnp.sum(counts * jnp.log(p["shares"]))

    results = repeated(lambda key: temper(key, prior, log_likelihood, 2000), 60)
    limit = integrate.quad(lambda x: stats.halfcauchy.pdf(x) / x**3, 6, np.inf)[0]
    shares = 2 * special.gamma(counts + 1).prod() / special.gamma(9)
    assert_evidence(
        results, math.log(special.voigt_profile(30, 1, 1) * limit * shares / 4e6), within=0.02
    )
    assert_mean(results.particles["shares"].mean(axis=1), (counts + 1) / 9, within=0.01)
    assert_mean(((results.particles["offset"] - 0.329) ** 2).mean(axis=1), 0.023**2, within=5e-5)
    assert results.particles["limit"].min() > 6


class Spins:
    def sample(self, key):
        return 2 * jax.random.bernoulli(key, 0.5, (8,)).astype(jnp.int32) - 1

    def log_prob(self, spins):
        return -8 * math.log(2)


def alignment(spins):
    return 0.9 * (spins[1:] * spins[:-1]).sum() + 0.3 * spins.sum()


def flip(rate, key, spins, log_target):
    site_key, accept_key = jax.random.split(key)
    other = spins.at[jax.random.randint(site_key, (), 0, 8)].multiply(-1)
    odds = jnp.minimum(jnp.exp(log_target(other) - log_target(spins)), 1)
    return jnp.where(jax.random.uniform(accept_key) < rate * odds, other, spins)


def test_a_kernel_of_ones_own_samples_a_discrete_target_and_a_slow_one_is_not_trusted():
    def run(key, rate=1.0, **options):
        return temper(key, prior, alignment, 1000, kernel=Partial(flip, rate), **options)

    prior, states = Spins(), np.array(list(itertools.product([-1, 1], repeat=8)))
    weights = np.exp([alignment(state) for state in states])
    results = repeated(run, 16)
    assert_evidence(results, math.log(weights.mean()), within=0.1)
    assert_mean(
        results.particles.mean(axis=(1, 2)),
        np.average(states.mean(1), weights=weights),
        within=0.05,
    )
    with pytest.warns(smcjax.RunWarning, match="did not mix at step 0"):
        assert run(KEY, 0.01, max_chain_length=64).log_evidence_error == np.inf
    with pytest.raises(ValueError, match="discrete values"):
        temper(KEY, prior, alignment, 1000)


@pytest.mark.slow
def test_a_likelihood_with_no_gradient_is_walked_and_a_collapse_is_reported():
    def log_likelihood(x):
        doubled = jax.lax.while_loop(lambda z: z < 1, lambda z: z + 1 + z * z, x)
        return jnp.where(x > 2.8, -doubled, -jnp.inf)

    with pytest.warns(smcjax.RunWarning) as caught:
        results = repeated(lambda key: temper(key, priors.Normal(0, 1), log_likelihood, 512), 8)
    assert any(isinstance(warning.message, smcjax.CollapseWarning) for warning in caught)
    assert np.isinf(results.log_evidence_error[results.collapsed_at >= 0]).all()


@pytest.mark.parametrize(
    "ends", [(0, 1), (-3, 5), (2, np.inf), (-2, np.inf), (-np.inf, -1), (-9, -1)]
)
def test_coordinates_invert_and_carry_their_jacobian(ends):
    class Flat:
        support = ends

        def sample(self, key):
            return jnp.clip(0.7, ends[0] + 0.3, ends[1] - 0.4)

        def log_prob(self, value):
            return jnp.zeros(())

    space = Space.of_prior(as_joint_prior(Flat()))
    position = space.draw(KEY)
    value, slope = jax.jvp(space.params, (position,), (jnp.ones(1),))
    log_slope = space.log_prior(position)
    np.testing.assert_allclose([value, np.exp(log_slope)], [Flat().sample(KEY), slope], rtol=1e-5)


def test_a_posterior_that_is_finer_than_float32_is_pointed_out():
    def log_likelihood(sd, params):
        return norm.logpdf(params["level"][1] - 3e6, 0.0, sd)

    prior = {"level": priors.Normal(np.array([0.0, 3e6]), np.full(2, 400.0))}
    with pytest.warns(smcjax.RunWarning) as caught:
        temper(KEY, prior, Partial(log_likelihood, 0.05), 512, max_chain_length=64)
    assert any("fix level[1] more closely than float32" in str(w.message) for w in caught)
    with warnings.catch_warnings(action="error"):
        temper(KEY, prior, Partial(log_likelihood, 5.0), 512, max_chain_length=1024)


@pytest.mark.parametrize(
    "arguments",
    [
        lambda a: (priors.Normal(a, 1.0), jnp.cos),
        lambda a: (priors.Normal(0.0, 1.0), lambda x: a * x),
        lambda a: (priors.Normal(0.0, 1.0), Partial(jnp.multiply, a)),
    ],
    ids=["prior", "closure", "partial"],
)
def test_a_gradient_is_refused(arguments):
    with pytest.raises(ValueError, match="temper cannot be differentiated"):
        jax.grad(lambda a: temper(KEY, *arguments(a), 512).log_evidence)(1.0)


def test_inefficiency_tells_slow_chains_from_separate_ones():
    noise = np.random.default_rng(0).normal(size=(400, 32))
    apart = noise + 100 * (np.arange(400) % 2)[:, None]
    stuck = np.repeat(noise[:, :1], 32, axis=1)
    values = inefficiency(jnp.stack([apart, noise.cumsum(axis=1), stuck, 0 * noise], axis=-1))
    assert 0.7 < values[0] < 1.3 and values[1] > 10 and values[2] > 31 and values[3] == 0


@pytest.mark.parametrize(("count", "message"), [(1, "at least 2, got 1"), (10**12, "too large")])
def test_too_few_or_too_many_particles_are_refused(count, message):
    with pytest.raises(ValueError, match=f"num_particles .*{message}"):
        temper(KEY, priors.Normal(0.0, sd=1.0), jnp.cos, count)


@pytest.mark.slow
def test_a_posterior_that_is_finer_than_its_log_scale_is_pointed_out():
    def log_likelihood(sd, level):
        return norm.logpdf(level - 1e7, 0.0, sd)

    prior = priors.LogNormal(np.log(1e7), sd=0.01)
    for sd in 0.16, 6.0:
        with pytest.warns(smcjax.RunWarning) as caught:
            temper(KEY, prior, Partial(log_likelihood, sd), 1000, max_chain_length=256)
        assert any("more closely than float32" in str(w.message) for w in caught)
    result = temper(KEY, prior, Partial(log_likelihood, 200.0), 1000, max_chain_length=256)
    assert abs(result.summary()["params"]["sd"] - 200) < 30


@pytest.mark.slow
def test_a_run_from_each_mode_gives_the_evidence_that_one_run_would_lose():
    def log_ratio(start, x):
        modes = jnp.logaddexp(norm.logpdf(x, -2.0, 0.3).sum(), norm.logpdf(x, 2.0, 0.5).sum())
        return modes - math.log(2) + jnp.sum(norm.logpdf(x, 0.0, 3.0) - start.log_prob(x))

    for mode, sd in (-2.0, 0.3), (2.0, 0.5):
        start = priors.Normal(np.full(20, mode), sd=0.7)
        result = temper(KEY, start, Partial(log_ratio, start), 1000)
        exact = 20 * stats.norm.logpdf(mode, 0, math.hypot(3, sd)) - math.log(2)
        assert abs(result.log_evidence - exact) < 4 * result.log_evidence_error < 0.2

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from dglm_oracles import dense_posterior, grid_smoother
from monte_carlo import assert_mean, assert_unbiased
from scipy import optimize, stats
from scipy.linalg import block_diag
from scipy.special import digamma, polygamma

import smcjax
from smcjax import dglm

KEYS = jax.random.split(jax.random.key(0), 4000)


def varying_case(length):
    """A different F, G and singular W at each step, and a mean far from zero."""
    rng = np.random.default_rng(length)
    design, transition = rng.normal(size=(length, 2)), rng.normal(0.3, 0.5, (length, 2, 2))
    columns = rng.normal(size=(length, 2, 1))
    parts = (
        design,
        transition,
        columns @ columns.mT,
        np.array([100.0, -3.0]),
        np.array([[2, 0.5], [0.5, 1]]),
    )
    y = rng.normal(50, 5, length)
    y[2:3] = np.nan
    components = dglm.custom(*parts[:3], initial_mean=parts[3], initial_variance=parts[4])
    return dglm.Model(dglm.Normal(0.7), components), y, parts


def paths(model, filtered):
    return np.asarray(jax.vmap(lambda key: dglm.backward_sample(key, model, filtered))(KEYS), float)


@pytest.mark.parametrize("length", [1, 2, 5])
def test_the_normal_family_matches_dense_gaussian_algebra(length, precision):
    model, y, parts = varying_case(length)
    exact, filtered = dense_posterior(y, 0.7, *parts), dglm.forward_filter(model, y)
    smoothed = dglm.smooth(model, filtered)
    close = dict.fromkeys(("rtol", "atol"), 3e-4 if precision == "float32" else 1e-9)
    np.testing.assert_allclose(filtered.log_likelihood, exact.log_likelihood, **close)
    np.testing.assert_allclose(filtered.covariances[-1], exact.covariances[-1], **close)
    np.testing.assert_allclose(smoothed.means, exact.means, **close)
    np.testing.assert_allclose(smoothed.covariances, exact.covariances, **close)


def test_backward_sampling_has_the_joint_law_of_the_path():
    model, y, parts = varying_case(5)
    exact = dense_posterior(y, 0.7, *parts)
    errors = (paths(model, dglm.forward_filter(model, y)) - exact.means).reshape(len(KEYS), -1)
    assert_mean(errors, 0, within=0.12)
    assert_mean(errors[:, :, None] * errors[:, None, :], exact.covariance, within=0.2)


def test_components_add_up_to_the_textbook_matrices(float64):
    x = np.array([0.5, -1.0, 2.0])
    model = dglm.Model(
        dglm.Poisson(),
        dglm.trend(0.04, 0.01)
        + dglm.seasonal(3, 0.09)
        + dglm.seasonal(4, harmonics=2)
        + dglm.regression(x)
        + dglm.autoregression([0.5, -0.2], 0.25)
        + dglm.transfer(x, decay=0.7, gain=3.0, variance=0.16)
        + dglm.intercept(1.5)
        + dglm.intercept(10 * x),
    )
    system = model.system(1)
    blocks = (
        [[1, 1], [0, 1]],
        [[-1, -1], [1, 0]],
        [[0, 1], [-1, 0]],
        -1,
        1,
        [[0.5, -0.2], [1, 0]],
        0.7,
    )
    np.testing.assert_allclose(system.transition, block_diag(*blocks), atol=1e-15)
    np.testing.assert_allclose(system.design, [1, 0, 1, 0, 1, 0, 1, -1, 1, 0, 1])
    noise = np.diag([0.04, 0.01, 0.09, 0, 0, 0, 0, 0, 0.25, 0, 0.16])
    np.testing.assert_allclose(system.loading @ system.loading.T, noise)
    np.testing.assert_allclose(system.drift, -3 * np.eye(11)[-1])
    assert system.offset == -8.5
    assert model.slices["seasonal_2"] == slice(4, 7)


def test_a_nearly_fixed_trend_under_a_vague_prior_stays_semidefinite(precision):
    y = 0.3 * np.arange(60) + np.random.default_rng(0).normal(size=60)
    model = dglm.Model(dglm.Normal(1.0), dglm.trend(0.0, 1e-8, initial_variance=1e6))
    filtered = dglm.forward_filter(model, y)
    smoothed, draws = dglm.smooth(model, filtered), paths(model, filtered)
    for covariances in (filtered.covariances, smoothed.covariances):
        values = np.linalg.eigvalsh(np.asarray(covariances, float))
        assert np.all(values[:, 0] >= -1e-6 * values[:, 1])
    parts = [1, 0], np.triu(np.ones((2, 2))), np.diag([0, 1e-8]), np.zeros(2), 1e6 * np.eye(2)
    exact = dense_posterior(y, 1.0, *parts)
    assert_mean(draws, exact.means, within=0.025)
    np.testing.assert_allclose(draws[:, 1:, 0], draws[:, :-1].sum(axis=-1), atol=1e-3)


HARD_COUNTS = {
    "zeros then one": (dglm.Poisson(), [0] * 30 + [1], 100.0),
    "all successes": (dglm.Binomial(5), [5] * 31, 100.0),
    "near a million": (dglm.Poisson(), 1e6 + 1000 * np.arange(31), 100.0),
    "vague counts": (dglm.Poisson(), [0, 0, 3] + [2] * 28, 1e8),
    "vague trials": (dglm.Binomial(5), [0, 0, 3] + [2] * 28, 1e8),
}


@pytest.mark.filterwarnings("ignore:The forward filter's approximation")
@pytest.mark.parametrize("moments", ["solved", "approximate"])
def test_hard_counts_give_a_finite_filter(moments, precision):
    for name, (family, y, vagueness) in HARD_COUNTS.items():
        model = dglm.Model(family, dglm.level(0.01, initial_variance=vagueness))
        filtered = dglm.forward_filter(model, y, moments=moments)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(filtered)), name
        assert abs(model.mean(filtered.means)[-1] - y[-1]) < 1 + 1e-3 * y[-1], name


COUNTS = np.array([2, 0, np.nan, 5, 3, 4, 9, 6])


def counts_model(variance=0.1):
    return dglm.Model(
        dglm.Poisson(np.linspace(1, 2, 8)), dglm.level(variance, initial_variance=0.5)
    )


def exact_log_likelihood():
    grid = np.linspace(-5, 5, 400)
    likelihoods = stats.poisson.pmf(COUNTS[:, None], np.linspace(1, 2, 8)[:, None] * np.exp(grid))
    return grid_smoother(np.nan_to_num(likelihoods, nan=1), grid, 0.1, 0, 0.5)[0]


def test_a_fixed_model_runs_under_the_particle_filter():
    run = jax.vmap(
        lambda key: smcjax.particle_filter(key, counts_model(), COUNTS, 100).log_likelihood
    )
    assert_unbiased(run(KEYS[:500]), exact_log_likelihood(), within=0.08)


def test_online_steps_equal_the_scan_and_a_scalar_recursion():
    online, whole = (
        dglm.ForwardFilter.of(counts_model()),
        dglm.forward_filter(counts_model(), COUNTS),
    )
    state = online.init()
    for y in COUNTS:
        state, _ = online.step(state, y)
    np.testing.assert_allclose(state.mean, whole.means[-1], rtol=1e-5)
    np.testing.assert_allclose(state.log_likelihood, whole.log_likelihood, rtol=1e-5)
    assert whole.log_likelihood_increments[2] == 0
    mean, variance, expected = 0.0, 0.5, 0.0
    for y, exposure in zip(COUNTS, np.linspace(1, 2, 8), strict=True):
        variance += 0.1
        if not np.isnan(y):
            r = optimize.brentq(lambda r, q=variance: polygamma(1, r) - q, 0.01, 1000)
            s = np.exp(digamma(r) - mean)
            expected += stats.nbinom.logpmf(y, r, s / (s + exposure))
            mean, variance = digamma(r + y) - np.log(s + exposure), polygamma(1, r + y)
    np.testing.assert_allclose([whole.log_likelihood, state.mean[0]], [expected, mean], rtol=1e-5)
    with pytest.raises(ValueError, match="'exposure' has length 8"):
        online.step(state, 1)
    assert jax.jit(online.step)(state, 1.0)[0].status == smcjax.Status.CAPACITY_EXCEEDED
    with pytest.raises(ValueError, match=r"At step 0.*whole number"):
        online.step(online.init(), -1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["binomial", "gamma"])
def test_the_predictive_likelihood_is_differentiable(name, float64):
    def log_likelihood(p):
        family = {
            "binomial": dglm.Binomial(12),
            "gamma": dglm.Gamma(p[2]),
        }
        # The static coefficient and the zero covariate make W and q singular.
        components = dglm.autoregression(p[0], p[1]) + dglm.regression(np.arange(8.0) % 3)
        model = dglm.Model(family[name], components)
        return dglm.forward_filter(model, COUNTS + 1, moments="solved").log_likelihood

    point, both = np.array([0.6, 0.2, 3.0]), jax.jit(jax.value_and_grad(log_likelihood))
    differences = [(both(point + h)[0] - both(point - h)[0]) / 2e-5 for h in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(both(point)[1], differences, rtol=1e-5, atol=1e-8)


def test_nile_has_the_published_likelihood(shared_data, float64):
    flow = pd.read_csv(shared_data / "nile.csv")["flow"]
    model = dglm.Model(dglm.Normal(15099), dglm.level(1469.1, initial_variance=1e7 - 1469.1))
    assert dglm.forward_filter(model, flow).log_likelihood == pytest.approx(-641.585578, abs=1e-6)


def test_a_traced_negative_variance_is_reported():
    filtered = jax.jit(lambda w: dglm.forward_filter(counts_model(w), COUNTS))(-0.1)
    assert (filtered.status, filtered.failed_at) == (smcjax.Status.MODEL_NAN, 0)


LEVEL = dglm.level(0.1)


@pytest.mark.parametrize(
    ("family", "components", "y", "message"),
    [
        (dglm.Poisson(), LEVEL, [1, -2], r"y\[1\] \(row 2\) is -2"),
        (dglm.Poisson(), LEVEL, [1, 2, 0.5], r"y\[2\] \(row 3\) is 0.5"),
        (dglm.Binomial([3, 2]), LEVEL, [3, 3], r"y\[1\].*above its number of trials"),
        (dglm.Binomial(pd.Series([3, 2.5])), LEVEL, [1, 1], r"trials\[1\]"),
        (dglm.Binomial([3]), LEVEL, [1, 1], "'trials' has length 1"),
        (dglm.Poisson([1, 0]), LEVEL, [1, 1], r"exposure\[1\]"),
        (dglm.Poisson(link="logit"), LEVEL, [1], "link must be one of"),
        (dglm.Gamma(2.0), LEVEL, [1, 0], r"y\[1\].*positive"),
        (dglm.Normal(0.0), LEVEL, [1], "variance must be one finite positive"),
        (dglm.Poisson(), LEVEL, [], "empty"),
        (dglm.Poisson(), LEVEL, [1, np.inf], "not a finite"),
        (dglm.Poisson(), LEVEL, [[1, 2]], "one series"),
        (dglm.Poisson(), dglm.regression([1.0, 2.0]), [1, 2, 3], "has length 2, but 3"),
        (dglm.Poisson(), dglm.level(dglm.InverseGamma(1, 1)), [1], "prior on level_variance"),
        (dglm.Poisson(), dglm.intercept(1.0), [1], "no state"),
        (LEVEL, dglm.Poisson(), [1], "a family and then components"),
    ],
)
def test_wrong_models_and_data_are_refused(family, components, y, message):
    with pytest.raises(ValueError, match=message):
        dglm.forward_filter(dglm.Model(family, components), y)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dglm.level(-1.0), "level_variance must be one finite non-negative"),
        (lambda: dglm.level(dglm.NormalPrior(0, 1)), "allows negative values"),
        (lambda: dglm.level(dglm.InverseGamma(0, 1)), "shape of the InverseGamma"),
        (lambda: dglm.level(1.0, initial_variance=-1), "initial_variance must be non-negative"),
        (lambda: dglm.trend(1, 1, initial_mean=[1, 2, 3]), "2 states"),
        (lambda: dglm.seasonal(7.5), "give harmonics"),
        (lambda: dglm.seasonal(4, harmonics=3), "half the period"),
        (lambda: dglm.regression([[1, 2], [3, jnp.nan]]), r"covariates\[1\]"),
        (lambda: dglm.regression(np.ones((3, 2)), [0.1]), "2 covariates but 1 variances"),
        (lambda: dglm.custom([1, 0], np.eye(2), [[1, 2], [2, 1]]), "positive semidefinite"),
        (lambda: dglm.custom([1, 0], np.eye(3), np.eye(2)), r"end in \(2, 2\)"),
        (lambda: dglm.autoregression(dglm.UniformPrior(1, -1), 1), "high of the Uniform"),
        (lambda: counts_model().fix({"variance": 1}), "no parameter 'variance'"),
    ],
)
def test_wrong_components_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()

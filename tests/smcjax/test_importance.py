import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from monte_carlo import assert_estimate, assert_mean
from scipy import stats

import smcjax
from smcjax.weights.pareto import pareto_shape

KEY = jax.random.key(0)


def normal_proposal(mean, sd):
    def propose(key):
        x = mean + sd * jax.random.normal(key)
        return x, norm.logpdf(x, mean, sd)

    return propose


def log_gamma(x):
    """Gamma(3), which is zero on half of the line."""
    return jax.scipy.stats.gamma.logpdf(x, 3.0)


def heavy_proposal(key):
    x = 2 + 2 * jax.random.cauchy(key)
    return x, jax.scipy.stats.cauchy.logpdf(x, 2.0, 2.0)


def repeat(count, *args, **options):
    run = jax.vmap(lambda key: smcjax.importance_sample(key, *args, **options))
    return jax.jit(run)(jax.random.split(KEY, count))


@pytest.mark.parametrize(
    ("precision", "self_normalise"), [("float32", True), ("float64", False)], indirect=["precision"]
)
def test_estimates_and_errors_are_right_for_a_skewed_target(precision, self_normalise):
    constant = 300.0 if self_normalise else 0.0
    results = repeat(
        4000,
        lambda x: log_gamma(x) + constant,
        heavy_proposal,
        1000,
        of=lambda x: {"x": x, "both": jnp.array([jnp.log(x), x > 4])},  # NaN where w = 0
        self_normalise=self_normalise,
    ).check()
    exact = {"x": 3.0, "both": np.array([stats.loggamma(3).mean(), stats.gamma(3).sf(4)])}
    for name, value in exact.items():
        assert_mean(results.mean[name], value, within=0.01)
        assert_mean(
            (results.mean[name] - value) ** 2 - results.standard_error[name] ** 2,
            0.0,
            within=0.0012,
        )
    assert_mean(np.exp(results.log_normaliser - constant), 1.0, within=0.003)
    assert not results.biased
    assert not results.mass_removed.any()


def test_a_rare_event_is_reliable_although_its_weights_are_not():
    result = smcjax.importance_sample(
        KEY, norm.logpdf, normal_proposal(5.0, 1.0), 4000, of=lambda x: x > 5, self_normalise=False
    )
    exact = stats.norm.sf(5)
    assert_estimate(result.mean, exact, result.standard_error, within=0.2 * exact)
    assert result.reliable
    assert result.ess < 100


@pytest.mark.parametrize("self_normalise", [False, True])
def test_truncated_summaries_match_their_definitions(precision, self_normalise):
    x = np.random.default_rng(0).normal(size=400)
    weights = np.exp(1.5 * x - 1.125)
    capped = np.minimum(weights, 0.2 * 20 * (weights.mean() if self_normalise else 1))
    estimate = functools.partial(
        smcjax.importance_estimate,
        self_normalise=self_normalise,
        truncation=smcjax.truncate(scale=0.2),
    )
    result = jax.jit(estimate)(x, np.log(weights))
    expected = {
        "mean": capped @ x / (capped.sum() if self_normalise else 400),
        "ess": capped.sum() ** 2 / (capped**2).sum(),
        "mass_removed": 1 - capped.sum() / weights.sum(),
        "log_normaliser": np.log(capped.mean()),
        "log_weights": np.log(capped / capped.sum()),
    }
    assert expected["mass_removed"] > 0.1
    for name, value in expected.items():
        np.testing.assert_allclose(getattr(result, name), value, rtol=1e-4, err_msg=name)
    if self_normalise:
        shifted = jax.jit(estimate)(x, np.log(weights) - 500)
        np.testing.assert_allclose(shifted.mean, result.mean, rtol=1e-4)


def test_truncating_an_unnormalised_target_on_the_wrong_scale_warns():
    options = {"self_normalise": False, "truncation": smcjax.truncate()}
    smcjax.importance_sample(KEY, log_gamma, heavy_proposal, 1000, **options)
    with pytest.warns(smcjax.RunWarning, match="self_normalise=True"):
        smcjax.importance_sample(KEY, lambda x: log_gamma(x) + 9, heavy_proposal, 1000, **options)


@pytest.mark.parametrize("shape", [-0.3, 0.2, 0.9])
def test_pareto_shape_recovers_a_known_tail(precision, shape):
    draws = stats.genpareto(shape).rvs((40, 10_000), random_state=0)
    tail = 300
    assert_mean(
        jax.vmap(pareto_shape)(jnp.log(draws)), (tail * shape + 5) / (tail + 10), within=0.12
    )


def test_pareto_shape_of_degenerate_samples():
    rounding = 1e-7 * jax.random.normal(KEY, (1000,))
    assert pareto_shape(rounding) == -np.inf
    assert pareto_shape(jnp.log(jnp.repeat(jnp.array([1.0, 3.0]), np.array([980, 20])))) < 0
    assert pareto_shape(jnp.full(1000, -np.inf).at[:3].set(0.0)) == np.inf
    assert pareto_shape(1000 * jax.random.normal(KEY, (1000,))) > 1


@pytest.mark.parametrize("truncation", [None, smcjax.truncate()])
def test_a_proposal_far_from_the_target_warns(truncation):
    with pytest.warns(smcjax.RunWarning, match="Pareto k"):
        result = smcjax.importance_sample(
            KEY, norm.logpdf, normal_proposal(3.0, 0.5), 1000, truncation=truncation
        )
    assert not result.reliable
    assert result.status == smcjax.Status.OK


def test_one_draw_works_and_warns():
    with pytest.warns(smcjax.RunWarning, match="Draw more"):
        result = smcjax.importance_estimate([2.5], [0.3])
    assert (result.mean, result.standard_error) == (2.5, np.inf)


@pytest.mark.parametrize(
    ("value", "log_weight", "status"),
    [
        (1.0, -np.inf, smcjax.Status.ZERO_WEIGHTS),
        (1.0, np.nan, smcjax.Status.MODEL_NAN),
        (1.0, np.inf, smcjax.Status.MODEL_NAN),
        (np.nan, 0.0, smcjax.Status.MODEL_NAN),
        (1.0, 800.0, smcjax.Status.OVERFLOW),
    ],
)
def test_failures_have_a_status(value, log_weight, status):
    with pytest.warns(smcjax.RunWarning, match="failed"):
        result = smcjax.importance_estimate([value] * 3, [log_weight] * 3, self_normalise=False)
    assert result.status == status
    with pytest.raises(smcjax.RunError):
        result.check()


def test_bad_input_is_named():
    propose = normal_proposal(0.0, 1.0)
    with pytest.raises(ValueError, match="num_samples"):
        smcjax.importance_sample(KEY, norm.logpdf, propose, 0)
    with pytest.raises(ValueError, match="must return a pair"):
        smcjax.importance_sample(KEY, norm.logpdf, jax.random.normal, 10)
    with pytest.raises(ValueError, match="log_target must give one number"):
        smcjax.importance_sample(KEY, lambda x: jnp.ones(10), propose, 10)
    with pytest.raises(ValueError, match="truncation"):
        smcjax.importance_sample(KEY, norm.logpdf, propose, 10, truncation=0.5)
    with pytest.raises(ValueError, match="3 log_weights"):
        smcjax.importance_estimate(np.ones(4), np.zeros(3))
    with pytest.raises(ValueError, match=r"log_weights\[1\] is nan"):
        smcjax.rejection_control_step(KEY, [0.0, np.nan], smcjax.weight_quantile(0.5))
    with pytest.raises(ValueError, match="threshold"):
        smcjax.rejection_control_step(KEY, [0.0, 1.0], 0.5)


def test_rejection_control_keeps_each_weight_on_average(precision):
    weights = np.array([0.0, 0.1, 0.5, 1.5, 2.0, 7.0])
    step = functools.partial(
        smcjax.rejection_control_step,
        log_weights=jnp.log(weights),
        threshold=smcjax.fixed_thresholds(np.log(2.0)),
    )
    kept = jax.vmap(step)(jax.random.split(KEY, 4000))
    assert_mean(kept.accepted[:, 1:4], weights[1:4] / 2, within=0.04)
    assert kept.accepted[:, 4:].all()
    assert not kept.accepted[:, 0].any()
    expected = np.where(kept.accepted, np.maximum(weights, 2), 0)
    np.testing.assert_allclose(np.exp(kept.log_weights), expected, rtol=1e-6)


NORMALS = np.random.default_rng(0).normal(size=4000)


def by_numpy(h, log_weights, self_normalise):
    w = np.exp(log_weights - log_weights.max())
    if self_normalise:
        mean = np.average(h, weights=w)
        return mean, np.std(w * (h - mean), ddof=1) / w.mean() / np.sqrt(len(h))
    unit = np.max(np.abs(w * h))
    terms, unit = w * h / unit, unit * np.exp(log_weights.max())
    return unit * terms.mean(), unit * terms.std(ddof=1) / np.sqrt(len(h))


def tail_of_a_normal(level):
    x = level + NORMALS
    return (x > level).astype(float), level**2 / 2 - level * x


@pytest.mark.parametrize("level", [4.0, 11.5, 13.0, 20.0])
def test_a_tiny_probability_has_its_value_and_its_error(level):
    h, log_weights = tail_of_a_normal(level)
    result = smcjax.importance_estimate(h, log_weights, self_normalise=False)
    exact = by_numpy(h, log_weights, False)
    np.testing.assert_allclose([result.mean, result.standard_error], exact, rtol=1e-4)
    assert result.reliable and f"{result.mean:.5g} ±" in repr(result)


def test_a_probability_that_underflows_is_not_reliable():
    estimate = functools.partial(smcjax.importance_estimate, self_normalise=False)
    held, lost = (jax.jit(estimate)(*tail_of_a_normal(level)) for level in (11.5, 13.0))
    np.testing.assert_allclose(
        held.standard_error, by_numpy(*tail_of_a_normal(11.5), False)[1], 1e-4
    )
    assert held.reliable and not lost.reliable and lost.standard_error > 0
    h, log_weights = tail_of_a_normal(4.0)
    with pytest.warns(smcjax.RunWarning, match="too small for float64"):
        assert not estimate(h, log_weights - 900).reliable


@pytest.mark.parametrize(
    ("unit", "origin", "constant"),
    [
        (1, 0, -1e8),
        (1, 0, 1e12),
        (1e-25, 0, 0),
        (1e25, 0, 0),
        (1e60, 0, 0),
        (1, 1e5, 0),
        (1, 1e9, 0),
    ],
)
def test_an_estimate_is_the_same_in_any_units_and_with_any_constant(unit, origin, constant):
    x, log_weights = 2 * NORMALS, -((2 * NORMALS - 1) ** 2) / 2 + NORMALS**2 / 2
    mean, error = by_numpy(x, log_weights, True)
    result = smcjax.importance_estimate(origin + unit * x, log_weights + constant)
    assert abs((float(result.mean) - origin) / unit - mean) < error / 100
    np.testing.assert_allclose(float(result.standard_error) / unit, error, rtol=1e-3)
    log_mean = np.log(np.mean(np.exp(log_weights)))
    assert abs(result.log_normaliser - constant - log_mean) < 1e-3
    assert result.reliable


def test_log_weights_that_float32_has_rounded_are_not_reliable():
    rounded = (-(NORMALS**2) - 1e8).astype(np.float32)
    with pytest.warns(smcjax.RunWarning, match="near -1e.08, where float32 has rounded"):
        assert not smcjax.importance_estimate(NORMALS, rounded).reliable


def test_rejection_control_is_the_same_with_any_constant():
    kept, moved = (
        smcjax.rejection_control_step(KEY, NORMALS + constant, smcjax.weight_quantile(0.5))
        for constant in (0.0, -1e8)
    )
    np.testing.assert_array_equal(moved.accepted, kept.accepted)
    np.testing.assert_allclose(moved.log_weights + 1e8, kept.log_weights, atol=1e-5)

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from monte_carlo import assert_estimate, assert_mean
from toy_models import repeat

import smcjax
from smcjax.weights import resampling

METHODS = ["multinomial", "residual", "stratified", "systematic"]
pytestmark = pytest.mark.parametrize("method", METHODS)


def log(weights):
    return jnp.log(jnp.asarray(weights, float))


def offspring(ancestors, size):
    return (np.asarray(ancestors)[..., None] == np.arange(size)).sum(axis=-2)


def assert_valid(ancestors, weights):
    ancestors = np.asarray(ancestors)
    assert ancestors.shape[-1] == len(weights)
    assert ancestors.min() >= 0
    assert np.all(np.asarray(weights)[ancestors] > 0)


def test_mean_offspring_is_n_times_the_weight(method, precision):
    ancestors = repeat(lambda key: smcjax.resample(key, log([0.15, 0.35, 0.5]), method), 20_000)
    counts = offspring(ancestors, 3)
    assert_mean(counts, [0.45, 1.05, 1.5], within=0.04)
    if method in ("residual", "systematic"):
        assert np.all(counts >= [0, 1, 1])


def test_the_number_of_samples_can_differ_from_the_number_of_weights(method):
    ancestors = repeat(lambda key: smcjax.resample(key, log([3, 7, 10]), method, 7), 20_000)
    assert_mean(offspring(ancestors, 3), [1.05, 2.45, 3.5], within=0.06)


@pytest.mark.parametrize("bits", [0, 2**32 - 1])
def test_extreme_uniforms_never_pick_a_zero_weight(method, bits, precision, monkeypatch):
    monkeypatch.setattr(jax.random, "bits", lambda _, shape, dtype: jnp.full(shape, bits, dtype))
    draw = jax.jit(lambda w: resampling.draw_ancestors(jax.random.key(0), w, method, 5))
    for weights in ([0, 0.5, 0, 0.5, 0], [1, 0, 0, 1e-30, 0], [0, 1 / 3, 1 / 3, 1 / 3, 0]):
        assert_valid(draw(log(weights)), weights)


def test_a_million_weights_whose_last_are_zero(method, precision):
    weights = np.random.default_rng(0).exponential(size=10**6)
    weights[-1000:] = 0
    ancestors = np.asarray(smcjax.resample(jax.random.key(0), log(weights), method))
    assert_valid(ancestors, weights)
    # The last live weights are drawn as often as the first: the running sum has not saturated.
    expected = weights[-11_000:].sum() / weights.mean()
    drawn = np.sum(ancestors >= 10**6 - 11_000)
    assert_estimate(drawn, expected, np.sqrt(expected), within=0.05 * expected)


@given(
    st.lists(st.sampled_from([0, 1e-30, 1e-8, 0.1, 1, 3, 1e20]), min_size=5, max_size=5).filter(
        any
    ),
    st.integers(0, 1000),
)
def test_any_weights_give_valid_ancestors(method, weights, seed):
    assert_valid(smcjax.resample(jax.random.key(seed), log(weights), method), weights)


def test_the_tree_of_sums_for_accelerators_gives_the_same_ancestors(method, monkeypatch):
    log_weights = jax.random.normal(jax.random.key(1), (37,))

    def draw():
        return jax.jit(lambda w: resampling.draw_ancestors(jax.random.key(0), w, method, 37))

    on_cpu = draw()(log_weights)
    monkeypatch.setenv("SMCJAX_PATHS", "gpu")
    np.testing.assert_array_equal(draw()(log_weights), on_cpu)


@pytest.mark.parametrize("weights", [[0, 0], [1, np.nan], [1, np.inf], []])
def test_unusable_weights_are_refused(method, weights):
    with pytest.raises(ValueError, match="log_weights"):
        smcjax.resample(jax.random.key(0), log(weights), method)

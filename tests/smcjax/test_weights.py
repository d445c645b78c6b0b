import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import smcjax
from smcjax.weights.summaries import weighted_quantile


def test_ess_is_the_same_for_any_scale_of_weights(precision):
    log_weights = np.log([[1, 1, 1, 1], [1, 2, 3, 4]]) + np.array([[-1e3], [1e3]])
    np.testing.assert_allclose(smcjax.ess(log_weights), [4, 100 / 30], rtol=1e-3)
    assert smcjax.ess([-np.inf, -np.inf]) == 0


@given(
    st.lists(st.integers(-5, 5), min_size=6, max_size=6),
    st.lists(st.integers(0, 4), min_size=6, max_size=6).filter(any),
    st.sampled_from([0, 0.125, 0.5, 0.75, 1]),
)
def test_weighted_quantile_matches_numpy_on_repeated_values(values, weights, level):
    expected = np.quantile(np.repeat(values, weights), level, method="inverted_cdf")
    arrays = jnp.array(values, float), jnp.array(weights, float)
    assert jax.jit(weighted_quantile)(*arrays, level) == expected


@pytest.mark.parametrize(
    ("schedule", "fires_after"),
    [
        (smcjax.never(), []),
        (smcjax.every(3), [3, 6]),
        (smcjax.at_times([5, 2]), [2, 5]),
        (smcjax.ess_below(0.18), [5, 6, 7]),
        (smcjax.cv2_geometric(1.5, 2.1), [2, 4, 7]),
        (smcjax.cv2_power(0.2, 2.0, 0.5), [5, 6, 7]),
    ],
)
def test_schedules_when_cv2_equals_the_time(schedule, fires_after):
    fired = []
    for seen in range(1, 8):
        if schedule.due(jnp.int32(seen), jnp.array(1 / (1 + seen)), len(fired)):
            fired.append(seen)
    assert fired == fires_after


def test_thresholds_vary_by_checkpoint_or_time():
    log_weights = jnp.log(jnp.array([4.0, 1.0, 2.0, 9.0]))

    def c(threshold, t, fired):
        return pytest.approx(np.exp(threshold.log_value(log_weights, t, fired)), rel=1e-5)

    assert c(smcjax.weight_mix(0.2, 0.5, 0.3), 0, 0) == 0.2 * 1 + 0.5 * 4 + 0.3 * 9
    by_checkpoint = smcjax.weight_quantile([0.5, 1.0])
    assert [c(by_checkpoint, 9, fired) for fired in range(3)] == [2, 9, 9]
    by_time = smcjax.weight_mix([1, 0], 0, [0, 1], by="time")
    assert [c(by_time, t, 5) for t in range(2)] == [1, 9]


@pytest.mark.parametrize(
    ("build", "named"),
    [
        (lambda: smcjax.every(0), "k must"),
        (lambda: smcjax.at_times([0]), "times"),
        (lambda: smcjax.ess_below(50), "share"),
        (lambda: smcjax.cv2_geometric(1, 0.5), "growth"),
        (lambda: smcjax.weight_quantile(1.5), "level"),
        (lambda: smcjax.weight_mix(0.5, 0.5, 0.5), "must be 1"),
        (lambda: smcjax.fixed_thresholds([np.nan]), "log_c"),
        (lambda: smcjax.weight_quantile(0.5, by="step"), "by must"),
    ],
)
def test_wrong_settings_are_named(build, named):
    with pytest.raises(ValueError, match=named):
        build()

"""Units and origins do not matter, or a warning says that they do."""

import functools
import warnings

import jax
import jax.numpy as jnp
import kalman
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from jax.scipy.stats import norm
from monte_carlo import assert_estimate, assert_mean, assert_unbiased
from toy_models import repeat

import smcjax
from smcjax.experiments.machine.precision import in_precision
from smcjax.models import kalman_filter, local_level

KEY, RANDOM = jax.random.key(0), np.random.default_rng(1)
SHORT = np.array([0.3, -0.4, np.nan, 0.9, 1.4, 0.7])
SLOW_WALK = np.cumsum(0.01 * RANDOM.standard_normal(1000)) + 0.3 * RANDOM.standard_normal(1000)
MOMENTS = smcjax.moments()


def filtered(wrap, **options):
    def run(key, model, y):
        result = smcjax.particle_filter(key, wrap(model), y, 200, record=MOMENTS, **options)
        return result.log_likelihood, result.records.mean[3, 0]

    return run


METHODS = {
    "adapted": filtered(lambda m: smcjax.auxiliary(smcjax.guided(m))),
    "truncated": filtered(smcjax.guided, truncation=smcjax.truncate()),
}
NAMES = ["adapted", pytest.param("truncated", marks=pytest.mark.slow)]


@functools.cache
def many_runs(name):
    return jax.jit(jax.vmap(METHODS[name], (0, None, None)))


def in_standard_units(name, scale=1.0, origin=0.0):
    model = local_level(0.3 * scale**2, 0.5 * scale**2, origin * scale, scale**2)
    keys = jax.random.split(KEY, 40)
    heights, means = map(np.float64, many_runs(name)(keys, model, (SHORT + origin) * scale))
    return np.stack([heights + np.isfinite(SHORT).sum() * np.log(scale), means / scale - origin], 1)


def assert_alike(ours, theirs, rounding=1e-4):
    """Rounding can change which particles are resampled, so the runs agree as independent ones."""
    error = np.sqrt((ours.var(0, ddof=1) + theirs.var(0, ddof=1)) / len(ours))
    assert_estimate(ours.mean(0), theirs.mean(0), error, within=0.2, slack=rounding)


@pytest.mark.parametrize("name", NAMES)
@settings(max_examples=5)
@given(power=st.floats(-10, 10), origin=st.sampled_from([0.0, -3e4]))
@example(power=-10, origin=0.0)
@example(power=10, origin=0.0)
def test_units_and_origins_do_not_matter_to_the_optimal_proposal(name, power, origin):
    # Under this trace the data are rounded to float32 before the library sees them.
    rounding = 1e-4 + 10 * np.spacing(np.float32(abs(origin)))
    assert_alike(in_standard_units(name, 10.0**power, origin), in_standard_units(name), rounding)


def test_a_level_at_a_million_is_as_at_zero():
    model, y = local_level(1e-4, 0.09, 1e6, 1.0), SLOW_WALK + 1e6
    exact = kalman.exact(model, y)
    assert kalman_filter(model, y).log_likelihood == pytest.approx(exact.log_likelihood, abs=1e-2)
    results = repeat(lambda key: smcjax.particle_filter(key, model, y, 300, record=MOMENTS), 200)
    assert_unbiased(results.log_likelihood, exact.log_likelihood, within=0.25)
    # A reported state is within one float, 0.0625, of the exact one.
    assert np.abs(np.mean(np.float64(results.records.mean), 0) - exact.means).max() < 0.0625


@pytest.mark.slow
def test_the_score_and_the_smoother_at_a_million_are_as_at_zero():
    y = SLOW_WALK[:50] + 1e6

    def height(estimate, variance):
        return estimate(local_level(1e-4, variance, 1e6, 1.0))

    exact = (
        height(lambda m: kalman.exact(m, y)[0], 0.2 + 1e-6)
        - height(lambda m: kalman.exact(m, y)[0], 0.2)
    ) / 1e-6
    slope = jax.grad(height, argnums=1)
    assert_mean(
        repeat(lambda k: slope(lambda m: smcjax.log_likelihood(k, m, y, 3000), 0.2), 30),
        exact,
        within=2,
    )
    model = local_level(1e-4, 0.2, 1e6, 1.0)
    paths = np.float64(smcjax.smooth(KEY, model, y, 3000).paths)
    assert np.abs(paths.mean(axis=1) - kalman.exact(model, y).smoothed_means).max() < 0.0625


@smcjax.pytree
class OwnLevel(smcjax.StateSpaceModel):
    origin: float
    step_sd: float
    drift: float = 0.0

    def sample_initial(self, key):
        return {"level": self.origin + jax.random.normal(key), "constant": 7.0}

    def sample_transition(self, key, x, t):
        return x | {"level": x["level"] + (self.drift + self.step_sd * jax.random.normal(key))}

    def log_observation(self, y, x, t):
        return norm.logpdf(y, x["level"], 3.0)


@pytest.mark.parametrize(("step_sd", "drift"), [(0.01, 0.0), (0.0, -0.02)])
def test_steps_that_float32_rounds_away_name_float64(step_sd, drift):
    model, y = OwnLevel(1e6, step_sd, drift), np.full(300, 1e6)
    with pytest.warns(smcjax.RunWarning, match=r"\['level'\] is near 1e\+06.*float64"):
        smcjax.particle_filter(KEY, model, y, 500)
    # A level that drifts away from the data with no noise does lose its values.
    quiet = warnings.catch_warnings(action="ignore", category=smcjax.CollapseWarning)
    with in_precision("float64"), quiet:
        smcjax.particle_filter(KEY, model, y, 500).check()


@pytest.mark.parametrize(("origin", "step_sd"), [(0.0, 0.01), (1e6, 1.0), (1e6, 0.0)])
def test_steps_that_float32_holds_are_left_in_peace(origin, step_sd):
    assert not smcjax.particle_filter(
        KEY, OwnLevel(origin, step_sd, 0.0), np.full(300, origin), 500
    ).status


def test_data_that_float32_cannot_hold_name_float64():
    with pytest.warns(smcjax.RunWarning, match="too far from zero.*float64"):
        smcjax.particle_filter(KEY, OwnLevel(1e6, 1.0, 0.0), 1e6 + SLOW_WALK[:300], 500)


def test_moments_far_from_zero_keep_their_spread():
    values = (1e6 + RANDOM.standard_normal(10_000)).astype(np.float32)
    sample = smcjax.History(jnp.asarray(values), jnp.full(10_000, -np.log(10_000)), None)
    assert MOMENTS.measure(sample, None).variance == pytest.approx(
        np.float64(values).var(), rel=1e-3
    )

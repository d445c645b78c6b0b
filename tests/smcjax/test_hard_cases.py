"""Inputs that break libraries of this kind, for both samplers and both precisions."""

import functools
import math
from typing import Any

import chex
import jax
import jax.numpy as jnp
import kalman
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from monte_carlo import assert_mean, assert_unbiased
from scipy import stats
from toy_models import DRIFT_SERIES, Drift, Window, repeat

import smcjax

KEY = jax.random.key(0)
SAMPLERS = {
    "filter": smcjax.particle_filter,
    "rejection": functools.partial(smcjax.rejection_control, max_attempts=5_000),
}


@pytest.fixture(params=SAMPLERS)
def sampler(request):
    return SAMPLERS[request.param]


def test_zero_densities_drop_some_particles_or_fail_the_run(sampler, precision):
    survived = sampler(KEY, Window(), [0.0, 0.5, 0.0], 50)
    assert survived.status == smcjax.Status.OK
    assert np.isfinite(survived.log_likelihood)
    assert np.all(np.abs(survived.particles[survived.log_weights > -np.inf]) < 1)

    with pytest.warns(smcjax.RunWarning, match="step 1: all weights are zero"):
        failed = sampler(KEY, Window(), [0.0, 1e6, 0.0], 50)
    assert (failed.log_likelihood, failed.failed_at) == (-np.inf, 1)
    assert failed.status == smcjax.Status.ZERO_WEIGHTS
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(failed))
    with pytest.raises(smcjax.RunError, match="step 1"):
        failed.check()


def test_nan_from_the_model_and_nan_in_the_data_are_told_apart(sampler, precision):
    all_missing = sampler(KEY, Drift(), [np.nan] * 3, 50)
    assert (all_missing.status, all_missing.log_likelihood) == (smcjax.Status.OK, 0)

    for broken, at in ((Drift(noise_sd=-1.0), 2), (Drift(step_sd=np.nan), 1)):
        with pytest.warns(smcjax.RunWarning, match="returned NaN"):
            result = sampler(KEY, broken, [np.nan, np.nan, 1.0], 50)
        assert (result.status, result.failed_at) == (smcjax.Status.MODEL_NAN, at)
        assert np.isnan(result.log_likelihood)


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (Drift().linear(), [np.nan, np.nan, 1.0]),
        (kalman.asymmetric_model(), [[1.0, np.nan], [np.nan, 2.0]]),
    ],
)
def test_missing_observations_give_kalmans_value(model, y, precision):
    draws = repeat(lambda key: smcjax.particle_filter(key, model, y, 20).log_likelihood, 5_000)
    assert_unbiased(draws, kalman.exact(model, y).log_likelihood, within=0.03)


def test_the_gradient_with_a_missing_observation_is_right(precision):
    y, step = [1.0, np.nan, 2.0], 1e-5

    def exact(noise_sd):
        return kalman.exact(Drift(noise_sd=noise_sd).linear(), y).log_likelihood

    def likelihood_ratio(noise_sd, key):
        result = smcjax.particle_filter(key, Drift(noise_sd=noise_sd), y, 20)
        return jnp.exp(result.log_likelihood - at_point)

    # The derivative of the likelihood itself, unlike that of its log, is unbiased at any N.
    at_point, score = exact(1.5), (exact(1.5 + step) - exact(1.5 - step)) / (2 * step)
    assert_mean(
        repeat(lambda key: jax.grad(likelihood_ratio)(1.5, key), 5_000), score, within=0.025
    )


def test_one_observation_and_one_particle(sampler, precision):
    result = sampler(KEY, Drift(), [1.0], 1)
    assert (result.ess.tolist(), result.log_weights.tolist()) == ([1], [0])
    assert np.isfinite(result.log_likelihood)


def test_every_form_of_series_and_key_gives_the_same_result(precision):
    def run(y, key=KEY):
        return smcjax.particle_filter(key, Drift(), y, 50).log_likelihood

    expected = pytest.approx(float(run(jnp.array([1.0, 2.0, 6.0]))), rel=1e-6)
    forms = [[1, 2, 6], (1.0, 2.0, 6.0), np.array([1, 2, 6]), pd.Series([1, 2, 6], index=[7, 3, 5])]
    assert [run(y) for y in forms] == [expected] * 4
    assert run([1.0, 2.0, 6.0], jax.random.PRNGKey(0)) == expected
    with_gap = [[1.0, None, 6.0], pd.Series([1, pd.NA, 6], dtype="Int64")]
    assert [run(y) for y in with_gap] == [run([1.0, np.nan, 6.0])] * 2


@chex.dataclass(frozen=True)
class Forced(Drift):
    forcing: Any = None

    def sample_transition(self, key, x, t):
        return x + self.forcing[t] + jax.random.normal(key)


@chex.dataclass(frozen=True)
class Unsummed(Drift):
    def log_observation(self, y, x, t):
        return norm.logpdf(y, x + jnp.zeros(2))


class Undeclared(smcjax.StateSpaceModel):
    pass


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"y": []}, "T = 0"),
        ({"num_particles": 0}, "num_particles"),
        ({"y": [1.0, np.inf]}, r"y\[1\] is inf"),
        ({"y": ["a"]}, "numbers"),
        ({"model": Forced(forcing=jnp.zeros(5))}, "'forcing' has length 5, but 6 time steps"),
        ({"model": Unsummed()}, "log_observation must give one number"),
        ({"model": Undeclared()}, "not a pytree"),
        ({"model": Drift}, "an instance"),
        ({"key": 0}, "jax.random.key"),
        ({"schedule": 0.5}, "schedule must be"),
        ({"generator": "mersenne"}, "generator must be"),
    ],
)
def test_bad_input_is_named_before_the_run(sampler, changes, cause, precision):
    arguments = {"key": KEY, "model": Drift(), "y": DRIFT_SERIES, "num_particles": 5} | changes
    with pytest.raises(ValueError, match=cause):
        sampler(**arguments)


def test_a_covariate_is_read_at_its_own_time_and_checked_under_jit():
    run = jax.jit(lambda model: smcjax.particle_filter(KEY, model, jnp.full(3, jnp.nan), 2_000))
    assert_mean(run(Forced(forcing=jnp.array([100.0, 1.0, 10.0]))).particles, 11.0, within=0.3)
    with pytest.raises(ValueError, match="forcing"):
        run(Forced(forcing=jnp.zeros(2)))


@pytest.mark.parametrize(
    ("adapter", "method"), [(smcjax.guided, "propose"), (smcjax.auxiliary, "log_look_ahead")]
)
def test_a_missing_method_is_named(adapter, method):
    with pytest.raises(ValueError, match=f"needs {method}, which Drift"):
        adapter(Drift())


def test_a_long_float32_sum_has_no_rounding_to_speak_of():
    y = 6 + 2 * np.random.default_rng(0).standard_normal(100_000)
    result = smcjax.particle_filter(KEY, Drift(), y, 8)
    terms = np.asarray(result.log_likelihood_increments)
    assert terms.dtype == np.float32
    # The Monte Carlo error is above 100; a plain running sum is off by several units.
    assert abs(float(result.log_likelihood) - math.fsum(terms.tolist())) <= 0.02


DRAWS = {
    "poisson": (lambda key: jax.random.poisson(key, 3.0), stats.poisson(3)),
    "gamma": (lambda key: jax.random.gamma(key, 2.0), stats.gamma(2)),
    "binomial": (lambda key: jax.random.binomial(key, 10, 0.3), stats.binom(10, 0.3)),
}


@pytest.mark.parametrize("name", DRAWS)
def test_any_sampler_of_jax_works_with_the_default_options(name, precision):
    draw, law = DRAWS[name]

    @chex.dataclass(frozen=True)
    class Jumps(Drift):
        def sample_transition(self, key, x, t):
            return draw(key).astype(float)

    particles = smcjax.particle_filter(KEY, Jumps(), [np.nan, np.nan], 4_000).particles
    assert_mean(particles, law.mean(), within=0.2)
    assert_mean((particles - law.mean()) ** 2, law.var(), within=0.5)


def test_neighbouring_particles_and_steps_draw_independently():
    for generator in ("philox4x32", "threefry2x32"):
        result = smcjax.particle_filter(
            KEY, Window(), [np.nan] * 3, 50_000, generator=generator, record=smcjax.history()
        )
        noise = np.diff(result.records.particles, axis=0)
        pairs = [noise[0, 1:] * other for other in (noise[0, :-1], noise[1, 1:], noise[1, :-1])]
        assert_mean(np.transpose(pairs), 0.0, within=0.03)


@pytest.mark.parametrize("num_particles", [50, 600])
def test_vmap_of_eight_filters_equals_a_loop(num_particles, precision):
    def run(key, offset):
        result = smcjax.particle_filter(key, Drift(offset=offset), DRIFT_SERIES, num_particles)
        return result.log_likelihood, result.resampled

    members = jax.random.split(KEY, 8), jnp.linspace(1.0, 5.0, 8)
    log_likelihoods, resampled = jax.vmap(run)(*members)
    looped = [run(*member) for member in zip(*members, strict=True)]
    np.testing.assert_allclose(log_likelihoods, [value for value, _ in looped], rtol=1e-5)
    np.testing.assert_array_equal(resampled, [steps for _, steps in looped])
    assert len(np.unique(resampled, axis=0)) > 1

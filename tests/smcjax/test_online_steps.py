"""A step from Python has the guarantees of a whole run."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from toy_models import Drift

import smcjax
from smcjax.models import BlindDeconvolution, LinearGaussian
from smcjax.models.deconvolution import Equalizer, deconvolve, pam

KEY = jax.random.key(0)


@smcjax.pytree
class Boxed(smcjax.StateSpaceModel):
    """A random walk that is seen to within 1."""

    def sample_initial(self, key):
        return jax.random.normal(key)

    def sample_transition(self, key, x, t):
        return x + 0.3 * jax.random.normal(key)

    def log_observation(self, y, x, t):
        return jnp.where(abs(y - x) < 1, -jnp.log(2.0), -jnp.inf)


FILTER = smcjax.ParticleFilter.of(Boxed(), 200, record=smcjax.moments())
LOCAL = smcjax.LocalMonteCarlo.of(
    Boxed(), 200, method=smcjax.local_importance(), record=smcjax.moments()
)


@pytest.mark.parametrize("sampler", [FILTER, pytest.param(LOCAL, marks=pytest.mark.slow)])
def test_a_failed_filter_warns_once_and_gives_nothing_plausible(sampler):
    sound, _ = sampler.step(sampler.init(KEY), 0.0)
    with pytest.warns(smcjax.RunWarning, match=r"failed at step 1.*step\(state, None\)") as said:
        dead, at_once = sampler.step(sound, 1e6)
    assert [warning.filename for warning in said] == [__file__]
    dead, later = sampler.step(dead, 0.1)
    assert np.isnan([*at_once.record, *later.record]).all() and np.isnan(dead.log_weights).all()
    assert later.log_likelihood_increment == dead.log_likelihood == -np.inf


def test_a_long_run_warns_one_step_late_and_once():
    sampler = smcjax.ParticleFilter.of(Boxed(), 200, record=smcjax.moments())
    state = sampler.init(KEY)
    for _ in range(300):
        state, _ = sampler.step(state, 0.0)
    state, info = sampler.step(state, 1e6)
    assert np.isnan(info.record.mean)
    with pytest.warns(smcjax.RunWarning, match="failed at step 300") as said:
        state, _ = sampler.step(state, 0.0)
    assert [warning.filename for warning in said] == [__file__]
    sampler.step(sampler.step(state, 0.0)[0], 0.0)


def test_data_far_from_zero_warn_after_missing_rows_too():
    sampler = smcjax.ParticleFilter.of(Drift(offset=5e8, step_sd=1e9, noise_sd=1e10), 50)
    state = sampler.init(KEY)
    for y in [np.nan] * 5 + [1e9 + 1, 1e9 + 3, 1e9 + 2]:
        state, _ = sampler.step(state, y)
    with pytest.warns(smcjax.RunWarning, match="too far from zero"):
        sampler.step(state, 1e9 + 4)


def test_a_skipped_reading_is_a_missing_one():
    state = FILTER.init(KEY)
    for y in [None, 0.0, None, 0.4]:
        state, info = FILTER.step(state, y)
    whole = FILTER.run(KEY, [np.nan, 0.0, np.nan, 0.4])
    np.testing.assert_allclose(state.log_likelihood, whole.log_likelihood, rtol=1e-5)
    np.testing.assert_allclose(info.record.mean, whole.records.mean[-1], rtol=1e-4)


@pytest.mark.slow
def test_none_takes_the_shape_of_the_models_observation():
    model = LinearGaussian(
        transition_matrix=0.5,
        transition_covariance=1.0,
        observation_matrix=np.ones((2, 1)),
        observation_covariance=np.eye(2),
        initial_mean=0.0,
        initial_covariance=1.0,
    )
    sampler = smcjax.ParticleFilter.of(model, 50)
    state, _ = sampler.step(sampler.init(KEY), None)
    state, _ = jax.jit(sampler.step)(state, None)
    assert state.seen == 2 and state.log_likelihood == 0


def test_a_collapse_warns_once_and_the_state_before_it_goes_on():
    sampler = smcjax.ParticleFilter.of(Drift(), 200)
    sound, _ = sampler.step(sampler.init(KEY), 1.0)
    with pytest.warns(smcjax.CollapseWarning, match=r"at step 1.*outlier.*step\(state, None\)"):
        collapsed, _ = sampler.step(sound, 600.0)
    assert sampler.step(collapsed, 600.0)[0].collapsed_at == 1
    assert not sampler.step(sampler.step(sound, None)[0], 5.0)[0].collapsed


@pytest.mark.slow
def test_rejection_control_warns_at_the_step_that_fails():
    options = {"schedule": smcjax.every(1), "max_attempts": 1000, "record": smcjax.moments()}
    sampler = smcjax.RejectionControl.of(Boxed(), [0.0, 1e6, 0.0], 50, **options)
    state, _ = sampler.step(sampler.init(KEY))
    with pytest.warns(smcjax.RunWarning, match="failed at step 1.*NaN in y"):
        state, _ = sampler.step(state)
    assert np.isnan(sampler.step(state)[1].record.mean)
    assert "_kept" not in vars(pickle.loads(pickle.dumps(sampler)))


def test_an_equalizer_decides_nothing_once_it_has_failed():
    model = BlindDeconvolution(alphabet=[0, 1, 3], order=1, noise_variance=0.01, delay=1)
    sent, y = model.simulate(KEY, [1.0, 0.5], 30)
    equalizer = Equalizer.of(model, 300)
    state = equalizer.init(KEY)
    for sample in y.tolist()[:20]:
        state, _ = equalizer.step(state, sample)
    with pytest.warns(smcjax.RunWarning, match=r"failed at step 20.*step\(state, None\)"):
        dead, _ = equalizer.step(state, 1e30)
    dead, decision = equalizer.step(dead, 1.0)
    assert all(np.isnan(x).all() for x in (*decision, *equalizer.flush(dead)))
    assert np.isnan(equalizer.channel(dead).mean).all()

    skipped, _ = equalizer.step(state, None)
    with pytest.warns(smcjax.CollapseWarning, match="at step 21.*however sure"):
        assert equalizer.step(skipped, 300.0)[0].filter.ess > 50  # no stream explains it
    for sample in y.tolist()[21:]:
        skipped, decision = equalizer.step(skipped, sample)
    assert decision.map == sent[-2]
    with pytest.raises(ValueError, match="not finite"):
        equalizer.step(state, np.inf)
    assert set(vars(pickle.loads(pickle.dumps(equalizer)))) == {"model", "filter"}


@pytest.mark.slow
def test_streams_that_have_lost_the_true_symbols_always_warn():
    model = BlindDeconvolution(alphabet=pam(4), order=2, noise_variance=0.01)
    equalizer, outcomes = Equalizer.of(model, 300), []
    for key in jax.random.split(KEY, 10):
        sent, y = model.simulate(jax.random.fold_in(key, 1), [1.0, 0.6, -0.3], 100)
        with warnings.catch_warnings(record=True, action="always") as said:
            state = equalizer.init(key)
            for sample in y.tolist():
                state, _ = equalizer.step(state, sample)
            restored = deconvolve(key, model, y, 300)
        assert state.filter.collapsed == restored.run.collapsed
        errors = min(np.mean(restored.final.map != sign * sent) for sign in (1, -1))
        outcomes.append((float(errors), len(said)))
    assert {count for errors, count in outcomes if errors > 0.1} == {2}
    # A run that is right may still have passed through a few streams, and then says so.
    assert (0.0, 0) in outcomes

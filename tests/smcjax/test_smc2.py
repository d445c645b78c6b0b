"""SMC² against Kalman filters on a grid of parameters."""

import jax
import numpy as np
import pytest
from evidence import assert_evidence, repeated
from monte_carlo import assert_estimate, assert_mean, assert_unbiased
from parameter_grid import PRIOR, SERIES, build, exact
from resuming import assert_resumes

import smcjax
from smcjax import SMC2, priors, smc2

KEY = jax.random.key(0)
# Filters this small are noisy enough to grow within eight observations.
SIZES = {"num_state_particles": 1, "max_state_particles": 4}
ONE_SIZE = {"num_state_particles": 16, "max_state_particles": 16}


def run(key, y=SERIES, **options):
    return smc2(key, build, PRIOR, y, 500, **SIZES, **options)


@pytest.mark.slow
def test_every_step_is_exact_while_the_filters_grow():
    results, truth = repeated(run, 160), exact()
    assert (results.num_state_particles[:, 0] == 1).all()
    assert (results.num_state_particles[:, -1] == 4).all()
    assert_evidence(results, truth.log_evidence[-1], within=0.05)
    assert_unbiased(results.running_log_evidence, truth.log_evidence, within=0.05)
    assert_mean(results.parameter_moments.mean["phi"], truth.phi, within=0.03)
    assert_mean(results.parameter_moments.mean["noise"], truth.noise, within=0.03)
    assert_mean(results.state_moments.mean, truth.state_means, within=0.05)
    assert_mean(results.state_moments.variance, truth.state_variances, within=0.05)
    weights = np.exp(results.log_weights)
    assert_mean((weights * results.particles["phi"]).sum(axis=1), truth.phi[-1], within=0.03)
    assert_mean((weights * results.states).sum(axis=1), truth.state_means[-1], within=0.05)
    each = (jax.tree.map(lambda leaf, i=i: leaf[i], results) for i in range(len(weights)))
    futures = [smcjax.forecast(jax.random.key(i), build, one, 1) for i, one in enumerate(each)]
    assert_mean([future.observations.mean() for future in futures], truth.next_mean, within=0.08)


@pytest.mark.parametrize(
    "arguments",
    [
        lambda a: (lambda params: build(params | {"noise": a}), PRIOR, SERIES),
        lambda a: (build, PRIOR | {"noise": priors.Exponential(a)}, SERIES),
        lambda a: (build, PRIOR, a * SERIES),
    ],
    ids=["closure", "prior", "data"],
)
def test_a_gradient_is_refused(arguments):
    with pytest.raises(ValueError, match="smc2 cannot be differentiated"):
        jax.grad(lambda a: smc2(KEY, *arguments(a), 300).log_evidence)(1.0)


@pytest.mark.slow
def test_it_warns_where_float32_holds_neither_the_states_nor_a_parameter():
    @smcjax.pytree
    class Level(smcjax.StateSpaceModel):
        first: float

        def sample_initial(self, key):
            return self.first + 0.01 * jax.random.normal(key)

        def sample_transition(self, key, x, t):
            return x + 0.08 * jax.random.normal(key)

        def log_observation(self, y, x, t):
            return jax.scipy.stats.norm.logpdf(y, x, 0.3)

    with pytest.warns(smcjax.RunWarning) as caught:
        smc2(KEY, Level, priors.Normal(3e6, 4.0), np.full(60, 3e6), 300, **ONE_SIZE)
    messages = " ".join(str(warning.message) for warning in caught)
    assert "float32 cannot hold this Level" in messages
    assert "fix params more closely than float32" in messages

    def stop(done, total):
        raise AssertionError("the run began before the warning")

    with pytest.raises(smcjax.RunWarning, match="float32 cannot hold this Level"):
        smc2(KEY, Level, priors.Normal(3e6, 4.0), np.full(60, 3e6), 300, **ONE_SIZE, progress=stop)

    online = SMC2.of(Level, priors.Normal(3e6, 4.0), 300, **ONE_SIZE)
    state = online.init(KEY, 64)
    with pytest.warns(smcjax.RunWarning) as caught:
        for _ in range(64):
            state, _ = online.step(state, 3e6 + 0.1)
    messages = " ".join(str(warning.message) for warning in caught)
    assert "float32 cannot hold this Level" in messages and "y is too far from zero" in messages


@pytest.mark.slow
def test_an_online_step_warns_of_a_failure_or_of_short_chains_and_a_reading_can_be_skipped():
    online = SMC2.of(build, PRIOR, 256, **ONE_SIZE)
    before, first = online.step(online.init(KEY, 40), 0.9)
    with pytest.warns(smcjax.RunWarning, match="failed at step 1.*pass None"):
        failed, _ = online.step(before, 1e30)
    _, update = online.step(failed, 1.0)
    assert np.isnan(update.state_moments.mean) and update.running_log_evidence == -np.inf
    _, update = online.step(before, None)
    np.testing.assert_allclose(update.running_log_evidence, first.running_log_evidence, atol=1e-5)
    short = SMC2.of(build, PRIOR, 256, **ONE_SIZE, max_chain_length=16)
    with pytest.warns(smcjax.RunWarning, match="did not mix at step") as caught:
        for value in 1e4, -3.0, 1e6, 2.0:
            before, _ = short.step(before, value)
    assert sum("did not mix" in str(warning.message) for warning in caught) == 1


def test_an_impossible_observation_fails_the_run_and_leaves_no_nan():
    with pytest.warns(smcjax.RunWarning, match="failed at step 4: all weights are zero"):
        result = run(KEY, np.where(np.arange(8) == 4, 1e30, SERIES))
    assert result.log_evidence == -np.inf
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(result))


def test_chains_that_are_cut_short_give_no_error_bar():
    with pytest.warns(smcjax.RunWarning, match="aise max_state_particles"):
        assert run(KEY, max_chain_length=16).log_evidence_error == np.inf


def test_a_result_prints_and_plots():
    from smcjax.experiments import plot, to_dataframe

    result = run(KEY)
    assert "1, then 4 particles each" in repr(result)
    assert len(plot(result, SERIES).axes) == 6
    assert to_dataframe(result)["log_evidence"].iloc[-1] == result.log_evidence


def test_bad_input_is_refused():
    def level(variance):
        return smcjax.models.local_level(variance, 1.0)

    with pytest.raises(ValueError, match="num_particles must be an integer of at least 2, got 1"):
        smc2(KEY, build, PRIOR, SERIES, 1)
    with pytest.raises(ValueError, match="max_state_particles must be an integer of at least 128"):
        smc2(KEY, build, PRIOR, SERIES, 100, max_state_particles=50)
    with pytest.raises(ValueError, match=r"y must have shape \(T, 1\)"):
        smc2(KEY, level, priors.Exponential(1), np.ones((3, 2)), 9)


@pytest.mark.slow
def test_the_paths_of_a_gpu_resume_and_agree_with_online_steps_on_a_cpu(monkeypatch):
    y = np.tile(SERIES, 5)
    online = SMC2.of(build, PRIOR, 256, **ONE_SIZE)
    state = online.init(KEY, len(y))
    for value in y:
        state, update = online.step(state, value)
    with pytest.raises(ValueError, match="full at 40 observations"):
        online.step(state, 0.0)
    stepped = online.result(state)
    assert update.running_log_evidence == stepped.log_evidence

    monkeypatch.setenv("SMCJAX_PATHS", "gpu")
    jax.clear_caches()
    whole = assert_resumes(lambda **options: smc2(KEY, build, PRIOR, y, 256, **ONE_SIZE, **options))
    jax.clear_caches()
    # Rounding may change one resampling, and the runs then part.
    np.testing.assert_allclose(whole.ess[:4], stepped.ess[:4], rtol=1e-3)
    truth = exact(series=y)
    for result in whole, stepped:
        error = result.log_evidence_error
        assert_estimate(result.log_evidence, truth.log_evidence[-1], error, within=1.5)

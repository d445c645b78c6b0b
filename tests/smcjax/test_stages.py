"""The filter's public stages, fresh randomness, control inputs and the small protocols."""

import re

import jax
import jax.numpy as jnp
import kalman
import numpy as np
import pytest
from jax.scipy.stats import norm
from monte_carlo import assert_mean, assert_unbiased
from project import ROOT
from toy_models import DRIFT_SERIES, Drift, repeat

import smcjax

KEY, Y = jax.random.key(0), np.array(DRIFT_SERIES)
EXACT = kalman.exact(Drift().linear(), Y)


def test_the_manuals_conditional_smc_has_the_law_of_the_kalman_smoother():
    page = (ROOT / "docs" / "adding-an-algorithm.md").read_text(encoding="utf-8")
    section = page.partition("### Conditional SMC")[2]
    code, names = re.search(r"```python\n(.*?)```", section, re.DOTALL)[1], {}
    exec(code, names)
    model = kalman.asymmetric_model()
    exact = kalman.exact(model, kalman.SERIES)

    def chain(key):
        def sweep(path, key):
            return names["conditional_smc"](key, model, kalman.SERIES, path, 3), None

        return jax.lax.scan(sweep, jnp.full((6, 2), 3.0), jax.random.split(key, 60))[0]

    # Three particles are far too few for an ordinary smoother, so only invariance can pass this.
    errors = np.asarray(repeat(chain, 3000)) - exact.smoothed_means
    assert_mean(errors, 0.0, within=0.1)
    assert_mean(np.einsum("nti,ntj->ntij", errors, errors), exact.smoothed_covariances, within=0.15)


def test_the_stages_compose_to_the_step():
    online = smcjax.ParticleFilter.of(Drift(), 20, schedule=smcjax.every(1))
    state, _ = online.step(online.init(KEY), Y[0])

    @jax.jit
    def by_hand(state, y):
        return online.update(state, online.mutate(state, online.select(state, y), y))

    ours, theirs = map(jax.tree.leaves, (by_hand(state, Y[1]), online.step(state, Y[1])))
    for one, other in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-6)


def test_a_selection_by_other_odds_and_given_keys_keep_the_likelihood_unbiased():
    def select(sampler, state, y):
        log_odds = state.log_weights + norm.logpdf(y, 0.5 * state.particles + 3, 4.0)
        return state.offspring(smcjax.resample(state.key, log_odds), log_odds)

    def mutate(sampler, state, population, y):
        keys = jax.random.split(jax.random.fold_in(state.key, 1), sampler.num_particles)
        return sampler.mutate(state, population, y, keys)

    sampler = smcjax.ParticleFilter.of(Drift(), 30, select=select, mutate=mutate)
    results = repeat(lambda key: sampler.run(key, Y), 3000)
    assert_unbiased(results.log_likelihood, EXACT.log_likelihood, within=0.03)
    assert not results.unbiased
    vouched = smcjax.ParticleFilter.of(Drift(), 30, select=select, unbiased=True)
    assert jax.eval_shape(lambda: vouched.run(KEY, Y)).unbiased


def test_a_wrong_stage_is_refused():
    def run(model, select):
        jax.eval_shape(lambda: smcjax.ParticleFilter.of(model, 3, select=select).run(KEY, Y))

    with pytest.raises(ValueError, match=r"select must return a smcjax\.Population"):
        run(Drift(), lambda sampler, state, y: jnp.arange(3))
    with pytest.raises(ValueError, match="integers of shape"):
        run(Drift(), lambda sampler, state, y: state.offspring(jnp.arange(2)))
    with pytest.raises(ValueError, match="without guided"):
        pin = lambda sampler, state, y: state.offspring(jnp.arange(3), pinned=jnp.ones(1))  # noqa: E731
        run(smcjax.guided(Drift().linear()), pin)


def test_copies_of_a_state_diverge_only_when_reseeded():
    online = smcjax.ParticleFilter.of(Drift(), 20, schedule=smcjax.every(1))
    state, _ = online.step(online.init(KEY), Y[0])
    same, again, fresh = (
        online.step(s, Y[1])[0] for s in (state, state, state.reseed(jax.random.key(1)))
    )
    np.testing.assert_array_equal(same.particles, again.particles)
    assert not np.any(same.particles == fresh.particles)


@smcjax.pytree
class Cart(smcjax.StateSpaceModel):
    thrust: jax.Array

    def sample_initial(self, key):
        return 0.0

    def sample_transition(self, key, x, t):
        TRACES.append(t)
        return x + (self.thrust[t] if jnp.ndim(self.thrust) else self.thrust)

    def log_observation(self, y, x, t):
        return norm.logpdf(y, x)


TRACES = []


def test_a_control_input_reaches_the_model_without_compiling_again():
    online = smcjax.ParticleFilter.of(smcjax.with_moves(Cart(0.0), lambda key, x, t: x), 2)
    state, _ = online.step(online.init(KEY), 0.0, control={"thrust": 9.0})
    TRACES.clear()
    for thrust in (1.0, 2.0, 4.0):
        state, _ = online.step(state, 0.0, control={"thrust": thrust})
    assert (state.particles.tolist(), TRACES) == ([7.0, 7.0], [])
    with pytest.raises(ValueError, match=r"fields of Cart, which has thrust; got \['push'\]"):
        online.step(state, 0.0, control={"push": 1.0})


@pytest.mark.parametrize("length", [3, 5000])
def test_online_steps_end_with_the_covariate(length):
    online = smcjax.ParticleFilter.of(Cart(jnp.zeros(length)), 2)
    state = online.init(KEY, smcjax.WeightedStreams(jnp.zeros(2), jnp.zeros(2), length - 2))
    traced, _ = jax.lax.scan(online.step, state, jnp.zeros(5))
    assert (traced.status, traced.failed_at) == (smcjax.Status.OUT_OF_DATA, length)
    state = online.step(online.step(state, 0.0)[0], 0.0)[0].check()
    with pytest.raises(
        ValueError, match=f"'thrust' has length {length}, but {length + 1} time steps"
    ):
        online.step(state, 0.0)


def test_rejection_control_ends_with_its_series_under_a_trace():
    sampler = smcjax.RejectionControl.of(Drift(), Y[:2], 4)
    state, _ = jax.lax.scan(lambda state, _: sampler.step(state), sampler.init(KEY), length=4)
    assert (state.status, state.failed_at) == (smcjax.Status.OUT_OF_DATA, 2)


def test_plain_classes_serve_as_schedules_thresholds_and_records():
    class AfterTwo(smcjax.Schedule):
        adaptive = False

        def due(self, seen, ess_share, fired):
            return seen == 2

    class Low(smcjax.Threshold):
        adaptive = False

        def log_value(self, log_weights, t, fired):
            return jnp.array(-9.0)

    class Largest(smcjax.Record):
        def measure(self, sample, memory):
            return sample.particles.max()

    options = {"schedule": AfterTwo(), "threshold": Low(), "record": {"top": Largest()}}
    result = smcjax.rejection_control(KEY, Drift(), Y, 200, **options)
    assert result.log_thresholds[1] == -9 and np.flatnonzero(result.checkpoints).tolist() == [1]
    assert result.records["top"][-1] == result.particles.max()
    assert result.unbiased


def test_a_result_says_whether_its_likelihood_is_unbiased():
    def unbiased(sampler, **options):
        return jax.eval_shape(lambda: sampler(KEY, Drift(), Y, 9, **options)).unbiased

    assert unbiased(smcjax.particle_filter)
    assert not unbiased(smcjax.particle_filter, truncation=smcjax.truncate())
    assert not unbiased(smcjax.rejection_control)
    assert unbiased(smcjax.rejection_control, partial=True, pilot=True)


def test_any_stack_of_wrappers_unwraps_and_keeps_the_look_ahead():
    model = Drift().linear()
    moved = smcjax.with_moves(smcjax.auxiliary(smcjax.guided(model)), lambda key, x, t: x)
    assert smcjax.unwrap(moved) is model
    result = smcjax.particle_filter(KEY, moved, Y, 50, schedule=smcjax.every(1))
    np.testing.assert_allclose(result.ess, 50, rtol=1e-4)  # fully adapted
    assert smcjax.forecast(KEY, moved, result, 2).observations.shape == (2, 50, 1)
    with pytest.raises(ValueError, match="without with_moves"):
        smcjax.smooth(KEY, moved, Y, 50)


def test_results_and_states_print_in_a_few_lines():
    online = smcjax.ParticleFilter.of(Drift(), 20, schedule=smcjax.every(1))
    control = smcjax.RejectionControl.of(Drift(), Y[:2], 4)
    sample = smcjax.importance_estimate(jnp.linspace(0, 1, 100), jnp.zeros(100))
    shown = [online, online.init(KEY), control, control.init(KEY), sample]
    shown.append(smcjax.models.kalman_filter(Drift().linear(), Y))
    shown.append(smcjax.simulate(KEY, Drift(), 50))
    for value in shown:
        assert repr(value).startswith(type(value).__name__) and len(repr(value)) < 300
        assert "leaves" not in repr(value) and "<b>" in value._repr_html_()
    assert repr(jax.eval_shape(online.init, KEY)) == "FilterState(traced)"

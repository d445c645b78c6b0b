"""A failed run names its cause, and no other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import smcjax
from smcjax import Flow
from smcjax.models import ConditionallyLinear, local_level

KEY = jax.random.key(0)


@smcjax.pytree
class Pair(smcjax.StateSpaceModel):
    step_sd: float = 0.1
    noise_sd: float = 1.0
    push: tuple = (0.0,) * 5

    def sample_initial(self, key):
        return {"level": jax.random.normal(key, (2,))}

    def sample_transition(self, key, x, t):
        noise = jnp.sqrt(self.step_sd) * jax.random.normal(key, (2,))
        return {"level": x["level"] + noise + jnp.asarray(self.push)[t]}

    def log_observation(self, y, x, t):
        return jnp.sum(-jnp.log(self.noise_sd) + norm.logpdf((y - x["level"]) / self.noise_sd))

    def sample_observation(self, key, x, t):
        return x["level"] + self.noise_sd * jax.random.normal(key, (2,))


@smcjax.pytree
class SIR(smcjax.CompartmentModel):
    grid: smcjax.TimeGrid
    recovery: float = 0.3
    culled: float = 0.0
    infected: float = 50.0

    def sample_start(self, key):
        return {"S": 1000 - self.infected, "I": self.infected}

    def flows(self, x, step):
        caution = 1 + x["cases"] / 1000
        return [
            Flow("S", "I", 0.3 * x["I"] / 1000 / caution, counter="cases"),
            Flow("I", None, self.recovery),
        ]

    def sample_step(self, key, x, step):
        x = super().sample_step(key, x, step)
        return x | {"S": x["S"] - self.culled}

    def log_observation(self, y, x, t):
        return smcjax.stats.poisson_logpmf(y, x["cases"])

    def sample_observation(self, key, x, t):
        return smcjax.random.poisson(key, x["cases"])


@smcjax.pytree
class Boxed(smcjax.StateSpaceModel):
    def sample_initial(self, key):
        return 5 + jax.random.normal(key)

    def sample_transition(self, key, x, t):
        return 5 + jax.random.normal(key)

    def log_observation(self, y, x, t):
        return jnp.where(abs(y - x) < 1, 0.0, -jnp.inf)

    def sample_observation(self, key, x, t):
        return jnp.where(t % 2, jnp.nan, x)


def sir(start=0, **fields):
    return SIR(smcjax.time_grid([1, 2, 3, 4], start=start, num_steps=2), **fields)


def failure(model, y):
    with pytest.warns(smcjax.RunWarning) as caught:
        result = smcjax.particle_filter(KEY, model, np.array(y, float), 200)
    with pytest.raises(smcjax.RunError) as raised:
        result.check()
    assert str(raised.value) == str(caught[0].message)
    return str(raised.value)


def with_gap():
    y = np.zeros((5, 2))
    y[1], y[3, 1] = np.nan, np.nan
    return y


def test_a_missing_cell_is_named():
    assert "y[3, 1] is NaN" in failure(Pair(), with_gap())


def test_a_bad_field_is_named_with_the_method_and_the_row():
    y = np.zeros((5, 2))
    message = failure(Pair(step_sd=-1.0), y)
    assert "sample_transition returned NaN in x['level'][0] at row 1" in message
    assert "Pair.step_sd is negative" in message
    assert "log_observation returned NaN at row 0" in failure(Pair(noise_sd=-1.0), y)
    assert "Pair.push[2] is nan" in failure(Pair(push=(0.0, -1.0, np.nan, 0.0, 0.0)), y)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "y", "words"),
    [
        (sir(), [14, 10.5, 14, 14], "y[1] is 10.5, but the model observes a count"),
        (sir(), [14, 14, -3, 14], "y[2] is -3, but the model observes a count"),
        (sir(), [14, 14, -999, 14], "cannot be negative"),
        (sir(start=None), [14] * 4, "counter x['cases'] is 0 at y[0]"),
        (sir(recovery=-0.1), [14] * 4, "flow from 'I' to None has rate = -0.1"),
        (sir(culled=400.0), [9] * 4, "more was removed than it holds"),
        (sir(infected=1200.0), [14] * 4, "sample_start gives x['S'] = -200"),
    ],
)
def test_the_faults_of_count_models_are_named(model, y, words):
    message = failure(model, y)
    assert words in message
    assert "outlier" not in message
    assert "negative scale" not in message


@pytest.mark.parametrize("value", [-5.0, 30.5])
def test_an_outlier_is_not_taken_for_a_bad_count(value):
    assert "outlier" in failure(Boxed(), [5, value, 5])


@pytest.mark.slow
def test_a_simulation_warns_of_nan_unless_it_is_a_missing_observation():
    with pytest.warns(smcjax.RunWarning, match=r"x\['level'\]\[0\] at step 1.*step_sd is negative"):
        smcjax.simulate(KEY, Pair(step_sd=-1.0), 5)
    assert np.isnan(smcjax.simulate(KEY, Boxed(), 4).observations[1])


@pytest.mark.slow
def test_every_kind_of_call_gives_the_cause():
    y, build, prior = with_gap(), lambda sd: Pair(noise_sd=sd), smcjax.priors.Exponential(1.0)
    units = smcjax.panel({"a": np.zeros((5, 2)), "b": y})
    for call, words in [
        (lambda: smcjax.log_likelihood(KEY, Pair(), y, 50), ""),
        (lambda: smcjax.log_likelihood(KEY, Pair(), units, 50), "in series b, "),
        (lambda: smcjax.rejection_control(KEY, Pair(), y, 50), ""),
        (lambda: smcjax.pmmh(KEY, build, prior, 1.0, y, 50, 10, num_warmup=2), ""),
    ]:
        with pytest.warns(smcjax.RunWarning, match=words + r"y\[3, 1\] is NaN"):
            call()


def test_a_layout_that_the_model_cannot_read_is_named():
    with pytest.raises(ValueError, match="transposed"):
        smcjax.particle_filter(KEY, Pair(), np.zeros((2, 5)), 200)
    with pytest.raises(ValueError, match="ravel"):
        smcjax.particle_filter(KEY, Boxed(), np.zeros((5, 1)), 200)


def test_flows_that_read_an_unknown_name_are_refused():
    @smcjax.pytree
    class Misspelt(SIR):
        def flows(self, x, step):
            return [Flow("S", "I", x["case"], counter="cases")]

    with pytest.raises(ValueError, match=r"flows reads x\['case'\]"):
        smcjax.simulate(KEY, Misspelt(sir().grid), 2)


def test_an_absurd_count_is_too_large():
    for count in 10**12, 1e12:
        with pytest.raises(ValueError, match=r"num_particles = .* is too large"):
            smcjax.temper(KEY, smcjax.priors.Exponential(1.0), lambda x: -x, count)


def test_a_mixture_of_kalman_filters_is_told_how_to_smooth_and_forecast():
    @smcjax.pytree
    class Steady(ConditionallyLinear):
        def sample_initial_latent(self, key):
            return 0

        def sample_latent(self, key, latent, t):
            return latent

        def given(self, latent, t):
            return local_level(1.0, 1.0, 0.0, 1.0)

    model = Steady()
    laws = smcjax.WeightedStreams(jax.vmap(model.collapsed().init)(KEY[None]), jnp.zeros(1))
    with pytest.raises(ValueError, match=r"model\.smooth"):
        smcjax.smooth(KEY, model.collapsed(), [1.0], 10)
    for given in model, model.collapsed():
        with pytest.raises(ValueError, match="with_states"):
            smcjax.forecast(KEY, given, laws, 2)


def test_diagnostics_work_inside_a_batch():
    draws = np.random.default_rng(0).normal(size=(3, 2, 50)).astype(np.float32)
    found = smcjax.batch(smcjax.r_hat, draws)
    np.testing.assert_allclose(found, [smcjax.r_hat(chains) for chains in draws], rtol=1e-6)


def test_a_forecast_that_float32_rounds_away_warns():
    model = local_level(1.0, 1.0, 1e9, 1.0)
    start = smcjax.WeightedStreams(jnp.full((50, 1), 1e9), jnp.zeros(50), 1)
    with pytest.warns(smcjax.RunWarning, match="float32 cannot hold this forecast"):
        smcjax.forecast(KEY, model, start, 2)


def test_healthy_calls_make_no_nan_for_jax_to_find():
    with jax.debug_nans(True):
        y = smcjax.simulate(KEY, Pair(), 3).observations
        result = smcjax.particle_filter(KEY, Pair(), y, 200)
        assert np.isfinite(smcjax.forecast(KEY, Pair(), result, 2).interval()).all()

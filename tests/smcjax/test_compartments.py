"""Sub-step simulators and compartment models, against laws that are known exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from monte_carlo import assert_mean, assert_unbiased

import smcjax
from smcjax import CompartmentModel, Flow, SubstepModel

KEY = jax.random.key(0)
TIMES = [0.5, 0.7, 2.0]
GRID = smcjax.time_grid(TIMES, start=0.0, max_step=0.3)


def paths(model, count=20_000):
    length = len(model.grid.times)

    def path(key):
        def advance(x, inputs):
            x = model.sample_transition(inputs[0], x, inputs[1])
            return x, x

        keys = jax.random.split(key, length)
        first = model.sample_initial(keys[0])
        later = jax.lax.scan(advance, first, (keys[1:], jnp.arange(1, length)))[1]
        return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, later)

    return jax.device_get(jax.jit(jax.vmap(path))(jax.random.split(KEY, count)))


@smcjax.pytree
class Clock(SubstepModel):
    """Totals of the time, of a covariate, and of Poisson events since the last observation."""

    grid: smcjax.TimeGrid

    def sample_start(self, key):
        return {"age": 0, "rain": 0, "events": 0}

    def sample_step(self, key, x, step):
        return {
            "age": x["age"] + step.size,
            "rain": x["rain"] + step.size * step.covariates,
            "events": x["events"] + jax.random.poisson(key, 5 * step.size),
        }

    def reset_accumulators(self, x):
        return x | {"events": 0}


def test_a_simulator_steps_through_irregular_times_with_accumulators_and_held_covariates():
    grid = smcjax.time_grid(
        TIMES,
        start=0.0,
        max_step=0.1,
        covariates=[1.0, 10.0, 100.0],
        covariate_times=[0.0, 0.6, 1.3],
        interpolation="constant",
    )
    x = paths(Clock(grid))
    np.testing.assert_allclose(x["age"][0], TIMES, rtol=1e-6)
    np.testing.assert_allclose(x["rain"][0], [0.5, 1.6, 77.6], rtol=1e-6)
    assert x["events"].dtype == jnp.int32
    expected = 5 * np.diff(TIMES, prepend=0)
    assert_mean(x["events"], expected, within=0.3)
    assert_mean((x["events"] - expected) ** 2, expected, within=1)


def test_the_start_time_may_be_a_parameter():
    grid = smcjax.time_grid(TIMES, start=0.0, max_step=0.1, covariates=lambda time: time)

    @jax.jit
    @jax.vmap
    @jax.value_and_grad
    def age(start):
        return Clock(grid.starting_at(start)).sample_initial(KEY)["age"]

    values, slopes = age(jnp.array([0.0, 0.23, 0.47, 0.5, -0.1, 0.6]))
    np.testing.assert_allclose(values, [0.5, 0.27, 0.03, 0, np.nan, np.nan], atol=1e-6)
    np.testing.assert_allclose(slopes[1:3], -1)
    assert grid.starting_at(0.23).start_covariates == pytest.approx(0.2)
    with pytest.raises(ValueError, match="earlier start"):
        grid.starting_at(-0.1)


@smcjax.pytree
class Declared(CompartmentModel):
    grid: smcjax.TimeGrid
    start: dict
    routes: object = smcjax.static()

    def sample_start(self, key):
        return self.start

    def flows(self, x, step):
        return self.routes(x)

    def log_observation(self, y, x, t):
        return smcjax.stats.binomial_logpmf(y, x["cases"], 0.5)


def competing(x):
    return [
        Flow("A", "B", jnp.array([0.6, 0.0]), counter="cases"),
        Flow(None, "C", 3.0),
        Flow("A", None, 0.2),
    ]


def test_flows_compete_and_counters_restart():
    start = {"A": np.array([200.4, 30]), "B": np.zeros(2), "C": np.zeros(2)}
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        x = paths(Declared(GRID, start, competing))
    staying = np.exp(-np.outer(TIMES, [0.8, 0.2]))
    assert_mean(x["A"], [200, 30] * staying, within=0.8)
    assert_mean((x["A"] - [200, 30] * staying) ** 2, [200, 30] * staying * (1 - staying), within=8)
    assert_mean(x["B"][..., 0], 150 * (1 - staying[:, 0]), within=0.8)
    assert_mean(x["C"], 3 * np.array(TIMES)[:, None], within=0.3)
    assert not x["B"][..., 1].any()
    np.testing.assert_array_equal(x["cases"].cumsum(axis=1), x["B"])


@pytest.mark.slow
def test_gamma_white_noise_gives_the_same_law_at_any_step():
    """Each individual stays with probability exp(-rate Γ), where Γ is a gamma process."""
    model = Declared(GRID, {"A": 100}, lambda x: [Flow("A", None, 0.8, noise=0.5)])
    once, twice = ((1 + k * 0.8 * 0.25) ** (-np.array(TIMES) / 0.25) for k in (1, 2))
    left = paths(model)["A"]
    assert_mean(left, 100 * once, within=2)
    assert_mean(left * (left - 1), 100 * 99 * twice, within=200)


@pytest.mark.slow
def test_a_small_flow_drains_a_compartment_that_float32_cannot_count():
    grid = smcjax.time_grid([365.0], start=0.0, max_step=0.1)
    x = paths(Declared(grid, {"S": 8e7, "I": 0}, lambda x: [Flow("S", "I", 4e-7)]), 400)
    assert_mean(x["I"], 11_679.1, within=50)
    # S is rounded at random to a multiple of 8 in each of 3,650 steps, which adds noise.
    assert_mean(8e7 - x["S"] - x["I"], 0, within=50)


def dying(x):
    return [Flow("A", None, 0.7, counter="cases")]


@pytest.mark.filterwarnings("ignore::smcjax.CollapseWarning")
@pytest.mark.slow
def test_the_likelihood_of_a_death_process_is_unbiased():
    y, model = [4, 1, 7], Declared(GRID, {"A": 30}, dying)
    with jax.debug_key_reuse(True):
        run = jax.vmap(lambda key: smcjax.particle_filter(key, model, y, 100).log_likelihood)
        estimates = jax.jit(run)(jax.random.split(jax.random.key(0), 400))
    reported = -np.diff(np.exp(-0.7 * np.array([0, *TIMES]))) / 2
    exact = scipy.stats.multinomial.logpmf([*y, 30 - sum(y)], 30, [*reported, 1 - reported.sum()])
    assert_unbiased(estimates, exact, within=0.04)


@pytest.mark.parametrize("moved", ["start", "time"])
@pytest.mark.slow
def test_a_gradient_through_the_flows_is_refused(moved):
    def log_likelihood(value):
        start, time = (30 * value, 0.0) if moved == "start" else (30, value / 4)
        model = Declared(GRID.starting_at(time), {"A": start}, dying)
        return smcjax.log_likelihood(KEY, model, [4, 1, 7], 100)

    with pytest.raises(ValueError, match="discrete draw"):
        jax.grad(log_likelihood)(1.0)


@pytest.mark.parametrize(
    ("start", "flows", "message"),
    [
        ((9, 1), [], "must return a dict"),
        ({"A": 9}, Flow("A", None, 1.0), "list of smcjax.Flow"),
        ({"A": 9}, [Flow("A", "R", 1.0)], "compartment 'R'.*only"),
        ({"A": 9}, [Flow("A", "A", 1.0)], "goes nowhere"),
        ({"A": 9, "B": 0}, [Flow("A", "B", 1.0, counter="B")], "name of its own"),
        ({"A": 9, "B": np.ones(2)}, [Flow("A", "B", 1.0)], "one shape"),
        ({"A": 9}, [Flow("A", None, np.ones(2))], r"rate or noise of shape \(2,\)"),
    ],
)
def test_wrong_declarations_are_refused(start, flows, message):
    with pytest.raises(ValueError, match=message):
        Declared(GRID, start, lambda x: flows).sample_initial(KEY)


@pytest.mark.slow
def test_a_negative_rate_fails_the_run():
    model = Declared(GRID, {"A": 30}, lambda x: [Flow("A", None, -0.1, counter="cases")])
    with pytest.warns(smcjax.RunWarning, match="returned NaN"):
        assert smcjax.particle_filter(KEY, model, [0, 0, 0], 10).status == smcjax.Status.MODEL_NAN

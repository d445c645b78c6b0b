"""Diffusions in any units, from any origin, in float32, and under JAX's strict checks."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy.stats import norm
from monte_carlo import assert_mean

import smcjax
from smcjax import models
from smcjax.experiments.machine.precision import in_precision

KEY = jax.random.key(0)
TIMES, Y = np.array([0.5, 0.75, 2.0]), np.array([0.4, np.nan, -0.2])


@smcjax.pytree
class Pulled(smcjax.DiffusionModel):
    """A level that is pulled toward a covariate, in given units of level and of time."""

    grid: smcjax.TimeGrid
    unit: float = 1.0
    hour: float = 1.0
    start: float = 0.0

    def sample_start(self, key):
        return self.start

    def drift(self, x, time, covariates):
        return 0.0 if covariates is None else (covariates - x) / self.hour

    def diffusion(self, x, time, covariates):
        return self.unit / jnp.sqrt(self.hour)

    def observation_moments(self, x, t):
        return x, self.unit**2 / 4

    def log_observation(self, y, x, t):
        return norm.logpdf(jnp.asarray(y, float), x, self.unit / 2)


def guided_likelihood(unit=1.0, hour=1.0, origin=0.0):
    grid = smcjax.time_grid(
        (origin + TIMES) * hour,
        start=origin * hour,
        max_step=0.25 * hour,
        covariates=np.array([1.0, -1.0, 0.5]) * unit,
        covariate_times=(origin + np.array([0, 1, 2])) * hour,
        interpolation="constant",
    )
    system = smcjax.guided(Pulled(grid, unit, hour))
    result = smcjax.particle_filter(KEY, system, Y * unit, 100, schedule=smcjax.never())
    return float(result.log_likelihood) + 2 * np.log(unit)


@settings(max_examples=10)
@given(st.floats(-10, 10), st.floats(-10, 10), st.sampled_from([0.0, -1950.1, 1.7e9]))
def test_units_and_the_origin_of_time_do_not_matter(log_unit, log_hour, origin):
    changed = guided_likelihood(10**log_unit, 10**log_hour, origin)
    assert changed == pytest.approx(guided_likelihood(), abs=1e-4)


@smcjax.pytree
class Trickle(smcjax.DiffusionModel):
    grid: smcjax.TimeGrid
    rate: float

    def sample_start(self, key):
        return jnp.array([8e7, 0.0])

    def drift(self, x, time, covariates):
        return self.rate * x[0] * jnp.array([-1.0, 1.0])

    def diffusion(self, x, time, covariates):
        return jnp.zeros((2, 1))

    def sample_observation(self, key, x, t):
        return x[1]

    def log_observation(self, y, x, t):
        return 0.0


@pytest.mark.parametrize("rate", [4e-7, 3e-8])
@pytest.mark.parametrize("num_observations", [1, 365, 3650])
def test_a_small_flow_drains_a_large_compartment(num_observations, rate):
    times = np.linspace(0, 365, num_observations + 1)[1:]
    model = Trickle(smcjax.time_grid(times, start=0, max_step=0.1), rate)
    # The total is right, but single steps of less than a float do not show.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "float32 cannot hold this Trickle", smcjax.RunWarning)
        left, gained = np.asarray(smcjax.simulate(KEY, model, len(times)).states[-1], float)
    exact = 8e7 * (1 - (1 - rate / 10) ** 3650)
    assert gained == pytest.approx(exact, abs=0.1)
    # Floats near 8e7 are 8 apart, and the state is rounded to one at every observation.
    assert 8e7 - left == pytest.approx(exact, abs=8 if num_observations == 1 else 24)


def test_steps_below_the_spacing_of_the_level_keep_their_variance():
    model = Pulled(smcjax.time_grid([4.0], start=0, num_steps=40_000), start=1e6)
    moves = jax.jit(jax.vmap(model.sample_initial))(jax.random.split(KEY, 400)) - 1e6
    assert_mean(moves**2, 4.0, within=1.6)


@smcjax.pytree
class Seasonal(Pulled):
    def drift(self, x, time, covariates):
        return jnp.sin(time / 600)


def test_a_model_that_reads_a_coarsely_rounded_time_is_warned():
    grid = smcjax.time_grid(1.7e9 + 600 * TIMES, max_step=60)
    with pytest.warns(smcjax.RunWarning, match="multiples of 128.*nearby origin"):
        Seasonal(grid).validate(Y)
    Pulled(grid).validate(Y)
    with in_precision("float64"):
        Seasonal(grid).validate(Y)


def test_times_that_float32_has_already_rounded_are_warned_of():
    for times in (1.7e9 + 3600 * np.arange(5), 1950 + np.arange(9) / 52):
        with pytest.warns(smcjax.RunWarning, match="came as float32"):
            smcjax.time_grid(jnp.asarray(times), num_steps=1)
    for times in (1e6 + np.array([0, 1, 5]), TIMES / 3):
        smcjax.time_grid(jnp.asarray(times), num_steps=1)


@pytest.mark.slow
def test_the_gradient_in_a_start_time_is_finite_in_a_batch():
    grid = smcjax.time_grid([1.0], start=0, num_steps=4)

    def square(key, start):
        return Pulled(grid.starting_at(start)).propose_initial(key, 0.0)[0] ** 2

    slopes = jax.vmap(jax.grad(square, 1))(jax.random.split(KEY, 2), jnp.array([0.1, 0.6]))
    assert np.isfinite(slopes).all()


def traced_covariate(scale):
    table = scale * jnp.arange(3.0)
    return Pulled(smcjax.time_grid(TIMES, num_steps=2, covariates=table, covariate_times=[0, 1, 2]))


GRID = smcjax.time_grid(TIMES, start=0, max_step=0.3)
DHAKA = {
    "population": [2e6] * 2,
    "population_growth": [0] * 2,
    "trend": [0] * 2,
    "seasons": np.ones((2, 6)) / 6,
}
MODELS = {
    "covariate": lambda x: smcjax.guided(traced_covariate(x)),
    "start": lambda x: smcjax.guided(Pulled(GRID.starting_at(x))),
    "sirs": lambda x: smcjax.guided(models.SIRSCholera(grid=GRID, transmission=x)),
    "dhaka": lambda x: models.DhakaCholera(
        grid=smcjax.time_grid(TIMES, num_steps=2, covariates=DHAKA, covariate_times=[0, 2])
    ),
    "consett": lambda x: models.ConsettSIR(GRID, x),
    "london": lambda x: models.HeMeasles(models.measles_grid(TIMES, [0, 2], [9, 9], [1, 1]), x),
    "polio": lambda x: models.PoissonAutoregression(
        covariates=np.ones((3, 1)), coefficients=np.ones(1), phi=x, sigma=1.0
    ),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_models_pass_jaxs_strict_checks(name):
    def run(key, x):
        return smcjax.particle_filter(key, MODELS[name](x), np.array([1, 0, 2]), 4).log_likelihood

    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.debug_key_reuse(True),
    ):
        assert jax.eval_shape(run, jax.random.key(0), jnp.float32(0.2)).shape == ()

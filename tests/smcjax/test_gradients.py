import dataclasses
import functools

import chex
import grid_filter
import jax
import jax.numpy as jnp
import kalman
import numpy as np
import pytest
from jax.scipy.stats import norm
from monte_carlo import assert_mean, z_scores

import smcjax
from smcjax.models import StochasticVolatility

KEY = jax.random.key(0)
POINT = np.array([0.7, 0.5, 1.2, 0.5])
VOLATILITY = StochasticVolatility(mu=-0.5, phi=0.9, sigma=0.3)


def linear_model(point):
    base, corner = kalman.asymmetric_model(), np.array([[1.0, 0.0], [0.0, 0.0]])
    return dataclasses.replace(
        base,
        transition_matrix=base.transition_matrix + (point[0] - POINT[0]) * corner,
        transition_covariance=base.transition_covariance * point[1] / POINT[1],
        observation_covariance=base.observation_covariance * point[2] / POINT[2],
        initial_mean=base.initial_mean + (point[3] - POINT[3]) * corner[0],
    )


def kalman_value(point):
    return kalman.exact(linear_model(point), kalman.SERIES).log_likelihood


KALMAN_SCORE = grid_filter.derivative(kalman_value, POINT)


@chex.dataclass(frozen=True)
class Walk(smcjax.StateSpaceModel):
    """Its proposal and look-ahead are rough, and depend on the parameters."""

    sd: float
    start: float = 0.0
    noise: float = 1.0

    def sample_initial(self, key):
        return self.start + jax.random.normal(key)

    def sample_transition(self, key, x, t):
        return x + self.sd * jax.random.normal(key)

    def log_observation(self, y, x, t):
        return norm.logpdf(y, x, self.noise)

    def log_initial(self, x):
        return norm.logpdf(x, self.start)

    def log_transition(self, x_next, x, t):
        return norm.logpdf(x_next, x, self.sd)

    def propose(self, key, x, y, t):
        aim = x + 0.4 * self.sd * (y - x)
        drawn = self.sample_transition(key, aim, t)
        return drawn, self.log_transition(drawn, x, t) - self.log_transition(drawn, aim, t)

    def log_look_ahead(self, y, x, t):
        return norm.logpdf(y, x, self.noise + self.sd)


WALKED = np.array([1.0, 2.5, np.nan, 0.3, -1.0])


def replicate(function, point, count):
    """Values and gradients of `function(key, point)`."""
    run = jax.vmap(jax.value_and_grad(function, argnums=1), (0, None))
    return jax.jit(run)(jax.random.split(KEY, count), jnp.asarray(point, float))


def assert_unbiased_gradient(values, gradients, exact_value, exact_score, *, within):
    """The estimate of p(y) times the gradient has mean ∇p(y), at any N."""
    assert_mean(np.exp(values - exact_value)[:, None] * gradients, exact_score, within=within)


def test_mean_gradient_is_kalmans_with_missing_data_and_the_uncorrected_one_is_not():
    def value(key, point, discount):
        model, always = linear_model(point), smcjax.every(1)
        return smcjax.log_likelihood(
            key, model, kalman.SERIES, 1000, schedule=always, discount=discount
        )

    gradients = jax.jit(jax.vmap(jax.grad(value, argnums=1), (0, None, None)))
    keys = jax.random.split(KEY, 200)
    assert_mean(gradients(keys, POINT, 1.0), KALMAN_SCORE, within=0.05)
    # A discount of 0 drops the weights' derivatives at each resampling, as plain autodiff does.
    assert np.abs(z_scores(gradients(keys, POINT, 0.0), KALMAN_SCORE)).max() > 20


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "adapter"),
    [
        ("pathwise", lambda model: smcjax.auxiliary(smcjax.guided(model))),
        ("fisher", smcjax.auxiliary),
        ("fisher", smcjax.guided),
    ],
)
def test_gradient_of_the_likelihood_is_unbiased_at_twenty_particles(estimator, adapter):
    def exact(point):
        model = smcjax.models.local_level(point[0] ** 2, point[2] ** 2, point[1], 1.0)
        return kalman.exact(model, WALKED).log_likelihood

    def value(key, point):
        model = adapter(Walk(sd=point[0], start=point[1], noise=point[2]))
        often = smcjax.ess_below(0.8)
        return smcjax.log_likelihood(key, model, WALKED, 20, estimator=estimator, schedule=often)

    point = np.array([0.8, 0.2, 0.9])
    score = grid_filter.derivative(exact, point)
    assert_unbiased_gradient(*replicate(value, point, 4000), exact(point), score, within=0.3)


@pytest.mark.slow
def test_value_and_gradient_are_the_filters_own_across_blocks(float64, monkeypatch):
    monkeypatch.setattr("smcjax.sequential.gradients.reverse._FREE_BYTES", 0)
    y = np.random.default_rng(0).normal(size=75)
    y[[0, 2, 3]] = np.nan
    value, score = jax.value_and_grad(smcjax.log_likelihood, argnums=1)(KEY, VOLATILITY, y, 50)
    expected = jax.value_and_grad(
        lambda model: smcjax.particle_filter(KEY, model, y, 50).log_likelihood
    )(VOLATILITY)
    chex.assert_trees_all_close((value, score), expected, rtol=1e-9)
    np.testing.assert_allclose(smcjax.log_likelihood(KEY, VOLATILITY, y, 50), value, rtol=1e-12)


@pytest.mark.slow
def test_discount_shrinks_the_derivatives_of_the_weights_at_each_step(float64, monkeypatch):
    monkeypatch.setattr("smcjax.sequential.gradients.reverse._FREE_BYTES", 0)
    y, discount = jnp.asarray(np.random.default_rng(0).normal(size=40)), 0.7

    def stepwise(model):
        online = smcjax.ParticleFilter.of(model, 50)

        def step(state, y):
            weights = state.raw_log_weights, state.log_mean
            raw, mean = (discount * w + (1 - discount) * jax.lax.stop_gradient(w) for w in weights)
            return online.step(dataclasses.replace(state, raw_log_weights=raw, log_mean=mean), y)

        return jax.lax.scan(step, online.init(KEY), y)[0].log_likelihood

    score = jax.grad(smcjax.log_likelihood, argnums=1)(KEY, VOLATILITY, y, 50, discount=discount)
    chex.assert_trees_all_close(score, jax.grad(stepwise)(VOLATILITY), rtol=1e-9)


@pytest.mark.slow
def test_truncated_gradient_is_that_of_the_truncated_filter(float64):
    @jax.jit(static_argnums=0)
    def gradient(run, power):
        options = {"truncation": smcjax.truncate(power), "schedule": smcjax.never()}
        return jax.grad(lambda sd: run(KEY, smcjax.guided(Walk(sd=sd)), WALKED, 30, **options))(0.8)

    def filter_value(*arguments, **options):
        return smcjax.particle_filter(*arguments, **options).log_likelihood

    capped = gradient(smcjax.log_likelihood, 0.0)
    np.testing.assert_allclose(capped, gradient(filter_value, 0.0))
    assert not np.isclose(capped, gradient(smcjax.log_likelihood, 99.0))


@chex.dataclass(frozen=True)
class Switching(smcjax.StateSpaceModel):
    """Two regimes. In the second, counts have a positive rate; in the first they are zero."""

    start: float
    stay: jax.Array
    rate: float

    def sample_initial(self, key):
        return jax.random.bernoulli(key, self.start).astype(jnp.int32)

    def sample_transition(self, key, x, t):
        return jnp.where(jax.random.bernoulli(key, self.stay[x]), x, 1 - x)

    def log_observation(self, y, x, t):
        mean = self.rate * x
        return y * jnp.log(jnp.where(y > 0, mean, 1.0)) - mean - jax.lax.lgamma(y + 1)

    def log_initial(self, x):
        return jax.scipy.stats.bernoulli.logpmf(x, self.start)

    def log_transition(self, x_next, x, t):
        return jnp.log(jnp.where(x_next == x, self.stay[x], 1 - self.stay[x]))


def test_discrete_states_get_fishers_score_though_dead_particles_have_no_derivative():
    y, point = np.array([0, 2, np.nan, 0, 0, 1]), np.array([0.4, 0.6, 0.8, 1.5])

    def exact(point):
        start, first, second, rate = point
        densities = [
            [1, 1] if np.isnan(n) else [n == 0, np.exp(-rate) * rate**n / max(n, 1)] for n in y
        ]
        transition = np.array([[first, 1 - first], [1 - second, second]])
        return grid_filter.forward(np.array([1 - start, start]), transition, np.array(densities))

    def value(key, point):
        model = Switching(start=point[0], stay=point[1:3], rate=point[3])
        return smcjax.log_likelihood(key, model, y, 100, generator="philox4x32")

    score = grid_filter.derivative(exact, point)
    assert_unbiased_gradient(*replicate(value, point, 1000), exact(point), score, within=0.15)


@pytest.mark.slow
def test_second_derivatives_and_derivatives_in_the_data():
    y = np.array([1.0, np.nan, 2.0])

    def exact(point):
        model = smcjax.models.local_level(point[0] ** 2, 1.0, initial_variance=1.0)
        return kalman.exact(model, y * point[1]).log_likelihood

    def hessian(key):
        def value(point):
            series = jnp.where(np.isnan(y), np.nan, np.nan_to_num(y) * point[1])
            return smcjax.log_likelihood(key, Walk(sd=point[0]), series, 5000)

        return jax.hessian(value)(jnp.array([0.8, 1.0]))

    hessians = jax.jit(jax.vmap(hessian))(jax.random.split(KEY, 100))
    assert_mean(hessians, grid_filter.hessian(exact, [0.8, 1.0]), within=0.2)


@chex.dataclass(frozen=True)
class Reverting(smcjax.DiffusionModel):
    grid: smcjax.TimeGrid
    rate: float
    sd: float

    def sample_start(self, key):
        return jax.random.normal(key)

    def drift(self, x, time, covariates):
        return -self.rate * x

    def diffusion(self, x, time, covariates):
        return self.sd

    def log_observation(self, y, x, t):
        return norm.logpdf(y, x, 0.3)

    def observation_moments(self, x, t):
        return x, 0.3**2


@pytest.mark.slow
def test_gradient_through_a_guided_diffusion():
    y, point = np.array([0.9, np.nan, -0.6, 0.4]), np.array([0.8, 0.7])
    grid = smcjax.time_grid([1.0, 2.0, 3.0, 4.0], start=0.0, max_step=0.25)

    def exact(point):
        shrink = 1 - point[0] / 4
        noise = point[1] ** 2 / 4 * sum(shrink ** (2 * k) for k in range(4))
        euler = dataclasses.replace(
            smcjax.models.local_level(noise, 0.3**2, initial_variance=shrink**8 + noise),
            transition_matrix=shrink**4,
        )
        return kalman.exact(euler, y).log_likelihood

    def value(key, point):
        model = smcjax.guided(Reverting(grid=grid, rate=point[0], sd=point[1]))
        return smcjax.log_likelihood(key, model, y, 50)

    score = grid_filter.derivative(exact, point)
    assert_unbiased_gradient(*replicate(value, point, 1000), exact(point), score, within=0.2)


def test_a_failed_run_has_a_nan_gradient_and_says_why():
    gradient = jax.value_and_grad(lambda sd: smcjax.log_likelihood(KEY, Walk(sd=sd), [0, 1e30], 1))
    with pytest.warns(smcjax.RunWarning, match="step 1: all weights are zero"):
        value, score = gradient(1.0)
    assert value == -np.inf and np.isnan(score)


@pytest.mark.slow
def test_score_on_pound_dollar(shared_data):
    y = np.loadtxt(shared_data / "gbp_usd_1981_1985.csv", delimiter=",", skiprows=1)[:, 1]
    score = jax.jit(jax.grad(smcjax.log_likelihood, argnums=1), static_argnums=3)
    draws = [score(key, VOLATILITY, y - y.mean(), 5000) for key in jax.random.split(KEY, 30)]
    assert_mean(
        [[draw.mu, draw.phi, draw.sigma] for draw in draws],
        [-42.30, 294.88, 61.21],
        within=[3, 20, 10],
    )


@pytest.mark.slow
def test_memory_grows_as_the_root_of_the_length():
    def working_bytes(length):
        score = jax.grad(lambda model, y: smcjax.log_likelihood(KEY, model, y, 10_000))
        program = jax.jit(score).lower(VOLATILITY, jnp.zeros(length)).compile()
        return program.memory_analysis().temp_size_in_bytes

    short, long = working_bytes(2_500), working_bytes(40_000)
    assert long < 4.5 * short and long < 100e6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"discount": 1.5}, "discount must be between 0 and 1"),
        ({"discount": np.ones(2)}, "discount must be one number"),
        ({"estimator": "exact"}, "estimator must be one of"),
        ({"y": []}, "y is empty"),
    ],
)
def test_bad_options_are_named(options, message):
    run = functools.partial(smcjax.log_likelihood, KEY, VOLATILITY, y=[0.1], num_particles=5)
    with pytest.raises(ValueError, match=message):
        run(**options)

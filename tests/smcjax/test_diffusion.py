import math
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax.scipy.stats import norm
from monte_carlo import assert_estimate, assert_mean, assert_unbiased
from scipy.stats import multivariate_normal

import smcjax
from smcjax.diffusion.guide import brownian_shift
from smcjax.diffusion.noise import normal_pairs
from smcjax.experiments.machine.precision import in_precision

KEY = jax.random.key(0)
TIMES, MAX_STEP = np.array([0.3, 0.4, 1.2, 1.6, 2.1]), 0.125
KNOTS, FORCING = np.array([0.0, 0.7, 2.5]), np.array([1.0, -1.5, 2.0])
Y = np.array([[0.9, 0.1], [0.7, 0.0], [np.nan, np.nan], [np.nan, -0.2], [0.6, 0.3]])
LOOK = np.array([[1.0, 0.5, 0.0], [0.0, 0.3, 1.0]])
# Rows are the two states and an accumulator.
FULL = np.array([[0.8, 0.1, 0.0], [-0.3, 0.5, 0.0], [0.1, 0.0, 0.2]])
SINGULAR = np.array([[0.8], [-0.4], [0.0]])
PARAMS = np.array([0.9, 1.0, 0.35])

shift_for = jax.jit(brownian_shift, static_argnums=0)


def feedback(xp, rate):
    return xp.array([[-rate, 0.6, 0.0], [-0.2, -0.5, 0.0], [1.0, 0.0, 0.0]])


@chex.dataclass(frozen=True)
class Forced(smcjax.DiffusionModel):
    """An Ornstein-Uhlenbeck pair, pushed by a covariate and by time, with an integral of it."""

    grid: smcjax.TimeGrid
    rate: Any
    loadings: Any
    noise_sd: Any

    def sample_start(self, key):
        return 0.5 + 0.4 * jax.random.normal(key, (3,))

    def drift(self, x, time, covariates):
        return feedback(jnp, self.rate) @ x + jnp.array([covariates, -0.3 * time, 0.0])

    def diffusion(self, x, time, covariates):
        return self.loadings

    def reset_accumulators(self, x):
        return x.at[2].set(0.0)

    def observation_moments(self, x, t):
        return LOOK @ x, self.noise_sd**2

    def log_observation(self, y, x, t):
        seen = ~jnp.isnan(y)
        return jnp.sum(seen * norm.logpdf(jnp.where(seen, y, 0.0), LOOK @ x, self.noise_sd))


def forced(params, loadings):
    options = {"covariates": FORCING, "covariate_times": KNOTS}
    grid = smcjax.time_grid(TIMES, start=0.0, max_step=MAX_STEP, **options)
    return Forced(grid=grid, rate=params[0], loadings=params[1] * loadings, noise_sd=params[2])


def kalman(params, loadings):
    """The exact log likelihood of the Euler scheme."""
    mean, cov, time, total = np.full(3, 0.5), 0.16 * np.eye(3), 0.0, 0.0
    for end, y in zip(TIMES, Y, strict=True):
        keep = np.diag([1.0, 1.0, 0.0])
        mean, cov = keep @ mean, keep @ cov @ keep
        count = math.ceil((end - time) / MAX_STEP)
        size = (end - time) / count
        move = np.eye(3) + size * feedback(np, params[0])
        for _ in range(count):
            mean = move @ mean + size * np.array([np.interp(time, KNOTS, FORCING), -0.3 * time, 0])
            cov = move @ cov @ move.T + size * params[1] ** 2 * loadings @ loadings.T
            time += size
        if (seen := ~np.isnan(y)).any():
            look = LOOK[seen]
            spread = look @ cov @ look.T + params[2] ** 2 * np.eye(len(look))
            total += multivariate_normal.logpdf(y[seen], look @ mean, spread)
            gain = cov @ look.T @ np.linalg.inv(spread)
            mean, cov = mean + gain @ (y[seen] - look @ mean), cov - gain @ look @ cov
    return total


def estimates(system, y, num_particles=100, count=150):
    def run(key):
        return smcjax.particle_filter(key, system, y, num_particles).log_likelihood

    return jax.jit(jax.vmap(run))(jax.random.split(KEY, count))


@pytest.mark.parametrize(
    ("adapter", "loadings", "bits"),
    [
        (smcjax.bootstrap, FULL, 32),
        (smcjax.guided, FULL, 64),
        (smcjax.guided, SINGULAR, 32),
        pytest.param(smcjax.guided, np.tile(SINGULAR / 3, 9), 32, marks=pytest.mark.slow),
    ],
    ids=["bootstrap", "guided", "singular", "nine-motions-of-rank-one"],
)
def test_the_likelihood_is_unbiased_for_the_euler_scheme(adapter, loadings, bits):
    with in_precision(f"float{bits}"):
        assert_unbiased(
            estimates(adapter(forced(PARAMS, loadings)), Y), kalman(PARAMS, loadings), within=0.1
        )


@pytest.mark.slow
@pytest.mark.parametrize("adapter", [smcjax.bootstrap, smcjax.guided])
def test_the_gradient_estimates_the_score(adapter):
    def log_likelihood(params, key):
        system = adapter(forced(params, SINGULAR))
        return smcjax.particle_filter(key, system, Y, 100, schedule=smcjax.every(1)).log_likelihood

    run = jax.jit(jax.vmap(jax.value_and_grad(log_likelihood), (None, 0)))
    values, slopes = run(PARAMS, jax.random.split(KEY, 600))
    steps = 1e-5 * np.eye(3)
    score = [(kalman(PARAMS + h, SINGULAR) - kalman(PARAMS - h, SINGULAR)) / 2e-5 for h in steps]
    # The gradient of the likelihood itself is unbiased, for any number of particles.
    assert_mean(
        np.exp(values - kalman(PARAMS, SINGULAR))[:, None] * slopes, np.array(score), within=0.5
    )


@pytest.mark.slow
def test_rejection_control_runs_a_diffusion_with_a_time_for_each_lane():
    system = smcjax.guided(forced(PARAMS, SINGULAR))
    result = smcjax.rejection_control(
        KEY,
        system,
        Y,
        3000,
        schedule=smcjax.every(2),
        threshold=smcjax.weight_quantile(0.5),
        pilot=True,
    )
    exact = kalman(PARAMS, SINGULAR)
    assert_estimate(result.log_likelihood, exact, result.log_likelihood_error, within=0.15)


def test_the_shift_is_equation_8_for_a_nonlinear_observation(float64):
    x, drift, y = np.array([0.4, -1.0, 2.0]), np.array([0.3, 0.2, -0.5]), np.array([1.0, 2.5])
    psi, jacobian = np.array([[0.2, 0.05], [0.05, 0.1]]), np.array([[-1.0, 0.4, 0], [0, 0, 4.0]])

    def moments(x):
        return jnp.array([x[0] * x[1], x[2] ** 2]), psi

    noise = FULL @ FULL.T
    residual = y - moments(x)[0] - 0.7 * jacobian @ drift
    pull = noise @ jacobian.T @ np.linalg.solve(0.7 * jacobian @ noise @ jacobian.T + psi, residual)
    shifts = shift_for(moments, x, drift, [FULL[:, :1], FULL[:, 1:]], y, 0.7)
    np.testing.assert_allclose(FULL @ np.concatenate(shifts), pull)


def test_an_observation_without_any_variance_does_not_pull():
    x = jnp.ones(3)
    [shift] = shift_for(lambda x: (x[1:], 0.0), x, 0 * x, [SINGULAR], jnp.array([2.0, 5.0]), 0.5)
    np.testing.assert_allclose(shift, [1 / (-0.4 * 0.5)], rtol=1e-5)


@chex.dataclass(frozen=True)
class Scalar(smcjax.DiffusionModel):
    grid: smcjax.TimeGrid
    cubic: float = 0.0

    def sample_start(self, key):
        return 0

    def drift(self, x, time, covariates):
        return self.cubic * (1 + x) ** 3

    def diffusion(self, x, time, covariates):
        return 1.0

    def observation_moments(self, x, t):
        return x, 0.01

    def log_observation(self, y, x, t):
        return norm.logpdf(y, x, 0.1)


@chex.dataclass(frozen=True)
class Clipped(Scalar):
    def constrain(self, x):
        return jnp.where(x > 0, x, 0.0)


@pytest.mark.slow
def test_guiding_cuts_the_variance_where_observations_are_sharp():
    model = Scalar(grid=smcjax.time_grid([1.0, 2.0, 3.0], start=0.0, num_steps=20))
    y = np.array([1.5, -0.2, 1.0])
    plain, steered = (estimates(system, y, 50, 60) for system in (model, smcjax.guided(model)))
    assert np.var(plain) > 10 * np.var(steered)


@pytest.mark.slow
def test_a_constraint_leaves_the_guided_weights_exact():
    model = Clipped(grid=smcjax.time_grid([0.1], start=0.0, num_steps=2))
    first, second = np.sqrt(0.05) * np.random.default_rng(0).normal(size=(2, 2_000_000))
    x = np.maximum(np.maximum(first, 0) + second, 0)
    exact = np.log(multivariate_normal(-0.05, 0.01).pdf(x).mean())
    assert_unbiased(estimates(smcjax.guided(model), [-0.05], 100, 100), exact, within=0.05)


@pytest.mark.parametrize("kind", [Scalar, Clipped])
def test_a_path_that_blows_up_fails_the_run_at_its_step(kind):
    model = kind(grid=smcjax.time_grid([0.0, 10.0, 11.0], num_steps=20), cubic=50.0)
    with pytest.warns(smcjax.RunWarning, match="non-finite state"):
        result = smcjax.particle_filter(KEY, model, [0.0, np.nan, 0.0], 10)
    assert (result.status, result.failed_at) == (smcjax.Status.MODEL_NAN, 1)


def test_new_parameters_and_times_do_not_recompile():
    traces = []

    @chex.dataclass(frozen=True)
    class Counted(Scalar):
        def sample_start(self, key):
            traces.append(1)
            return 0.0

    def run(times, cubic):
        model = Counted(grid=smcjax.time_grid(times, start=0.0, num_steps=2), cubic=cubic)
        smcjax.particle_filter(KEY, model, [0.0, 0.1], 10)
        return len(traces)

    assert run([1.0, 2.0], -0.1) == run([0.3, 0.4], -0.2)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"drift": lambda *_: jnp.zeros(2)}, "drift returns a state of shape"),
        ({"diffusion": lambda *_: jnp.ones(3)}, "diffusion returns shape"),
        ({"diffusion": lambda *_: 1.0}, "jnp.diag"),
        ({"constrain": lambda _, x: x[:2]}, "constrain returns"),
        ({"observation_moments": lambda _, x, t: (x, 1.0)}, "a mean of shape"),
        ({"observation_moments": lambda _, x, t: (x[:2], x)}, "a variance of shape"),
        ({"observation_moments": smcjax.DiffusionModel.observation_moments}, "does not define obs"),
    ],
)
def test_a_faulty_model_is_explained(methods, message):
    kind = chex.dataclass(type("Faulty", (Forced,), methods), frozen=True)
    with pytest.raises(ValueError, match=message):
        smcjax.particle_filter(KEY, smcjax.guided(kind(**forced(PARAMS, FULL))), Y, 10)


def test_data_beyond_the_grid_are_refused():
    model = Scalar(grid=smcjax.time_grid([1.0, 2.0], num_steps=1))
    with pytest.raises(ValueError, match="3 observations, but the grid has 2 times"):
        smcjax.particle_filter(KEY, model, [0.0, 0.0, 0.0], 10)
    start = smcjax.WeightedStreams(jnp.zeros(10), jnp.zeros(10), seen=2)
    with pytest.raises(ValueError, match="has length 2"):
        smcjax.particle_filter(KEY, model, [0.0], 10, start=start)
    with pytest.raises(ValueError, match="time_grid"):
        smcjax.particle_filter(KEY, Scalar(grid=np.ones(2)), [0.0], 10)


def test_the_draws_of_two_steps_are_independent_standard_normals(precision):
    count = 400_000
    seeds = jax.random.bits(jax.random.key(0), (count // 4, 2), jnp.uint32)
    pairs = jax.vmap(lambda seed: normal_pairs(seed, jnp.int32(3), 1, 4))(seeds).ravel()
    first, second = np.asarray(pairs.real, float), np.asarray(pairs.imag, float)
    # Rotations of independent normals, and of nothing else, are all standard normal.
    for angle in np.linspace(0, np.pi, 6, endpoint=False):
        rotated = np.cos(angle) * first + np.sin(angle) * second
        assert scipy.stats.kstest(rotated, "norm").statistic < 2.3 / np.sqrt(count)  # p = 5e-5
    beyond, expected = np.sum(np.abs([first, second]) > 3.5), 4 * count * scipy.stats.norm.sf(3.5)
    assert_estimate(beyond, expected, np.sqrt(expected), within=0.25 * expected)

"""What `prepare` and the frames of an origin do that the conformance tables do not reach."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from monte_carlo import assert_mean

import smcjax

KEY, FAR, STEP_SD, NOISE_SD = jax.random.key(0), 3e6, 0.05, 0.1
Y = np.array([np.nan, 0.11, -0.07, np.nan, 0.16, 0.04])


@smcjax.pytree
class Walk(smcjax.StateSpaceModel):
    """Its origin is NaN until it has seen an observation."""

    start: float
    noise_sd: float = NOISE_SD

    def sample_initial(self, key):
        return self.start + 0.1 * jax.random.normal(key)

    def sample_transition(self, key, x, t):
        return x + STEP_SD * jax.random.normal(key)

    def log_transition(self, x_next, x, t):
        return norm.logpdf(x_next, x, STEP_SD)

    def log_observation(self, y, x, t):
        return norm.logpdf(y, x, self.noise_sd)

    def sample_observation(self, key, x, t):
        return x + self.noise_sd * jax.random.normal(key)

    def recentred(self, y):
        origin = jnp.nanmean(y)
        return Walk(self.start - origin, self.noise_sd), origin, origin


@smcjax.pytree
class Tilted(smcjax.Wrapper):
    """Adds the series' range to each log weight."""

    system: smcjax.DynamicSystem
    tilt: float = 0.0

    def for_series(self, y):
        return Tilted(self.system, jnp.nanmax(y) - jnp.nanmin(y))

    def extend(self, key, stream, y, t):
        step = self.system.extend(key, stream, y, t)
        return step._replace(log_weight=step.log_weight + self.tilt)


def by_stages(online, state, y):
    return online.update(state, online.mutate(state, online.select(state, y), y))


def by_steps(online, state, y):
    return online.step(state, y)


@pytest.mark.parametrize("advance", [by_steps, jax.jit(by_stages)], ids=["steps", "stages"])
def test_an_online_run_far_from_zero_is_the_run_near_zero(advance):
    # Values that float32 holds near 3e6, as a user's `jit` rounds all others.
    y = np.array([0.25, np.nan, np.nan, 0.0, -0.25]) if advance is not by_steps else Y[1:]

    def run(origin):
        online = smcjax.ParticleFilter.of(Walk(origin), 200, schedule=smcjax.never())
        state = online.init(KEY)
        for row in y + origin:
            state, _ = advance(online, state, row)
        return state

    near, far = run(0.0), run(FAR)
    np.testing.assert_allclose(far.log_weights, near.log_weights, atol=1e-3)
    np.testing.assert_allclose(far.particles, np.float64(near.particles) + FAR, atol=0.126)


def test_an_online_run_may_begin_with_a_missing_row():
    online = smcjax.ParticleFilter.of(Walk(0.0), 200, schedule=smcjax.never())
    state = jax.lax.scan(online.step, online.init(KEY), jnp.asarray(Y))[0]
    np.testing.assert_allclose(state.log_likelihood, online.run(KEY, Y).log_likelihood, atol=1e-4)


def test_a_stage_sees_and_moves_whole_states():
    def lift(sampler, state, y):
        population = sampler.select(state, y)
        is_whole = jnp.all(abs(population.particles - FAR) < 10) & (abs(y - FAR) < 10)
        particles = population.particles + jnp.where(is_whole & (state.seen == 0), 1.0, 0.0)
        return population._replace(streams=population.streams._replace(particles=particles))

    y, options = np.array([1.03, 1.11, 0.93]), {"schedule": smcjax.never()}
    lifted = smcjax.ParticleFilter.of(Walk(FAR), 200, select=lift, **options).run(KEY, y + FAR)
    expected = smcjax.particle_filter(KEY, Walk(1.0), y, 200, **options)
    np.testing.assert_allclose(lifted.log_weights, expected.log_weights, atol=1e-3)


def test_simulations_and_forecasts_keep_steps_that_are_finer_than_float32():
    keys, steps = jax.random.split(KEY, 4000), 400
    variance = steps * STEP_SD**2 + 0.25**2 / 12  # the last term is that of the final rounding
    simulated = jax.vmap(lambda key: smcjax.simulate(key, Walk(FAR), steps + 1).states[-1])(keys)
    assert_mean((np.float64(simulated) - FAR) ** 2, variance + 0.1**2, within=0.11)
    start = smcjax.WeightedStreams(jnp.full(4000, FAR), jnp.zeros(4000), seen=1)
    with pytest.warns(smcjax.RunWarning, match="bands are rounded away"):  # at its first steps
        forecast = smcjax.forecast(KEY, Walk(FAR), start, steps).states[-1]
    assert_mean((np.float64(forecast) - FAR) ** 2, variance, within=0.11)


def test_a_wrapper_is_shown_the_whole_series_or_is_refused():
    system = Tilted(smcjax.bootstrap(Walk(0.0)))
    plain, tilted = (smcjax.log_likelihood(KEY, model, Y, 200) for model in (Walk(0.0), system))
    np.testing.assert_allclose(tilted - plain, len(Y) * 0.23, atol=1e-3)
    with pytest.raises(ValueError, match=r"ParticleFilter\.init .* Tilted needs the whole series"):
        smcjax.ParticleFilter.of(system, 200).init(KEY)


def test_only_the_parts_of_a_result_that_have_no_derivative_are_refused():
    def smoothed(noise_sd):
        return smcjax.smooth(KEY, Walk(0.0, noise_sd), Y, 200)

    def forecast(noise_sd, hold=lambda result: result):
        result = smcjax.particle_filter(KEY, Walk(0.0, noise_sd), Y, 200)
        return smcjax.forecast(KEY, Walk(0.0, noise_sd), hold(result), 2)

    def noise(noise_sd):
        future = forecast(noise_sd, jax.lax.stop_gradient)
        return jnp.std(future.observations - future.states)

    backward = jax.grad(lambda sd: smoothed(sd).log_likelihood)(NOISE_SD)
    forward = jax.jvp(smoothed, (NOISE_SD,), (1.0,))[1]
    np.testing.assert_allclose(forward.log_likelihood, backward, rtol=1e-3)
    assert np.isnan(forward.paths).all()
    np.testing.assert_allclose(jax.grad(noise)(NOISE_SD), noise(NOISE_SD) / NOISE_SD, rtol=1e-3)
    with pytest.raises(ValueError, match="paths of smooth cannot be differentiated"):
        jax.jit(jax.grad(lambda sd: smoothed(sd).paths.mean()))(NOISE_SD)
    with pytest.raises(ValueError, match="forecast cannot be differentiated"):
        jax.grad(lambda sd: forecast(sd).states.mean())(NOISE_SD)


@pytest.mark.parametrize("offsets", [[2.5], [2.5, np.nan, 1.5], [2.5, 2.5, 2.5]])
def test_a_series_too_short_or_flat_to_show_its_steps_keeps_its_digits(offsets):
    def log_likelihood(origin):
        model = smcjax.models.local_level(1.0, 1.0, origin, 1.0)
        return smcjax.particle_filter(KEY, model, origin + np.array(offsets), 200).log_likelihood

    np.testing.assert_allclose(log_likelihood(1e9), log_likelihood(0.0), atol=1e-3)


def test_two_rows_are_enough_to_show_that_rounding_takes_their_step():
    model = smcjax.models.StochasticVolatility(mu=41.0, phi=0.9, sigma=0.2)
    with pytest.warns(smcjax.RunWarning, match="y is too far from zero"):
        smcjax.particle_filter(KEY, model, [1e9 + 2.5, 1e9 + 1.5], 200)


@smcjax.pytree
class Measured(smcjax.StateSpaceModel):
    """A level that is known to within 1, and has no `recentred`."""

    near: float

    def sample_initial(self, key):
        return self.near + jax.random.normal(key)

    def sample_transition(self, key, x, t):
        return x

    def log_observation(self, y, x, t):
        return -((y - x) ** 2) / 2


def test_one_observation_warns_only_if_the_first_draws_are_rounded_together():
    smcjax.particle_filter(jax.random.key(0), Measured(1e6), [1e6], 100)
    with pytest.warns(smcjax.RunWarning, match="float32 cannot hold this Measured"):
        smcjax.particle_filter(jax.random.key(0), Measured(1e9), [1e9], 100)

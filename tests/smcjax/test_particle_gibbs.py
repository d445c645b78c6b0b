"""Particle Gibbs with two particles, against Kalman filters on a grid of parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import released_problem as problem
from monte_carlo import assert_mean
from parameter_grid import PRIOR, SERIES, build, exact

import smcjax
from smcjax.mcmc.gibbs import particle_gibbs

KEY = jax.random.key(0)
START = {"phi": 0.0, "noise": 1.0}


def run(y=SERIES, num_particles=2, **options):
    options = {"num_chains": 32, "num_warmup": 200, "thin": 4} | options
    return particle_gibbs(KEY, build, PRIOR, START, y, num_particles, 600, **options)


def conjugate_noise(key, params, path, y):
    shape, scale = 4.0 + jnp.sum(~jnp.isnan(y)) / 2, 1.5 + jnp.nansum((y - path) ** 2) / 2
    return {"noise": scale / smcjax.random.gamma(key, shape)}


def assert_exact(posterior):
    truth = exact()
    assert_mean(posterior.draws["phi"].mean(axis=1), truth.phi[-1], within=0.03)
    assert_mean(posterior.draws["noise"].mean(axis=1), truth.noise[-1], within=0.03)
    assert_mean(posterior.paths.mean(axis=1), truth.smoothed_means, within=0.05)
    last = posterior.paths[..., -1] - truth.state_means[-1]
    assert_mean((last**2).mean(axis=1), truth.state_variances[-1], within=0.03)


def test_backward_sampling_and_tuned_steps_are_exact_and_forecast():
    posterior = run()
    assert_exact(posterior)
    assert 0.3 < posterior.acceptance_rates["parameters"].mean() < 0.6
    future = smcjax.forecast(KEY, build, posterior, 1)
    assert_mean(future.observations.reshape(32, -1).mean(axis=1), exact().next_mean, within=0.05)


@pytest.mark.slow
def test_ancestor_sampling_with_a_conjugate_update_is_exact():
    assert_exact(run(method="ancestor", update=conjugate_noise, thin=12))


@pytest.mark.slow
def test_tracing_is_exact_with_enough_particles_to_mix():
    assert_exact(run(num_particles=12, method="trace", thin=8))


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="num_particles must be an integer of at least 2"):
        run(num_particles=1)
    with pytest.raises(ValueError, match="update returns 'nois'"):
        run(update=lambda key, params, path, y: {"nois": 1.0})
    with pytest.raises(ValueError, match="plain StateSpaceModel"):
        particle_gibbs(KEY, lambda p: smcjax.bootstrap(build(p)), PRIOR, START, SERIES, 5, 10)


@pytest.mark.filterwarnings("ignore::smcjax.RunWarning")  # of a single sweep
def test_each_chain_begins_at_its_start_and_another_length_compiles_nothing(caplog):
    run()
    noises = np.geomspace(1e-3, 1e3, 32)
    starts = [{"phi": 0.0, "noise": noise} for noise in noises]
    with jax.log_compiles():
        posterior = particle_gibbs(
            KEY, build, PRIOR, START, SERIES, 2, 1, num_warmup=0, starts=starts
        )
    assert "Compiling" not in caplog.text
    np.testing.assert_allclose(np.log(posterior.draws["noise"][:, 0]), np.log(noises), atol=1.0)


LONGER, SHORTER = problem.SERIES, problem.OTHER_SERIES[:4]


def exact_on_a_panel():
    """The units share phi, and each has its own drift."""
    grid, masses = problem._prior_grid("phi", "drift[0]", "drift[1]")
    (first, *_), (second, mean, variance) = (
        problem.kalman(y, grid["phi"], grid[f"drift[{unit}]"], problem.START["noise"])
        for unit, y in enumerate((LONGER, SHORTER))
    )
    return problem._with_last_state(grid, masses, first + second, mean, variance)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["backward", "ancestor", "trace"])
def test_a_panel_of_unequal_lengths_with_a_parameter_for_each_unit_is_exact(method):
    y, options = smcjax.panel([LONGER, SHORTER]), {"per_unit": ["drift"], "fixed": ["noise"]}
    prior = {name: problem.PRIOR[name] for name in ("phi", "drift")}
    posterior = particle_gibbs(
        KEY, problem.build, prior, problem.START, y, 24, 4000, method=method, **options
    )
    draws, paths = posterior.draws, np.asarray(posterior.paths)
    named = {f"drift[{unit}]": draws["drift"][..., unit] for unit in range(2)}
    named |= {"phi": draws["phi"], "last": paths[:, :, 1, 3]}
    problem.assert_posterior(named, exact_on_a_panel())
    within = np.arange(10) < np.array([[10], [4]])
    np.testing.assert_array_equal(np.isfinite(paths), np.broadcast_to(within, paths.shape))
    assert not posterior.collapsed.any()


def draw_level_noise(key, params, path, y):
    return problem.draw_noise(key, params, path[:, 0], y)


def run_far(origin, **options):
    level, y = jax.tree_util.Partial(problem.build_level, origin), origin + problem.SERIES
    return particle_gibbs(
        KEY, level, problem.LEVEL_PRIOR, problem.LEVEL_START, y, 8, 4000, **options
    )


@pytest.mark.slow
def test_far_from_zero_the_parameters_are_exact_even_where_the_paths_are_rounded():
    posterior = run_far(3e6)
    last = np.asarray(posterior.paths[:, :, -1], float) - 3e6
    problem.assert_posterior(posterior.draws | {"last": last}, problem.level_posterior())
    with pytest.warns(smcjax.RunWarning, match="the paths that are returned are rounded"):
        posterior = run_far(2.0**25 - 1)
    problem.assert_posterior(posterior.draws, problem.level_posterior())


@pytest.mark.slow
def test_an_update_sees_whole_states_and_is_warned_of_where_they_are_rounded():
    problem.assert_posterior(run_far(1e5, update=draw_level_noise).draws, problem.level_posterior())
    with pytest.warns(smcjax.RunWarning, match="update sees rounded paths"):
        run_far(6e6, update=draw_level_noise)


@smcjax.pytree
class Offsets(smcjax.StateSpaceModel):
    """A model's states and data, less an origin that moves with its drift."""

    model: problem.Autoregression
    origin: float = 0.0

    def sample_initial(self, key):
        return self.model.sample_initial(key) - self.origin

    def sample_transition(self, key, x, t):
        return self.model.sample_transition(key, x + self.origin, t) - self.origin

    def log_initial(self, x):
        return self.model.log_initial(x + self.origin)

    def log_transition(self, x_next, x, t):
        return self.model.log_transition(x_next + self.origin, x + self.origin, t)

    def log_observation(self, y, x, t):
        return self.model.log_observation(y + self.origin, x + self.origin, t)

    def recentred(self, y):
        origin = 5 * self.model.drift
        return Offsets(self.model, origin), origin, origin


@pytest.mark.slow
def test_the_path_stays_where_it_is_when_the_parameters_move_the_origin():
    def shifted(params):
        return Offsets(problem.build(params))

    posterior = particle_gibbs(KEY, shifted, problem.PRIOR, problem.START, problem.SERIES, 8, 4000)
    named = posterior.draws | {"last": posterior.paths[:, :, -1]}
    problem.assert_posterior(named, problem.posterior())

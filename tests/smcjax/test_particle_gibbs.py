"""Particle Gibbs with two particles, against Kalman filters on a grid of parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from monte_carlo import assert_mean
from parameter_grid import PRIOR, SERIES, build, exact
from resuming import assert_resumes

import smcjax
from smcjax.samplers.gibbs import particle_gibbs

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
    assert_exact(run(method="ancestor", update=conjugate_noise))


@pytest.mark.slow
def test_tracing_is_exact_with_enough_particles_to_mix():
    assert_exact(run(num_particles=12, method="trace", thin=1))


@pytest.mark.slow
def test_a_resumed_run_equals_an_unbroken_one():
    assert_resumes(run)


def test_an_impossible_observation_fails_every_chain():
    with pytest.warns(smcjax.RunWarning, match="32 of 32 runs failed"):
        posterior = run(np.where(np.arange(8) == 4, 1e30, SERIES))
    assert (posterior.failed_at == 4).all()
    assert (posterior.status == smcjax.Status.ZERO_WEIGHTS).all()


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="num_particles must be an integer of at least 2"):
        run(num_particles=1)
    with pytest.raises(ValueError, match="update returns 'nois'"):
        run(update=lambda key, params, path, y: {"nois": 1.0})
    with pytest.raises(ValueError, match="plain StateSpaceModel"):
        particle_gibbs(KEY, lambda p: smcjax.bootstrap(build(p)), PRIOR, START, SERIES, 5, 10)

"""The mixture Kalman filter and smoother, against all the paths of a short switching model."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from monte_carlo import assert_mean, assert_unbiased
from scipy import stats
from scipy.linalg import block_diag

import smcjax
from smcjax.models import LinearGaussian
from smcjax.models.conditionally_linear import ConditionallyLinear

KEYS = jax.random.split(jax.random.key(0), 100)
MOVES = np.array([[[1.0, 1.0], [0.0, 0.9]], [[0.5, -0.4], [0.3, 0.2]]])
STEP_NOISES = np.array([np.diag([0.0, 0.1]), np.diag([1.0, 0.4])])
OFFSETS = np.array([[0.0, 0.1], [1.0, -0.5]])
LOOKS = np.array([[[1.0, 0.0], [0.5, 1.0]], [[1.0, 0.3], [0.0, -1.0]]])
NOISES = np.array([[[0.3, 0.1], [0.1, 0.5]], [[1.0, 0.0], [0.0, 0.2]]])
TO_SECOND, FIRST = np.array([0.2, 0.6]), 0.3
SERIES = np.array([[0.4, 0.1], [1.6, np.nan], [np.nan, np.nan], [2.5, 0.9], [1.1, 0.2]])


@smcjax.pytree
class Switching(ConditionallyLinear):
    noise_scale: float = 1.0

    def sample_initial_latent(self, key):
        return jax.random.bernoulli(key, FIRST).astype(jnp.int32)

    def sample_latent(self, key, latent, t):
        return jax.random.bernoulli(key, jnp.asarray(TO_SECOND)[latent]).astype(jnp.int32)

    def log_latent(self, latent_next, latent, t):
        chance = jnp.asarray(TO_SECOND)[latent]
        return jnp.log(jnp.where(latent_next == 1, chance, 1 - chance))

    def given(self, latent, t):
        return LinearGaussian(
            transition_matrix=jnp.asarray(MOVES)[latent],
            transition_covariance=jnp.asarray(STEP_NOISES)[latent],
            transition_offset=jnp.asarray(OFFSETS)[latent],
            observation_matrix=jnp.asarray(LOOKS)[latent],
            observation_covariance=self.noise_scale * jnp.asarray(NOISES)[latent],
            initial_mean=jnp.asarray(OFFSETS)[latent],
            initial_covariance=jnp.eye(2),
        )


def enumerated(y):
    """The likelihood, and the smoothed means of r, x and x², by dense normal laws."""
    length, seen = len(y), ~np.isnan(y.ravel())
    masses, moments = [], []
    for path in map(np.array, itertools.product([0, 1], repeat=length)):
        steps = np.eye(2 * length)
        for t in range(1, length):
            steps[2 * t : 2 * t + 2, 2 * t - 2 : 2 * t] = -MOVES[path[t]]
        spread = np.linalg.inv(steps)
        mean = spread @ OFFSETS[path].ravel()
        covariance = spread @ block_diag(np.eye(2), *STEP_NOISES[path[1:]]) @ spread.T
        look, noise = block_diag(*LOOKS[path])[seen], block_diag(*NOISES[path])[np.ix_(seen, seen)]
        total = look @ covariance @ look.T + noise
        chances = stats.bernoulli.pmf(path, np.append(FIRST, TO_SECOND[path[:-1]]))
        masses.append(
            chances.prod() * stats.multivariate_normal.pdf(y.ravel()[seen], look @ mean, total)
        )
        gain = covariance @ look.T @ np.linalg.inv(total)
        mean = mean + gain @ (y.ravel()[seen] - look @ mean)
        squares = mean**2 + np.diag(covariance - gain @ total @ gain.T)
        moments.append(np.column_stack([path, mean.reshape(-1, 2), squares.reshape(-1, 2)]))
    return np.log(np.sum(masses)), np.average(moments, axis=0, weights=masses)


def test_the_filter_is_unbiased_and_gives_the_last_state():
    record = smcjax.mixture_moments(Switching.moments)
    system = Switching().collapsed()
    results = jax.vmap(lambda key: smcjax.particle_filter(key, system, SERIES, 500, record=record))(
        KEYS
    )
    log_likelihood, moments = enumerated(SERIES)
    assert_unbiased(results.log_likelihood, log_likelihood, within=0.02)
    mean, variance = (part[:, -1] for part in results.records)
    assert_mean(np.column_stack([mean, variance + mean**2]), moments[-1, 1:], within=0.025)


@pytest.mark.slow
def test_smoothed_paths_have_the_exact_moments_unless_the_noise_is_singular():
    @jax.jit
    def run(scale):
        return jax.vmap(lambda key: Switching(scale).smooth(key, SERIES, 1500))(KEYS)

    result = run(1.0)
    latent, x = result.paths["latent"][..., None], result.paths["linear"]
    assert_mean(
        np.concatenate([latent, x, x**2], axis=-1).mean(axis=2), enumerated(SERIES)[1], within=0.05
    )
    assert result.move_rates[:, :-1].min() > 0.2
    assert (run(0.0).status == smcjax.Status.MODEL_NAN).all()


@pytest.mark.slow
def test_a_forecast_is_the_smoothed_state_of_a_missing_observation():
    model = Switching()

    def next_state(key):
        keys = jax.random.split(key, 3)
        result = smcjax.particle_filter(keys[0], model.collapsed(), SERIES, 500)
        x = smcjax.forecast(keys[1], model, model.with_states(keys[2], result), 1).states["linear"][
            0
        ]
        return jnp.append(x.mean(axis=0), (x**2).mean(axis=0))

    assert_mean(
        jax.jit(jax.vmap(next_state))(KEYS),
        enumerated(np.vstack([SERIES, [np.nan] * 2]))[1][-1, 1:],
        within=0.1,
    )


def test_a_missing_method_is_named():
    @smcjax.pytree
    class Empty(ConditionallyLinear):
        pass

    with pytest.raises(ValueError, match=r"does not define sample_initial_latent\(key\)"):
        smcjax.particle_filter(KEYS[0], Empty().collapsed(), SERIES, 5)

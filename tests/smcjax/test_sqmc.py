"""Sequential quasi-Monte Carlo: its keys, its order, and its likelihood against exact ones."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from kalman import SERIES, asymmetric_model, exact
from monte_carlo import assert_mean, assert_unbiased
from scipy import stats

import smcjax
from smcjax.models import local_level
from smcjax.sequential.quasi.hilbert import hilbert_index, hilbert_order
from smcjax.sequential.quasi.sobol import point_keys
from smcjax.sequential.quasi.sqmc import sqmc

KEYS = jax.random.split(jax.random.key(0), 400)


def several_draws(key):
    left, right = jax.random.split(key)
    parts = jax.random.uniform(left, (2,)), jax.random.uniform(right, (20,))
    return jnp.append(jnp.concatenate(parts), jax.random.uniform(jax.random.fold_in(key, 1)))


@jax.jit
def points(seed):
    return jax.vmap(several_draws)(point_keys(seed, 64))


def test_the_points_are_even_and_each_alone_is_uniform_and_independent(precision):
    seeds = jax.random.bits(KEYS[0], (2000, 2), jnp.uint32)
    drawn = np.asarray(jax.vmap(points)(seeds))
    cells = {(int(8 * u), int(8 * v)) for u, v in drawn[0][:, [0, 2]]}
    assert len(cells) == 64
    assert (np.arange(64) == np.sort((64 * drawn[0, :, :18]).astype(int), axis=0).T).all()
    one = drawn[:, 37]
    assert min(stats.kstest(column, "uniform").pvalue for column in one.T) > 1e-5
    assert np.abs(np.corrcoef(one.T) - np.eye(23)).max() < 4.5 / np.sqrt(len(one))


@pytest.mark.parametrize(("size", "bits"), [(2, 4), (3, 3), (5, 2)])
def test_the_curve_visits_every_cell_by_steps_to_a_neighbour(size, bits):
    cells = np.array(list(itertools.product(range(2**bits), repeat=size)))
    places = np.asarray(hilbert_index(list(jnp.asarray(cells.T, jnp.uint32)), bits))
    assert sorted(places) == list(range(len(cells)))
    assert (np.abs(np.diff(cells[places.argsort()], axis=0)).sum(axis=1) == 1).all()


@pytest.mark.parametrize("count", [50, 10_000])
def test_scalars_are_sorted_in_any_units_and_beside_lost_particles(count):
    values = np.random.default_rng(0).permutation(count).astype(float)
    order = np.asarray(jax.jit(hilbert_order)(jnp.append(1e-12 * values, jnp.nan)[:, None]))
    assert (np.diff(values[order[order < count]]) == 1).all()


def test_the_error_is_far_below_the_filters_at_a_far_level():
    model, y = local_level(1e-4, 1e-4, 1e6, 1e-4), 1e6 + 0.01 * SERIES[:, 0]
    results = jax.vmap(lambda key: sqmc(key, model, y, 256, record=smcjax.history()))(KEYS)
    truth = exact(model, y).log_likelihood
    assert_unbiased(results.log_likelihood, truth, within=0.003)
    assert results.unbiased
    plain = jax.vmap(lambda key: smcjax.particle_filter(key, model, y, 256).log_likelihood)(KEYS)
    assert np.mean((plain - truth) ** 2) > 30 * np.mean((results.log_likelihood - truth) ** 2)


@pytest.mark.parametrize(
    "adapt", [smcjax.bootstrap, pytest.param(smcjax.auxiliary, marks=pytest.mark.slow)]
)
def test_a_vector_state_is_unbiased_with_five_particles(adapt):
    model, keys = asymmetric_model(), jax.random.split(KEYS[0], 10_000)
    estimates = jax.vmap(lambda key: sqmc(key, adapt(model), SERIES, 5).log_likelihood)(keys)
    assert_unbiased(estimates, exact(model, SERIES).log_likelihood, within=0.05)


@pytest.mark.slow
def test_chunks_and_the_paths_of_a_gpu_give_the_same_result(monkeypatch):
    def run(**options):
        return sqmc(KEYS[0], asymmetric_model(), SERIES, 16, **options).log_likelihood

    whole = run()
    monkeypatch.setenv("SMCJAX_PATHS", "gpu")
    np.testing.assert_allclose(run(chunk_size=6), whole, rtol=1e-5)


@smcjax.pytree
class Drawn(smcjax.StateSpaceModel):
    draw: object = smcjax.static()

    def sample_initial(self, key):
        return self.draw(key, 3.0)

    def sample_transition(self, key, x, t):
        return self.draw(key, 3.0)

    def log_observation(self, y, x, t):
        return jnp.where(y < 100, norm.logpdf(y, x), -jnp.inf)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "law"),
    [(jax.random.poisson, stats.poisson(3)), (smcjax.random.gamma, stats.gamma(3))],
    ids=["threefry only", "rejection"],
)
def test_other_samplers_stay_correct_and_failure_is_reported(draw, law):
    @jax.jit
    def run(y):
        return jax.vmap(lambda key: sqmc(key, Drawn(draw), y, 32))(KEYS)

    y = np.array([2.0, 4.5])
    truth = np.prod([law.expect(lambda x, value=value: stats.norm.pdf(value, x)) for value in y])
    assert_mean(np.exp(run(y).log_likelihood), truth, within=0.1 * truth)
    failed = run(np.array([2.0, 200.0]))
    assert (failed.failed_at == 1).all() and (failed.log_likelihood == -np.inf).all()

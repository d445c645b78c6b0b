"""`chunk_size` bounds the memory of a costly model, and changes nothing else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax
from smcjax.models import StochasticVolatility
from smcjax.parallel.chunks import map_in_chunks

KEY = jax.random.key(0)
VOLATILITY = StochasticVolatility(mu=-1.0, phi=0.9, sigma=0.4)
RETURNS = np.array([0.3, -1.5, np.nan, 2.0, 0.1, -0.7])


@smcjax.pytree
class ChosenSite(smcjax.StateSpaceModel):
    """A wandering animal is seen at one of many sites, the nearer the likelier."""

    step_sd: float
    sites: jax.Array

    def sample_initial(self, key):
        return jax.random.normal(key)

    def sample_transition(self, key, x, t):
        return x + self.step_sd * jax.random.normal(key)

    def log_observation(self, y, x, t):
        return jax.nn.log_softmax(-((self.sites - x) ** 2))[y.astype(int)]


@pytest.mark.parametrize("chunk_size", [1, 4, 5, 10, 99])
def test_chunks_keep_the_order_of_rows_and_take_keys(chunk_size):
    def row(key, parts):
        return {"draw": jax.random.bits(key), "sum": parts[0] + parts[1].sum(), "nothing": None}

    arguments = jax.random.split(KEY, 10), (jnp.arange(10), jnp.arange(30).reshape(10, 3))
    chunked, whole = map_in_chunks(row, chunk_size)(*arguments), jax.vmap(row)(*arguments)
    jax.tree.map(np.testing.assert_array_equal, chunked, whole)


def test_a_filter_in_chunks_is_the_same_filter(float64):
    def run(chunk_size):
        system = smcjax.auxiliary(VOLATILITY)
        return smcjax.particle_filter(KEY, system, RETURNS, 101, chunk_size=chunk_size)

    chunked, whole = run(16), run(None)
    assert whole.resampled.any()
    np.testing.assert_allclose(chunked.particles, whole.particles, rtol=1e-12)
    np.testing.assert_allclose(chunked.log_likelihood, whole.log_likelihood, rtol=1e-12)


def test_a_gradient_in_chunks_is_the_same_gradient(float64):
    score = jax.grad(smcjax.log_likelihood, argnums=1)
    chunked, whole = (score(KEY, VOLATILITY, RETURNS, 101, chunk_size=size) for size in (16, None))
    np.testing.assert_allclose(jax.tree.leaves(chunked), jax.tree.leaves(whole), rtol=1e-10)


@pytest.mark.parametrize("transform", [lambda f: f, jax.grad], ids=["value", "gradient"])
def test_a_softmax_over_20_000_sites_compiles_to_under_a_gigabyte(transform):
    def log_likelihood(step_sd, sites):
        model = ChosenSite(step_sd, sites)
        return smcjax.log_likelihood(KEY, model, jnp.ones(3), 100_000, chunk_size=1_000)

    program = jax.jit(transform(log_likelihood)).lower(0.1, jnp.zeros(20_000)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 1e9


@pytest.mark.parametrize("chunk_size", [0, -1, 2.5])
def test_a_chunk_size_is_a_count(chunk_size):
    with pytest.raises(ValueError, match="chunk_size"):
        smcjax.particle_filter(KEY, VOLATILITY, RETURNS, 10, chunk_size=chunk_size)

"""An algorithm can be exported for CUDA, and compiles once for all values of one shape.

`make test-gpu-compile` goes further with every algorithm, but needs the compiler for CUDA.
"""

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import smcjax
from smcjax import dglm, models


def level(variance):
    return models.local_level(variance, 1.0, initial_variance=4.0)


def filtering(key, x, y):
    records = [smcjax.moments(), smcjax.quantiles(0.5), smcjax.delayed(1), smcjax.history()]
    return smcjax.particle_filter(key, level(x), y, 8, record=records)


def mcmc(key, x, y):
    model = dglm.Model(dglm.Poisson(), dglm.trend(dglm.InverseGamma(2.0, x), 0.1))
    posterior = smcjax.cubs(key, model, y, num_samples=4, num_warmup=20)
    return posterior, dglm.forecast(key, model, posterior, 2, num_paths=4)


def replayed(key, x, y):
    return smcjax.replay_paths(level(x), y, smcjax.rejection_control(key, level(x), y, 8))


def filter_member(member):
    key, x, y = member
    return smcjax.particle_filter(key, level(x), y, 8)


def propose(key):
    x = 2 * jax.random.normal(key)
    return x, norm.logpdf(x, 0, 2)


# Each takes a key, a positive parameter and four counts.
QUICK = {
    "particle_filter": filtering,
    "rejection_control": replayed,
    "pathwise gradient": lambda key, x, y: jax.grad(smcjax.log_likelihood, 1)(key, level(x), y, 8),
    "batch": lambda key, x, y: smcjax.batch(
        filter_member, (jax.random.split(key, 2), jnp.full(2, x), jnp.stack([y, y]))
    ),
}
SLOW = {
    "local_chain": lambda key, x, y: smcjax.local_monte_carlo(
        key, smcjax.auxiliary(level(x)), y, 8, method=smcjax.local_chain()
    ),
    "importance_sample": lambda key, x, y: smcjax.importance_sample(
        key, norm.logpdf, propose, 400, truncation=smcjax.truncate(x)
    ),
    "smooth": lambda key, x, y: smcjax.smooth(key, level(x), y, 8),
    "fit": lambda key, x, y: smcjax.fit(key, level, x, y, 8, num_steps=4),
    "pmmh": lambda key, x, y: smcjax.pmmh(key, level, jnp.negative, x, y, 8, 4, num_warmup=4),
    "cubs": mcmc,
}


def exported_for_cuda(algorithm):
    def flat(*arguments):
        return jax.tree.leaves(algorithm(*arguments))

    arguments = jax.random.key(0), 0.5, jnp.ones(4)
    return jax.export.export(jax.jit(flat), platforms=["cuda"])(*arguments)


@pytest.mark.parametrize("name", QUICK)
def test_it_is_exported_for_cuda(name):
    assert exported_for_cuda(QUICK[name]).platforms == ("cuda",)


def test_a_program_with_a_host_callback_would_not_be():
    with pytest.raises((ValueError, NotImplementedError), match=r"backend cpu|host_callbacks"):
        exported_for_cuda(lambda key, x, y: jax.pure_callback(np.sin, y, y))


@pytest.mark.filterwarnings("ignore::smcjax.RunWarning")  # the runs are too short to converge
@pytest.mark.parametrize(
    "name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)]
)
def test_new_values_of_the_same_shape_compile_nothing(name, caplog):
    def compilations(seed, x, y):
        caplog.clear()
        with jax.log_compiles():
            (QUICK | SLOW)[name](jax.random.key(seed), x, jnp.array(y))
        return [message for message in caplog.messages if message.startswith("Compiling")]

    assert compilations(0, 0.5, [1.0, 0.0, 2.0, 1.0])
    assert compilations(1, 0.4, [0.0, 2.0, np.nan, 1.0]) == []

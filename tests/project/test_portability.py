"""Every public algorithm lowers for CUDA, and compiles once for all values of one shape."""

import re

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import smcjax
from smcjax import dglm, models
from smcjax.models import deconvolution

GRID = smcjax.time_grid([1.0, 2.0, 3.0, 4.0], start=0.0, max_step=0.5)
RECORDS = [smcjax.moments(), smcjax.quantiles(0.5), smcjax.delayed(1), smcjax.history()]
MARKET = models.BayesianDisequilibrium()
MOVE = MARKET.redraw_alpha


def level(variance):
    return models.local_level(variance, 1.0, initial_variance=4.0)


def counts(variance):
    return dglm.Model(dglm.Poisson(), dglm.level(variance) + dglm.seasonal(7))


def channel(variance):
    return models.BlindDeconvolution(alphabet=[0, 1, 3], order=1, noise_variance=variance)


def filtering(build=level, **options):
    return lambda key, x, y: smcjax.particle_filter(key, build(x), y, 8, **options)


def local(method):
    return lambda key, x, y: smcjax.local_monte_carlo(
        key, smcjax.auxiliary(level(x)), y, 8, method=method
    )


def mcmc(kernel):
    def run(key, x, y):
        model = dglm.Model(dglm.Poisson(), dglm.trend(dglm.InverseGamma(2.0, x), 0.1))
        posterior = smcjax.cubs(key, model, y, num_samples=4, num_warmup=20, kernel=kernel)
        return posterior, dglm.forecast(key, model, posterior, 2, num_paths=4)

    return run


def replayed(key, x, y):
    return smcjax.replay_paths(level(x), y, smcjax.rejection_control(key, level(x), y, 8))


def conjugate(key, x, y):
    filtered = dglm.forward_filter(counts(x), y)
    return dglm.smooth(counts(x), filtered), dglm.backward_sample(key, counts(x), filtered)


def filter_member(member):
    return filtering()(*member)


def propose(key):
    x = 2 * jax.random.normal(key)
    return x, norm.logpdf(x, 0, 2)


def moved(key, x, y):
    result = smcjax.particle_filter(key, smcjax.with_moves(MARKET, MOVE), x - y, 8)
    return smcjax.move_streams(key, result, MOVE, copies=2)


def gibbs_started(key, x, y):
    start = deconvolution.gibbs_start(key, channel(x), y, 10, num_warmup=2)
    return deconvolution.deconvolve(key, channel(x), y, 10, start=start)


# Each takes a key, a positive parameter and four counts.
ALGORITHMS = {
    "particle_filter": filtering(record=RECORDS),
    "multinomial": filtering(resampler="multinomial"),
    "residual": filtering(resampler="residual"),
    "stratified": filtering(resampler="stratified"),
    "fully adapted": filtering(lambda x: smcjax.auxiliary(smcjax.guided(level(x)))),
    "guided diffusion": filtering(
        lambda x: smcjax.guided(models.SIRSCholera(grid=GRID)), truncation=smcjax.truncate()
    ),
    "dglm under the filter": filtering(counts),
    "rejection_control": replayed,
    "partial rejection": lambda key, x, y: smcjax.rejection_control(
        key, level(x), y, 8, partial=True, pilot=True
    ),
    "rejection_control_step": lambda key, x, y: smcjax.rejection_control_step(
        key, y, smcjax.weight_quantile(x)
    ),
    "local_chain": local(smcjax.local_chain()),
    "local_importance": local(smcjax.local_importance()),
    "local_rejection": local(smcjax.local_rejection(-0.9)),
    "local_marginal_rejection": local(smcjax.local_marginal_rejection()),
    "moves": moved,
    "importance_sample": lambda key, x, y: smcjax.importance_sample(
        key, norm.logpdf, propose, 400, truncation=smcjax.truncate(x)
    ),
    "resample": lambda key, x, y: smcjax.resample(key, x * y),
    "simulate": lambda key, x, y: smcjax.simulate(key, level(x), 4),
    "kalman_filter": lambda key, x, y: models.kalman_filter(level(x), y),
    "smooth": lambda key, x, y: smcjax.smooth(key, level(x), y, 8),
    "forecast": lambda key, x, y: smcjax.forecast(key, level(x), filtering()(key, x, y), 2),
    "pathwise gradient": lambda key, x, y: jax.grad(smcjax.log_likelihood, 1)(key, level(x), y, 8),
    "fisher gradient": lambda key, x, y: jax.grad(smcjax.log_likelihood, 1)(
        key, level(x), y, 8, estimator="fisher"
    ),
    "fit": lambda key, x, y: smcjax.fit(key, level, x, y, 8, num_steps=4),
    "pmmh": lambda key, x, y: smcjax.pmmh(key, level, jnp.negative, x, y, 8, 4, num_warmup=4),
    "batch": lambda key, x, y: smcjax.batch(
        filter_member, (jax.random.split(key, 2), jnp.full(2, x), jnp.stack([y, y]))
    ),
    "standard errors": filtering(record=RECORDS, standard_error=True),
    "temper": lambda key, x, y: smcjax.temper(
        key, smcjax.priors.Exponential(x), lambda value: -jnp.sum((value - y) ** 2), 8
    ),
    "sqmc": lambda key, x, y: smcjax.sqmc(key, level(x), y, 8),
    "particle_gibbs": lambda key, x, y: smcjax.particle_gibbs(
        key, level, jnp.negative, x, y, 4, 4, num_warmup=4
    ),
    "conjugate updating": conjugate,
    "cubs": mcmc("adaptive"),
    **{f"scheme {name}": mcmc(name) for name in ("I", "II", "III", "IV", "V", "VI", "VII")},
    "deconvolution": gibbs_started,
}
QUICK = ["particle_filter", "rejection_control", "pathwise gradient", "batch"]
each_algorithm = pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n in QUICK else pytest.mark.slow) for n in ALGORITHMS]
)


def lowered_for_cuda(algorithm):
    def flat(*arguments):
        return jax.tree.leaves(algorithm(*arguments))

    arguments = jax.random.key(0), 0.5, jnp.ones(4)
    return jax.export.export(jax.jit(flat), platforms=["cuda"])(*arguments).mlir_module()


def rounded_products(program):
    """Matrix products of floats that a GPU may round to TF32."""
    return [line for line in re.findall(r"dot_general.*xf32>", program) if "HIGHEST" not in line]


@each_algorithm
def test_it_lowers_for_cuda_with_no_callback_and_no_tf32(name):
    assert rounded_products(lowered_for_cuda(ALGORITHMS[name])) == []


def test_the_check_finds_a_callback_and_a_rounded_product():
    assert rounded_products(lowered_for_cuda(lambda key, x, y: jnp.outer(y, y) @ y))
    # A program with a host callback cannot be exported at all.
    with pytest.raises((ValueError, NotImplementedError), match=r"backend cpu|host_callbacks"):
        lowered_for_cuda(lambda key, x, y: jax.pure_callback(np.sin, y, y))


@pytest.mark.filterwarnings("ignore::smcjax.RunWarning")  # the runs are too short to converge
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=() if name in QUICK else pytest.mark.slow)
        for name in (*QUICK, "local_chain", "importance_sample", "smooth", "fit", "pmmh", "cubs")
    ],
)
def test_new_values_of_the_same_shape_compile_nothing(name, caplog):
    def compilations(seed, x, y):
        caplog.clear()
        with jax.log_compiles():
            ALGORITHMS[name](jax.random.key(seed), x, jnp.array(y))
        return [message for message in caplog.messages if message.startswith("Compiling")]

    assert compilations(0, 0.5, [1.0, 0.0, 2.0, 1.0])
    assert compilations(1, 0.4, [0.0, 2.0, np.nan, 1.0]) == []

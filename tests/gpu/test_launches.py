"""Every public algorithm compiles for an A100, within a budget of kernels and waits."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import smcjax
from smcjax import dglm
from smcjax.core import loop
from smcjax.experiments.benchmarks._programs import PARTICLES, PROGRAMS, volatility
from smcjax.experiments.machine.launches import has_cuda_compiler, lower_for_a100, measure
from smcjax.mcmc import driver

pytestmark = pytest.mark.gpu_compile

# The most kernels for each unit of a program, such as a time step or an iteration. The default
# searches of `fit` count at every step the branch that surveys the likelihood, which they take two
# or three times. The step itself is held by the fit with a given optimiser.
KERNELS = {
    "filter, never resampling": 10,
    "filter": 18,
    "filter, three quantiles": 50,
    "filter, a million particles": 33,
    "batch of 64 filters": 26,
    "gradient": 96,
    "pmmh": 20,
    "rejection control": 275,
    "Kalman filter, T = 400": 100,
    "Kalman filter, T = 4,000": 120,
    "Gaussian dglm passes, T = 4,000": 1500,
    "cubs, one state, T = 400": 650,
    "cubs, one state, T = 4,000": 730,
    "cubs, one state and 12 regressors": 1300,
    "cubs, 13 states": 9000,
    "cubs, scheme I": 6800,
    "cubs, scheme III": 6700,
    "cubs, scheme IV": 50,
    "conjugate updating": 31,
    "filter, multinomial": 26,
    "filter, residual": 29,
    "filter, stratified": 20,
    "filter, standard errors": 160,
    "filter, fully adapted": 42,
    "filter, guided diffusion": 175,
    "filter, dglm": 21,
    "filter, Dirichlet process": 49,
    "filter, collapsed Dirichlet process": 48,
    "filter with moves": 38,
    "panel": 20,
    "sqmc": 35,
    "smooth": 61,
    "forecast and simulate": 19,
    "local chain": 275,
    "local importance": 38,
    "local rejection": 150,
    "local marginal rejection": 140,
    "partial rejection control": 400,
    "gradient, Fisher's identity": 103,
    "fit": 1700,
    "fit, with a given optimiser": 42,
    "iterated filtering": 1700,
    "particle Gibbs": 40,
    "tempering": 8900,
    "smc2": 375_000,
    "importance sampling": 76,
    "count draws": 20,
    "deconvolution": 67,
    "deconvolution, Gibbs start": 46,
}
# Only these need loops of unknown length, and may enter so many for each unit.
OPEN_LOOPS = {
    "rejection control": 1,
    "partial rejection control": 1,
    "local rejection": 1,
    "local marginal rejection": 1,
    "tempering": 110,
    "smc2": 2650,
}


@pytest.fixture(autouse=True)
def compiler(request):
    # Asked for by name, these tests fail where they would otherwise be skipped.
    if not has_cuda_compiler() and request.config.option.markexpr != "gpu_compile":
        pytest.skip("needs the compiler for CUDA: make test-gpu-compile")


def rounded_products(lowered):
    """Matrix products of floats that a GPU may round to TF32."""
    products = re.findall(r"dot_general.*xf32>", lowered.as_text())
    return [line for line in products if "HIGHEST" not in line]


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_program_keeps_its_budget(name):
    program = PROGRAMS[name]
    lowered = program.lower()
    assert rounded_products(lowered) == []
    assert not re.findall(r"custom_call @\w*callback", lowered.as_text())
    launches, _ = measure(lowered)
    assert 0 < launches.kernels // program.num_units <= KERNELS[name]
    assert launches.open_loops <= OPEN_LOOPS.get(name, 0) * program.num_units


def test_the_checks_find_an_open_loop_and_a_rounded_product():
    def square_until_large(x):
        return jax.lax.while_loop(lambda x: x[0, 0] < 100, lambda x: x @ x, x)

    lowered = lower_for_a100(square_until_large, jnp.ones((4, 4)))
    assert rounded_products(lowered)
    assert measure(lowered)[0].open_loops == 1


@pytest.mark.parametrize("name", ["float32", "float64"])
def test_count_draws_never_wait(name, float64):
    def draw(key, size):
        return smcjax.random.binomial(key, size, 0.3, dtype=name)

    keys = jax.random.split(jax.random.key(0), PARTICLES)
    launches, _ = measure(lower_for_a100(jax.vmap(draw), keys, np.ones(PARTICLES, name)))
    assert launches.open_loops == launches.branches == 0


class Piece(Exception):
    """Carries out of a run the first program that it would queue."""


class NewCheckpoint:
    def load(self, template):
        return None


KEY, Y = jax.random.key(0), np.ones(400)
COUNTS = dglm.Model(dglm.Poisson(), dglm.level(dglm.InverseGamma(2.0, 0.1)))
IN_PIECES = {
    "filter": lambda: smcjax.particle_filter(KEY, volatility(0.2), Y, PARTICLES, progress=print),
    "pmmh": lambda: smcjax.pmmh(
        KEY, volatility, jnp.negative, 0.2, Y[:20], 100, 499, checkpoint=NewCheckpoint()
    ),
    "cubs": lambda: smcjax.cubs(KEY, COUNTS, Y, progress=print, checkpoint=NewCheckpoint()),
}


@pytest.mark.parametrize("name", IN_PIECES)
def test_progress_and_checkpoints_open_no_loop(name, monkeypatch):
    def stop(*arguments):
        raise Piece(*arguments)

    def stop_unless_a_pilot(*arguments):
        return advance(*arguments) if arguments[-1] == 1 else stop(driver._block, *arguments)

    advance = driver._advance
    monkeypatch.setattr(driver, "_advance", stop_unless_a_pilot)
    for module in (loop, driver):
        monkeypatch.setattr(module, "takes_gpu_paths", lambda carry: True)
    whole, _ = loop._programs(())
    monkeypatch.setattr(loop, "_programs", lambda options: (whole, Partial(stop, loop._advance)))
    with pytest.raises(Piece) as queued:
        IN_PIECES[name]()
    program, *arguments = queued.value.args
    count = 2 if program is driver._block else 1
    sizes, block = arguments[-count:], arguments[-1]
    launches, _ = measure(lower_for_a100(lambda *xs: program(*xs, *sizes), *arguments[:-count]))
    assert block > 1 and launches.kernels > block
    assert launches.open_loops == 0

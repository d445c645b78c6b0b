"""The check of float32's precision tries a model in float64, and must not disturb the run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax
from smcjax.models import ConsettSIR

KEY = jax.random.key(0)
DRIFTS = np.full(8, 1e-3)


@smcjax.pytree
class Creeping(smcjax.StateSpaceModel):
    """Its steps are too small for float32, and it reads a float64 array from outside."""

    drifts: np.ndarray | None

    def sample_initial(self, key):
        return 1e5

    def sample_transition(self, key, x, t):
        return x + jnp.asarray(DRIFTS if self.drifts is None else self.drifts)[t] * 4

    def log_observation(self, y, x, t):
        return -((y - x) ** 2)


@pytest.mark.slow
def test_an_outbreak_that_a_live_program_closes_over_runs():
    model, y = ConsettSIR(smcjax.time_grid(range(1, 9), start=0, num_steps=2), 0.01), np.zeros(8)
    live = jax.jit(lambda key: smcjax.particle_filter(key, model, y, 50).log_likelihood)
    expected = live(KEY)
    assert smcjax.particle_filter(KEY, model, y, 50).log_likelihood == pytest.approx(expected)


@pytest.mark.parametrize("drifts", [DRIFTS, None], ids=["a field", "a global"])
def test_the_check_neither_crashes_nor_goes_blind_beside_a_live_program(drifts):
    model, y = Creeping(drifts), np.full(8, 1e5)
    live = jax.jit(lambda x: model.sample_transition(KEY, x, 1))
    live(1.0)
    with pytest.warns(smcjax.RunWarning, match="float32 cannot hold this Creeping"):
        assert smcjax.particle_filter(KEY, model, y, 4).status == smcjax.Status.OK

import jax
import numpy as np
import pandas as pd
import pytest
from monte_carlo import assert_mean, assert_unbiased
from toy_models import repeat

import smcjax
from smcjax.models import StochasticVolatility

MODEL = StochasticVolatility(mu=-0.92, phi=0.974, sigma=0.17)


@pytest.mark.slow
@pytest.mark.parametrize("adapter", [smcjax.bootstrap, smcjax.auxiliary])
def test_pound_dollar(shared_data, adapter):
    y = pd.read_csv(shared_data / "gbp_usd_1981_1985.csv")["log_return_pct"]
    y = y - y.mean()
    system = adapter(MODEL)
    draws = repeat(lambda key: smcjax.particle_filter(key, system, y, 1_000).log_likelihood, 50)
    assert_unbiased(draws, -918.654, within=0.5)


def test_simulated_returns_have_the_stationary_variance():
    y = repeat(lambda key: smcjax.simulate(key, MODEL, 4).observations, 20_000)
    assert_mean(y**2, np.exp(MODEL.mu + MODEL.sigma**2 / (1 - MODEL.phi**2) / 2), within=0.05)


def test_a_negative_scale_is_an_error_or_under_jit_a_status():
    def run(sigma):
        return smcjax.particle_filter(jax.random.key(0), MODEL.replace(sigma=sigma), [0.1], 10)

    with pytest.raises(ValueError, match="sigma must be positive"):
        run(-0.17)
    assert jax.jit(run)(-0.17).status == smcjax.Status.MODEL_NAN

import jax
import numpy as np
import pytest
from monte_carlo import assert_mean
from scipy import stats

import smcjax
from smcjax.models import ShrinkingCube

KEY = jax.random.key(0)


def test_one_stream_in_twenty_survives_and_is_uniform_on_the_last_cube():
    cube = ShrinkingCube()
    result = smcjax.particle_filter(KEY, cube, cube.half_widths(), 50_000, schedule=smcjax.never())
    alive = np.isfinite(result.log_weights)
    assert_mean(alive, 0.05, within=0.006)
    np.testing.assert_allclose(np.exp(result.log_likelihood), alive.mean(), rtol=1e-4)
    widths = [1 + 1 / t for t in range(1, 20)] + [1]
    steps = sum(np.prod(widths[t] / np.array(widths[: t + 1])) for t in range(20))
    assert steps == pytest.approx(6.27, abs=0.005)
    assert_mean(result.particles.survived, steps, within=0.2)
    reach = np.asarray(result.particles.reach)[alive]
    assert stats.kstest(reach, stats.beta(20, 1).cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("y", "message"), [([2, 1, 1.5], r"y\[2\]"), ([1, 0], "positive"), ([1, np.nan], "positive")]
)
def test_half_widths_must_be_positive_and_shrink(y, message):
    with pytest.raises(ValueError, match=message):
        smcjax.particle_filter(KEY, ShrinkingCube(), y, 10)

"""A user's folder: a model file, a short series and a config, all quick to compile."""

import kalman
import numpy as np

from smcjax.models import LinearGaussian

MODEL = """\
import chex
import jax

import smcjax


@chex.dataclass(frozen=True)
class Decay(smcjax.StateSpaceModel):
    phi: float
    noise_sd: float = 1.0

    def sample_initial(self, key):
        return jax.random.normal(key)

    def sample_transition(self, key, x, t):
        return self.phi * x + 0.3 + jax.random.normal(key)

    def log_observation(self, y, x, t):
        return jax.scipy.stats.norm.logpdf(y, x, self.noise_sd)
"""

CONFIG = """\
seed = 3

[data]
path = "river.csv"
column = "flow"

[model]
name = "decay.py:Decay"
phi = 0.6

[method]
name = "particle_filter"
num_particles = 200
"""

Y = np.array([0.4, 1.9, np.nan, 0.7, -0.8, 1.1])
DATA = "date,flow\n" + "".join(
    f"2024-03-{day:02d},{'' if np.isnan(y) else y}\n" for day, y in enumerate(Y, start=1)
)


def write(folder):
    """Make the files, and return the config's path."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in {"decay.py": MODEL, "river.csv": DATA, "run.toml": CONFIG}.items():
        (folder / name).write_text(text)
    return folder / "run.toml"


def exact(phi=0.6, noise_sd=1.0):
    """The Kalman filter's answers for `Decay` on `Y`."""
    model = LinearGaussian(
        transition_matrix=phi,
        transition_offset=0.3,
        transition_covariance=1.0,
        observation_matrix=1.0,
        observation_covariance=noise_sd**2,
        initial_mean=0.0,
        initial_covariance=1.0,
    )
    return kalman.exact(model, Y)

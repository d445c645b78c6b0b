"""The one problem that every cell runs: a walk with a drift, seen through noise.

Units, origins and faults are values of its fields, so a method compiles once for all of them.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import smcjax
from smcjax import dglm, priors
from smcjax.models import ConditionallyLinear, LinearGaussian

SERIES = (0.6, 2.1, 6.1, 7.0, 10.9, 11.6, 15.4, 16.6, 20.7, 22.3)
OTHER_SERIES = (-0.9, 2.8, 4.1, 8.0, 9.2, 12.9, 14.3)
LENGTH = HORIZON = len(SERIES)
ROW = 4  # where a fault is put, and where a path is read
DRIFT, NOISE, STEP_SD = 2.3, 0.7, 0.5
DRIFT_PRIOR, NOISE_PRIOR = (2.5, 0.25), (6.0, 3.0)  # normal, and inverse gamma
# Floats are 8 apart here, so float32 rounds every step of the walk away.
FAR = 1e8
GRAIN = 0.1  # what one arrival in a compartment adds to the state
OUTLIER_CHANCE, OUTLIER_FACTOR = 0.2, 4.0


class Settings(NamedTuple):
    """What a model is built from, beside its parameters.

    `pull` shapes the proposal and `blur` the look-ahead. The reading in `sharp_row` is so precise
    that one particle takes all the weight.
    """

    unit: Any = 1.0
    origin: Any = 0.0
    pull: Any = 0.25
    blur: Any = 1.0
    sharp_row: Any = -1


def _log_normal(x, mean=0.0, sd=1.0):
    """JAX's own squares the scale, and so has no derivative in units of 1e-10."""
    return -(((x - mean) / sd) ** 2) / 2 - jnp.log(sd) - np.log(2 * np.pi) / 2


class Densities(smcjax.StateSpaceModel):
    """x[0] ~ N(origin, 1), x[t] ~ N(x[t-1] + drift, STEP_SD²) and y[t] ~ N(x[t], noise)."""

    def sample_initial(self, key):
        return self.settings.origin + self.settings.unit * jax.random.normal(key)

    def sample_transition(self, key, x, t):
        return x + (self.drift + self._step_sd * jax.random.normal(key))

    def sample_observation(self, key, x, t):
        return x + self._noise_sd(t) * jax.random.normal(key)

    def log_initial(self, x):
        return _log_normal(x, self.settings.origin, self.settings.unit)

    def log_transition(self, x_next, x, t):
        return _log_normal(x_next - x, self.drift, self._step_sd)

    def log_observation(self, y, x, t):
        return _log_normal(y, x, self._noise_sd(t))

    def propose(self, key, x, y, t):
        aside, noise = self.settings.pull * (y - x - self.drift), jax.random.normal(key)
        log_ratio = _log_normal(noise + aside / self._step_sd) - _log_normal(noise)
        return x + (self.drift + aside + self._step_sd * noise), log_ratio

    def log_look_ahead(self, y, x, t):
        return _log_normal(
            y - x, self.drift, self._noise_sd(t) + self.settings.blur * self._step_sd
        )

    @property
    def _step_sd(self):
        return STEP_SD * self.settings.unit

    def _noise_sd(self, t):
        return jnp.where(t == self.settings.sharp_row, 1e-5 * self.settings.unit, self.noise**0.5)


class Recentring(Densities):
    def recentred(self, y):
        # As in LinearGaussian, the origin moves with the parameters.
        origin = jax.lax.stop_gradient(self.settings.origin + 2 * self.drift)
        settings = self.settings._replace(origin=self.settings.origin - origin)
        return dataclasses.replace(self, settings=settings), origin, origin


@smcjax.pytree
class WalkWithoutOrigin(Densities):
    settings: Settings
    drift: Any
    noise: Any


@smcjax.pytree
class Walk(Recentring, WalkWithoutOrigin):
    pass


@smcjax.pytree
class Imputation(smcjax.DynamicSystem):
    """The walk as a general system, which imputes each state and skips a missing row itself."""

    walk: Walk

    def init(self, key):
        return self.walk.sample_initial(key)

    def extend(self, key, stream, y, t):
        x = jnp.where(t == 0, stream, self.walk.sample_transition(key, stream, t))
        log_density = self.walk.log_observation(jnp.nan_to_num(y), x, t)
        return smcjax.Step(x, jnp.where(jnp.isnan(y), 0.0, log_density))


@smcjax.pytree
class Arrivals(smcjax.CompartmentModel):
    """The walk's steps are Poisson counts of grains, and it starts at 0."""

    grid: smcjax.TimeGrid
    drift: Any
    noise: Any

    def sample_start(self, key):
        return {"grains": 0}

    def flows(self, x, step):
        return [smcjax.Flow(None, "grains", abs(self.drift) / GRAIN)]

    def log_observation(self, y, x, t):
        return _log_normal(y, GRAIN * x["grains"], self.noise**0.5)

    def sample_observation(self, key, x, t):
        return GRAIN * x["grains"] + self.noise**0.5 * jax.random.normal(key)


@smcjax.pytree
class Outliers(ConditionallyLinear):
    """Now and then a reading of the walk has a larger variance."""

    settings: Settings
    drift: Any
    noise: Any

    def sample_initial_latent(self, key):
        return jax.random.bernoulli(key, OUTLIER_CHANCE)

    def sample_latent(self, key, latent, t):
        return self.sample_initial_latent(key)

    def log_latent(self, latent_next, latent, t):
        return jnp.log(jnp.where(latent_next, OUTLIER_CHANCE, 1 - OUTLIER_CHANCE))

    def given(self, latent, t):
        noise = jnp.where(latent, OUTLIER_FACTOR, 1.0) * self.noise
        return linear_walk(self.settings, self.drift, noise)


def linear_walk(settings, drift, noise):
    return LinearGaussian(
        transition_matrix=1.0,
        transition_offset=drift,
        transition_covariance=(STEP_SD * settings.unit) ** 2,
        observation_matrix=1.0,
        observation_covariance=noise,
        initial_mean=settings.origin,
        initial_covariance=settings.unit**2,
    )


@functools.cache
def _equinox_walk():
    eqx = pytest.importorskip("equinox")

    class EquinoxWalk(Recentring, eqx.Module):
        """Its drift is the output of a network, which holds functions."""

        settings: Settings
        network: eqx.nn.MLP
        noise: Any

        @property
        def drift(self):
            return self.network(jnp.zeros(1))[0]

    with jax.ensure_compile_time_eval():
        network = eqx.nn.MLP(1, 1, 1, 0, key=jax.random.key(0))

    def build(settings, drift, noise):
        biased = eqx.tree_at(lambda net: net.layers[0].bias, network, jnp.full(1, drift, float))
        return EquinoxWalk(settings, biased, noise)

    return build


_GRID = functools.cache(lambda: smcjax.time_grid(np.arange(LENGTH + HORIZON), max_step=1.0))
_MODELS = {
    "walk": Walk,
    "no_origin": WalkWithoutOrigin,
    "equinox": lambda *fields: _equinox_walk()(*fields),
    "compartments": lambda settings, *params: Arrivals(_GRID(), *params),
    "mixture_kalman": lambda *fields: Outliers(*fields).collapsed(),
    "system": lambda *fields: Imputation(Walk(*fields)),
}


@functools.cache
def _builder(kind, wrappers):
    def build(settings, params):
        model = _MODELS[kind](settings, params["drift"], params["noise"])
        return functools.reduce(lambda inner, name: getattr(smcjax, name)(inner), wrappers, model)

    return build


def level(state):
    """The walk's position in a state of any kind of model, or in an array of such states."""
    if isinstance(state, dict):
        return GRAIN * state["grains"] if "grains" in state else state["linear"][..., 0]
    return state.mean[..., 0] if isinstance(state, tuple) else state


@dataclasses.dataclass(frozen=True)
class Problem:
    """The arguments of a call. `series`, `drift` and `noise` are in units of 1, about 0."""

    kind: str = "walk"
    wrappers: tuple[str, ...] = ()
    settings: Settings = Settings()  # noqa: RUF009
    series: Any = SERIES
    drift: Any = DRIFT
    noise: Any = NOISE
    is_panel: bool = False
    given_y: Any = None

    def but(self, **changes):
        """The same problem with other values of its fields or its settings."""
        settings = {name: changes.pop(name) for name in Settings._fields if name in changes}
        return dataclasses.replace(self, settings=self.settings._replace(**settings), **changes)

    def with_rows(self, values):
        return self.but(series=tuple(values.get(t, y) for t, y in enumerate(self.series)))

    @property
    def y(self):
        if self.given_y is not None:
            return self.given_y
        unit, origin = self.settings[:2]
        series = [origin + unit * np.array(rows) for rows in (self.series, OTHER_SERIES)]
        return smcjax.panel(series) if self.is_panel else series[0]

    @property
    def params(self):
        unit = self.settings.unit
        return {"drift": self.drift * unit, "noise": self.noise * unit**2}

    @property
    def prior(self):
        (mean, variance), (shape, scale), unit = DRIFT_PRIOR, NOISE_PRIOR, self.settings.unit
        return {
            "drift": priors.Normal(mean * unit, variance * unit**2),
            "noise": priors.InverseGamma(shape, scale * unit**2),
        }

    @property
    def build(self):
        return Partial(_builder(self.kind, self.wrappers), self.settings)

    @property
    def model(self):
        return self.build(self.params)

    @property
    def linear(self):
        """The walk as a `LinearGaussian`. Any other kind of model is handed over as it is."""
        return linear_walk(self.settings, **self.params) if self._is_walk else self.model

    def dglm(self, is_known=True):
        """Likewise as a `dglm.Model`, whose states are the walk less its drift, and the drift."""
        if not self._is_walk:
            return self.model
        (unit, origin), prior, params = self.settings[:2], self.prior, self.params
        step = (STEP_SD * unit) ** 2
        drift = (
            (params["drift"], 0.0) if is_known else (prior["drift"].mean, prior["drift"].variance)
        )
        walk = dglm.level(step, initial_mean=origin, initial_variance=unit**2 - step)
        times = np.arange(LENGTH + HORIZON, dtype=float)
        line = dglm.regression(times, initial_mean=drift[0], initial_variance=drift[1])
        return dglm.Model(dglm.Normal(params["noise"] if is_known else prior["noise"]), walk + line)

    @property
    def rows(self):
        """The series with its times, for methods that take a likelihood and no model."""
        return {"y": self.y, "t": np.arange(LENGTH) + 0 * self.y}

    @property
    def log_row(self):
        """The log density of one of `rows` about the straight line origin + drift · t."""
        return Partial(_log_row, self.settings)

    @property
    def _is_walk(self):
        return self.kind == "walk" and not self.wrappers


def _log_row(settings, params, row):
    mean = settings.origin + params["drift"] * row["t"]
    # A sharp reading rules out all drifts but one in five hundred.
    is_out = abs(params["drift"] / settings.unit - DRIFT_PRIOR[0]) > 2e-4
    log_density = _log_normal(row["y"], mean, params["noise"] ** 0.5)
    return jnp.where((row["t"] == settings.sharp_row) & is_out, -jnp.inf, log_density)

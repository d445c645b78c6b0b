"""The seasonal SIRS diffusion for cholera of Ionides (2005)."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax.scipy.stats import norm

import smcjax
from smcjax.models._checks import (
    Numbers,
    Real,
    require,
    require_non_negative,
    require_positive,
    require_scalar_series,
)


class SIRSState(NamedTuple):
    """The people in each compartment."""

    susceptible: Real
    infected: Real
    recovered: Real


@chex.dataclass(frozen=True, mappable_dataclass=False)
class SIRSCholera(smcjax.DiffusionModel):
    """Three noisy flows around a closed population N. Time is in months.

        S → I   rate μ = (β I + reservoir) S / N,   noise infection_noise·μ dB
        I → R   rate μ = recovery_rate I,           noise √μ dB
        R → S   rate μ = waning_rate R,             noise √μ dB
        β = transmission (1 + seasonality cos(2π time / 12))
        y ~ N(ρ I, dispersion ρ (1 - ρ) max(I, 1)),    ρ = reporting_rate

    The defaults are the paper's, except `initial_shares`, which it does not give. After each
    Euler step, of the target and of the guided proposal alike, a negative compartment is set to
    0 and all three are rescaled to sum to N. The floor of one case keeps the variance positive.

    >>> import numpy as np
    >>> model = SIRSCholera(grid=smcjax.time_grid(np.arange(1, 25), start=0, max_step=0.2))
    >>> states, y = smcjax.simulate(jax.random.key(0), model, 24)
    >>> result = smcjax.particle_filter(
    ...     jax.random.key(1), smcjax.guided(model), y, 100, truncation=smcjax.truncate()
    ... )
    >>> result.biased
    True
    """

    grid: smcjax.TimeGrid
    population: Real = 2.5e6
    transmission: Real = 1.2
    seasonality: Real = 0.8
    reservoir: Real = 25.0
    infection_noise: Real = 0.2
    recovery_rate: Real = 1.0
    waning_rate: Real = 1 / 30
    reporting_rate: Real = 0.1
    dispersion: Real = 1.0
    initial_shares: Numbers = (0.85, 0.001, 0.149)

    def validate(self, y: jax.Array | None) -> None:
        super().validate(y)
        require_scalar_series(self, y)
        for name in ("population", "dispersion"):
            require_positive(name, getattr(self, name))
        rates = ("transmission", "reservoir", "recovery_rate", "waning_rate")
        for name in (*rates, "infection_noise", "initial_shares"):
            require_non_negative(name, getattr(self, name))
        require("seasonality", self.seasonality, lambda v: abs(v) <= 1, "between -1 and 1")
        require("reporting_rate", self.reporting_rate, lambda v: (v > 0) & (v < 1), "in (0, 1)")
        require(
            "initial_shares",
            self.initial_shares,
            lambda shares: shares.shape == (3,) and shares.sum() > 0,
            "three numbers, for S, I and R, not all zero",
        )

    def sample_start(self, key: jax.Array) -> SIRSState:
        return self.constrain(SIRSState(*jnp.asarray(self.initial_shares, float)))

    def drift(self, x: SIRSState, time: jax.Array, covariates: None) -> SIRSState:
        infection, recovery, waning = self._flows(x, time)
        return SIRSState(waning - infection, infection - recovery, recovery - waning)

    def diffusion(self, x: SIRSState, time: jax.Array, covariates: None) -> SIRSState:
        infection, recovery, waning = self._flows(x, time)
        infection = self.infection_noise * infection
        recovery, waning = _root(recovery), _root(waning)
        return SIRSState(
            jnp.array([-infection, 0.0, waning]),
            jnp.array([infection, -recovery, 0.0]),
            jnp.array([0.0, recovery, -waning]),
        )

    def constrain(self, x: SIRSState) -> SIRSState:
        kept = [jnp.maximum(people, 0.0) for people in x]
        scale = self.population / sum(kept)
        return SIRSState(*(scale * people for people in kept))

    def observation_moments(self, x: SIRSState, t: jax.Array) -> tuple[Real, Real]:
        per_case = self.dispersion * self.reporting_rate * (1 - self.reporting_rate)
        return self.reporting_rate * x.infected, per_case * jnp.maximum(x.infected, 1.0)

    def log_observation(self, y: jax.Array, x: SIRSState, t: jax.Array) -> jax.Array:
        mean, variance = self.observation_moments(x, t)
        return norm.logpdf(jnp.asarray(y, float), mean, jnp.sqrt(variance))

    def sample_observation(self, key: jax.Array, x: SIRSState, t: jax.Array) -> jax.Array:
        mean, variance = self.observation_moments(x, t)
        return mean + jnp.sqrt(variance) * jax.random.normal(key)

    def _flows(self, x: SIRSState, time: jax.Array) -> tuple[Real, Real, Real]:
        contact = self.transmission * (1 + self.seasonality * jnp.cos(2 * jnp.pi * time / 12))
        infection = (contact * x.infected + self.reservoir) * x.susceptible / self.population
        return infection, self.recovery_rate * x.infected, self.waning_rate * x.recovered


def _root(rate: Real) -> jax.Array:
    """A square root whose gradient is finite at an empty compartment."""
    empty = rate == 0
    return jnp.where(empty, 0.0, jnp.sqrt(jnp.where(empty, 1.0, rate)))

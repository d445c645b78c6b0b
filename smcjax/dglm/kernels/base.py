"""What the Markov kernels share: the posterior that they sample, and their interface."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from smcjax.core.annotations import Key
from smcjax.core.pytrees import pytree, static
from smcjax.dglm.families.base import fill_missing
from smcjax.dglm.filtering.centring import Centred
from smcjax.dglm.kernels.reduction import Reduction, reduce
from smcjax.dglm.model import FAMILY_PREFIX, Model
from smcjax.dglm.system import System
from smcjax.linalg import Array
from smcjax.mcmc import kernel as mcmc_kernel

Clock = mcmc_kernel.Clock


@pytree
class ObservedModel:
    """The posterior of a model. Its d unknown parameters are a vector of free coordinates.

    `forms` are the model as the kernels compute with it, if that has been worked out in advance.
    `coefficients` are the names of the static ones, with their places in the state.
    """

    model: Model
    y: jax.Array
    forms: tuple[Reduction, Centred] | None = None
    coefficients: tuple[tuple[str, int], ...] = static(default=())

    @classmethod
    def prepared(cls, model: Model, y: Array) -> "ObservedModel":
        """The target with its `forms`, which have float64's accuracy where the values are known."""
        forms = reduce(model, y), Centred.of(model)
        return cls(model, jax.device_put(y), forms, tuple(model.components.coefficients.items()))

    def on_cpu(self) -> "ObservedModel":
        """The same target, for a program that is sure to run on a CPU, and so is traced sooner."""
        reduction = dataclasses.replace(self.reduced, cpu_only=True)
        return dataclasses.replace(self, forms=(reduction, self.centred))

    @property
    def reduced(self) -> Reduction:
        """The model as moving states and regressors."""
        return reduce(self.model, self.y) if self.forms is None else self.forms[0]

    @property
    def centred(self) -> Centred:
        """The model in centred states."""
        return Centred.of(self.model) if self.forms is None else self.forms[1]

    @property
    def times(self) -> slice:
        """The part of the covariates that y covers."""
        return slice(0, len(self.y))

    def values(self, coordinates: jax.Array) -> dict[str, jax.Array]:
        """The unknown parameters by name, for coordinates of shape (..., d)."""
        priors = self.model.priors.items()
        return {name: prior.value(coordinates[..., j]) for j, (name, prior) in enumerate(priors)}

    def given(self, coordinates: jax.Array) -> "ObservedModel":
        """The posterior of the states alone."""
        values, forms = self.values(coordinates), self.forms
        if forms is not None:
            forms = forms[0], dataclasses.replace(forms[1], model=forms[1].model.fix(values))
        return ObservedModel(self.model.fix(values), self.y, forms)

    def log_prior(self, coordinates: jax.Array) -> jax.Array:
        """The log density of the coordinates, up to a constant."""
        priors = self.model.priors.values()
        return sum(
            (prior.log_density(coordinates[j]) for j, prior in enumerate(priors)), jnp.zeros(())
        )

    def start(self, key: Key, num_chains: int) -> tuple[jax.Array, jax.Array]:
        """Coordinates that suit the data, (d,), and a scatter about them for each chain."""
        family, priors = self.model.family.at(self.times), self.model.priors
        typical = dict.fromkeys(self.model.components.noise, family.typical_variance(self.y))
        typical |= {FAMILY_PREFIX + name: family.typical_value(self.y) for name in family.priors()}
        starts = [x.start(jnp.nan_to_num(typical.get(k, 0.5), nan=1.0)) for k, x in priors.items()]
        centre = jnp.array(starts, float)
        spreads = jnp.array([prior.spread for prior in priors.values()], float)
        noise = jax.random.normal(key, (num_chains, len(priors)))
        return centre, centre[None] + spreads[None] * noise

    @property
    def system(self) -> System:
        """The system over the series. From here on, the parameters must have been `given`."""
        return self.model.system(self.times)

    def log_likelihoods(self, eta: jax.Array) -> jax.Array:
        """log p(y[t] | η[t]) up to constants, and 0 where y is missing."""
        present, family, y = fill_missing(self.model.family.at(self.times), self.y)
        return jnp.where(present, family.log_kernel(y, eta), 0.0)

    def expand(self, eta: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The slopes and curvatures of `log_likelihoods`."""
        present, family, y = fill_missing(self.model.family.at(self.times), self.y)
        slope, curvature = family.expand(y, eta)
        return jnp.where(present, slope, 0.0), jnp.where(present, curvature, 0.0)


Target = ObservedModel  # its released name, which pickles hold


class Draw(NamedTuple):
    """The chains after one iteration. Every array has the chains as its first axis.

    Attributes:
        coordinates: The unknown parameters, (d,).
        path: The states, with the one before the first observation in front, (T + 1, p).
        predictor: η, (T,).
        log_terms: One term of the log density for each time, which is finite in a sound chain.
        accepted: For each kind of move, the share accepted.
    """

    coordinates: jax.Array
    path: jax.Array
    predictor: jax.Array
    log_terms: jax.Array
    accepted: dict[str, jax.Array]


class Kernel(mcmc_kernel.Kernel[ObservedModel, Draw]):
    """A kernel on the states and unknown parameters of a dynamic GLM."""

    def validate(self, target: ObservedModel) -> None:
        """Raise `ValueError` for wrong options, or a model that the kernel cannot sample."""

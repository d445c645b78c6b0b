"""The posterior of a dynamic GLM, which knows its model, its series and their names."""

import functools
from dataclasses import KW_ONLY

import jax
import jax.numpy as jnp
import numpy as np

from smcjax import mcmc
from smcjax.core.annotations import Key
from smcjax.core.inputs import as_key
from smcjax.core.keys import draw_seeds
from smcjax.core.pytrees import pytree
from smcjax.dglm.families.base import fill_missing, sample_numbered
from smcjax.dglm.model import Model
from smcjax.dglm.observations import Observations
from smcjax.dglm.results.bands import Band
from smcjax.mcmc.posterior import Groups

_DIMENSIONS = {
    "states": ["time", "state"],
    "initial_state": ["state"],
    "final_state": ["state"],
    "predictor": ["time"],
    "mean": ["time"],
}


@pytree
class Posterior(mcmc.Posterior):
    """What `smcjax.cubs` returns: a `smcjax.Posterior` with the `data` that it was fitted to.

    Its draws have the parameters and the static regression coefficients by name. The methods here
    need "states" in the store, or for all but `components`, "predictor".

    Attributes:
        data: The model, the series and its dates.

    >>> import smcjax
    >>> from smcjax import dglm
    >>> model = dglm.Model(dglm.Poisson(), dglm.level(dglm.InverseGamma(2.0, 0.1)))
    >>> posterior = smcjax.cubs(jax.random.key(0), model, [4, 2, 5, 7, None, 9])
    >>> posterior.components()["level"].median.shape, posterior.log_likelihoods().shape
    ((6,), (4, 1000, 6))
    """

    _: KW_ONLY
    data: Observations

    def components(self, probability: float = 0.95) -> dict[str, Band]:
        """What each component adds to η at each time, by its name. The draws sum to those of η."""
        draws, model, times = self._unbatched_draws(), self.data.model, self.data.times
        if "states" not in draws:
            raise ValueError('The components need the states: run cubs with store="states".')
        states, bands = np.asarray(draws["states"]), {}
        for block in model.components.blocks:
            design, offset = block.observation_terms(states.shape[2])
            value = (
                draws.get(block.name, block.parameters["value"])
                if "value" in block.parameters
                else 0
            )
            effects = np.einsum("cstp,tp->cst", states[..., model.slices[block.name]], design)
            effects = (effects + offset + np.asarray(value)[..., None]).astype(states.dtype)
            bands[block.name] = Band.of_draws(effects, probability, times)
        return bands

    def fitted(self, probability: float = 0.95) -> Band:
        """The mean of y given the state, E[y | η], at each time."""
        draws = self._unbatched_draws()
        means = draws["mean"] if "mean" in draws else self._for_each_draw("mean")
        return Band.of_draws(means, probability, self.data.times)

    def predict(self, key: Key, probability: float = 0.95) -> Band:
        """The posterior predictive law: each draw is a new series of y at the same times."""
        series = self._for_each_draw("sample", draw_seeds(as_key(key), 1)[0])
        return Band.of_draws(series, probability, self.data.times)

    def log_likelihoods(self) -> np.ndarray:
        """log p(y[t] | η[t]) for each draw, (chains, samples, T), and 0 where y is missing."""
        return self._for_each_draw("log_density")

    def _for_each_draw(self, task: str, seed: jax.Array | None = None) -> np.ndarray:
        draws, model = self._unbatched_draws(), self.data.model
        stored = "predictor" if "predictor" in draws else "states"
        if stored not in draws:
            raise ValueError('This needs η: run cubs with "states" or "predictor" in its store.')
        values = {name: draws[name] for name in model.priors}
        return np.asarray(_evaluate(task, model, self.data.y, values, draws[stored], seed))

    def _groups(self) -> Groups:
        arrays, data = super()._groups().arrays, self.data
        name, present, index = data.times.name, np.asarray(data.present), data.index
        index = index.to_timestamp() if hasattr(index, "to_timestamp") else index
        coordinates = {"time": np.asarray(index), "state": data.model.components.state_names}
        dimensions = {k: axes for k, axes in _DIMENSIONS.items() if k in self.draws}
        name = (
            f"{name}_observed" if name in {*self.draws, "time", "state", "chain", "draw"} else name
        )
        # A missing value is no data point, which cross-validation would count.
        dimensions[name] = ["time" if present.all() else "observed_time"]
        coordinates[dimensions[name][0]] = np.asarray(index)[present]
        arrays["observed_data"] = {name: data.y[present]}
        if {"states", "predictor"} & set(self.draws):
            arrays["log_likelihood"] = {name: self.log_likelihoods()[..., present]}
        return Groups(arrays, coordinates, dimensions)


@functools.partial(jax.jit, static_argnames="task")
def _evaluate(
    task: str, model: Model, y: jax.Array, values: dict, stored: jax.Array, seed: jax.Array | None
) -> jax.Array:
    """A method of the family at each draw of η, or of the states."""

    def of_draw(number: jax.Array, values: dict, stored: jax.Array) -> jax.Array:
        fixed, times = model.fix(values), slice(0, len(y))
        family = fixed.family.at(times)
        eta = stored if stored.ndim == 1 else fixed.system(times).predictor(stored)
        if seed is not None:
            return sample_numbered(family, seed, number, eta)
        if task == "mean":
            return family.mean(eta)
        present, family, filled = fill_missing(family, y)
        return jnp.where(present, family.log_density(filled, eta), 0.0)

    numbers = jnp.arange(stored.shape[0] * stored.shape[1]).reshape(stored.shape[:2])
    return jax.vmap(jax.vmap(of_draw))(numbers, values, stored)

"""What the studies of Ravines, Migon and Schmidt share."""

import dataclasses
import time
import warnings
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

import smcjax
from smcjax import dglm
from smcjax.dglm.kernels.base import ObservedModel
from smcjax.dglm.kernels.path_moves import Moved, SchemeName, draw_initial, whole_path
from smcjax.experiments.report import Estimate

KernelName: TypeAlias = Literal["adaptive"] | SchemeName
KERNELS: tuple[KernelName, ...] = ("I", "II", "III", "IV", "V", "VI", "VII", "adaptive")
MIXING = ("mean", "R-hat", "inefficiency")
VAGUE = dglm.InverseGamma(0.001, 0.001)


@smcjax.pytree
class InitialByGibbs(dglm.Scheme):
    """Scheme I with θ₀ outside the block, and drawn given θ₁.

    For a model with one state, and not of the normal family.

    Attributes:
        knows_initial: Whether the block is proposed given θ₀. If not, the proposal starts from the
            prior of θ₀, as it does when θ₀ is in the block.
    """

    knows_initial: bool = smcjax.static(default=False)

    def _move_path(self, key: jax.Array, path: jax.Array, given: ObservedModel) -> Moved:
        (block_key, initial_key), model, initial = jax.random.split(key), given.model, path[0]

        def log_tilt(path: jax.Array) -> jax.Array:
            return model.log_transition(path[1], initial, jnp.int32(0)) - model.log_initial(path[1])

        if self.knows_initial:
            known = dataclasses.replace(given.centred, mean=initial, root=jnp.zeros((1, 1)))
            target = dataclasses.replace(given, forms=(given.reduced, known))
            path, share = whole_path(block_key, path, target, self.moments)
        else:
            path, share = whole_path(block_key, path, given, self.moments, log_tilt)
        return path.at[0].set(draw_initial(initial_key, path[1], given)), share


class Run(NamedTuple):
    """A run's draws, its share of accepted moves of the path, and its time without compiling."""

    draws: dict[str, np.ndarray]
    acceptance: float
    seconds_per_iteration: float
    thin: int

    def describe(self, draws: np.ndarray) -> list:
        """The cells under `MIXING` for one quantity. Inefficiency is in iterations."""
        mean = Estimate(draws.mean(), smcjax.standard_error(draws))
        inefficiency = self.thin * float(smcjax.inefficiency(draws))
        return [mean, f"{smcjax.r_hat(draws):.3f}", round(inefficiency, 1)]


def sample(
    key: jax.Array, model: dglm.Model, y: np.ndarray, kernel: KernelName, thin: int, **options: Any
) -> Run:
    """Run one kernel. Poor mixing is what the studies measure, so it does not warn."""
    marks = []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The chains have not mixed", smcjax.RunWarning)
        posterior = dglm.cubs(
            key,
            model,
            y,
            kernel=kernel,
            thin=thin,
            progress=lambda done, _: marks.append((done, time.perf_counter())),
            **options,
        )
    # The first mark comes after the piece that compiles.
    iterations, seconds = np.subtract(marks[-1], marks[0])
    draws = {name: np.asarray(values, float) for name, values in posterior.draws.items()}
    acceptance = float(np.mean(posterior.acceptance_rates["states"]))
    return Run(draws, acceptance, seconds / iterations, thin)


def box_plot(axes: Any, values: Mapping[Any, Any], label: str) -> None:
    """One box for each kernel. A chain that never moved has no finite value, and is left out."""
    finite = [np.asarray(x)[np.isfinite(x)] for x in values.values()]
    axes.boxplot(finite, tick_labels=list(values), flierprops={"markersize": 2})
    axes.set_ylabel(label)

"""What the studies of Ravines, Migon and Schmidt share."""

import time
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

import smcjax
from smcjax import dglm
from smcjax.experiments.report import Estimate

KERNELS = ("I", "II", "III", "IV", "V", "VI", "VII", "adaptive")
MIXING = ("mean", "R-hat", "inefficiency")
VAGUE = dglm.InverseGamma(0.001, 0.001)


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
    key: jax.Array, model: dglm.Model, y: np.ndarray, kernel: str, thin: int, **options: Any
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


def box_plot(axes: Any, values: dict[str, Any], label: str) -> None:
    """One box for each kernel. A chain that never moved has no finite value, and is left out."""
    finite = [np.asarray(x)[np.isfinite(x)] for x in values.values()]
    axes.boxplot(finite, tick_labels=list(values), flierprops={"markersize": 2})
    axes.set_ylabel(label)

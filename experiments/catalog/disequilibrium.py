"""The lesser of two autoregressions, at fixed coefficients or under a uniform prior."""

from typing import Any, Literal

import jax
import numpy as np

import smcjax
from smcjax.experiments.dataset import Dataset
from smcjax.experiments.job import Job
from smcjax.experiments.options import Section
from smcjax.experiments.report import Report
from smcjax.models import BayesianDisequilibrium, Disequilibrium

_GRID = np.linspace(0, 1, 201)


class Parameters(Section):
    """With a `prior`, the coefficients only serve to simulate, and `moves` redraws α each step."""

    alpha1: float = 0.6
    alpha2: float = 0.6
    prior: Literal["none", "symmetric", "ordered"] = "none"
    moves: bool = True


def build(parameters: Parameters, data: Dataset) -> smcjax.DynamicSystem:
    """The model."""
    if parameters.prior == "none":
        return _fixed(parameters)
    model = _bayesian(parameters)
    return smcjax.with_moves(model, model.redraw_alpha) if parameters.moves else model


def simulate(key: jax.Array, parameters: Parameters, length: int) -> Dataset:
    """A series at the given coefficients."""
    sides, y = _fixed(parameters).simulate(key, length)
    return Dataset(np.asarray(y), "quantity traded", states=np.asarray(sides))


def feature(stream: Any) -> dict[str, Any]:
    """The part of a stream to record."""
    return {"alpha": stream.alpha} if hasattr(stream, "alpha") else {"sides": stream}


def describe(report: Report, job: Job, result: Any) -> None:
    """Add the Rao-Blackwellised posterior of α, where it has a prior."""
    assert isinstance(job.parameters, Parameters)
    if job.parameters.prior == "none":
        return
    model = _bayesian(job.parameters)
    density = smcjax.mixture_density(model.log_density, _GRID).estimate(result)
    names = ["alpha"] if model.symmetric else ["alpha1", "alpha2"]
    curves = dict(zip(names, np.reshape(density, (len(_GRID), -1)).T, strict=True))
    report.frames["posterior"] = {"value": _GRID, **curves}
    means = np.average(result.particles.alpha, axis=0, weights=np.exp(result.log_weights))
    axes = report.add_figure("posterior")
    for (name, curve), mean in zip(curves.items(), means, strict=False):
        report.values[f"mean_{name}"] = float(mean)
        report.notes.append(f"The posterior mean of {name} is {mean:.3f}.")
        axes.plot(_GRID, curve, label=name)
    axes.set(ylabel="posterior density")
    axes.legend()


def _fixed(parameters: Parameters) -> Disequilibrium:
    return Disequilibrium(alpha1=parameters.alpha1, alpha2=parameters.alpha2)


def _bayesian(parameters: Parameters) -> BayesianDisequilibrium:
    return BayesianDisequilibrium(symmetric=parameters.prior == "symmetric")

"""Functional sequential Monte Carlo in JAX.

Write a model once, for one particle, as a `StateSpaceModel` or a `DynamicSystem`, and run it with
`particle_filter` or `rejection_control`, under `jit`, `vmap` and `grad`.
"""

import importlib
from types import ModuleType

from smcjax import dglm
from smcjax.diffusion import *
from smcjax.importance import *
from smcjax.inference import *
from smcjax.local import *
from smcjax.mcmc import *
from smcjax.model import DynamicSystem, StateSpaceModel, Step
from smcjax.parallel import *
from smcjax.sequential.adapters import auxiliary, bootstrap, guided
from smcjax.sequential.filter import ParticleFilter, particle_filter
from smcjax.sequential.records import delayed, history, moments, quantiles, trace_paths
from smcjax.sequential.rejection import RejectionControl
from smcjax.sequential.rejection_runs import rejection_control, replay_paths
from smcjax.sequential.results import FilterResult, RejectionResult, WeightedStreams
from smcjax.sequential.simulation import simulate
from smcjax.smoothing import *
from smcjax.status import RunError, RunWarning, Status
from smcjax.weights.resampling import resample
from smcjax.weights.schedules import at_times, cv2_geometric, cv2_power, ess_below, every, never
from smcjax.weights.summaries import ess
from smcjax.weights.thresholds import fixed_thresholds, weight_mix, weight_quantile
from smcjax.weights.truncation import truncate

# ruff: noqa: F401, F403


def __getattr__(name: str) -> ModuleType:
    # The upper floors import this one, so they load only when first asked for.
    if name in ("models", "experiments"):
        return importlib.import_module(f"{__name__}.{name}")
    if name == "cubs":
        return dglm.cubs  # type: ignore
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

"""Every public name of `smcjax`."""

from smcjax import dglm, linalg, priors, random, stats
from smcjax.checking.check import check_model
from smcjax.core.errors import CollapseWarning, RunError, RunWarning
from smcjax.core.loop import Checkpoint, Progress
from smcjax.core.platforms import by_platform
from smcjax.core.pytrees import pytree, static
from smcjax.core.status import Status
from smcjax.dglm import cubs
from smcjax.diffusion import (
    CompartmentModel,
    DiffusionModel,
    EulerStep,
    Flow,
    SubstepModel,
    TimeGrid,
    time_grid,
)
from smcjax.fitting.fit import fit
from smcjax.fitting.fit_result import FitResult
from smcjax.fitting.profile_result import ProfileResult
from smcjax.fitting.profiles import profile_likelihood
from smcjax.importance import (
    ImportanceResult,
    importance_estimate,
    importance_sample,
    rejection_control_step,
)
from smcjax.linalg.scans import kalman_scan
from smcjax.local import (
    LocalMonteCarlo,
    local_chain,
    local_importance,
    local_marginal_rejection,
    local_monte_carlo,
    local_rejection,
    mixture_density,
    mixture_moments,
    move_streams,
    with_moves,
)
from smcjax.mcmc import Posterior, effective_draws, inefficiency, r_hat, standard_error
from smcjax.mcmc.gibbs import particle_gibbs
from smcjax.mcmc.particle_posterior import ParticlePosterior
from smcjax.mcmc.pmmh import pmmh
from smcjax.model import DynamicSystem, StateSpaceModel, Step, Wrapper, unwrap
from smcjax.parallel import batch
from smcjax.parameters.likelihood import log_likelihood
from smcjax.parameters.panels import Panel, panel
from smcjax.parameters.target import Target
from smcjax.parameters.tuning import choose_num_particles
from smcjax.sequential.adapters import auxiliary, bootstrap, guided
from smcjax.sequential.filter import ParticleFilter
from smcjax.sequential.filter_runs import particle_filter
from smcjax.sequential.quasi.sqmc import sqmc
from smcjax.sequential.records import (
    History,
    Moments,
    Record,
    delayed,
    history,
    moments,
    quantiles,
    trace_paths,
)
from smcjax.sequential.rejection import RejectionControl, RejectionState
from smcjax.sequential.rejection_runs import rejection_control, replay_paths
from smcjax.sequential.results import FilterResult, RejectionResult, StepInfo, WeightedStreams
from smcjax.sequential.simulation import simulate
from smcjax.sequential.state import FilterState, Population
from smcjax.smoothing import Forecast, SmoothingResult, forecast, smooth
from smcjax.tempering.results import EvidenceResult, SMC2Result
from smcjax.tempering.smc2 import SMC2, smc2
from smcjax.tempering.temper import temper
from smcjax.weights.resampling import resample
from smcjax.weights.schedules import (
    Schedule,
    at_times,
    cv2_geometric,
    cv2_power,
    ess_below,
    every,
    never,
)
from smcjax.weights.summaries import ess
from smcjax.weights.thresholds import Threshold, fixed_thresholds, weight_mix, weight_quantile
from smcjax.weights.truncation import Truncation, truncate

__all__ = [
    "SMC2",
    "Checkpoint",
    "CollapseWarning",
    "CompartmentModel",
    "DiffusionModel",
    "DynamicSystem",
    "EulerStep",
    "EvidenceResult",
    "FilterResult",
    "FilterState",
    "FitResult",
    "Flow",
    "Forecast",
    "History",
    "ImportanceResult",
    "LocalMonteCarlo",
    "Moments",
    "Panel",
    "ParticleFilter",
    "ParticlePosterior",
    "Population",
    "Posterior",
    "ProfileResult",
    "Progress",
    "Record",
    "RejectionControl",
    "RejectionResult",
    "RejectionState",
    "RunError",
    "RunWarning",
    "SMC2Result",
    "Schedule",
    "SmoothingResult",
    "StateSpaceModel",
    "Status",
    "Step",
    "StepInfo",
    "SubstepModel",
    "Target",
    "Threshold",
    "TimeGrid",
    "Truncation",
    "WeightedStreams",
    "Wrapper",
    "at_times",
    "auxiliary",
    "batch",
    "bootstrap",
    "by_platform",
    "check_model",
    "choose_num_particles",
    "cubs",
    "cv2_geometric",
    "cv2_power",
    "delayed",
    "dglm",
    "effective_draws",
    "ess",
    "ess_below",
    "every",
    "fit",
    "fixed_thresholds",
    "forecast",
    "guided",
    "history",
    "importance_estimate",
    "importance_sample",
    "inefficiency",
    "kalman_scan",
    "linalg",
    "local_chain",
    "local_importance",
    "local_marginal_rejection",
    "local_monte_carlo",
    "local_rejection",
    "log_likelihood",
    "mixture_density",
    "mixture_moments",
    "moments",
    "move_streams",
    "never",
    "panel",
    "particle_filter",
    "particle_gibbs",
    "pmmh",
    "priors",
    "profile_likelihood",
    "pytree",
    "quantiles",
    "r_hat",
    "random",
    "rejection_control",
    "rejection_control_step",
    "replay_paths",
    "resample",
    "simulate",
    "smc2",
    "smooth",
    "sqmc",
    "standard_error",
    "static",
    "stats",
    "temper",
    "time_grid",
    "trace_paths",
    "truncate",
    "unwrap",
    "weight_mix",
    "weight_quantile",
    "with_moves",
]

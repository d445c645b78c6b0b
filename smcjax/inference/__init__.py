"""Gradients of the likelihood, and inference for parameters."""

from smcjax.inference.fit_result import FitResult
from smcjax.inference.fitting import fit
from smcjax.inference.likelihood import log_likelihood
from smcjax.inference.particle_mcmc import pmmh
from smcjax.inference.tuning import choose_num_particles

__all__ = ["FitResult", "choose_num_particles", "fit", "log_likelihood", "pmmh"]

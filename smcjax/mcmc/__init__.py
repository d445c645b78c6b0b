"""Markov chains: the one driver, its kernels, and posterior draws with their diagnostics."""

from smcjax.mcmc.diagnostics import (
    effective_draws,
    inefficiency,
    r_hat,
    standard_error,
)
from smcjax.mcmc.posterior import Posterior, warn_if_not_mixed

__all__ = [
    "Posterior",
    "effective_draws",
    "inefficiency",
    "r_hat",
    "standard_error",
    "warn_if_not_mixed",
]

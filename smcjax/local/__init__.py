"""Local Monte Carlo steps, moves that keep the target, and Rao-Blackwellised estimates."""

from smcjax.local.filter import LocalMonteCarlo, local_monte_carlo
from smcjax.local.methods import local_chain, local_importance
from smcjax.local.mixtures import mixture_density, mixture_moments
from smcjax.local.moves import move_streams, with_moves
from smcjax.local.rejection import local_marginal_rejection, local_rejection

__all__ = [
    "LocalMonteCarlo",
    "local_chain",
    "local_importance",
    "local_marginal_rejection",
    "local_monte_carlo",
    "local_rejection",
    "mixture_density",
    "mixture_moments",
    "move_streams",
    "with_moves",
]

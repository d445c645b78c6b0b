"""Functional sequential Monte Carlo in JAX."""

from smcjax import dglm
from smcjax.status import RunError, RunWarning, Status

__all__ = ["RunError", "RunWarning", "Status", "dglm"]

"""Plain and truncated importance sampling."""

from smcjax.importance.control import rejection_control_step
from smcjax.importance.estimates import ImportanceResult, importance_estimate, importance_sample

__all__ = [
    "ImportanceResult",
    "importance_estimate",
    "importance_sample",
    "rejection_control_step",
]

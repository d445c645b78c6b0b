"""State-space models driven by a diffusion."""

from smcjax.diffusion.grid import TimeGrid, time_grid
from smcjax.diffusion.model import DiffusionModel

__all__ = ["DiffusionModel", "TimeGrid", "time_grid"]

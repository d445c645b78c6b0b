"""The states given all the data: smoothing and forecasting."""

from smcjax.smoothing.backward import SmoothingResult, smooth
from smcjax.smoothing.forecasting import Forecast, forecast

__all__ = ["Forecast", "SmoothingResult", "forecast", "smooth"]

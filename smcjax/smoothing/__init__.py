"""Smoothing and forecasting from a filter's result."""

__all__: list[str] = []

"""Batches of runs, over all devices."""

__all__: list[str] = []

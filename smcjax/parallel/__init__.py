"""Batches of runs, over all devices."""

from smcjax.parallel.batching import batch

__all__ = ["batch"]

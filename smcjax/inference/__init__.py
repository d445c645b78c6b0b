"""Gradients of the likelihood, and inference for parameters."""

__all__: list[str] = []

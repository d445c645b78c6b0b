"""Posterior draws and their diagnostics."""

__all__: list[str] = []

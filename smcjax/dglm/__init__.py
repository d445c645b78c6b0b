"""Dynamic generalised linear models."""

__all__: list[str] = []

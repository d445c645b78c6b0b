"""Plain and truncated importance sampling."""

__all__: list[str] = []

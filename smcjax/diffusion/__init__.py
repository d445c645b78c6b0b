"""State-space models driven by a diffusion."""

__all__: list[str] = []

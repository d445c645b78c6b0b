"""Local Monte Carlo steps, moves and Rao-Blackwellised estimates."""

__all__: list[str] = []

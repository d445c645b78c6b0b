"""Sequential quasi-Monte Carlo, and its points and their order."""

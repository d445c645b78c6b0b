"""Ready-made models, written with the public API."""

"""`check_model`: whether a model's densities, samplers and keys agree, and it runs on the data."""

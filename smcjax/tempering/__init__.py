"""Weighted samples of parameters, with their evidence: `temper` and `smc2`."""

"""Checks of samplers that estimate an evidence and its error."""

import jax
import numpy as np
from monte_carlo import assert_unbiased
from scipy import stats


def repeated(run, count=24):
    """The results of `run(key)`, stacked."""
    results = [run(key) for key in jax.random.split(jax.random.key(0), count)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def assert_evidence(results, exact, *, within):
    """The evidence is unbiased, and the runs' own errors match their spread."""
    assert_unbiased(results.log_evidence, exact, within=within)
    ratio = np.mean((results.log_evidence - exact) ** 2) / np.mean(results.log_evidence_error**2)
    low, high = stats.chi2.ppf([1e-4, 1 - 1e-4], count := len(results.status)) / count
    assert low < ratio < high

"""The C filter that the benchmark takes as its limit is a right one."""

import grid_filter
import numpy as np
import pytest
from monte_carlo import assert_unbiased

from smcjax.experiments.benchmarks._c_filter import optional_c_filter
from smcjax.experiments.report import Report
from smcjax.models import StochasticVolatility


@pytest.mark.parametrize("adaptive", [True, False])
def test_its_likelihood_is_unbiased(adaptive):
    report = Report("C")
    if (c_filter := optional_c_filter(report)) is None:
        pytest.skip(report.notes[0])
    params = {"mu": -1.0, "phi": 0.9, "sigma": 0.6}
    y = np.random.default_rng(0).standard_t(4, size=30)
    model = StochasticVolatility(**params)
    estimates = [c_filter(seed, model, y, 101, adaptive) for seed in range(4000)]
    assert_unbiased(estimates, grid_filter.volatility(y, **params), within=0.04)


def test_without_a_compiler_it_is_left_out_with_a_note(monkeypatch, tmp_path):
    monkeypatch.setenv("CC", str(tmp_path / "absent"))
    report = Report("C")
    assert optional_c_filter(report) is None
    assert "cannot be built" in report.notes[0]

"""Data frames, plots, progress bars and stored tables."""

import dataclasses
import io
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import smcjax
from smcjax.experiments import plot, progress_bar, to_dataframe
from smcjax.experiments.cli import main
from smcjax.experiments.output import terminal
from smcjax.experiments.report import Estimate, Report
from smcjax.experiments.storage.folders import RunFolder
from smcjax.fitting.fit_result import FitTrace

Y = np.array([0.3, np.nan, -2.5, 1.2])
DAYS = np.arange("2024-01-01", "2024-01-05", dtype="datetime64[D]")


@pytest.fixture(scope="module")
def result():
    model = smcjax.models.StochasticVolatility(mu=-1.0, phi=0.9, sigma=0.2)
    record = {"moments": smcjax.moments(), "history": smcjax.history()}
    return jax.device_get(smcjax.particle_filter(jax.random.key(0), model, Y, 50, record=record))


@pytest.fixture
def posterior():
    normal = np.random.default_rng(0).normal
    draws = {"sd": normal(size=(2, 30)), "b": normal(size=(2, 30, 2)), "x": np.ones((2, 30, 99))}
    return smcjax.Posterior(draws, {}, status=np.zeros(2, int), failed_at=np.full(2, -1))


def test_filter_gives_a_row_a_step(result):
    frame = to_dataframe(result, times=DAYS)
    own = ["log_likelihood_increment", "ess", "resampled"]
    assert list(frame) == [*own, "moments.mean", "moments.variance"]
    assert frame.loc["2024-01-03", "moments.mean"] == result.records["moments"].mean[2]


def test_batch_gives_a_row_a_run(result):
    frame = to_dataframe(jax.tree.map(lambda leaf: np.stack([leaf] * 3), result))
    assert frame.log_likelihood.tolist() == [result.log_likelihood] * 3
    assert frame.min_ess[2] == result.ess.min()
    own = to_dataframe({"score": np.arange(6).reshape(3, 2), "z": np.array([1j, 2, 3])})
    assert own.loc[0].to_dict() == {"score[0]": 0, "score[1]": 1, "z.real": 0, "z.imag": 1}


def test_posterior_gives_a_row_a_draw(posterior):
    frame = to_dataframe(posterior)
    assert list(frame) == ["b[0]", "b[1]", "sd"]
    assert frame.loc[(1, 7), "b[1]"] == posterior.draws["b"][1, 7, 1]


def test_plot_shows_the_data_the_state_and_the_ess_by_date(result):
    figure = plot(result, pd.Series(Y), times=DAYS, name="price in $\\bad{$")
    data, state, ess = figure.axes
    assert_array_equal(data.lines[0].get_xdata(), DAYS)
    assert_array_equal(data.lines[0].get_ydata(), Y)
    assert_allclose(state.lines[0].get_ydata(), result.records["moments"].mean)
    assert_allclose(ess.lines[0].get_ydata(), result.ess)
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_plot_of_a_posterior_has_a_trace_for_each_chain(posterior):
    trace = plot(posterior).axes[0]
    assert trace.get_ylabel() == "sd"
    assert_array_equal([line.get_ydata() for line in trace.lines], posterior.draws["sd"])


def test_fit_gives_its_path_and_a_batch_of_fits_their_estimates():
    path = np.linspace(0.5, 0.9, 5)
    blank = smcjax.FitResult(*[None] * len(dataclasses.fields(smcjax.FitResult)))
    fit = dataclasses.replace(
        blank,
        params={"phi": np.array(0.88)},
        log_likelihood=np.array(-3.0),
        trace=FitTrace({"phi": path}, -3 / path, np.zeros(5, bool)),
        status=np.array(0),
        failed_at=np.array(-1),
    )
    assert_array_equal(to_dataframe(fit)[["phi", "log_likelihood"]].T, [path, -3 / path])
    starts = jax.tree.map(lambda leaf: np.stack([leaf] * 2), fit)
    assert to_dataframe(starts).phi.tolist() == [0.88, 0.88]
    likelihood, phi = plot(fit).axes
    assert_array_equal(likelihood.lines[0].get_ydata(), -3 / path)
    assert (phi.get_ylabel(), phi.lines[1].get_ydata()[0]) == ("phi", 0.88)


def test_wrong_arguments_are_named(result):
    for helper in (plot, to_dataframe):
        with pytest.raises(ValueError, match="float"):
            helper(1.0)
        with pytest.raises(ValueError, match="times has 3 entries"):
            helper(result, times=DAYS[:3])
    with pytest.raises(ValueError, match="y has 3 entries"):
        plot(result, Y[:3])


def test_progress_is_silent_for_a_short_call_and_on_stderr_for_a_long_one(capsys, monkeypatch):
    now = [0.0]
    monkeypatch.setattr(terminal.time, "monotonic", lambda: now[0])
    short, long = progress_bar("short"), progress_bar("[/long]")
    short(1, 2), short(2, 2)
    now[0] = 60.0
    long(1, 2), long(2, 2)
    printed = capsys.readouterr()
    assert not printed.out
    assert "short" not in printed.err
    assert all(text in printed.err for text in ("[/long]", "1/2", "2/2"))


def test_stored_text_is_not_a_formula_and_numbers_stay_numbers(tmp_path):
    report = Report("", frames={"table": {"=name": ["@SUM(A1)", "plain"], "x": [-1.5, 2]}})
    RunFolder(tmp_path, {}).store(report)
    assert (tmp_path / "table.csv").read_text() == "'=name,x\n'@SUM(A1),-1.5\nplain,2.0\n"


def test_a_report_prints_in_an_ascii_locale(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding="ascii"))
    monkeypatch.setattr(sys, "argv", ["smcjax", "--version"])
    main()
    report = Report("cv²")
    report.add_table("", ["estimate"], [[Estimate(-648.0412, 0.031)]])
    terminal.show(report)
    sys.stdout.flush()
    assert b"-648.041 \\xb1 0.031" in sys.stdout.buffer.getvalue()


@pytest.mark.slow
def test_the_helpers_load_pandas_and_matplotlib_only_when_used():
    program = (
        "import sys; from smcjax.experiments import plot, progress_bar, to_dataframe; "
        "assert not {'pandas', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)

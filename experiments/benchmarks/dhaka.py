"""The bootstrap filter for the Dhaka cholera model, beside pypomp."""

import functools
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

import smcjax
from smcjax.core.keys import fast_key
from smcjax.experiments.catalog import dhaka_cholera as entry
from smcjax.experiments.dataset import Dataset
from smcjax.experiments.report import Report
from smcjax.experiments.study import Study
from smcjax.experiments.tables import DataTable, read_table
from smcjax.experiments.timing import optional_peer, time_calls

TAKES_DATA = True

# The number of timed calls at each number of particles.
REPEATS = {1_000: 5, 10_000: 3}
MONTHS = 600
COVARIATE_FILE = "dhaka_covariates.csv"


def run(study: Study) -> Report:
    report = Report("Dhaka cholera: 20 Euler steps and one resampling a month")
    pypomp = optional_peer("pypomp", report)
    peer = None if pypomp is None else pypomp.models.dhaka(dt=entry.Parameters().max_step)
    data = _choose_data(study, peer)
    if peer is not None and not np.array_equal(data.y, peer.ys["deaths"]):
        report.notes.append("pypomp is left out, because its own copy of the deaths differs.")
        peer = None
    model = jax.device_put(entry.build(entry.Parameters(), data))
    steps = np.count_nonzero(model.grid.step_sizes)
    rows = []
    for size, repeats in REPEATS.items():
        calls = {"smcjax": functools.partial(_ours, study.key, model, data.y, size)}
        if peer is not None:
            calls["pypomp"] = functools.partial(_theirs, study.key, peer, size)
        if peer is not None and study.full:
            calls["pypomp, our keys"] = functools.partial(_theirs, fast_key(study.key), peer, size)
        timings = time_calls(calls, repeats, study.progress(f"N = {size:,}"))
        for name, timing in timings.items():
            cost = round(1e9 * timing.seconds / (size * steps), 1)
            ratio = round(timing.seconds / timings["smcjax"].seconds, 2)
            rows.append([size, name, timing.seconds, cost, ratio, timing.first_call, timing.result])
    columns = ["N", "", "seconds", "ns a step", "over ours", "first call", "log likelihood"]
    report.add_table(f"{len(data)} months, {data.source}", columns, rows)
    report.notes.append(
        "Medians of interleaved calls; the first call includes compiling. "
        "The published log likelihood of the real deaths is -3748.6."
    )
    return report


def _ours(key: jax.Array, model: Any, y: np.ndarray, size: int) -> float:
    # Few particles fit the worst months, in either library. The table shows what that costs.
    with warnings.catch_warnings(action="ignore", category=smcjax.CollapseWarning):
        result = smcjax.particle_filter(key, model, y, size, schedule=smcjax.every(1))
        return float(result.check().log_likelihood)


def _theirs(key: jax.Array, peer: Any, size: int) -> float:
    peer.pfilter(J=size, key=key)
    return float(np.squeeze(peer.theta.logLik))


def _choose_data(study: Study, peer: Any) -> Dataset:
    """The user's files, or else pypomp's copy of them, or else a simulation."""
    if study.data is not None:
        return _from_files(study.data)
    if peer is None:
        return entry.simulate(study.key, entry.Parameters(), MONTHS)
    columns = {name.replace("seas", "seas_"): values for name, values in peer.covars.items()}
    covariates = DataTable.from_columns({"time": peer.covars.index, **columns})
    deaths, times = peer.ys["deaths"].to_numpy(), peer.ys.index.to_numpy()
    return Dataset(deaths, source="pypomp's copy of the data", times=times, covariates=covariates)


def _from_files(path: Path) -> Dataset:
    table = read_table(path)
    covariates = read_table(path.with_name(COVARIATE_FILE), gaps="ignore")
    return Dataset(table["deaths"], source=table.source, times=table["time"], covariates=covariates)

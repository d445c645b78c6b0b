"""The bootstrap filter for two measles models: Consett beside NumPy, and London beside pypomp."""

import dataclasses
import functools
import time
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.special import gammaln, xlogy

import smcjax
from smcjax.experiments.catalog import consett_measles, he_measles
from smcjax.experiments.dataset import Dataset
from smcjax.experiments.report import Report
from smcjax.experiments.study import Study
from smcjax.experiments.tables import DataTable, read_table
from smcjax.experiments.timing import optional_peer, time_calls
from smcjax.fitting.problem import pose_problem
from smcjax.models import ConsettSIR

TAKES_DATA = True

# The number of timed calls at each number of particles.
CONSETT_REPEATS = {1_000: 9, 10_000: 5}
LONDON_REPEATS = {1_000: 3, 10_000: 1}
SEARCH_PARTICLES, SEARCH_ITERATIONS = 2_000, 200
SEARCH_BOUNDS = {"transmission": (0, None), "reporting_rate": (0, 1), "susceptible_share": (0, 1)}
CONSETT_WEEKS, LONDON_WEEKS = 42, 730
CONSETT_FILE, COVARIATE_FILE = "consett_measles_1948.csv", "london_covariates.csv"
PYPOMP_NAMES = {
    "R0": "r0",
    "sigma": "onset_rate",
    "gamma": "recovery_rate",
    "iota": "visitors",
    "rho": "reporting_rate",
    "sigmaSE": "noise",
    "psi": "overdispersion",
    "cohort": "cohort",
    "amplitude": "amplitude",
    "mu": "death_rate",
    "alpha": "mixing",
    "S_0": "susceptible_share",
    "E_0": "exposed_share",
    "I_0": "infected_share",
    "R_0": "recovered_share",
}
COLUMNS = ["N", "", "seconds", "ns a step", "over ours", "first call", "log likelihood"]


def run(study: Study) -> Report:
    report = Report("Measles: seven steps and one resampling a week")
    with warnings.catch_warnings():
        # 1,000 particles are too few for London's worst weeks, which does not affect the time.
        warnings.simplefilter("ignore", smcjax.CollapseWarning)
        _time_london(study, report)
        _time_consett(study, report)
    report.notes.append(
        "Medians of interleaved calls; the first call includes compiling. NumPy works in float64 "
        "on one core. On the real data, the published log likelihoods are -3804.9 for London and "
        "-104.3 for Consett."
    )
    return report


def _time_consett(study: Study, report: Report) -> None:
    parameters = consett_measles.Parameters()
    if study.data is None:
        data = consett_measles.simulate(study.key, parameters, CONSETT_WEEKS)
    else:
        table = read_table(study.data.with_name(CONSETT_FILE))
        data = Dataset(table["cases"][:CONSETT_WEEKS], source=table.source)
    model, rng = consett_measles.build(parameters, data), np.random.default_rng(study.seed)
    filters = {
        "smcjax": functools.partial(_ours, study.key, jax.device_put(model), data.y),
        "NumPy": functools.partial(numpy_filter, rng, model, data.y),
    }
    rows = _compare(study, filters, CONSETT_REPEATS, 7 * len(data))
    report.add_table(f"Consett, {len(data)} weeks, {data.source}", COLUMNS, rows)
    iteration = _time_iteration(study, model, data.y)
    once = functools.partial(filters["smcjax"], SEARCH_PARTICLES)
    seconds = time_calls({"filter": once}, 21)["filter"].seconds
    report.add_table(
        f"Iterated filtering of {len(SEARCH_BOUNDS)} of Consett's parameters",
        ["N", "seconds an iteration", "seconds a filter", "ratio"],
        [[SEARCH_PARTICLES, iteration, seconds, round(iteration / seconds, 2)]],
    )


def _time_iteration(study: Study, model: ConsettSIR, y: np.ndarray) -> float:
    """The seconds of an iteration in a search's second half, which no longer tunes its steps."""
    problem = pose_problem(
        "fit",
        lambda params: dataclasses.replace(model, **params),
        {name: getattr(model, name) for name in SEARCH_BOUNDS},
        y,
        SEARCH_PARTICLES,
        bounds=SEARCH_BOUNDS,
        algorithm="iterated_filtering",
        num_steps=SEARCH_ITERATIONS,
    )
    clock: dict[int, float] = {}

    def note(done: int, total: int) -> None:
        clock[done] = time.perf_counter()

    problem.search.search(study.key, problem.target, note, None)
    half = [done for done in clock if SEARCH_ITERATIONS // 2 < done < SEARCH_ITERATIONS]
    first = min(half, default=min(clock))
    return (clock[SEARCH_ITERATIONS] - clock[first]) / (SEARCH_ITERATIONS - first)


def _time_london(study: Study, report: Report) -> None:
    parameters, peer = he_measles.Parameters(), None
    if (pypomp := optional_peer("pypomp", report)) is not None:
        values = {theirs: getattr(parameters, ours) for theirs, ours in PYPOMP_NAMES.items()}
        theta = pypomp.PompParameters(values)
        peer = pypomp.models.UKMeasles.pomp("London", theta, model="001", clean=True)
    data = _london_data(study, peer)
    model = jax.device_put(he_measles.build(parameters, data))
    filters = {"smcjax": functools.partial(_ours, study.key, model, data.y)}
    if peer is not None and len(peer.ys) != len(data):
        report.notes.append("pypomp is left out, because its own copy of the reports differs.")
    elif peer is not None:
        filters["pypomp"] = functools.partial(_theirs, study.key, peer)
    rows = _compare(study, filters, LONDON_REPEATS, int((model.grid.step_sizes > 0).sum()))
    report.add_table(f"London, {len(data)} weeks, {data.source}", COLUMNS, rows)


def _compare(
    study: Study, filters: Mapping[str, Callable[[int], float]], repeats: dict[int, int], steps: int
) -> list[list]:
    rows = []
    for size, count in repeats.items():
        calls = {name: functools.partial(call, size) for name, call in filters.items()}
        timings = time_calls(calls, count, study.progress(f"N = {size:,}"))
        for name, timing in timings.items():
            cost = round(1e9 * timing.seconds / (size * steps), 1)
            ratio = round(timing.seconds / timings["smcjax"].seconds, 2)
            rows.append([size, name, timing.seconds, cost, ratio, timing.first_call, timing.result])
    return rows


def _ours(key: jax.Array, model: smcjax.StateSpaceModel, y: np.ndarray, size: int) -> float:
    result = smcjax.particle_filter(key, model, y, size, schedule=smcjax.every(1))
    return float(result.check().log_likelihood)


def _theirs(key: jax.Array, peer: Any, size: int) -> float:
    peer.pfilter(J=size, key=key)
    return float(np.squeeze(peer.theta.logLik))


def numpy_filter(rng: np.random.Generator, model: ConsettSIR, y: np.ndarray, size: int) -> float:
    """The same filter, vectorised over the particles, with systematic resampling every week."""
    contact, leaving, share, r = np.array(
        [model.transmission, model.recovery_rate, model.reporting_rate, model.size], float
    )
    population, susceptible_share = np.array([model.population, model.susceptible_share], float)
    susceptible = np.full(size, round(susceptible_share * population))
    infected, total = np.full(size, model.initial_infected, int), 0.0
    for count in y:
        recoveries = np.zeros(size, int)
        for _ in range(7):
            caught = rng.binomial(susceptible, -np.expm1(infected * (-contact / 7 / population)))
            healed = rng.binomial(infected, -np.expm1(-leaving / 7))
            susceptible -= caught
            infected += caught - healed
            recoveries += healed
        p = share * recoveries / (share * recoveries + r)
        log_weights = xlogy(count, p) + r * np.log1p(-p)
        top = log_weights.max()
        sums = np.exp(log_weights - top).cumsum()
        total += top + np.log(sums[-1] / size) + gammaln(count + r) - gammaln([r, count + 1]).sum()
        parents = np.searchsorted(sums, (np.arange(size) + rng.random()) * (sums[-1] / size))
        susceptible, infected = susceptible[parents], infected[parents]
    return float(total)


def _london_data(study: Study, peer: Any) -> Dataset:
    """The user's files, or else pypomp's copy of them, or else a simulation."""
    if study.data is not None:
        return _from_files(study.data)
    if peer is None:
        return he_measles.simulate(study.key, he_measles.Parameters(), LONDON_WEEKS)
    covariates = DataTable.from_columns({"time": peer.covars.index, **peer.covars})
    cases, times = peer.ys["cases"].to_numpy(), peer.ys.index.to_numpy()
    return Dataset(cases, source="pypomp's copy of the data", times=times, covariates=covariates)


def _from_files(path: Path) -> Dataset:
    table = read_table(path)
    covariates = read_table(path.with_name(COVARIATE_FILE), gaps="ignore")
    return Dataset(table["cases"], source=table.source, times=table["time"], covariates=covariates)

"""Runoff as a transfer function of rainfall (Ravines, Migon and Schmidt: Tables 4 and 5)."""

import numpy as np
from scipy import signal

import smcjax
from smcjax import dglm
from smcjax.experiments.papers._cubs import VAGUE, Run, sample
from smcjax.experiments.report import Estimate, Report
from smcjax.experiments.study import Study
from smcjax.experiments.tables import read_table

TAKES_DATA = True

_PAPER_MONTHS = 60
_SYMBOLS = {
    "α": "intercept",
    "ρ": "transfer_decay",
    "γ": "transfer_gain",
    "ν": "observation_shape",
    "W": "transfer_variance",
}
_TRUTH = {"α": 1.0, "ρ": 0.7, "γ": 0.006, "ν": 10.0, "W": 0.08}
_PAPER_SECONDS = {"I": 0.77, "III": 15.20}  # for 100 iterations


def run(study: Study) -> Report:
    report = Report("A gamma transfer-function model of monthly runoff")
    rainfall, runoff = _series(study, report)
    progress, runs = study.progress("Sampling"), {}
    thinning = (
        {"I": 20, "III": 5, "adaptive": 1} if study.full else {"I": 2, "III": 1, "adaptive": 1}
    )
    model, y = runoff_model(rainfall[:_PAPER_MONTHS]), runoff[:_PAPER_MONTHS]
    for kernel, thin in thinning.items():
        options = {"num_samples": 3000, "num_warmup": 1000 * thin, "thin": thin, "num_chains": 2}
        runs[kernel] = sample(
            study.key, model, y, kernel, store=("states", "initial_state"), **options
        )
        progress(len(runs), len(thinning))
    _compare(report, runs, thinning)
    if len(runoff) > _PAPER_MONTHS:
        _fit_whole(report, study, rainfall, runoff)
    report.notes.append(
        f"Tables 4 and 5 use the first {len(y)} months, as the paper has {_PAPER_MONTHS}. "
        "Scaled down from ten minutes a chain to a fixed number of iterations, in which "
        "inefficiency is counted."
    )
    return report


def runoff_model(rainfall: np.ndarray) -> dglm.Model:
    """The paper's equations (9). It gives no priors for them, so these are ours."""
    vague = dglm.NormalPrior(0.0, 100.0)
    effect = dglm.transfer(
        rainfall, dglm.UniformPrior(0.0, 1.0), vague, VAGUE, initial_variance=10.0
    )
    return dglm.Model(dglm.Gamma(dglm.GammaPrior(1.0, 0.01)), effect + dglm.intercept(vague))


def simulated_series(seed: int, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Seasonal rainfall in millimetres, and runoff from the model."""
    rng = np.random.default_rng(seed)
    rainfall = rng.gamma(2.5, 36 + 16 * np.sin(np.arange(length) * np.pi / 6))
    pushes = _TRUTH["γ"] * rainfall + rng.normal(0, _TRUTH["W"] ** 0.5, length)
    effect = signal.lfilter([1], [1, -_TRUTH["ρ"]], pushes, zi=[1.0])[0]
    return rainfall, rng.gamma(_TRUTH["ν"], np.exp(_TRUTH["α"] + effect) / _TRUTH["ν"])


def _series(study: Study, report: Report) -> tuple[np.ndarray, np.ndarray]:
    if study.data is not None:
        table = read_table(study.data)
        report.notes.append(
            f"{study.data.name} stands in for the paper's Fartura river, whose data were not found."
        )
        return table["rainfall_mm"], table["runoff_mm"]
    truth = ", ".join(f"{symbol} = {value:g}" for symbol, value in _TRUTH.items())
    report.notes.append(
        f"The series is simulated from the model, with {truth}. --data takes a file with the "
        "columns rainfall_mm and runoff_mm."
    )
    return simulated_series(study.seed, _PAPER_MONTHS)


def _compare(report: Report, runs: dict[str, Run], thinning: dict[str, int]) -> None:
    watched = {kernel: _watched(result) for kernel, result in runs.items()}
    costs = []
    for kernel, result in runs.items():
        worst = thinning[kernel] * np.max(
            [smcjax.inefficiency(x) for x in watched[kernel].values()]
        )
        iterations, seconds = 4000 * thinning[kernel], result.seconds_per_iteration
        speed = round(2 / (worst * seconds), 1)
        costs.append(
            [
                kernel,
                iterations,
                round(100 * result.acceptance, 1),
                100 * seconds,
                _PAPER_SECONDS.get(kernel),
                speed,
            ]
        )
    columns = ["iterations", "accepted %", "seconds for 100", "paper", "least ESS a second"]
    report.add_table("Table 4", ["scheme", *columns], costs)
    rows = [
        [
            symbol,
            *(
                cell
                for kernel in runs
                for cell in _mixing(watched[kernel][symbol], thinning[kernel])
            ),
        ]
        for symbol in watched["I"]
    ]
    columns = [
        f"{kernel}: {label}" for kernel in runs for label in ("mean", "R-hat", "inefficiency")
    ]
    report.add_table("Table 5", ["", *columns], rows)


def _watched(result: Run) -> dict[str, np.ndarray]:
    path = np.concatenate([result.draws["initial_state"], result.draws["states"][..., 0]], axis=-1)
    effects = {f"E[{t}]": path[..., t] for t in (0, 5, 15, 35, 55) if t < path.shape[-1]}
    return {symbol: result.draws[name] for symbol, name in _SYMBOLS.items()} | effects


def _mixing(draws: np.ndarray, thin: int) -> list:
    mean = Estimate(draws.mean(), smcjax.standard_error(draws))
    return [mean, f"{smcjax.r_hat(draws):.3f}", round(thin * float(smcjax.inefficiency(draws)), 1)]


def _fit_whole(report: Report, study: Study, rainfall: np.ndarray, runoff: np.ndarray) -> None:
    posterior = dglm.cubs(
        study.key, runoff_model(rainfall), runoff, progress=study.progress("Whole series")
    )
    summary, columns = (
        posterior.summary(_SYMBOLS.values()),
        ["mean", "sd", "2.5%", "97.5%", "ess", "r_hat"],
    )
    rows = [[symbol, *(summary[name][c] for c in columns)] for symbol, name in _SYMBOLS.items()]
    title = (
        f"All {len(runoff)} months ({np.isnan(runoff).sum()} missing), with the defaults of cubs"
    )
    report.add_table(title, ["", *columns], rows)
    report.values["worst_r_hat"] = worst = max(np.max(x) for x in posterior.r_hat().values())
    report.notes.append(
        f"On the whole series, the worst R-hat of any parameter or state is {worst:.4f}."
    )
    report.check(posterior)

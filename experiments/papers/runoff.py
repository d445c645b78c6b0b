"""Runoff as a transfer function of rainfall (Ravines, Migon and Schmidt: Tables 4 and 5)."""

import numpy as np
from scipy import signal

import smcjax
from smcjax import dglm
from smcjax.experiments.papers._cubs import MIXING, VAGUE, KernelName, Run, sample
from smcjax.experiments.report import Report
from smcjax.experiments.study import Study
from smcjax.experiments.tables import read_table

TAKES_DATA = True

_PAPER_MONTHS = 60
_KERNELS: tuple[KernelName, ...] = ("I", "III", "adaptive")
_CHAINS, _WARMUP, _SAMPLES = 2, 1000, 3000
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
    progress = study.progress("Sampling")
    runs: dict[str, Run] = {}
    thinning = {"I": 20, "III": 5} if study.full else {"I": 2, "III": 1}
    model, y = runoff_model(rainfall[:_PAPER_MONTHS]), runoff[:_PAPER_MONTHS]
    options = {"num_samples": _SAMPLES, "num_chains": _CHAINS, "store": ("states", "initial_state")}
    for kernel in _KERNELS:
        thin = thinning.get(kernel, 1)
        warmup = _WARMUP * thin
        runs[kernel] = sample(study.key, model, y, kernel, thin, num_warmup=warmup, **options)
        progress(len(runs), len(_KERNELS))
    _add_costs(report, runs)
    _add_mixing(report, runs)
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
    vague = dglm.NormalPrior(mean=0.0, variance=100.0)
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
            f"{study.data.name} stands in for the paper's Fartura river, which is not available."
        )
        return table["rainfall_mm"], table["runoff_mm"]
    truth = ", ".join(f"{symbol} = {value:g}" for symbol, value in _TRUTH.items())
    report.notes.append(
        f"The series is simulated from the model, with {truth}. --data takes a file with the "
        "columns rainfall_mm and runoff_mm."
    )
    return simulated_series(study.seed, _PAPER_MONTHS)


def _add_costs(report: Report, runs: dict[str, Run]) -> None:
    rows = []
    for kernel, result in runs.items():
        worst = result.thin * np.max([smcjax.inefficiency(x) for x in _watched(result).values()])
        seconds, iterations = result.seconds_per_iteration, (_WARMUP + _SAMPLES) * result.thin
        accepted, speed = round(100 * result.acceptance, 1), round(_CHAINS / (worst * seconds), 1)
        paper = _PAPER_SECONDS.get(kernel)
        rows.append([kernel, iterations, accepted, 100 * seconds, paper, speed])
    columns = ["iterations", "accepted %", "seconds for 100", "paper", "least ESS a second"]
    report.add_table("Table 4", ["scheme", *columns], rows)


def _add_mixing(report: Report, runs: dict[str, Run]) -> None:
    rows: dict[str, list] = {}
    for result in runs.values():
        for symbol, draws in _watched(result).items():
            rows.setdefault(symbol, [symbol]).extend(result.describe(draws))
    columns = [f"{kernel}: {label}" for kernel in runs for label in MIXING]
    report.add_table("Table 5", ["", *columns], rows.values())


def _watched(result: Run) -> dict[str, np.ndarray]:
    path = np.concatenate([result.draws["initial_state"], result.draws["states"][..., 0]], axis=-1)
    effects = {f"E[{t}]": path[..., t] for t in (0, 5, 15, 35, 55) if t < path.shape[-1]}
    return {symbol: result.draws[name] for symbol, name in _SYMBOLS.items()} | effects


def _fit_whole(report: Report, study: Study, rainfall: np.ndarray, runoff: np.ndarray) -> None:
    progress = study.progress("Whole series")
    posterior = dglm.cubs(study.key, runoff_model(rainfall), runoff, progress=progress)
    summary = posterior.summary(_SYMBOLS.values())
    columns = ["mean", "sd", "2.5%", "97.5%", "ess", "r_hat"]
    rows = [[symbol, *(summary[name][c] for c in columns)] for symbol, name in _SYMBOLS.items()]
    missing = np.isnan(runoff).sum()
    title = f"All {len(runoff)} months ({missing} missing), with the defaults of cubs"
    report.add_table(title, ["", *columns], rows)
    report.values["worst_r_hat"] = worst = max(np.max(x) for x in posterior.r_hat().values())
    report.notes.append(
        f"On the whole series, the worst R-hat of any parameter or state is {worst:.4f}."
    )
    report.check(posterior)

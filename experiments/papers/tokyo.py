"""Rainy days in Tokyo (Ravines, Migon and Schmidt: Tables 2 and 3), beside the exact posterior."""

import numpy as np
from scipy import special, stats

import smcjax
from smcjax import dglm
from smcjax.experiments.papers._cubs import KERNELS, MIXING, VAGUE, box_plot, sample
from smcjax.experiments.report import Report
from smcjax.experiments.study import Study
from smcjax.experiments.tables import read_table

TAKES_DATA = True

_QUANTILES = (0.025, 0.5, 0.975)
# For schemes I to VII: the RMSE of y, the percentage accepted, and W's mean and median.
_PAPER = [
    (0.4698, 9.6, 0.0919, 0.0841),
    (0.4928, 30.0, 0.0492, 0.0407),
    (0.4714, 98.0, 0.0903, 0.0830),
    (0.4772, 99.7, 0.0716, 0.0618),
    (0.5771, 52.1, 0.0004, 0.0003),
    (0.4686, 26.7, 0.0838, 0.0756),
    (0.4793, 43.5, 0.0662, 0.0570),
]


def run(study: Study) -> Report:
    report = Report("A dynamic binomial model of daily rainfall")
    y, trials = series(study, report)
    model, progress = rainfall_model(trials), study.progress("Sampling")
    model.check(y)
    exact = exact_posterior(y, trials)
    papers = dict(zip(KERNELS, _PAPER, strict=False))
    kernels, samples, thin = (KERNELS, 2000, 10) if study.full else (("I", "adaptive"), 2000, 1)
    variances: list[list] = [["exact", exact["mean"], None, None, *_spread(exact), None, None]]
    fits, inefficiencies = [], {}
    for kernel in kernels:
        every = 1 if kernel in ("III", "adaptive") else thin
        options = {"num_samples": samples, "num_warmup": samples * every // 4, "num_chains": 2}
        result = sample(study.key, model, y, kernel, every, store="mean", **options)
        variance, paper = result.draws["level_variance"], papers.get(kernel, [None] * 4)
        error = np.nanmean(np.abs(result.draws["mean"].mean(axis=(0, 1)) - y))
        accepted, milliseconds = 100 * result.acceptance, 1000 * result.seconds_per_iteration
        fits.append([kernel, error, paper[0], round(accepted, 1), paper[1], round(milliseconds, 2)])
        mean, *mixing = result.describe(variance)
        spread = variance.std(), *np.quantile(variance, _QUANTILES)
        variances.append([kernel, mean, *mixing, *spread, *paper[2:]])
        inefficiencies[kernel] = np.log(every * smcjax.inefficiency(result.draws["mean"]))
        report.values[kernel] = {"mean": mean, "median": spread[2], "acceptance": result.acceptance}
        progress(len(fits), len(kernels))
    report.add_table("Table 2", ["scheme", "RMSE y", "paper", "accepted %", "paper", "ms"], fits)
    columns = ["scheme", *MIXING, "sd", "2.5%", "median", "97.5%", "paper's mean", "paper's median"]
    report.add_table("Table 3: the posterior of W", columns, variances)
    axes = report.add_figure("inefficiencies")
    box_plot(axes, inefficiencies, "log inefficiency of the daily means")
    report.values["exact"] = exact
    report.notes += [
        f"Scaled down from a million iterations: 2 chains of {samples * thin:,} "
        f"({samples:,} for III and adaptive), after a quarter as many of warm-up. Inefficiency is "
        "in iterations, and ms is the time of one."
        + ("" if study.full else " --full runs all seven schemes."),
        "The exact row is from a grid filter. The paper's Table 3 is not its model's posterior.",
    ]
    return report


def series(study: Study, report: Report) -> tuple[np.ndarray, np.ndarray]:
    """The successes and trials: columns y and n of the file, or else a simulation."""
    if study.data is not None:
        table = read_table(study.data)
        return table["y"], table["n"]
    report.notes.append(
        "These are not Tokyo's data but a series simulated from the model, with W = 0.05. "
        "--data takes a file with the columns y and n."
    )
    rng, trials = np.random.default_rng(study.seed), np.where(np.arange(366) == 59, 1, 2)
    walk = rng.normal(0, 0.05**0.5, 366).cumsum()
    return rng.binomial(trials, special.expit(walk - walk.mean() - 1)).astype(float), trials


def rainfall_model(trials: np.ndarray) -> dglm.Model:
    """A random walk in the log odds, with W ~ IG(0.001, 0.001) and θ₀ ~ N(0, 100)."""
    return dglm.Model(dglm.Binomial(trials), dglm.level(VAGUE, initial_variance=100.0))


def exact_posterior(y: np.ndarray, trials: np.ndarray) -> dict[str, float]:
    """The posterior of W, by filtering on a grid of θ for each of a grid of log W."""
    grid, width = np.linspace(-20, 20, 1024, retstep=True)
    logs = np.linspace(-10, 2, 241)
    variances = np.exp(logs)[:, None]
    # A step of the walk is a convolution, and so a product of Fourier transforms.
    blur = np.exp(-0.5 * variances * (2 * np.pi * np.fft.rfftfreq(len(grid), width)) ** 2)
    density = np.tile(stats.norm.pdf(grid, 0, 10), (len(logs), 1))
    log_posterior = -0.001 * logs - 0.001 / variances[:, 0]
    for successes, n in zip(y, trials, strict=True):
        density = np.maximum(np.fft.irfft(np.fft.rfft(density) * blur), 0)
        if not np.isnan(successes):
            density *= stats.binom.pmf(successes, n, special.expit(grid))
        log_posterior += np.log(total := density.sum(axis=1))
        density /= total[:, None]
    weights = special.softmax(log_posterior)
    mean = weights @ variances[:, 0]
    low, median, high = np.exp(np.interp(_QUANTILES, weights.cumsum() - weights / 2, logs))
    deviation = np.sqrt(weights @ (variances[:, 0] - mean) ** 2)
    return {"mean": mean, "sd": deviation, "2.5%": low, "median": median, "97.5%": high}


def _spread(exact: dict[str, float]) -> list[float]:
    return [exact[name] for name in ("sd", "2.5%", "median", "97.5%")]

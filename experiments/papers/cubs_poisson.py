"""Seven samplers on Poisson series (Ravines, Migon and Schmidt: Table 1, Figures 1, 2)."""

from typing import NamedTuple

import jax
import numpy as np

import smcjax
from smcjax import dglm
from smcjax.experiments.papers._cubs import KERNELS, VAGUE, box_plot, sample
from smcjax.experiments.report import Estimate, Report
from smcjax.experiments.study import Study

_START, _VARIANCE = 0.5, 0.01
_INSTANTS = {50: (5, 25, 45), 100: (5, 45, 95), 300: (5, 145, 295)}
# For schemes I to VII: the RMSE of y, the RMSE of θ, and the percentage accepted.
_PAPER = {
    50: [
        (1.2525, 0.2366, 42.6),
        (1.2766, 0.2342, 33.5),
        (1.2599, 0.2492, 97.3),
        (1.2443, 0.2583, 98.1),
        (1.3155, 0.2376, 51.4),
        (1.2403, 0.2611, 37.8),
        (1.2365, 0.2596, 44.6),
    ],
    100: [
        (1.3099, 0.2244, 38.5),
        (1.3272, 0.2266, 32.4),
        (1.3137, 0.2335, 97.9),
        (1.4342, 0.2542, 98.7),
        (1.3831, 0.2861, 51.5),
        (1.3128, 0.2357, 34.3),
        (1.3078, 0.2304, 42.0),
    ],
    300: [
        (1.6085, 0.2281, 31.4),
        (1.6158, 0.3798, 32.2),
        (1.6107, 0.2273, 98.4),
        (4.5229, 0.5459, 95.5),
        (1.7110, 0.4718, 51.4),
        (1.6076, 0.2365, 32.9),
        (1.6066, 0.2739, 40.4),
    ],
}
_COLUMNS = [
    "RMSE y",
    "paper",
    "RMSE θ",
    "paper",
    "accepted %",
    "paper",
    "inefficiency θ",
    "W",
    "ms",
]


class _Fit(NamedTuple):
    """What one series gives. The inefficiencies are of θ at three instants, and of W."""

    y_errors: np.ndarray
    state_errors: np.ndarray
    acceptance: float
    inefficiencies: np.ndarray
    median_variance: float
    seconds_per_iteration: float


def run(study: Study) -> Report:
    lengths, count, samples = ((50, 100, 300), 20, 3000) if study.full else ((50,), 4, 1500)
    report = Report("A first-order dynamic Poisson model")
    first = report.add_figure("figure_1", len(lengths), 4, squeeze=False, sharey=True)
    second = report.add_figure("figure_2", 1, len(lengths), squeeze=False, sharey=True)[0]
    for length, panels, medians in zip(lengths, first, second, strict=True):
        fits = _compare(study, length, count, samples)
        papers = dict(zip(KERNELS, _PAPER[length], strict=False))
        rows = [[name, *_row(fit, papers.get(name))] for name, fit in fits.items()]
        report.add_table(f"Table 1, T = {length}", ["scheme", *_COLUMNS], rows)
        labels = [*(f"θ[{t}]" for t in _INSTANTS[length]), "W"]
        for j, (axes, label) in enumerate(zip(panels, labels, strict=True)):
            logs = {name: np.log(fit.inefficiencies[:, j]) for name, fit in fits.items()}
            box_plot(axes, logs, f"log inefficiency of {label}, T = {length}")
        logs = {name: np.log(fit.median_variance) for name, fit in fits.items()}
        box_plot(medians, logs, f"log median of W, T = {length}")
        medians.axhline(np.log(_VARIANCE), linestyle=":", color="0.4")
    report.notes += [
        f"Scaled down: {count} series of each length, with {samples} draws after {samples // 3} of "
        "warm-up (a fifth of that for III). The paper has 100 series, and 10,000 draws "
        "after 40,000.",
        "Inefficiencies are medians over the series, of θ at the middle instant and of W. A short "
        "chain understates a large one. ms is the time of an iteration.",
    ]
    return report


def _compare(study: Study, length: int, count: int, samples: int) -> dict[str, _Fit]:
    """For each kernel, the fits of the same series, stacked."""
    rng = np.random.default_rng([study.seed, length])
    states = _START + rng.normal(0, _VARIANCE**0.5, (count, length)).cumsum(axis=1)
    series, progress = rng.poisson(np.exp(states)), study.progress(f"T = {length}")
    keys, fits = jax.random.split(jax.random.fold_in(study.key, length), count), {}
    for kernel in KERNELS:
        size = samples // 5 if kernel == "III" else samples
        each = [_fit(*case, kernel, size) for case in zip(keys, series, states, strict=True)]
        fits[kernel] = _Fit(*map(np.array, zip(*each, strict=True)))  # type: ignore[arg-type]
        progress(len(fits), len(KERNELS))
    return fits


def _fit(key: jax.Array, y: np.ndarray, truth: np.ndarray, kernel: str, samples: int) -> _Fit:
    model = dglm.Model(dglm.Poisson(), dglm.level(VAGUE))
    result = sample(
        key, model, y, kernel, num_samples=samples, num_warmup=samples // 3, num_chains=1
    )
    states, variance = result.draws["states"][..., 0], result.draws["level_variance"]
    watched = np.dstack([states[..., np.array(_INSTANTS[len(y)]) - 1], variance])
    return _Fit(
        np.exp(states[0]).mean(axis=0) - y,
        states[0].mean(axis=0) - truth,
        result.acceptance,
        smcjax.inefficiency(watched),
        float(np.median(variance)),
        result.seconds_per_iteration,
    )


def _row(fit: _Fit, paper: tuple[float, float, float] | None) -> list:
    errors = [np.sqrt(np.mean(x**2, axis=0)).mean() for x in (fit.y_errors, fit.state_errors)]
    ours = [*errors, Estimate.of_mean(100 * fit.acceptance)]
    pairs = [cell for pair in zip(ours, paper or [None] * 3, strict=True) for cell in pair]
    inefficiencies = np.median(np.nan_to_num(fit.inefficiencies, nan=np.inf), axis=0)[[1, 3]]
    return [*pairs, *inefficiencies.round(1), round(1000 * np.median(fit.seconds_per_iteration), 2)]

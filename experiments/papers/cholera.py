"""Ionides (2005), Table 1 and Figure 2a: truncation in a guided filter for cholera."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

import smcjax
from smcjax.experiments.report import Estimate, Report
from smcjax.experiments.study import Study
from smcjax.models import SIRSCholera

BURN_IN = 60
REPEATS = 5
REFERENCE_SIZE = 4_000
# A cap of n^1000 never binds, and spares compiling the filter once more without one.
POWERS = {"n^1/4": 0.25, "n^1/2": 0.5, "n^3/4": 0.75, "n": 1.0, "none": 1000.0}
METHODS = [*POWERS, "bootstrap"]
PAPER = {
    100: (0.0136, 0.0155, 0.0192, 0.0244, 0.08, 0.59),
    200: (0.0072, 0.0085, 0.0120, 0.022, 0.13, 0.22),
    400: (0.0037, 0.0047, 0.0101, 0.027, 0.13, 0.10),
    800: (0.0022, 0.0034, 0.0094, 0.041, 0.19, 0.05),
}


class Design(NamedTuple):
    """The size of the study."""

    realisations: int
    months: int
    sizes: tuple[int, ...]


QUICK = Design(realisations=5, months=120, sizes=(100, 400))
FULL = Design(realisations=10, months=480, sizes=tuple(PAPER))


@functools.partial(jax.jit, static_argnames="n")
def _increments(keys: jax.Array, system: Any, y: jax.Array, truncation: Any, n: int) -> Any:
    def run(key: jax.Array) -> Any:
        options = {"schedule": smcjax.every(1), "truncation": truncation}
        result = smcjax.particle_filter(key, system, y, n, **options)
        return result.log_likelihood_increments[BURN_IN:], result.status

    return jax.vmap(run)(keys)


def run(study: Study) -> Report:
    design = FULL if study.full else QUICK
    length = BURN_IN + design.months
    model = SIRSCholera(grid=smcjax.time_grid(np.arange(1, length + 1), start=0, num_steps=5))
    data_key, filter_key, reference_key = jax.random.split(study.key, 3)
    data_keys = jax.random.split(data_key, design.realisations)
    series = [smcjax.simulate(key, model, length).observations for key in data_keys]
    report = Report("Ionides (2005), section 5: the log likelihood of a cholera diffusion")

    def increments(key: jax.Array, method: str, n: int, repeats: int) -> np.ndarray:
        """log p(y[t] | the past), with shape (realisations, repeats, months)."""
        system = model if method == "bootstrap" else smcjax.guided(model)
        truncation = smcjax.truncate(POWERS[method]) if method in POWERS else None
        keys = jax.random.split(key, (len(series), repeats))
        runs = [_increments(k, system, y, truncation, n) for k, y in zip(keys, series, strict=True)]
        if any(status.any() for _, status in runs):
            report.failure = f"A filter failed, with n = {n} and the method {method}."
        return np.array([values for values, _ in runs], float)

    progress, total = study.progress("Filtering"), 1 + len(design.sizes) * len(METHODS)
    reference = increments(reference_key, "none", REFERENCE_SIZE, 1)
    variances: dict[tuple[int, str], Estimate] = {}
    biases: dict[tuple[int, str], Estimate] = {}
    for n in design.sizes:
        for method in METHODS:
            progress(1 + len(variances), total)
            values = increments(jax.random.fold_in(filter_key, n), method, n, REPEATS)
            variances[n, method] = Estimate.of_mean(values.var(axis=1, ddof=1).mean(axis=1))
            biases[n, method] = Estimate.of_mean((values - reference).mean(axis=(1, 2)))
    progress(total, total)

    _tabulate(report, design, variances, biases)
    report.values["reference_log_likelihood"] = reference.mean()
    report.notes += [
        f"{design.realisations} realisations of {design.months} months after {BURN_IN} of burn-in, "
        f"each filtered {REPEATS} times. The errors are standard errors over realisations.",
        f"Bias is against an untruncated guided filter of {REFERENCE_SIZE:,} particles, "
        f"whose log likelihood is {reference.mean():.3f} a month. It includes the bias of taking "
        "a logarithm, which is all that the last two columns have.",
    ]
    axes = report.add_figure("figure_2a")
    axes.plot(np.arange(1, design.months + 1) / 12, series[0][BURN_IN:], linewidth=1)
    axes.set(xlabel="year", ylabel="reported cases", title="A realisation of the model")
    return report


def _tabulate(report: Report, design: Design, variances: dict, biases: dict) -> None:
    rows: list[list[Any]] = []
    for n in design.sizes:
        rows += [[n, "ours", *(variances[n, m] for m in METHODS)], [None, "paper", *PAPER[n]]]
    title = "Table 1: variance of the log likelihood of a month, by cap"
    report.add_table(title, ["n", "", *METHODS], rows)
    rows = [[n, *(biases[n, method] for method in METHODS)] for n in design.sizes]
    report.add_table("Bias of the log likelihood of a month", ["n", *METHODS], rows)
    gains = {n: variances[n, "bootstrap"].value / variances[n, "n^1/2"].value for n in design.sizes}
    rows = [[n, gain, PAPER[n][-1] / PAPER[n][1]] for n, gain in gains.items()]
    report.add_table(
        "Variance of the bootstrap filter over that at n^1/2", ["n", "ours", "paper"], rows
    )
    report.values["variance_ratio"] = gains
    for name, cells in (("variance", variances), ("bias", biases)):
        report.values[name] = {n: {m: cells[n, m] for m in METHODS} for n in design.sizes}

"""Thumbtacks under a Dirichlet process: skewed weights and their control (Liu, Chen and Wong)."""

from typing import Any

import jax
import numpy as np

import smcjax
from smcjax.experiments.papers._efficiency import (
    COLUMNS,
    LEGEND,
    Sampler,
    SamplerRun,
    comparison_row,
)
from smcjax.experiments.report import Estimate, Report
from smcjax.experiments.study import Study
from smcjax.experiments.tables import read_table
from smcjax.models import CollapsedDirichletBinomial, DirichletBinomial, thumbtacks

TAKES_DATA = True  # the counts in their original order, as a column "y"

_FLICKS, _CAPACITY = 9, 24
_RATES = np.linspace(0, 1, 101)


def run(study: Study) -> Report:
    """Section 4.2: Figure 1, the three settings of rejection control, and the posterior."""
    streams, orders, repeats = (10_000, 250, 2) if study.full else (500, 16, 2)
    model = DirichletBinomial(_FLICKS, capacity=_CAPACITY)
    sampler = Sampler(model, streams, max_attempts=300 * streams)
    keys = jax.random.split(study.key, 6)
    shuffles = np.stack([thumbtacks(seed) for seed in range(orders)])
    report = Report(f"Thumbtacks, {streams:,} streams")

    # The first order is repeated, as the yardstick for rejection control.
    series = np.concatenate([shuffles, *[shuffles[:1]] * repeats])
    if study.data is not None:
        series = np.vstack([series, _original_order(study)])
    plain = sampler.plain(keys[0], series, study.progress("Shuffled orders"))
    if plain.status.any():
        report.failure = f"A plain run failed: {smcjax.Status(plain.status.max()).message}."
        return report
    _add_orders(report, plain.cv2[:orders], None if study.data is None else plain.cv2[-1])

    same_order = slice(orders, orders + repeats)
    yardstick: SamplerRun = jax.tree.map(lambda rows: rows[same_order], plain)
    rows = [comparison_row("plain", yardstick, yardstick)]
    for key, (name, setting) in zip(keys[1:4], _settings(series.shape[1]).items(), strict=True):
        runs = sampler.controlled(key, series[same_order], *setting, study.progress(name))
        rows.append(comparison_row(name, runs, yardstick))
    report.values["rejection_control"] = [dict(zip(COLUMNS, row, strict=True)) for row in rows]
    rows.append(["paper, plain", None, "120 to 170", None, 0, 1, 1])
    rows.append(["paper, controlled", None, 7.6, None, None, "7.2", "about 3"])
    report.add_table("Rejection control on one shuffled order", COLUMNS, rows)
    report.notes += [
        LEGEND,
        "The paper shuffles the tacks in another way, and measures work by computing time.",
    ]
    _add_posterior(report, keys[4], shuffles[:8], streams // 2)
    return report


def _original_order(study: Study) -> np.ndarray:
    assert study.data is not None
    counts = read_table(study.data)["y"]
    if not np.array_equal(np.sort(counts), np.sort(thumbtacks())):
        raise ValueError(f"Column y of {study.data} must be the 320 tack counts, in any order.")
    return counts.astype(int)


def _settings(length: int) -> dict[str, tuple[Any, Any]]:
    t = np.arange(1, length + 1)
    low = smcjax.weight_mix(t / (t + 10), 8 / (t + 10), 2 / (t + 10), by="time")
    high = smcjax.weight_mix(0.0, t / (t + 5), 5 / (t + 5), by="time")
    return {
        "low, 0.5 + t^0.3": (smcjax.cv2_power(0.5, 1.0, 0.3), low),
        "low, 0.5 + t^0.5 / 3": (smcjax.cv2_power(0.5, 1 / 3, 0.5), low),
        "high, 2.1 × 1.2^k": (smcjax.cv2_geometric(2.1, 1.2), high),
    }


def _add_orders(report: Report, cv2: np.ndarray, original: float | None) -> None:
    # The order statistics one binomial deviation either side of the middle bracket the median.
    below, above = np.quantile(cv2, 0.5 + np.array([-0.5, 0.5]) / np.sqrt(len(cv2)))
    median = Estimate(float(np.median(cv2)), (above - below) / 2)
    ours = {"least": cv2.min(), "median": median, "mean": Estimate.of_mean(cv2), "most": cv2.max()}
    rows: list[list[Any]] = [
        [name, value, paper]
        for (name, value), paper in zip(ours.items(), (23.6, 68.8, 126.2, 2016.6), strict=True)
    ]
    axes = report.add_figure("shuffled_orders")
    axes.hist(np.log(cv2), bins="auto")
    axes.set(xlabel="log cv²", ylabel="orders")
    if original is not None:
        rows.append(["order of --data", original, "30 to 50"])
        axes.axvline(np.log(original), color="black")
    report.add_table(f"cv² of plain sampling in {len(cv2)} orders", ["", "ours", "paper"], rows)
    report.values["cv2"] = ours
    report.arrays["cv2"] = cv2


def _add_posterior(report: Report, key: jax.Array, series: np.ndarray, streams: int) -> None:
    model = CollapsedDirichletBinomial(_FLICKS, capacity=_CAPACITY)

    def summarise(member: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, ...]:
        result = smcjax.particle_filter(member[0], model, member[1], streams)
        clusters = jax.nn.softmax(result.log_weights) @ result.particles.num_clusters
        density = smcjax.mixture_density(model.log_density, _RATES).estimate(result)
        return result.log_likelihood, clusters, density

    members = jax.random.split(key, len(series)), series
    log_likelihoods, clusters, densities = jax.device_get(smcjax.batch(summarise, members))
    ours = {
        "log_likelihood": Estimate.of_mean(log_likelihoods),
        "mean_num_clusters": Estimate.of_mean(clusters),
    }
    report.values.update(ours)
    report.add_table(
        "The posterior, with the rates integrated out",
        ["", "ours"],
        zip(("log likelihood", "mean number of clusters"), ours.values(), strict=True),
    )
    mean, error = densities.mean(axis=0), densities.std(axis=0, ddof=1) / np.sqrt(len(series))
    report.frames["density"] = {"rate": _RATES, "density": mean, "standard_error": error}
    axes = report.add_figure("density")
    axes.fill_between(_RATES, mean - 2 * error, mean + 2 * error, alpha=0.3)
    axes.plot(_RATES, mean)
    axes.set(xlabel="chance of landing point up", ylabel="posterior mean density")

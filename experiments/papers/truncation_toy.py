"""Ionides (2005), Figure 1: truncated importance sampling of N(0, 1) from a narrower normal."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.scipy.stats import norm
from scipy import special

import smcjax
from smcjax.experiments.report import Estimate, Report
from smcjax.experiments.study import Study

NUM_SAMPLES = 1000
SIGMAS = (0.4, 0.5, 0.6, 0.7, 0.75, 0.8, 0.9)
PANEL_B_SIGMA = 0.75
POWERS = (0.25, 0.438, 0.5, 0.75)
SIZES = (100, 1000, 10_000)


class Moments(NamedTuple):
    """The bias and the variance of an estimate of ∫ f = 1."""

    bias: Any
    variance: Any

    @property
    def mse(self) -> Any:
        return self.bias**2 + self.variance


def truncated_moments(sigma: Any, n: Any, power: float) -> Moments:
    """The closed forms for a proposal N(0, sigma²), sigma < 1, and the cap n^power."""
    cap = n**power
    edge = np.sqrt(2 * np.log(cap / sigma) / (sigma**-2 - 1))  # the cap binds beyond ±edge
    capped_share = 2 * special.ndtr(-edge / sigma)
    bias = cap * capped_share - 2 * special.ndtr(-edge)
    # ∫ exp(a x²) over ±edge, in a form that holds for a of either sign.
    integral = 2 * edge * special.hyp1f1(0.5, 1.5, (sigma**-2 / 2 - 1) * edge**2)
    second_moment = sigma / math.sqrt(2 * math.pi) * integral + cap**2 * capped_share
    return Moments(bias, (second_moment - (1 + bias) ** 2) / n)


def plain_variance(sigma: Any, n: Any) -> Any:
    """The variance without truncation, which is infinite for sigma² ≤ 1/2."""
    with np.errstate(divide="ignore"):
        return (sigma**2 / np.sqrt(np.maximum(2 * sigma**2 - 1, 0)) - 1) / n


@functools.partial(jax.jit, static_argnames="n")
def _errors(keys: jax.Array, sigma: float, truncation: Any, n: int) -> jax.Array:
    def propose(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        x = sigma * jax.random.normal(key)
        return x, norm.logpdf(x, 0, sigma)

    def estimate(key: jax.Array) -> jax.Array:
        options = {"of": lambda x: 1.0, "self_normalise": False, "truncation": truncation}
        return smcjax.importance_sample(key, norm.logpdf, propose, n, **options).mean

    return jax.lax.map(estimate, keys, batch_size=50) - 1


def run(study: Study) -> Report:
    draws = 20_000_000 if study.full else 2_000_000
    cases = [(sigma, NUM_SAMPLES, power) for sigma in SIGMAS for power in (0.5, None)]
    cases += [(PANEL_B_SIGMA, n, power) for n, power in itertools.product(SIZES, POWERS)]
    errors, progress = {}, study.progress("Simulating")
    for done, (sigma, n, power) in enumerate(cases, start=1):
        keys = jax.random.split(jax.random.fold_in(study.key, done), draws // n)
        truncation = None if power is None else smcjax.truncate(power)
        errors[sigma, n, power] = np.asarray(_errors(keys, sigma, truncation, n), float)
        progress(done, len(cases))

    report = Report("Ionides (2005), section 4: estimating ∫ N(0, 1) = 1 from N(0, σ²)")
    panel_a, panel_b = report.add_figure("figure_1", 1, 2)
    _by_sigma(report, panel_a, errors)
    _by_size(report, panel_b, errors)
    report.notes += [
        f"Each simulated figure rests on {draws:,} draws, and its error is one standard error.",
        "Without truncation, and in Figure 1b at the higher caps, the error comes from draws too "
        "rare to simulate: the simulated MSE, and its standard error, mostly fall short.",
        "Appendix A divides u by √(2 - 1/σ²) where it should multiply. These forms multiply.",
    ]
    return report


def _by_sigma(report: Report, axes: Any, errors: dict) -> None:
    rows, untruncated = list[Any](), list[Any]()
    for sigma in SIGMAS:
        exact, capped = truncated_moments(sigma, NUM_SAMPLES, 0.5), errors[sigma, NUM_SAMPLES, 0.5]
        variance = Estimate.of_mean((capped - capped.mean()) ** 2)
        rows.append([sigma, exact.bias, Estimate.of_mean(capped), exact.variance, variance])
        plain = Estimate.of_mean(errors[sigma, NUM_SAMPLES, None] ** 2)
        mse = Estimate.of_mean(capped**2)
        untruncated.append([sigma, exact.mse, mse, plain_variance(sigma, NUM_SAMPLES), plain])
    columns = ["σ", "bias", "simulated bias", "variance", "simulated variance"]
    report.add_table(f"Truncation at √n, n = {NUM_SAMPLES}", columns, rows)
    columns = ["σ", "truncated", "truncated, simulated", "plain", "plain, simulated"]
    report.add_table("Figure 1a: mean squared error", columns, untruncated)
    names = ["sigma", "bias", "simulated_bias", "variance", "simulated_variance"]
    report.values["truncated"] = [dict(zip(names, row, strict=True)) for row in rows]

    sigmas = np.linspace(0.35, 0.98, 400)
    axes.plot(sigmas, plain_variance(sigmas, NUM_SAMPLES), "C0", label="plain")
    axes.plot(sigmas, truncated_moments(sigmas, NUM_SAMPLES, 0.5).mse, "C1--", label="cap √n")
    for column, style in ((4, "C0o"), (2, "C1o")):
        axes.plot(SIGMAS, [row[column].value for row in untruncated], style)
    axes.axvline(math.sqrt(0.5), color="grey", linestyle=":")
    axes.set(xlabel="σ", ylabel="MSE", yscale="log", title="(a) n = 1000; dots are simulated")
    axes.legend()


def _by_size(report: Report, axes: Any, errors: dict) -> None:
    sigma, sizes, rows = PANEL_B_SIGMA, np.logspace(1, 8, 100), []
    for number, power in enumerate(POWERS):
        curve = truncated_moments(sigma, sizes, power).mse / plain_variance(sigma, sizes)
        axes.plot(sizes, curve, f"C{number}", label=f"β = {power}")
        for n in SIZES:
            plain = plain_variance(sigma, n)
            simulated = Estimate.of_mean(errors[sigma, n, power] ** 2 / plain)
            rows.append([power, n, truncated_moments(sigma, n, power).mse / plain, simulated])
            axes.errorbar(n, simulated.value, simulated.error, fmt=f"C{number}o")
    title = f"Figure 1b: MSE with the cap n^β over MSE without, σ = {sigma}"
    report.add_table(title, ["β", "n", "closed form", "simulated"], rows)
    axes.set(xlabel="n", ylabel="MSE ratio", xscale="log", ylim=(0, 1.5), title=f"(b) σ = {sigma}")
    axes.legend()

"""Blind deconvolution of three levels: rejuvenation, resampling schedules, rejection control."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import smcjax
from smcjax.core.pytrees import pytree
from smcjax.experiments.papers import _deconvolution as trials
from smcjax.experiments.papers._deconvolution import FINAL, Detection, Sequences
from smcjax.experiments.report import Estimate, Report
from smcjax.experiments.study import Study
from smcjax.models.deconvolution import BlindDeconvolution, deconvolve
from smcjax.weights.schedules import Schedule

TAPS = np.array([1.0, 0.8, -0.4])
_ALPHABET = np.array([0.0, 1.0, 3.0])
_SIGNAL_TO_NOISE = 10 ** (15 / 10)
MODEL = BlindDeconvolution(_ALPHABET, 2, _ALPHABET.var() * (TAPS @ TAPS) / _SIGNAL_TO_NOISE)
_RUNS = 200  # the papers' number of sequences
_DELAY = 3
_LEAST_ESS = 3
_QUANTILES = np.arange(70, 15, -5) / 100
_ATTEMPTS_A_STREAM = 2_000

# 1995, Table 1: real-time errors, final errors and rejuvenations, by ESS threshold.
_TABLE_1 = {
    1: (31, 19, 0), 2: (5, 3, 3), 3: (5, 3, 3), 4: (3, 1, 4), 5: (3, 4, 4), 10: (5, 4, 5),
    20: (4, 4, 5), 38: (6, 1, 7), 74: (7, 1, 9), 130: (6, 4, 13), 230: (6, 2, 14),
    333: (5, 3, 17), 500: (5, 2, 22), 667: (5, 2, 31), 883: (4, 1, 44), 1000: (6, 3, 1000),
}  # fmt: skip

# The papers' bins for 16-20, 21-25 and 26-30 errors are pooled.
_BINS = {"0-2": 0, "3-5": 3, "6-8": 6, "9-11": 9, "12-15": 12, "16-30": 16, ">30": 31}


class Method(NamedTuple):
    """A column of the 1998 tables. A period of 0 means the dynamic schedule."""

    rejection: bool
    streams: int
    period: int = 0

    def __str__(self) -> str:
        name = f"RC {self.period or 'cv²'}" if self.rejection else "rejuv."
        return f"{name}, {self.streams}"


# 1998, Tables 2 and 3. Table 2 has no row above 30; we put there the runs that it leaves out.
_REAL_TIME = {
    Method(True, 1000, 50): (7, 57, 62, 38, 27, 9, 0),
    Method(True, 1000, 30): (17, 69, 60, 31, 15, 8, 0),
    Method(True, 1000, 10): (24, 89, 61, 15, 11, 0, 0),
    Method(True, 1000): (29, 91, 56, 17, 7, 0, 0),
    Method(False, 1000): (16, 98, 57, 16, 9, 2, 2),
    Method(True, 500): (27, 95, 57, 14, 6, 1, 0),
    Method(False, 500): (24, 74, 64, 21, 10, 7, 0),
    Method(True, 200): (26, 80, 61, 20, 12, 1, 0),
    Method(False, 200): (20, 64, 44, 21, 19, 12, 20),
    Method(True, 100): (17, 73, 57, 31, 14, 8, 0),
    Method(False, 100): (14, 57, 38, 21, 13, 23, 34),
    Method(True, 50): (12, 58, 51, 33, 19, 23, 4),
    Method(False, 50): (13, 38, 20, 12, 11, 19, 87),
}
_FINAL = {
    Method(True, 1000, 50): (74, 82, 32, 8, 4, 0, 0),
    Method(True, 1000, 30): (125, 50, 21, 3, 1, 0, 0),
    Method(True, 1000, 10): (157, 35, 7, 1, 0, 0, 0),
    Method(True, 1000): (168, 26, 5, 1, 0, 0, 0),
    Method(False, 1000): (132, 56, 8, 0, 1, 1, 2),
}


class Size(NamedTuple):
    """How many sequences each part takes, and how many streams the resampling table."""

    thresholds: int
    delays: int
    methods: Mapping[Method, int]
    resampling: int
    resampling_streams: int


_QUICK = Size(2, 10, {Method(True, 100): 20, Method(False, 100): 100}, 100, 100)
_FULL = Size(10, _RUNS, dict.fromkeys(_REAL_TIME, _RUNS), _RUNS, 200)


@pytree
class _PeriodicOr(Schedule):
    """Fires every `period` steps, unless that is 0. One compiled program serves both kinds."""

    period: int
    dynamic: Schedule

    def due(self, seen: jax.Array, ess_share: jax.Array, fired: jax.Array) -> jax.Array:
        periodic = seen % jnp.maximum(self.period, 1) == 0
        return jnp.where(self.period > 0, periodic, self.dynamic.due(seen, ess_share, fired))


def run(study: Study) -> Report:
    """Liu and Chen (1995), section 6.1; Liu, Chen and Wong (1998), section 4.3; and resampling."""
    size = _FULL if study.full else _QUICK
    long_key, short_key = jax.random.split(study.key)
    long, short = (
        trials.simulate(key, MODEL, TAPS, _RUNS, length)
        for key, length in ((long_key, 200), (short_key, 100))
    )
    report = Report("Blind deconvolution of the levels 0, 1 and 3")
    _thresholds(report, study, trials.first(long, size.thresholds))
    _delays(report, study, trials.first(long, size.delays))
    _resampling(report, study, trials.first(short, size.resampling), size.resampling_streams)
    _rejection(report, study, short, size.methods)
    report.notes.append(
        "Errors are MAP decisions that differ from the symbol sent. 'Aligned' counts them after "
        "the best shift in time. ± is one standard error over sequences."
    )
    return report


@functools.cache
def _trial(streams: int, resampler: str | None) -> Callable[..., Detection]:
    """One run of the filter, or with no resampler, of rejection control."""
    options: dict[str, Any] = {"resampler": resampler}
    if resampler is None:
        options = {
            "sampler": smcjax.rejection_control,
            "threshold": smcjax.weight_quantile(_QUANTILES),
            "max_attempts": _ATTEMPTS_A_STREAM * streams,
            "lanes": min(3 * streams, 1000),  # restarts far outnumber the streams
        }

    def trial(model: BlindDeconvolution, schedule: Schedule, sequence: Sequences) -> Detection:
        key, sent, y = sequence
        restored = deconvolve(key, model, y, streams, schedule=schedule, **options)
        return Detection.of(model, restored, sent)

    return trial


def compare(method: Method, sequences: Sequences, study: Study) -> Detection:
    """Run a column of the 1998 tables."""
    rejection, streams, period = method
    dynamic = smcjax.ess_below(_LEAST_ESS / streams)
    if rejection:
        dynamic = smcjax.cv2_geometric(streams / 20, 1.05)
    trial = _trial(streams, None if rejection else "multinomial")
    settings, progress = (MODEL, _PeriodicOr(period, dynamic)), study.progress(str(method))
    return trials.run_all(trial, settings, sequences, progress, batched=not rejection)


def _rejuvenate(study: Study, sequences: Sequences, least_ess: float) -> Detection:
    # An ESS of 1 means never, whatever the rounding.
    schedule = smcjax.ess_below(least_ess / 1000 if least_ess > 1 else 0.0)
    settings = dataclasses.replace(MODEL, delay=4), schedule
    progress = study.progress(f"ESS {least_ess}")
    return trials.run_all(_trial(1000, "multinomial"), settings, sequences, progress)


def _thresholds(report: Report, study: Study, sequences: Sequences) -> None:
    rows = []
    for least_ess, paper in _TABLE_1.items():
        outcome = _rejuvenate(study, sequences, least_ess)
        ours = map(
            Estimate.of_mean, (outcome.errors(_DELAY), outcome.errors(FINAL), outcome.firings)
        )
        rows.append([least_ess, *(cell for pair in zip(ours, paper, strict=True) for cell in pair)])
    report.add_table(
        f"1995, Table 1: errors in 200 symbols. Mean of {len(sequences.y)} sequences; the paper "
        "has one",
        ["ESS", "delay 3", "paper", "final", "paper", "rejuvenations", "paper"],
        rows,
    )


def _delays(report: Report, study: Study, sequences: Sequences) -> None:
    outcome = _rejuvenate(study, sequences, _LEAST_ESS)
    errors = {str(delay): outcome.errors(delay) for delay in range(5)}
    errors["final"] = outcome.errors(FINAL)
    report.add_table(
        f"1995, Figure 2: errors in 200 symbols by delay, {len(sequences.y)} sequences",
        ["delay", "median", "mean", "runs of 200 above 10", "paper"],
        [
            [
                name,
                np.median(counts),
                Estimate.of_mean(counts),
                Estimate.of_count(counts > 10, _RUNS),
                paper,
            ]
            for (name, counts), paper in zip(errors.items(), [None] * 5 + [22], strict=True)
        ],
    )
    report.values["median_errors_by_delay"] = {k: np.median(v) for k, v in errors.items()}
    axes = report.add_figure("errors_by_delay")
    axes.boxplot(list(errors.values()), tick_labels=list(errors))
    axes.set(xlabel="delay", ylabel="errors in 200 symbols")
    panels = report.add_figure("restoration", 3, sharex=True)
    trials.draw_restoration(panels, sequences.y[0], outcome, _DELAY)


def _resampling(report: Report, study: Study, sequences: Sequences, streams: int) -> None:
    periods = {f"every {k}": k for k in (1, 5, 20, 50)} | {"never": 2**30, "ESS < 3": 0}
    rows = []
    for name, period in periods.items():
        settings = MODEL, _PeriodicOr(period, smcjax.ess_below(_LEAST_ESS / streams))
        arguments = settings, sequences, study.progress(name)
        simple, residual = (
            trials.run_all(_trial(streams, kind), *arguments, batched=True).errors(_DELAY)
            for kind in ("multinomial", "residual")
        )
        means = map(Estimate.of_mean, (simple, residual, residual - simple))
        lost = (Estimate.of_count(errors > 30, _RUNS) for errors in (simple, residual))
        rows.append([name, *means, *lost])
    report.add_table(
        f"Simple against residual resampling: errors in 100 symbols at delay 3, {streams} streams, "
        f"{len(sequences.y)} sequences",
        ["schedule", "simple", "residual", "difference", ">30 of 200, simple", "residual"],
        rows,
    )


def _rejection(
    report: Report, study: Study, sequences: Sequences, counts: Mapping[Method, int]
) -> None:
    outcomes = {m: compare(m, trials.first(sequences, n), study) for m, n in counts.items()}
    for title, row, published in (
        ("Tables 2 and 3: runs of 200 by errors at delay 3", _DELAY, _REAL_TIME),
        ("Table 2: runs of 200 by final errors", FINAL, _FINAL),
    ):
        rows: list[list[Any]] = []
        for method in (method for method in published if method in outcomes):
            bins = np.digitize(outcomes[method].errors(row), list(_BINS.values())) - 1
            shares = (Estimate.of_count(bins == k, _RUNS) for k in range(len(_BINS)))
            rows.append([str(method), *shares])
            rows.append(["  paper", *published[method]])
        if rows:
            report.add_table(f"1998, {title}", ["method, streams", *_BINS], rows)
    facts = {
        str(method): {
            "runs": len(outcome.sent),
            "over_30": np.sum(outcome.errors(_DELAY) > 30),
            "over_30_aligned": np.sum(outcome.errors(_DELAY, aligned=True) > 30),
            "out_of_attempts": outcome.exhausted,
            "steps_a_stream": Estimate.of_mean(outcome.model_steps / method.streams),
        }
        for method, outcome in outcomes.items()
    }
    report.values["methods"] = facts
    report.add_table(
        "The runs behind those tables: failures at delay 3, and cost",
        ["method, streams", "runs", ">30", ">30 aligned", "out of attempts", "steps a stream"],
        [[name, *row.values()] for name, row in facts.items()],
    )
    report.notes.append(
        "RC is rejection control, with checkpoints by period or by cv². A run that has started "
        f"{_ATTEMPTS_A_STREAM:,} attempts for each stream goes on without checkpoints, and counts."
    )

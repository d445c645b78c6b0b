"""Tempering, SMC², particle Gibbs and SQMC beside their peers, as squared error times seconds."""

import jax

from smcjax.experiments.benchmarks import _series_samplers as series
from smcjax.experiments.benchmarks import _tempering as tempering
from smcjax.experiments.report import Report
from smcjax.experiments.study import Study

PARTS = {
    "Tempering": tempering.compare,
    "SMC²": series.compare_smc2,
    "Particle Gibbs": series.compare_gibbs,
    "SQMC": series.compare_sqmc,
}


def run(study: Study) -> Report:
    report, progress = Report("Samplers beside their peers"), study.progress("Comparing")
    for done, compare in enumerate(PARTS.values(), start=1):
        compare(report, jax.random.fold_in(study.key, done), 100 if study.full else 12)
        progress(done, len(PARTS))
    report.notes.append(
        "Seconds are a run's median, without compiling. The cost is the mean squared error times "
        "those, over the same for the first row, so above 1 is worse. ± is one standard error."
    )
    return report

"""`smcjax check-device`: the oracle checks and the benchmarks, on the device in use."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from smcjax.core.platforms import forced_paths
from smcjax.experiments.machine.launches import has_cuda_compiler
from smcjax.experiments.machine.oracles import CHECKS, STANDARD_ERRORS
from smcjax.experiments.machine.precision import in_precision
from smcjax.experiments.plugins import BENCHMARKS, suggest
from smcjax.experiments.report import Report
from smcjax.experiments.running.execution import tell
from smcjax.experiments.study import Study


def chosen(only: Sequence[str]) -> list[str]:
    """The checks and benchmarks that `--only` names, or all that can run here."""
    benchmarks = BENCHMARKS.names()
    if not only:
        return [*CHECKS, *(x for x in benchmarks if x != "launches" or has_cuda_compiler())]
    for name in only:
        if name not in (choices := ["checks", *CHECKS, *benchmarks]):
            raise ValueError(f"--only {name} is no check or benchmark. {suggest(name, choices)}")
    checks = [name for name in CHECKS if name in only or "checks" in only]
    return [*checks, *(name for name in benchmarks if name in only)]


def run(names: Sequence[str], study: Study) -> Report:
    """One report of all parts. A part that fails does not stop the others."""
    device = jax.devices()[0]
    paths = forced_paths() or ("cpu" if device.platform == "cpu" else "gpu")
    report = Report(f"smcjax on {device.device_kind}, with a {paths.upper()}'s paths")
    report.values["too_noisy"] = []
    rows, failed = [], []
    for name in names:
        tell(f"Running {name}")
        try:
            if name in CHECKS:
                rows.append(row := _check(report, name, study))
                has_passed = row[-1]
            else:
                has_passed = _add_benchmark(report, name, study)
        except Exception as error:  # whatever a device raises is a finding
            report.notes.append(f"{name} stopped with {type(error).__name__}: {error}")
            has_passed = False
        if not has_passed:
            failed.append(name)
    if rows:
        columns = ["Check", "Largest error", "Limit", "In", "Passed"]
        report.add_table("Checks against exact answers", columns, rows)
        report.tables.insert(0, report.tables.pop())
    report.values.update(paths=paths, failed=failed)
    report.failure = f"These failed: {', '.join(failed)}." if failed else None
    return report


def _check(report: Report, name: str, study: Study) -> list:
    """The check's row of the table. If it is too noisy to tell, the report gains a note."""
    check = CHECKS[name]
    errors = check.errors(study.key)
    sizes = np.abs(np.asarray(errors.values, float))
    if errors.standard_errors is None:
        largest = float(sizes.max())
        return [name, largest, check.within, check.unit, largest <= check.within]
    standard_errors = np.asarray(errors.standard_errors, float)
    with np.errstate(divide="ignore", invalid="ignore"):
        largest = float(np.max(sizes / standard_errors))
    tolerance = STANDARD_ERRORS * float(standard_errors.max())
    is_sharp = tolerance <= check.within
    if not is_sharp:
        report.values["too_noisy"].append(name)
        report.notes.append(
            f"{name} is too noisy to tell: {STANDARD_ERRORS:g} standard errors are "
            f"{tolerance:.3g} in {check.unit}, and no error above {check.within:g} may pass."
        )
    has_passed = is_sharp and largest <= STANDARD_ERRORS
    return [name, largest, STANDARD_ERRORS, "standard errors", has_passed]


def _add_benchmark(report: Report, name: str, study: Study) -> bool:
    module = BENCHMARKS.load(name)
    with in_precision(getattr(module, "PRECISION", None)):
        part = module.run(study)
    for table in part.tables:
        report.tables.append(dataclasses.replace(table, title=f"{part.title}. {table.title}"))
    report.notes += [f"{name}: {note}" for note in (*part.notes, part.failure) if note]
    report.values.setdefault("benchmarks", {})[name] = part.values
    return part.failure is None

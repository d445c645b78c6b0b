"""Kernels, waits for the host and device memory on an A100, counted by its compiler."""

from smcjax.experiments.benchmarks._programs import MAIN, PROGRAMS
from smcjax.experiments.machine.launches import measure
from smcjax.experiments.report import Report
from smcjax.experiments.study import Study


def run(study: Study) -> Report:
    programs, progress, rows = PROGRAMS if study.full else MAIN, study.progress("Compiling"), []
    for done, (name, program) in enumerate(programs.items(), start=1):
        (kernels, open_loops, branches), memory = measure(program.lower())
        waits = open_loops, branches // program.num_units
        rows.append([name, program.unit, kernels // program.num_units, *waits, memory / 1e6])
        progress(done, len(programs))
    report = Report("Launches on an A100: counts from its compiler, with nothing run or timed")
    columns = ["Program", "Unit", "Kernels a unit", "Open loops in all", "Branches a unit", "MB"]
    report.add_table("Kernels, waits for the host, and device memory", columns, rows)
    report.notes.append(
        "A GPU waits for the host at every turn of an open loop, whose length is unknown, and may "
        "wait at a branch, even one that only skips a spare turn. An open loop counts as one turn, "
        "and a branch as its dearer side, however seldom that is taken."
    )
    return report

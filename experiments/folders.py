"""Run folders."""

import itertools
import json
from pathlib import Path
from typing import Any

import numpy as np

from smcjax.experiments.report import Report, to_json


def unused_folder(name: str) -> Path:
    """runs/NAME, or runs/NAME-2 and so on where that exists."""
    names = itertools.chain([name], (f"{name}-{n}" for n in itertools.count(2)))
    return next(path for path in (Path("runs", n) for n in names) if not path.exists())


def summarise(report: Report) -> dict[str, Any]:
    """The JSON summary of a report."""
    return to_json({**report.values, "tables": report.tables, "notes": report.notes})


def store(report: Report, folder: Path) -> None:
    """Write a report into a new folder."""
    folder.mkdir(parents=True)
    np.savez(folder / "arrays.npz", **report.arrays)
    for name, figure in report.figures.items():
        (figure() if callable(figure) else figure).savefig(folder / f"{name}.png", dpi=130)
    (folder / "summary.json").write_text(json.dumps(summarise(report), indent=2))

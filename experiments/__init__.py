"""The command line, file reading, reports, studies and benchmarks.

The helpers for notebooks are imported on first use, so that pandas and matplotlib load only then.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from smcjax.experiments.checkpoints import FileCheckpoint
    from smcjax.experiments.display import progress_bar
    from smcjax.experiments.folders import read_run
    from smcjax.experiments.frames import to_dataframe
    from smcjax.experiments.plots import plot
    from smcjax.experiments.tables import DataTable, TableWarning, read_table

__all__ = [
    "DataTable",
    "FileCheckpoint",
    "TableWarning",
    "plot",
    "progress_bar",
    "read_run",
    "read_table",
    "to_dataframe",
]

_MODULES = {
    "DataTable": "tables",
    "FileCheckpoint": "checkpoints",
    "TableWarning": "tables",
    "plot": "plots",
    "progress_bar": "display",
    "read_run": "folders",
    "read_table": "tables",
    "to_dataframe": "frames",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

"""The command line, file reading, reports, studies and benchmarks.

The helpers for notebooks are imported on first use, so that pandas and matplotlib load only then.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from smcjax.experiments.display import progress_bar
    from smcjax.experiments.tables import DataTable, read_table

__all__ = ["DataTable", "progress_bar", "read_table"]

_MODULES = {"DataTable": "tables", "progress_bar": "display", "read_table": "tables"}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

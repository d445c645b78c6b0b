"""The one table reader."""

from pathlib import Path

import pandas as pd

from smcjax.experiments.tables.table import DataTable


def read_table(path: str | Path) -> DataTable:
    """Read a table from a file."""
    frame = pd.read_csv(path, skip_blank_lines=False)
    return DataTable(str(path), {name: frame[name] for name in frame})

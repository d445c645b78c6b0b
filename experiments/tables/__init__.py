"""Reading tables as people save them: bytes to rows, rows to a layout, cells to numbers."""

from smcjax.experiments.tables.options import TableWarning
from smcjax.experiments.tables.reader import read_table
from smcjax.experiments.tables.table import DataTable

__all__ = ["DataTable", "TableWarning", "read_table"]

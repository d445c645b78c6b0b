"""Reading tables as people save them."""

from smcjax.experiments.tables.reader import read_table
from smcjax.experiments.tables.table import DataTable

__all__ = ["DataTable", "read_table"]

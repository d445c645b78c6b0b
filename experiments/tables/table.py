"""A table of columns."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from smcjax.experiments.plugins import suggest


@dataclasses.dataclass(frozen=True)
class DataTable:
    """Columns by name, in any case, or by position from 1."""

    source: str
    cells: Mapping[str, Any]

    @classmethod
    def from_columns(cls, columns: Mapping[str, Any], source: str = "the data") -> "DataTable":
        """A table of numbers that are already in memory."""
        return cls(source, columns)

    @property
    def columns(self) -> list[str]:
        """The column names."""
        return list(self.cells)

    def __len__(self) -> int:
        return len(next(iter(self.cells.values())))

    def __contains__(self, name: str) -> bool:
        return name.casefold() in map(str.casefold, self.columns)

    def __getitem__(self, column: str | int | Sequence[str | int]) -> np.ndarray:
        """One column as floats of shape (T,), or a list of them as (T, k). NaN is missing."""
        if isinstance(column, int):
            column = self.columns[column - 1]
        if not isinstance(column, str):
            return np.stack([self[name] for name in column], axis=1)
        for name, values in self.cells.items():
            if name.casefold() == column.casefold():
                return np.asarray(values, dtype=float)
        raise ValueError(f"{self.source} has no column {column!r}. {suggest(column, self.columns)}")

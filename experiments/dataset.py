"""The data of a run."""

import dataclasses

import jax
import numpy as np

from smcjax.core.inputs import PyTree
from smcjax.experiments.tables import DataTable


@dataclasses.dataclass(frozen=True)
class Dataset:
    """Observations, and what came with them.

    `y` has time first and NaN where missing: (T,) for one column, (T, k) for a list of them, or
    any pytree from a model's own `observations` or `simulate`. `times` is the time column as
    numbers (years, for dates), and `labels` the same as a plot's axis shows it. `table` holds the
    other columns, `covariates` the second file, and `states` the truth behind simulated data.
    A panel has a dataset for each series in `units`, and its other fields are those of the first.
    """

    y: PyTree
    name: str = "y"
    source: str = "simulated"
    times: np.ndarray | None = None
    labels: np.ndarray | None = None
    table: DataTable | None = None
    covariates: DataTable | None = None
    states: PyTree = None
    units: "dict[str, Dataset] | None" = None

    def __len__(self) -> int:
        return len(jax.tree.leaves(self.y)[0])

    @property
    def axis(self) -> np.ndarray:
        """What to plot against: dates, times, or 0, 1, 2, ..."""
        known = self.times if self.labels is None else self.labels
        return np.arange(len(self)) if known is None else known

    @property
    def num_observations(self) -> int:
        """The number of steps, in all the series of a panel."""
        return len(self) if self.units is None else sum(map(len, self.units.values()))

    @property
    def num_missing(self) -> int:
        """The number of those steps at which nothing was observed."""
        if self.units is not None:
            return sum(unit.num_missing for unit in self.units.values())
        unseen = [np.isnan(leaf).reshape(len(self), -1) for leaf in jax.tree.leaves(self.y)]
        return int(np.concatenate(unseen, axis=1).all(axis=1).sum())

    def column(self, name: str | int | list[str]) -> np.ndarray:
        """Another column of the data, (T,), or several, (T, k): trials, exposures, regressors."""
        if self.table is None:
            raise ValueError(f"The model needs the column {name!r}: give a file with --data.")
        return self.table[name]

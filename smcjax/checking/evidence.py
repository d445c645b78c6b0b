"""Tests that many small differences are symmetric about zero, with a bound on false alarms.

For independent symmetric terms d, z = Σd / √(Σd²) has P(|z| > a) ≤ 2 exp(-a² / 2), whatever their
law and their number (Hoeffding's inequality, given their sizes).
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

# For each line of the table. At most six lines are statistical.
FALSE_ALARM_RATE = 1e-4
# The imbalance that is let pass, as a share of Σ|d|. It is about a 2% error in a density.
TOLERANCE = 0.01
# Fewer nonzero terms than this could not show even a large fault.
ENOUGH_TERMS = 300


class Statistic(NamedTuple):
    """What a test is of: a column, or None for all, and a feature such as its spread."""

    column: int | None
    feature: str


TOTAL = Statistic(None, "total")


class Alarm(NamedTuple):
    """A statistic that is out of balance, and the cases that show it, the clearest first."""

    statistic: Statistic
    cases: list[int]
    is_local: bool  # whether only a few cases show it


class Evidence:
    """The sums of each statistic in each case, which is one state and row that is drawn from."""

    def __init__(self) -> None:
        self.sums: dict[Statistic, list[tuple[int, float, float, float]]] = defaultdict(list)
        self.terms: dict[Statistic, int] = defaultdict(int)

    def add(self, statistic: Statistic, case: int, terms: np.ndarray, tolerance: float) -> None:
        """Record terms that are symmetric if the model is right."""
        if (squares := terms @ terms) > 0:
            slack = (TOLERANCE + tolerance) * np.abs(terms).sum()
            self.sums[statistic].append((case, terms.sum(), slack, squares))
            # With so wide a tolerance the terms could show nothing.
            self.terms[statistic] += int(np.count_nonzero(terms)) * (tolerance < 0.5)

    def alarms(self, rate: float = FALSE_ALARM_RATE) -> list[Alarm]:
        """The statistics that fail, the surest first. A right model has any with chance `rate`."""
        found = []
        for statistic, rows in self.sums.items():
            cases, total, slack, squares = np.array(rows).T
            each = np.maximum(np.abs(total) - slack, 0) ** 2 / squares
            pooled = max(abs(total.sum()) - slack.sum(), 0) ** 2 / squares.sum()
            # A fault may lean one way in all cases, either way in many, or show in only one.
            log_chance = min(
                math.log(2) - pooled / 2,
                _log_chi_square_bound(each.sum(), len(each)),
                math.log(2 * len(each)) - each.max() / 2,
            )
            if log_chance < math.log(rate / (3 * len(self.sums))):
                order = np.argsort(-each)
                is_local = len(each) > 20 and bool(each[order[3]] < each.max() / 4)
                found.append((log_chance, Alarm(statistic, list(map(int, cases[order])), is_local)))
        return [alarm for _, alarm in sorted(found, key=lambda pair: pair[0])]


def _log_chi_square_bound(total: float, count: int) -> float:
    """Chernoff's bound on the log chance of so large a sum of `count` squared z's."""
    ratio = max(total / count, 1.0)
    return -count / 2 * (ratio - 1 - math.log(ratio))

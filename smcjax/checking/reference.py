"""A known law, fitted to pilot draws, from which to propose moves that stay on their support."""

from collections.abc import Callable, Sequence

import numpy as np

from smcjax.checking import dependence
from smcjax.checking.columns import spacing
from smcjax.checking.histogram import Histogram

LogDensity = Callable[[np.ndarray], np.ndarray]
"""Of each row of a matrix of draws."""

_TOO_COARSE = 0.3  # the spacing of floats, in standard deviations
_DERIVED, _FUNCTION = 0.7, 0.998  # shares of a variance
_MOST_LINKS = 6  # for each column, on average


class Reference:
    """The product of the histograms of the free columns, with the other columns following them.

    Attributes:
        laws: The histogram of each column.
        free: The columns that moves redraw.
        ties: The coefficients of each column that is a linear function of the free ones.
        constant: The columns that do not vary.
        held: The columns that vary but cannot be moved, each with the reason.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        pilot: np.ndarray,
        dtypes: Sequence[np.dtype],
        log_density: LogDensity,
    ) -> None:
        self.rng, self.pilot = rng, pilot
        varies = pilot.min(axis=0) < pilot.max(axis=0)
        self.constant = list(map(int, np.flatnonzero(~varies)))
        # A value seen once or twice does not show what the other columns may be beside it.
        least_count = 1 if varies.sum() == 1 else 3
        self.laws = [
            Histogram.of(column, dtype, least_count)
            for column, dtype in zip(pilot.T, dtypes, strict=True)
        ]
        self.held: dict[int, str] = {
            j: f"is too coarse in {law.dtype}"
            for j, law in enumerate(self.laws)
            if varies[j] and (law.rounding > _TOO_COARSE or not len(law.masses))
        }
        movable = [j for j in range(len(dtypes)) if varies[j] and j not in self.held]
        order = sorted(movable, key=lambda j: self.laws[j].is_continuous)
        grains = np.array([spacing(abs(law.values).max(), law.dtype) for law in self.laws])
        self.free, self.ties = dependence.linear_ties(pilot, order, grains)
        pairs = []
        if len(self.free) > 1:
            self._leave_out_derived(log_density)
            pairs = dependence.linked_pairs(pilot, {j: self.laws[j] for j in self.free})
            self._hold_curves(pairs)
        self.links = {j: [a + b - j for a, b in pairs if j in (a, b)] for j in self.free}
        # Among very many links, those of neighbours are the likeliest to limit the support.
        nearest = sorted(pairs, key=lambda pair: pair[1] - pair[0])[: _MOST_LINKS * len(self.free)]
        self.regions = [dependence.Region.of(pilot, pair, self.laws) for pair in nearest]

    @property
    def rounding(self) -> float:
        """The largest spacing of floats in a free column, over that column's spread."""
        return max((self.laws[j].rounding for j in self.free), default=0.0)

    @property
    def has_known_measure(self) -> bool:
        """Whether the density's total is defined: on a slanted line, length has no one unit."""
        is_slanted = any(self.laws[j].is_continuous for j in self.ties)
        is_rounded = any(self.laws[j].may_be_rounded for j in self.free)
        return not (self.held or is_slanted or is_rounded)

    def followers(self, columns: Sequence[int]) -> list[int]:
        """The tied columns that change with these."""
        return [j for j, slopes in self.ties.items() if slopes[columns].any()]

    def redraw(self, x: np.ndarray, columns: Sequence[int]) -> np.ndarray:
        """`x` with these free columns drawn from their histograms."""
        moved = x.copy()
        for j in columns:
            moved[:, j] = self.laws[j].draw(self.rng, len(x))
        for j in self.followers(columns):
            change = (moved[:, columns] - x[:, columns]) @ self.ties[j][columns]
            moved[:, j] = self.laws[j].nearest(x[:, j] + change)
        return moved

    def log_density(self, x: np.ndarray, columns: Sequence[int]) -> np.ndarray:
        """That of `redraw`, but -inf where the pilot does not vouch for the support."""
        total = sum((self.laws[j].log_density(x[:, j]) for j in columns), np.zeros(len(x)))
        inside = np.ones(len(x), bool)
        for j in self.followers(columns):
            inside &= self.laws[j].log_density(x[:, j]) > -np.inf
        for region in self.regions:
            if region.pair[0] in columns or region.pair[1] in columns:
                inside &= region.holds(x)
        return np.where(inside, total, -np.inf)

    def is_familiar(self, x: np.ndarray) -> np.ndarray:
        """Whether the discrete and constant columns of each row hold values like the pilot's."""
        familiar = (x[:, self.constant] == self.pilot[0, self.constant]).all(axis=1)
        for j in self.free:
            if 0 < len(self.laws[j].points) <= 8 and not len(self.laws[j].edges):
                familiar &= self.laws[j].log_density(x[:, j]) > -np.inf
        return familiar

    def residual(self, j: int, x: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The normal score of column j, standardised given the other columns of the rows of `x`."""
        score, links = self.laws[j].score, self.links[j][: 2 * _MOST_LINKS]
        if not links:
            return score
        known, given = (
            np.column_stack([self.laws[k].score(rows[:, k]) for k in links])
            for rows in (self.pilot, x)
        )
        own = score(self.pilot[:, j])
        slopes = dependence.slopes_on(known, own)
        expected, spread = given @ slopes, max((own - known @ slopes).std(), 0.01)
        return lambda column: (score(column) - expected) / spread

    def _leave_out_derived(self, log_density: LogDensity) -> None:
        """A density may ignore a column that the others determine, and is then their marginal."""
        x, unread = self.pilot[:64], []
        # Several columns to a call of the density, whose cost is mostly that of the call.
        for group in _batched(self.free, 7):
            values = log_density(np.concatenate([x, *(self.redraw(x, [j]) for j in group)]))
            before, *after = values.reshape(-1, len(x))
            unread += [j for j, new in zip(group, after, strict=True) if (new == before).all()]
        # A rare value may not have come up in so few moves.
        unread = [
            j for j in unread if self.laws[j].masses.max() < 0.9 or self._flat(j, log_density)
        ]
        read = [j for j in self.free if j not in unread]
        for j in unread:
            column = self.pilot[:, j]
            score = self.laws[j].score(column)
            shares = dependence.shares_explained(column, score, self.pilot[:, read])
            if any(share > _DERIVED for share in shares):
                self.free.remove(j)

    def _flat(self, j: int, log_density: LogDensity) -> bool:
        x = self.pilot[:256]
        moved = x.copy()
        moved[:, j] = np.resize(self.laws[j].values, len(x))
        before, after = log_density(np.concatenate([x, moved])).reshape(2, -1)
        return bool((before == after).all())

    def _hold_curves(self, pairs: list[tuple[int, int]]) -> None:
        """Two continuous columns on one curve cannot be moved without leaving it."""
        for pair in pairs:
            if all(self.laws[j].is_continuous for j in pair):
                a, b = (self.laws[j].score(self.pilot[:, j]) for j in pair)
                if max(dependence.share_along(a, b), dependence.share_along(b, a)) > _FUNCTION:
                    self.held |= dict.fromkeys(pair, "is a function of another component")
        self.free = [j for j in self.free if j not in self.held]


def _batched(items: list[int], size: int) -> list[list[int]]:
    return [items[start : start + size] for start in range(0, len(items), size)]

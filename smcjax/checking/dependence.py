"""How the columns of some draws depend on one another, which limits where a move may go."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from smcjax.checking.histogram import NUM_CELLS, Histogram

_LINKED = 0.25  # a correlation of four standard errors, in the fewest draws that are used
_MOST_FOR_PRODUCTS = 12


def linear_ties(
    draws: np.ndarray, order: Sequence[int], grains: np.ndarray
) -> tuple[list[int], dict[int, np.ndarray]]:
    """The columns that vary freely, and each other one's coefficients on all columns.

    `grains` is the spacing of floats in each column. A tie holds up to rounding, as where counts
    have a fixed sum or one shock drives two components.
    """
    centred = draws - draws.mean(axis=0)
    sizes = centred.std(axis=0)
    free: list[int] = []
    ties = {}
    # Gram-Schmidt, where basis = centred[:, free] @ recipe.
    basis, recipe = np.zeros((len(draws), len(order))), np.zeros((len(order), len(order)))
    for j in order:
        k = len(free)
        projection = centred[:, j] @ basis[:, :k]
        residual = centred[:, j] - basis[:, :k] @ projection
        slopes = recipe[:k, :k] @ projection
        left, rounding = residual.std(), grains[j] + abs(slopes) @ grains[free]
        if k and left <= max(min(rounding, 0.5 * sizes[j]), 1e-3 * sizes[j]):
            ties[j] = np.zeros(draws.shape[1])
            ties[j][free] = np.where(abs(slopes) * sizes[free] > left + 1e-9 * sizes[j], slopes, 0)
        else:
            norm = np.linalg.norm(residual)
            basis[:, k], recipe[:k, k], recipe[k, k] = residual / norm, -slopes / norm, 1 / norm
            free.append(j)
    return free, ties


def linked_pairs(draws: np.ndarray, laws: dict[int, Histogram]) -> list[tuple[int, int]]:
    """The pairs of these columns whose ranks, sizes or point masses are plainly correlated."""
    if len(laws) < 2:
        return []
    features, owners = [], []
    for j, law in laws.items():
        score = law.score(draws[:, j])
        points = law.points if len(law.points) <= 8 else ()
        own = [score, abs(score), *(draws[:, j] == point for point in points)]
        features += own
        owners += [j] * len(own)
    first, second = np.nonzero(abs(np.corrcoef(features)) > _LINKED)
    pairs = {(owners[a], owners[b]) for a, b in zip(first, second, strict=True)}
    return sorted(pair for pair in pairs if pair[0] < pair[1])


def share_along(target: np.ndarray, column: np.ndarray) -> float:
    """The share of a variance that some function of one column explains, by its neighbours."""
    return 1 - np.mean(np.diff(target[np.argsort(column)]) ** 2) / (2 * target.var())


def slopes_on(terms: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Least squares on columns of about unit size. A slight ridge allows for collinear ones."""
    products = np.einsum("ni,nj->ij", terms, terms) + 1e-6 * np.eye(terms.shape[1])
    return np.linalg.solve(products, terms.T @ targets)


def shares_explained(target: np.ndarray, score: np.ndarray, others: np.ndarray) -> Iterator[float]:
    """How much of a column or its normal score simple functions of others explain, cheap first."""
    if not others.shape[1]:
        return
    z = (others - others.mean(axis=0)) / others.std(axis=0)
    yield from (share_along(score, column) for column in z.T)
    terms = np.column_stack([np.ones(len(z)), z])
    if z.shape[1] <= _MOST_FOR_PRODUCTS:
        first, second = np.triu_indices(z.shape[1])
        terms = np.column_stack([terms, z[:, first] * z[:, second]])
    both = np.column_stack([target - target.mean(), score])
    left = both - terms @ slopes_on(terms, both)
    yield from 1 - left.var(axis=0) / both.var(axis=0) / (1 - terms.shape[1] / len(z))
    distances = np.sum(z**2, axis=1) - 2 * np.einsum("ai,bi->ab", z, z)
    np.fill_diagonal(distances, np.inf)
    yield 1 - np.mean((score - score[distances.argmin(axis=1)]) ** 2) / (2 * score.var())


class Region(NamedTuple):
    """Where two linked columns have been seen together.

    A density need not be zero where its sampler never goes, as for a pair out of order or a
    censored value without its flag. So moves keep to the cells that hold draws, and to the range
    of each column in the other's cells, of their sum and of their difference.
    """

    pair: tuple[int, int]
    laws: tuple[Histogram, Histogram]
    occupied: np.ndarray
    lows: np.ndarray
    highs: np.ndarray

    @classmethod
    def of(cls, draws: np.ndarray, pair: tuple[int, int], laws: Sequence[Histogram]) -> Self:
        own = laws[pair[0]], laws[pair[1]]
        cells, places, values = _measure(draws, pair, own)
        occupied = np.zeros((NUM_CELLS, NUM_CELLS), bool)
        occupied[cells] = True
        lows, highs = np.full((2, 2 * NUM_CELLS + 2), [[np.inf], [-np.inf]])
        np.minimum.at(lows, places.ravel(), values.ravel())
        np.maximum.at(highs, places.ravel(), values.ravel())
        return cls(pair, own, occupied, lows, highs)

    def holds(self, x: np.ndarray) -> np.ndarray:
        """Whether each row of `x` lies in the region."""
        cells, places, values = _measure(x, self.pair, self.laws)
        within = (values >= self.lows[places]) & (values <= self.highs[places])
        return self.occupied[cells] & within.all(axis=0)


def _measure(
    x: np.ndarray, pair: tuple[int, int], laws: tuple[Histogram, Histogram]
) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray, np.ndarray]:
    """Each row's two cells, the four ranges that apply to it, and its value for each of those."""
    a, b = x[:, pair[0]], x[:, pair[1]]
    first, second = laws[0].cell(a), laws[1].cell(b)
    last = np.full(len(x), 2 * NUM_CELLS)
    places = np.stack([first, NUM_CELLS + second, last, last + 1])
    return (first, second), places, np.stack([b, a, a + b, a - b])

"""Whether draws and a density are in detailed balance.

Let x come from the sampler, and x' from a Metropolis step on the density. If the two agree, the
pair (x, x') is exchangeable, so h(x') - h(x) is symmetric about zero for every function h.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from smcjax.checking.evidence import TOTAL, Evidence, Statistic
from smcjax.checking.laws import NUM_DRAWS, Case, Law
from smcjax.checking.reference import LogDensity, Reference

# A few draws at the edge of a support may be rounded off it.
_STRAY_SHARE = 0.02
_VETO = -30.0
_PROBES = 2.0 ** np.arange(-60, 60, 0.5)


class Stray(NamedTuple):
    """A draw that is not finite or whose density is not, and the share of its like in the case."""

    case: int
    draw: np.ndarray
    log_density: float
    share: float


class Balance:
    """The tests of one law, in many cases.

    Attributes:
        evidence: Of the statistics.
        log_totals: By case, an estimate of the log of the density's sum or integral.
        broken, strays: The cases with draws that are not finite, and with densities that are not.
        vetoed: The cases in which the density is one tiny number, by which a model rejects a state.
        widths: By column, the density's standard deviation where the draws have none.
        held: By column, why it could not be moved.
        followers: By column, the names of those that are tied to it.
        free: The columns that were moved in some case.
        num_singular: The number of cases in which the draws have a part without noise of its own.
        rounding: The largest spacing of floats that was allowed for, in standard deviations.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        law: Law,
        cases: Sequence[Case],
        log_density: Callable[[np.ndarray, tuple], np.ndarray] | None = None,
    ) -> None:
        self.rng, self.law, self.cases = rng, law, cases
        self.evidence = Evidence()
        self.log_totals: dict[int, float] = {}
        self.broken: list[Stray] = []
        self.strays: list[Stray] = []
        self.vetoed: list[int] = []
        self.widths: dict[int, float] = {}
        self.held: dict[int, str] = {}
        self.followers: dict[int, list[str]] = {}
        self.free: set[int] = set()
        self.num_singular, self.rounding = 0, 0.0
        weigh = log_density or law.log_density
        for number, case in enumerate(cases):
            self._test(number, lambda x, given=case.given: weigh(x, given))  # type: ignore[misc]

    def _test(self, case: int, log_density: LogDensity) -> None:
        dtypes = self.law.columns.dtypes
        size = max(NUM_DRAWS // 2, 4 * len(dtypes))
        draws = self.law.draw(self.rng, self.cases[case].given, size + NUM_DRAWS)
        if (is_broken := ~np.isfinite(draws).all(axis=1)).any():
            self.broken.append(Stray(case, draws[is_broken.argmax()], np.nan, is_broken.mean()))
            return
        pilot, x = draws[:-NUM_DRAWS], draws[-NUM_DRAWS:]
        own = log_density(x)
        reference = Reference(self.rng, pilot, dtypes, log_density)
        self.num_singular += bool(reference.constant or reference.ties)
        if (is_stray := ~(own > -np.inf) | (own == np.inf).all()).mean() > _STRAY_SHARE:
            first = is_stray.argmax()
            self.strays.append(Stray(case, x[first], own[first], is_stray.mean()))
            return
        if own.min() == own.max() < _VETO and not _fills_its_range(reference, x, own):
            self.vetoed.append(case)
            return
        self.held |= reference.held
        self.free.update(reference.free)
        self.rounding = max(self.rounding, reference.rounding)
        for j in reference.free:
            if followers := reference.followers([j]):
                self.followers[j] = [self.law.columns.names[k] for k in followers]
        widths = {j: _width(log_density, pilot[0], j, dtypes[j]) for j in reference.constant}
        self.widths |= {j: width for j, width in widths.items() if width}
        own = np.where(np.isfinite(own) & reference.is_familiar(x), own, np.nan)
        free = reference.free
        judges_total = reference.has_known_measure and not any(widths.values())
        if not free and judges_total and all(dtype.kind != "f" for dtype in dtypes):
            self._move(case, reference, [], x, own, log_density, judges_total)
        for columns in [[j] for j in free] + [free] * (len(free) > 1):
            self._move(case, reference, columns, x, own, log_density, judges_total)

    def _move(
        self,
        case: int,
        reference: Reference,
        columns: list[int],
        x: np.ndarray,
        own: np.ndarray,
        log_density: LogDensity,
        judges_total: bool,
    ) -> None:
        """Redraw these columns of each row from the reference, and accept by Metropolis's rule."""
        moved = reference.redraw(x, columns)
        new = log_density(moved)
        # The log of the density over the reference's, or NaN where the pair is not used.
        before, after = (
            np.where((base > -np.inf) & (value < np.inf), value - base, np.nan)
            for value, base in (
                (own, reference.log_density(x, columns)),
                (np.where(np.isnan(own), np.nan, new), reference.log_density(moved, columns)),
            )
        )
        followers = [j for j in reference.followers(columns) if reference.laws[j].is_continuous]
        if followers and (after == -np.inf).any():
            return  # the density insists on a tie more exactly than a move can keep it
        rounding = max((reference.laws[j].rounding for j in columns + followers), default=0.0)
        chances = -self.rng.exponential(size=(3, len(x)))
        accepted = chances[0] < after - before

        def add(column: int | None, feature: str, change: np.ndarray) -> None:
            # Rounding shifts a mean by up to one spacing, which hardly changes a spread.
            tolerance = rounding / 4 if feature == "spread" else rounding
            self.evidence.add(Statistic(column, feature), case, change[accepted], tolerance)

        if len(columns) == 1:
            (j,) = columns
            residual = reference.residual(j, x)
            old, fresh = (np.clip(residual(rows[:, j]), -3, 3) for rows in (x, moved))
            add(j, "mean", fresh - old)
            add(j, "spread", fresh**2 - old**2)
        else:  # a regime, say, can change only together with what it governs
            for j in columns:
                score = reference.laws[j].score
                add(j, "joint", score(moved[:, j]) - score(x[:, j]))
        add(columns[0] if len(columns) == 1 else None, "shape", np.clip(after - before, -2, 2))
        if judges_total and columns == reference.free:
            # Either side of ∫ min(p, g) = E_p[min(1, g / p)] = E_g[min(1, p / g)].
            flows = (chances[1] < after).astype(float) - (chances[2] < -before)
            self.evidence.add(TOTAL, case, flows, rounding)
            if (inside := np.isfinite(before).sum()) and (used := after[np.isfinite(after)]).size:
                self.log_totals[case] = np.logaddexp.reduce(used) - np.log(inside)


def _fills_its_range(reference: Reference, x: np.ndarray, own: np.ndarray) -> bool:
    """Whether a tiny constant density is about that of a uniform law over the draws."""
    return bool(np.median(reference.log_density(x, reference.free) - own) < 10)


def _width(log_density: LogDensity, draw: np.ndarray, j: int, dtype: np.dtype) -> float:
    """The scale of the density in column j, if it is smooth about this draw, or else 0."""
    if dtype.kind != "f":
        return 0.0
    x = np.tile(draw, (2 * len(_PROBES) + 1, 1))
    x[1:, j] += np.concatenate([_PROBES, -_PROBES])
    values = log_density(x)
    up, down = values[0] - values[1:].reshape(2, -1)
    bend = (up + down) / 2
    i = int(np.argmax(~(bend < 0.5)))
    is_smooth = i > 2 and 0.15 < bend[i - 2] / bend[i] < 0.6
    # A count that is stuck at 0 may have a smooth formula too, but does not peak there.
    is_real = draw[j] % 1 > 0 or abs(down[i] / up[i] - 1) < 0.1
    return float(_PROBES[i] / np.sqrt(2 * bend[i])) if is_smooth and is_real else 0.0

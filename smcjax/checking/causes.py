"""The likely cause, in words, of a density that disagrees with its sampler."""

from collections.abc import Callable, Iterator

import jax
import numpy as np

from smcjax.checking.balance import TOTAL, Balance, Statistic
from smcjax.checking.columns import spacing
from smcjax.checking.evidence import Alarm
from smcjax.checking.laws import Case, Law

_NUM_CASES = 24
_GRID = np.sinh(np.linspace(-14, 14, 2047)) / 30  # in standard deviations

_Density = Callable[[np.ndarray, tuple], np.ndarray]


def likely_cause(balance: Balance, alarms: list[Alarm]) -> str:
    """Where the density disagrees, and why, as the rest of a sentence that names the two."""
    law = balance.law
    # A wrong shape changes the total too, and one column says more than all of them.
    alarm = min(alarms, key=lambda alarm: _breadth(alarm.statistic))  # type: ignore[arg-type]
    column: int | None = alarm.statistic.column  # type: ignore[attr-defined]
    cases = [
        balance.cases[i]
        for i in np.resize(alarm.cases[: 1 if alarm.is_local else _NUM_CASES], _NUM_CASES)
    ]
    where = "" if column is None else f" in {law.columns.names[column]}"
    where += f" at row {cases[0].row}" if alarm.is_local and cases[0].given else ""
    if alarm.statistic == TOTAL:
        return f"{where}: {_wrong_total(balance, alarm)}"
    if mended := what_mends(balance, cases, column):
        return f"{where}: {mended}"
    if column is None:
        return f"{where}: each component fits, but not their dependence. Check the correlations."
    if balance.counts["unread", column] > balance.counts["free", column] / 2:
        return f"{where}: it ignores this component. Sum the log densities of all components."
    return f"{where}: {_wrong_moments(balance, cases, column)}"


def what_mends(balance: Balance, cases: list[Case], column: int | None) -> str | None:
    """The common slip whose undoing makes the density agree in these cases, if there is one."""
    law, seed = balance.law, balance.rng.integers(2**32)

    # Every trial has the same draws, so a change that does nothing cannot pass by chance.
    def trial(density: _Density, cases: list[Case]) -> Balance:
        return Balance(np.random.default_rng(seed), law, cases, density)

    if not _fails(trial(law.log_density, cases[:3]), 1e-9) and not _fails(
        trial(law.log_density, cases), 1e-9
    ):
        return None
    x = law.draw(balance.rng, cases[0].given)
    own = law.log_density(x, cases[0].given)
    for cause, density in _mended(law, cases[0].given, column):
        try:
            changed = density(x, cases[0].given)
        except (TypeError, ValueError, IndexError):  # the arguments cannot be exchanged
            continue
        if np.isfinite(changed).mean() < 0.9 or (changed == own).all():
            continue
        if not _fails(trial(density, cases[:2]), 0.01):  # which rules most out quickly
            whole = trial(density, cases)
            if whole.evidence.sums and not _fails(whole, 0.01):
                return cause
    return None


def _fails(balance: Balance, rate: float) -> bool:
    return bool(balance.strays or balance.broken or balance.vetoed or balance.evidence.alarms(rate))


def _breadth(statistic: Statistic) -> int:
    return (statistic == TOTAL) + (statistic.column is None) + (statistic.feature == "joint") / 2  # type: ignore[return-value]


def _mended(law: Law, given: tuple, column: int | None) -> Iterator[tuple[str, _Density]]:
    density, size = law.log_density, len(law.columns.names)
    if given:
        for shift, time in ((1, "t + 1"), (-1, "t - 1")):
            yield (
                f"it agrees when given {time}, so one of the two has a wrong index of time or of "
                "a covariate.",
                lambda x, given, shift=shift: density(x, (given[0], given[1] + np.int32(shift))),  # type: ignore[misc]
            )
        shapes = [np.shape(leaf) for leaf in jax.tree.leaves(given[0])]
        if shapes == [leaf.shape for leaf in law.columns.leaves]:
            yield (
                "it agrees with its first two arguments swapped. The value drawn comes first, and "
                "then the state that it is drawn from.",
                lambda x, given: density(x, given, swapped=True),
            )
    yield "it has the wrong sign: return the log density.", lambda x, given: -density(x, given)
    yield "it returns the density, and not its log.", lambda x, given: np.log(density(x, given))
    if size > 1:
        yield (
            "it is the mean of the components' log densities, and not their sum.",
            lambda x, given: size * density(x, given),
        )
    if column is None:
        return
    jacobians = {"log": lambda x: np.log(x), "logit": lambda x: np.log(x * (1 - x))}
    for name, term in jacobians.items():
        for part in [[column], slice(None)][: 1 + (size > 1)]:
            yield (
                f"it is the density of the {name} of that value, so the Jacobian is missing.",
                lambda x, given, term=term, part=part: density(x, given) - term(x[:, part]).sum(1),  # type: ignore[misc]
            )


def _wrong_total(balance: Balance, alarm: Alarm) -> str:
    cases = alarm.cases[:1] if alarm.is_local else alarm.cases
    logs = [balance.log_totals[case] for case in cases if case in balance.log_totals]
    if not logs:
        return "it is zero between the draws, where the sampler's is not. Check its support."
    low, middle, high = np.quantile(logs, [0.05, 0.5, 0.95])
    if high - low > 0.25:
        return (
            f"it integrates to between {_exp(low)} and {_exp(high)}, and not to 1. The normalising "
            "constant is wrong: it lacks a term, such as -log(scale) or a Jacobian, that varies "
            "with the state or the time."
        )
    return (
        f"it integrates to {_exp(middle)}, and not to 1. The normalising constant is wrong, or a "
        "Jacobian is missing, which misleads the likelihood or its gradient."
    )


def _exp(log: float) -> str:
    return f"{np.exp(log):.3g}" if abs(log) < 100 else f"exp({log:.3g})"


def _wrong_moments(balance: Balance, cases: list[Case], j: int) -> str:
    rows = np.array([_moments(balance, case, j) for case in cases])
    rows = rows[np.isfinite(rows).all(axis=1)]
    if not len(rows):
        return "it has another shape than the draws. Check its family and its parameters."
    mean, sd, its_mean, its_sd, is_count = rows.T
    shifts, ratios = (its_mean - mean) / sd, np.log(its_sd / sd)
    shift, ratio = np.median(abs(shifts)), np.median(abs(ratios))
    i = np.argsort(abs(ratios))[len(rows) // 2]
    spreads = f"its standard deviation is {its_sd[i]:.3g} where the draws have {sd[i]:.3g}"
    if not is_count.any() and ratio > 0.04:
        if np.median(abs(np.log(its_sd / sd**2))) < min(ratio / 2, 0.3):
            return f"{spreads}. The density has a variance where a scale belongs."
        if np.median(abs(np.log(its_sd**2 / sd))) < min(ratio, 0.3):
            return (
                f"{spreads}. The sampler has a variance where a scale belongs, or the density a "
                "scale for a variance."
            )
    if ratio > max(0.04, shift / 2):
        hint = (
            "rate and the dispersion"
            if is_count.any()
            else "scale, and for a variance in its place"
        )
        return f"{spreads}. Check the {hint}."
    if shift > 0.07:
        i = np.argsort(abs(shifts))[len(rows) // 2]
        digits = int(np.clip(np.log10(abs(mean[i] / (its_mean[i] - mean[i])) + 1) + 3, 3, 12))
        hint = "rate or the probabilities" if is_count.any() else "mean"
        return (
            f"its mean is {its_mean[i]:.{digits}g} where the draws have {mean[i]:.{digits}g}. "
            f"Check the {hint}: a sign, a missing term, a Jacobian or the order of arguments."
        )
    return (
        "it has about the mean and spread of the draws, but another shape. Check its family and "
        "parameters, and that it is -inf where the sampler never goes."
    )


def _moments(balance: Balance, case: Case, j: int) -> tuple[float, ...]:
    """The mean and sd of column j by the draws and by the density, and whether it is a count.

    Both are given the other columns, at a central draw, and for the draws by a linear regression.
    """
    law = balance.law
    draws = law.draw(balance.rng, case.given, 4096)
    column = draws[:, j]
    is_count = not (column % 1).any() and spacing(column, law.columns.dtypes[j]).max() < 1
    z = np.nan_to_num((draws - draws.mean(axis=0)) / draws.std(axis=0))
    centre = int(np.argmin(np.sum(z**2, axis=1)))
    others = np.delete(z, j, axis=1)
    fitted = others @ np.linalg.lstsq(others, column - column.mean(), rcond=1e-6)[0]
    mean, sd = column.mean() + fitted[centre], (column - fitted).std()
    if not sd > 1e-3 * column.std():
        return (np.nan,) * 5
    grid = mean + sd * _GRID
    if is_count:
        low, high = (column.min(), column.max()) if np.ptp(column) < 4 else (-np.inf, np.inf)
        grid = np.clip(np.round(grid), max(low, 0 if column.min() >= 0 else low), high)
    elif 0 <= column.min() < 2 * sd:
        grid = grid[grid > 0]
    grid = np.unique(grid.astype(law.columns.dtypes[j])).astype(float)
    if len(grid) < 2:
        return (np.nan,) * 5
    x = np.tile(draws[centre], (len(grid), 1))
    x[:, j] = grid
    logs = np.nan_to_num(law.log_density(x, case.given), nan=-np.inf)
    weights = np.exp(logs - logs.max()) * np.gradient(grid)
    its_mean = weights @ grid / weights.sum()
    return mean, sd, its_mean, np.sqrt(weights @ (grid - its_mean) ** 2 / weights.sum()), is_count

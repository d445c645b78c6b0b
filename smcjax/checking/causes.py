"""The likely cause, in words, of a density that disagrees with its sampler."""

from collections.abc import Callable, Iterator

import jax
import numpy as np

from smcjax.checking.balance import Balance
from smcjax.checking.evidence import TOTAL, Alarm, Statistic
from smcjax.checking.laws import Case, Law
from smcjax.checking.profiles import compare_profiles

_NUM_CASES, _NUM_PROFILES = 16, 7

_Density = Callable[[np.ndarray, tuple], np.ndarray]


def likely_cause(balance: Balance, alarms: list[Alarm]) -> str:
    """Where the density disagrees, and why, as the rest of a sentence that names the two."""
    law = balance.law
    # A wrong shape changes the total too, and one column says more than all of them.
    alarm = min(alarms, key=lambda alarm: _breadth(alarm.statistic))
    column: int | None = alarm.statistic.column
    cases = [
        balance.cases[i]
        for i in np.resize(alarm.cases[: 1 if alarm.is_local else _NUM_CASES], _NUM_CASES)
    ]
    where = "" if column is None else f" in {law.columns.names[column]}"
    if column in balance.followers:
        where += f" (which moves with {', '.join(balance.followers[column][:3])})"
    where += f" at row {cases[0].row}" if alarm.is_local and cases[0].given else ""
    if alarm.statistic == TOTAL:
        return f"{where}: {_wrong_total(balance, alarm)}"
    if mended := what_mends(balance, cases, column):
        return f"{where}: {mended}"
    if column is None:
        return f"{where}: each component fits, but not their dependence. Check the correlations."
    return f"{where}: {compare_profiles(balance.rng, law, cases[:_NUM_PROFILES], column)}"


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


def _breadth(statistic: Statistic) -> float:
    return (statistic == TOTAL) + (statistic.column is None) + (statistic.feature == "joint") / 2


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

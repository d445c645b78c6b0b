"""The finding on one density."""

from collections.abc import Sequence

import numpy as np

from smcjax.checking.balance import Balance
from smcjax.checking.causes import likely_cause, what_mends
from smcjax.checking.evidence import ENOUGH_TERMS, TOTAL, Statistic
from smcjax.checking.laws import Case, Law
from smcjax.checking.report import Finding

MOST_COLUMNS = 256
# A density this narrow, beside the spread of a component over the rows, stands for a point mass.
_NARROW = 0.02
_COARSE = 0.1  # a spacing of floats, in standard deviations, that may hide a fault


def check_density(
    rng: np.random.Generator,
    law: Law,
    cases: Sequence[Case],
    spreads: np.ndarray | None,
    may_pad: bool = False,
) -> tuple[Finding, bool]:
    """The finding, and whether the density was shown to be right, total included.

    Args:
        spreads: Of each column over the rows of the data, if known.
        may_pad: Whether NaN in a draw can mean that a value is missing.
    """
    names = law.columns.names
    if len(names) > MOST_COLUMNS:
        return Finding(law.density, "not checked", f"over {MOST_COLUMNS} components"), False
    balance = Balance(rng, law, cases)
    if finding := _not_finite(balance, may_pad) or _disagreement(balance, spreads):
        return finding, False
    terms = balance.evidence.terms
    moves = [
        max(terms[Statistic(j, feature)] for feature in ("mean", "joint"))
        for j in range(len(names))
    ]
    has_total = terms[TOTAL] >= ENOUGH_TERMS
    gaps = [f"{names[j]} {reason}" for j, reason in balance.held.items() if moves[j] < ENOUGH_TERMS]
    gaps += [
        f"{name} varies too seldom"
        for j, name in enumerate(names)
        if j in balance.free and moves[j] < ENOUGH_TERMS and j not in balance.held
    ]
    gaps = gaps[:2] + [f"{len(gaps) - 2} more"] * (len(gaps) > 2)
    if max(moves) < ENOUGH_TERMS:
        reason = ", ".join(gaps) or f"the draws of {law.sampler} do not vary"
        return Finding(law.density, "not checked", reason), False
    gaps += ["that it integrates to 1"] * (not has_total)
    is_whole = not gaps
    gaps += ["errors as small as the rounding of floats"] * bool(balance.rounding > _COARSE)
    rows = len({case.row for case in cases})
    detail = f"agrees with {law.sampler}" + f" at {rows} rows" * (rows > 1)
    detail += f"; not checked: {', '.join(gaps)}" * bool(gaps)
    return Finding(law.density, "passed", detail), is_whole


def _not_finite(balance: Balance, may_pad: bool) -> Finding | None:
    law, cases = balance.law, balance.cases
    if nans := [stray for stray in balance.broken if np.isnan(stray.draw).any()]:
        may_pad &= not all(stray.share == 1 and np.isnan(stray.draw).all() for stray in nans)
        if may_pad and len(nans) > len(cases) / 2:
            return Finding(law.density, "not checked", f"{law.sampler} marks parts as missing")
        if not may_pad:
            name = law.columns.names[np.isnan(nans[0].draw).argmax()]
            row = cases[nans[0].case].row
            return Finding(law.sampler, "FAILED", f"returns NaN in {name} at row {row}.")
    if len(balance.vetoed) > len(cases) / 2:
        detail = (
            f"is one tiny number at all draws of {law.sampler}. Check its mean, and for a "
            "variance where a scale belongs."
        )
        return Finding(law.density, "FAILED", detail)
    if not balance.strays:
        return None
    stray = max(balance.strays, key=lambda stray: stray.share)
    is_undefined = all(s.share > 0.5 and s.log_density != -np.inf for s in balance.strays)
    if is_undefined and balance.num_singular == len(balance.strays) == len(cases):
        detail = f"it is {stray.log_density}, and part of the draw has no noise, so no density"
        return Finding(law.density, "not checked", detail)
    values = [f"{n} = {v:.6g}" for n, v in zip(law.columns.names[:4], stray.draw, strict=False)]
    values += ["..."] * (len(stray.draw) > 4)
    cause = what_mends(balance, [cases[stray.case]] * 8, None) or (
        "Check its support, the signs of its parameters and the order of its arguments."
    )
    detail = (
        f"is {'NaN' if np.isnan(stray.log_density) else stray.log_density} at {stray.share:.0%} of "
        f"the draws of {law.sampler} at row {cases[stray.case].row}, such as {', '.join(values)}. "
        f"{cause[0].upper()}{cause[1:]}"
    )
    return Finding(law.density, "FAILED", detail)


def _disagreement(balance: Balance, spreads: np.ndarray | None) -> Finding | None:
    law = balance.law
    start = f"disagrees with {law.sampler}"
    if alarms := balance.evidence.alarms():
        return Finding(law.density, "FAILED", start + likely_cause(balance, alarms))
    for j, width in balance.widths.items():
        is_fixed = j not in balance.free and j not in balance.held
        if is_fixed and spreads is not None and width > _NARROW * spreads[j] > 0:
            detail = (
                f"{start} in {law.columns.names[j]}: its standard deviation is {width:.3g}, but "
                "the sampler adds no noise there, or takes it from NumPy and not from its key."
            )
            return Finding(law.density, "FAILED", detail)
    return None

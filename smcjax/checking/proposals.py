"""Whether a proposal's ratio turns its draws into those of the model.

For any function φ, E_q[exp(ratio) φ(x)] = E_p[φ(x)]. Keep each draw on either side with a chance
in proportion to its term, and the draws kept from the two sides have one law and one rate.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from smcjax.checking.columns import spacing
from smcjax.checking.evidence import ENOUGH_TERMS, TOTAL, Evidence, Statistic
from smcjax.checking.laws import NUM_DRAWS, Case, Law, call_with_keys
from smcjax.checking.reference import Reference
from smcjax.checking.report import Finding
from smcjax.core.annotations import PyTree


class Aim(NamedTuple):
    """A case of the model's own sampler, and the row of the data that the proposal aims at."""

    case: Case
    y: PyTree

    @property
    def given(self) -> tuple:
        """The proposal's arguments after the key."""
        return (*self.case.given[:1], self.y, *self.case.given[1:])


class _Side(NamedTuple):
    """Draws, and the log of the term of each."""

    x: np.ndarray
    log_terms: np.ndarray


def check_proposal(
    rng: np.random.Generator, method: str, law: Law, aims: Sequence[Aim], trusts_density: bool
) -> Finding:
    """The finding on `method`, which proposes in place of the sampler of `law`."""
    evidence, masses = Evidence(), np.zeros((len(aims), 2))
    likelihood = Law(law.model, "", "log_observation", law.columns)
    for number, aim in enumerate(aims):
        calls = [call_with_keys(rng, law.model, method, aim.given) for _ in range(2)]
        x = np.concatenate([law.columns.matrix(draws) for draws, _ in calls])
        ratios = np.concatenate([np.asarray(ratio, float) for _, ratio in calls])
        if fault := _not_a_number(law, x, ratios):
            return Finding(method, "FAILED", f"returns {fault} at row {aim.case.row}.")
        if not np.isfinite(x).all():
            continue
        prior = law.draw(rng, aim.case.given, len(x))
        proposed = _Side(x, ratios)
        sides = _by_density(rng, law, aim, proposed, prior) if trusts_density else None
        sides = sides or _by_likelihood(likelihood, aim, proposed, prior)
        masses[number] = _compare(rng, evidence, number, law, *sides)
    if alarms := evidence.alarms():
        alarm = min(alarms, key=lambda alarm: alarm.statistic == TOTAL)
        column, feature = alarm.statistic
        ours, theirs = masses[alarm.cases[: 1 if alarm.is_local else 24]].sum(axis=0)
        if any(found.statistic == TOTAL for found in alarms) and theirs > 0:
            effect = f"weigh {ours / theirs:.2g} times as much as those of {law.sampler}"
        elif column is None:
            effect = f"lie where those of {law.sampler} do not"
        else:
            effect = f"have another {feature} in {law.columns.names[column]} than {law.sampler}'s"
        where = f" at row {aims[alarm.cases[0]].case.row}" * alarm.is_local
        detail = (
            f"has a wrong ratio{where}: with it, its draws {effect}. Return log p(x) - log q(x), "
            "without the observation's density, and check its sign and both scales."
        )
        return Finding(method, "FAILED", detail)
    if evidence.terms[TOTAL] < ENOUGH_TERMS:
        detail = f"too few draws of {law.sampler} come near its own"
        return Finding(
            method, "not checked", detail + f"; {law.density} may help" * (not trusts_density)
        )
    return Finding(method, "passed", f"its ratio turns its draws into those of {law.sampler}")


def _not_a_number(law: Law, x: np.ndarray, ratios: np.ndarray) -> str | None:
    if (columns := np.isnan(x).any(axis=0)).any():
        return f"NaN in {law.columns.names[columns.argmax()]}"
    return "a ratio of NaN" if np.isnan(ratios).any() else None


def _by_likelihood(
    likelihood: Law, aim: Aim, proposed: _Side, prior: np.ndarray
) -> tuple[_Side, _Side]:
    """φ is p(y | x), as in a filter, within the range of the proposal's draws."""
    pilot = proposed.x[:NUM_DRAWS]
    # Beyond that range the terms of a narrow proposal are too rare and too large to be seen.
    share = 0.02 / pilot.shape[1]
    low, high = np.quantile(pilot, [share, 1 - share], axis=0)
    margin = 16 * _grains(likelihood, pilot)

    def log_factor(x: np.ndarray) -> np.ndarray:
        inside = ((x >= low - margin) & (x <= high + margin)).all(axis=1)
        value = likelihood.log_density(x, (aim.y, np.int32(aim.case.row)), swapped=True)
        return np.where(inside, value, -np.inf)

    own = log_factor(proposed.x)
    # The first term, which only sets the scale, allows for the model's draws that may yet come.
    theirs = np.append(np.nanmax(own[:NUM_DRAWS], initial=-np.inf), log_factor(prior)[1:])
    return _Side(proposed.x, proposed.log_terms + own), _Side(prior, theirs)


def _by_density(
    rng: np.random.Generator, law: Law, aim: Aim, proposed: _Side, prior: np.ndarray
) -> tuple[_Side, _Side] | None:
    """φ is g / p for a law g like the proposal's, which works however narrow that is."""
    if 4 * prior.shape[1] > NUM_DRAWS:
        return None
    log_density = functools.partial(law.log_density, given=aim.case.given)
    reference = Reference(rng, proposed.x[:NUM_DRAWS], law.columns.dtypes, log_density)
    free = reference.free
    is_alike = sorted(free) == list(np.flatnonzero(np.ptp(prior, axis=0) > 0))
    if not (is_alike and reference.has_known_measure and 0 < len(free) <= 6) or reference.ties:
        return None
    drawn = reference.redraw(prior, free)
    possible = (reference.log_density(drawn, free) > -np.inf) & np.isfinite(log_density(drawn))
    own = log_density(proposed.x)
    factor = np.where(np.isfinite(own), reference.log_density(proposed.x, free) - own, -np.inf)
    return _Side(proposed.x, proposed.log_terms + factor), _Side(drawn, np.log(possible * 1.0))


def _compare(
    rng: np.random.Generator, evidence: Evidence, case: int, law: Law, ours: _Side, theirs: _Side
) -> tuple[float, float]:
    """Thin the later half of each side, as the first half suggests. Returns the two sums."""
    logs = np.nan_to_num([ours.log_terms, theirs.log_terms], nan=-np.inf, neginf=-np.inf)
    if not np.isfinite(top := logs[:, :NUM_DRAWS].max()):
        return 0.0, 0.0
    terms = np.exp(np.minimum(logs - top, 20))
    early, late = terms[:, :NUM_DRAWS], terms[:, NUM_DRAWS:]
    pilot = ours.x[:NUM_DRAWS]
    grains, spreads = _grains(law, pilot), pilot.std(axis=0)
    rounding = np.max(grains / spreads, where=spreads > 0, initial=0.0)
    # Terms above the first half's largest are cut short, by about that one's share of their sum.
    tolerance = rounding + 2 * np.nan_to_num(early[0].max() / early[0].sum())
    kept = rng.random(late.shape) < late
    evidence.add(TOTAL, case, kept[0] - 1.0 * kept[1], tolerance)
    scales = np.maximum(spreads, 64 * grains) + np.finfo(float).tiny
    z = np.clip((np.stack([ours.x, theirs.x])[:, NUM_DRAWS:] - pilot.mean(axis=0)) / scales, -3, 3)
    for feature, values in (("mean", z), ("spread", z**2 - 1)):
        first, second = np.where(kept[..., None], values, 0.0)
        for j in np.flatnonzero(spreads > 0):
            evidence.add(Statistic(int(j), feature), case, first[:, j] - second[:, j], tolerance)
    return late[0].sum(), late[1].sum()


def _grains(law: Law, x: np.ndarray) -> np.ndarray:
    """The spacing of floats in each column, or 0 for whole numbers that are held exactly."""
    sizes = zip(np.median(abs(x), axis=0), law.columns.dtypes, strict=True)
    grains = np.array([spacing(size, dtype) for size, dtype in sizes])
    return np.where((grains < 1) & ~(x % 1).any(axis=0), 0.0, grains)

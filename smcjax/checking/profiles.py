"""How a density differs from the draws along one column, in words. It decides nothing."""

from typing import NamedTuple

import numpy as np

from smcjax.checking.dependence import slopes_on
from smcjax.checking.histogram import Histogram
from smcjax.checking.laws import NUM_DRAWS, Case, Law
from smcjax.checking.reference import Reference

_GRID = np.sinh(np.linspace(-24, 24, 4 * NUM_DRAWS)) / 30  # in standard deviations
_NUM_DRAWS = 8 * NUM_DRAWS
_OTHER_SPREAD, _OTHER_MEAN = 0.04, 0.07


class _Profile(NamedTuple):
    """A column by the draws and by the density, given the other columns at a central draw.

    The draws are conditioned by a linear regression, which explains `explained` of their variance.
    """

    mean: float
    sd: float
    its_mean: float
    its_sd: float
    explained: float
    is_flat: bool
    law: Histogram


def compare_profiles(rng: np.random.Generator, law: Law, cases: list[Case], j: int) -> str:
    """What differs in column j in these cases, and what to check."""
    profiles = [profile for case in cases if (profile := _profile(rng, law, case, j))]
    if profiles and all(profile.is_flat for profile in profiles):
        return "it ignores this component. Sum the log densities of all components."
    profiles = [p for p in profiles if p.its_sd > 0 and np.isfinite(p.its_sd) and not p.is_flat]
    if not profiles:
        return "it has another shape than the draws. Check its family, mean and scale."
    own = profiles[0].law
    if own.is_continuous and len(own.points):
        return f"check the chance of exactly {own.points[0]:g}, and the density of other values."
    mean, sd, its_mean, its_sd, explained = np.array([profile[:5] for profile in profiles]).T
    shifts, ratios = abs(its_mean - mean) / sd, abs(np.log(its_sd / sd))
    shift, ratio, i = np.median(shifts), np.median(ratios), np.argsort(ratios)[len(sd) // 2]
    is_linked = bool(np.median(explained) > 0.05)
    spreads = "given the other components, " * is_linked
    spreads += f"its standard deviation is {its_sd[i]:.3g} where the draws have {sd[i]:.3g}"
    if own.is_continuous and ratio > _OTHER_SPREAD:
        if np.median(abs(np.log(its_sd / sd**2))) < min(ratio / 2, 0.3):
            return f"{spreads}. The density has a variance where a scale belongs."
        if np.median(abs(np.log(its_sd**2 / sd))) < min(ratio, 0.3):
            return (
                f"{spreads}. The sampler has a variance where a scale belongs, or the density a "
                "scale for a variance."
            )
    if ratio > max(_OTHER_SPREAD, shift * (0.5 if own.is_continuous else 2)):
        hint = "scale, and for a variance in its place"
        hint = hint if own.is_continuous else "rate and the dispersion"
        return f"{spreads}. Check the {'correlations and the ' * is_linked}{hint}."
    if shift > _OTHER_MEAN:
        i = np.argsort(shifts)[len(sd) // 2]
        digits = int(np.clip(np.log10(abs(mean[i] / (its_mean[i] - mean[i])) + 1) + 3, 3, 12))
        hint = "mean for a wrong sign, index or term, and the order of arguments"
        return (
            f"its mean is {its_mean[i]:.{digits}g} where the draws have {mean[i]:.{digits}g}. "
            f"Check the {hint if own.is_continuous else 'rate or the probabilities'}."
        )
    return (
        "it has about the mean and spread of the draws, but another shape. Check its family and "
        "parameters, and that it is -inf where the sampler never goes."
    )


def _profile(rng: np.random.Generator, law: Law, case: Case, j: int) -> _Profile | None:
    def log_density(x: np.ndarray) -> np.ndarray:
        return law.log_density(x, case.given)

    draws = law.draw(rng, case.given, _NUM_DRAWS)
    if not np.isfinite(draws).all():
        return None
    pilot = draws[: max(NUM_DRAWS, 4 * draws.shape[1])]
    reference = Reference(rng, pilot, law.columns.dtypes, log_density)
    if j not in reference.free:
        return None
    column, own = draws[:, j], reference.laws[j]
    free = draws[:, reference.free]
    z = (free - free.mean(axis=0)) / free.std(axis=0)
    centre = int(np.argmin(np.sum(z**2, axis=1)))
    others = np.delete(z, reference.free.index(j), axis=1)
    fitted = others @ slopes_on(others, column - column.mean())
    mean, sd = column.mean() + fitted[centre], (column - fitted).std()
    its_mean, its_sd = mean, sd
    for _ in range(3):  # each grid is finest where the last one found the density
        grid = _on_support(its_mean + its_sd * _GRID, column, own)
        if len(grid) < 2:
            return None
        x = np.tile(draws[centre], (len(grid), 1))
        for k, slopes in reference.ties.items():
            x[:, k] = reference.laws[k].nearest(x[:, k] + slopes[j] * (grid - x[:, j]))
        x[:, j] = grid
        logs = np.nan_to_num(log_density(x), nan=-np.inf, neginf=-np.inf)
        weights = np.exp(logs - logs.max()) * np.gradient(grid)
        its_mean = weights @ grid / weights.sum()
        spread = np.sqrt(weights @ (grid - its_mean) ** 2 / weights.sum())
        if is_flat := bool(logs.min() == logs.max()):
            break
        its_sd = np.clip(spread, its_sd / 100, its_sd * 1e6)
    return _Profile(mean, sd, its_mean, spread, fitted.var() / column.var(), is_flat, own)


def _on_support(grid: np.ndarray, column: np.ndarray, law: Histogram) -> np.ndarray:
    """The grid without the points that the draws suggest are impossible."""
    if not law.is_continuous and (len(law.values) <= 4 or (column % 1).any()):
        return np.unique(column)
    if 0 <= column.min() < 2 * column.std():
        grid = grid[grid > 0]
    grid = grid if law.is_continuous else np.round(grid)
    with np.errstate(over="ignore"):
        held = grid.astype(law.dtype).astype(float)
    return np.unique(held[abs(held - grid) <= 1e-2 * abs(grid)])

"""A profile likelihood."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from smcjax import ProfileResult
from smcjax.core.annotations import PyTree
from smcjax.experiments.output.columns import scalar_columns
from smcjax.experiments.report import new_figure

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

RESULT = ProfileResult


def to_dataframe(profile: ProfileResult, times: ArrayLike | None) -> "pd.DataFrame":
    """A row for each value, with the fit there."""
    import pandas as pd

    return pd.DataFrame(profile_columns(profile))


def profile_columns(profile: ProfileResult) -> dict[str, np.ndarray]:
    """The parameter that was held, the other estimates, and the likelihood."""
    own = {name: getattr(profile, name) for name in ("log_likelihood", "log_likelihood_error")}
    held = {profile.name: np.asarray(profile.values)}
    return held | scalar_columns(profile.params) | scalar_columns(own)


def plot(profile: ProfileResult, y: PyTree, times: ArrayLike | None, name: str) -> "Figure":
    """The fits with two standard errors, the smoothed curve, and the 95% interval."""
    curve, figure = profile.curve(), new_figure(1)
    axes, errors = figure.subplots(), np.nan_to_num(profile.log_likelihood_error, posinf=0)
    axes.errorbar(profile.values, profile.log_likelihood, 2 * errors, fmt="o", ms=4, color="0.3")
    axes.plot(curve.values, curve.log_likelihood)
    cutoff, top = curve.cutoff(0.95), curve.log_likelihood.max()
    axes.axhline(cutoff, color="0.5", linestyle=":")
    ends = np.clip(curve.ends(0.95), curve.values[0], curve.values[-1])
    axes.axvspan(*ends, alpha=0.15, linewidth=0, label="95% interval")
    depth = top - cutoff
    axes.set_ylim(max(axes.get_ylim()[0], top - 8 * depth), top + depth / 2)
    axes.set(xlabel=profile.name, ylabel="profile log likelihood")
    axes.legend(frameon=False)
    return figure

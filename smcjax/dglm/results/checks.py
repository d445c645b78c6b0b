"""How well a model predicts each observation from those before it."""

import functools
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from smcjax.core.annotations import Key
from smcjax.core.inputs import as_key, require_count
from smcjax.core.keys import draw_seeds, key_at
from smcjax.core.printing import Printable, Summary
from smcjax.core.pytrees import pytree
from smcjax.dglm.families.base import Family, sample_numbered
from smcjax.dglm.filtering.forward import ForwardResult, Predictor, forward_filter
from smcjax.dglm.observations import Observations
from smcjax.dglm.results.bands import Band
from smcjax.dglm.results.posterior import Posterior
from smcjax.linalg import Array

if TYPE_CHECKING:
    import pandas as pd


@pytree
class OneStep(Printable):
    """The outcome of `one_step`. Each series has shape (T,), with NaN where y is missing.

    Attributes:
        log_scores: log p(y[t] | y[:t]). Higher is better.
        residuals: Randomised quantile residuals, which under the right model are independent and
            standard normal, for counts too.
        predictive: The law of y[t] given y[:t].
        data: The model at the parameters used, and the series.

    >>> from smcjax import dglm
    >>> model = dglm.Model(dglm.Poisson(), dglm.level(variance=0.05))
    >>> steps = dglm.one_step(jax.random.key(0), dglm.forward_filter(model, [4, 2, 5]))
    >>> steps.log_score(start=1) < 0
    True
    """

    log_scores: np.ndarray
    residuals: np.ndarray
    predictive: Band
    data: Observations

    @property
    def index(self) -> "pd.Index | np.ndarray":
        """The dates or other labels of the times."""
        return self.data.index

    def log_score(self, start: int) -> float:
        """The sum of the scores from step `start` on. Give every model compared the same one.

        The first scores, about one for each state, mostly say how vague the initial prior is.
        """
        return float(np.nansum(self.log_scores[require_count("start", start, 0) :]))

    def _summary(self) -> Summary:
        start = min(self.data.model.num_states, len(self.residuals) // 2)
        residuals, y, band = self.residuals[start:], self.data.y[start:], self.predictive
        inside = ((band.low[start:] <= y) & (y <= band.high[start:]))[~np.isnan(y)]
        facts = {"log score": f"{self.log_score(start):.6g}"}
        if len(inside) > 2:
            centred = np.nan_to_num(residuals - np.nanmean(residuals))
            facts["residuals"] = (
                f"mean {np.nanmean(residuals):.2f}, sd {np.nanstd(residuals):.2f}, "
                f"lag-1 correlation {centred[1:] @ centred[:-1] / (centred @ centred):.2f}"
            )
            facts[f"in the {band.probability:.0%} band"] = f"{inside.mean():.0%}"
        return Summary(f"OneStep: from step {start} of {len(self.residuals)}", facts)


def one_step(
    key: Key, result: Posterior | ForwardResult, *, probability: float = 0.95, num_draws: int = 4000
) -> OneStep:
    """Score the prediction of each y[t] from y[:t], and turn y[t] into a residual.

    The predictions are those of `forward_filter`. From a posterior, they use the median of each
    parameter, which has seen the whole series. With P the predictive distribution function, the
    residual is Φ⁻¹(u) for a u drawn uniformly between P(y[t]-) and P(y[t]) (Dunn and Smyth).

    Args:
        key: A random key.
        result: From `smcjax.cubs` or `forward_filter`.
        probability: That of the predictive band.
        num_draws: P is found from so many draws of y[t], so a residual beyond Φ⁻¹(1 / num_draws),
            3.5 by default, says only that y[t] is outside them all. Its log score says how far.

    >>> from smcjax import dglm
    >>> model = dglm.Model(dglm.Poisson(), dglm.level(variance=0.05))
    >>> dglm.one_step(jax.random.key(0), dglm.forward_filter(model, [4, 2, 5])).residuals.shape
    (3,)
    """
    require_count("num_draws", num_draws)
    if not isinstance(result, Posterior | ForwardResult) or result.data is None:
        raise ValueError(
            f"one_step takes what smcjax.cubs or dglm.forward_filter returns, "
            f"not this {type(result).__name__}."
        )
    data, filtered = result.data, result.check()
    if isinstance(filtered, Posterior):
        draws = filtered._unbatched_draws()
        model = data.model.fix({name: float(np.median(draws[name])) for name in data.model.priors})
        data = Observations(model, data.values, data.present, data.times)
        filtered = forward_filter(model, data.y).check()
    if filtered.status.ndim:
        raise ValueError(
            "This is a batch of results. Pick one: jax.tree.map(lambda x: x[i], result)."
        )
    series, residuals = _rank(as_key(key), data.model.family, filtered.predictor, data.y, num_draws)
    band = Band.of_draws(series[None], probability, data.times)
    scores, residuals = (
        np.where(data.present, x, np.nan) for x in (filtered.log_likelihood_increments, residuals)
    )
    return OneStep(scores, residuals, band, data)


@functools.partial(jax.jit, static_argnames="count")
def _rank(
    key: Key, family: Family, predictor: Predictor, y: Array, count: int
) -> tuple[jax.Array, jax.Array]:
    """Predictive draws (count, T), and the normal score of y's rank among them."""
    seeds, family, numbers = draw_seeds(key, 2), family.at(slice(0, len(y))), jnp.arange(count)
    z = ndtri((numbers.astype(float) + 0.5) / count)  # evenly spread, to halve the noise
    etas = predictor.prior_mean[None] + z[:, None] * jnp.sqrt(predictor.prior_variance)[None]
    draws = jax.vmap(sample_numbered, (None, None, 0, 0))(family, seeds[0], numbers, etas)
    below, ties = (jnp.sum(x, axis=0, dtype=float) for x in (draws < y[None], draws == y[None]))
    uniforms = jax.random.uniform(key_at(seeds[1]), y.shape, minval=1e-3, maxval=1 - 1e-3)
    return draws, ndtri((below + uniforms * (ties + 1)) / (count + 1))

"""Draws of what comes after the series."""

import dataclasses
import warnings
from dataclasses import KW_ONLY
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from smcjax import smoothing
from smcjax.core.annotations import Key, Seed
from smcjax.core.compiling import in_trace, is_traced, jit_with, older_emitters
from smcjax.core.errors import RunWarning
from smcjax.core.inputs import as_key, concrete, require_count
from smcjax.core.keys import draw_seeds, key_at
from smcjax.core.printing import Summary
from smcjax.core.pytrees import pytree, static
from smcjax.core.status import Status, first_failure, warn_if_failed
from smcjax.dglm.families.base import require_rows, sample_numbered
from smcjax.dglm.filtering.backward import require_match
from smcjax.dglm.filtering.centring import centre
from smcjax.dglm.filtering.doubts import USE_CUBS
from smcjax.dglm.filtering.forward import ForwardResult
from smcjax.dglm.filtering.memory import if_wanted
from smcjax.dglm.filtering.passes import propagate
from smcjax.dglm.filtering.update import is_gaussian
from smcjax.dglm.labels import Times
from smcjax.dglm.model import Model, require_model
from smcjax.dglm.observations import align
from smcjax.dglm.results.bands import Band, time_table
from smcjax.dglm.results.starts import LEAST_ESS, Starts, corrected_starts, is_skewed
from smcjax.dglm.transition import Dynamics, Sparsity
from smcjax.linalg import Array, dot, matvec
from smcjax.mcmc import Posterior

if TYPE_CHECKING:
    import pandas as pd


@pytree
class Forecast(smoothing.Forecast):
    """A `smcjax.Forecast`, with the means of the observations and the future dates.

    Attributes:
        states: θ, (steps, paths, p).
        observations: y, (steps, paths). A value too large to hold is inf, and sets the status.
        means: E[y | η], (steps, paths).
        times: The future dates, if any, from which `index` is made.

    >>> from smcjax import dglm
    >>> model = dglm.Model(dglm.Poisson(), dglm.level(0.1))
    >>> filtered = dglm.forward_filter(model, [3, 5, 4])
    >>> dglm.forecast(jax.random.key(0), model, filtered, 2).band().median.shape
    (2,)
    """

    means: jax.Array
    _: KW_ONLY
    times: Times = static(default=Times())

    @property
    def index(self) -> "pd.Index | np.ndarray":
        """The future dates of a pandas series, or else the numbers of the steps, from T."""
        return self.times.labels(self.observations.shape[-2])

    def band(self, probability: float = 0.95) -> Band:
        """The median of y at each future time, and a central interval."""
        if self.status.ndim:
            raise ValueError("This is a batch of forecasts. Pick one, or use interval().")
        return Band.of_draws(np.asarray(self.observations).T[None], probability, self.times)

    def _summary(self) -> Summary:
        summary = super()._summary()
        if self.status.ndim:
            return summary
        return summary._replace(table=time_table(self.index, self.band().columns))


def forecast(
    key: Key,
    model: Model,
    result: Posterior | ForwardResult,
    num_steps: int,
    *,
    num_paths: int = 4000,
) -> Forecast:
    """Simulate `num_steps` steps past the end of the series. Covariates have to reach that far.

    From the `Posterior` of `smcjax.cubs`, the draws are evenly spaced among its own, and carry the
    uncertainty of the parameters. From `forward_filter`, the last state is drawn from N(m, C).
    Where that law is far from the true one, as after many zeros, importance sampling corrects it.

    >>> from smcjax import dglm
    >>> model = dglm.Model(dglm.Poisson(), dglm.level(variance=0.05))
    >>> ahead = dglm.forecast(jax.random.key(0), model, dglm.forward_filter(model, [4, 2, 5]), 6)
    >>> low, high = ahead.interval(0.9)
    >>> ahead.observations.shape, high.shape
    ((6, 4000), (6,))
    """
    require_count("num_steps", num_steps)
    require_count("num_paths", num_paths)
    if isinstance(result, Posterior):
        _require_draws(model, result)
    else:
        require_match(model, result)
    if concrete(result.status) is not None:
        result.check()
    data = getattr(result, "data", None)
    times = Times() if data is None else data.times
    model = align(model, times)
    if (known := concrete(_seen(result) if data is None else data.values.shape[-1])) is not None:
        _require_future(model, int(known), num_steps)
        times = times.following(int(known), num_steps, list(model.covariates.values()))
    # Without its data, a result compiles once for any dates.
    result = result if data is None else dataclasses.replace(result, data=None)  # type: ignore[arg-type]
    y = None
    if isinstance(result, ForwardResult) and not is_gaussian(model.family):
        y = None if data is None or result._evidence is None else (data.values, data.present)
    # Few forecasts need the correction, so a call on known values first does without it.
    arguments = as_key(key), model, result, y
    must_correct = y is not None and (is_traced(arguments) or in_trace())
    if not must_correct:
        future, skewed, ess = _simulate(*arguments, num_steps, num_paths, False)
    if must_correct or skewed:
        future, _, ess = _simulate_corrected(*arguments, num_steps, num_paths, True)
    future = dataclasses.replace(future, times=times)
    warn_if_failed(future)
    if ess is not None and concrete(ess) is not None and ess < LEAST_ESS:
        warnings.warn(
            "The last state's law is far from normal, and its correction rests on an effective "
            f"{ess:.0f} paths, so this forecast cannot be trusted. {USE_CUBS}: forecast from that.",
            RunWarning,
            stacklevel=2,
        )
    return future


def _require_future(model: Model, seen: int, num_steps: int) -> None:
    model.require_length(seen + num_steps)
    for name, values in model.family.covariates().items():
        if (known := concrete(values)) is not None:
            gaps = np.isnan(known) & np.isin(np.arange(len(known)), seen + np.arange(num_steps))
            require_rows(name, known, gaps, "the forecast needs it")


def _require_draws(model: Model, posterior: Posterior) -> None:
    require_model(model).check(None)
    draws = posterior.draws if "seen" in posterior.details and posterior.status.ndim == 1 else {}
    states = draws.get("final_state", draws.get("states"))
    if states is None or states.shape[-1] != model.num_states or set(model.priors) - set(draws):
        raise ValueError(
            "A forecast needs one posterior from smcjax.cubs for this same model, with "
            '"states" or "final_state" in its store.'
        )


def _seen(result: Posterior | ForwardResult) -> jax.Array | int:
    return result.details["seen"] if isinstance(result, Posterior) else len(result.means)


def _starts(
    key: Key, model: Model, result: Posterior | ForwardResult, count: int
) -> tuple[dict, jax.Array]:
    """Draws of the unknown parameters and of the last state."""
    if isinstance(result, ForwardResult):
        noise = jax.random.normal(key, (count, model.num_states))
        return {}, result.means[-1:] + matvec(result.roots[-1], noise)
    draws = jax.tree.map(jnp.asarray, result.draws)
    last = draws["final_state"] if "final_state" in draws else draws["states"][:, :, -1]
    chains, samples = last.shape[:2]
    picks = np.divmod(np.arange(count) * (chains * samples) // count, samples)
    return {name: draws[name][picks] for name in model.priors}, last[picks]


def _correct(
    seed: Seed, result: ForwardResult, y: jax.Array, skewed: jax.Array, starts: jax.Array
) -> Starts:
    """The starts, replaced if `skewed`. Their derivatives stay those of the normal draws."""
    result, y, plain = lax.stop_gradient((result, y, starts))

    first = Starts(plain, jnp.full((), jnp.inf, float))
    found = if_wanted(skewed, lambda _: corrected_starts(seed, result, y, len(starts)), first)
    return found._replace(states=found.states + (starts - plain))


def _paths(
    key: Key,
    model: Model,
    result: Posterior | ForwardResult,
    seen: tuple[Array, Array] | None,
    num_steps: int,
    count: int,
    may_correct: bool,
) -> tuple[Forecast, jax.Array | None, jax.Array | None]:
    """The forecast, whether its start needs correcting, and the effective size of a correction."""
    times, seeds = _seen(result) + jnp.arange(num_steps, dtype=jnp.int32), draw_seeds(key, 2)
    level = jnp.asarray(centre(model.components)[1].level, float)

    def simulate_one(number: jax.Array, values: dict, start: jax.Array) -> tuple[jax.Array, ...]:
        fixed = model.fix(values)
        system, family = fixed.system(times), fixed.family.at(times)
        noise = jax.random.normal(
            key_at(seeds[0], 1, number), (num_steps, system.loading.shape[-1])
        )
        # From a far level, small steps would be rounded away.
        origin = (
            level * dot(level, start) / jnp.maximum(dot(level, level), jnp.finfo(start.dtype).tiny)
        )
        dynamics = Dynamics(system, Sparsity.of(model.components))
        states = origin[None] + propagate(dynamics, start - origin, noise)
        eta = system.predictor(states)
        return (
            sample_numbered(family, seeds[1], number, eta),
            family.mean(eta),
            states,
        )

    (values, starts), skewed, ess = _starts(key_at(seeds[0]), model, result, count), None, None
    if seen is not None and isinstance(result, ForwardResult):
        past = jnp.where(seen[1], seen[0], jnp.nan)
        skewed = is_skewed(*lax.stop_gradient((model, result, past)), times)
        if may_correct:
            starts, ess = _correct(seeds[0], result, past, skewed, starts)
    y, expected, states = jax.vmap(simulate_one, out_axes=1)(jnp.arange(count), values, starts)
    outcomes = jnp.select(
        [
            ~model.covers(times),
            jnp.any(jnp.isnan(y) | jnp.isnan(expected), axis=1),
            jnp.any(jnp.isinf(y), axis=1),
        ],
        [Status.CAPACITY_EXCEEDED, Status.MODEL_NAN, Status.OVERFLOW],
        Status.OK,
    )
    first = jnp.argmax(outcomes != Status.OK)
    # Under a trace a failed result was not refused, so its failure passes on.
    statuses, steps = jnp.ravel(result.status), jnp.ravel(result.failed_at)
    worst = jnp.argmax(statuses)
    failure = first_failure(statuses[worst], steps[worst], outcomes[first], times[first])
    return Forecast(states, y, *failure, expected), skewed, ess


_simulate = jax.jit(_paths, static_argnums=(4, 5, 6))
_simulate_corrected = jit_with(older_emitters, _paths, (4, 5, 6))

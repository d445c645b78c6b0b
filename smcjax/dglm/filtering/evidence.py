"""The forward filter for a sampler, which needs only the sites and runs it at every iteration."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap

from smcjax.core.platforms import by_platform
from smcjax.dglm.families.base import Family, fill_missing
from smcjax.dglm.families.continuous import Normal
from smcjax.dglm.filtering.centring import Centred
from smcjax.dglm.filtering.passes import Sites, find_bias, find_gains
from smcjax.dglm.filtering.series import over_series
from smcjax.dglm.filtering.step import (
    Evidence,
    ForwardState,
    as_evidence,
    first_state,
    take_step,
)
from smcjax.dglm.filtering.update import Matching, match_moments
from smcjax.dglm.system import System
from smcjax.dglm.transition import Dynamics, Transition
from smcjax.linalg import dot


def gather_evidence(centred: Centred, y: jax.Array, moments: Matching) -> Evidence:
    """Run the filter for a backward pass alone, with nothing checked."""
    if centred.model.num_states == 1 and type(centred.model.family) is not Normal:
        return _gather_scalar(centred, y, moments)

    def advance(state: ForwardState, y: tuple) -> tuple[ForwardState, Sites]:
        step = take_step(centred, moments, state, y)
        return step.state, step.sites

    last, sites = over_series(advance, centred, first_state(centred), (y, jnp.zeros_like(y)))
    return as_evidence(centred, sites, last)


def _gather_scalar(centred: Centred, y: jax.Array, moments: Matching) -> Evidence:
    """With one state nothing can cancel, so the textbook recursion does, in far fewer kernels."""
    dynamics, family = centred.dynamics(len(y)), centred.model.family.at(slice(0, len(y)))
    present, family, y = fill_missing(family, y)
    loading = dynamics.system.loading
    system = dynamics.system._replace(loading=dot(loading, loading)[..., None])  # W in its place

    @jax.jit
    def run(system: System, family: Family, start: tuple, *series: jax.Array) -> jax.Array:
        def advance(carry: tuple, now: System, _: Transition, inputs: tuple) -> tuple:
            (seen, value, fields), design, growth = inputs, now.design[0], now.transition[0, 0]
            mean = growth * carry[0] + now.drift[0]
            variance = growth**2 * carry[1] + now.loading[0, 0]
            f, q = design * mean + now.offset, design**2 * variance
            ratio, kept = match_moments(family.replaced(fields), value, f, q, moments)[:2]
            ratio, kept = jnp.where(seen, ratio, 0.0), jnp.where(seen, kept, 1.0)
            found = jnp.stack([mean, variance, ratio, kept])
            return (mean + variance * design * ratio, variance * kept), found

        return Dynamics(system, None).scan(advance, start, (*series, family.covariates()))[1]

    mean, root = jnp.asarray(centred.mean, float), jnp.asarray(centred.root, float)
    # One chain's loop is small enough to compile as a single function on a CPU. A batch is not.
    arguments = system, family, (mean[0], root[0, 0] ** 2), present, y
    means, variances, ratios, kept = by_platform(*arguments, cpu=sequential_vmap(run), gpu=run).T
    design = system.design[..., 0]
    q = design**2 * variances
    precision = jnp.where(kept == 1, 0.0, (1 - kept) / (kept * q))
    sites = Sites(precision, ratios / kept + precision * design * means)
    gains = find_gains(dynamics, sites.precision)
    pull = find_bias(dynamics, gains, sites.information)[0] - gains.initial_precision[0] * mean
    root = root * lax.rsqrt(1 + gains.initial_precision * root**2)
    return Evidence(centred, sites, mean + root[0] ** 2 * pull, root, jnp.zeros(()))

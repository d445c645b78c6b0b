"""Draws of the filter's last state, corrected where its law is far from normal.

After a run of zeros the law of η has a long lower tail and almost no upper one. A normal law with
the same moments has both, and exp(η) then has a mean that is too large by many powers of ten. So
paths are drawn under the sites, and weighed by the true likelihood over its sites.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from smcjax.core.annotations import Seed
from smcjax.core.keys import key_at
from smcjax.dglm.families.base import fill_missing
from smcjax.dglm.filtering.centring import Shear
from smcjax.dglm.filtering.doubts import skew
from smcjax.dglm.filtering.forward import ForwardResult
from smcjax.dglm.filtering.memory import SERIES_REACH
from smcjax.dglm.filtering.passes import push_forward
from smcjax.dglm.filtering.revisiting import Stretch, Terms, dynamics_over, settle, smooth_sites
from smcjax.dglm.filtering.update import Belief
from smcjax.dglm.model import Model
from smcjax.dglm.system import System
from smcjax.dglm.transition import Dynamics, Sparsity, Transition
from smcjax.linalg import dot, invert_lower, matmul, matvec, triangularise
from smcjax.weights.resampling import resample

LEAST_ESS = 100.0

_SKEWED, _ONE_SIDED = 0.4, 1.5  # at the first, a normal law has the mean of exp(η) to 0.5%
_LEAST_CANDIDATES = 8192
_RELEVANT = 0.02  # the share of an η's variance that the last state has to explain


class Starts(NamedTuple):
    """Last states, (count, p), and the effective number of paths behind them."""

    states: jax.Array
    ess: jax.Array


def is_skewed(model: Model, result: ForwardResult, y: jax.Array, times: jax.Array) -> jax.Array:
    """Whether the data left some η skewed, and one at the future `times` may inherit that."""
    _, _, means, variances = result.predictor
    past = skew(model.family.at(slice(0, len(y))), y, means, variances)
    system, family = model.system(times), model.family.at(times)
    dynamics = Dynamics(system, Sparsity.of(model.components))
    nothing = jnp.zeros((len(times), *system.loading.shape[-2:][::-1]))

    def follow(start: jax.Array, weight: jax.Array) -> jax.Array:
        return dot(
            system.design, push_forward(dynamics, nothing, start, nothing[..., 0], weight)[0]
        )

    starts = jnp.vstack([result.means[-1], result.roots[-1].T])
    signals = jax.vmap(follow)(starts, jnp.eye(len(starts))[0])
    moments = signals[0] + system.offset, jnp.sum(signals[1:] ** 2, axis=0)
    future = skew(family, jnp.full(len(times), family.stand_in, float), *moments)
    return jnp.any(past > _SKEWED) & jnp.any(future > _SKEWED) & (result.status == 0)


def corrected_starts(seed: Seed, result: ForwardResult, y: jax.Array, count: int) -> Starts:
    """Resample the last states of weighted paths, with the keys of the seed's steps 2 and 3."""
    assert result._evidence is not None
    centred, (stretch, terms) = result._evidence.centred, _last_stretch(result, y)
    found = settle(centred, stretch, terms)
    terms = jax.tree.map(lambda new, old: jnp.where(found.is_settled, new, old), found.terms, terms)
    present, family, y = fill_missing(centred.model.family.at(stretch.times), stretch.y)
    # The paths have to reach down the long tail, or a few would carry all the weight.
    means, variances = found.law.means, found.law.variances
    widened = found.is_settled & (skew(family, stretch.y, means, variances) > _ONE_SIDED)
    terms = terms._replace(precision=jnp.where(widened, 0.7, 1.0) * terms.precision)
    law, dynamics = smooth_sites(centred, stretch, terms), dynamics_over(centred, stretch.times)
    size, number = len(law.initial_mean), max(2 * count, _LEAST_CANDIDATES)
    normals = jax.random.normal(key_at(seed, 2, 0), (size, number))
    first = law.initial_mean[:, None] + matmul(law.initial_root, normals)

    def draw_paths(basis: jax.Array, _: None) -> tuple[jax.Array, tuple]:
        """Terms that the last states, as the orthonormal `basis`, say nothing of are only noise."""

        def advance(carry: tuple, now: System, transition: Transition, row: tuple) -> tuple:
            t, feedback, bias, spread, term, is_present, value, fields = row
            expected = transition.push(carry[0]) + now.drift[:, None]
            z = jax.random.normal(key_at(seed, 3, t), (len(bias), number))
            noise = matmul(feedback, expected) + bias[:, None] + matmul(spread, z)
            states = expected + matmul(now.loading, noise)
            eta = matmul(now.design[None], states)[0] + now.offset
            d, varying = eta - term.at, eta - eta.mean()
            heights = jax.vmap(family.replaced(fields).log_kernel, (None, 0))(value, eta)
            heights = jnp.where(heights < jnp.inf, heights, -jnp.inf)
            heights -= d * (term.slope - 0.5 * term.precision * d)
            explained = jnp.sum(matvec(basis, varying) ** 2)
            matters = explained > (_RELEVANT + 3 * size / number) * jnp.sum(varying**2)
            gain = jnp.where(is_present & matters, heights - heights.max(), 0.0)
            return (states, carry[1] + gain), None

        gains = law.gains.feedback, law.bias, law.gains.spread
        rows = stretch.times, *gains, terms, present, y, family.covariates()
        (states, log_weights), _ = dynamics.scan(advance, (first, jnp.zeros(number)), rows)
        varying = states - states.mean(axis=1, keepdims=True)
        return matmul(invert_lower(triangularise(varying)), varying), (states, log_weights)

    # The same paths twice: for their last states, and then for their weights.
    states, log_weights = (x[1] for x in lax.scan(draw_paths, 0 * first, length=2)[1])
    is_weighed = jnp.isfinite(log_weights.max())
    log_weights = jax.nn.log_softmax(jnp.where(is_weighed, log_weights, 0.0))
    picks = resample(key_at(seed, 2, 1), log_weights, "systematic", count)
    ess = jnp.where(is_weighed, 1 / jnp.sum(jnp.exp(2 * log_weights)), 0.0)
    return Starts(centred.shear.undo(states.T[picks]), ess)


def _last_stretch(result: ForwardResult, y: jax.Array) -> tuple[Stretch, Terms]:
    """The steps that are weighed, and their sites."""
    assert result._evidence is not None
    centred, sites = result._evidence[:2]
    first = max(len(y) - SERIES_REACH, 0)
    mean, root = jnp.asarray(centred.mean, float), jnp.asarray(centred.root, float)
    if first:
        shear = Shear(centred.shear.level, -centred.shear.centres)
        mean, root = shear.undo(result.means[first - 1]), shear.undo_root(result.roots[first - 1])
    times = jnp.arange(first, len(y), dtype=jnp.int32)
    at, (precision, information) = result.predictor.mean[first:], (x[first:] for x in sites)
    slope = information - precision * (at - centred.model.system(times).offset)
    terms = Terms(precision, slope, at, *jnp.zeros((3, len(times))))
    return Stretch(Belief.of(mean, root), times, y[first:], jnp.int32(len(times))), terms

"""Fitting the earlier sites again, where a later observation has moved the state far from them.

A site stands for its likelihood term only near where η was thought to be at the time. Expectation
propagation (Minka, 2001) fits each site again, under all the others, until none changes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from smcjax.dglm.families.base import fill_missing
from smcjax.dglm.families.tilted import Tilted, tilt
from smcjax.dglm.filtering.centring import Centred
from smcjax.dglm.filtering.passes import (
    Gains,
    find_bias,
    find_gains,
    push_covariance,
    push_forward,
)
from smcjax.dglm.filtering.update import Belief, joint_root
from smcjax.dglm.transition import Dynamics, Sparsity, Transition, scan_first
from smcjax.linalg import dot, matvec

_MAX_SWEEPS = 80
_SETTLED, _NEARLY_SETTLED = 0.01, 0.2  # what a full sweep would change, in standard deviations
_LEAST_CAVITY = 1e-3  # of a marginal's precision: less is lost in rounding


class Terms(NamedTuple):
    """Sites with their scale: log p(y | η) ≈ height + slope d - precision d² / 2, for d = η - at.

    Each was fitted to y under the law N(f, q) of its η.
    """

    precision: jax.Array
    slope: jax.Array
    at: jax.Array
    height: jax.Array
    f: jax.Array
    q: jax.Array

    @classmethod
    def matching(cls, f: jax.Array, q: jax.Array, tilted: Tilted) -> "Terms":
        """Those that turn N(f, q) into a normal law with the tilted one's moments and mass."""
        ratio, kept, precision, log_predictive = tilted
        height = log_predictive + 0.5 * (q * ratio**2 - jnp.log(kept))
        return cls(precision, ratio, f + q * ratio, height, f, q)

    def slope_at(self, eta: jax.Array) -> jax.Array:
        return self.slope - self.precision * (eta - self.at)

    def log_integral(self, f: jax.Array, q: jax.Array) -> jax.Array:
        """The log of the site's mean under N(f, q)."""
        d, gain = f - self.at, self.precision * q
        rise = self.slope * (self.slope * q + 2 * d) - self.precision * d * d
        return self.height + 0.5 * (rise / (1 + gain) - jnp.log1p(gain))


class Stretch(NamedTuple):
    """Some steps, (n,), of which the first `taken` have happened, and the belief before them."""

    start: Belief
    times: jax.Array
    y: jax.Array
    taken: jax.Array


class Smoothing(NamedTuple):
    """The normal law that some sites give, with the moments of each η and the log of its mass."""

    initial_mean: jax.Array
    initial_root: jax.Array
    gains: Gains
    bias: jax.Array
    means: jax.Array
    variances: jax.Array
    log_mass: jax.Array


class Settled(NamedTuple):
    """New sites, their law, the rise of the log likelihood, and whether they did settle."""

    terms: Terms
    law: Smoothing
    rise: jax.Array
    is_settled: jax.Array


def take_site(centred: Centred, belief: Belief, t: jax.Array, term: Terms) -> tuple:
    """The belief after step t with a given site, and the log of the site's predicted mean."""
    system, noise = centred.system_at(t)
    transition = Transition.of(system.transition, Sparsity.of(centred.model.components))
    belief = belief.predict(transition, system.drift, noise)
    signal, f, q = belief.along(system.design)
    base = signal + system.offset
    later = belief.condition(system.design, term.precision, term.slope_at(base))
    return later, term.log_integral(base + f, q)


@jax.jit
def replay(centred: Centred, stretch: Stretch, terms: Terms) -> tuple[Belief, jax.Array]:
    """The belief after a stretch with given sites, and the log likelihood that they stand for."""

    def advance(belief: Belief, row: tuple) -> tuple[Belief, jax.Array]:
        return take_site(centred, belief, *row)

    last, log_masses = scan_first(advance, stretch.start, (stretch.times, terms), stretch.taken)
    return last, jnp.sum(log_masses)


def dynamics_over(centred: Centred, times: jax.Array, taken: jax.Array | None = None) -> Dynamics:
    """The centred system at some times, of which passes take the first `taken`."""
    system = centred.shear.apply(centred.model.system(times))
    return Dynamics(system, Sparsity.of(centred.model.components), cpu_only=True, taken=taken)


@jax.jit  # traced once for its shapes and for its use
def smooth_sites(centred: Centred, stretch: Stretch, terms: Terms) -> Smoothing:
    """Filter and smooth."""
    start = stretch.start
    start = Belief.of(start.state_mean, joint_root(start.response, start.covariance))
    last, log_mass = replay(centred, stretch._replace(start=start), terms)
    root, dynamics = last.initial_response, dynamics_over(centred, stretch.times, stretch.taken)
    system, mean = dynamics.system, start.mean + matvec(root, last.weights)
    gains = find_gains(dynamics, terms.precision)
    _, bias = find_bias(dynamics, gains, terms.slope_at(system.offset))

    def follow(start: jax.Array, weight: jax.Array) -> jax.Array:
        states, _ = push_forward(dynamics, gains.feedback, start, weight * bias, weight)
        return dot(system.design, states)

    signals = jax.vmap(follow)(jnp.vstack([mean, root.T]), jnp.eye(len(mean) + 1)[0])
    noise = push_covariance(dynamics, gains.feedback, jnp.zeros_like(root), gains.spread)
    variances = jnp.sum(signals[1:] ** 2, axis=0) + dot(matvec(noise, system.design), system.design)
    means, variances = signals[0] + system.offset, jnp.maximum(variances, 0.0)
    return Smoothing(mean, root, gains, bias, means, variances, log_mass)


def cavities(terms: Terms, law: Smoothing) -> tuple[jax.Array, jax.Array]:
    """The moments of each η with its own site taken out."""
    share = jnp.maximum(1 - terms.precision * law.variances, _LEAST_CAVITY)
    q = law.variances / share
    return law.means - q * terms.slope_at(law.means), q


def settle(centred: Centred, stretch: Stretch, terms: Terms) -> Settled:
    """Fit all the sites again, side by side, in steps that shorten when they overshoot."""
    family = centred.model.family
    counts = ~jnp.isnan(stretch.y) & (jnp.arange(len(stretch.y), dtype=jnp.int32) < stretch.taken)

    def refit(t: jax.Array, y: jax.Array, f: jax.Array, q: jax.Array) -> Terms:
        _, now, y = fill_missing(family.at(t), y)
        return Terms.matching(f, q, tilt(now, y, f, q))

    def sweep(carry: tuple) -> tuple:
        (terms, before, *_), first_mass, stride, last_moves, turn, _ = carry
        law = smooth_sites(centred, stretch, terms)
        means, variances = (jnp.where(counts, x, 1.0) for x in (law.means, law.variances))
        f, q = (jnp.where(counts, x, 1.0) for x in cavities(terms, law))
        fitted = jax.vmap(refit)(stretch.times, stretch.y, f, q)

        rounding = 8 * jnp.finfo(means.dtype).eps * jnp.abs(means)
        scales = jnp.sqrt(variances) + rounding / _SETTLED + 1e-15
        moves = jnp.stack([means - before.means, jnp.sqrt(variances) - jnp.sqrt(before.variances)])
        moves = jnp.where(counts[None] & (turn > 0), moves / scales[None], 0.0)
        change = jnp.where(turn > 0, jnp.abs(moves).max() / stride, jnp.inf)
        turns_back = jnp.sum(moves * last_moves) < 0
        stride = jnp.where(turns_back, 0.5 * stride, jnp.minimum(1.25 * stride, 0.8))
        is_open = (change > _SETTLED) & (turn < _MAX_SWEEPS)

        # Each site keeps the scale under which its cavity gives y its true probability.
        step = jnp.where(is_open, stride, 0.0)
        precision = terms.precision + step * (fitted.precision - terms.precision)
        slope = (1 - step) * terms.slope_at(means) + step * fitted.slope_at(means)
        moved = Terms(precision, slope, means, jnp.zeros_like(means), f, q)
        moved = moved._replace(height=fitted.log_integral(f, q) - moved.log_integral(f, q))
        moved = jax.tree.map(lambda x: jnp.where(counts, x, 0.0), moved)
        first_mass = jnp.where(turn > 0, first_mass, law.log_mass)
        rescaled = jnp.where(counts, moved.log_integral(means, 0) - terms.log_integral(means, 0), 0)
        rise = law.log_mass + jnp.sum(rescaled) - first_mass
        found = Settled(moved, law, rise, (change < _NEARLY_SETTLED) & jnp.isfinite(rise))
        return found, first_mass, stride, moves, turn + 1, is_open

    terms, zero = jax.tree.map(lambda x: jnp.where(counts, x, 0.0), terms), jnp.zeros(())
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(smooth_sites, centred, stretch, terms))
    found, moves = Settled(terms, blank, zero, jnp.bool(False)), jnp.zeros((2, len(counts)))
    start = found, zero, zero + 0.4, moves, jnp.int32(0), jnp.bool(True)
    return lax.while_loop(lambda carry: carry[-1], sweep, start)[0]

"""The forward filter's state, and one step of it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from smcjax.core.annotations import PyTree
from smcjax.core.inputs import concrete
from smcjax.core.printing import Printable, Summary
from smcjax.core.pytrees import leading, pytree
from smcjax.core.status import Status
from smcjax.core.tally import Tallied, Tally
from smcjax.dglm.families.base import fill_missing
from smcjax.dglm.families.continuous import Normal
from smcjax.dglm.families.tilted import Tilted
from smcjax.dglm.filtering.centring import Centred, Shear
from smcjax.dglm.filtering.passes import Sites
from smcjax.dglm.filtering.revisiting import Terms
from smcjax.dglm.filtering.update import Belief, Rule, joint_root, match_site
from smcjax.dglm.transition import Sparsity, Transition
from smcjax.linalg import Array, dot, matmul, matvec

_MAX_PRINTED_STATES = 12


class Memory(NamedTuple):
    """The latest observations with their sites, by which the filter can revisit them.

    Attributes:
        rows: y and its `Terms`, for step t in row t modulo their number.
        start: The belief before the oldest step that can be revisited.
        drift: That of `doubts.Move`, since the latest revisit.
        follows_bound: Whether some y has bounded a vague η on one side only.
        credit: How many revisits may be made now.
        revisited_at: The latest step that made one, or -1.
    """

    rows: jax.Array
    start: Belief
    drift: jax.Array
    follows_bound: jax.Array
    credit: jax.Array
    revisited_at: jax.Array


@pytree
class ForwardState(Printable, Tallied):
    """What the filter knows of the state after `seen` steps: its `mean` and its `covariance`.

    They are NaN once a step has failed.
    """

    belief: Belief
    shear: Shear
    origin: jax.Array
    anchored: jax.Array
    seen: jax.Array
    memory: PyTree = None  # a `Memory`, which is packed between online steps

    @property
    def mean(self) -> jax.Array:
        """The mean of the state, (p,)."""
        return self._unless_failed(self.shear.undo(self.belief.state_mean, self.origin))

    @property
    def root(self) -> jax.Array:
        """A square root of its covariance, (p, p)."""
        root = joint_root(self.belief.response, self.belief.covariance)
        return self._unless_failed(self.shear.undo_root(root))

    @property
    def covariance(self) -> jax.Array:
        """The covariance of the state, (p, p)."""
        root = self.root
        return matmul(root, root.mT)

    def _unless_failed(self, values: jax.Array) -> jax.Array:
        if (status := concrete(self.status)) is not None and not status.any():
            return values
        return jnp.where(leading(self.tally.ok, values.ndim), values, jnp.nan)

    def _summary(self) -> Summary:
        facts = {
            "log likelihood": f"{self.log_likelihood:.6g}",
            "status": Status(int(self.status)).name,
        }
        return Summary(
            f"ForwardState after {self.seen} steps", facts, state_table(self.mean, self.root)
        )


class Predictor(NamedTuple):
    """The moments of η[t] before y[t] (the paper's f and q) and after it (f* and q*)."""

    prior_mean: jax.Array
    prior_variance: jax.Array
    mean: jax.Array
    variance: jax.Array


class ForwardInfo(NamedTuple):
    """What one step found: log p(y[t] | y[:t]), and the moments of η[t]."""

    log_likelihood_increment: jax.Array
    predictor: Predictor


class Step(NamedTuple):
    """A step's outcome, with its site's slope at the predicted η, its W, and its design.

    `predicted` is the belief before y, and `transition` is the step's G.
    """

    state: ForwardState
    info: ForwardInfo
    sites: Sites
    slope: jax.Array
    noise: jax.Array
    design: jax.Array
    predicted: Belief
    transition: jax.Array

    @property
    def passed_on(self) -> jax.Array:
        """About how far y has moved the next η, which may be that of another season."""
        moved = self.state.belief.state_mean - self.predicted.state_mean
        return dot(matvec(self.transition.T, self.design), moved)

    @property
    def terms(self) -> Terms:
        increment, (f, q, _, _) = self.info
        precision = self.sites.precision
        kept = 1 / (1 + precision * q)
        return Terms.matching(f, q, Tilted(kept * self.slope, kept, precision, increment))

    def fresh(self, before: ForwardState) -> jax.Array:
        """The part of q that no earlier observation can have shaped."""
        fresh = dot(matvec(self.noise, self.design), self.design)
        return jnp.where(before.anchored, fresh, self.info.predictor.prior_variance)


class Evidence(NamedTuple):
    """What a backward pass needs, in centred states.

    These are the sites, in design · θ[t], and the law of the initial state given all of them.
    """

    centred: Centred
    sites: Sites
    mean: jax.Array
    root: jax.Array
    origin: jax.Array


def state_table(mean: Array, root: Array, names: list[str] | None = None) -> list[list[str]]:
    """The rows that a summary shows for a normal law of the state."""
    deviations = np.linalg.norm(np.asarray(root, float), axis=-1)
    rows = [
        [names[i] if names else f"state[{i}]", f"{mean[i]:.4g}", f"{deviations[i]:.4g}"]
        for i in range(len(mean))
    ]
    if len(rows) > _MAX_PRINTED_STATES:
        half = _MAX_PRINTED_STATES // 2
        rows[half:-half] = [["...", "", ""]]
    return [["", "mean", "sd"], *rows]


@jax.jit
def first_state(centred: Centred) -> ForwardState:
    """The state before any data."""
    mean, root, origin = (
        jnp.asarray(x, float) for x in (centred.mean, centred.root, centred.origin)
    )
    belief = Belief.of(mean, root)
    return ForwardState(Tally.empty(), belief, centred.shear, origin, jnp.bool(False), jnp.int32(0))


def take_step(
    centred: Centred, moments: Rule | Callable, state: ForwardState, y: tuple[Array, Array]
) -> Step:
    """One step, which leaves the tally as it is. A function `moments` replaces `match_site`."""
    model, t = centred.model, state.seen
    system, noise = centred.system_at(t)
    transition = Transition.of(system.transition, Sparsity.of(model.components))
    belief = state.belief.predict(transition, system.drift, noise)

    present, family, value = fill_missing(model.family.at(t), jnp.asarray(y[0]))
    origin, anchored, offset, taken = state.origin, state.anchored, system.offset, jnp.zeros(())
    if type(family) is Normal:
        # The first observation becomes the origin, and the prior's distance from it goes into v.
        anchors = present & ~anchored & jnp.any(centred.anchor != 0)
        origin = jnp.where(anchors, lax.stop_gradient(value - offset), origin)
        belief = belief._replace(weights=belief.weights - (origin - state.origin) * centred.anchor)
        value = jnp.where(present, (value - offset) - origin + y[1], 0.0)
        offset, taken = jnp.zeros(()), offset + origin

    signal, f, q = belief.along(system.design)
    base = signal + offset
    match = moments if callable(moments) else functools.partial(match_site, moments=moments)
    # A missing y is conditioned on under harmless moments, so that its gradient is zero, not NaN.
    site = match(family, value, jnp.where(present, base, 0.0), jnp.where(present, f, 0.0), q)
    precision, slope, increment = (jnp.where(present, x, 0.0) for x in site)
    later = belief.condition(system.design, precision, slope)

    kept = 1 / (1 + precision * q)
    means = [base + x + taken for x in (f, f * kept + q * kept * slope)]
    info = ForwardInfo(increment, Predictor(means[0], q, means[1], q * kept))
    state = dataclasses.replace(
        state, belief=later, origin=origin, anchored=anchored | present, seen=t + 1
    )
    sites = Sites(precision, slope + precision * signal)
    return Step(
        state, info, sites, slope - precision * f, noise, system.design, belief, system.transition
    )


def tallied(centred: Centred, step: Step) -> Step:
    """The step with its term of the likelihood, or its failure, in the tally."""
    state, (increment, predictor), t = step.state, step.info, step.state.seen - 1
    sound = jnp.isfinite(jnp.sum(state.belief.state_mean) + predictor.prior_variance)
    status = jnp.where(sound, Status.OK, Status.MODEL_NAN)
    status = jnp.where(centred.model.covers(t), status, Status.CAPACITY_EXCEEDED)
    tally, increment = state.tally.add(increment, status, t)
    state, info = dataclasses.replace(state, tally=tally), ForwardInfo(increment, predictor)
    return step._replace(state=state, info=info)


def as_evidence(centred: Centred, sites: Sites, last: ForwardState) -> Evidence:
    """The sites of a whole series, with the initial state's law from the last state."""
    root = last.belief.initial_response
    mean = matvec(root, last.belief.weights) + centred.mean
    return Evidence(centred, sites, mean, root, last.origin)

"""Conjugate updating (West, Harrison and Migon, 1985), over a series or one step at a time."""

import dataclasses
import functools
from dataclasses import KW_ONLY
from typing import NamedTuple, Self, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from smcjax.core.inputs import concrete, require_choice
from smcjax.core.printing import Printable, Summary
from smcjax.core.pytrees import pytree, static
from smcjax.core.status import Checked, Status, warn_if_failed
from smcjax.core.tally import Tallied, Tally
from smcjax.dglm.families.base import fill_missing
from smcjax.dglm.families.continuous import Normal
from smcjax.dglm.filtering.centring import Centred, Shear, array_module, rounded
from smcjax.dglm.filtering.passes import Sites
from smcjax.dglm.filtering.series import over_series
from smcjax.dglm.filtering.update import Belief, Matching, joint_root, match_site
from smcjax.dglm.labels import Numbers, as_numbers
from smcjax.dglm.model import Model, require_model
from smcjax.dglm.observations import Observations, as_observations, require_finite, warn_if_rounded
from smcjax.dglm.results.bands import Band
from smcjax.dglm.transition import Sparsity, Transition
from smcjax.linalg import Array, dot, matmul, matvec

MOMENTS = get_args(Matching)

_MAX_PRINTED_STATES = 12


@pytree
class ForwardState(Printable, Tallied):
    """What the filter knows of the state after `seen` steps: its `mean` and its `covariance`."""

    belief: Belief
    shear: Shear
    origin: jax.Array
    anchored: jax.Array
    seen: jax.Array

    @property
    def mean(self) -> jax.Array:
        """The mean of the state, (p,)."""
        return self.shear.undo(self.belief.state_mean, self.origin)

    @property
    def root(self) -> jax.Array:
        """A square root of its covariance, (p, p)."""
        return self.shear.undo_root(joint_root(self.belief.response, self.belief.covariance))

    @property
    def covariance(self) -> jax.Array:
        """The covariance of the state, (p, p)."""
        root = self.root
        return matmul(root, root.mT)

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


class Evidence(NamedTuple):
    """What a backward pass needs, in centred states.

    These are the sites, in design · θ[t], and the law of the initial state given all of them.
    """

    centred: Centred
    sites: Sites
    mean: jax.Array
    root: jax.Array
    origin: jax.Array


@pytree
class ForwardResult(Checked, Printable):
    """The outcome of `forward_filter`.

    Attributes:
        log_likelihood: The sum of the one-step predictive log densities.
        log_likelihood_increments: Those terms, (T,), with 0 where y is missing.
        means: The means of θ[t] given y[0..t], (T, p).
        roots: Square roots of their `covariances`, (T, p, p).
        predictor: The moments of η[t] before and after y[t], each (T,).
        status, failed_at: A `Status`, and the t of the first failed step or -1.
        data: The model, the series and its dates.

    >>> from smcjax import dglm
    >>> model = dglm.Model(dglm.Poisson(), dglm.level(0.1))
    >>> dglm.forward_filter(model, [3, 5, 4]).covariances.shape
    (3, 1, 1)
    """

    log_likelihood: jax.Array
    log_likelihood_increments: jax.Array
    means: jax.Array
    roots: jax.Array
    predictor: Predictor
    status: jax.Array
    failed_at: jax.Array
    _: KW_ONLY
    data: Observations | None = None
    _evidence: Evidence | None = None

    @property
    def covariances(self) -> jax.Array:
        """The covariances of θ[t] given y[0..t], (T, p, p)."""
        return matmul(self.roots, self.roots.mT)

    def components(self, probability: float = 0.95) -> dict[str, Band]:
        """What each component adds to η[t], given y[0..t], by its name."""
        data, bands = self._data(), {}
        for block, states in zip(
            data.model.components.blocks, data.model.slices.values(), strict=True
        ):
            design, offset = block.observation_terms(len(self.means))
            mean = np.sum(design * np.asarray(self.means)[:, states], axis=1) + offset
            spread = np.einsum("tp,tpq->tq", design, np.asarray(self.roots)[:, states])
            mean += np.asarray(block.parameters.get("value", 0.0))
            bands[block.name] = Band.of_normal(
                mean, np.linalg.norm(spread, axis=1), probability, data.times
            )
        return bands

    def fitted(self, probability: float = 0.95) -> Band:
        """E[y[t] | η[t]] given y[0..t], with η[t] taken as normal."""
        data, (_, _, mean, variance) = self._data(), self.predictor
        band, family = (
            Band.of_normal(mean, np.sqrt(variance), probability, data.times),
            data.model.family,
        )
        return jax.tree.map(
            lambda eta: np.asarray(family.at(slice(0, len(eta))).mean(jnp.asarray(eta))), band
        )

    def _data(self) -> Observations:
        if self.data is None or concrete(self.status) is None or self.status.ndim:
            raise ValueError("This needs one result of dglm.forward_filter, outside jit and vmap.")
        return self.data

    def _summary(self) -> Summary:
        if self.status.ndim:
            failed = {"failed": str(np.count_nonzero(self.status))}
            return Summary(f"ForwardResult: a batch of shape {self.status.shape}", failed)
        facts = {
            "log likelihood": f"{self.log_likelihood:.6g}",
            "status": Status(int(self.status)).name,
        }
        names = None if self.data is None else self.data.model.components.state_names
        table = state_table(self.means[-1], self.roots[-1], names)
        return Summary(f"ForwardResult: the state after {len(self.means)} steps", facts, table)


@pytree
class ForwardFilter:
    """`forward_filter`, one observation at a time.

    >>> from smcjax import dglm
    >>> online = dglm.ForwardFilter.of(dglm.Model(dglm.Poisson(), dglm.level(variance=0.05)))
    >>> state = online.init()
    >>> for count in (4, 2, 5):
    ...     state, info = online.step(state, count)
    >>> round(float(state.mean[0]), 1)
    1.3
    """

    model: Model
    moments: Matching = static()

    @classmethod
    def of(cls, model: Model, *, moments: Matching = "solved") -> Self:
        """Check the options, which are those of `forward_filter`, and build the filter."""
        require_choice("moments", moments, MOMENTS)
        require_model(model).validate(None)
        return cls(model, moments)

    def init(self) -> ForwardState:
        """The state before any data."""
        return first_state(self._centred)

    def step(self, state: ForwardState, y: Numbers) -> tuple[ForwardState, ForwardInfo]:
        """Take in the next observation, which is NaN if missing."""
        y = as_numbers("y", y)
        require_finite(y)
        if y.ndim:
            raise ValueError(f"y must be one observation, got shape {y.shape}.")
        if (seen := concrete(state.seen)) is not None:
            self.model.require_length(int(seen) + 1)
            if (known := concrete(y)) is not None:
                try:
                    self.model.family.at(int(seen)).validate(known[None])
                except ValueError as error:
                    raise ValueError(f"At step {seen}: {error}") from None
        return _step_online(self._centred, self.moments, state, _split(y))

    @property
    def _centred(self) -> Centred:
        if array_module(self) is jnp:
            return Centred.of(self.model)
        if "_kept" not in vars(self):
            with jax.ensure_compile_time_eval():
                vars(self)["_kept"] = Centred.of(self.model)
        return vars(self)["_kept"]


def forward_filter(model: Model, y: Numbers, *, moments: Matching = "solved") -> ForwardResult:
    """Approximate the filtering moments and the likelihood by conjugate updating.

    With a and R the predicted moments of θ[t], and f and q those of η[t], the family's conjugate
    prior is matched to f and q and conditioned on y[t], which gives f* and q*. Then

        m = a + R F (f* - f) / q,        C = R - R F Fᵀ R (1 - q*/q) / q.

    It is exact for the normal and log-normal families, and differentiable throughout.

    Args:
        model: A model with fixed parameters.
        y: Shape (T,), with NaN where missing.
        moments: "solved" matches the conjugate prior exactly; "approximate" takes ψ(x) as log x;
            "linearised" expands the density at f instead, which is the extended Kalman filter.

    >>> from smcjax import dglm
    >>> model = dglm.Model(dglm.Poisson(), dglm.level(variance=0.05, initial_variance=1.0))
    >>> dglm.forward_filter(model, [4, 2, None, 5]).means.shape
    (4, 1)
    """
    require_choice("moments", moments, MOMENTS)
    model, series, times = as_observations(model, y, fixed=True)
    *fields, evidence = _run_forward(Centred.of(model), moments, _split(series))
    result = ForwardResult(*fields, data=Observations.of(model, series, times), _evidence=evidence)
    warn_if_failed(result)
    if isinstance(series, np.ndarray):
        warn_if_rounded(model, series)
    return result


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


def _split(y: Array) -> tuple[Array, Array]:
    """y as JAX will hold it, and what that rounds away."""
    return rounded(y), y - rounded(y)


@jax.jit
def first_state(centred: Centred) -> ForwardState:
    """The state before any data."""
    mean, root, origin = (
        jnp.asarray(x, float) for x in (centred.mean, centred.root, centred.origin)
    )
    belief = Belief(mean, root, jnp.zeros_like(root), jnp.zeros_like(mean), root)
    return ForwardState(Tally.empty(), belief, centred.shear, origin, jnp.bool(False), jnp.int32(0))


def take_step(
    centred: Centred, moments: Matching, state: ForwardState, y: tuple[Array, Array]
) -> tuple[ForwardState, ForwardInfo, Sites]:
    """One step, which leaves the tally as it is."""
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
        anchored, offset, taken = anchored | present, jnp.zeros(()), offset + origin

    seen, signal = matvec(belief.response.T, system.design), dot(system.design, belief.mean)
    base, f = signal + offset, dot(seen, belief.weights)
    q = dot(seen, seen) + dot(matvec(belief.covariance, system.design), system.design)
    # A missing y is conditioned on under harmless moments, so that its gradient is zero, not NaN.
    site = match_site(
        family, value, jnp.where(present, base, 0.0), jnp.where(present, f, 0.0), q, moments
    )
    precision, slope, increment = (jnp.where(present, x, 0.0) for x in site)
    belief = belief.condition(system.design, precision, slope)

    kept = 1 / (1 + precision * q)
    means = [base + x + taken for x in (f, f * kept + q * kept * slope)]
    info = ForwardInfo(increment, Predictor(means[0], q, means[1], q * kept))
    state = ForwardState(state.tally, belief, state.shear, origin, anchored, t + 1)
    return state, info, Sites(precision, slope + precision * signal)


def _step(
    centred: Centred, moments: Matching, state: ForwardState, y: tuple[Array, Array]
) -> tuple[ForwardState, ForwardInfo, Sites]:
    t, (state, (increment, predictor), site) = state.seen, take_step(centred, moments, state, y)
    sound = jnp.isfinite(jnp.sum(state.belief.state_mean) + predictor.prior_variance)
    status = jnp.where(sound, Status.OK, Status.MODEL_NAN)
    status = jnp.where(centred.model.covers(t), status, Status.CAPACITY_EXCEEDED)
    tally, increment = state.tally.add(increment, status, t)
    return dataclasses.replace(state, tally=tally), ForwardInfo(increment, predictor), site


def as_evidence(centred: Centred, sites: Sites, last: ForwardState) -> Evidence:
    """The sites of a whole series, with the initial state's law from the last state."""
    root = last.belief.initial_response
    mean = matvec(root, last.belief.weights) + centred.mean
    return Evidence(centred, sites, mean, root, last.origin)


@functools.partial(jax.jit, static_argnames="moments")
def _step_online(
    centred: Centred, moments: Matching, state: ForwardState, y: tuple[Array, Array]
) -> tuple[ForwardState, ForwardInfo]:
    return _step(centred, moments, state, y)[:2]


@functools.partial(jax.jit, static_argnames="moments")
def _run_forward(centred: Centred, moments: Matching, y: tuple[Array, Array]) -> tuple:
    """The fields of a `ForwardResult` but for its data."""

    def advance(state: ForwardState, y: tuple) -> tuple[ForwardState, tuple]:
        state, info, site = _step(centred, moments, state, y)
        return state, (info, site, state.mean, state.belief.response, state.belief.covariance)

    last, ((increments, predictor), sites, means, *parts) = over_series(
        advance, centred, first_state(centred), y
    )
    is_past_failure = ~last.tally.ok & (jnp.arange(len(y[0]), dtype=jnp.int32) > last.failed_at)
    roots, evidence = centred.shear.undo_root(joint_root(*parts)), as_evidence(centred, sites, last)
    return (
        last.log_likelihood,
        jnp.where(is_past_failure, 0.0, increments),
        means,
        roots,
        predictor,
        last.status,
        last.failed_at,
        evidence,
    )

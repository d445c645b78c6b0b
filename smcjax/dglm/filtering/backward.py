"""Smoothing and sampling, given what a forward filter found."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from smcjax.core.annotations import Key, PyTree
from smcjax.core.inputs import as_key, concrete
from smcjax.core.printing import Printable, Summary
from smcjax.core.status import Status, warn_if_failed
from smcjax.dglm.filtering.forward import ForwardResult
from smcjax.dglm.filtering.passes import find_bias, find_gains, push_covariance, push_forward
from smcjax.dglm.filtering.step import Evidence, state_table
from smcjax.dglm.filtering.update import joint_root
from smcjax.dglm.model import Model, require_model
from smcjax.linalg import matmul, matvec


class _Moments(NamedTuple):
    means: jax.Array
    roots: jax.Array


class Smoothed(Printable, _Moments):
    """The law of θ[t] given all of y.

    Attributes:
        means: Shape (T, p).
        roots: Square roots of their `covariances`, (T, p, p).

    >>> from smcjax import dglm
    >>> model = dglm.Model(dglm.Poisson(), dglm.level(0.1))
    >>> dglm.smooth(model, dglm.forward_filter(model, [3, 5, 4])).means.shape
    (3, 1)
    """

    @property
    def covariances(self) -> jax.Array:
        """The covariances, (T, p, p)."""
        return matmul(self.roots, self.roots.mT)

    def _summary(self) -> Summary:
        title = f"Smoothed: the first of {len(self.means)} states"
        return Summary(title, table=state_table(self.means[0], self.roots[0]))


def smooth(model: Model, filtered: ForwardResult) -> Smoothed:
    """The moments of each state given the whole series: those of the Rauch-Tung-Striebel smoother.

    They are exact for the normal and log-normal families, and otherwise those of the proposal
    that `backward_sample` draws from. If the filter failed, they are NaN.

    >>> from smcjax import dglm
    >>> model = dglm.Model(dglm.Poisson(), dglm.level(variance=0.05))
    >>> dglm.smooth(model, dglm.forward_filter(model, [4, 2, 5])).covariances.shape
    (3, 1, 1)
    """
    evidence = evidence_of(model, filtered)
    warn_if_failed(filtered)
    return _nan_if_failed(run_smoother(evidence), filtered)


def backward_sample(key: Key, model: Model, filtered: ForwardResult) -> jax.Array:
    """Draw a path, (T, p), given the whole series. For many, `vmap` over keys.

    With B = C[t] G[t+1]ᵀ R[t+1]⁻¹, θ[t] given θ[t+1] has the mean m[t] + B (θ[t+1] - a[t+1]) and
    the covariance C[t] - B R Bᵀ. R and W may be singular. The draw is from the posterior for the
    normal and log-normal families. For the others it is a proposal, which `smcjax.cubs` corrects.

    >>> from smcjax import dglm
    >>> model = dglm.Model(dglm.Poisson(), dglm.level(variance=0.05))
    >>> dglm.backward_sample(jax.random.key(0), model, dglm.forward_filter(model, [4, 2, 5])).shape
    (3, 1)
    """
    evidence = evidence_of(model, filtered)
    warn_if_failed(filtered)
    return _nan_if_failed(sample_path(as_key(key), evidence)[1:], filtered)


@jax.jit
def sample_path(key: Key, evidence: Evidence) -> jax.Array:
    """`backward_sample`, with the state before the first observation in front: (T + 1, p)."""
    centred, sites, size = evidence.centred, evidence.sites, len(evidence.mean)
    dynamics = centred.dynamics(len(sites.precision))
    gains = find_gains(dynamics, sites.precision)
    _, bias = find_bias(dynamics, gains, sites.information)
    normals = jax.random.normal(key, (size + bias.size,))
    start = evidence.mean + matvec(evidence.root, normals[:size])
    pushes = bias + matvec(gains.spread, normals[size:].reshape(bias.shape))
    states, _ = push_forward(dynamics, gains.feedback, start, pushes)
    return centred.shear.undo(jnp.concatenate([start[None], states]), evidence.origin)


@jax.jit
def run_smoother(evidence: Evidence) -> Smoothed:
    """`smooth` with nothing checked."""
    centred, sites = evidence.centred, evidence.sites
    dynamics = centred.dynamics(len(sites.precision))
    gains = find_gains(dynamics, sites.precision)
    _, bias = find_bias(dynamics, gains, sites.information)
    means, _ = push_forward(dynamics, gains.feedback, evidence.mean, bias)

    def respond(column: jax.Array) -> jax.Array:
        return push_forward(dynamics, gains.feedback, column, jnp.zeros_like(bias), 0.0)[0]

    responses = jax.vmap(respond, 1, 2)(evidence.root)
    noise = push_covariance(dynamics, gains.feedback, jnp.zeros_like(evidence.root), gains.spread)
    roots = centred.shear.undo_root(joint_root(responses, noise))
    return Smoothed(centred.shear.undo(means, evidence.origin), roots)


def _nan_if_failed(values: PyTree, filtered: ForwardResult) -> PyTree:
    """The values have no status of their own, and under a trace there can be no warning."""
    if concrete(filtered.status) == Status.OK:
        return values
    return jax.tree.map(lambda x: jnp.where(filtered.status == Status.OK, x, jnp.nan), values)


def evidence_of(model: Model, filtered: ForwardResult) -> Evidence:
    """What the filter left for a backward pass. Refuses what cannot be this model's filter."""
    require_match(model, filtered)
    if filtered._evidence is None:
        raise ValueError("filtered was not made by dglm.forward_filter: run that on the series.")
    return filtered._evidence


def require_match(model: Model, filtered: ForwardResult) -> None:
    """Refuse what cannot be this model's forward filter."""
    require_model(model)
    if not isinstance(filtered, ForwardResult) or filtered.means.shape[1:] != (model.num_states,):
        raise ValueError(
            "filtered must be the result of dglm.forward_filter for this model, which has "
            f"{model.num_states} states. For a batch of results, use jax.vmap."
        )
    model.validate(None)
    model.require_length(len(filtered.means))

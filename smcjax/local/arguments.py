"""Two kinds of argument that several functions here take: a function, and weighted streams."""

import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from smcjax.inputs import concrete
from smcjax.sequential.results import WeightedStreams
from smcjax.status import Checked, Status


def as_function(name: str, function: Any, signature: str) -> Partial:
    """The function as a pytree. A model's method keeps the model's parameters as leaves.

    New values of those, or of the arguments bound by a `Partial`, then never recompile.
    """
    if not callable(function):
        raise ValueError(f"{name} must be a function {signature}, got {function!r}.")
    if inspect.ismethod(function) and not jax.tree_util.all_leaves([function.__self__]):
        return Partial(function.__func__, function.__self__)
    return function if isinstance(function, Partial) else Partial(function)


def as_streams(streams: Any) -> WeightedStreams:
    """The streams of a result or a state. Under a trace, a failed run's weights become NaN."""
    if not all(hasattr(streams, field) for field in WeightedStreams._fields):
        raise ValueError(f"streams must be smcjax.WeightedStreams or a result, got {streams!r}.")
    log_weights = jnp.asarray(streams.log_weights, float)
    particles = jax.tree.map(jnp.asarray, streams.particles)
    sizes = {leaf.shape[:1] for leaf in jax.tree.leaves(particles)}
    if sizes != {log_weights.shape} or not log_weights.size:
        raise ValueError(
            f"streams has log weights of shape {log_weights.shape} and particles of length "
            f"{sorted(sizes)}, but needs (N,) for both, N >= 1. For a batch, use jax.vmap."
        )
    if isinstance(streams, Checked):
        if concrete(streams.status) is not None:
            streams.check()
        log_weights = jnp.where(streams.status == Status.OK, log_weights, jnp.nan)
    known = concrete(log_weights)
    if known is not None and not np.isfinite(known.max()):
        raise ValueError(
            f"The largest log weight of streams is {known.max()}: at least one weight must be "
            "positive, and none NaN or infinite."
        )
    return WeightedStreams(particles, log_weights, streams.seen)

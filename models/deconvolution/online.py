"""Delayed decisions, one sample at a time and in constant memory."""

import functools
import warnings
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

import smcjax
from smcjax.models._printing import summarised
from smcjax.models.deconvolution import estimates
from smcjax.models.deconvolution.alphabets import symmetry
from smcjax.models.deconvolution.checks import require_start
from smcjax.models.deconvolution.estimates import ChannelPosterior, Decisions, Orientation
from smcjax.models.deconvolution.gibbs import GibbsStart
from smcjax.models.deconvolution.model import BlindDeconvolution

_SURELY_FINITE = 1e38


@summarised
class EqualizerState(NamedTuple):
    """An equalizer between two samples.

    Attributes:
        filter: The state of the `ParticleFilter`, with `seen`, `log_likelihood` and `check()`.
        bearing, fold: How the streams are rotated to agree, and among how many rotations.
    """

    filter: smcjax.FilterState
    bearing: Orientation
    fold: jax.Array


@smcjax.pytree
class Equalizer:
    """A receiver that takes in y[t] and decides x[t - delay], where the delay is the model's.

    Its decisions are those of `deconvolve` with the same key. `step` suits `lax.scan` as it is.

    >>> model = BlindDeconvolution(alphabet=[0, 1, 3], order=1, noise_variance=0.01, delay=2)
    >>> equalizer = Equalizer.of(model, num_particles=100)
    >>> state = equalizer.init(jax.random.key(0))
    >>> for sample in [1.0, 3.5, 1.5]:
    ...     state, decision = equalizer.step(state, sample)
    >>> decision.probabilities.shape, equalizer.flush(state).map.shape
    ((3,), (2,))
    """

    model: BlindDeconvolution
    filter: smcjax.ParticleFilter

    @classmethod
    def of(cls, model: BlindDeconvolution, num_particles: int, **options: Any) -> Self:
        """Check the model, and build the equalizer with the options of `ParticleFilter.of`."""
        model.validate(None)
        return cls(model, smcjax.ParticleFilter.of(model, num_particles, **options))

    def init(self, key: jax.Array, start: GibbsStart | None = None) -> EqualizerState:
        """The state before the first sample, or after those that a `gibbs_start` has seen."""
        if start is not None:
            require_start(self.model, start)
        return _init(self.model, self.filter.init(key, start))

    def step(self, state: EqualizerState, y: ArrayLike | None) -> tuple[EqualizerState, Decisions]:
        """Take in y[t], and decide x[t - delay]. Discard the decisions made while t < delay.

        None or NaN is a lost sample. Outside `jit`, the step at which the run fails or collapses
        warns. From a failure on, the decisions are NaN.
        """
        sample = _as_sample(y)
        if isinstance(state.fold, jax.core.Tracer):
            return _step(self, state, sample)
        after, decisions = _flat_step(*self._on_device(), state, sample)
        _warn_of_step(state.filter, after.filter)
        return after, decisions

    def flush(self, state: EqualizerState) -> Decisions:
        """The last `delay` symbols, which no step has decided yet, oldest first."""
        return _read(
            self.model, state, state.filter.particles.symbols[:, : self.model.lag][:, ::-1]
        )

    def channel(self, state: EqualizerState) -> ChannelPosterior:
        """The posterior of the taps so far."""
        streams = state.filter
        return estimates.channel_posterior(
            streams.particles.channel, streams.log_weights, state.bearing.rotations
        )

    def __getstate__(self) -> dict[str, Any]:
        return {"model": self.model, "filter": self.filter}

    def _on_device(self) -> tuple[Any, list[jax.Array]]:
        """The equalizer flattened once, which would otherwise cost more than a small step."""
        name = f"_flat_{jax.dtypes.canonicalize_dtype(float)}"
        if name not in vars(self):
            leaves, layout = jax.tree.flatten(self)
            with jax.ensure_compile_time_eval():
                vars(self)[name] = layout, jax.device_put(leaves)
        return vars(self)[name]


def _as_sample(y: ArrayLike | None) -> ArrayLike:
    if isinstance(y, jax.core.Tracer) and not y.shape:
        return y
    if y is not None and not isinstance(y, float) and np.shape(y):
        raise ValueError(f"y must be one sample, got {y!r}. For many, use lax.scan.")
    sample = np.asarray(np.nan if y is None else y).item()
    if abs(sample) > _SURELY_FINITE and abs(sample) > float(jnp.finfo(float).max):
        raise ValueError(f"y is {y}, which is not finite. Use NaN or None for a lost sample.")
    return np.complex128(sample) if isinstance(sample, complex) else np.float64(sample)


def _warn_of_step(before: smcjax.FilterState, after: smcjax.FilterState) -> None:
    """Warn of a failure or a collapse at the step that brings it about, and under a trace never."""
    if isinstance(after.status, jax.core.Tracer):
        return
    skip = "go on from the state before this step, which is unchanged, with step(state, None)"
    if (status := int(np.asarray(after.status))) and not np.asarray(before.status):
        message = (
            f"The equalizer failed at step {after.failed_at}, and decides NaN from here on: "
            f"{smcjax.Status(status).message}. To skip this sample, {skip}."
        )
        warnings.warn(message, smcjax.RunWarning, stacklevel=3)
    elif not status and np.asarray(after.collapsed_at) >= 0 > np.asarray(before.collapsed_at):
        warning = estimates.collapse_warning(int(after.collapsed_at), f"To skip it, {skip}.")
        warnings.warn(warning, stacklevel=3)


def _orient(
    model: BlindDeconvolution, streams: smcjax.FilterState, fold: jax.Array, taps: jax.Array
) -> Orientation:
    return estimates.orient(model, fold, streams.particles.channel.mean, streams.log_weights, taps)


@jax.jit
def _init(model: BlindDeconvolution, streams: smcjax.FilterState) -> EqualizerState:
    fold = symmetry(model)
    bearing = _orient(model, streams, fold, estimates.first_reference(model))
    return EqualizerState(streams, bearing, fold)


@functools.partial(jax.jit, static_argnums=0)
def _flat_step(
    layout: Any, leaves: list[jax.Array], state: EqualizerState, y: ArrayLike
) -> tuple[EqualizerState, Decisions]:
    return _step(layout.unflatten(leaves), state, y)


@jax.jit
def _step(
    equalizer: Equalizer, state: EqualizerState, y: ArrayLike
) -> tuple[EqualizerState, Decisions]:
    model, (streams, info) = equalizer.model, equalizer.filter.step(state.filter, y)
    streams = estimates.noting_misfit(model, streams, info.log_likelihood_increment[None])
    state = state._replace(filter=streams)
    state = state._replace(bearing=_orient(model, state.filter, state.fold, state.bearing.taps))
    decisions = _read(model, state, state.filter.particles.symbols[:, model.lag, None])
    return state, jax.tree.map(lambda rows: rows[0], decisions)


@jax.jit
def _read(model: BlindDeconvolution, state: EqualizerState, symbols: jax.Array) -> Decisions:
    votes = estimates.vote(model, symbols, state.filter.log_weights, state.bearing.rotations)
    return Decisions.of(model, votes)

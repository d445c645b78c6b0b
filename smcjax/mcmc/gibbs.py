"""Particle Gibbs (Andrieu, Doucet and Holenstein, 2010): paths and parameters, drawn in turn."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from smcjax.core.annotations import Key, PyTree, Series
from smcjax.core.compiling import is_traced, older_emitters
from smcjax.core.errors import USE_FLOAT64, RunWarning, warn_caller
from smcjax.core.inputs import as_function, as_key, require_choice, require_count
from smcjax.core.loop import Checkpoint, Progress
from smcjax.core.status import warn_if_failed
from smcjax.mcmc import gibbs_layouts, warn_if_not_mixed
from smcjax.mcmc.conditional import PathMethod
from smcjax.mcmc.driver import Chains, Sample, on_device
from smcjax.mcmc.gibbs_sweep import Chain, GibbsSweep, is_observed
from smcjax.mcmc.particle_posterior import LastStates, ParticlePosterior
from smcjax.mcmc.starts import FOUR_CHAINS, laid_out_like_params, starting_positions
from smcjax.model import StateSpaceModel, defines, require_methods
from smcjax.parameters.arguments import Bounds
from smcjax.parameters.diagnosis import explained_at
from smcjax.parameters.models import Models, num_units_of
from smcjax.parameters.panels import Panel, PanelModel
from smcjax.parameters.space import Space

# A state that is renewed more rarely than this is all but held by the old path's weight.
_LEAST_RENEWAL = 0.01
# The widest spacing of floats, as a share of a path's steps, for reading it and for `update`.
# Rounding to a spacing s adds s² / 6 to the variance of a step, which for `update` is then 1%.
_COARSEST_TO_READ, _COARSEST_TO_UPDATE = 1.0, 0.25
_DRAWS_INSPECTED = 64

# Checkpoints that were pickled whole name these.
_Chain, _Counts, _State = Chain, gibbs_layouts.FirstCounts, gibbs_layouts.FirstState


def particle_gibbs(
    key: Key,
    build_model: Callable[..., PanelModel],
    log_prior: Callable[[PyTree], ArrayLike] | PyTree,
    params: PyTree,
    y: Series | Panel,
    num_particles: int,
    num_samples: int,
    *,
    num_warmup: int = 500,
    num_chains: int = FOUR_CHAINS,
    bounds: Bounds | None = None,
    fixed: Iterable[str] = (),
    update: Callable[[Key, PyTree, PyTree, Any], PyTree] | None = None,
    method: PathMethod = "backward",
    thin: int = 1,
    progress: Progress | None = None,
    checkpoint: Checkpoint | None = None,
    per_unit: Iterable[str] = (),
    starts: Sequence[PyTree] | None = None,
) -> ParticlePosterior:
    """Sample the joint posterior of the parameters and of the state's whole path.

    Each sweep draws a path by a filter in which one particle follows the old path, and then the
    parameters given that path. The draws are exact for any N ≥ 2, and N need not grow with T.

    Args:
        key, log_prior, params, y, num_samples, num_warmup, num_chains, bounds, fixed, progress,
            checkpoint, per_unit, starts: As for `pmmh`.
        build_model: A function from parameters to a `StateSpaceModel`.
        num_particles: The number of particles N. A few dozen are usually enough.
        update: A function `(key, params, path, y)` that draws parameters given the path, as a
            conjugate prior allows. It returns them laid out like `params`, and may leave some out.
            Those, or all without it, take Metropolis steps one at a time, which are tuned during
            warm-up and need the model's `log_initial` and `log_transition`. For a panel, `y` is the
            panel and the path has the units first.
        method: How the new path is chosen: by "backward" sampling, or by "ancestor" sampling, which
            has the same law. Both need `log_transition`. "trace" follows one particle's ancestors,
            and renews the early states only if N is comparable to T.
        thin: The sweeps for each iteration, those of warm-up too. It saves the memory of paths.

    Returns:
        The posterior of `pmmh`, with `paths` of shape (chains, samples, T, ...). The "path" among
        its acceptance rates is the share of the states that a sweep renews, and `collapsed_at` is
        the first step at which that share is under 1%. For a panel the units come before T, and
        real states are NaN after the end of a shorter series.

    >>> from smcjax import priors
    >>> from smcjax.models import local_level
    >>> posterior = particle_gibbs(
    ...     jax.random.key(0), lambda params: local_level(0.1, params["noise"], 0.0, 1.0),
    ...     {"noise": priors.Exponential(1.0)}, {"noise": 1.0}, [0.5, -1.0, 1.5], 10, 1000)
    >>> posterior.draws["noise"].shape, posterior.paths.shape
    ((4, 1000), (4, 1000, 3, 1))
    """
    require_choice("method", method, get_args(PathMethod))
    key, warmup = as_key(key), require_count("num_warmup", num_warmup, minimum=0)
    num_samples, thin = require_count("num_samples", num_samples), require_count("thin", thin)
    space, start = Space.of(
        params, log_prior, bounds, fixed, per_unit, num_units_of(y), prior_name="log_prior"
    )
    positions = starting_positions(space, start, starts, num_chains)
    if update is not None:
        update = as_function("update", update, "(key, params, path, y)")
    count = require_count("num_particles", num_particles, minimum=2)
    kernel = GibbsSweep(positions, update, count, method)
    models = Models.of(build_model, space, start, y)
    model = models.inputs(models.params(start))[0]
    _require_suitable(model, method)
    schedule = np.int32(warmup * thin), np.int32(thin)
    chains = Chains(kernel, models, *schedule, len(positions), "particle_gibbs", older_emitters)
    store = gibbs_layouts.versioned(checkpoint, chains)
    sample = chains.run(chains.init(key), num_samples, progress, store, stride=thin)
    can_forecast = defines(model, "sample_observation") and not models.is_panel
    posterior = on_device(_posterior(models, sample, can_forecast))
    warn_if_failed(explained_at(posterior, models, start, y))
    if not is_traced(posterior) and not np.any(np.asarray(posterior.status)):
        _warn_if_coarse(models, start, sample, update is not None)
    warn_if_not_mixed(posterior)
    return posterior


def _require_suitable(model: object, method: PathMethod) -> None:
    if not isinstance(model, StateSpaceModel):
        raise ValueError(
            f"particle_gibbs needs a plain StateSpaceModel, got {type(model).__name__}. Drop any "
            "guided or auxiliary around it, or use pmmh."
        )
    if method != "trace":
        require_methods(model, f"particle_gibbs with method={method!r}", "log_transition")


def _posterior(models: Models, sample: Sample, can_forecast: bool) -> ParticlePosterior:
    state, (positions, updated, paths), shares = sample
    xp: Any = jnp if is_traced(sample) else np
    length, within = max(models.lengths), is_observed(models).ravel()
    renewal = shares["path"].reshape(len(positions), -1)[:, within]
    rates = {move: xp.mean(x, axis=1) for move, x in (shares | {"path": renewal}).items()}
    steps = (np.flatnonzero(within) % length).astype(np.int32)
    held_at = xp.min(xp.where(renewal < _LEAST_RENEWAL, steps[None], length), axis=1)
    last_states = None
    if can_forecast:
        seen = xp.full(positions.shape[:2], length, np.int32)
        last_states = LastStates(jax.tree.map(lambda x: x[:, :, -1], paths), seen)
    return ParticlePosterior(
        laid_out_like_params(models.space, positions, updated),
        rates,
        state.status,
        state.failed_at,
        collapsed_at=xp.where(held_at < length, held_at, -1).astype(np.int32),
        paths=paths,
        last_states=last_states,
    )


def _warn_if_coarse(models: Models, start: jax.Array, sample: Sample, has_update: bool) -> None:
    """Warn if float32 cannot hold the sweeps, or the whole states that the user sees."""
    path, in_panel = sample.state.kernel.chains.path, models.is_panel
    paths = jax.tree.map(lambda x: x[:, -_DRAWS_INSPECTED:], sample.draws.path)
    if path.origin is None:
        ends = np.array(models.lengths) - 1
        at: tuple = (np.arange(len(ends)), ends) if in_panel else (ends,)
        last = jax.tree.map(
            lambda x: x[:, :, *at].reshape(-1, len(ends), *x.shape[2 + len(at) :]), paths
        )
        unit = _farthest_unit(last)
        models.prepared(start, unit).check_precision(jax.tree.map(lambda x: x[:, unit], last))
        return
    for offsets, states in zip(*map(jax.tree.leaves, (path.offsets, paths)), strict=True):
        for unit, length in enumerate(models.lengths):
            if states.dtype == np.float32 and length > 1:
                at = (unit, slice(length)) if in_panel else ()
                steps = np.diff(np.asarray(offsets)[:, *at].astype(float), axis=1)
                if text := _describe_rounding(states[:, :, *at], steps, has_update):
                    warn_caller(RunWarning(text))
                    return


def _farthest_unit(states: PyTree) -> int:
    """Of states (draws, units, ...), the unit whose floats are the furthest from zero."""
    floats = [np.abs(x[0]) for x in jax.tree.leaves(states) if x.dtype == np.float32]
    return int(np.hstack([x.reshape(len(x), -1) for x in floats]).max(1).argmax()) if floats else 0


def _describe_rounding(states: np.ndarray, steps: np.ndarray, has_update: bool) -> str | None:
    """Compare the floats near some draws (chains, samples, T, ...) with what they should show."""
    step = np.sqrt(np.mean(steps**2, axis=(0, 1)))
    spread = np.sqrt(np.mean(np.var(states, axis=(0, 1), dtype=float), axis=0))
    # A precise observation can pin a state far more closely than its steps do.
    detail = np.ravel(np.minimum(step, 2 * spread) if len(states[0]) > 8 else step)
    values = np.ravel(np.abs(states).max(axis=(0, 1, 2)))
    limit = _COARSEST_TO_UPDATE if has_update else _COARSEST_TO_READ
    is_coarse = (np.spacing(values) > limit * detail) & (np.ravel(step) > 0)
    if not is_coarse.any():
        return None
    value = values[is_coarse.argmax()]
    effect = (
        "update sees rounded paths, and its draws may be biased"
        if has_update
        else "the paths that are returned are rounded. The parameters are not affected"
    )
    return (
        f"float32 is too coarse for the states of particle_gibbs: near {value:.3g} floats are "
        f"{np.spacing(value):.2g} apart, so {effect}. Measure the states from an origin near that "
        f"value, or {USE_FLOAT64}."
    )

"""Particle marginal Metropolis-Hastings."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from jax.typing import ArrayLike

from smcjax.core.annotations import Key, PyTree, Series
from smcjax.core.compiling import unoptimised
from smcjax.core.errors import RunWarning
from smcjax.core.inputs import as_key, concrete, require_count
from smcjax.core.loop import Checkpoint, Progress
from smcjax.core.status import warn_if_failed
from smcjax.mcmc import warn_if_not_mixed
from smcjax.mcmc.driver import Chains, on_device
from smcjax.mcmc.particle_posterior import ParticlePosterior
from smcjax.mcmc.pmmh_layouts import SecondState, versioned
from smcjax.mcmc.pseudo_marginal import Draw, Point, PseudoMarginal, with_measured_scales
from smcjax.mcmc.starts import FOUR_CHAINS, laid_out_like_params, starting_positions
from smcjax.model import defines, unwrap
from smcjax.parameters.arguments import Bounds
from smcjax.parameters.bound_sampler import BoundSampler, Estimated, Sampler
from smcjax.parameters.diagnosis import explained_at
from smcjax.parameters.models import Models, num_units_of
from smcjax.parameters.options import checked_options
from smcjax.parameters.panels import Panel, PanelModel
from smcjax.parameters.runs import result_shapes
from smcjax.parameters.scales import describe_rounding
from smcjax.parameters.space import Space
from smcjax.parameters.target import Target
from smcjax.sequential.filter_runs import filter_for_chains, particle_filter
from smcjax.sequential.gradients.likelihood import usual_collapse
from smcjax.sequential.records import history
from smcjax.sequential.rejection_runs import rejection_control
from smcjax.sequential.results import WeightedStreams

# Checkpoints that were pickled whole name these.
_Draw, _Point, _State = Draw, Point, SecondState


def pmmh(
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
    sampler: Sampler = particle_filter,
    progress: Progress | None = None,
    checkpoint: Checkpoint | None = None,
    per_unit: Iterable[str] = (),
    keep_paths: bool = False,
    thin: int = 1,
    starts: Sequence[PyTree] | None = None,
    **options: PyTree,
) -> ParticlePosterior:
    """Sample the posterior of the parameters, with an estimate in place of the likelihood.

    A random walk is accepted with probability min(1, p̂(y | θ') p(θ') / (p̂(y | θ) p(θ))), where
    the current point keeps its estimate. An unbiased p̂ makes the draws exact for any N, which
    decides only how well they mix: see `choose_num_particles`. The walk adapts during warm-up and
    is fixed after it. A proposal of zero prior or likelihood is rejected. So is one at which the
    prior or the model gives NaN, with a warning.

    Args:
        key, build_model, params, y, num_particles, bounds, fixed, per_unit: As for `fit`. Bounded
            parameters walk on a log or logit scale, and the first steps are sized at `params`.
        log_prior: A prior of `smcjax.priors` or NumPyro, or a dict of them laid out like `params`,
            whose supports are bounds too. Or a function: the log density of `params` as they are,
            a scalar. Jacobians are added for you.
        num_samples: The draws to keep from each chain.
        num_warmup: The iterations before those.
        num_chains: How many chains run side by side.
        sampler: What estimates the likelihood: a function like `particle_filter`. A biased
            estimate, as under truncation or adaptive rejection control, is refused.
        progress: Called with (iterations done, iterations in all); not inside `jit` or `vmap`.
        checkpoint: A store from which an interrupted run goes on.
        keep_paths: Whether to draw a path of the states with each draw of the parameters.
        thin: The iterations for each draw kept. Warm-up is not thinned.
        starts: A list with the parameters at which each chain starts, in place of `params` for
            all. Its length is the number of chains.
        **options: Those of the sampler, such as `resampler` and `schedule`.

    Returns:
        A `Posterior` whose `draws` are laid out like `params`, with (chains, samples) in front,
        and which `forecast` takes. A chain fails if it has found no finite likelihood by its first
        draw. `paths` have shape (chains, samples, T, ...), with a panel's units before T.

    >>> import jax
    >>> from smcjax import priors
    >>> from smcjax.models import local_level
    >>> posterior = pmmh(
    ...     jax.random.key(0), lambda params: local_level(0.1, params["noise"], 0.0, 1.0),
    ...     {"noise": priors.Exponential(1.0)}, {"noise": 1.0}, [0.5, -1.0, 1.5], 30, 1000)
    >>> posterior.draws["noise"].shape
    (4, 1000)
    """
    key, warmup = as_key(key), require_count("num_warmup", num_warmup, minimum=0)
    num_samples, thin = require_count("num_samples", num_samples), require_count("thin", thin)
    space, start = Space.of(
        params, log_prior, bounds, fixed, per_unit, num_units_of(y), prior_name="log_prior"
    )
    positions = starting_positions(space, start, starts, num_chains)
    options = checked_options("pmmh", sampler, options)
    if keep_paths:
        _require_history(sampler)
        options["record"] = history()
    sampler = filter_for_chains if sampler is particle_filter else sampler
    models = Models.of(build_model, space, start, y)
    target = Target(models, BoundSampler.of(sampler, num_particles, options), start)
    result = result_shapes(target)
    _require_unbiased(result)
    model = unwrap(models.inputs(models.params(start))[0])
    has_particles = all(hasattr(result, field) for field in WeightedStreams._fields)
    can_forecast = has_particles and defines(model, "sample_observation")
    kernel = PseudoMarginal(positions, can_forecast and not isinstance(y, Panel), keep_paths)
    # One more iteration, before warm-up, weighs the starts.
    schedule = np.int32(1 + warmup), np.int32(thin)
    chains = Chains(kernel, target, *schedule, len(positions), "pmmh", unoptimised)
    state = with_measured_scales(chains, chains.init(key))
    state, draws, rates = chains.run(state, num_samples, progress, versioned(checkpoint, chains))
    posterior = ParticlePosterior(
        laid_out_like_params(space, draws.position),
        rates,
        state.status,
        state.failed_at,
        collapsed_at=usual_collapse(draws.collapsed_at.T),
        paths=draws.path,
        last_states=draws.last_states,
    )
    posterior = on_device(posterior)
    warn_if_failed(explained_at(posterior, models, start, y))
    if (status := concrete(posterior.status)) is None or status.any():
        return posterior
    points, walk, scales, undefined = state.kernel
    if undefined:
        warnings.warn(
            f"The prior or the model gave NaN at {undefined} proposals after warm-up, which were "
            "rejected. If they are impossible, say so with bounds or a log_prior of -inf.",
            RunWarning,
            stacklevel=2,
        )
    deviations = np.asarray(scales) * np.sqrt(np.diag(np.asarray(walk.covariance)))
    if rounding := describe_rounding(space, np.asarray(points.draw.position)[0], deviations):
        warnings.warn(rounding, RunWarning, stacklevel=2)
    warn_if_not_mixed(posterior, [name for name, _ in space.free_shapes])
    return posterior


def _require_history(sampler: Sampler) -> None:
    try:
        inspect.signature(sampler).bind_partial(record=None)
    except TypeError:
        has_history = False
    else:
        has_history = getattr(sampler, "func", sampler) is not rejection_control
    if not has_history:
        name = getattr(sampler, "__name__", "this one")
        raise ValueError(
            "pmmh with keep_paths=True needs a sampler that records its particles' ancestors, as "
            f"particle_filter and sqmc do, but {name} does not. Drop keep_paths or sampler."
        )


def _require_unbiased(result: Estimated) -> None:
    # A result of the user's own may say `biased`, or nothing.
    if not getattr(result, "unbiased", not getattr(result, "biased", False)):
        raise ValueError(
            "pmmh needs an unbiased likelihood estimate, or its draws are not from the posterior. "
            "Drop any truncation. Rejection control needs pilot=True, or "
            "a fixed schedule and fixed thresholds."
        )

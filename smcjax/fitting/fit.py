"""Maximum likelihood: by gradient ascent, or by iterated filtering where no gradient is right."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from smcjax.core.annotations import Key, PyTree, Series
from smcjax.core.compiling import light_jit
from smcjax.core.errors import RunWarning
from smcjax.core.inputs import as_key, concrete, require_choice, require_count
from smcjax.core.keys import split
from smcjax.core.loop import Checkpoint, Progress, run_loop
from smcjax.core.partition import is_numeric
from smcjax.core.pytrees import take
from smcjax.core.refusals import refuse_gradient
from smcjax.core.status import Status, warn_if_failed
from smcjax.fitting.ascent import Ascent
from smcjax.fitting.fit_result import Algorithm, FitResult, FitTrace, describe_doubt
from smcjax.fitting.information import NUM_SWEEPS, Curvature, measure_curvature
from smcjax.fitting.iterated import IteratedFiltering
from smcjax.parameters.arguments import Bounds
from smcjax.parameters.bound_sampler import BoundSampler
from smcjax.parameters.diagnosis import explained_at
from smcjax.parameters.models import Models, num_units_of
from smcjax.parameters.options import checked_options
from smcjax.parameters.panels import Panel, PanelModel
from smcjax.parameters.runs import result_shapes, run_with_score
from smcjax.parameters.scales import describe_rounding
from smcjax.parameters.space import Space
from smcjax.parameters.target import Target
from smcjax.sequential.gradients.likelihood import Likelihood, estimate, usual_collapse
from smcjax.weights.summaries import summarise

_NUM_FINAL_RUNS = 32
_NO_GRADIENT = "the derivative of a noisy search's steps is not that of the maximum"
# The standard errors of more free numbers than this take ten times as long as the search.
_MANY_NUMBERS = 40


def fit(
    key: Key,
    build_model: Callable[..., PanelModel],
    params: PyTree,
    y: Series | Panel,
    num_particles: int,
    *,
    bounds: Bounds | None = None,
    fixed: Iterable[str] = (),
    optimizer: optax.GradientTransformation | optax.MultiSteps | None = None,
    num_steps: int = 300,
    standard_errors: bool | Literal["auto"] = "auto",
    progress: Progress | None = None,
    checkpoint: Checkpoint | None = None,
    algorithm: Literal["auto"] | Algorithm = "auto",
    perturbations: float | Mapping[str, ArrayLike] | None = None,
    cooling: float | None = None,
    initial_values: Iterable[str] | None = None,
    per_unit: Iterable[str] = (),
    batch_size: int | None = None,
    **options: PyTree,
) -> FitResult:
    """Maximise the likelihood, by gradient ascent or by iterated filtering.

    A step of gradient ascent takes a fresh gradient of `log_likelihood`. One whose value or
    gradient is not finite is skipped, and the next starts halfway back to the last good point.
    A step of iterated filtering (IF2) is one filter in which each particle has parameters of its
    own, which move at random. The estimate is the mean of the last quarter of the steps, on the
    unconstrained scale. For several starts, `vmap` or `batch` this function and call `best()`.

    Args:
        key: A random key.
        build_model: A traceable function from parameters to a model. The compiled program is
            reused while it is the same object, or a `jax.tree_util.Partial` of the same function.
        params: Where to start: a pytree of numbers and arrays, which may be or hold a network.
        y, num_particles: As for `particle_filter`. `y` may also be a `panel`.
        bounds: Open intervals by name, as `{"phi": (-1, 1), "sigma": (0, None)}`. A nested
            parameter is named by its keys joined with dots.
        fixed: The names of parameters that keep their starting values.
        optimizer: An optax optimiser that needs only gradients and values. It minimises -log p(y)
            over a dict of the free parameters, of which the bounded ones are on a log or logit
            scale. The default is like Adam with step sizes that adapt, and Adam for a network.
        num_steps: How many steps to take.
        standard_errors: Whether to measure the observed information, which takes 72 more gradients
            for each free number and also shows whether the fit has converged. "auto" does, but
            for a network or a panel of over 40 numbers. Iterated filtering never does.
        progress: Called with (filter runs done, runs in all); not inside `jit` or `vmap`.
        checkpoint: A store from which an interrupted search goes on.
        algorithm: "auto" is "gradient" unless no gradient is valid, as for a model that draws
            counts, and then "iterated_filtering". An option of either one also chooses it.
            `result.algorithm` says which ran.
        perturbations: For iterated filtering, the standard deviation of a parameter's move before
            each observation, on its log or logit scale if it is bounded: one number, or a dict by
            name. By default they are measured from the likelihood.
        cooling: The share of the perturbations that is left after every 50 steps. By default they
            stay for half of the steps, and then shrink to sizes that are measured.
        initial_values: The parameters that move only before the first observation. By default,
            those that only the first state depends on.
        per_unit: The parameters of which each series of a panel has its own. Each is one number,
            or has the series as its first axis. `build_model` gets those of one series.
        batch_size: How many series of a panel each gradient is taken on; by default all.
        **options: Those of `log_likelihood`, such as `estimator`, `discount` and `schedule`.

    >>> from smcjax.models import local_level
    >>> def build(params):
    ...     return local_level(params["level"], params["noise"], initial_variance=4.0)
    >>> result = fit(
    ...     jax.random.key(0), build, {"level": 0.1, "noise": 1.0}, [2.0, -2.0, 3.0, -3.0], 200,
    ...     bounds={"noise": (0, None)}, fixed=["level"], num_steps=60, standard_errors=False)
    >>> bool(6 < result.params["noise"] < 10)
    True
    """
    search_key, scale_key, curvature_key = split(as_key(key), 3)
    if options.pop("standard_error", None) is not None:
        message = "standard_error= has no effect on fit. Did you mean standard_errors=?"
        warnings.warn(message, stacklevel=2)
    target, search = pose_problem(
        "fit",
        build_model,
        params,
        y,
        num_particles,
        bounds=bounds,
        fixed=fixed,
        optimizer=optimizer,
        num_steps=num_steps,
        algorithm=algorithm,
        perturbations=perturbations,
        cooling=cooling,
        initial_values=initial_values,
        per_unit=per_unit,
        batch_size=batch_size,
        **options,
    )
    space, is_network = target.models.space, _is_network(params, target.start)
    if isinstance(search, IteratedFiltering) and standard_errors not in (False, "auto"):
        warnings.warn(
            "standard_errors=True has no effect on fit by iterated filtering, which has no "
            "gradients to measure them by. For an interval, use smcjax.profile_likelihood.",
            stacklevel=2,
        )
    measures = isinstance(search, Ascent) and _wants_errors(standard_errors, space, is_network)
    sweep_cost, before = 2 * len(target.start) * measures, search.num_steps + _NUM_FINAL_RUNS
    total = before + NUM_SWEEPS * sweep_cost

    def stage(before: int, cost: int = 1) -> Progress | None:
        return None if progress is None else lambda done, _: progress(before + cost * done, total)

    result, position = maximise(search_key, target, search, stage, checkpoint)
    rounding = None
    if measures or (concrete(position) is not None and not is_network):
        scales = search.scales(scale_key, target, position)
        rounding = describe_rounding(space, position, scales)
    if measures:
        # The derivative of a discounted score is not the information.
        whole = replace(target, sampler=target.sampler.without("discount"))
        last_stage = stage(before, sweep_cost)
        curvature = measure_curvature(curvature_key, whole, position, scales, last_stage)
        result = _with_errors(result, space, position, scales, curvature)
    warn_if_failed(explained_at(result, target.models, target.start, y))
    if doubt := rounding or describe_doubt(result):
        warnings.warn(doubt, RunWarning, stacklevel=2)
    return result


class Problem(NamedTuple):
    """What to maximise, from where, and how."""

    target: Target
    search: Ascent | IteratedFiltering


def pose_problem(
    call: str,
    /,
    build_model: Callable[..., PanelModel],
    params: PyTree,
    y: Series | Panel,
    num_particles: int,
    *,
    bounds: Bounds | None = None,
    fixed: Iterable[str] = (),
    optimizer: optax.GradientTransformation | optax.MultiSteps | None = None,
    num_steps: int = 300,
    algorithm: Literal["auto"] | Algorithm = "auto",
    perturbations: float | Mapping[str, ArrayLike] | None = None,
    cooling: float | None = None,
    initial_values: Iterable[str] | None = None,
    per_unit: Iterable[str] = (),
    batch_size: int | None = None,
    **options: PyTree,
) -> Problem:
    """Check the arguments of `fit`, which the user passed to `call`, and choose the algorithm."""
    length = require_count("num_steps", num_steps)
    require_choice("algorithm", algorithm, ("auto", *get_args(Algorithm)))
    sampler = BoundSampler.of(estimate, num_particles, checked_options(call, estimate, options))
    space, start = Space.of(params, None, bounds, fixed, per_unit, num_units_of(y))
    # Once it is wrapped, what the function closes over is out of sight.
    models = Models.of(refuse_gradient(call, build_model, _NO_GRADIENT), space, start, y)
    result_shapes(target := refuse_gradient(call, Target(models, sampler, start), _NO_GRADIENT))
    tuning = {"perturbations": perturbations, "cooling": cooling, "initial_values": initial_values}
    for_iterating = [name for name, value in tuning.items() if value is not None]
    for_ascent = _gradient_options(optimizer, batch_size, options)
    if algorithm == "auto":
        has_gradient = not for_iterating and (for_ascent or _has_gradient(target))
        algorithm = "gradient" if has_gradient else "iterated_filtering"
    if unused := for_iterating if algorithm == "gradient" else for_ascent:
        raise ValueError(f"{unused[0]} is not an option of algorithm={algorithm!r}. Leave it out.")
    if algorithm == "gradient":
        is_network = _is_network(params, start)
        return Problem(target, Ascent.of(target, length, optimizer, batch_size, is_network))
    search = IteratedFiltering.of(target, length, perturbations, cooling, initial_values)
    return Problem(target, refuse_gradient(call, search, _NO_GRADIENT))


def maximise(
    key: Key,
    target: Target,
    search: Ascent | IteratedFiltering,
    stage: Callable[[int], Progress | None] = lambda _: None,
    checkpoint: Checkpoint | None = None,
) -> tuple[FitResult, jax.Array]:
    """A fit without standard errors, and its position. `stage(runs before)` gives a progress."""
    search_key, final_key = split(key)
    steps, last_good = search.search(search_key, target, stage(0), checkpoint)
    position = _late_mean(steps, last_good)
    rerun = Partial(_rerun, search, target, position)
    runs = run_loop(rerun, final_key, _NUM_FINAL_RUNS, stage(search.num_steps), from_host=True)[1]
    result = _collect(target.models.space, position, steps, runs)
    algorithm: Algorithm = "gradient" if isinstance(search, Ascent) else "iterated_filtering"
    return replace(result, algorithm=algorithm), position


def _gradient_options(
    optimizer: object, batch_size: int | None, options: Mapping[str, PyTree]
) -> list[str]:
    given = {
        "optimizer": optimizer is not None,
        "batch_size": batch_size is not None,
        "estimator": options.get("estimator", "auto") != "auto",
        "discount": concrete(options.get("discount", 1.0)) != 1,
    }
    return [name for name, is_given in given.items() if is_given]


def _has_gradient(target: Target) -> bool:
    """The run itself has been traced, so an error here is a refusal to differentiate it."""
    try:
        jax.eval_shape(lambda at: run_with_score(target, jax.random.key(0), at, None), target.start)
    except (NotImplementedError, ValueError):
        return False
    return True


def _is_network(params: PyTree, start: jax.Array) -> bool:
    def is_layer(node: object) -> bool:
        return callable(node) and any(map(is_numeric, jax.tree.leaves(node)))

    nodes = jax.tree.leaves(params, is_leaf=is_layer)
    return len(start) > _MANY_NUMBERS and any(map(is_layer, nodes))


def _wants_errors(asked: bool | Literal["auto"], space: Space, is_network: bool) -> bool:
    count = len(space.owners)
    if asked != "auto" or count <= _MANY_NUMBERS:
        return bool(asked)
    if is_network or space.per_unit:
        return False
    warnings.warn(
        f"The standard errors of {count} numbers will take {2 * NUM_SWEEPS * count:,} gradients "
        "after the search. Pass standard_errors=False to skip them, or True to be spared this.",
        stacklevel=3,
    )
    return True


@light_jit
def _late_mean(steps: FitTrace, fallback: jax.Array) -> jax.Array:
    length = len(steps.skipped)
    counted = ~steps.skipped & (jnp.arange(length) >= 3 * length // 4)
    offset = jnp.mean(steps.params - fallback[None], 0, where=counted[:, None])
    return jnp.where(counted.any(), fallback + offset, fallback)


def _rerun(
    search: Ascent | IteratedFiltering, target: Target, position: jax.Array, key: Key, _: jax.Array
) -> tuple[Key, Likelihood]:
    key, run_key = split(key)
    return key, search.run(target, run_key, position)


@light_jit
def _collect(space: Space, position: jax.Array, steps: FitTrace, runs: Likelihood) -> FitResult:
    # Averaging each series' runs before multiplying has far less variance than the other way.
    runs = jax.tree.map(lambda leaf: leaf.reshape(_NUM_FINAL_RUNS, -1), runs)
    each, variances = jax.vmap(_mean_of_runs, in_axes=1)(runs)
    total = each.total()
    failed, collapsed = total.status != Status.OK, total.collapsed
    status = jnp.where(steps.skipped.all(), Status.MODEL_NAN.value, Status.OK.value)
    return FitResult(
        params=space.params(position),
        log_likelihood=total.log_likelihood,
        log_likelihood_error=jnp.where(collapsed, jnp.inf, jnp.sqrt(jnp.sum(variances))),
        standard_errors=None,
        standard_error_noise=None,
        covariance=None,
        remaining_gain=None,
        trace=steps._replace(params=jax.vmap(space.numbers)(steps.params)),
        status=jnp.where(failed, total.status, status),
        failed_at=jnp.where(failed, total.failed_at, jnp.where(status, 0, -1)),
        collapsed_at=total.collapsed_at,
    )


def _mean_of_runs(runs: Likelihood) -> tuple[Likelihood, jax.Array]:
    """The log of the mean likelihood of one series, and its Monte Carlo variance."""
    log_mean, ess = summarise(runs.log_likelihood)
    variance = jnp.maximum(_NUM_FINAL_RUNS / ess - 1, 0) / (_NUM_FINAL_RUNS - 1)
    # One run that lost all its particles is a legal zero in the mean.
    worst, failed = take(runs, jnp.argmax(jnp.isnan(runs.log_likelihood))), ~jnp.isfinite(log_mean)
    ending = jnp.where(failed, worst.status, 0), jnp.where(failed, worst.failed_at, -1)
    return Likelihood(log_mean, *ending, usual_collapse(runs.collapsed_at)), variance


@light_jit
def _with_errors(
    result: FitResult,
    space: Space,
    position: jax.Array,
    scales: jax.Array,
    curvature: Curvature,
) -> FitResult:
    slopes = scales * space.slopes(position)  # of the values, in the coordinates of the curvature
    errors = space.split(slopes * jnp.sqrt(jnp.diag(curvature.covariance)))
    zeros = jax.tree.map(lambda leaf: jnp.zeros(jnp.shape(leaf)), space.fixed_values)
    return replace(
        result,
        standard_errors=space.assemble(errors, zeros | space.blanks),
        standard_error_noise=curvature.noise,
        covariance=slopes[None] * curvature.covariance * slopes[:, None],
        remaining_gain=jnp.where(result.collapsed, jnp.nan, curvature.remaining_gain),
    )

"""Maximum likelihood: by gradient ascent, or by iterated filtering where no gradient will do."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from smcjax.core.annotations import Key, PyTree, Series
from smcjax.core.compiling import is_traced, light_jit
from smcjax.core.errors import RunWarning
from smcjax.core.inputs import as_key
from smcjax.core.keys import split
from smcjax.core.loop import Checkpoint, Progress
from smcjax.core.status import warn_if_failed
from smcjax.fitting.fit_result import Algorithm, FitResult, describe_doubt
from smcjax.fitting.information import NUM_SWEEPS, Curvature, measure_curvature
from smcjax.fitting.information_by_values import curvature_from_values, runs_a_sweep
from smcjax.fitting.maximum import find_maximum
from smcjax.fitting.one_search import NUM_FINAL_RUNS
from smcjax.fitting.pilot import after_first_look
from smcjax.fitting.problem import MANY_NUMBERS, Problem, pose_problem
from smcjax.parameters.arguments import Bounds
from smcjax.parameters.diagnosis import explained_at
from smcjax.parameters.panels import Panel, PanelModel
from smcjax.parameters.scales import describe_rounding
from smcjax.parameters.space import Space

# With no gradient, the cost of standard errors grows as the square of the count of free numbers.
_MANY_WITHOUT_GRADIENT = 10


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

    Outside `jit` and `vmap`, a pilot replaces a gradient that is too noisy, as that of a chaotic
    model is, and a search that has clearly stopped short runs again from where it ended.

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
            for a network, a panel of over 40 numbers, and iterated filtering that no pilot chose.
            With no gradient it takes 72 d (d + 1) filter runs for d free numbers.
        progress: Called with (filter runs done, runs in all); not inside `jit` or `vmap`.
        checkpoint: A store from which an interrupted search goes on.
        algorithm: "auto" is "gradient" unless no gradient is valid, as for a model that draws
            counts, or the pilot finds none that is steady, and then "iterated_filtering". An option
            of either one also chooses it. `result.algorithm` and `result.reason` say which and why.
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
    problem = pose_problem(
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
    space, asked = problem.target.models.space, _asked_for_errors(standard_errors, problem)
    problem = after_first_look(search_key, problem)
    one_search = problem.search.num_steps + NUM_FINAL_RUNS

    def stage(searches: int, problem: Problem, before: int, cost: int = 1) -> Progress | None:
        """That of a loop in, or after, the last of so many searches."""
        sweeps = NUM_SWEEPS * _sweep_cost(asked, problem)
        first, total = (searches - 1) * one_search + before, searches * one_search + sweeps
        return None if progress is None else lambda done, _: progress(first + cost * done, total)

    if_traced = _sweep_cost(asked, problem) > 0
    top = find_maximum(search_key, scale_key, problem, if_traced, stage, checkpoint)
    result, problem, rounding = top.result, top.problem, None
    if top.scales is not None:
        rounding = describe_rounding(space, top.position, top.scales)
    if cost := _sweep_cost(asked, problem):
        # The derivative of a discounted score is not the information.
        whole = replace(problem.target, sampler=problem.target.sampler.without("discount"))
        watch = stage(top.num_searches, problem, one_search, cost)
        assert top.scales is not None and top.at_bound is not None
        place = top.position, top.scales, top.at_bound
        measure = measure_curvature if problem.algorithm == "gradient" else curvature_from_values
        curvature = measure(curvature_key, whole, *place, watch)
        result = _with_errors(result, space, *place, curvature, top.is_noisy)
    if top.at_bound is not None and not is_traced(top.at_bound):
        labels = np.array(space.labels)[top.at_bound]
        result = replace(result, _at_bound=tuple(labels.tolist()))
    warn_if_failed(explained_at(result, problem.target.models, problem.target.start, y))
    if doubt := rounding or describe_doubt(result, top.doubt):
        warnings.warn(doubt, RunWarning, stacklevel=2)
    return result


def _asked_for_errors(asked: bool | Literal["auto"], problem: Problem) -> bool | None:
    """None leaves it to the search that runs."""
    space = problem.target.models.space
    if asked != "auto":
        return bool(asked)
    if problem.algorithm != "gradient":
        return False
    if (count := len(space.owners)) <= MANY_NUMBERS:
        return None
    if problem.is_network or space.per_unit:
        return False
    warnings.warn(
        f"The standard errors of {count} numbers will take {2 * NUM_SWEEPS * count:,} gradients "
        "after the search. Pass standard_errors=False to skip them, or True to be spared this.",
        stacklevel=3,
    )
    return None


def _sweep_cost(asked: bool | None, problem: Problem) -> int:
    """The runs in each sweep for the standard errors, and 0 if they are not to be measured."""
    count, has_gradient = len(problem.target.start), problem.algorithm == "gradient"
    measures = (has_gradient or count <= _MANY_WITHOUT_GRADIENT) if asked is None else asked
    if not measures:
        return 0
    return 2 * count if has_gradient else runs_a_sweep(count)


@light_jit
def _with_errors(
    result: FitResult,
    space: Space,
    position: jax.Array,
    scales: jax.Array,
    at_bound: jax.Array,
    curvature: Curvature,
    is_noisy: bool,
) -> FitResult:
    curvature = jax.tree.map(lambda part: jnp.where(is_noisy, jnp.nan, part), curvature)
    # Those of the values, in the coordinates of the curvature.
    slopes = jnp.where(at_bound, jnp.nan, scales * space.slopes(position))
    errors = space.split(slopes * jnp.sqrt(jnp.diag(curvature.covariance)))
    zeros = jax.tree.map(lambda leaf: jnp.zeros(jnp.shape(leaf)), space.fixed_values)
    return replace(
        result,
        standard_errors=space.assemble(errors, zeros | space.blanks),
        standard_error_noise=curvature.noise,
        covariance=slopes[None] * curvature.covariance * slopes[:, None],
        remaining_gain=jnp.where(result.collapsed, jnp.nan, curvature.remaining_gain),
    )

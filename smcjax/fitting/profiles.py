"""Profile likelihood: the best fit at each of many values of one parameter."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from numpy import typing as npt

from smcjax.core.annotations import Key, PyTree, Series
from smcjax.core.compiling import is_traced
from smcjax.core.errors import CollapseWarning
from smcjax.core.inputs import as_key, concrete
from smcjax.core.keys import split
from smcjax.core.loop import Checkpoint, Progress, half_of
from smcjax.core.pytrees import take
from smcjax.core.status import warn_if_failed
from smcjax.fitting import pilot
from smcjax.fitting.fit_result import FitResult
from smcjax.fitting.maximum import FEWEST_STEPS_TO_REPEAT, find_maximum
from smcjax.fitting.one_search import search_once
from smcjax.fitting.problem import Problem, pose_problem
from smcjax.fitting.profile_curve import FEWEST_VALUES
from smcjax.fitting.profile_result import ProfileResult
from smcjax.parallel import batch
from smcjax.parameters.panels import Panel, PanelModel
from smcjax.parameters.scales import first_probes

# A start that is this far below the best fit may leave the others short of their maxima.
_POOR_START = 50.0


def profile_likelihood(
    key: Key,
    build_model: Callable[..., PanelModel],
    params: PyTree,
    y: Series | Panel,
    num_particles: int,
    name: str,
    values: npt.ArrayLike,
    *,
    num_steps: int = 100,
    fits_at_once: int | None = None,
    progress: Progress | None = None,
    checkpoint: Checkpoint | None = None,
    **options: PyTree,
) -> ProfileResult:
    """Hold one parameter at each of the values, and maximise the likelihood over the others.

    All the fits run as one `batch`. The result's `interval()` is the set of values whose profile
    is near its top, widened for the Monte Carlo error of the fits. Outside `jit` and `vmap`, a
    gradient that proves too noisy is replaced as in `fit`, and a very poor start by an estimate.
    The batch then runs again.

    Args:
        key, build_model, params, y, num_particles: As for `fit`. Every fit starts at `params`,
            which is best an estimate.
        name: The parameter to hold, or one of its elements, as "slopes[2]".
        values: At least 6 different ones, and better 15, that reach past both ends of the
            interval. Repeating a value gives it another, independent fit.
        num_steps: The steps of each fit.
        fits_at_once: The `chunk_size` of `batch`.
        progress, checkpoint: As for `batch`.
        **options: Those of `fit`, such as `bounds`, `fixed` and `algorithm`.

    >>> from smcjax.models import local_level
    >>> profile = profile_likelihood(
    ...     jax.random.key(0), lambda params: local_level(0.01, params["noise"], 0.0, 1.0),
    ...     {"noise": 4.0}, [2.0, -2.0] * 10, 200, "noise", np.geomspace(1.5, 12, 12),
    ...     bounds={"noise": (0, None)}, num_steps=1)
    >>> [round(end, 1) for end in profile.interval(0.95)]
    [2.4, 8.4]
    """
    problem = pose_problem(
        "profile_likelihood", build_model, params, y, num_particles, num_steps=num_steps, **options
    )
    space = problem.target.models.space
    if name not in (labels := space.labels):
        raise ValueError(
            f"name must be a free parameter or one of its elements, of {', '.join(labels[:20])}; "
            f"got {name!r}."
        )
    coordinate, grid = labels.index(name), jnp.asarray(np.asarray(values, float), float)
    transform = take(space.transform, coordinate)
    known = concrete(transform[:2])
    require_grid(name, np.asarray(values, float), *((-np.inf, np.inf) if known is None else known))
    members = jax.random.split(as_key(key), len(grid)), grid

    def fit_all(problem: Problem, progress: Progress | None, store: Checkpoint | None) -> FitResult:
        with warnings.catch_warnings():
            # Far out in the tails the model does not fit, and its filter may well collapse.
            warnings.simplefilter("ignore", CollapseWarning)
            fit_at = Partial(_fit_at, problem, coordinate)
            return batch(fit_at, members, fits_at_once, progress=progress, checkpoint=store)

    fits = fit_all(problem, progress, checkpoint)
    if not is_traced(fits) and (better := _reconsidered(as_key(key), problem, fits)) is not None:
        fits = fit_all(better, half_of(progress, 1), None)
    errors = _sizes(fits.log_likelihood_error)
    result = ProfileResult(grid, replace(fits, log_likelihood_error=errors), transform, name)
    warn_if_failed(result)
    return result


def _fit_at(problem: Problem, coordinate: int, member: tuple[Key, jax.Array]) -> FitResult:
    """A negative error marks a gradient that may be too noisy, in the layout that is stored."""
    (key, value), models = member, problem.target.models
    space = models.space.holding(coordinate, value)
    held = replace(problem.target, models=replace(models, space=space))
    result, position, _, gradient_sizes = search_once(key, replace(problem, target=held))
    if gradient_sizes is None:
        return result
    is_steady = jnp.all(gradient_sizes * first_probes(space, position).scale < pilot.TOO_NOISY)
    is_steady &= jnp.mean(result.trace.skipped, dtype=float) < 1 / 4
    error = result.log_likelihood_error
    return replace(result, log_likelihood_error=jnp.where(is_steady, error, -error))


def _sizes(errors: jax.Array) -> jax.Array:
    return jnp.abs(errors) if is_traced(errors) else jax.device_put(np.abs(errors))


def _reconsidered(key: Key, problem: Problem, fits: FitResult) -> Problem | None:
    """The search and the start with which to fit again, if these fits cannot be trusted."""
    fits = jax.device_get(fits)
    heights = np.where(np.isfinite(fits.log_likelihood), fits.log_likelihood, -np.inf)
    if heights[best := heights.argmax()] == -np.inf or problem.is_network:
        return None
    path = fits.trace.log_likelihood[best]
    is_poor = path[-1] - path[0] > _POOR_START and len(path) >= FEWEST_STEPS_TO_REPEAT
    is_suspect = np.signbit(fits.log_likelihood_error).any()
    if not (is_poor or (is_suspect and pilot.can_pilot(key, problem))):
        return None
    pilot_key, search_key, survey_key = split(split(key, 3)[2], 3)
    params = jax.tree.map(lambda leaf: leaf[best], fits).params
    again = pilot.after_batch(pilot_key, problem, params)
    if not (is_poor or again.is_piloted):
        return None
    top = find_maximum(search_key, survey_key, again)
    return top.problem.starting_at(top.position)


def require_grid(name: str, values: np.ndarray, low: float, high: float) -> None:
    """Refuse values through which no profile can be drawn."""
    if values.ndim != 1 or len(np.unique(values)) < FEWEST_VALUES:
        raise ValueError(
            f"values must be a list of at least {FEWEST_VALUES} different numbers, to fit a curve "
            f"through; got {values}."
        )
    if (outside := values[~((low < values) & (values < high))]).size:
        raise ValueError(
            f"values has {outside[0]}, which is not strictly inside the bounds of {name}, "
            f"({low}, {high})."
        )

"""Whether a gradient is steady enough to climb, and what to use if it is not.

The pathwise gradient of a chaotic model is unbiased, but its variance grows exponentially with the
length of the series. Its noise is measured as the change that it predicts over one scale of a
coordinate, beside the noise of the log likelihood itself. That ratio is near 1 in any units.
"""

import jax
import numpy as np

from smcjax.core.annotations import Key, PyTree
from smcjax.core.compiling import in_trace, is_traced
from smcjax.core.errors import RunWarning, warn_caller
from smcjax.core.keys import split
from smcjax.fitting.problem import MANY_NUMBERS, Problem
from smcjax.parameters.arguments import named_leaves
from smcjax.parameters.runs import run_with_score
from smcjax.parameters.scales import first_probes, on_host

# Above the first, a search ends about a third of a log unit short, and another is tried. Above the
# second its result is not to be trusted. Above the third it is not even begun.
TOO_NOISY, UNTRUSTED, _HOPELESS = 10.0, 30.0, 1000.0
_FIRST_RUNS, _RUNS = 2, 15


def can_pilot(key: Key, problem: Problem) -> bool:
    """Whether there is a gradient whose noise can be seen, on scales that have been measured."""
    is_small = problem.target.models.space.columns.shape[1] <= MANY_NUMBERS
    is_seen = not (is_traced((key, problem)) or in_trace())
    return problem.algorithm == "gradient" and is_small and is_seen


def after_first_look(key: Key, problem: Problem) -> Problem:
    """The problem, with another search if its gradient is hopeless at the start."""
    if not can_pilot(key, problem) or problem.estimator != "auto":
        return problem
    target, start = problem.target, problem.target.start
    guesses = first_probes(on_host(target.models.space), jax.device_get(start)).scale
    if gradient_noise(key, problem, start, guesses, _FIRST_RUNS) < _HOPELESS:
        return problem
    scales = problem.search.survey(key, target, start).scales
    if gradient_noise(key, problem, start, scales) < _HOPELESS:
        return problem
    return steadier(key, problem, start, scales) or problem


def after_batch(key: Key, problem: Problem, params: PyTree) -> Problem:
    """The problem from the best estimate of a batch of its fits, in which no pilot could look.

    If the gradient is too noisy there, the search is another, or else there is a warning.
    """
    space, estimates = on_host(problem.target.models.space), named_leaves(params)[0]
    values = space.join({name: np.asarray(estimates[name]) for name, _ in space.free_shapes})
    if np.isfinite(position := space.transform.position(jax.device_get(values))).all():
        problem = problem.starting_at(position)
    if not can_pilot(key, problem):
        return problem
    start = problem.target.start
    scales = problem.search.survey(key, problem.target, start).scales
    if (noise := gradient_noise(key, problem, start, scales)) < TOO_NOISY:
        return problem
    if (other := steadier(key, problem, start, scales)) is None and noise > UNTRUSTED:
        warn_caller(RunWarning(describe_noise(noise, problem)))
    return other or problem


def steadier(key: Key, problem: Problem, position: jax.Array, scales: jax.Array) -> Problem | None:
    """A search that suits this position better than the problem's gradient, if one is allowed."""
    fisher = problem.by_fishers_identity()
    if fisher is not None and gradient_noise(key, fisher, position, scales) < TOO_NOISY:
        return fisher
    return problem.by_iterated_filtering()


@np.errstate(all="ignore")
def gradient_noise(
    key: Key, problem: Problem, position: jax.Array, scales: jax.Array, count: int = _RUNS
) -> float:
    """That ratio, for the noisiest coordinate. It is 0 where the filter itself fails."""
    runs = []
    for _ in range(count):
        key, run_key = split(key)
        runs.append(jax.device_get(run_with_score(problem.target, run_key, position, None)))
    heights = np.array([run.log_likelihood.sum(dtype=float) for run, _ in runs])
    scores = np.array([score for _, score in runs], float)[np.isfinite(heights)]
    is_finite = np.isfinite(scores).all(axis=1)
    if len(scores) < 2:
        return 0.0
    if is_finite.mean() < 0.75:
        return np.inf
    spread = np.max(scores[is_finite].std(axis=0, ddof=1) * np.asarray(scales))
    return float(spread / max(heights[np.isfinite(heights)].std(ddof=1), 1.0))


def describe_noise(noise: float, problem: Problem) -> str:
    """The warning for a gradient that is too noisy, and that the caller's choice has kept."""
    size = "is often not finite, though the likelihood is"
    cause = "Check that the densities have finite derivatives, as log(0) and sqrt(0) do not. Or use"
    if np.isfinite(noise):
        size = f"is {noise:.2g} times as noisy as the likelihood"
        cause = "A chaotic model does that, as do very sharp observations. Use"
    fisher = ", or estimator='fisher' if the model has log_transition"
    return (
        f"The fit has not converged and has no standard errors, as its gradient {size}. {cause} "
        f"algorithm='iterated_filtering'{fisher * (problem.estimator != 'fisher')}."
    )

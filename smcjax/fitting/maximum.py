"""Searching until the maximum is reached: each search is checked, and repeated or replaced."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from smcjax.core.annotations import Key, PyTree
from smcjax.core.compiling import is_traced
from smcjax.core.keys import split
from smcjax.core.loop import Checkpoint, Progress
from smcjax.fitting import pilot
from smcjax.fitting.fit_result import (
    MAX_REMAINING_GAIN,
    FitResult,
    describe_climb,
    describe_shortfall,
)
from smcjax.fitting.one_search import Searched, search_once
from smcjax.fitting.problem import Problem
from smcjax.fitting.survey import Survey

# A caller who asks for fewer steps wants a quick look, and gets one search.
FEWEST_STEPS_TO_REPEAT = 40
_MOST_SEARCHES = 4
_TRIAL_RUNS, _MOST_TRIALS = 8, 4
_CLEAR = 3.0  # standard errors


class Maximum(NamedTuple):
    """The last search, and what is known of the place where it ended.

    `scales` and `at_bound` are as in a `Survey`, or None. `doubt` is the text of a warning, and
    `is_noisy` says that it is about the gradient.
    """

    result: FitResult
    position: jax.Array
    problem: Problem
    num_searches: int
    scales: jax.Array | None = None
    at_bound: jax.Array | None = None
    doubt: str | None = None
    is_noisy: bool = False


def find_maximum(
    key: Key,
    survey_key: Key,
    problem: Problem,
    needs_scales: bool = False,
    stage: Callable[[int, Problem, int], Progress | None] = lambda *_: None,
    checkpoint: Checkpoint | None = None,
) -> Maximum:
    """Under a trace there is one search. `stage(searches, problem, runs before)` gives a progress.

    Only the first search is stored in the checkpoint. The others follow from it and the keys.
    """
    for count in range(1, _MOST_SEARCHES + 1):
        store = checkpoint if count == 1 else None
        found = search_once(key, problem, functools.partial(stage, count, problem), store)
        top = Maximum(found.result, found.position, problem, count)
        is_hidden = is_traced(found.position) or problem.is_network
        if is_hidden and not needs_scales:
            return top
        around = problem.search.survey(survey_key, problem.target, found.position)
        top = top._replace(scales=around.scales, at_bound=around.at_bound)
        if is_hidden or not np.isfinite(found.result.log_likelihood):
            return top
        top, following = _checked(survey_key, top, found, around)
        if following is None:
            break
        problem, (key, survey_key) = following, split(split(key, 3)[2])
    return top


def _checked(
    key: Key, top: Maximum, found: Searched, around: Survey
) -> tuple[Maximum, Problem | None]:
    """The maximum with any doubt about it, and the search that may remove that."""
    problem, position = top.problem, np.asarray(top.position)
    if (noise := _noise_at_the_end(key, problem, found, around)) > pilot.TOO_NOISY:
        other = pilot.steadier(key, problem, top.position, around.scales)
        if noise > pilot.UNTRUSTED:
            top = top._replace(doubt=pilot.describe_noise(noise, problem), is_noisy=True)
        if other is not None:
            first = np.asarray(top.result.trace.log_likelihood)[0]
            has_sunk = float(top.result.log_likelihood) < first
            return top, other if has_sunk else other.starting_at(top.position)
        if top.is_noisy:
            return top, None

    def gain_of(j: int, shifts: jax.Array) -> tuple[np.ndarray, float, float]:
        place = np.where(np.arange(len(position)) == j, position + shifts, position)
        return place, *_gain_at(key, problem, found, place)

    top = top._replace(doubt=describe_climb(top.result))
    at_bound: PyTree = np.array(around.at_bound)
    place = position if top.doubt else None
    for j in np.argsort(-around.gains)[:_MOST_TRIALS]:
        if around.gains[j] > MAX_REMAINING_GAIN:
            higher, gain, error = gain_of(j, around.moves)
            if gain > MAX_REMAINING_GAIN + _CLEAR * error:
                top, place = top._replace(doubt=describe_shortfall(gain)), higher
                break
    for j in np.flatnonzero((around.to_bound != 0) & ~at_bound)[:_MOST_TRIALS]:
        _, gain, error = gain_of(j, around.to_bound)
        at_bound[j] = gain > _CLEAR * error
    top, search = top._replace(at_bound=at_bound), problem.search
    if place is None or not search.tunes_itself or search.num_steps < FEWEST_STEPS_TO_REPEAT:
        return top, None
    return top, problem.starting_at(place)  # type: ignore[arg-type]


def _noise_at_the_end(key: Key, problem: Problem, found: Searched, around: Survey) -> float:
    """The search's own gradients bound their noise, so a steady one takes no more runs."""
    if not pilot.can_pilot(key, problem):
        return 0.0
    if found.gradient_sizes is not None:
        is_steady = np.all(found.gradient_sizes * around.scales < pilot.TOO_NOISY / 2)
        if is_steady and np.asarray(found.result.trace.skipped).mean() < 1 / 4:
            return 0.0
    return pilot.gradient_noise(key, problem, found.position, around.scales)


@np.errstate(all="ignore")
def _gain_at(key: Key, problem: Problem, found: Searched, place: np.ndarray) -> tuple[float, float]:
    """How much higher the mean log likelihood is there than at the estimate, and the error."""
    here = np.asarray(found.heights, float).reshape(len(found.heights), -1).sum(axis=1)
    there = np.zeros(_TRIAL_RUNS)
    for i in range(_TRIAL_RUNS):
        key, run_key = split(key)
        run = problem.search.run(problem.target, run_key, jax.device_put(place))
        there[i] = np.asarray(run.log_likelihood, float).sum()
    here = here[np.isfinite(here)]
    if len(here) < 2:
        return np.nan, np.nan
    variance = max(here.var(ddof=1), there.var(ddof=1)) / len(there) + here.var(ddof=1) / len(here)
    rounding = np.finfo(place.dtype).eps * abs(here.mean())
    return there.mean() - here.mean(), variance**0.5 + rounding

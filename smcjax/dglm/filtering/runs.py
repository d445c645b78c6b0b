"""The forward filter's programs.

Few series need a revisit, which is slow to compile. So a call on known values first runs a program
without one, and the program with it only if a step was strained.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from smcjax.core.annotations import PyTree
from smcjax.core.compiling import in_trace, is_traced, jit_with, older_emitters
from smcjax.core.platforms import if_wanted
from smcjax.dglm.families.base import Family
from smcjax.dglm.families.tilted import tilt
from smcjax.dglm.filtering.centring import Centred, array_module
from smcjax.dglm.filtering.doubts import (
    WORTH_REVISITING,
    Move,
    conjugate_strain,
    fit_of,
    lasting_strain,
    stays_vague,
    strain,
)
from smcjax.dglm.filtering.memory import (
    ONLINE_REACH,
    SERIES_REACH,
    careful_step,
    has_revisited,
    move_of,
    packed,
    remember,
    strain_of,
    unpacked,
    with_memory,
)
from smcjax.dglm.filtering.passes import Sites
from smcjax.dglm.filtering.revisiting import Terms
from smcjax.dglm.filtering.series import over_series
from smcjax.dglm.filtering.step import (
    ForwardInfo,
    ForwardState,
    Step,
    as_evidence,
    first_state,
    take_step,
    tallied,
)
from smcjax.dglm.filtering.update import (
    Method,
    has_log_link,
    is_gaussian,
    joint_root,
    match_site,
)
from smcjax.linalg import Array

Split = tuple[Array, Array]  # y as JAX holds it, and what that rounds away


def run_series(centred: Centred, moments: Method, y: Split) -> tuple[tuple, Array | None]:
    """The fields of a `ForwardResult` but for its data, and the strain left at each step."""
    revisits = _revisits(centred, moments)
    if revisits and (is_traced((centred, y)) or in_trace()):
        return _run_traced(centred, y)[:2]
    fields, strains = _with_strains(centred, moments, *_run(centred, moments, y))
    if revisits and np.any(np.asarray(strains) > WORTH_REVISITING):
        return _run_careful(centred, y)[:2]
    return fields, strains


class Verdict(NamedTuple):
    """What the host has to know of an online step."""

    failure: int  # the status, if this very step failed
    strain: float


def step_online(
    centred: Centred, moments: Method, state: ForwardState, y: Array
) -> tuple[ForwardState, ForwardInfo, Verdict | None]:
    """One step on a stacked `Split`, with its verdict unless that is traced."""
    if state.memory is None or moments != "auto":
        later, info, verdict = _step(centred, moments, state, y)
    elif in_trace() or has_revisited(state) is not False:
        later, info, verdict = _step_careful(centred, state, y)
    else:
        later, info, verdict = _step(centred, moments, state, y)
        if isinstance(verdict, jax.core.Tracer) or np.asarray(verdict)[1] > WORTH_REVISITING:
            later, info, verdict = _step_careful(centred, state, y)
    if isinstance(verdict, jax.core.Tracer):
        return later, info, None
    failure, error = np.asarray(verdict).tolist()
    return later, info, Verdict(int(failure), error)


@functools.partial(jax.jit, static_argnames="moments")
def first_online(centred: Centred, moments: Method) -> ForwardState:
    """The state of the online filter before any data."""
    state = first_state(centred)
    return packed(with_memory(state, ONLINE_REACH)) if _revisits(centred, moments) else state


def _revisits(centred: Centred, moments: Method) -> bool:
    return moments == "auto" and not is_gaussian(centred.model.family)


def _quickly_compiled(*static_argnums: int) -> Callable[[Callable], Callable]:
    return functools.partial(jit_with, older_emitters, static_argnums=static_argnums)


@functools.partial(jax.jit, static_argnames="moments")
def _step(centred: Centred, moments: Method, state: ForwardState, y: jax.Array) -> tuple:
    state = unpacked(state)
    step, error = take_step(centred, moments, state, (y[0], y[1])), jnp.zeros(())
    if not is_gaussian(centred.model.family):
        move = move_of(state, step)
        error = strain_of(centred, moments, state, y[0], move)
        if state.memory is not None:
            step = remember(centred, step, y[0], move, ONLINE_REACH)
    return _handed_out(centred, step, error)


@_quickly_compiled()
def _step_careful(centred: Centred, state: ForwardState, y: jax.Array) -> tuple:
    outcome = careful_step(
        centred, unpacked(state), (y[0], y[1]), ONLINE_REACH, forgets=True, is_patient=True
    )
    return _handed_out(centred, *outcome)


def _handed_out(centred: Centred, step: Step, error: jax.Array) -> tuple:
    state, info = tallied(centred, step)[:2]
    failure = jnp.where(step.state.tally.ok, state.status, 0).astype(error.dtype)
    return packed(state), info, jnp.stack([failure, error])


def _plain(centred: Centred, moments: Method, y: Split) -> tuple[tuple, PyTree]:
    """The fields, and what `_with_strains` needs beside them."""
    family, first = centred.model.family, first_state(centred)

    def advance(state: ForwardState, y: tuple) -> tuple[ForwardState, tuple]:
        step = tallied(centred, take_step(centred, moments, state, y))
        return step.state, _record(step)

    def advance_watched(carry: tuple, y: tuple) -> tuple[tuple, tuple]:
        step = tallied(centred, take_step(centred, moments, carry[0], y))
        move = move_of(carry[0], step)._replace(drift=carry[1])
        return (step.state, move.next_drift(lax.stop_gradient(step.passed_on))), (
            _record(step),
            jnp.stack(move[1:]),
        )

    if is_gaussian(family):
        return _fields(centred, *over_series(advance, centred, first, y)), None
    (last, _), (records, watched) = lax.scan(advance_watched, (first, jnp.zeros(())), y)
    fields = _fields(centred, last, records)
    inputs = family.at(slice(0, len(watched))), y[0], Move(records[0].predictor, *watched.T)
    family, series, move = lax.stop_gradient(inputs)
    if has_log_link(family):
        return fields, (watched, fit_of(family, series, move.predictor))
    return fields, strain(family, series, move)


_run_gaussian = jax.jit(_plain, static_argnums=1)
_run_in_turn = _quickly_compiled(1)(_plain)


def _run(centred: Centred, moments: Method, y: Split) -> tuple[tuple, PyTree]:
    run = _run_gaussian if is_gaussian(centred.model.family) else _run_in_turn
    return run(centred, moments, y)


def _with_strains(centred: Centred, moments: Method, fields: tuple, found: PyTree) -> tuple:
    """A conjugate update's strain is plain arithmetic, which NumPy does with nothing to compile."""
    if found is None or not has_log_link(centred.model.family):
        return fields, found
    xp, size = array_module(found), centred.model.num_states
    (watched, fit), predictor = jax.tree.map(xp.asarray, (found, tuple(fields[4])))
    with np.errstate(all="ignore"):
        strains = conjugate_strain(Move(predictor, *watched.T), fit, size, moments)
        if moments != "auto":
            return fields, strains
        is_bound = stays_vague(predictor)
        lasting = lasting_strain(strains, predictor, fit, xp.cumsum(is_bound.astype(int)) > 0)
    # Too few observations follow the last ones to make anything good.
    is_last = xp.cumsum((predictor[2] != predictor[0])[::-1].astype(int))[::-1] <= size
    return fields, xp.where(is_last & is_bound, xp.maximum(strains, lasting), lasting)


def _careful(centred: Centred, y: Split) -> tuple:
    """The fields, the strains, the last sites, and the latest step that revisited."""
    length = len(y[0])
    reach = min(length, SERIES_REACH)

    def advance(state: ForwardState, y: tuple) -> tuple[ForwardState, tuple]:
        step, error = careful_step(
            centred, state, y, reach, forgets=reach < length, is_patient=False
        )
        step = tallied(centred, step)
        return step.state, (_record(step), error)

    last, (records, errors) = lax.scan(advance, with_memory(first_state(centred), length), y)
    assert last.memory is not None
    terms = Terms(*last.memory.rows.T[2:])
    sites = Sites(terms.precision, terms.slope_at(centred.model.system(slice(0, length)).offset))
    fields = _fields(centred, last, (records[0], sites, *records[2:]))
    return fields, errors, terms, last.memory.revisited_at.astype(float)


_run_careful = _quickly_compiled()(_careful)


@jax.custom_jvp
def _either(centred: Centred, y: Split) -> tuple:
    fields, strains = _with_strains(centred, "auto", *_plain(centred, "auto", y))
    plain = fields, strains, Terms(*jnp.ones((len(Terms._fields), len(strains)))), -jnp.ones(())
    return if_wanted(jnp.any(strains > WORTH_REVISITING), lambda _: _careful(centred, y), plain)


@_either.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """Settled sites leave the likelihood stationary, so its derivative may hold them fixed."""
    outcome = _either(*primals)
    given = lax.stop_gradient(outcome[2:])
    changes = jax.jvp(lambda *inputs: _run_with(*inputs, *given), primals, tangents)[1]
    return outcome, (changes, *jax.tree.map(jnp.zeros_like, outcome[1:]))


_run_traced = jax.jit(_either)


def _run_with(centred: Centred, y: Split, terms: Terms, revisited_at: jax.Array) -> tuple:
    """The fields of a run that is given its sites up to the step `revisited_at`."""

    def advance(state: ForwardState, row: tuple) -> tuple[ForwardState, tuple]:
        (y, term), is_given = row, state.seen.astype(float) <= revisited_at

        def match_tilted(family: Family, *given: jax.Array) -> tuple:
            y, base, f, q = given
            law = jnp.where(is_given, term.f, base + f), jnp.where(is_given, term.q, q)
            ratio, kept, precision, log_predictive = tilt(family, y, *law)
            scaled = log_predictive + term.log_integral(base + f, q) - term.log_integral(*term[4:])
            return (
                jnp.where(is_given, term.precision, precision),
                jnp.where(is_given, term.slope_at(base), ratio / kept + precision * f),
                jnp.where(is_given, scaled, log_predictive),
            )

        def match(family: Family, *given: jax.Array) -> tuple:
            if not has_log_link(family):
                return match_tilted(family, *given)
            conjugate = functools.partial(match_site, family, moments="auto")
            return lax.cond(
                revisited_at >= 0, functools.partial(match_tilted, family), conjugate, *given
            )

        step = tallied(centred, take_step(centred, match, state, y))
        return step.state, _record(step)

    return _fields(centred, *lax.scan(advance, first_state(centred), (y, terms)))


def _record(step: Step) -> tuple:
    belief = step.state.belief
    mean = step.state.shear.undo(belief.state_mean, step.state.origin)
    return step.info, step.sites, mean, belief.response, belief.covariance


def _fields(centred: Centred, last: ForwardState, records: tuple) -> tuple:
    (increments, predictor), sites, means, *parts = records
    is_past_failure = ~last.tally.ok & (jnp.arange(len(means), dtype=jnp.int32) > last.failed_at)
    return (
        last.log_likelihood,
        jnp.where(is_past_failure, 0.0, increments),
        means,
        centred.shear.undo_root(joint_root(*parts)),
        predictor,
        last.status,
        last.failed_at,
        as_evidence(centred, sites, last),
    )

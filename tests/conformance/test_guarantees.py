"""Table 1: every public method against every guarantee. Each test is a column."""

import functools
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cells import (
    HOLDS,
    KEY,
    Refused,
    answers_to,
    are_same,
    assert_exact,
    assert_readings,
    assert_refused,
    assert_runs,
    estimate,
    expecting,
    heard,
    in_batch,
    members,
    of_member,
    table,
    unstacked,
)
from method_rows import METHODS
from shared_problem import FAR, LENGTH, ROW

import smcjax

# Its square overflows float32, so every density of it is zero.
IMPOSSIBLE = {ROW: 1e30}
column = functools.partial(table, METHODS)


def never(method):
    return False


def always(method):
    return True


@column("exact_answer")
def test_exact_answer(method, verdict):
    assert_exact(method, method.problem)


@pytest.mark.parametrize("unit", [1e-10, 1e10])
@column("units")
def test_units(method, verdict, unit):
    assert_exact(method, method.problem.but(unit=unit))


@column("far_origin", never)
def test_far_origin(method, verdict):
    with expecting(verdict):
        assert_exact(method, method.problem.but(origin=FAR))


@column("coarse_float32", never)
def test_a_model_without_recentred_is_warned_that_float32_is_too_coarse(method, verdict):
    kind = "no_origin" if method.problem.kind == "walk" else method.problem.kind
    problem = method.problem.but(kind=kind, origin=FAR)
    # These data lose nothing in float32, so that only the model's steps can give a warning.
    problem = problem.but(given_y=problem.y.astype(np.float32))
    with warnings.catch_warnings(action="ignore"), pytest.raises(smcjax.RunWarning):
        # As an error, a warning that comes before the run spares compiling it.
        warnings.filterwarnings("error", "float32 cannot hold.*float64", smcjax.RunWarning)
        method.run(KEY, problem)


@column("missing_rows")
def test_missing_rows(method, verdict):
    assert_exact(method, method.problem.with_rows(dict.fromkeys((0, ROW, LENGTH - 1), np.nan)))


@column("impossible_row")
def test_an_impossible_row_has_a_status(method, verdict):
    def call():
        return method.run(KEY, method.problem.with_rows(IMPOSSIBLE))

    step = 0 if method.call.startswith("importance") else ROW
    if isinstance(verdict, Refused):
        with pytest.raises(smcjax.RunError, match=f"failed at step {step}: {verdict.cause}"):
            call()
        return
    result, said = heard(call)
    cause = f"failed at step {step}" if verdict == HOLDS else verdict.cause
    if hasattr(result, "status"):
        assert np.all(result.status == smcjax.Status.ZERO_WEIGHTS)
        assert all(re.search(cause, f"failed at step {t}") for t in np.ravel(result.failed_at))
        with pytest.raises(smcjax.RunError, match=cause):
            result.check()
    assert method.is_online or any(re.search(cause, str(w)) for w in said), said
    for name, value in method.read(result).items():
        assert not name.startswith("log_") or value == -np.inf


@column("collapse")
def test_a_collapse_is_reported(method, verdict):
    result, said = heard(lambda: method.run(KEY, method.problem.but(sharp_row=ROW)))
    if isinstance(result, smcjax.ImportanceResult):
        assert not result.reliable and "cannot be trusted" in str(said)
        return
    cause = f"at step {ROW}" if verdict == HOLDS else verdict.cause
    if hasattr(result, "status"):
        assert not np.any(result.status)
        assert {f"at step {step}" for step in np.ravel(result.collapsed_at)} == {cause}
    collapses = [str(w) for w in said if isinstance(w, smcjax.CollapseWarning)]
    assert method.is_online or any(cause in text for text in collapses), said


@column("jit_vmap_batch", never)
def test_jit_vmap_and_batch_agree(method, verdict):
    """Rounding may change which particles are resampled, so runs agree as independent ones do."""
    ways = [in_batch(method)]
    if method.name in ("particle_filter", "models.kalman_filter"):  # each way compiles anew
        call, inputs = of_member(method), members(method)
        ways.append(unstacked(method, jax.vmap(call.__wrapped__)(inputs)))
        ways.append(list(map(call, unstacked(method, inputs))))
    for results in ways:
        assert_readings(list(map(method.read, results)), method.batched)


@column("failed_member", never)
def test_a_failed_member_stays_alone(method, verdict):
    first, failed, *others = in_batch(method, method.batched.with_rows(IMPOSSIBLE))
    healthy = in_batch(method)
    assert are_same([first, *others], healthy[:1] + healthy[2:])
    if hasattr(failed, "status"):
        assert np.all(failed.status == smcjax.Status.ZERO_WEIGHTS)
    else:
        assert not all(np.isfinite(estimate(x)).all() for x in method.read(failed).values())


class _Offers:
    """Keeps the last state before the end that it is offered, and hands it back on the host."""

    saved = None

    def load(self, template):
        return self.saved

    def save(self, done, total, state):
        if done < total:
            self.saved = done, jax.device_get(jax.tree.map(jnp.copy, state))


@column("progress", never)
def test_progress(method, verdict):
    reports = []

    def call():
        return method.run(KEY, method.problem, progress=lambda *report: reports.append(report))

    if verdict != HOLDS:
        assert_refused(call, verdict.cause, method)
        return
    readings = [method.read(call()), method.read(method.run(KEY, method.problem))]
    done, totals = np.transpose(reports)
    assert len(done) > 1 and np.all(np.diff(done) >= 0) and np.all(totals == done[-1])
    for name in readings[0]:
        np.testing.assert_allclose(*(estimate(row[name]) for row in readings), rtol=1e-4)


@column("resuming", never)
def test_resuming(method, verdict):
    store, first, second = _Offers(), [], []
    if verdict != HOLDS:
        call = functools.partial(method.run, KEY, method.problem, checkpoint=store)
        assert_refused(call, verdict.cause, method)
        return
    whole = method.run(KEY, method.problem, checkpoint=store, progress=lambda n, _: first.append(n))
    again = method.run(
        KEY, method.problem, checkpoint=store, progress=lambda n, _: second.append(n)
    )
    assert second[0] > first[0], "it began again"
    assert are_same(again, whole)


def _slope(method, problem_at):
    """The method's first estimate by name, and its derivative at 0 as a function of the key."""
    names = []

    def value(change, key):
        name, reading = next(iter(method.read(method.run(key, problem_at(change))).items()))
        names.append(name)
        return jnp.ravel(estimate(reading, jnp))[0]

    return names, functools.partial(jax.grad(value), 0.0)


@column("gradient", never)
def test_a_gradient_is_right_or_refused(method, verdict):
    """It is taken in the mean of the first state, which reaches later ones only by resampling."""
    problem = method.problem.but(given_y=method.problem.y)
    names, slope = _slope(method, lambda start: problem.but(origin=start - 1))
    if verdict != HOLDS:
        assert_refused(lambda: jax.eval_shape(slope, KEY), verdict.cause, method)
        return
    slopes = list(map(jax.jit(slope), jax.random.split(KEY, 8 * method.repeats)))
    low, high = (np.ravel(getattr(answers_to(problem, x), names[0]))[0] for x in (-1.001, -0.999))
    assert_runs(slopes, (high - low) / 2e-3, within=0.3, slack=1e-3)


@column("discrete_gradient", never)
def test_a_gradient_through_counts_is_refused(method, verdict):
    problem = method.problem.but(kind="compartments", given_y=method.problem.y)
    # The unit moves both the parameters and their prior.
    _, slope = _slope(method, lambda change: problem.but(unit=1 + change))
    cause = "discrete draw" if verdict == HOLDS else f"{verdict.cause}|log_transition"
    assert_refused(lambda: jax.eval_shape(slope, KEY), cause)


@functools.cache
def _compilations():
    events = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, **about: events.append(about) if "backend_compile" in event else None
    )
    jax.jit(lambda: 0)()
    assert events, "this version of JAX reports its compilations by another name"
    return events


@column("no_compiling")
def test_new_values_compile_nothing(method, verdict):
    first, second, *_ = method.random_keys()
    method.run(first, method.problem)
    before = len(_compilations())
    method.run(second, method.problem.with_rows({2: 5.2}).but(unit=3.0, origin=7.0, noise=0.6))
    assert _compilations()[before:] == []


@column("unknown_option", always)
def test_an_unknown_option_is_refused_by_the_name_of_the_call(method, verdict):
    assert_refused(lambda: method.run(KEY, method.problem, colour="red"), "colour", method)

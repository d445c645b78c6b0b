"""Table 2: every public method against every kind of model and sampler."""

import functools

import jax
import numpy as np
import pytest
from cells import (
    KINDS,
    WRAPPERS,
    Refused,
    Warned,
    assert_exact,
    assert_refused,
    estimate,
    table,
)
from method_rows import CONTROL, METHODS
from shared_problem import FAR

import smcjax

SAMPLERS = {
    "sqmc": {"sampler": smcjax.sqmc},
    "rejection_control": {"sampler": smcjax.rejection_control, **CONTROL},
}
# A method that makes use of a proposal or a look-ahead draws otherwise when that is changed.
RESHAPED = {"guided": {"pull": 0.2}, "auxiliary": {"blur": 1.5}}


@table(METHODS, list(KINDS), lambda method: False)
def test_a_kind_holds_or_is_refused(method, column, verdict):
    problem, options = _problem(method, column), SAMPLERS.get(column, {})
    key = method.keys()[0]
    if isinstance(verdict, Refused):
        named = method if column in SAMPLERS else None
        assert_refused(lambda: method.run(key, problem, **options), verdict.cause, named)
    elif isinstance(verdict, Warned):
        with pytest.warns(UserWarning, match=verdict.cause):
            jax.eval_shape(lambda key: method.run(key, problem), key)
    elif column in (*WRAPPERS, "equinox"):
        first = _exact_when_dressed(method)
        if column in WRAPPERS and method.call != "simulate":
            other = method.read(method.run(key, method.dressed.but(**RESHAPED[column])))
            assert not _are_equal(first, other), f"{column} was ignored"
    else:
        first, *_ = assert_exact(method, problem, **options)
        if column in SAMPLERS:
            assert not _are_equal(first, method.read(method.run(key, problem))), "it was ignored"
        if column == "panel":
            assert_exact(method, problem.but(origin=FAR))


def _problem(method, column):
    if column in WRAPPERS:
        return method.problem.but(wrappers=(column,))
    if column in (*SAMPLERS, "panel"):
        return method.problem.but(is_panel=column == "panel")
    return method.problem.but(kind=column)


@functools.cache
def _exact_when_dressed(method):
    return assert_exact(method, method.dressed)[0]


def _are_equal(ours, theirs):
    return all(np.array_equal(estimate(ours[name]), estimate(theirs[name])) for name in ours)

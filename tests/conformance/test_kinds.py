"""Table 2: every public method against every kind of model and sampler."""

import jax
from calls import CONTROL
from cells import (
    KINDS,
    WRAPPERS,
    Refused,
    Traced,
    Warned,
    are_same,
    assert_exact,
    assert_readings,
    assert_refused,
    expecting,
    in_batch,
    table,
)
from method_rows import METHODS
from shared_problem import FAR

import smcjax

SAMPLERS = {
    "sqmc": {"sampler": smcjax.sqmc},
    "rejection_control": {"sampler": smcjax.rejection_control, "pilot": True, **CONTROL},
}
# A method that makes use of a proposal or a look-ahead draws otherwise when that is changed.
RESHAPED = {"guided": {"pull": 0.2}, "auxiliary": {"blur": 1.5}}


@table(METHODS, list(KINDS), lambda method: False)
def test_a_kind_holds_or_is_refused(method, column, verdict):
    problem, options = _problem(method, column), SAMPLERS.get(column, {})
    key = method.random_keys()[0]
    if isinstance(verdict, Refused):
        named = method if column in SAMPLERS else None
        assert_refused(lambda: method.run(key, problem, **options), verdict.cause, named)
    elif isinstance(verdict, Traced | Warned):
        with expecting(verdict):
            jax.eval_shape(lambda key: method.run(key, problem), key)
    elif column in (*WRAPPERS, "equinox"):
        results = in_batch(method)
        assert_readings(list(map(method.read, results)), method.batched)
        if column in WRAPPERS and method.call != "simulate":
            reshaped = in_batch(method, method.batched.but(**RESHAPED[column]))
            assert not are_same(results[1], reshaped[1]), f"{column} was ignored"
    elif column == "panel":
        with expecting(method.cell("far_origin")):
            assert_exact(method, problem.but(origin=FAR))
    else:
        first, *_ = assert_exact(method, problem, **options)
        if column in SAMPLERS:
            assert not are_same(first, method.read(method.run(key, problem))), "it was ignored"


def _problem(method, column):
    if column in WRAPPERS:
        return method.problem.but(wrappers=(column,))
    if column in (*SAMPLERS, "panel"):
        return method.problem.but(is_panel=column == "panel")
    return method.problem.but(kind=column)

"""The judge and the limits of the search, on faults that are planted."""

import warnings
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from summary import broken_limits, report
from verdicts import BOUND, ESTIMATED, MISS_CHANCE, Claim, Outcome, Trial, Verdict, judge

import smcjax
from smcjax.models import local_level

COLLAPSE, ROUNDING = "The weights collapsed at step 3.", "Enable float64."
NO_DENSITY = "The model returned NaN. Cause: the transition has no density."


def outcome(found, error=0.1, warning=None, status=0, freedom=ESTIMATED, **features):
    def run():
        if warning:
            warnings.warn(warning, smcjax.RunWarning, stacklevel=1)
        return SimpleNamespace(status=status), [Claim("x", found, 0.0, error, 1.0, freedom)]

    return judge(Trial("planted", {"particles": 100} | features, run)).outcome


@pytest.mark.parametrize(
    ("planted", "expected"),
    [
        ({"found": 0.3}, Outcome.RIGHT),
        ({"found": 0.33}, Outcome.MISS),
        ({"found": 0.11, "freedom": BOUND}, Outcome.MISS),
        ({"found": 0.9}, Outcome.MISS),
        ({"found": [0.0, -1.1]}, Outcome.GROSS),
        ({"found": 1.1, "error": 0.0}, Outcome.GROSS),
        ({"found": 1.1, "error": np.nan}, Outcome.GROSS),
        ({"found": np.nan}, Outcome.GROSS),
        ({"found": -np.inf, "error": np.inf}, Outcome.GROSS),
        ({"found": 0.2, "warning": COLLAPSE}, Outcome.FALSE_ALARM),
        ({"found": 0.2, "error": np.inf, "warning": COLLAPSE}, Outcome.FALSE_ALARM),
        ({"found": 0.6, "error": np.inf, "warning": COLLAPSE}, Outcome.WARNED),
        ({"found": 5.0, "warning": COLLAPSE}, Outcome.WARNED),
        ({"found": 5.0, "warning": ROUNDING}, Outcome.FALSE_CAUSE),
        ({"found": 5.0, "warning": ROUNDING, "origin": 3e6}, Outcome.WARNED),
        ({"found": -np.inf, "status": smcjax.Status.ZERO_WEIGHTS}, Outcome.WARNED),
        ({"found": np.nan, "status": smcjax.Status.MODEL_NAN}, Outcome.FALSE_CAUSE),
        ({"found": np.nan, "warning": NO_DENSITY}, Outcome.FALSE_CAUSE),
        ({"found": np.nan, "warning": NO_DENSITY, "noiseless": True}, Outcome.WARNED),
    ],
)
def test_each_planted_answer_gets_its_class(planted, expected):
    assert outcome(**planted) == expected


def test_only_an_error_that_the_library_raises_is_a_refusal():
    def judged(run):
        return judge(Trial("planted", {}, run)).outcome

    model = local_level(1.0, 1.0)
    refused = judged(lambda: smcjax.particle_filter(jax.random.key(0), model, [1.0], 0))
    assert refused == Outcome.FALSE_CAUSE
    assert judged(lambda: jnp.broadcast_shapes((2,), (3,))) == Outcome.CRASH
    assert judged(lambda: {}["y"]) == Outcome.CRASH


def simulated(understated, count=1500):
    """Verdicts on the means of 11 normal draws, three to a trial, with their estimated errors."""
    verdicts = []
    for draws in np.random.default_rng(0).normal(size=(count, ESTIMATED + 1, 3)):
        error = draws.std(axis=0, ddof=1) / np.sqrt(len(draws)) / understated
        claims = [Claim("mean", draws.mean(axis=0), 0.0, error, 10.0)]
        verdicts.append(judge(Trial("mean", {}, lambda claims=claims: (None, claims))))
    return verdicts


def test_honest_errors_miss_as_often_as_is_implied_and_understated_ones_break_the_limit():
    honest = simulated(understated=1)
    misses, implied = sum(v.outcome == Outcome.MISS for v in honest), MISS_CHANCE * len(honest)
    assert abs(misses - implied) < 3 * np.sqrt(implied)
    assert broken_limits(honest) == []
    assert "all methods" in broken_limits(simulated(understated=1.5, count=500))[0]


def test_each_limit_can_break():
    right = [Verdict("filter", Outcome.RIGHT, MISS_CHANCE, "")] * 950

    def broken(outcome, count=1, method="filter"):
        return " ".join(broken_limits([*right, *[Verdict(method, outcome, 0.0, "")] * count]))

    assert not broken(Outcome.FALSE_ALARM, 50) and "5.1%" in broken(Outcome.FALSE_ALARM, 51)
    assert not broken(Outcome.MISS) and "exact: 1 silent" in broken(Outcome.MISS, method="exact")
    for fault in (Outcome.GROSS, Outcome.CRASH, Outcome.FALSE_CAUSE):
        assert f"{fault}: 1" in broken(fault)
    assert "| `filter` | 950 | 950 | 0 | 0 | 0 | 0 | 0 | 0 | 0 | 9.5 |" in report(right, 1)

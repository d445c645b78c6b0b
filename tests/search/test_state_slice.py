"""A slice of the search's state-space problems, of one shape so that little is compiled."""

import pytest
from run import search, trials_of
from summary import broken_limits
from variation import USUAL

METHODS = {
    "linear": "kalman_filter|guided",
    "scalar": "^particle_filter$|standard_error",
    "markov": "smooth",
    "dynamic_glms": "forward_filter",
}
COMPILED_FOR = USUAL._asdict() | {"family": "poisson", "period": 1}


def has_the_shape(family, number):
    features = trials_of(family, number)[0].features
    return all(features.get(name, value) == value for name, value in COMPILED_FOR.items())


@pytest.mark.slow
def test_the_first_problems_of_each_family_break_no_limit():
    verdicts = []
    for family, methods in METHODS.items():
        verdicts += search(family, [n for n in range(80) if has_the_shape(family, n)], methods)
    assert len(verdicts) > 100
    assert broken_limits(verdicts) == []

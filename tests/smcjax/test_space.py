"""The map between positions and parameters, against float64 formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from smcjax import priors
from smcjax.parameters.space import Space
from smcjax.parameters.transforms import Transform

PLACES = np.array([-6.0, -0.7, 0.0, 1.3, 5.0], np.float32)


@jax.jit
def log_jacobians(transform, places):
    return jax.vmap(jax.value_and_grad(lambda z: transform.log_jacobian(z[None])))(places)


@pytest.mark.parametrize("scale", [1e-22, 1.0, 1e19])
@pytest.mark.parametrize(
    ("low", "start", "high"), [(0, 2, np.inf), (-np.inf, -2, 0), (1, 2, 5), (-1, 2, 5)]
)
def test_the_log_jacobian_and_its_gradient_hold_at_any_scale(scale, low, start, high):
    low, start, high = (scale * x for x in (low, start, high))
    transform = Space.of(start, bounds={"params": (low, high)})[0].transform
    centre, u = 0 if low < 0 < high else start, PLACES.astype(float)
    if np.isinf(high - low):
        sign = 1 if np.isinf(high) else -1
        exact = np.log(abs(start)) + sign * u, np.full(len(u), sign)
    else:
        share = special.expit(u + np.log((centre - low) / (high - centre)))
        exact = np.log((high - low) * share * (1 - share)), 1 - 2 * share
    np.testing.assert_allclose(log_jacobians(transform, PLACES), exact, atol=3e-5)


def test_a_value_that_rounds_to_its_bound_has_no_prior():
    space, _ = Space.of(0.5, lambda p: -jnp.log1p(-p), {"params": (0, 1)})
    assert jax.jit(space.log_prior)(jnp.array([30.0])) == -np.inf


@pytest.mark.parametrize(
    ("low", "high", "value_at"),
    [
        (0, np.inf, np.exp),
        (2.5, np.inf, lambda u: 2.5 + np.exp(u)),
        (1e10, np.inf, lambda u: 1e10 + np.exp(u)),
        (-np.inf, -3, lambda u: -3 - np.exp(-u)),
        (1e-10, 3e-10, lambda u: 1e-10 + 2e-10 * special.expit(u)),
        (-4, -1, lambda u: -4 + 3 * special.expit(u)),
        (-2, np.inf, lambda u: 2 * np.expm1(u)),
        (-1e9, 1e9, lambda u: 1e9 * np.tanh(u / 2)),
    ],
)
def test_positions_in_the_support_of_a_prior_mean_what_stored_runs_take_them_to(
    low, high, value_at
):
    places = PLACES + (20 if low == 1e10 else 0)
    transform = Transform.onto(*(np.full(len(places), side, np.float32) for side in (low, high)))
    exact = value_at(places.astype(float))
    np.testing.assert_allclose(transform.values(places), exact, rtol=1e-6)
    np.testing.assert_allclose(transform.position(exact.astype(np.float32)), places, atol=1e-3)


def test_the_host_and_a_compiled_program_agree_on_a_position():
    params = {"a": [0.2, -0.9], "b": 3e7, "c": -1.5, "n": 4}
    prior = {"a": priors.Uniform(-1, 1), "b": priors.Exponential(1e-7), "c": priors.Normal(0, 1)}
    space, start = Space.of(params, prior, fixed="n")
    other = {"a": np.array([0.5, 0.0]), "b": 12.0, "c": 2.0}
    np.testing.assert_array_equal(space.position(params), start)
    np.testing.assert_allclose(jax.jit(space.position)(other), space.position(other), rtol=1e-6)
    for back in (space.params, jax.jit(space.params)):
        found = back(space.position(other))
        assert found.pop("n") == 4
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5), found, other)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"b": 1.0}, "starts lacks the parameter 'a'"),
        ({"a": [1.0, 2.0]}, r"has shape \(\), but \(2,\) in starts"),
        ({"a": -1.0}, r"a is -1 in starts, which is not strictly inside \(0, inf\)"),
    ],
)
def test_parameters_that_have_no_position_are_refused(params, message):
    space, _ = Space.of({"a": 1.0}, bounds={"a": (0, None)})
    with pytest.raises(ValueError, match=message):
        space.position(params, "starts")


@pytest.mark.parametrize(("shape", "own"), [((4,), ()), ((4, 1), (4,)), ((3,), (4,))])
def test_a_prior_of_more_numbers_than_its_parameter_is_refused(shape, own):
    prior = {"a": {"b": priors.Normal(np.zeros(shape), 1.0)}}
    with pytest.raises(ValueError, match=r"prior of shape .* for the parameter 'a.b'"):
        Space.of({"a": {"b": np.zeros(own)}}, prior)


@pytest.mark.parametrize(("shape", "own"), [((), (4,)), ((1,), ()), ((4,), (2, 4))])
def test_a_prior_may_be_shared_by_the_elements_of_a_parameter(shape, own):
    space, position = Space.of(np.zeros(own), priors.Normal(np.zeros(shape), 1.0))
    assert space.log_prior(position) == pytest.approx(-np.prod(own) * np.log(2 * np.pi) / 2)

"""Changes that must not matter to `fit` and `pmmh`: units, origins, wider bounds, missing rows."""

import jax
import jax.numpy as jnp
import numpy as np
import panel_oracles as gompertz
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from jax.scipy.stats import norm
from jax.tree_util import Partial
from monte_carlo import assert_estimate

import smcjax
from smcjax import priors
from smcjax.parameters.space import Space

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
X = np.linspace(-1, 1, 24)
Y = 0.329 + 0.5 * X + RNG.normal(0, 0.11, size=24)
BOUNDS = [(-1, 1), (-1e6, 1e6), (-1e6, None), (-1e7, 1e7), (None, 1e7), (None, None)]


@smcjax.pytree
class Regression(smcjax.StateSpaceModel):
    """The state is not observed, so the filter's likelihood is exact."""

    x: jax.Array
    offset: float
    slope: float
    sd: float

    def sample_initial(self, key):
        return 0.0

    def sample_transition(self, key, x, t):
        return x

    def log_observation(self, y, x, t):
        return norm.logpdf((y - self.offset - self.slope * self.x[t]) / self.sd) - jnp.log(self.sd)


def build(x, params):
    return Regression(x, **params)


def flat_prior(params):
    return -jnp.log(params["sd"])


def changed(unit=1.0, origin=0.0, x_unit=1.0, bounds=BOUNDS[0], missing=0):
    """The arguments in other units, and the map of (offset, slope, sd) back to the first ones."""
    y = np.where(np.arange(24) < 24 - missing, unit * (Y + origin), np.nan)
    start = {"offset": unit * origin, "slope": 0.0, "sd": unit}
    limits = tuple(None if side is None else unit * (side + origin) for side in bounds)
    arguments = {"params": start, "y": y, "bounds": {"offset": limits, "sd": (0, None)}}

    def back(params, origin=origin):
        offset, slope, sd = (np.asarray(params[name], float) / unit for name in start)
        return np.stack([offset - origin, slope * x_unit, sd], axis=-1)

    return Partial(build, jnp.asarray(x_unit * X)), arguments, back


def least_squares(missing):
    count = 24 - missing
    design = np.vander(X[:count], 2, increasing=True)
    coefficients, (squares,) = np.linalg.lstsq(design, Y[:count])[:2]
    sd = np.sqrt(squares / count)
    errors = sd * np.sqrt([*np.diag(np.linalg.inv(design.T @ design)), 0.5 / count])
    return np.array([*coefficients, sd]), errors


def under_changes(test):
    powers = st.integers(-10, 10).map(lambda power: 10.0**power)
    for bounds in BOUNDS[1:4]:
        test = example({"bounds": bounds})(test)
    for unit in (1e-10, 1e10):
        test = example({"unit": unit, "x_unit": 1 / unit, "bounds": BOUNDS[-1]})(test)
    strategy = {"unit": powers, "x_unit": powers, "bounds": st.sampled_from(BOUNDS)}
    strategy |= {"origin": st.sampled_from([0.0, 100.0, -1e3]), "missing": st.integers(0, 4)}
    return settings(max_examples=10)(given(st.fixed_dictionaries(strategy))(test))


@under_changes
def test_a_fit_and_its_errors_are_the_same(change):
    build_model, arguments, back = changed(**change)
    result = smcjax.fit(KEY, build_model, num_particles=1, **arguments)
    expected, errors = least_squares(change.get("missing", 0))
    assert np.all(np.abs(back(result.params) - expected) < 0.1 * errors)
    np.testing.assert_allclose(back(result.standard_errors, origin=0), errors, rtol=0.05)


@under_changes
def test_the_posterior_is_the_same(change):
    build_model, arguments, back = changed(**change)
    options = {"num_particles": 1, "num_samples": 6000, **arguments}
    draws = back(smcjax.pmmh(KEY, build_model, flat_prior, **options).draws)[..., :2]
    count, (expected, errors) = (
        24 - change.get("missing", 0),
        least_squares(change.get("missing", 0)),
    )
    # The coefficients have Student's law, with count - 2 degrees of freedom.
    scaled = (draws - expected[:2]) / (errors[:2] * np.sqrt(count / (count - 4)))
    moments = np.concatenate([scaled, scaled**2 - 1], axis=-1)
    error = smcjax.standard_error(moments)
    assert_estimate(moments.mean((0, 1)), 0.0, error, within=[0.25, 0.25, 0.4, 0.4])


@pytest.mark.slow
@under_changes
def test_iterated_filtering_is_the_same(change):
    build_model, arguments, back = changed(**change)
    options = {"num_particles": 200, "num_steps": 100, "algorithm": "iterated_filtering"}
    result = smcjax.fit(KEY, build_model, **options, **arguments)
    expected, errors = least_squares(change.get("missing", 0))
    assert np.sum(((back(result.params) - expected) / errors) ** 2) / 2 < 0.2


def test_a_parameter_that_float32_cannot_resolve_is_named():
    build_model, arguments, _ = changed(origin=1e6, bounds=(None, None))
    arguments["y"] = arguments["y"].astype(np.float32)
    with pytest.warns(smcjax.RunWarning, match="fix offset more closely than float32"):
        smcjax.fit(KEY, build_model, num_particles=1, **arguments)
    with pytest.warns(smcjax.RunWarning) as caught:
        smcjax.pmmh(KEY, build_model, flat_prior, num_particles=1, num_samples=1500, **arguments)
    assert any("fix offset more closely than float32" in str(w.message) for w in caught)


def test_draws_that_never_change_are_warned_of():
    build_model, arguments, _ = changed(origin=1e9, bounds=(None, None))
    arguments["y"] = np.full(24, 1e9) + np.where(np.arange(24) % 2, 64, -64) * (np.arange(24) < 2)
    with pytest.warns(smcjax.RunWarning) as caught:
        posterior = smcjax.pmmh(
            KEY, build_model, flat_prior, num_particles=1, num_samples=1500, **arguments
        )
    assert np.ptp(posterior.draws["offset"]) == 0
    assert any("not mixed" in str(w.message) for w in caught)


@given(
    st.sampled_from([*BOUNDS, (0, None), (0, 1), (0.25, 1e30), (-3e38, 3e38)]),
    st.floats(0.26, 0.9),
    st.floats(0.26, 0.9),
)
def test_a_value_keeps_its_digits_within_any_bounds(bounds, start, value):
    transform = Space.of(start, bounds={"params": bounds})[0].transform
    there = jax.jit(type(transform).position)(transform, jnp.array([value]))
    assert jax.jit(type(transform).values)(transform, there) == pytest.approx(value, rel=2e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::smcjax.RunWarning")
@pytest.mark.parametrize(
    ("is_panel", "options"),
    [
        (False, {}),
        (True, {"batch_size": 1, "standard_errors": False}),
        (True, {"algorithm": "iterated_filtering"}),
        (False, None),
    ],
)
def test_under_the_strict_checks_of_jax(is_panel, options):
    start, y = {"r": 0.1, "sigma": 0.1, "tau": 0.1}, [0.1, np.nan, -0.1]
    prior = dict.fromkeys(start, priors.Exponential(10.0))

    def run(key):
        if options is None:
            key, later = jax.random.split(key)
            posterior = smcjax.pmmh(key, gompertz.build, prior, start, y, 20, 5, keep_paths=True)
            return smcjax.forecast(later, gompertz.build, posterior, 2)
        data, own = (smcjax.panel([y, y[:1]]), ["tau"]) if is_panel else (y, [])
        limits = {"bounds": gompertz.BOUNDS, "per_unit": own, "num_steps": 4}
        return smcjax.fit(key, gompertz.build, start, data, 20, **limits, **options)

    with (
        jax.debug_key_reuse(True),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        # Tracing makes all three checks, as the second case shows, and compiles nothing.
        assert jax.jit(run).trace(jax.random.key(0)).out_info.status.shape == ()
        with pytest.raises(jax.errors.KeyReuseError):
            twice = jax.jit(lambda key: jax.random.normal(key) + jax.random.normal(key))
            twice.trace(jax.random.key(0))

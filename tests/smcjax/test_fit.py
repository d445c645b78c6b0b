import warnings

import grid_filter
import jax
import jax.numpy as jnp
import kalman
import numpy as np
import optax
import pytest
from jax.scipy.stats import norm
from monte_carlo import assert_estimate

import smcjax
from smcjax.models import StochasticVolatility, local_level
from smcjax.parameters.space import Space

KEY = jax.random.key(0)
Y = np.random.default_rng(0).normal(300.0, 0.02, size=20)
START = {"mean": 280.0, "sd": 1.0}
POSITIVE = {"sd": (0, None)}


@smcjax.pytree
class Independent(smcjax.StateSpaceModel):
    """The state is not observed, so the filter's likelihood and score are exact."""

    mean: float
    sd: float

    def sample_initial(self, key):
        return 0.0

    def sample_transition(self, key, x, t):
        return x

    def log_observation(self, y, x, t):
        return norm.logpdf((y - self.mean) / self.sd) - jnp.log(self.sd)


def build(params):
    return Independent(**params)


def fit(params=START, y=Y, **options):
    return smcjax.fit(KEY, build, params, y, 1, **options)


def test_defaults_find_the_maximum_and_its_errors_a_thousand_deviations_away():
    calls = []
    result = fit(bounds=POSITIVE, progress=lambda *call: calls.append(call))
    errors = Y.std() / np.sqrt([20, 40])
    assert abs(result.params["mean"] - Y.mean()) < 0.1 * errors[0]
    assert abs(result.params["sd"] - Y.std()) < 0.1 * errors[1]
    np.testing.assert_allclose(list(result.standard_errors.values()), errors, rtol=0.03)
    assert abs(result.log_likelihood - norm.logpdf(Y, Y.mean(), Y.std()).sum()) < 0.02
    assert result.remaining_gain < 0.02 and result.trace.params["sd"].shape == (300,)
    assert calls == sorted(calls) and calls[-1][0] == calls[-1][1]
    assert "300 steps, 0 skipped" in str(result)


def test_new_values_and_data_do_not_recompile(caplog):
    fit(bounds=POSITIVE, progress=lambda *_: None)
    with jax.log_compiles():
        fit(
            {"mean": 1.0, "sd": 2.0}, Y - 300, bounds={"sd": (1e-3, None)}, progress=lambda *_: None
        )
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
    assert "Compiling" in caplog.text


def test_a_step_out_of_the_domain_is_skipped_counted_and_undone():
    result = fit(
        {"mean": 0.0, "sd": 3.0},
        [-1.0, 1.0],
        fixed=["mean"],
        optimizer=optax.sgd(optax.piecewise_constant_schedule(6.0, {1: 0.02})),
        num_steps=100,
        standard_errors=False,
    )
    assert result.trace.skipped[1] and result.trace.params["sd"][1] < 0
    assert result.num_skipped == np.isnan(result.trace.log_likelihood).sum()
    assert result.params["mean"] == 0 and result.params["sd"] == pytest.approx(1.0, abs=0.05)
    assert result.standard_errors is None


@pytest.mark.slow
def test_an_optimizer_with_a_line_search(float64):
    options = {"optimizer": optax.lbfgs(), "num_steps": 20, "standard_errors": False}
    result = fit({"mean": 1.0, "sd": 3.0}, [-1.0, 3.0], bounds=POSITIVE, **options)
    assert result.params["sd"] == pytest.approx(2.0, abs=1e-4)


@pytest.mark.slow
def test_an_optimizer_that_accumulates_gradients():
    options = {"optimizer": optax.MultiSteps(optax.sgd(0.2), 3), "standard_errors": False}
    result = fit({"mean": 1.0, "sd": 3.0}, [-1.0, 3.0], bounds=POSITIVE, **options)
    assert result.params["sd"] == pytest.approx(2.0, abs=1e-3)
    assert len(set(result.trace.params["sd"][:9].tolist())) == 3


@pytest.mark.slow
def test_a_fit_from_a_collapsed_filter_says_so_and_claims_no_gain():
    y = 5 + np.random.default_rng(0).normal(0, 0.2, size=20)
    with pytest.warns(smcjax.CollapseWarning, match="at step 0"):
        result = smcjax.fit(KEY, lambda noise: local_level(0.01, noise), 0.04, y, 100, num_steps=4)
    assert result.collapsed_at == 0 and result.status == smcjax.Status.OK
    assert np.isnan(result.remaining_gain) and np.isinf(result.log_likelihood_error)
    assert "collapsed" in repr(result) and "collapsed" in result._repr_html_()


@pytest.mark.slow
def test_a_network_is_trained_by_default_and_has_no_standard_errors():
    equinox = pytest.importorskip("equinox")

    @smcjax.pytree
    class Regression(Independent):
        def log_observation(self, y, x, t):
            return norm.logpdf(y, self.mean(jnp.array([t / 10 - 1])), self.sd)

    y = np.sin(np.arange(20) / 3)
    network = equinox.nn.MLP(1, "scalar", 16, 2, key=KEY)
    result = smcjax.fit(KEY, lambda mean: Regression(mean, 0.1), network, y, 1)
    fitted = jax.vmap(result.params)(np.arange(20)[:, None] / 10 - 1)
    assert np.abs(fitted - y).max() < 0.1
    assert result.standard_errors is None and "standard_errors=True" in str(result)
    assert len(str(result).splitlines()) < 40


@pytest.mark.slow
def test_an_estimate_at_its_bound_is_not_blamed_on_rounding():
    limits = {"bounds": {"mean": (0, 1), "sd": (0, None)}, "standard_errors": False}
    assert fit({"mean": 0.5, "sd": 1.0}, Y / 100, **limits).params["mean"] == pytest.approx(
        1.0, abs=1e-4
    )


def test_many_standard_errors_are_announced_before_the_search():
    def wide(means):
        return Independent(mean=means.sum(), sd=1.0)

    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="7,200 grad"):
        smcjax.fit(KEY, wide, np.zeros(100), Y, 1)


@pytest.mark.slow
def test_a_fit_that_stops_short_or_cannot_start_says_so():
    options = {"y": [-1.0, 1.0] * 10, "num_steps": 2, "fixed": "sd"}
    with pytest.warns(smcjax.RunWarning, match="not converged"):
        result = fit({"mean": 2.0, "sd": 1.0}, **options)
    np.testing.assert_allclose(result.remaining_gain, 10 * result.params["mean"] ** 2, rtol=1e-3)
    assert result.standard_errors["sd"] == 0
    with pytest.warns(smcjax.RunWarning, match="model returned NaN"):
        assert fit({"mean": 2.0, "sd": -1.0}, **options).num_skipped == 2


@pytest.mark.slow
def test_the_best_of_several_starts():
    def two_peaks(a):
        return Independent(mean=a**2, sd=1 + jax.nn.sigmoid(-3 * a))

    def from_start(a):
        return smcjax.fit(KEY, two_peaks, a, [3.0, 5.0], 1, standard_errors=False)

    fits = jax.vmap(from_start)(jnp.array([-1.0, 1.0]))
    np.testing.assert_allclose(fits.params, [-2.0, 2.0], atol=0.05)
    assert fits.best().params == fits.params[1]


def test_each_kind_of_bound_maps_there_and_back():
    params = {"a": {"b": [0.5, -3.0]}, "c": 2.0, "d": -7.0, "e": 4, "n": 3}
    bounds = {"a.b": ([0, -4], 1), "c": (1, np.inf), "d": (None, -2)}
    space, position = Space.of(params, None, bounds, ["n"])
    back, slopes = jax.jit(lambda at: (space.params(at), space.slopes(at)))(position)
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(back)), [0.5, -3, 2, -7, 4, 3], rtol=1e-6)
    np.testing.assert_allclose(slopes, [0.25, 0.8, 1, 5, 1], rtol=1e-6)
    assert back["n"].dtype == np.int32


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": {"scale": (0, None)}}, r"bounds names 'scale'.*\['mean', 'sd'\]"),
        ({"bounds": {"sd": (1, None)}}, "'sd' starts at 1.0, which is not strictly inside"),
        ({"bounds": {"sd": (2, 0)}}, "low < high"),
        ({"bounds": {"sd": 0}}, "must be a pair"),
        ({"fixed": ["mean", "sd"]}, "No parameter is free"),
        ({"params": {"mean": np.nan, "sd": 1.0}}, "'mean' must be real and finite"),
        ({"optimizer": optax.adam}, "optimizer must be"),
        ({"optimizer": optax.lookahead(optax.adam(0.1), 5, 0.5)}, "lookahead needs two sets"),
        ({"optimizer": optax.contrib.sophia(0.1)}, "sophia needs second derivatives"),
        ({"algorithm": "newton"}, "algorithm must be one of"),
        ({"algorithm": "gradient", "cooling": 0.5}, "cooling is not an option"),
        ({"cooling": 0.5, "discount": 0.9}, "discount is not an option"),
        ({"cooling": 0.0}, "cooling must be above 0"),
        ({"perturbations": {"sd": -1.0}}, r"perturbations\['sd'\] must be at least 0"),
        ({"initial_values": ["x0"]}, "initial_values names 'x0'"),
        ({"per_unit": ["sd"]}, "y is one series"),
        ({"batch_size": 2}, "y is one series"),
        ({"discount": 2.0}, "discount must be between"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)


@pytest.mark.slow
def test_nile(shared_data):
    y = np.loadtxt(shared_data / "nile.csv", delimiter=",", skiprows=1)[:, 1]

    def exact(variances):
        return kalman.exact(local_level(*variances), y).log_likelihood

    start, bounds = np.array([5000.0, 5000.0]), {"params": (0, None)}
    result = smcjax.fit(
        KEY, lambda variances: local_level(*variances), start, y, 1000, bounds=bounds
    )
    reached = exact(np.asarray(result.params))
    assert reached > -641.5856 - 0.05
    assert_estimate(result.log_likelihood, reached, result.log_likelihood_error, within=0.6)
    information = -grid_filter.hessian(exact, result.params, step=1.0)
    expected = np.sqrt(np.diag(np.linalg.inv(information)))
    noise = float(result.standard_error_noise)
    assert_estimate(result.standard_errors / expected, 1.0, noise, within=0.8)


@pytest.mark.slow
def test_pound_dollar(shared_data):
    y = np.loadtxt(shared_data / "gbp_usd_1981_1985.csv", delimiter=",", skiprows=1)[:, 1]
    result = smcjax.fit(
        KEY,
        lambda model: model,
        StochasticVolatility(mu=-0.5, phi=0.9, sigma=0.3),
        y - y.mean(),
        1000,
        bounds={"phi": (-1, 1), "sigma": (0, None)},
        standard_errors=False,
    )
    estimate = map(float, jax.tree.leaves(result.params))
    assert grid_filter.volatility(y - y.mean(), *estimate) > -918.6526 - 0.1

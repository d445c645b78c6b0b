import jax
import jax.numpy as jnp
import numpy as np
import panel_oracles as gompertz
import pytest
from jax.scipy.stats import norm
from monte_carlo import assert_estimate, assert_mean, assert_unbiased

import smcjax
from smcjax import panel, priors

KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 2400)
TAUS = np.array([0.1, 0.2, 0.3])
PADDED = np.where(np.arange(6) < [[6], [2], [4]], gompertz.simulate(0, 3, 6, tau=TAUS), np.nan)
SERIES = [row[~np.isnan(row)] for row in PADDED]
START = {"r": 0.3, "sigma": 0.2, "tau": 0.2}


@smcjax.pytree
class Counting(smcjax.DynamicSystem):
    """Weighs every row, missing or not, by a covariate: so the likelihood is known."""

    x: jax.Array

    def init(self, key):
        return 0.0

    def extend(self, key, stream, y, t):
        return smcjax.Step(stream, norm.logpdf(y, self.x[t]))


@smcjax.pytree
class Clock(smcjax.diffusion.SubstepModel):
    grid: smcjax.TimeGrid

    def sample_start(self, key):
        return 0.0

    def sample_step(self, key, x, step):
        return x + step.size

    def log_observation(self, y, x, t):
        return -((y - x) ** 2)


def test_the_likelihood_and_its_gradient_are_unbiased_with_a_model_for_each_series():
    def value(key, taus):
        models = [gompertz.Gompertz(0.1, 0.1, tau) for tau in taus]
        return smcjax.log_likelihood(key, models, panel(SERIES), 50)

    values, scores = jax.vmap(jax.value_and_grad(value, 1), (0, None))(KEYS, jnp.array(TAUS))
    exact = gompertz.exact(PADDED, 0.1, 0.1, TAUS)
    assert_unbiased(values, exact, within=0.05)
    slopes = [(gompertz.exact(PADDED, 0.1, 0.1, TAUS + h) - exact) / 1e-6 for h in 1e-6 * np.eye(3)]
    weighted = np.exp(np.asarray(values, float) - exact)[:, None] * scores
    assert_mean(weighted, slopes, within=1)


def test_a_general_system_stops_at_the_end_of_each_series_with_its_own_covariates():
    y = panel({"a": [1, 2, 3], "b": [5]}, {"b": [4.0], "a": [1.0, 1.0, 1.0]})
    expected = norm.logpdf(np.array([0.0, 1.0, 2.0, 1.0])).sum()
    assert smcjax.log_likelihood(KEY, Counting, y, 1) == pytest.approx(float(expected))
    assert str(y).startswith("Panel: 2 series of 1 to 3 observations")


def test_each_series_has_its_own_time_grid():
    times = [[1.0, 2.0, 3.0], [0.5, 4.0]]
    grids = [smcjax.time_grid(row, start=0.0, max_step=0.5) for row in times]
    y = panel([[1.0, 2.0, 4.0], [0.5, 6.0]], grids)
    assert smcjax.log_likelihood(KEY, Clock, y, 1) == pytest.approx(-5.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: panel([]), "at least one series"),
        (lambda: panel({"a": [1.0], "b": []}), "Series 'b': y is empty"),
        (lambda: panel([[1.0], [[1.0, 2.0]]]), "An observation of series 1 has shape"),
        (lambda: panel(SERIES, [1.0]), "an entry for each of the 3 series"),
        (lambda: panel([[1, 2], [1, 2, 3]], [[1], [1, 2, 3]]), "a row for each observation"),
        (lambda: smcjax.log_likelihood(KEY, Counting, panel(SERIES), 1), "has no covariates"),
        (lambda: smcjax.log_likelihood(KEY, [Counting(1.0)], panel(SERIES), 1), "1 models for 3"),
        (lambda: smcjax.particle_filter(KEY, gompertz.build(START), panel(SERIES), 1), "panel"),
        (
            lambda: smcjax.fit(
                KEY, gompertz.build, START | {"r": [1, 2]}, panel(SERIES), 1, per_unit="r"
            ),
            "have the 3 units as its first axis",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"algorithm": "iterated_filtering", "num_steps": 100}, {"batch_size": 2}]
)
def test_a_fit_with_shared_and_own_parameters_reaches_the_kalman_maximum(options):
    padded = np.where(np.arange(60) < [[60], [40], [50], [60]], gompertz.simulate(1, 4, 60), np.nan)
    y = panel([row[~np.isnan(row)] for row in padded])
    limits = {"bounds": gompertz.BOUNDS, "per_unit": ["tau"], "standard_errors": False}
    result = smcjax.fit(KEY, gompertz.build, START, y, 500, **limits, **options)
    reached = gompertz.exact(padded, **result.params)
    assert reached > gompertz.maximum(padded, {"r": 0.1, "sigma": 0.1, "tau": np.full(4, 0.1)}) - 1
    assert_estimate(result.log_likelihood, reached, result.log_likelihood_error, within=1.5)


@pytest.mark.slow
def test_pmmh_matches_quadrature_for_each_unit():
    limits = {"fixed": ["r", "sigma"], "per_unit": ["tau"], "keep_paths": True}
    prior = {"tau": priors.Uniform(0.1, 0.5)}
    posterior = smcjax.pmmh(KEY, gompertz.build, prior, START, panel(SERIES), 30, 1500, **limits)
    grid, draws = np.linspace(0.101, 0.499, 200), posterior.draws["tau"]
    weights = np.exp([[gompertz.exact(y, 0.3, 0.2, tau) for tau in grid] for y in SERIES])
    exact = weights @ grid / weights.sum(1)
    assert_estimate(draws.mean((0, 1)), exact, smcjax.standard_error(draws), within=0.03)
    assert posterior.paths.shape == (4, 1500, 3, 6)

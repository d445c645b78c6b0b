import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from monte_carlo import STANDARD_ERRORS
from scipy import stats

import smcjax

KEY = jax.random.key(0)
Y = np.array([0.4, 1.9, np.nan, 2.6, 0.8, -0.7])
START = {"slope": 0.1, "sd": 1.0}
BOUNDS = {"slope": (-1, 1), "sd": (0, None)}


@chex.dataclass(frozen=True)
class Autoregression(smcjax.StateSpaceModel):
    slope: float
    sd: float

    def sample_initial(self, key):
        return jax.random.normal(key)

    def sample_transition(self, key, x, t):
        return self.slope * x + jnp.sqrt(self.sd) ** 2 * jax.random.normal(key)

    def log_observation(self, y, x, t):
        return norm.logpdf(y, x, 0.7)


def build(params):
    return Autoregression(**params)


def log_prior(params):
    """Uniform on (-1, 1), and gamma with shape 2 and rate 2."""
    inside = (abs(params["slope"]) < 1) & (params["sd"] > 0)
    return jnp.where(inside, jnp.log(params["sd"]) - 2 * params["sd"], -jnp.inf)


def quadrature_moments():
    """The posterior means of slope, sd and their squares, by a Kalman filter on a grid."""
    cells = (np.arange(400) + 0.5) / 400
    slope, sd = np.meshgrid(2 * cells - 1, 10 * cells)
    density, mean, variance = stats.gamma.pdf(sd, 2, scale=0.5), 0.0, 1.0
    for y in Y:
        if not np.isnan(y):
            density = density * stats.norm.pdf(y, mean, np.sqrt(variance + 0.49))
            gain = variance / (variance + 0.49)
            mean, variance = mean + gain * (y - mean), (1 - gain) * variance
        mean, variance = slope * mean, slope**2 * variance + sd**2
    return np.array([np.average(f, weights=density) for f in (slope, sd, slope**2, sd**2)])


def errors_in_standard_errors(posterior):
    slope, sd = (np.asarray(posterior.draws[name], float) for name in ("slope", "sd"))
    draws = np.stack([slope, sd, slope**2, sd**2], axis=-1)
    return np.abs(draws.mean((0, 1)) - quadrature_moments()) / smcjax.standard_error(draws)


def test_draws_match_quadrature_with_a_noisy_likelihood():
    posterior = smcjax.pmmh(KEY, build, log_prior, START, Y, 12, 6000, bounds=BOUNDS)
    assert posterior.draws["sd"].shape == (4, 6000)
    assert errors_in_standard_errors(posterior).max() < STANDARD_ERRORS
    assert min(posterior.ess().values()) > 400


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::smcjax.RunWarning")
def test_the_check_fails_without_the_jacobian(monkeypatch):
    monkeypatch.setattr(
        "smcjax.inference.parameters.ParameterSpace.slopes", lambda _, at: jnp.ones_like(at)
    )
    # A new prior is a new program, and so does not reuse the one compiled without the fault.
    posterior = smcjax.pmmh(KEY, build, lambda p: log_prior(p), START, Y, 12, 6000, bounds=BOUNDS)
    assert errors_in_standard_errors(posterior).max() > STANDARD_ERRORS


@pytest.mark.slow
def test_impossible_proposals_are_rejected_without_bounds(float64):
    posterior = smcjax.pmmh(KEY, build, log_prior, START, Y, 12, 20_000)
    assert posterior.draws["sd"].min() > 0 and abs(posterior.draws["slope"]).max() < 1
    assert errors_in_standard_errors(posterior).max() < STANDARD_ERRORS


@pytest.mark.slow
def test_warm_up_finds_scales_a_million_apart():
    def build_scaled(params):
        return build({"slope": 1000 * params["slope"], "sd": params["sd"] / 1000})

    def prior(params):
        return log_prior(vars(build_scaled(params)))

    posterior = smcjax.pmmh(KEY, build_scaled, prior, {"slope": 0.0, "sd": 50.0}, Y, 30, 3000)
    assert min(posterior.ess().values()) > 300


@pytest.mark.slow
def test_nan_from_the_model_is_rejected_with_a_warning_and_fixed_parameters_stay():
    with pytest.warns(smcjax.RunWarning, match="gave NaN at"):
        posterior = smcjax.pmmh(
            KEY, build, lambda params: -(params["sd"] ** 2), START, Y, 30, 2000, fixed=["slope"]
        )
    assert posterior.draws["sd"].min() > 0
    np.testing.assert_allclose(posterior.draws["slope"], np.full((4, 2000), 0.1))


@pytest.mark.slow
def test_a_chain_that_never_finds_a_likelihood_fails():
    with pytest.warns(smcjax.RunWarning, match="failed at step 1: all weights are zero"):
        posterior = smcjax.pmmh(KEY, build, log_prior, START, [0.0, 1e30], 5, 10, num_warmup=0)
    assert (posterior.acceptance_rates["parameters"] == 0).all()


@pytest.mark.slow
def test_an_interrupted_run_goes_on_to_the_same_draws():
    class Store:
        saved = None

        def load(self, template):
            return self.saved

        def save(self, done, total, state):
            self.saved = done, jax.device_get(state)

    def interrupt(done, total):
        if done > 50:
            raise KeyboardInterrupt

    def run(**options):
        return smcjax.pmmh(KEY, build, log_prior, START, Y, 30, 2000, bounds=BOUNDS, **options)

    store = Store()
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=store, progress=interrupt)
    assert 50 < store.saved[0] < 2501
    chex.assert_trees_all_equal(run(checkpoint=store), run(progress=lambda *_: None))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"truncation": smcjax.truncate()}, "needs an unbiased likelihood"),
        ({"sampler": smcjax.rejection_control}, "needs an unbiased likelihood"),
        ({"params": {"slope": 2.0, "sd": 1.0}}, "log_prior is -inf at params"),
        ({"log_prior": lambda params: jnp.zeros(2)}, "log_prior must return one number"),
        ({"num_chains": 0}, "num_chains must be"),
    ],
)
def test_bad_input_is_refused(options, message):
    arguments = {"log_prior": log_prior, "params": START, "y": Y, "num_particles": 12}
    with pytest.raises(ValueError, match=message):
        smcjax.pmmh(KEY, build, num_samples=10, **arguments | options)


@pytest.mark.slow
def test_the_chosen_number_of_particles_gives_the_deviation_asked_for():
    model = build(START)
    count = smcjax.choose_num_particles(KEY, model, Y, target_sd=0.1)
    keys = jax.random.split(jax.random.key(1), 1000)
    values = jax.vmap(lambda key: smcjax.log_likelihood(key, model, Y, count))(keys)
    # A deviation from 100 runs has a relative standard error of 7%.
    assert abs(values.std() / 0.1 - 1) < STANDARD_ERRORS * 0.075


def test_too_few_particles_are_returned_with_a_warning():
    with pytest.warns(smcjax.RunWarning, match="still .* at max_particles = 12"):
        assert (
            smcjax.choose_num_particles(KEY, build(START), Y, target_sd=0.1, max_particles=12) == 12
        )
    with pytest.raises(smcjax.RunError, match="NaN"):
        smcjax.choose_num_particles(KEY, build({"slope": 0.1, "sd": -1.0}), Y, max_particles=12)

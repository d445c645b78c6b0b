import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from monte_carlo import assert_estimate
from scipy import stats

import smcjax
from smcjax import priors
from smcjax.mcmc.random_walk import RandomWalk
from smcjax.models import StochasticVolatility, local_level

KEY = jax.random.key(0)
Y = np.array([0.4, 1.9, np.nan, 2.6, 0.8, -0.7])
START = {"slope": 0.1, "sd": 1.0}
PRIOR = {"slope": priors.Uniform(-1.0, 1.0), "sd": priors.Gamma(2.0, 2.0)}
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

    def sample_observation(self, key, x, t):
        return x + 0.7 * jax.random.normal(key)


def build(params):
    return Autoregression(**params)


def log_prior(params):
    """Uniform on (-1, 1), and gamma with shape 2 and rate 2."""
    inside = (abs(params["slope"]) < 1) & (params["sd"] > 0)
    return jnp.where(inside, jnp.log(params["sd"]) - 2 * params["sd"], -jnp.inf)


def quadrature():
    """Posterior means, by a Kalman filter on a grid: of the parameters, and of x[0] and y[T]."""
    cells = (np.arange(400) + 0.5) / 400
    slope, sd = np.meshgrid(2 * cells - 1, 10 * cells)
    density, mean, variance = stats.gamma.pdf(sd, 2, scale=0.5), 0.0, 1.0
    first, link = 0.0, 1.0  # the mean of x[0], and its covariance with the present state
    for y in Y:
        if not np.isnan(y):
            density = density * stats.norm.pdf(y, mean, np.sqrt(variance + 0.49))
            gain = variance / (variance + 0.49)
            first, link = first + link / (variance + 0.49) * (y - mean), (1 - gain) * link
            mean, variance = mean + gain * (y - mean), (1 - gain) * variance
        mean, variance, link = slope * mean, slope**2 * variance + sd**2, slope * link
    terms = slope, sd, slope**2, sd**2, first, mean, mean**2 + variance + 0.49
    return np.array([np.average(term, weights=density) for term in terms])


def assert_exact(posterior, *, within):
    slope, sd = (np.asarray(posterior.draws[name], float) for name in ("slope", "sd"))
    draws = np.stack([slope, sd, slope**2, sd**2], axis=-1)
    assert_estimate(
        draws.mean((0, 1)), quadrature()[:4], smcjax.standard_error(draws), within=within
    )


@pytest.fixture(scope="module")
def posterior():
    return smcjax.pmmh(KEY, build, PRIOR, START, Y, 12, 12_000, keep_paths=True)


def test_draws_match_quadrature_with_a_noisy_likelihood_and_bounds_from_the_prior(posterior):
    assert posterior.draws["sd"].shape == (4, 12_000)
    assert_exact(posterior, within=[0.06, 0.08, 0.04, 0.25])
    assert min(posterior.ess().values()) > 400


def test_paths_are_drawn_from_the_joint_posterior(posterior):
    assert posterior.paths.shape == (4, 12_000, len(Y))
    first = np.asarray(posterior.paths[..., 0], float)
    assert_estimate(first.mean(), quadrature()[4], smcjax.standard_error(first), within=0.06)
    np.testing.assert_array_equal(posterior.paths[..., -1], posterior.last_states.states)


def test_thinning_skips_draws_and_another_length_compiles_nothing(posterior, caplog):
    with jax.log_compiles():
        thinned = smcjax.pmmh(KEY, build, PRIOR, START, Y, 12, 4000, keep_paths=True, thin=3)
        smcjax.pmmh(KEY, build, PRIOR, START, Y, 12, 3000, keep_paths=True, num_warmup=300)
    assert "Compiling" not in caplog.text
    np.testing.assert_array_equal(thinned.paths, posterior.paths[:, 2::3])
    np.testing.assert_array_equal(thinned.draws["sd"], posterior.draws["sd"][:, 2::3])
    chex.assert_trees_all_equal(thinned.acceptance_rates, posterior.acceptance_rates)


def test_each_chain_begins_at_its_start_and_one_with_no_likelihood_stays_alone():
    def run(last_sd, num_samples, **options):
        pairs = zip([-0.9, 0.0, 0.5, 0.9], [0.3, 1.0, 3.0, last_sd], strict=True)
        options |= {"starts": [{"slope": slope, "sd": sd} for slope, sd in pairs]}
        return smcjax.pmmh(KEY, build, PRIOR, START, Y, 12, num_samples, keep_paths=True, **options)

    with pytest.warns(smcjax.RunWarning, match="1 of 4 runs failed. Run 3"):
        posterior = run(1e25, 8000)
    assert (posterior.draws["sd"][3] > 1e20).all()
    sound = dataclasses.replace(posterior, draws={k: x[:3] for k, x in posterior.draws.items()})
    assert_exact(sound, within=[0.06, 0.08, 0.04, 0.25])


def test_a_forecast_from_the_posterior_includes_its_uncertainty(posterior):
    future = smcjax.forecast(KEY, build, posterior, 2)
    assert future.observations.shape == (2, 48_000) and future.status == smcjax.Status.OK
    # There is one path for each draw, in the order of the chains.
    ahead = np.asarray(future.observations[0], float).reshape(4, 12_000)
    moments = np.stack([ahead, ahead**2], axis=-1)
    errors = smcjax.standard_error(moments)
    assert_estimate(moments.mean((0, 1)), quadrature()[5:], errors, within=[0.08, 0.3])
    with pytest.raises(ValueError, match="function that builds the model"):
        smcjax.forecast(KEY, build(START), posterior, 2)
    with pytest.raises(ValueError, match="holds no states"):
        smcjax.forecast(KEY, build, dataclasses.replace(posterior, last_states=None), 2)


@pytest.mark.slow
def test_partial_rejection_control_with_a_pilot_and_a_prior_from_numpyro():
    dist = pytest.importorskip("numpyro.distributions")
    prior = {"slope": dist.Uniform(-1, 1), "sd": dist.Gamma(2, 2)}
    options = {"sampler": smcjax.rejection_control, "partial": True, "pilot": True}
    posterior = smcjax.pmmh(KEY, build, prior, START, Y, 12, 800, num_warmup=200, **options)
    assert_exact(posterior, within=[0.15, 0.2, 0.1, 0.6])


@pytest.mark.slow
def test_collapse_is_reported_and_the_chosen_count_avoids_it():
    def vague(noise):
        return local_level(0.01, noise, initial_variance=4000.0)

    def run(count):
        return smcjax.pmmh(KEY, vague, priors.Gamma(20.0, 500.0), 0.04, [5.0, 5.2], count, 600)

    with pytest.warns(smcjax.RunWarning) as caught:
        posterior = run(100)
    assert smcjax.CollapseWarning in [warning.category for warning in caught]
    assert (posterior.collapsed_at == 0).all() and "collapsed" in str(posterior)
    assert not run(smcjax.choose_num_particles(KEY, vague(0.04), [5.0, 5.2])).collapsed.any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains have not mixed")
def test_no_collapse_on_pound_dollar_at_the_chosen_count(shared_data):
    y = np.loadtxt(shared_data / "gbp_usd_1981_1985.csv", delimiter=",", skiprows=1)[:, 1]
    y, model = y - y.mean(), StochasticVolatility(mu=-0.87, phi=0.975, sigma=0.16)
    prior = StochasticVolatility(
        mu=priors.Normal(0.0, 10.0), phi=priors.Beta(20, 1.5, -1, 1), sigma=priors.HalfNormal(0.2)
    )
    count = smcjax.choose_num_particles(KEY, model, y)
    posterior = smcjax.pmmh(KEY, lambda m: m, prior, model, y, count, 60, num_warmup=60)
    assert count < 2000 and not posterior.collapsed.any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::smcjax.RunWarning")
def test_the_check_fails_without_the_jacobian(monkeypatch):
    monkeypatch.setattr(
        "smcjax.parameters.transforms._log_slopes", lambda _, at: jnp.zeros_like(at)
    )
    # A new prior is a new program, and so does not reuse the one compiled without the fault.
    posterior = smcjax.pmmh(KEY, build, lambda p: log_prior(p), START, Y, 12, 6000, bounds=BOUNDS)
    with pytest.raises(AssertionError, match="off by"):
        assert_exact(posterior, within=1)


@pytest.mark.slow
def test_impossible_proposals_are_rejected_without_bounds(float64):
    posterior = smcjax.pmmh(KEY, build, log_prior, START, Y, 12, 20_000)
    assert posterior.draws["sd"].min() > 0 and abs(posterior.draws["slope"]).max() < 1
    assert_exact(posterior, within=[0.04, 0.05, 0.03, 0.15])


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


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"truncation": smcjax.truncate()}, "needs an unbiased likelihood"),
        ({"sampler": smcjax.rejection_control}, "needs an unbiased likelihood"),
        ({"params": {"slope": 2.0, "sd": 1.0}}, "log_prior is -inf at params"),
        ({"log_prior": lambda params: jnp.zeros(2)}, "log_prior must return one number"),
        ({"log_prior": {"sd": PRIOR["sd"]}}, "'slope' has no prior"),
        ({"log_prior": PRIOR, "params": {"slope": 2.0, "sd": 1.0}}, "its prior and bounds allow"),
        ({"num_chains": 0}, "num_chains must be"),
        ({"keep_paths": True, "sampler": smcjax.rejection_control}, "pmmh with keep_paths=True"),
        ({"thin": 0}, "thin must be"),
        ({"starts": START}, "starts must be a list"),
        ({"starts": [START] * 2, "num_chains": 4}, "2 entries, one for each chain, but num_chains"),
        ({"starts": [START, {"slope": 2.0, "sd": 1.0}]}, r"log_prior is -inf at starts\[1\]"),
        ({"starts": [{"slope": 2.0, "sd": 1.0}], "log_prior": PRIOR}, r"slope is 2 in starts\[0\]"),
        ({"starts": [{"sd": 1.0}]}, r"starts\[0\] lacks the parameter 'slope'"),
        ({"starts": [{"slope": 0.2, "sd": 1.0}], "fixed": ["slope"]}, "slope is fixed at 0.1"),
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
    assert_estimate(values.std() / 0.1, 1.0, 0.075, within=0.35)


def test_too_few_particles_are_returned_with_a_warning():
    with pytest.warns(smcjax.RunWarning, match="still .* at max_particles = 12"):
        assert (
            smcjax.choose_num_particles(KEY, build(START), Y, target_sd=0.1, max_particles=12) == 12
        )
    with pytest.raises(smcjax.RunError, match="NaN"):
        smcjax.choose_num_particles(KEY, build({"slope": 0.1, "sd": -1.0}), Y, max_particles=12)


def test_the_walk_learns_nothing_from_a_chain_with_no_likelihood():
    walk, is_sound = RandomWalk.around(jnp.zeros((3, 1))), jnp.array([True, True, False])

    def learned(last):
        values = jnp.array([0.2, 0.6, last])
        searched = walk.after_search(values[:, None], is_sound, values, 0)
        return searched.covariance, walk.after_visit(values[:, None], is_sound, 1).covariance

    np.testing.assert_array_equal(learned(0.0), learned(1.0))

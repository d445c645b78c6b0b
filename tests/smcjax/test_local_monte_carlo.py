import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from kalman import SERIES, asymmetric_model, exact
from monte_carlo import assert_mean, assert_unbiased
from scipy import stats

import smcjax
from smcjax import Status
from smcjax.local import methods
from smcjax.models import local_level

KEY = jax.random.key(0)
Y = np.array([0.9, 2.6, np.nan, 0.4])
LOG_PEAK = -0.5 * np.log(2 * np.pi)


@chex.dataclass(frozen=True)
class Drift(smcjax.StateSpaceModel):
    """x' = x / 2 + offset + noise, with a look-ahead that is only a guess."""

    offset: float = 1.0
    noise_sd: float = 1.0

    def sample_initial(self, key):
        return jax.random.normal(key)

    def sample_transition(self, key, x, t):
        return x / 2 + self.offset + jax.random.normal(key)

    def log_observation(self, y, x, t):
        return jax.scipy.stats.norm.logpdf(y, x, self.noise_sd)

    def log_look_ahead(self, y, x, t):
        return -((y - x / 2 - self.offset) ** 2) / 6


@chex.dataclass(frozen=True)
class Coin(smcjax.DynamicSystem):
    """Draws a uniform x and weighs it by y·x, but for a share of faulty draws."""

    faults: float = 0.0
    overflows: float = 0.0

    def init(self, key):
        return jnp.zeros(())

    def extend(self, key, stream, y, t):
        x = jax.random.uniform(key)
        log_weight = jnp.where((t == 1) & (x < self.faults), jnp.nan, jnp.log(y * x))
        status = jnp.where((t == 1) & (x < self.overflows), Status.CAPACITY_EXCEEDED, Status.OK)
        return smcjax.Step(x, log_weight, status=status)

    def log_look_ahead(self, y, stream, t):
        return 0.0


def drift_exact(offset=1.0, y=Y):
    walk = local_level(1.0, 1.0, initial_variance=1.0)
    return exact(walk.replace(transition_matrix=0.5, transition_offset=offset), y)


def replicate(count, model, y, num_particles, **options):
    def run(key):
        return smcjax.local_monte_carlo(key, model, y, num_particles, **options)

    # One at a time: under vmap, every rejection loop would wait for the unluckiest.
    return jax.lax.map(run, jax.random.split(KEY, count)).check()


def assert_properly_weighted(results, truth):
    """For any N, the likelihood estimate times a weighted mean is unbiased."""
    assert_unbiased(results.log_likelihood, truth.log_likelihood, within=0.1)
    scale = np.exp(results.log_likelihood - truth.log_likelihood)[:, None]
    mean = np.reshape(results.records.mean[:, -1], (len(scale), -1))
    square = mean**2 + np.reshape(results.records.variance[:, -1], mean.shape)
    assert_mean(scale * mean, truth.means[-1], within=0.15)
    assert_mean(scale * square, truth.means[-1] ** 2 + np.diag(truth.covariances[-1]), within=0.3)


FEW_STREAMS = {
    "rejection": (Drift(), {"method": smcjax.local_rejection(LOG_PEAK)}),
    "marginal": (smcjax.auxiliary(Drift()), {"method": smcjax.local_marginal_rejection()}),
    "importance": (smcjax.auxiliary(Drift()), {"method": smcjax.local_importance()}),
    "chain": (Drift(), {"method": smcjax.local_chain(thin=3)}),
    "chains thinned to N": (
        smcjax.auxiliary(Drift()),
        {"method": smcjax.local_chain(2, num_chains=2), "num_draws": 8, "resampler": "residual"},
    ),
    "split rejection": (
        Drift(),
        {"method": smcjax.local_rejection(LOG_PEAK), "num_draws": 7, "schedule": smcjax.never()},
    ),
    "split importance": (
        Drift(),
        {"method": smcjax.local_importance(), "num_draws": 9, "schedule": smcjax.ess_below(0.7)},
    ),
}


@pytest.mark.parametrize("case", FEW_STREAMS)
def test_three_streams_are_properly_weighted_against_kalman(case):
    model, options = FEW_STREAMS[case]
    results = replicate(5000, model, Y, 3, record=smcjax.moments(), **options)
    assert_properly_weighted(results, drift_exact())


@pytest.mark.slow
def test_a_lone_stream_is_properly_weighted():
    method = smcjax.local_rejection(LOG_PEAK)
    results = replicate(10_000, Drift(), Y[:2] / 2, 1, method=method, record=smcjax.moments())
    assert_properly_weighted(results, drift_exact(y=Y[:2] / 2))


def bound_for_seen_components(y, t):
    return jnp.where(jnp.isnan(y[0]), LOG_PEAK - np.log(0.9) / 2, 2 * LOG_PEAK - np.log(0.99) / 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("adapt", "method"),
    [
        (smcjax.guided, smcjax.local_rejection(bound_for_seen_components)),
        (smcjax.auxiliary, smcjax.local_marginal_rejection()),
        (smcjax.auxiliary, smcjax.local_importance()),
        (smcjax.bootstrap, smcjax.local_chain(2)),
    ],
    ids=["rejection", "marginal", "importance", "chain"],
)
def test_two_dimensions_with_missing_components_in_float64(adapt, method, float64):
    model = asymmetric_model()
    results = replicate(1000, adapt(model), SERIES, 32, method=method, record=smcjax.moments())
    assert results.log_likelihood.dtype == jnp.float64
    assert_properly_weighted(results, exact(model, SERIES))


def test_rejection_draws_exactly_from_the_target():
    result = smcjax.local_monte_carlo(KEY, Coin(), [1.0], 5000, method=smcjax.local_rejection(0.0))
    assert np.ptp(result.log_weights) == 0
    assert stats.kstest(np.asarray(result.particles), stats.beta(2, 1).cdf).pvalue > 1e-4


def test_the_chain_moves_as_often_as_theory_says():
    # For a target 2x and uniform trials, E min(1, x' / x) = 2/3.
    draws = replicate(200, Coin(), [1.0], 200, method=smcjax.local_chain()).particles
    assert_mean(np.mean(np.diff(draws) != 0, axis=1), 2 / 3, within=0.02)


@pytest.mark.parametrize("size", [1, 64, 101])
def test_a_gpu_finds_the_same_chain_in_leaps(size):
    rng = np.random.default_rng(size)
    log_ratios = rng.normal(size=(50, size)) * rng.choice([0, 1, 10], (50, 1))
    log_ratios += rng.choice([0, -np.inf, np.nan], log_ratios.shape, p=[0.8, 0.15, 0.05])
    offers = jnp.array([log_ratios, -rng.exponential(size=log_ratios.shape)])
    leapt, walked = (jax.jit(jax.vmap(f))(*offers) for f in (methods._leap, methods._walk))
    np.testing.assert_array_equal(leapt, walked)


def test_split_weights_estimate_the_marginal_weights_and_keep_each_stream():
    old, weights = np.array([-2.0, 0.0, 3.0]), np.array([0.5, 0.2, 0.3])
    results = replicate(
        400,
        Drift(),
        [1.5],
        3,
        method=smcjax.local_rejection(LOG_PEAK),
        num_draws=200,
        schedule=smcjax.never(),
        start=smcjax.WeightedStreams(jnp.asarray(old), jnp.log(weights), 1),
        record=smcjax.history(),
    )
    new = weights * stats.norm.pdf(1.5, old / 2 + 1, np.sqrt(2))
    assert_mean(np.exp(results.log_weights), new / new.sum(), within=0.01)
    assert_mean(results.particles, (old / 2 + 1 + 1.5) / 2, within=0.2)
    assert np.all(results.records.ancestors == np.arange(3))
    assert not results.resampled.any()


@pytest.mark.slow
def test_full_adaptation_leaves_equal_weights():
    model = smcjax.auxiliary(smcjax.guided(asymmetric_model()))
    result = smcjax.local_monte_carlo(
        KEY, model, SERIES, 50, method=smcjax.local_marginal_rejection()
    )
    np.testing.assert_allclose(result.ess, 50, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["rejection", "chain", "split importance"])
def test_the_gradient_of_the_likelihood_is_unbiased(case):
    def likelihood(offset, key):
        result = smcjax.local_monte_carlo(key, Drift(offset=offset), Y, 3, **FEW_STREAMS[case][1])
        return jnp.exp(result.log_likelihood - drift_exact().log_likelihood)

    slopes = jax.lax.map(lambda key: jax.grad(likelihood)(1.0, key), jax.random.split(KEY, 10_000))
    above, below = (drift_exact(1 + step).log_likelihood for step in (1e-4, -1e-4))
    assert_mean(slopes, (above - below) / 2e-4, within=0.2)


def failure_of(model, y, method):
    with pytest.warns(smcjax.RunWarning):
        result = smcjax.local_monte_carlo(KEY, model, y, 100, method=method)
    assert np.isfinite(result.log_weights).all()
    return Status(int(result.status)), int(result.failed_at), float(result.log_likelihood)


def test_a_violated_bound_is_reported():
    method = smcjax.local_rejection(0.0, max_attempts=10_000)
    status, step, log_likelihood = failure_of(Coin(), [1.0, 1.2, 1.0], method)
    assert (status, step) == (Status.BOUND_VIOLATED, 1)
    assert np.isnan(log_likelihood)


def test_a_loose_bound_uses_up_the_attempts():
    method = smcjax.local_rejection(0.0, max_attempts=10_000)
    assert failure_of(Coin(), [1.0, 1.0, 1e-3], method) == (Status.ATTEMPTS_EXHAUSTED, 2, -np.inf)


@pytest.mark.parametrize(
    "method",
    [
        smcjax.local_rejection(0.0, max_attempts=10_000),
        smcjax.local_chain(),
        pytest.param(smcjax.local_marginal_rejection(), marks=pytest.mark.slow),
        pytest.param(smcjax.local_importance(), marks=pytest.mark.slow),
    ],
    ids=["rejection", "chain", "marginal", "importance"],
)
def test_faults_of_the_model_are_never_rejected_away(method):
    assert failure_of(Coin(), [1.0, 0.0, 1.0], method) == (Status.ZERO_WEIGHTS, 1, -np.inf)
    assert failure_of(Coin(faults=0.1), [1.0] * 3, method)[:2] == (Status.MODEL_NAN, 1)
    assert failure_of(Coin(overflows=0.1), [1.0] * 3, method)[:2] == (Status.CAPACITY_EXCEEDED, 1)


@pytest.mark.slow
def test_a_batch_fails_member_by_member_and_online_steps_match():
    def run(log_bound):
        return smcjax.local_monte_carlo(
            KEY, Drift(), Y, 50, method=smcjax.local_rejection(log_bound)
        )

    results = jax.vmap(run)(jnp.array([LOG_PEAK, -2.0, jnp.nan]))
    assert results.status.tolist() == [Status.OK, Status.BOUND_VIOLATED, Status.BOUND_VIOLATED]
    method = smcjax.local_rejection(LOG_PEAK)
    online = smcjax.LocalMonteCarlo.of(Drift(), 50, method=method, chunk_size=16)
    state = online.init(KEY)
    for y in Y:
        state, _ = online.step(state, y)
    np.testing.assert_allclose(state.particles, results.particles[0], atol=1e-5)
    np.testing.assert_allclose(state.log_likelihood, results.log_likelihood[0], rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"method": "chain"}, "method must be"),
        (lambda: {"method": smcjax.local_chain(num_chains=3)}, "num_chains must divide"),
        (lambda: {"method": smcjax.local_chain(thin=0)}, "thin"),
        (lambda: {"method": smcjax.local_chain(), "num_draws": 0}, "num_draws"),
        (lambda: {"method": smcjax.local_chain(), "num_draws": 5, "resampler": max}, "function"),
        (lambda: {"method": smcjax.local_marginal_rejection()}, "auxiliary"),
        (lambda: {"method": smcjax.local_rejection(np.inf)}, "log_bound"),
        (lambda: {"method": smcjax.local_rejection([0.0, 1.0])}, "log_bound"),
        (lambda: {"method": smcjax.local_rejection(None)}, "log_bound"),
        (lambda: {"method": smcjax.local_rejection(lambda y, t: jnp.zeros(2))}, "log_bound"),
        (lambda: {"method": smcjax.local_rejection(0.0, max_attempts=0)}, "max_attempts"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        smcjax.local_monte_carlo(KEY, Drift(), Y, 4, **options())

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from monte_carlo import assert_mean, assert_unbiased
from scipy import stats

import smcjax

KEY = jax.random.key(0)
Y = np.array([1.3, 2.4, 0.7, 1.9])
# Given the data, the mean is normal with precision 1 + T/2, as each y has variance 2 around it.
POSTERIOR = stats.norm(Y.sum() / 2 / (1 + len(Y) / 2), (1 + len(Y) / 2) ** -0.5)
LOG_LIKELIHOOD = stats.multivariate_normal.logpdf(Y, cov=2 * np.eye(len(Y)) + 1)


@chex.dataclass(frozen=True)
class HiddenSample(smcjax.DynamicSystem):
    """mean ~ N(0, 1), x[t] ~ N(mean, 1), y[t] ~ N(x[t], noise_sd²). A stream is (mean, Σ x, t)."""

    noise_sd: float = 1.0

    def init(self, key):
        return jax.random.normal(key), jnp.zeros(()), jnp.zeros(())

    def extend(self, key, stream, y, t):
        mean, total, count = stream
        x = mean + jax.random.normal(key)
        return smcjax.Step((mean, total + x, count + 1), norm.logpdf(y, x, self.noise_sd))

    def posterior(self, stream):
        return stream[1] / (stream[2] + 1), 1 / (stream[2] + 1)

    def log_density(self, point, stream):
        centre, variance = self.posterior(stream)
        return norm.logpdf(point, centre, jnp.sqrt(variance))

    def redraw(self, key, stream, t):
        # Counting by t rather than by the stream shows whether the kernel is told the right time.
        return stream[1] / (t + 2) + jax.random.normal(key) / jnp.sqrt(t + 2), *stream[1:]


MODEL = HiddenSample()
KEYS = jax.random.split(KEY, 10_000)


def assert_posterior(log_likelihoods, streams):
    scale = np.exp(log_likelihoods - LOG_LIKELIHOOD)
    for power in (1, 2):
        estimates = np.sum(np.exp(streams.log_weights) * streams.particles[0] ** power, axis=1)
        assert_mean(scale * estimates, POSTERIOR.moment(power), within=0.1)


@pytest.fixture(scope="module")
def small_runs():
    return jax.vmap(lambda key: smcjax.particle_filter(key, MODEL, Y, 8))(KEYS)


def test_mixtures_match_the_exact_posterior(small_runs):
    scale = np.exp(small_runs.log_likelihood - LOG_LIKELIHOOD)
    points = np.array([0.2, 1.0, 2.1])
    densities = jax.vmap(smcjax.mixture_density(MODEL.log_density, points).estimate)(small_runs)
    assert_mean(scale[:, None] * densities, POSTERIOR.pdf(points), within=0.1)
    mean, variance = jax.vmap(smcjax.mixture_moments(MODEL.posterior).estimate)(small_runs)
    assert_mean(scale * mean, POSTERIOR.mean(), within=0.1)
    assert_mean(scale * (variance + mean**2), POSTERIOR.moment(2), within=0.1)


def test_a_mixture_as_a_record_ends_at_its_final_estimate():
    record = {
        "moments": smcjax.mixture_moments(MODEL.posterior),
        "density": smcjax.mixture_density(MODEL.log_density, np.linspace(0, 2, 7)),
    }
    result = smcjax.particle_filter(KEY, MODEL, Y, 20_000, record=record)
    last = jax.tree.map(lambda rows: rows[-1], result.records)
    final = {name: mixture.estimate(result) for name, mixture in record.items()}
    chex.assert_trees_all_close(last, final, rtol=1e-4)


def test_a_dropped_stream_does_not_spoil_a_mixture():
    streams = smcjax.WeightedStreams(jnp.array([jnp.nan, 1.0]), jnp.array([-jnp.inf, 5.0]))
    density = smcjax.mixture_density(norm.logpdf, [1.0]).estimate(streams)
    np.testing.assert_allclose(density, stats.norm.pdf(0), rtol=1e-6)


@pytest.mark.parametrize("num_particles", [None, 8])
def test_split_streams_keep_the_target(small_runs, num_particles):
    def split(key, result):
        return smcjax.move_streams(key, result, MODEL.redraw, copies=3, num_particles=num_particles)

    streams = jax.vmap(split)(jax.random.split(jax.random.key(1), len(KEYS)), small_runs)
    assert streams.log_weights.shape == (len(KEYS), num_particles or 24)
    assert_posterior(small_runs.log_likelihood, streams)
    if num_particles is None:
        assert len(np.unique(streams.particles[0][0])) == 24


@pytest.mark.parametrize("schedule", [None, smcjax.at_times([2, 3])], ids=["always", "at times"])
def test_moves_inside_a_filter_keep_the_target(schedule):
    system = smcjax.with_moves(MODEL, MODEL.redraw, schedule)
    results = jax.vmap(lambda key: smcjax.particle_filter(key, system, Y, 8))(KEYS)
    assert_unbiased(results.log_likelihood, LOG_LIKELIHOOD, within=0.1)
    assert_posterior(results.log_likelihood, results)


def test_moves_come_on_schedule():
    system = smcjax.with_moves(MODEL, MODEL.redraw, smcjax.every(3))
    stream = system.init(KEY)
    moved = [bool(system.extend(KEY, stream, 0.0, t).stream[0] != stream[0]) for t in range(4)]
    assert moved == [False, False, True, False]


def test_new_parameters_of_a_kernel_do_not_recompile():
    other = HiddenSample(noise_sd=2.0)
    systems = [smcjax.with_moves(model, model.redraw) for model in (MODEL, other)]
    assert jax.tree.structure(systems[0]) == jax.tree.structure(systems[1])


def spoil(key, stream, t):
    return jnp.nan * stream[0], *stream[1:]


def test_a_kernel_that_gives_nan_is_reported():
    step = smcjax.with_moves(MODEL, spoil).extend(KEY, MODEL.init(KEY), 0.0, 0)
    assert np.isnan(step.log_weight)
    streams = smcjax.WeightedStreams((jnp.ones(2),) * 3, jnp.zeros(2))
    assert np.isnan(smcjax.move_streams(KEY, streams, spoil).log_weights).all()


def test_a_failed_run_gives_no_estimate(small_runs):
    first = jax.tree.map(lambda leaf: leaf[0], small_runs)
    failed = type(first)(**vars(first) | {"status": jnp.int32(smcjax.Status.MODEL_NAN)})
    mixture = smcjax.mixture_density(MODEL.log_density, [0.0])
    with pytest.raises(smcjax.RunError):
        mixture.estimate(failed)
    assert np.isnan(jax.jit(mixture.estimate)(failed)).all()


PAIR = smcjax.WeightedStreams(np.zeros(2), np.zeros(2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: smcjax.with_moves(MODEL, MODEL.redraw, smcjax.ess_below(0.5)), "the weights"),
        (lambda: smcjax.with_moves(MODEL, 3), "kernel must be a function"),
        (lambda: smcjax.move_streams(KEY, PAIR, spoil, copies=0), "copies"),
        (lambda: smcjax.move_streams(KEY, PAIR, lambda key, x, t: (x, x)), "The kernel returns"),
        (lambda: smcjax.move_streams(KEY, np.zeros(2), spoil), "streams must be"),
        (lambda: smcjax.move_streams(KEY, PAIR._replace(particles=Y), spoil), "of length"),
        (lambda: smcjax.move_streams(KEY, PAIR._replace(log_weights=[np.nan, 0]), spoil), "NaN"),
        (lambda: smcjax.mixture_density(norm.logpdf, 0.0), "points"),
        (lambda: smcjax.mixture_moments(abs).estimate(PAIR), "a pair"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()

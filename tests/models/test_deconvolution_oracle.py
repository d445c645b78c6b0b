"""The deconvolution samplers against the enumeration of every symbol sequence."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from monte_carlo import STANDARD_ERRORS, assert_estimate, assert_mean, assert_unbiased, z_scores
from scipy import stats
from symbol_enumeration import channel_given, enumerate_posterior

import smcjax
from smcjax.experiments.machine.precision import in_precision
from smcjax.models.deconvolution import BlindDeconvolution, deconvolve, gibbs_start, pam, qam

slow = pytest.mark.slow
Y = np.array([1.2, 2.9, np.nan, -0.4, 1.9])
COMPLEX_Y = np.array([1.2 - 0.3j, -0.5 + 1.4j, np.nan, 0.3 + 0.2j])
CHAIN = np.array([[0.6, 0.4, 0.0], [0.1, 0.2, 0.7], [0.5, 0.3, 0.2]])
KNOWN = BlindDeconvolution(
    alphabet=np.array([0.0, 1.0, 3.0]),
    order=1,
    noise_variance=0.5,
    channel_mean=np.array([0.6, -0.2]),
    channel_covariance=np.array([[0.5, 0.2], [0.2, 0.3]]),
    probabilities=np.array([0.2, 0.5, 0.3]),
    delay=2,
)
COMPLEX = replace(
    KNOWN,
    alphabet=np.array([1, 1j, -1 - 0.5j]),
    channel_mean=np.array([0.6 + 0.3j, -0.2j]),
    channel_covariance=np.array([[0.5, 0.1 + 0.2j], [0.1 - 0.2j, 0.3]]),
)
CASES = {
    "known": (KNOWN, Y),
    "markov": (replace(KNOWN, probabilities=CHAIN), Y),
    "dirichlet": (replace(KNOWN, concentration=1.5), Y),
    "everything unknown": (
        replace(COMPLEX, probabilities=CHAIN, concentration=2.0, noise_dof=6.0),
        COMPLEX_Y,
    ),
    "one tap": (
        replace(KNOWN, order=0, channel_mean=0.5, channel_covariance=1.0, probabilities=CHAIN),
        Y,
    ),
    "four taps": (replace(KNOWN, order=3, channel_mean=0.2, channel_covariance=0.4), Y[:4]),
}


def cases(quick, others):
    return [*quick, *(pytest.param(name, marks=slow) for name in others)]


def replicates(run, count=200):
    return jax.jit(lambda keys: jax.lax.map(run, keys))(jax.random.split(jax.random.key(0), count))


def assert_expectation(estimates, log_likelihoods, exact, value, within=0.05):
    """The likelihood estimate times a weighted mean is unbiased, for any number of streams."""
    ratios = np.exp(np.asarray(log_likelihoods, float) - exact.log_likelihood)
    errors = (np.asarray(estimates) - value).reshape(len(ratios), -1) * ratios[:, None]
    errors = np.concatenate([errors.real, errors.imag], axis=1)
    mean, error = errors.mean(axis=0), stats.sem(errors, axis=0)
    assert_estimate(mean, 0.0, error, within=within, slack=1e-6)  # what is known is only rounded


def assert_restores(restored, model, y):
    exact, log_likelihoods = enumerate_posterior(model, y), restored.run.log_likelihood
    assert_unbiased(log_likelihoods, exact.log_likelihood, within=0.025)
    offset = restored.channel.mean - exact.channel_mean
    spread = restored.channel.covariance + offset[:, :, None] * offset[:, None, :].conj()
    for estimates, value in [
        (restored.final.probabilities, exact.probabilities),
        (restored.final.mean, exact.probabilities @ model.alphabet),
        (restored.channel.mean, exact.channel_mean),
        (spread, exact.channel_covariance),
        (restored.noise_variance, exact.noise_variance),
    ]:
        assert_expectation(estimates, log_likelihoods, exact, value)


@pytest.mark.parametrize(
    "name", cases(["known", "everything unknown"], ["dirichlet", "one tap", "four taps"])
)
def test_filter_matches_enumeration(name):
    model, y = CASES[name]
    restored = replicates(lambda key: deconvolve(key, model, y, 200, schedule=smcjax.every(2)))
    assert_restores(restored, model, y)
    so_far = np.cumsum(restored.run.log_likelihood_increments, axis=1)
    for now in range(len(y)):
        exact = enumerate_posterior(model, y[: now + 1])
        for delay in range(min(now, model.delay) + 1):
            estimates = restored.by_delay.probabilities[:, delay, now - delay]
            assert_expectation(estimates, so_far[:, now], exact, exact.probabilities[now - delay])
    np.testing.assert_array_equal(restored.delayed.map, restored.by_delay.map[:, model.delay])
    np.testing.assert_allclose(
        restored.delayed.mean[:, -3:], restored.final.mean[:, -3:], atol=1e-5
    )
    best = np.argmax(restored.final.probabilities, axis=-1)
    np.testing.assert_allclose(restored.final.map, model.alphabet[best])


@slow
def test_the_oracle_tells_a_wrong_model_apart():
    wrong = replace(KNOWN, noise_variance=0.6)
    estimates = replicates(lambda key: smcjax.particle_filter(key, wrong, Y, 200).log_likelihood)
    assert abs(z_scores(np.exp(estimates - enumerate_posterior(KNOWN, Y).log_likelihood), 1)) > 4


@slow
def test_rejection_control_matches_enumeration():
    options = {"sampler": smcjax.rejection_control, "schedule": smcjax.every(2), "pilot": True}
    assert_restores(replicates(lambda key: deconvolve(key, KNOWN, Y, 100, **options)), KNOWN, Y)


@slow
@pytest.mark.parametrize(("alphabet", "y"), [(qam(4), COMPLEX_Y), (pam(17) / 4, Y[:2])])
def test_likelihood_under_standard_alphabets(alphabet, y):
    model = BlindDeconvolution(alphabet, 1, 0.4, channel_covariance=0.3)
    estimates = replicates(lambda key: smcjax.particle_filter(key, model, y, 50).log_likelihood)
    assert_unbiased(estimates, enumerate_posterior(model, y).log_likelihood, within=0.05)


@pytest.mark.parametrize("name", cases(["markov"], ["everything unknown", "one tap"]))
def test_gibbs_draws_from_the_posterior(name):
    model, y = CASES[name]
    count = 1500
    start = gibbs_start(jax.random.key(0), model, y, count, num_chains=count, num_warmup=60)
    exact = enumerate_posterior(model, y)
    # Exact tails at the level of 4 standard errors: a rare symbol may never be drawn.
    hits = np.isclose(start.paths.T[..., None], model.alphabet).sum(axis=0)
    law = stats.binom(count, exact.probabilities)
    assert np.minimum(law.cdf(hits), law.sf(hits - 1)).min() > stats.norm.sf(STANDARD_ERRORS)
    assert_mean(start.particles.channel.mean.real, exact.channel_mean.real, within=0.08)
    if model.noise_dof is not None:
        assert_mean(start.particles.noise_variance, exact.noise_variance, within=0.08)


@slow
def test_filter_goes_on_from_a_gibbs_start():
    model = replace(KNOWN, noise_dof=6.0)

    def run(key):
        start_key, key = jax.random.split(key)
        start = gibbs_start(start_key, model, Y[:2], 40, num_chains=40, num_warmup=50, thin=1)
        return deconvolve(key, model, Y[2:], 40, start=start, schedule=smcjax.every(1))

    restored, early = replicates(run, 600), enumerate_posterior(model, Y[:2])
    whole = replace(restored.run, log_likelihood=restored.run.log_likelihood + early.log_likelihood)
    assert_restores(restored._replace(run=whole), model, Y)
    assert_mean(restored.by_delay.probabilities[:, 0, :2], early.probabilities, within=0.04)


@slow
def test_gradient_estimates_the_score(float64):
    def exact(variance):
        return enumerate_posterior(replace(KNOWN, noise_variance=variance), Y)

    def estimate(variance, key):
        model = replace(KNOWN, noise_variance=variance)
        return smcjax.particle_filter(key, model, Y, 100).log_likelihood

    values, scores = replicates(lambda key: jax.value_and_grad(estimate)(0.5, key))
    score = (exact(0.5001).log_likelihood - exact(0.4999).log_likelihood) / 0.0002
    assert_expectation(scores, values, exact(0.5), score, within=0.1)


@pytest.mark.parametrize("alphabet", [pam(16), qam(16)], ids=["real", "complex"])
@pytest.mark.parametrize(("prior", "noise"), [(1000.0, 0.1), (1e6, 1e-3)])
def test_float32_keeps_the_channel_under_a_vague_prior(alphabet, prior, noise):
    rng = np.random.default_rng(0)
    path = rng.integers(16, size=20_004)
    design = np.stack([alphabet[path][4 - j : 20_004 - j] for j in range(4)], axis=1)
    y = design @ [0.9, -0.2, 0.5, -0.2] + np.sqrt(noise) * rng.normal(size=20_000)
    model = BlindDeconvolution(alphabet, 3, noise, channel_covariance=prior)

    def absorb(stream, row):
        stream = model.absorb(stream, *row)
        return stream, stream.channel

    with in_precision("float32"):
        channels = jax.lax.scan(absorb, model.begin(path[:4], None), (design[:, 0], y))[1]
        covariances = np.asarray(channels.covariance)
    for n in (4, 10, 20_000):
        covariance = np.linalg.inv(np.eye(4) / prior + design[:n].conj().T @ design[:n] / noise)
        mean = covariance @ design[:n].conj().T @ y[:n] / noise
        scale = np.sqrt(np.diag(covariance).real)
        assert np.abs((covariances[n - 1] - covariance) / np.outer(scale, scale)).max() < 1e-3
        assert np.abs((np.asarray(channels.mean)[n - 1] - mean) / scale).max() < 0.1


def test_a_stream_holds_the_exact_channel_posterior(float64):
    path = np.array([2, 0, 1, 1, 0, 2])
    stream = COMPLEX.begin(path[:2], None)
    for symbol, sample in zip(COMPLEX.alphabet[path[2:]], COMPLEX_Y, strict=True):
        stream = jax.jit(BlindDeconvolution.absorb)(COMPLEX, stream, symbol, sample)
    _, mean, covariance = channel_given(COMPLEX, COMPLEX.alphabet[path][None], COMPLEX_Y, 0.5)
    np.testing.assert_allclose(stream.channel.mean, mean[0], atol=1e-12)
    np.testing.assert_allclose(stream.channel.covariance, covariance[0], atol=1e-12)

import chex
import jax
import jax.numpy as jnp
import kalman
import numpy as np
import pytest
from jax.scipy.stats import multivariate_normal, norm
from monte_carlo import assert_estimate, assert_mean, assert_unbiased
from toy_models import DRIFT_SERIES, Drift, repeat

import smcjax

KEY = jax.random.key(0)
EXACT = kalman.exact(Drift().linear(), DRIFT_SERIES)

RESAMPLERS = ["multinomial", "residual", "stratified", "systematic"]
SCHEDULES = {
    "never": smcjax.never(),
    "always": smcjax.every(1),
    "every 2": smcjax.every(2),
    "given times": smcjax.at_times([1, 4]),
    "ess": smcjax.ess_below(0.5),
    "geometric": smcjax.cv2_geometric(0.5, 1.5),
    "power": smcjax.cv2_power(0.2, 0.3, 0.5),
}
PROPOSALS = {
    "bootstrap": smcjax.bootstrap,
    "guided": smcjax.guided,
    "auxiliary": smcjax.auxiliary,
    "fully adapted": lambda model: smcjax.auxiliary(smcjax.guided(model)),
}


def estimates(model, y, num_particles, runs=20_000, **options):
    return repeat(
        lambda key: smcjax.particle_filter(key, model, y, num_particles, **options).log_likelihood,
        runs,
    )


@pytest.mark.parametrize("resampler", RESAMPLERS)
def test_every_resampler_is_unbiased_with_three_particles(resampler):
    draws = estimates(Drift(), DRIFT_SERIES, 3, resampler=resampler, schedule=smcjax.every(1))
    assert_unbiased(draws, EXACT.log_likelihood, within=0.04)


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_every_schedule_is_unbiased(schedule):
    draws = estimates(Drift(), DRIFT_SERIES, 5, schedule=SCHEDULES[schedule])
    assert_unbiased(draws, EXACT.log_likelihood, within=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("schedule", ["never", "ess", "always"])
def test_unbiased_in_float64(schedule, float64):
    draws = estimates(Drift(), DRIFT_SERIES, 5, schedule=SCHEDULES[schedule])
    assert draws.dtype == jnp.float64
    assert_unbiased(draws, EXACT.log_likelihood, within=0.04)


@pytest.mark.parametrize("proposal", PROPOSALS)
def test_every_proposal_is_unbiased_with_missing_data(proposal):
    model = kalman.asymmetric_model()
    system, schedule = PROPOSALS[proposal](model), smcjax.ess_below(0.8)
    draws = estimates(system, kalman.SERIES, 4, schedule=schedule)
    assert_unbiased(draws, kalman.exact(model, kalman.SERIES).log_likelihood, within=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("resampler", RESAMPLERS[:3])
@pytest.mark.parametrize("proposal", PROPOSALS)
def test_resamplers_and_proposals_are_unbiased_together(proposal, resampler):
    system, schedule = PROPOSALS[proposal](Drift().linear()), smcjax.ess_below(0.9)
    draws = estimates(system, DRIFT_SERIES, 2, resampler=resampler, schedule=schedule)
    assert_unbiased(draws, EXACT.log_likelihood, within=0.05)


def test_the_check_passes_a_users_resampler_and_fails_a_broken_one():
    def tempered(power):
        def resampler(key, log_weights):
            return jax.random.categorical(key, power * log_weights, shape=log_weights.shape)

        return estimates(Drift(), DRIFT_SERIES, 3, resampler=resampler, schedule=smcjax.every(1))

    assert_unbiased(tempered(1.0), EXACT.log_likelihood, within=0.04)
    with pytest.raises(AssertionError, match="off by"):
        assert_unbiased(tempered(0.0), EXACT.log_likelihood, within=0.04)


@chex.dataclass(frozen=True)
class UnknownMean(smcjax.DynamicSystem):
    prior_sd: float

    def init(self, key):
        return {"mean": self.prior_sd * jax.random.normal(key), "count": 0}

    def extend(self, key, stream, y, t):
        weight = self.log_look_ahead(y, stream, t)
        return smcjax.Step(stream | {"count": stream["count"] + 1}, weight / 2, weight / 2)

    def log_look_ahead(self, y, stream, t):
        return norm.logpdf(y, stream["mean"])


def test_a_weight_known_before_the_draw_is_resampled_away_before_it():
    y = jnp.array([0.5, 1.5, 0.8])
    results = repeat(
        lambda key: smcjax.particle_filter(
            key, UnknownMean(prior_sd=2.0), y, 4, schedule=smcjax.every(1)
        ),
        20_000,
    )
    exact = multivariate_normal.logpdf(y, jnp.zeros(3), 4 + jnp.eye(3))
    assert_unbiased(results.log_likelihood, exact, within=0.03)
    np.testing.assert_allclose(results.ess, 4, rtol=1e-3)
    assert np.all(results.particles["count"] == 3)


def test_the_result_reports_each_step():
    result = smcjax.particle_filter(KEY, Drift(), DRIFT_SERIES, 200)
    assert result.check() is result
    assert (result.status, result.failed_at, result.seen) == (smcjax.Status.OK, -1, 6)
    assert result.log_likelihood == pytest.approx(result.log_likelihood_increments.sum())
    assert np.exp(result.log_weights).sum() == pytest.approx(1, abs=1e-5)
    assert result.ess[-1] == pytest.approx(float(smcjax.ess(result.log_weights)), rel=1e-4)
    assert result.resampled.any()
    np.testing.assert_array_equal(result.resampled, [False, *(result.ess[:-1] < 100)])
    assert f"{result.log_likelihood:.3f}" in str(result)


def test_stepping_online_or_with_progress_gives_the_same_result():
    whole = smcjax.particle_filter(KEY, Drift(), DRIFT_SERIES, 200)
    online = smcjax.ParticleFilter.of(Drift(), 200)
    state = online.init(KEY)
    for y in DRIFT_SERIES:
        state, info = online.step(state, y)
    assert info.ess == pytest.approx(float(whole.ess[-1]), rel=1e-4)
    reports = []
    watched = smcjax.particle_filter(
        KEY, Drift(), DRIFT_SERIES, 200, progress=lambda *report: reports.append(report)
    )
    assert reports[-1] == (6, 6)
    for other in (state, watched):
        np.testing.assert_allclose(other.particles, whole.particles, atol=1e-5)
        assert other.log_likelihood == pytest.approx(float(whole.log_likelihood), rel=1e-5)


def test_a_filter_goes_on_from_an_earlier_stage():
    def two_stages(key):
        first_key, second_key = jax.random.split(key)
        first = smcjax.rejection_control(
            first_key, Drift(), DRIFT_SERIES[:2], 5, schedule=smcjax.never()
        )
        second = smcjax.particle_filter(second_key, Drift(), DRIFT_SERIES[2:], 5, start=first)
        return first.log_likelihood + second.log_likelihood, second.seen

    draws, seen = repeat(two_stages, 20_000)
    assert_unbiased(draws, EXACT.log_likelihood, within=0.03)
    assert np.all(seen == 6)


def test_a_start_of_the_wrong_size_is_refused():
    start = smcjax.WeightedStreams(jnp.zeros(3), jnp.zeros(3))
    with pytest.raises(ValueError, match="num_particles is 5"):
        smcjax.particle_filter(KEY, Drift(), DRIFT_SERIES, 5, start=start)


def test_simulation_has_the_models_moments():
    states, y = repeat(lambda key: smcjax.simulate(key, Drift(), 3), 5_000)
    assert_mean(y, [0, 3, 4.5], within=0.2)
    assert_mean((states - np.array([0, 3, 4.5])) ** 2, [4, 2, 1.5], within=0.5)
    assert_mean((y - states) ** 2, 1.5**2, within=0.3)


@pytest.mark.slow
def test_ten_million_particles_in_float32():
    def run(key, count):
        result = smcjax.particle_filter(
            key, Drift(), DRIFT_SERIES, count, schedule=smcjax.every(1), record=smcjax.moments()
        )
        return jnp.append(result.records.mean, result.log_likelihood)

    # The error falls as 1 / √N, so small runs tell what a large one's should be.
    errors = np.std(repeat(lambda key: run(key, 1_000), 400), axis=0) / np.sqrt(10**4)
    exact = np.append(EXACT.means, EXACT.log_likelihood)
    assert_estimate(run(KEY, 10**7), exact, errors, within=0.005)

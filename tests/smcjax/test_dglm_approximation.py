"""The forward filter on counts that a normal law fits badly, against a filter on a grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dglm_oracles import grid_filter
from scipy import special, stats

import smcjax
from smcjax import dglm
from smcjax.dglm.families.tilted import tilt
from smcjax.dglm.filtering import runs

KEY = jax.random.key(0)
POISSON = dglm.Model(dglm.Poisson(), dglm.level(0.01))
SURPRISE = [2.0] * 30 + [200]
HARD = {
    "zeros": [0.0] * 31,
    "a surprise": SURPRISE,
    "zeros and then one": [0.0] * 30 + [1],
    "zeros, a gap and then many": [0.0] * 26 + [np.nan] * 3 + [30, 28],
    "zeros and then a hundred": [0.0] * 30 + [100],
    "a fall to zeros": [3.0] * 10 + [0] * 21,
    "a fall from many": [50.0] * 25 + [0] * 6,
}


def log_poisson(y, eta):
    return y * eta - np.exp(eta) - special.gammaln(y + 1)


@smcjax.pytree
class OwnPoisson(dglm.Family):
    def log_density(self, y, eta):
        # As a density may, where its terms overflow.
        return jnp.where(eta > 88, jnp.inf, smcjax.stats.poisson_logpmf(y, jnp.exp(eta)))


@smcjax.pytree
class Student(dglm.Family):
    def log_density(self, y, eta):
        return jax.scipy.stats.t.logpdf(y, 3, eta, 0.1)


def assert_follows(filtered, exact, within=1 / 3):
    """To a third of a deviation. A normal law is narrower than a one-sided one."""
    assert np.all(np.abs(filtered.means[:, 0] - exact.means) < within * exact.deviations)
    ratios = np.abs(filtered.roots[:, 0, 0]) / exact.deviations
    assert np.all((ratios > np.where(exact.deviations > 1, 0.5, 0.8)) & (ratios < 1.25))
    assert filtered.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.5)
    np.testing.assert_allclose(
        filtered.log_likelihood_increments.sum(), filtered.log_likelihood, 1e-5
    )


def assert_forecasts(model, filtered, exact, mean):
    future = dglm.forecast(KEY, model, filtered, 1)
    # The rate's deviation is under four times its mean, and over a thousand paths are effective.
    assert future.means.mean() == pytest.approx(exact.next_weights @ mean(exact.grid), rel=0.3)


TILTED = {
    "a zero": (dglm.Poisson(), log_poisson, 0, 0.0, 100.0),
    "a zero far in the tail": (dglm.Poisson(), log_poisson, 0, -11.0, 16.0),
    "a surprise": (dglm.Poisson(), log_poisson, 200, 0.7, 0.07),
    "a vague prior": (dglm.Poisson(), log_poisson, 1000, 0.0, 1e8),
    "a weak count": (dglm.Poisson(), log_poisson, 3, 0.5, 1e-6),
    "an overflow": (OwnPoisson(), log_poisson, 2, -3.1, 400.0),
    "heavy tails": (Student(), lambda y, x: stats.t.logpdf(y, 3, x, 0.1), 1, 0.0, 100.0),
    "two walls": (
        dglm.Binomial(9, link="identity"),
        lambda y, x: np.nan_to_num(stats.binom.logpmf(y, 9, x), nan=-np.inf),
        2,
        0.0,
        100.0,
    ),
}


@pytest.mark.parametrize("name", TILTED)
def test_the_tilted_moments_are_those_of_a_fine_grid(name):
    family, log_density, y, f, q = TILTED[name]
    eta, width = np.linspace(
        f - min(60, 60 * q**0.5), f + min(60, 60 * q**0.5), 10**5, retstep=True
    )
    heights = log_density(y, eta) + stats.norm.logpdf(eta, f, q**0.5)
    weights = special.softmax(heights)
    mean, variance = weights @ eta, weights @ (eta - weights @ eta) ** 2
    found = jax.jit(tilt)(family, *jnp.array([y, f, q], float))
    assert f + q * found.ratio == pytest.approx(mean, abs=0.02 * variance**0.5)
    assert q * found.kept == pytest.approx(variance, rel=0.03)
    assert found.precision == pytest.approx(1 / variance - 1 / q, rel=0.03)
    assert found.log_predictive == pytest.approx(special.logsumexp(heights, b=width), abs=0.02)


@pytest.mark.parametrize("name", HARD)
def test_hard_counts_follow_the_exact_filter(name):
    assert_follows(
        dglm.forward_filter(POISSON, HARD[name]), grid_filter(log_poisson, HARD[name], 0.01)
    )


def test_a_surprise_revisits_the_counts_before_it():
    filtered = dglm.forward_filter(POISSON, SURPRISE)
    assert filtered.means[-1, 0] == pytest.approx(4.616, abs=0.01)
    assert abs(filtered.roots[-1, 0, 0]) == pytest.approx(0.084, abs=0.002)


def test_a_sharp_surprise_has_the_likelihood_of_its_step():
    y = [1e6] * 30 + [2e6]  # each count fixes η, so this is a random walk that is seen exactly
    steps = stats.norm.logpdf(np.diff(np.log(y), prepend=0), 0, [10] + [0.1] * 30)
    exact = np.sum(steps - np.log(y))
    assert dglm.forward_filter(POISSON, y).log_likelihood == pytest.approx(exact, abs=0.05)


def test_a_count_after_zeros_forgets_how_vague_the_start_was():
    model = dglm.Model(dglm.Poisson(), dglm.level(0.01, initial_variance=1e8))
    found = dglm.forward_filter(model, HARD["zeros and then one"]).means[-1, 0]
    assert found == pytest.approx(special.digamma(1) - np.log(31), abs=0.2)


@pytest.mark.parametrize("rate", [3, 1000])
def test_ordinary_counts_are_right_with_no_revisit(rate, monkeypatch):
    monkeypatch.delattr(runs, "_run_careful")
    y = np.random.default_rng(1).poisson(rate, 31).astype(float)
    assert_follows(dglm.forward_filter(POISSON, y), grid_filter(log_poisson, y, 0.01))


def test_a_first_zero_that_the_next_count_makes_good_needs_no_revisit(monkeypatch):
    monkeypatch.delattr(runs, "_run_careful")
    y = np.append([0, 2], np.random.default_rng(1).poisson(2, 29))
    filtered, exact = dglm.forward_filter(POISSON, y), grid_filter(log_poisson, y, 0.01)
    errors = np.abs(filtered.means[:, 0] - exact.means) / exact.deviations
    assert errors[0] < 0.5
    assert errors[1:].max() < 1 / 3


def test_a_last_zero_under_a_vague_prior_is_revisited():
    y = [np.nan] * 30 + [0]
    filtered, exact = dglm.forward_filter(POISSON, y), grid_filter(log_poisson, y, 0.01)
    assert abs(filtered.roots[-1, 0, 0]) == pytest.approx(exact.deviations[-1], rel=0.1)


@pytest.mark.parametrize(("mean", "variance", "count"), [(0, 9, 150), (-3, 2, 8), (0, 100, 0)])
def test_early_counts_far_above_a_wide_prior_follow_the_exact_filter(mean, variance, count):
    y = [count] + [count or 40] * 30
    model = dglm.Model(
        dglm.Poisson(), dglm.level(0.01, initial_mean=mean, initial_variance=variance)
    )
    assert_follows(dglm.forward_filter(model, y), grid_filter(log_poisson, y, 0.01, mean, variance))


@pytest.mark.parametrize(("variance", "first"), [(1, [0, 2]), (2, [1, 2]), (9, [2, 10])])
def test_counts_that_climb_from_a_low_prior_follow_the_exact_filter(variance, first):
    y = first + [4] * 29
    model = dglm.Model(dglm.Poisson(), dglm.level(0.01, initial_mean=-3, initial_variance=variance))
    assert_follows(dglm.forward_filter(model, y), grid_filter(log_poisson, y, 0.01, -3, variance))


@pytest.mark.slow
def test_a_season_is_revisited_only_if_its_first_zero_is_misjudged(monkeypatch):
    model = dglm.Model(dglm.Poisson(), dglm.level(0.01) + dglm.seasonal(12))
    y = np.random.default_rng(1).poisson(2, 120) + 1
    monkeypatch.delattr(runs, "_run_careful")
    y[6], y[18] = 0, 2
    # The rate is about Gamma(2, 2), and the manual's limit is 0.7 deviations.
    error = dglm.forward_filter(model, y).predictor.mean[18] - (special.digamma(2) - np.log(2))
    assert abs(error) < 0.7 * special.polygamma(1, 2) ** 0.5
    # The variance changes much after the second row, and so does the weight of a zero there.
    y[1] = 0
    with pytest.raises(NameError, match="_run_careful"):
        dglm.forward_filter(model, y)


def test_an_online_filter_checks_a_new_count_after_many_old_ones():
    online = dglm.ForwardFilter.of(POISSON)
    state = online.init()
    for y in (2, 2.0, np.float32(3)):
        state, _ = online.step(state, y)
    for y in (2.5, -2, 2.5):
        with pytest.raises(ValueError, match=r"At step 3.*whole number"):
            online.step(state, y)


@pytest.mark.parametrize(("y", "step"), [(HARD["zeros"], 0), (SURPRISE, 30)])
def test_conjugate_updating_says_where_it_fails(y, step):
    with pytest.warns(smcjax.RunWarning, match=rf"trusted at step {step}\b.*smcjax.cubs"):
        dglm.forward_filter(POISSON, y, moments="solved")


def test_a_density_that_overflows_does_not_break_laplaces_method():
    model = dglm.Model(OwnPoisson(), dglm.level(0.01, initial_mean=-3.1, initial_variance=24.6))
    exact = grid_filter(log_poisson, [2], 0.01, -3.1, 24.6)
    assert_follows(dglm.forward_filter(model, [2]), exact)
    laplace = dglm.forward_filter(model, [2], moments="solved")
    assert laplace.means[0, 0] == pytest.approx(exact.means[0], abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD)
def test_forecasts_of_hard_counts_have_the_exact_mean(name):
    exact = grid_filter(log_poisson, HARD[name], 0.01, high=12)
    assert_forecasts(POISSON, dglm.forward_filter(POISSON, HARD[name]), exact, np.exp)


OTHERS = {
    "binomial": (
        dglm.Binomial(20),
        lambda y, x: stats.binom.logpmf(y, 20, special.expit(x)),
        [[0.0] * 31, [20.0] * 31, [20.0] * 30 + [12]],
    ),
    "negative binomial": (
        dglm.NegativeBinomial(5.0),
        lambda y, x: stats.nbinom.logpmf(y, 5, special.expit(np.log(5) - np.maximum(x, -30))),
        [y for name, y in HARD.items() if name != "a fall from many"],
    ),
    "own": (OwnPoisson(), log_poisson, HARD.values()),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OTHERS)
def test_other_families_follow_the_exact_filter(name):
    family, log_density, cases = OTHERS[name]
    for y in cases:
        filtered = dglm.forward_filter(dglm.Model(family, dglm.level(0.01)), y)
        assert_follows(filtered, grid_filter(log_density, y, 0.01))


@pytest.mark.slow
def test_a_sudden_shift_is_within_half_a_deviation_until_it_is_revisited():
    (family, log_density, _), y = OTHERS["negative binomial"], HARD["a fall from many"]
    filtered = dglm.forward_filter(dglm.Model(family, dglm.level(0.01)), y)
    exact = grid_filter(log_density, y, 0.01)
    assert_follows(filtered, exact, within=0.5)
    assert np.all(np.abs(filtered.means[-3:, 0] - exact.means[-3:]) < 0.1 * exact.deviations[-3:])


@pytest.mark.slow
def test_online_steps_revisit_as_the_whole_run_does():
    online = dglm.ForwardFilter.of(POISSON)
    for name in ("a surprise", "zeros, a gap and then many"):
        state, whole = online.init(), dglm.forward_filter(POISSON, HARD[name])
        for y in HARD[name]:
            state, _ = online.step(state, y)
        np.testing.assert_allclose(state.mean, whole.means[-1], atol=2e-3)
        np.testing.assert_allclose(state.log_likelihood, whole.log_likelihood, atol=0.01)
    state = online.init()
    for y in [2.0] * 1100 + [200]:  # past the end of its memory
        state, _ = online.step(state, y)
    assert state.mean[0] == pytest.approx(4.616, abs=0.01)


@pytest.mark.slow
def test_a_traced_run_revisits_and_has_the_exact_gradient():
    def log_likelihood(log_variance, y):
        model = dglm.Model(dglm.Poisson(), dglm.level(jnp.exp(log_variance)))
        return dglm.forward_filter(model, y).log_likelihood

    series = np.array([SURPRISE, HARD["zeros and then one"], [3.0, 5] * 15 + [4]])
    both = jax.jit(jax.vmap(jax.value_and_grad(log_likelihood), (None, 0)))
    for y, value, slope in zip(series, *both(np.log(0.01), series), strict=True):
        low, high = (grid_filter(log_poisson, y, 0.01 * np.exp(h))[0] for h in (-0.01, 0.01))
        assert value == pytest.approx((low + high) / 2, abs=0.2)
        assert slope == pytest.approx((high - low) / 0.02, rel=0.01, abs=0.05)


@pytest.mark.slow
def test_surprises_without_end_are_warned_of():
    with pytest.warns(smcjax.RunWarning, match="too far or too often.*smcjax.cubs"):
        dglm.forward_filter(POISSON, np.tile([0] * 5 + [3000], 100))


@pytest.mark.slow
def test_a_closed_day_is_forecast_as_cubs_does():
    model = dglm.Model(dglm.Poisson(), dglm.level(0.001) + dglm.seasonal(7))
    y = np.tile([3, 4, 2, 5, 3, 6, 0], 52)
    posterior = smcjax.cubs(KEY, model, y, store=("final_state",))
    exact, ours = (
        dglm.forecast(KEY, model, result, 7)
        for result in (posterior, dglm.forward_filter(model, y))
    )
    np.testing.assert_allclose(ours.means.mean(1)[:6], exact.means.mean(1)[:6], rtol=0.03)
    assert ours.means[6].mean() == pytest.approx(exact.means[6].mean(), rel=0.5)
    assert ours.band().high[6] == 0
    steps = dglm.one_step(KEY, posterior)
    assert np.all(steps.predictive.high[6::7][6:] == 0)
    # After n zeros the rate is about 52 / n times the last one, and a zero scores minus the rate.
    rates = exact.means[6].mean() * 52 / np.arange(6, 52)
    assert np.all(steps.log_scores[6::7][6:] > -2 * rates)


def test_a_failed_online_step_warns_once_and_leaves_no_moments():
    model = dglm.Model(dglm.Normal(1.0), dglm.level(0.1))
    online = dglm.ForwardFilter.of(model)
    alive, _ = online.step(online.init(), 1.0)
    with pytest.warns(smcjax.RunWarning, match="failed at step 1.*pass None"):
        dead, _ = online.step(alive, 1e30)
    assert np.isnan(online.step(dead, 1.0)[0].mean).all()
    assert online.step(alive, None)[0].mean == pytest.approx(alive.mean)


@pytest.mark.parametrize(
    "kernel",
    [
        "I",
        *(pytest.param(k, marks=pytest.mark.slow) for k in ("II", "III", "IV", "V", "VI", "VII")),
    ],
)
def test_schemes_promote_no_rank_where_the_system_is_constant(kernel):
    model = dglm.Model(dglm.Poisson(), dglm.level(dglm.InverseGamma(2.0, 0.1)))
    with jax.numpy_rank_promotion("raise"):
        traced = jax.jit(lambda y: smcjax.cubs(KEY, model, y, kernel=kernel)).trace(np.arange(6))
    assert traced.out_info.draws["states"].shape == (4, 1000, 6, 1)

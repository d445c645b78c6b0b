import jax
import jax.numpy as jnp
import numpy as np
import panel_oracles as gompertz
import pytest
from scipy import optimize, stats

import smcjax
from smcjax import profile_likelihood
from smcjax.fitting.problem import pose_problem

KEY = jax.random.key(0)
Y = gompertz.simulate(0, 1, 100, start=1.0)[0]
START = {"r": 0.5, "sigma": 0.3, "tau": 0.03, "start": 0.0}
TRUTH = {"r": 0.1, "sigma": 0.1, "tau": 0.1, "start": 1.0}
OPTIONS = {"bounds": gompertz.BOUNDS, "algorithm": "iterated_filtering"}


@smcjax.pytree
class Thinned(smcjax.StateSpaceModel):
    """Half of a Poisson count is seen, so the estimate of its rate is twice the mean of y."""

    rate: float

    def sample_initial(self, key):
        return smcjax.random.poisson(key, self.rate)

    def sample_transition(self, key, x, t):
        return self.sample_initial(key)

    def log_observation(self, y, x, t):
        return smcjax.stats.binomial_logpmf(y, x, 0.5)


def test_fit_turns_to_it_for_a_model_that_draws_counts_and_says_so():
    y = np.random.default_rng(0).poisson(3.0, size=30)
    result = smcjax.fit(KEY, Thinned, 1.0, y, 300, bounds={"params": (0, None)}, num_steps=60)
    assert result.algorithm == "iterated_filtering" and "iterated filtering" in str(result)
    top = stats.poisson.logpmf(y, y.mean()).sum()
    assert stats.poisson.logpmf(y, result.params / 2).sum() > top - 0.2
    assert result.standard_errors is None and result.trace.params.shape == (60,)
    with pytest.raises(ValueError, match="gradient would be wrong"):
        smcjax.fit(KEY, Thinned, 1.0, y, 300, algorithm="gradient")


@smcjax.pytree
class Level(smcjax.StateSpaceModel):
    """A random walk seen with noise, whose origin moves with its parameters."""

    first: float
    step_sd: float
    noise_sd: float

    def sample_initial(self, key):
        return self.first + self.step_sd * jax.random.normal(key)

    def sample_transition(self, key, x, t):
        return x + self.step_sd * jax.random.normal(key)

    def log_observation(self, y, x, t):
        return jax.scipy.stats.norm.logpdf(y, x, self.noise_sd)

    def log_look_ahead(self, y, x, t):
        return jax.scipy.stats.norm.logpdf(y, x, jnp.hypot(self.step_sd, self.noise_sd))

    def recentred(self, y):
        origin = self.first + 100 * self.step_sd
        return Level(self.first - origin, self.step_sd, self.noise_sd), origin, origin


@pytest.mark.parametrize("looks_ahead", [pytest.param(False, marks=pytest.mark.slow), True])
def test_it_reaches_the_maximum_where_float32_is_coarser_than_the_steps(looks_ahead):
    rng = np.random.default_rng(0)
    y = 0.05 * (rng.normal(size=40).cumsum() + rng.normal(size=40))

    def build(step_sd):
        model = Level(3e6, step_sd, 0.05)
        return smcjax.auxiliary(model) if looks_ahead else model

    def exact(step_sd):
        times = 1 + np.arange(len(y))
        covariance = step_sd**2 * np.minimum.outer(times, times) + 0.05**2 * np.eye(len(y))
        return stats.multivariate_normal.logpdf(y, cov=covariance)

    options = {"bounds": {"params": (0, None)}, "algorithm": "iterated_filtering", "num_steps": 40}
    result = smcjax.fit(KEY, build, 0.3, 3e6 + y, 500, **options)
    top = -optimize.minimize_scalar(lambda sd: -exact(sd), bounds=(0.01, 1)).fun
    assert exact(float(result.params)) > top - 0.2


def test_a_look_ahead_chooses_the_parents():
    @smcjax.pytree
    class Misleading(Level):
        def log_look_ahead(self, y, x, t):
            return -1e4 * (x - 5) ** 2

    def heights(wrap):
        options = {"bounds": {"params": (0, None)}, "perturbations": 0.0, "num_steps": 1}
        build = lambda sd: wrap(Misleading(0.0, sd, 1.0))  # noqa: E731
        problem = pose_problem("fit", build, 1.0, np.zeros(20), 200, **options)
        return problem.search.search(KEY, problem.target, None, None)[0].log_likelihood[0]

    # The plain filter gives about -28. Parents that are all far too high give far less.
    assert heights(smcjax.auxiliary) < -100


def test_initial_values_are_found_from_the_model():
    search = pose_problem("fit", gompertz.build, START, Y, 10, **OPTIONS).search
    assert dict(zip(sorted(START), search.is_initial.tolist(), strict=True)) == {
        name: name == "start" for name in START
    }


@pytest.mark.slow
def test_it_reaches_the_kalman_maximum_and_takes_given_perturbations():
    result = smcjax.fit(KEY, gompertz.build, START, Y, 1000, **OPTIONS)
    assert gompertz.exact(Y, **result.params) > gompertz.maximum(Y, TRUTH) - 0.2
    still = {"perturbations": {"r": 0.0}, **OPTIONS}
    held = smcjax.fit(KEY, gompertz.build, TRUTH | {"r": 0.11}, Y, 1000, **still)
    np.testing.assert_allclose(held.trace.params["r"], 0.11, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["gradient", "iterated_filtering"])
def test_a_profile_interval_is_the_exact_one(algorithm):
    def profile(sigma):
        return gompertz.maximum(Y, {"tau": 0.1}, r=0.1, sigma=sigma, start=1.0)

    top = optimize.minimize_scalar(lambda sigma: -profile(sigma), bounds=(0.05, 0.3))
    cut = -top.fun - stats.chi2.ppf(0.95, 1) / 2
    ends = [optimize.brentq(lambda x: profile(x) - cut, top.x, far) for far in (0.03, 0.4)]
    options = {"algorithm": algorithm, "fixed": ["r", "start"], "bounds": gompertz.BOUNDS}
    values = np.geomspace(0.07, 0.18, 12)
    result = profile_likelihood(
        KEY, gompertz.build, TRUTH, Y, 400, "sigma", values, num_steps=40, **options
    )
    np.testing.assert_allclose(result.interval(), ends, atol=0.08 * (ends[1] - ends[0]))
    np.testing.assert_array_equal(result.params["sigma"], values.astype(np.float32))
    assert "95% interval" in str(result)
    with pytest.warns(smcjax.RunWarning, match="does not fall far enough"):
        assert np.isinf(result.interval(1 - 1e-12)).any()


def test_the_adjusted_interval_is_exact_without_noise_and_widens_with_it():
    rng, values = np.random.default_rng(0), np.linspace(-6, 6, 24, dtype=np.float32)
    transform = jax.tree.map(
        lambda x: x[0], smcjax.Target.of(Thinned, 1.0, [1], 1).models.space.transform
    )

    def interval(centre, noise):
        heights = -((values - centre) ** 2) / 2 + noise * rng.normal(size=24)
        fits = smcjax.FitResult(None, heights, *[None] * 6, np.zeros(24, int), None)
        return smcjax.ProfileResult(jnp.asarray(values), fits, transform, "x").interval()

    np.testing.assert_allclose(interval(0.5, 0.0), [0.5 - 1.96, 0.5 + 1.96], atol=0.02)
    widths = [np.diff(interval(0.0, 2.0))[0] for _ in range(12)]
    assert np.mean(widths) > 2 * 1.96


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("rho", range(1, 7), "name must be a free parameter"),
        ("r", [0.1, 0.2], "at least 6 different"),
        ("r", range(6), "values has 0.0, which is not strictly inside"),
    ],
)
def test_a_bad_profile_is_refused(name, values, message):
    with pytest.raises(ValueError, match=message):
        profile_likelihood(KEY, gompertz.build, START, Y, 10, name, values, **OPTIONS)

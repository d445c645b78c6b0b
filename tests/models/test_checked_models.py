"""Every ready-made model passes `check_model`, and those with densities have them tested."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax
from smcjax import dglm, models

KEY = jax.random.key(0)
DENSITIES = {"log_initial", "log_transition", "log_observation"}
PROPOSALS = {"propose", "propose_initial"}


@smcjax.pytree
class Regimes(models.ConditionallyLinear):
    stay: float = 0.9
    believed: float = 0.9

    def sample_initial_latent(self, key):
        return jax.random.bernoulli(key, 0.5)

    def sample_latent(self, key, latent, t):
        return latent ^ jax.random.bernoulli(key, 1 - self.stay)

    def log_latent(self, latent_next, latent, t):
        return jnp.log(jnp.where(latent_next == latent, self.believed, 1 - self.believed))

    def given(self, latent, t):
        return models.local_level(0.1, jnp.where(latent, 9.0, 1.0), 0.0, 1.0)


def simulated(model, length=20, wrap=lambda model: model):
    return wrap(model), smcjax.simulate(KEY, model, length).observations


def adapted(model):
    return smcjax.auxiliary(smcjax.guided(model))


def trend(level_variance):
    return models.LinearGaussian(
        transition_matrix=np.array([[1.0, 1], [0, 1]]),
        transition_covariance=np.diag([level_variance, 0.1]),
        observation_matrix=np.array([[1.0, 0]]),
        observation_covariance=1.0,
        initial_mean=np.zeros(2),
        initial_covariance=np.array([[1, 0.9], [0.9, 1]]),
    )


def dhaka():
    covariates = {"population": [2.4e6, 2.42e6], "population_growth": [2e4, 2e4]}
    covariates |= {"trend": [-25.0, -24.0], "seasons": np.full((2, 6), 1 / 6)}
    times = 1891 + np.arange(1, 13) / 12
    grid = smcjax.time_grid(
        times, start=1891, max_step=1 / 240, covariates=covariates, covariate_times=[1891, 1892]
    )
    return simulated(models.DhakaCholera(grid=grid), 12)


def measles():
    grid = models.measles_grid(1950 + np.arange(1, 9) / 52, [1949, 1951], [3.4e6] * 2, [5e4] * 2)
    return simulated(models.HeMeasles(grid), 8)


def deconvolution():
    model = models.BlindDeconvolution(alphabet=[0, 1, 3], order=2, noise_variance=0.09)
    return model, model.simulate(KEY, [1.0, 0.8, -0.4], 20)[1]


def moved():
    model = models.BayesianDisequilibrium()
    return smcjax.with_moves(model, model.redraw_alpha), [-0.4, -1.1, 0.2]


def seasonal_counts():
    model = dglm.Model(dglm.Poisson(), dglm.level(0.05) + dglm.seasonal(4))
    return model, np.array([3, 0, 5, 2, 4, 1, 7, 2.0])


def grid(length, **options):
    return smcjax.time_grid(np.arange(1, length + 1), start=0, **options)


def polio():
    covariates = models.trend_and_harmonics(20)
    return models.PoissonAutoregression(
        covariates=covariates, coefficients=np.full(6, 0.3), phi=0.6, sigma=0.5
    )


NEAR = np.array([0.3, -0.4, np.nan, 1.2, 0.8])
# Each problem, and the methods that have to pass and not merely go unchecked.
PROBLEMS = {
    "volatility": (
        lambda: simulated(models.StochasticVolatility(mu=-1.0, phi=0.97, sigma=0.2)),
        DENSITIES,
    ),
    "vague level": (lambda: (models.local_level(1.0, 2.0), NEAR), DENSITIES | PROPOSALS),
    "far level": (
        lambda: (adapted(models.local_level(1.0, 1e-6, 1e8, 4.0)), NEAR + 1e8),
        DENSITIES | PROPOSALS,
    ),
    "trend": (lambda: simulated(trend(0.5), wrap=adapted), DENSITIES | PROPOSALS),
    "smooth trend": (lambda: simulated(trend(0.0), wrap=adapted), PROPOSALS),
    "polio": (lambda: simulated(polio(), wrap=smcjax.guided), DENSITIES | PROPOSALS),
    "tracking": (lambda: simulated(models.ClutterTracking(), wrap=adapted), PROPOSALS),
    "collapsed tracking": (
        lambda: simulated(models.ClutterTracking(), wrap=lambda model: model.collapsed()),
        set(),
    ),
    "regimes": (lambda: simulated(Regimes()), {"log_latent", "log_observation"}),
    "mixture Kalman": (lambda: (Regimes().collapsed(), NEAR), {"log_latent"}),
    "Consett": (lambda: simulated(models.ConsettSIR(grid(20, num_steps=7))), {"log_observation"}),
    "measles": (measles, {"log_observation"}),
    "Dhaka": (dhaka, {"log_observation"}),
    "SIRS": (
        lambda: simulated(models.SIRSCholera(grid=grid(20, max_step=0.2)), wrap=smcjax.guided),
        {"log_observation", "propose"},
    ),
    "dynamic GLM": (seasonal_counts, {"log_observation"}),
    "cube": (lambda: (models.ShrinkingCube(), models.ShrinkingCube().half_widths()), set()),
    "urn": (lambda: (models.DirichletBinomial(trials=9, concentration=1.0), [7, 4, 6]), set()),
    "collapsed urn": (
        lambda: (models.CollapsedDirichletBinomial(trials=9, concentration=1.0), [7, 4, 6]),
        set(),
    ),
    "market": (lambda: (models.Disequilibrium(alpha1=0.6, alpha2=0.6), NEAR), set()),
    "market with moves": (moved, set()),
    "deconvolution": (deconvolution, set()),
}


ONE_OF_EACH_KIND = "volatility", "far level", "polio", "mixture Kalman", "Consett", "Dhaka", "urn"


def case(name):
    return pytest.param(name, marks=[] if name in ONE_OF_EACH_KIND else pytest.mark.full_size)


@pytest.mark.slow
@pytest.mark.parametrize("name", [case(name) for name in PROBLEMS])
def test_a_ready_made_model_passes(name):
    build, tested = PROBLEMS[name]
    result = smcjax.check_model(KEY, *build())
    assert result.ok, str(result)
    passed = {finding.subject for finding in result.findings if finding.outcome == "passed"}
    assert passed >= tested | {"data", "keys"}, str(result)


@pytest.mark.slow
def test_the_latent_density_of_a_mixture_kalman_filter_is_tested():
    result = smcjax.check_model(KEY, Regimes(believed=0.8).collapsed(), NEAR)
    assert [f.subject for f in result.findings if f.outcome == "FAILED"] == ["log_latent"]

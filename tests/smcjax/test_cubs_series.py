"""Real and long series, with default options."""

import jax
import numpy as np
import pandas as pd
import pytest
from dglm_oracles import assert_chain_mean
from monte_carlo import assert_estimate

import smcjax
from smcjax import dglm, priors

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
VAGUE = dglm.InverseGamma(0.001, 0.001)


def test_tokyo_has_the_exact_posterior_of_the_variance(shared_data):
    table = pd.read_csv(shared_data / "tokyo_rainfall.csv")
    model = dglm.Model(dglm.Binomial(table["n"]), dglm.level(VAGUE))
    draws = smcjax.cubs(KEY, model, table["y"], num_samples=10_000, store=()).draws[
        "level_variance"
    ]
    assert_chain_mean(draws, 0.0528, within=0.005)
    assert_chain_mean(
        draws[..., None] < np.array([0.0103, 0.0438, 0.1463]), [0.025, 0.5, 0.975], within=0.05
    )


def test_the_seat_belt_law_has_its_published_effect_on_van_drivers(shared_data):
    table = pd.read_csv(shared_data / "van_killed.csv")
    components = dglm.level(0.0245**2) + dglm.seasonal(12) + dglm.regression(table["law"])
    posterior = smcjax.cubs(
        KEY, dglm.Model(dglm.Poisson(), components), table["van_killed"], store=()
    )
    effect = posterior.draws["law"]
    # The published value is a mode, and agrees with an independent check to two decimals only.
    assert_estimate(effect.mean(), -0.278, smcjax.standard_error(effect), within=0.03, slack=0.005)


def test_the_negative_binomial_trend_has_its_published_means(shared_data):
    table = pd.read_csv(shared_data / "negbin_series.csv")
    deviations = (priors.Squared(priors.HalfNormal(scale)) for scale in (1.0, 0.1))
    parts = dglm.trend(*deviations, initial_variance=[100, 0.01]) + dglm.regression(table["x"])
    model = dglm.Model(dglm.NegativeBinomial(priors.HalfNormal(10.0)), parts)
    draws = smcjax.cubs(KEY, model, table["y"], num_samples=2000, store="final_state").draws
    ours = [
        draws["x"],
        draws["observation_size"],
        *(draws[f"trend_{k}_variance"] ** 0.5 for k in ("level", "slope")),
    ]
    ours = np.stack([*ours, draws["final_state"][..., 0]], axis=-1)
    # The published means are rounded, and are taken to be as precise as ours.
    errors = 2**0.5 * smcjax.standard_error(ours)
    published, within = [-0.912, 5.392, 0.092, 0.003, 6.962], [0.03, 0.3, 0.01, 0.0015, 0.05]
    assert_estimate(ours.mean(axis=(0, 1)), published, errors, within=within, slack=0.0005)


def test_a_long_series_keeps_its_acceptance():
    rng = np.random.default_rng(0)
    truth = (
        np.abs(rng.normal(0, 0.1, 10_000).cumsum() % 6 - 3) - 1.5
    )  # reflected, so counts stay low
    model = dglm.Model(dglm.Poisson(), dglm.level(VAGUE))
    options = {"num_samples": 300, "num_warmup": 200, "num_chains": 2}
    posterior = smcjax.cubs(KEY, model, rng.poisson(np.exp(truth)), **options)
    assert all(rates.min() > 0.3 for rates in posterior.acceptance_rates.values())
    low, high = np.quantile(posterior.draws["level_variance"], [0.001, 0.999])
    assert low < 0.01 < high
    low, high = np.quantile(posterior.draws["states"][..., 0], [0.05, 0.95], axis=(0, 1))
    assert np.mean((low < truth) & (truth < high)) > 0.8

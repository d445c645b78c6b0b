"""Gaussian filters whose start is far wider than their noise, against 80 decimal digits."""

import dataclasses
import decimal

import jax
import numpy as np
import pytest
from scipy.linalg import block_diag

import smcjax
from smcjax import dglm
from smcjax.models import ConditionallyLinear, LinearGaussian, kalman, kalman_filter, local_level

KEY = jax.random.key(0)
Y = np.array([0.1, 0.9, -0.5, 0.3, 4.2, 5.5, 4.8, 1.9, 0.8, 1.2, 1, 0.7])
GAPS = np.where(np.isin(np.arange(12), [1, 2, 5]), np.nan, Y)
TREND, SEASON = np.triu(np.ones((2, 2))), np.vstack([-np.ones(3), np.eye(2, 3)])
SYSTEMS = {
    "level": (np.eye(1), [0.01], [[1.0]], Y),
    "trend": (TREND, [0.01, 0.001], [[1.0, 0]], GAPS),
    "a sum that hides its parts": (np.eye(2), [0.01, 0.02], [[0.7, 0.3]], Y),
    "two sensors": (TREND, [0.01, 0.001], [[1.0, 0], [0.7, 0]], np.column_stack([Y, Y[::-1]])),
    "season": (block_diag(1, SEASON), [0.01, 0.01, 0, 0], [[1.0, 1, 0, 0]], GAPS),
}
UNITS_AND_STARTS = [(1, 1e7), (1e-3, 1e7), (1e-6, 1e7), (1, 1e30), (1e5, 1e27)]


def problem(name, unit, start):
    transition, steps, matrix, y = SYSTEMS[name]
    size, noise = len(steps), unit**2 * np.eye(len(matrix))
    parts = transition, unit**2 * np.diag(steps), np.array(matrix), noise
    return LinearGaussian(*parts, np.zeros(size), start * np.eye(size)), unit * y


def exact(model, y):
    """The log likelihood, and the last means and deviations, by the textbook filter."""
    as_decimal = np.vectorize(lambda x: decimal.Decimal(float(x)), otypes=[object])
    transition, steps, matrix, noise, mean, spread, _ = map(as_decimal, dataclasses.astuple(model))
    total = 0.0
    with decimal.localcontext(prec=80):
        for t, row in enumerate(as_decimal(y).reshape(len(y), -1)):
            if t:
                mean, spread = transition @ mean, transition @ spread @ transition.T + steps
            for design, own, value in zip(matrix, np.diag(noise), row, strict=True):
                if not value.is_nan():
                    cross, error = spread @ design, value - design @ mean
                    variance = design @ cross + own
                    mean = mean + cross * error / variance
                    spread = spread - np.outer(cross, cross) / variance
                    total -= (float(error**2 / variance) + np.log(2 * np.pi * float(variance))) / 2
    return total, mean.astype(float), np.sqrt(np.diag(spread).astype(float))


def assert_exact(result, model, y):
    total, mean, deviations = exact(model, y)
    assert result.log_likelihood == pytest.approx(total, abs=0.01)
    np.testing.assert_allclose((result.means[-1] - mean) / deviations, 0, atol=0.01)
    np.testing.assert_allclose(np.sqrt(np.diag(result.covariances[-1])), deviations, rtol=0.01)


def test_a_level_in_small_units_keeps_its_first_variance():
    result = kalman_filter(local_level(1e-8, 1e-6), 0.001 * Y)
    assert result.log_likelihood == pytest.approx(34.653, abs=1e-3)
    assert result.covariances[0, 0, 0] == pytest.approx(1e-6, rel=1e-4)


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_kalman_filter_holds_at_any_ratio(name):
    for unit, start in UNITS_AND_STARTS:
        assert_exact(kalman_filter(*(pair := problem(name, unit, start))), *pair)


@pytest.mark.slow
@pytest.mark.parametrize("name", SYSTEMS)
def test_the_parallel_filter_holds_at_any_ratio(name, monkeypatch):
    monkeypatch.setenv("SMCJAX_PATHS", "gpu")
    # A traced model cannot be handed to the loop, which a season with gaps needs.
    run = kalman_filter if name == "season" else jax.jit(lambda *pair: kalman_filter(*pair))
    for unit, start in UNITS_AND_STARTS:
        assert_exact(run(*(pair := problem(name, unit, start))), *pair)


@pytest.mark.parametrize("name", ["a sum that hides its parts", "season"])
def test_the_normal_family_holds_at_any_ratio(name):
    for unit, start in UNITS_AND_STARTS:
        model, y = problem(name, unit, start)
        system = model.observation_matrix[0], model.transition_matrix, model.transition_covariance
        ours = dglm.Model(dglm.Normal(unit**2), dglm.custom(*system, initial_variance=start))
        assert_exact(dglm.forward_filter(ours, y), model, np.append(np.nan, y))


@smcjax.pytree
class OneRegime(ConditionallyLinear):
    linear: LinearGaussian

    def sample_initial_latent(self, key):
        return 0

    def sample_latent(self, key, latent, t):
        return latent

    def given(self, latent, t):
        return self.linear

    def log_latent(self, latent_next, latent, t):
        return 0.0


@pytest.mark.slow
def test_the_mixture_filter_and_its_smoother_hold():
    model, y = problem("trend", 1e-3, 1e7)
    smoothed = OneRegime(model).smooth(KEY, y, 2000)
    assert smoothed.log_likelihood == pytest.approx(exact(model, y)[0], abs=0.01)
    # With a flat prior the paths scale with the units, and at a ratio of 1e4 nothing is lost.
    usual = OneRegime(problem("trend", 1, 1e4)[0]).smooth(KEY, GAPS, 2000)
    np.testing.assert_allclose(1e3 * smoothed.paths["linear"], usual.paths["linear"], atol=0.01)


def test_the_guided_proposal_spreads_its_first_particles():
    model = smcjax.guided(local_level(1e-8, 1e-6))
    particles = smcjax.particle_filter(KEY, model, [1e-4], 4000).particles
    assert particles.std() == pytest.approx(1e-3, rel=4 / np.sqrt(2 * 4000))


@pytest.mark.parametrize("name", ["a sum that hides its parts", "two sensors"])
def test_a_start_near_the_noise_needs_no_graded_roots(name):
    model, y = problem(name, 1e-3, 1e-4)
    assert kalman._is_never_vague(model, y)
    assert not kalman._is_never_vague(*problem(name, 1e-3, 1.0))
    assert_exact(kalman_filter(model, y), model, y)

"""The bias and variance of the score estimators, against the Kalman filter's exact score."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np

import smcjax
from smcjax.core.options import Estimator
from smcjax.experiments.report import Estimate, Report
from smcjax.experiments.study import Study
from smcjax.models import LinearGaussian, kalman_filter

NUM_PARTICLES = 500
PHI, SIGMA = 0.9, 0.3
# The length of the series, and the deviation of the observation noise.
CASES = ((100, 1.0), (100, 0.2), (1000, 1.0))
DISCOUNTS = (1.0, 0.97, 0.0)


def run(study: Study) -> Report:
    report = Report(f"The score of x' = {PHI} x + {SIGMA} noise, with N = {NUM_PARTICLES}")
    data_key, run_key = jax.random.split(study.key)
    keys = jax.random.split(run_key, 400 if study.full else 50)
    point = jnp.array([PHI, SIGMA])
    variants = list(itertools.product(("pathwise", "fisher"), DISCOUNTS))
    for length, noise in CASES:
        y = smcjax.simulate(data_key, _model(point, noise), length).observations
        exact = np.asarray(jax.grad(_exact_value)(point, noise, y))
        title, rows = f"T = {length}, observation noise {noise}", []
        progress = study.progress(title)
        for done, (estimator, discount) in enumerate(variants, start=1):
            errors = np.asarray(_scores(keys, point, noise, y, discount, estimator)) - exact
            cells = [(Estimate.of_mean(e), round(float(e.std(ddof=1)), 1)) for e in errors.T]
            rows.append([estimator, discount, *cells[0], *cells[1]])
            progress(done, len(variants))
        columns = ["estimator", "discount", "bias in phi", "sd", "bias in sigma", "sd"]
        report.add_table(f"{title}: exact score {exact[0]:.1f}, {exact[1]:.1f}", columns, rows)
    report.notes.append(f"{len(keys)} runs a row. Each bias has one Monte Carlo standard error.")
    return report


def _model(point: jax.Array, noise: float) -> LinearGaussian:
    return LinearGaussian(
        transition_matrix=point[0],
        transition_covariance=point[1] ** 2,
        observation_matrix=1.0,
        observation_covariance=noise**2,
        initial_mean=0.0,
        initial_covariance=0.5,
    )


def _exact_value(point: jax.Array, noise: float, y: jax.Array) -> jax.Array:
    return kalman_filter(_model(point, noise), y).log_likelihood


@functools.partial(jax.jit, static_argnames="estimator")
def _scores(
    keys: jax.Array,
    point: jax.Array,
    noise: float,
    y: jax.Array,
    discount: float,
    estimator: Estimator,
) -> jax.Array:
    def value(point: jax.Array, key: jax.Array) -> jax.Array:
        model = _model(point, noise)
        return smcjax.log_likelihood(
            key, model, y, NUM_PARTICLES, estimator=estimator, discount=discount
        )

    return jax.lax.map(lambda key: jax.grad(value)(point, key), keys)

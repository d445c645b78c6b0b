import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from kalman import exact
from monte_carlo import assert_mean, assert_unbiased

import smcjax
from smcjax.models import ClutterTracking, LinearGaussian, Scans, Track

KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 2000)
MODEL = ClutterTracking(0.8, 1.3, 0.7, 0.2, 10.0, initial_mean=(0.5, 1.0), initial_sd=(1.5, 0.6))
DETECTIONS = [[0.1, 2.4], [], [3.5, -1.0, 5.2], None, [6.0], [8.8, 5.1]]
SCANS = Scans.of(DETECTIONS, capacity=4)
PROPOSALS = {
    "bootstrap": smcjax.bootstrap,
    "optimal": lambda model: smcjax.auxiliary(smcjax.guided(model)),
    "collapsed": ClutterTracking.collapsed,
}


def without_clutter(model):
    return LinearGaussian(
        transition_matrix=[[1, 1], [0, 1]],
        transition_covariance=model.acceleration_sd**2 * np.array([[0.25, 0.5], [0.5, 1]]),
        observation_matrix=[[1, 0]],
        observation_covariance=model.noise_sd**2,
        initial_mean=model.initial_mean,
        initial_covariance=np.diag(model.initial_sd) ** 2,
    )


def enumerated(model):
    """log p(y) and the last state's first two moments, by a Kalman filter for each association."""
    rate, seen = model.clutter_rate, model.detection_probability
    masses, moments = [], []
    for track in itertools.product(*([np.nan, *(scan or [])] for scan in DETECTIONS)):
        kalman = exact(without_clutter(model), track)
        mass = np.exp(kalman.log_likelihood)
        for scan, point in zip(DETECTIONS, track, strict=True):
            if scan is not None:
                hit = not np.isnan(point)
                mass *= seen if hit else 1 - seen
                mass *= np.exp(-rate * model.window) * rate ** (len(scan) - hit)
        masses.append(mass)
        mean = kalman.means[-1]
        moments.append([mean, mean**2 + np.diag(kalman.covariances[-1])])
    return np.log(np.sum(masses)), *np.average(moments, 0, masses)


@pytest.mark.parametrize("proposal", PROPOSALS)
def test_against_enumeration_of_associations(proposal):
    system = PROPOSALS[proposal](MODEL)
    record = smcjax.mixture_moments(Track.moments) if proposal == "collapsed" else smcjax.moments()
    results = jax.vmap(lambda key: smcjax.particle_filter(key, system, SCANS, 20, record=record))(
        KEYS
    )
    log_likelihood, mean, square = enumerated(MODEL)
    assert_unbiased(results.log_likelihood, log_likelihood, within=0.05)
    scale = np.exp(results.log_likelihood - log_likelihood)[:, None]
    means, variances = (rows[:, -1] for rows in results.records)
    assert_mean(scale * means, mean, within=0.35)
    assert_mean(scale * (means**2 + variances), square, within=3)


@pytest.mark.slow
@pytest.mark.parametrize("proposal", ["optimal", "collapsed"])
def test_the_gradient_against_enumeration(proposal, float64):
    names = ("acceleration_sd", "noise_sd", "detection_probability")

    def model_at(values):
        return dataclasses.replace(MODEL, **dict(zip(names, values, strict=True)))

    values = np.array([getattr(MODEL, name) for name in names])
    centre = enumerated(MODEL)[0]

    def likelihood(values, key):
        result = smcjax.particle_filter(key, PROPOSALS[proposal](model_at(values)), SCANS, 20)
        return jnp.exp(result.log_likelihood - centre)

    slopes = jax.jit(jax.vmap(jax.grad(likelihood), (None, 0)))(values, KEYS)
    assert_mean(
        slopes,
        [(enumerated(model_at(values + h))[0] - centre) / 1e-6 for h in 1e-6 * np.eye(3)],
        within=0.2,
    )


def test_with_no_doubt_a_collapsed_stream_is_a_kalman_filter_even_from_a_vague_start(precision):
    model = dataclasses.replace(MODEL, detection_probability=1.0, initial_sd=(1e4, 1e4))
    y = np.array([0.3, 1.9, 2.2, 4.5, 5.1])
    record = smcjax.mixture_moments(Track.moments)
    result = smcjax.particle_filter(KEY, model.collapsed(), Scans.of(y), 1, record=record)
    kalman = exact(without_clutter(model), y)
    np.testing.assert_allclose(result.records.mean, kalman.means, rtol=1e-4)
    variances = np.diagonal(kalman.covariances, axis1=1, axis2=2)
    np.testing.assert_allclose(result.records.variance, variances, rtol=1e-4)
    assert result.log_likelihood == pytest.approx(kalman.log_likelihood - 2 * len(y), rel=1e-5)
    with pytest.warns(smcjax.RunWarning, match="step 2: all weights are zero"):
        blind = Scans.of([0.3, 1.9, [], 4.5, 5.1])
        smcjax.particle_filter(KEY, model.collapsed(), blind, 1, record=record)


def test_simulated_scans_follow_the_model():
    x = jnp.array([3.0, -1.0])
    keys = jax.random.split(KEY, 20_000)
    counts, positions = jax.jit(jax.vmap(lambda key: MODEL.sample_observation(key, x, 0)))(keys)
    np.testing.assert_array_equal(counts, np.isfinite(positions).sum(axis=1))
    assert_mean(counts, 2 + 0.7, within=0.07)
    assert_mean((counts - 2.7) ** 2, 2 + 0.7 * 0.3, within=0.15)
    assert_mean(
        np.nansum((positions - 3.0) ** 2, axis=1), 2 * 10**2 / 12 + 0.7 * 1.3**2, within=0.75
    )


def test_more_detections_than_the_capacity_are_never_dropped_silently():
    with pytest.raises(ValueError, match="Scan 2 has at least 3 detections"):
        Scans.of(DETECTIONS, capacity=2)
    cramped = dataclasses.replace(MODEL, clutter_rate=5.0, capacity=3)
    scans = smcjax.simulate(KEY, cramped, 2).observations
    with pytest.raises(ValueError, match="Raise the capacity"):
        smcjax.particle_filter(KEY, cramped, scans, 5)
    run = jax.jit(lambda system, y: smcjax.particle_filter(KEY, system, y, 5).status)
    assert run(cramped.collapsed(), scans) == smcjax.Status.CAPACITY_EXCEEDED
    assert run(cramped, scans) == smcjax.Status.MODEL_NAN


@pytest.mark.parametrize(
    ("changes", "y", "message"),
    [
        ({"noise_sd": 0.0}, SCANS, "noise_sd"),
        ({"acceleration_sd": -1.0}, SCANS, "acceleration_sd"),
        ({"detection_probability": 1.1}, SCANS, "detection_probability"),
        ({"initial_sd": 1.0}, SCANS, "initial_sd"),
        ({}, np.zeros((3, 2)), "Scans.of"),
        ({}, Scans(np.array([2.0]), np.array([[1.0, np.nan]])), "Scan 0"),
        ({}, Scans(np.array([0.0, -1.0]), np.zeros((2, 1))), "Scan 1"),
    ],
)
def test_bad_input_is_named(changes, y, message):
    with pytest.raises(ValueError, match=message):
        smcjax.particle_filter(KEY, dataclasses.replace(MODEL, **changes), y, 5)

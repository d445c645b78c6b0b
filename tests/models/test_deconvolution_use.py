"""Deconvolution as a user meets it: online, under symmetry, from a start, and with bad input."""

from dataclasses import replace

import jax
import jax.export
import numpy as np
import pytest
from monte_carlo import assert_mean

import smcjax
from smcjax.models.deconvolution import (
    BlindDeconvolution,
    Equalizer,
    align,
    coarse_start,
    deconvolve,
    gibbs_start,
    pam,
    psk,
    qam,
)
from smcjax.models.deconvolution.alphabets import symmetry

slow = pytest.mark.slow
KEY, DATA_KEY = jax.random.split(jax.random.key(0))
MODEL = BlindDeconvolution(np.array([0.0, 1.0, 3.0]), 2, 0.09)
BINARY = BlindDeconvolution(pam(2), 1, 0.02, channel_covariance=1.0)


def test_online_decisions_are_the_offline_ones_and_keep_their_sign():
    # With taps of equal size, a rule such as "the largest tap is positive" would keep flipping.
    sent, y = BINARY.simulate(DATA_KEY, [1.0, -1.0], 120)
    restored = deconvolve(KEY, BINARY, y, 100)
    equalizer = Equalizer.of(BINARY, 100)
    first = state = equalizer.init(KEY)
    means = []
    for sample in np.asarray(y):
        state, decision = equalizer.step(state, sample)
        means.append(decision.mean)
    assert jax.tree.map(np.shape, state) == jax.tree.map(np.shape, first)
    online = np.concatenate([means[BINARY.lag :], equalizer.flush(state).mean])
    np.testing.assert_allclose(online, restored.delayed.mean, atol=1e-4)
    np.testing.assert_allclose(equalizer.channel(state).mean, restored.channel.mean, atol=1e-4)
    assert abs(np.mean(online[20:] * sent[20:])) > 0.99


@slow
def test_streams_of_every_rotation_vote_together(float64):
    taps = np.array([1.0, 0.4]) * np.exp(0.5j)
    model = BlindDeconvolution(qam(16), 1, 0.02, channel_covariance=1.0)
    sent, y = model.simulate(DATA_KEY, taps, 60)
    restored = deconvolve(KEY, model, y, 5000)
    assert len(np.unique(restored.run.particles.symbols[:, model.lag])) > 1
    np.testing.assert_array_equal(align(model, restored.final.map, sent), sent)
    assert restored.final.probabilities.max(axis=1).mean() > 0.95
    np.testing.assert_allclose(abs(restored.channel.mean), abs(taps), atol=0.06)
    assert np.abs(restored.channel.covariance).max() < 0.01


def test_symmetry_takes_the_probabilities_into_account():
    fold = jax.jit(symmetry)
    sticky = np.array([[0.9, 0.1], [0.1, 0.9]])
    for expected, model in [
        (1, MODEL),
        (4, replace(MODEL, alphabet=qam(16))),
        (8, replace(MODEL, alphabet=psk(8))),
        (1, replace(BINARY, probabilities=np.array([0.3, 0.7]))),
        (2, replace(BINARY, probabilities=sticky)),
        (1, replace(BINARY, probabilities=np.array([[0.9, 0.1], [0.5, 0.5]]))),
    ]:
        assert fold(model) == expected


def test_align_undoes_a_rotation_and_a_shift_from_a_few_pilots():
    model = BlindDeconvolution(psk(8), 2, 0.1)
    sent = psk(8)[np.random.default_rng(0).integers(8, size=30)]
    pilots = np.where((np.arange(30) // 5) == 2, sent, np.nan)
    aligned = align(model, np.roll(sent, 2) * psk(8)[3], pilots)
    np.testing.assert_allclose(aligned, [*sent[:-2], np.nan, np.nan], atol=1e-6)


def test_equally_likely_presignals_are_uniform_and_independent():
    streams = jax.jit(jax.vmap(MODEL.init))(jax.random.split(KEY, 20_000))
    cells = np.searchsorted(MODEL.alphabet, streams.symbols[:, :3]) @ [1, 3, 9]
    assert_mean(np.eye(27)[cells], 1 / 27, within=0.01)


@slow
def test_simulation_follows_the_model():
    chain = np.array([[0.2, 0.8], [0.6, 0.4]])
    model = BlindDeconvolution(np.array([1, 1j]), 1, 0.3, probabilities=chain)
    sent, y = map(np.asarray, model.simulate(KEY, [1.0, 0.5j], 20_000))
    noise = y[1:] - sent[1:] - 0.5j * sent[:-1]
    assert_mean(np.stack([noise.real**2, noise.imag**2], axis=1), 0.15, within=0.01)
    assert_mean(sent[1:][sent[:-1] == 1] == 1j, 0.8, within=0.03)


@slow
def test_a_long_stream_in_float32():
    sent, y = MODEL.simulate(DATA_KEY, [1.0, 0.8, -0.4], 20_000)
    equalizer = Equalizer.of(replace(MODEL, channel_mean=[1, 0, 0], channel_covariance=0.3), 64)
    state, decisions = jax.lax.scan(equalizer.step, equalizer.init(KEY), y)
    state.filter.check()
    assert np.mean(decisions.map[3:] != sent[:-3]) < 0.03
    np.testing.assert_allclose(equalizer.channel(state).mean, [1.0, 0.8, -0.4], atol=0.02)


@slow
def test_coarse_start_gives_a_prior_that_covers_the_channel():
    taps = np.array([1.0, 0.3])
    model = BlindDeconvolution(pam(16), 1, 0.05)
    sent, y = model.simulate(DATA_KEY, taps, 200)
    informed = coarse_start(KEY, model, y[:50], 1000, alphabet=4 * pam(4)).model
    deviations = np.sqrt(np.diag(informed.channel_covariance))
    assert np.all(abs(informed.channel_mean - taps) < deviations)
    assert np.all(deviations < 1)
    restored = deconvolve(KEY, informed, y, 2000)
    assert np.mean(align(model, restored.final.map, sent) != sent) < 0.05


@slow
def test_a_failed_coarse_stage_fails_the_next_under_jit():
    @jax.jit
    def status(noise_variance):
        options = {"alphabet": [0, 2], "noise_variance": noise_variance}
        informed = coarse_start(KEY, MODEL, [1.0, 2.0], 10, **options).model
        return smcjax.particle_filter(KEY, informed, [1.0, 2.0], 10).status

    assert status(1.0) == smcjax.Status.OK
    assert status(np.nan) == smcjax.Status.MODEL_NAN


@slow
def test_partial_rejection_control_has_no_final_decisions():
    restored = deconvolve(KEY, BINARY, [1.0], 10, sampler=smcjax.rejection_control, partial=True)
    assert restored.final is None
    assert restored.delayed.map.shape == (1,)


@pytest.mark.parametrize("variance", [0.0, -1e-3])
def test_a_traced_noise_variance_that_is_not_positive_gives_a_status(variance):
    assert _status(replace(MODEL, noise_variance=variance)) == smcjax.Status.MODEL_NAN


@jax.jit
def _status(model):
    return smcjax.particle_filter(KEY, model, np.ones(1), 2, schedule=smcjax.never()).status


@slow
def test_everything_lowers_for_cuda_at_full_precision():
    def pipeline(model, y):
        model = coarse_start(KEY, model, y, 8, alphabet=qam(4)).model
        start = gibbs_start(KEY, model, y[:4], 8)
        return deconvolve(KEY, model, y[4:], 8, start=start).final.map

    model = BlindDeconvolution(qam(16), 2, 0.1, concentration=2.0, noise_dof=1.0)
    exported = jax.export.export(jax.jit(pipeline), platforms=["cuda"])(model, np.ones(8, complex))
    products = [line for line in exported.mlir_module().splitlines() if "dot_general" in line]
    assert all("HIGHEST" in line for line in products if "stablehlo.dot_general" in line)


def test_a_start_made_for_another_delay_is_refused():
    start = jax.eval_shape(lambda: gibbs_start(KEY, MODEL, [1.0, 2.0], 10))
    patient = replace(MODEL, delay=7)
    with pytest.raises(ValueError, match="same model"):
        Equalizer.of(patient, 10).init(KEY, start)
    with pytest.raises(ValueError, match="same model"):
        deconvolve(KEY, patient, [1.0], 10, start=start)


@pytest.mark.parametrize(
    ("field", "value"),
    [
        *(("alphabet", v) for v in ([], [1], 3, "qpsk", None, [[0, 1]], [0, [1, 2]], ["a", "b"])),
        *(("alphabet", v) for v in ([0, 1, 1], [0, np.nan], [0, np.inf], [1, 1 + 1e-12])),
        *(("noise_variance", v) for v in (0, -1, np.nan, np.inf, None, [1, 2], 1j, "1")),
        *(("order", v) for v in (-1, 1.5, True)),
        ("delay", -1),
        ("noise_dof", 0),
        ("concentration", -1),
        ("channel_mean", [1, 2]),
        *(("channel_covariance", v) for v in (-1, np.ones((3, 3)), np.tri(3), [1, 2])),
        *(("probabilities", v) for v in ([0.5, 0.5], [1, 1, 1], [1.5, -0.5, 0], np.ones((3, 3)))),
    ],
)
def test_bad_fields_are_named(field, value):
    model = replace(MODEL, **{field: value})
    for call in (deconvolve, gibbs_start, smcjax.particle_filter):
        with pytest.raises(ValueError, match=field):
            call(KEY, model, [1.0, 2.0], 10)
    with pytest.raises(ValueError, match=field):
        Equalizer.of(model, 10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: deconvolve(KEY, MODEL, [1j], 10), "y is complex"),
        (lambda: deconvolve(KEY, MODEL, [[1.0, 2.0]], 10), "shape"),
        (lambda: deconvolve(KEY, MODEL, [1.0], 10, record=smcjax.moments()), "record"),
        (lambda: deconvolve(KEY, MODEL, [1.0], 10, start=3), "gibbs_start"),
        (lambda: gibbs_start(KEY, MODEL, [1.0, np.inf], 10), "finite"),
        (lambda: gibbs_start(KEY, MODEL, [1.0], 10, discard=1), "discard"),
        (lambda: gibbs_start(KEY, MODEL, [1.0], 10, thin=0), "thin"),
        (lambda: coarse_start(KEY, MODEL, [1.0], 10, alphabet=[1, 1]), "alphabet"),
        (lambda: coarse_start(KEY, MODEL, [1.0], 10, alphabet=qam(4)), "complex"),
        (lambda: coarse_start(KEY, MODEL, [1.0], 10, alphabet=[0, 2], inflation=0), "inflation"),
        (lambda: Equalizer.of(MODEL, 10).step(None, [1.0, 2.0]), "one sample"),
        (lambda: MODEL.simulate(KEY, [1.0], 10), "channel"),
        (lambda: align(MODEL, [1.0], [1.0, 3.0]), "shape"),
        (lambda: qam(8), "square"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from resuming import InMemory
from toy_models import DRIFT_SERIES, Drift, Window

import smcjax
from smcjax.core.migration import LayoutError, StoredState

KEYS = jax.random.split(jax.random.key(0), 7)
MEMBERS = KEYS, jnp.linspace(1.0, 4.0, 7)


def member(inputs):
    key, offset = inputs
    return smcjax.particle_filter(key, Drift(offset=offset), DRIFT_SERIES, 50)


@functools.cache
def looped():
    return [member(inputs).log_likelihood for inputs in zip(*MEMBERS, strict=True)]


@pytest.mark.parametrize("chunk_size", [None, 1, 3])
def test_the_result_is_that_of_a_loop_for_any_chunk_size(chunk_size):
    results = smcjax.batch(member, MEMBERS, chunk_size)
    np.testing.assert_allclose(results.log_likelihood, looped(), rtol=1e-5)
    assert results.particles.shape == (7, 50)


def test_progress_counts_chunks():
    reports = []
    squares = smcjax.batch(jnp.square, [1, 2, 3, 4, 5], 2, progress=lambda *r: reports.append(r))
    assert squares.tolist() == [1, 4, 9, 16, 25]
    assert reports[-1] == (3, 3)


def test_a_failed_member_and_a_padded_one_leave_the_others_alone():
    def run(y):
        return smcjax.particle_filter(KEYS[0], Window(), y, 50)

    series = np.array([[0.0, 0.5, 0.0], [0.0, 1e6, 0.0], [0.0, 0.5, np.nan]])
    with pytest.warns(smcjax.RunWarning, match="1 of 3 runs failed. Run 1 failed at step 1"):
        results = smcjax.batch(run, series)
    assert results.status.tolist() == [0, smcjax.Status.ZERO_WEIGHTS, 0]
    first_two_terms = results.log_likelihood_increments[0, :2].sum()
    assert results.log_likelihood[2] == pytest.approx(float(first_two_terms), abs=1e-5)


@pytest.mark.parametrize("inputs", [(KEYS, jnp.zeros(3)), jnp.zeros(0), (KEYS, 1.0)])
def test_inputs_without_one_batch_axis_are_refused(inputs):
    with pytest.raises(ValueError, match="first axis"):
        smcjax.batch(member, inputs)


def test_forecasts_stored_without_their_times_keep_their_draws():
    def run(key):
        filtered = smcjax.particle_filter(key, Drift(), DRIFT_SERIES, 8)
        return smcjax.forecast(key, Drift(), filtered, 2)

    keys, store = jax.random.split(jax.random.key(0), 6), InMemory()
    whole = smcjax.batch(run, keys, 2)
    # One chunk of three is done, with a mark in its draws, as layout 2 stored it.
    marked = dataclasses.replace(whole, observations=whole.observations + 1, observation_times=None)
    chunks = jax.tree.map(lambda leaf: np.reshape(leaf, (3, 2, *leaf.shape[1:])), marked)
    store.saved = 1, {"layout": np.int32(2), "state": (None, chunks)}

    resumed = smcjax.batch(run, keys, 2, checkpoint=store)
    np.testing.assert_array_equal(resumed.observations[:2], marked.observations[:2])
    np.testing.assert_allclose(resumed.observations[2:], whole.observations[2:], rtol=1e-5)
    np.testing.assert_array_equal(resumed.observation_times - len(DRIFT_SERIES), [[0, 1]] * 6)


def test_chunks_stored_with_fewer_fields_and_another_width_resume():
    def run(key):
        return smcjax.particle_filter(key, Drift(), DRIFT_SERIES, 8)

    keys = jax.random.split(jax.random.key(0), 6)
    whole = smcjax.batch(run, keys, 2)
    # One chunk of three is done, with a mark in its likelihoods, as layout 1 stored it.
    marked = dataclasses.replace(whole, log_likelihood=jnp.arange(6.0), collapsed_at=None)
    arrays = [np.reshape(leaf, (2, 3, *leaf.shape[1:])) for leaf in jax.tree.leaves(marked)]

    class Store:
        def load(self, template):
            raise LayoutError(
                "other shapes", StoredState(1, {str(i): a for i, a in enumerate(arrays)})
            )

        def save(self, done, total, state):
            pass

    resumed = smcjax.batch(run, keys, 2, checkpoint=Store())
    np.testing.assert_allclose(resumed.log_likelihood, [0, 1, *whole.log_likelihood[2:]], rtol=1e-5)
    np.testing.assert_allclose(resumed.particles, whole.particles, rtol=1e-5)
    assert not resumed.collapsed.any()

"""The chain driver, on a kernel whose every draw, acceptance and failure is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from resuming import InMemory, Interrupted

import smcjax
from smcjax.mcmc import driver
from smcjax.mcmc.kernel import Kernel, Transition

KEY = jax.random.key(0)


@smcjax.pytree
class Counting(Kernel):
    """Draws `target(iteration)`. Moves are accepted at odd iterations, and chain 1 fails often."""

    def init(self, key, target, num_chains):
        return jnp.zeros(num_chains)

    def step(self, key, state, target, clock):
        count, keys = clock.iteration, jax.random.split(key, len(state))
        draws = {"count": state + target(count), "key": keys}
        fails = (count % 7 == 0) & (jnp.arange(len(state)) == 1)
        accepted, at = {"move": state + count % 2}, jnp.full(len(state), count)
        return state, Transition(draws, accepted, jnp.where(fails, 2, 0), at)


PLAIN = jax.tree_util.Partial(jnp.float32)


def run(num_warmup=10, thin=3, num_samples=1100, target=PLAIN, **options):
    chains = driver.Chains(Counting(), target, np.int32(num_warmup), np.int32(thin), 2, "count")
    state, draws, rates = chains.run(chains.init(KEY), num_samples, **options)
    return draws["count"], jax.random.key_data(draws["key"]), rates["move"], state.failed_at


def test_warm_up_is_dropped_and_thinning_keeps_the_last_of_each_few(paths):
    counts, keys, rates, failed_at = run()
    assert_array_equal(counts, np.tile(np.arange(12, 3310, 3), (2, 1)))
    assert len(np.unique(np.reshape(keys, (-1, 2)), axis=0)) == 2200
    assert_array_equal(rates, [0.5, 0.5])
    assert_array_equal(failed_at, [-1, 14])


def test_a_trace_gives_the_same_draws_even_if_only_a_closure_shows_it():
    def scaled(scale):
        return run(target=jax.tree_util.Partial(lambda count: scale * count))

    whole = run()
    jax.tree.map(assert_array_equal, jax.jit(run)(), whole)
    assert_allclose(jax.vmap(scaled)(jnp.array([1.0, 2.0]))[0], [whole[0], 2 * whole[0]])
    with pytest.raises(ValueError, match="cannot be used inside jit"):
        jax.jit(lambda: run(progress=print))()


def test_a_gradient_is_refused_in_the_words_of_the_call():
    def total(scale):
        return run(target=jax.tree_util.Partial(jnp.multiply, scale))[0].sum()

    with pytest.raises(ValueError, match="count cannot be differentiated"):
        jax.grad(total)(1.0)


def test_a_run_resumes_within_a_draw_but_not_with_another_schedule(paths, monkeypatch):
    monkeypatch.setattr("smcjax.core.loop._SECONDS_PER_PIECE", 0.0)

    def stop_within_a_draw(done, total):
        if 30 < done < total and (done - 10) % 3:
            raise Interrupted

    store = InMemory()
    with pytest.raises(Interrupted):
        run(checkpoint=store, progress=stop_within_a_draw)
    reports, stored = [], store.saved[0]
    resumed = run(checkpoint=store, progress=lambda done, total: reports.append(done))
    assert stored < reports[0] and reports[-1] == 3310
    jax.tree.map(assert_array_equal, resumed, run())
    for changed in ({"num_warmup": 11}, {"thin": 4}):
        with pytest.raises(ValueError, match="another num_warmup or thin"):
            run(checkpoint=store, **changed)


def test_progress_may_count_several_iterations_as_one():
    reports = []
    watched = run(9, progress=lambda *report: reports.append(report), stride=3)
    assert reports[-1] == (1103, 1103)
    assert_array_equal(watched[0], run(9)[0])


@pytest.mark.parametrize("sample", [smcjax.pmmh, smcjax.particle_gibbs])
def test_a_gradient_through_what_the_model_or_the_prior_closes_over_is_refused(sample):
    def total(in_model, in_prior):
        def build(noise):
            return smcjax.models.local_level(in_model, noise)

        arguments = build, lambda noise: -in_prior * noise, 1.0, [0.5, 1.0], 4, 2
        return sample(KEY, *arguments, bounds={"params": (0, None)}).draws.sum()

    for number in range(2):
        with pytest.raises(ValueError, match=f"{sample.__name__} cannot be differentiated"):
            jax.grad(total, number)(1.0, 1.0)

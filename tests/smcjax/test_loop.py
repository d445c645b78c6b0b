"""Every way of driving a loop gives the result of the plain scan."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from resuming import InMemory, Interrupted

from smcjax.core.loop import run_loop

LENGTH = 520  # a GPU takes blocks of 5, and other ones where it resumes


def add_index(scale, total, index):
    total = total + scale * index
    return total, {"total": total, "is_even": index % 2 == 0}


def stop_once_past(steps):
    def progress(done, total):
        if done >= steps:
            raise Interrupted

    return progress


def assert_is_the_running_sum(total, rows):
    expected = 2 * np.cumsum(np.arange(LENGTH))
    assert total == expected[-1]
    np.testing.assert_array_equal(rows["total"], expected)
    np.testing.assert_array_equal(rows["is_even"], np.arange(LENGTH) % 2 == 0)


@pytest.mark.parametrize("first", ["cpu", "gpu", "host"])
@pytest.mark.parametrize("second", ["cpu", "gpu", "host"])
def test_a_loop_that_stops_on_one_path_goes_on_on_any_other(monkeypatch, first, second):
    def run(path, progress):
        monkeypatch.setenv("SMCJAX_PATHS", "gpu" if path == "gpu" else "cpu")
        step = Partial(jax.jit(lambda *arguments: add_index(*arguments)), 2)  # traced afresh
        return run_loop(step, jnp.int32(0), LENGTH, progress, store, from_host=path == "host")

    store = InMemory()
    with pytest.raises(Interrupted):
        run(first, stop_once_past(6))
    assert 6 <= store.saved[0] < LENGTH
    assert_is_the_running_sum(*run(second, None))


def test_a_loop_from_the_host_is_a_scan_under_a_trace():
    def run(scale):
        return run_loop(Partial(add_index, scale), jnp.int32(0), LENGTH, from_host=True)

    assert_is_the_running_sum(*run(2))
    assert_is_the_running_sum(*jax.jit(run)(2))
    assert len(jax.make_jaxpr(run)(2).eqns) < 10

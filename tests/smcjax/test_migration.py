"""A loop whose state has changed goes on from what an earlier layout stored."""

import jax
import jax.numpy as jnp
import pytest
from jax.tree_util import Partial
from resuming import InMemory

from smcjax.experiments import FileCheckpoint
from smcjax.loop import run_loop
from smcjax.migration import migrating, restored


@pytest.fixture(params=["file", "a user's own"])
def store(request, tmp_path):
    return FileCheckpoint(tmp_path, {}) if request.param == "file" else InMemory()


def count(state, _):
    return state | {"total": state["total"] + 1}, state["total"]


def run(checkpoint, **state):
    return run_loop(Partial(count), state | {"key": jax.random.key(0)}, 4, checkpoint=checkpoint)


def halfway(checkpoint, total):
    state = {"key": jax.random.key(7), "total": jnp.int32(total)}
    checkpoint.load((state, jnp.zeros(4, jnp.int32)))
    checkpoint.save(2, 4, (state, jnp.array([8, 9, 0, 0], jnp.int32)))


def test_a_state_that_gained_a_field_keeps_its_outputs_and_its_key(store):
    def from_first(stored, fresh):
        key, total, outputs = stored.arrays.values()
        state = fresh[0] | {"key": restored(key, fresh[0]["key"]), "total": total}
        return stored.done, (state, outputs)

    halfway(store, 10)
    state, outputs = run(migrating(store, 2, {1: from_first}), total=jnp.int32(0), new=jnp.ones(3))
    assert outputs.tolist() == [8, 9, 10, 11]
    assert (state["key"], state["new"].tolist()) == (jax.random.key(7), [1, 1, 1])


def test_a_change_of_meaning_is_migrated_though_the_shapes_agree(store):
    def from_tenths(stored, fresh):
        state = fresh[0] | {"total": stored.arrays["0.total"] // 10}
        return stored.done, (state, stored.arrays["1"])

    halfway(migrating(store, 2, {}), 100)
    _, outputs = run(migrating(store, 3, {2: from_tenths}), total=jnp.int32(0))
    assert outputs.tolist() == [8, 9, 10, 11]


def test_the_same_layout_resumes_and_others_are_refused(store):
    halfway(migrating(store, 3, {}), 10)
    with pytest.raises(ValueError, match="newer smcjax"):
        run(migrating(store, 2, {}), total=jnp.int32(0))
    for migrations in ({}, {3: lambda stored, fresh: (2, ())}):
        with pytest.raises(ValueError, match="another version"):
            run(migrating(store, 4, migrations), total=jnp.int32(0))
    assert run(migrating(store, 3, {}), total=jnp.int32(0))[1].tolist() == [8, 9, 10, 11]

"""A loop whose state has changed goes on from what an earlier layout stored."""

import jax
import jax.numpy as jnp
import pytest
from jax.tree_util import Partial
from resuming import InMemory, LeavesOnly

from smcjax.core.loop import run_loop
from smcjax.core.migration import Earlier, fields, migrating, restored
from smcjax.experiments import FileCheckpoint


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


@pytest.fixture(params=["file", "whole state", "leaves only"])
def any_store(request, tmp_path):
    stores = {"file": FileCheckpoint(tmp_path, {}), "whole state": InMemory()}
    return stores.get(request.param, LeavesOnly())


def in_tenths(fresh):
    state, outputs = fresh
    return fields(tenths=jax.ShapeDtypeStruct((), jnp.int32), key=state["key"]), outputs


def from_tenths(done, old, fresh):
    return done, (fresh[0] | {"total": old[0].tenths // 10, "key": old[0].key}, old[1])


def halfway_in_tenths(checkpoint, length=4):
    outputs = jnp.zeros(length, jnp.int32).at[:2].set(jnp.array([8, 9]))
    saved = fields(tenths=jnp.int32(100), key=jax.random.key(7)), outputs
    checkpoint.load(saved)
    checkpoint.save(2, length, saved)


@pytest.mark.parametrize("layout", [None, 1, 2])
@pytest.mark.parametrize("num_new", [0, 1, 2])
def test_a_declared_layout_resumes_from_any_store(any_store, layout, num_new):
    halfway_in_tenths(any_store if layout is None else migrating(any_store, layout, {}))
    checkpoint = migrating(any_store, 3, {layout or 1: Earlier(in_tenths, from_tenths)})
    new = {f"new{i}": jnp.int32(i) for i in range(num_new)}
    state, outputs = run(checkpoint, total=jnp.int32(0), **new)
    assert (outputs.tolist(), state["key"]) == ([8, 9, 10, 11], jax.random.key(7))


def test_an_unpickled_state_resumes_though_its_class_has_renamed_a_field():
    store, key, outputs = InMemory(), jax.random.key(7), jnp.array([8, 9, 0, 0], jnp.int32)
    store.saved = 2, (fields(total=jnp.int32(100), key=key), outputs)
    checkpoint = migrating(store, 2, {1: Earlier(in_tenths, from_tenths)})
    assert run(checkpoint, total=jnp.int32(0))[1].tolist() == [8, 9, 10, 11]


def test_a_state_without_a_number_has_layout_1(any_store):
    halfway(any_store, 10)
    assert run(migrating(any_store, 1, {}), total=jnp.int32(0))[1].tolist() == [8, 9, 10, 11]


@pytest.mark.parametrize("new", [{}, {"new": 1.0}])
def test_a_later_layout_is_refused_by_any_store(any_store, new):
    halfway(migrating(any_store, 3, {}), 10)
    # With another number of leaves, a store of leaves cannot give its layout away.
    refusal = "another version" if new and isinstance(any_store, LeavesOnly) else "newer smcjax"
    with pytest.raises(ValueError, match=refusal):
        run(migrating(any_store, 2, {}), total=jnp.int32(0), **new)


def test_an_earlier_layout_of_another_run_is_refused(any_store):
    halfway_in_tenths(migrating(any_store, 1, {}), length=5)
    with pytest.raises(ValueError, match=r"1 is int32\[5\], not int32\[4\]"):
        run(migrating(any_store, 2, {1: Earlier(in_tenths, from_tenths)}), total=jnp.int32(0))


@pytest.mark.parametrize("is_numbered", [False, True])
def test_other_names_are_refused_and_nothing_is_lost(store, is_numbered):
    halfway(migrating(store, 1, {}) if is_numbered else store, 10)
    with pytest.raises(ValueError, match=r"has 0\.total and lacks 0\.sum\. It is unchanged"):
        fresh = {"key": jax.random.key(0), "sum": jnp.int32(0)}, jnp.zeros(4, jnp.int32)
        migrating(store, 1, {}).load(fresh)
    assert run(migrating(store, 1, {}), total=jnp.int32(0))[1].tolist() == [8, 9, 10, 11]


def test_a_stores_own_error_is_passed_on():
    class Unreachable(InMemory):
        def load(self, template):
            raise OSError("the disk is gone")

    with pytest.raises(OSError, match="the disk is gone"):
        run(migrating(Unreachable(), 1, {}), total=jnp.int32(0))

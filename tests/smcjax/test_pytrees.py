"""Classes of one layout never share a compiled program, which on JAX 0.10 they otherwise can."""

import dataclasses
import pickle

import jax
import pytest
from toy_models import Drift

import smcjax
from smcjax.core.pytrees import mixed


def test_the_librarys_own_classes_differ_in_structure():
    pairs = [
        (smcjax.fixed_thresholds(0.5, by="time"), smcjax.weight_quantile(0.5, by="time")),
        (smcjax.moments(), smcjax.history()),
    ]
    for one, other in pairs:
        assert jax.tree.structure(one) != jax.tree.structure(other)


def test_users_registered_dataclasses_differ_inside_a_sampler():
    methods = ("sample_initial", "sample_transition", "log_observation")

    def new_model():
        kind = dataclasses.make_dataclass(
            "Model",
            ["offset"],
            bases=(smcjax.StateSpaceModel,),
            namespace={name: getattr(Drift, name) for name in methods},
        )
        return jax.tree_util.register_dataclass(kind)(1.0)

    one, other = (smcjax.ParticleFilter.of(new_model(), 10) for _ in range(2))
    assert jax.tree.structure(one) != jax.tree.structure(other)


def test_a_program_compiled_ahead_of_time_accepts_the_librarys_classes():
    schedule = smcjax.ess_below(0.5)
    due = jax.jit(lambda schedule: schedule.due(1, 0.4, 0))
    assert due.lower(schedule).compile()(schedule)


def reopened(monkeypatch, old, kind):
    """`old`, pickled, and opened when its class has become `kind`."""
    type(old).__qualname__ = "Changing"
    monkeypatch.setitem(globals(), "Changing", type(old))
    stored = pickle.dumps(old)
    monkeypatch.setitem(globals(), "Changing", kind)
    return pickle.loads(stored)


def test_a_pickle_opens_after_fields_were_added_and_renamed(monkeypatch):
    @smcjax.pytree
    class Old:
        sd: float

    @smcjax.pytree
    class New:
        scale: float
        shift: float = 2.0
        size: int = smcjax.static(default=3)
        parts: dict = mixed(default_factory=lambda: {"link": "log", "rate": 4.0})
        _renamed_fields = {"sd": "scale"}  # noqa: RUF012

    opened = reopened(monkeypatch, Old(0.5), New)
    assert jax.tree.flatten(opened) == jax.tree.flatten(New(0.5))
    assert opened.parts == {"link": "log", "rate": 4.0}


def test_a_pickle_of_a_class_that_had_no_field_gets_the_defaults(monkeypatch):
    @smcjax.pytree
    class Old:
        pass

    @smcjax.pytree
    class New:
        shift: float = 2.0

    assert jax.tree.leaves(reopened(monkeypatch, Old(), New)) == [2.0]


def test_a_pickle_that_lacks_a_field_with_no_default_is_refused(monkeypatch):
    @smcjax.pytree
    class Old:
        sd: float

    @smcjax.pytree
    class New:
        sd: float
        shift: float

    with pytest.raises(pickle.UnpicklingError, match="without the field shift"):
        reopened(monkeypatch, Old(0.5), New)

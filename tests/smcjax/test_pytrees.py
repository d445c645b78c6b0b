"""Classes of one layout never share a compiled program, which on JAX 0.10 they otherwise can."""

import dataclasses

import jax
from toy_models import Drift

import smcjax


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

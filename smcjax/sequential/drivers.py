"""Runs of a sampler whose propagator is ready."""

from dataclasses import replace
from typing import Any

import jax

from smcjax.sequential.engine import Engine, _run, first_state, through_stages
from smcjax.sequential.origins import Data
from smcjax.sequential.prepare import Prepared

__all__ = ["first_state", "plain_step", "run_as_is"]

plain_step = jax.jit(through_stages)


def run_as_is(sampler: Any, key: Any, y: Any) -> Any:
    """A run with no further checks."""
    own = sampler.propagator
    prepared = Prepared(own.system, Data(y), own.origin, None, own.horizon)
    return _run(Engine.of(replace(sampler), prepared, whole=False), key, None, None)

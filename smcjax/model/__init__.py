"""What a user subclasses, and what can be found wrong with it before it runs."""

from smcjax.model.base import (
    DynamicSystem,
    Model,
    StateSpaceModel,
    Step,
    Wrapper,
    defines,
    require_methods,
    rewrap,
    unwrap,
)

__all__ = [
    "DynamicSystem",
    "Model",
    "StateSpaceModel",
    "Step",
    "Wrapper",
    "defines",
    "require_methods",
    "rewrap",
    "unwrap",
]

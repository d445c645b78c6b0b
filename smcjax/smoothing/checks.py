"""What smoothing and forecasting ask of a model."""

from smcjax.model import Model, StateSpaceModel, require_methods
from smcjax.sequential.adapters import as_system, underlying_model


def state_space_model(model: Model, purpose: str, method: str) -> StateSpaceModel:
    """The state-space model inside any adapter, which has to define `method`."""
    bare = underlying_model(as_system(model))
    if not isinstance(bare, StateSpaceModel):
        raise ValueError(f"{purpose} takes a StateSpaceModel, got {type(bare).__name__}.")
    require_methods(bare, purpose, method)
    return bare

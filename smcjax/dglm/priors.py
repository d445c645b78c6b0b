"""The parameters of a dynamic GLM, which a prior marks as unknown."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from smcjax.core.inputs import concrete
from smcjax.priors import Gamma as GammaPrior
from smcjax.priors import InverseGamma, Prior
from smcjax.priors import Normal as NormalPrior
from smcjax.priors import Uniform as UniformPrior
from smcjax.priors.base import as_prior, is_prior

__all__ = [
    "GammaPrior",
    "InverseGamma",
    "NormalPrior",
    "Parameter",
    "Prior",
    "UniformPrior",
    "as_parameter",
    "require_parameter",
]

Parameter = ArrayLike | Prior


def as_parameter(value: Any) -> Parameter:
    """The value as it is, or another library's distribution as a prior of ours."""
    return as_prior(value) if is_prior(value) else value


def require_parameter(name: str, value: Any, sign: str = "") -> None:
    """Refuse all but a prior or one finite number. `sign` is "positive" or "non-negative"."""
    if isinstance(value, Prior):
        value.validate(name)
        if shape := jax.eval_shape(value.log_density, jnp.zeros((), float)).shape:
            raise ValueError(f"{name} is one number, but its prior has the shape {shape}.")
        if sign and not value.is_positive():
            raise ValueError(
                f"{name} is {sign}, but its prior {value} allows negative values. "
                "Use one such as InverseGamma or HalfNormal."
            )
        return
    known = concrete(value)
    if known is None and jnp.ndim(value) == 0:
        return
    if known is not None and known.dtype.kind in "iuf" and known.ndim == 0:
        allowed = {"": True, "positive": known > 0, "non-negative": known >= 0}
        if np.isfinite(known) and allowed[sign]:
            return
    kind = f"{sign} number" if sign else "number"
    raise ValueError(
        f"{name} must be one finite {kind}, or a prior such as dglm.InverseGamma; got {value!r}."
    )

"""Dynamic generalised linear models: conjugate updating, backward sampling and CUBS."""

from smcjax.dglm.adaptive import Adaptive
from smcjax.dglm.backward import Smoothed, backward_sample, smooth
from smcjax.dglm.components import (
    autoregression,
    custom,
    intercept,
    level,
    regression,
    seasonal,
    transfer,
    trend,
)
from smcjax.dglm.continuous import Gamma, LogNormal, Normal
from smcjax.dglm.counts import Binomial, Poisson
from smcjax.dglm.family import Family, Update
from smcjax.dglm.forecasts import Forecast, forecast
from smcjax.dglm.forward import ForwardFilter, ForwardResult, forward_filter
from smcjax.dglm.gibbs import Scheme
from smcjax.dglm.model import Model
from smcjax.dglm.priors import GammaPrior, InverseGamma, NormalPrior, Prior, UniformPrior
from smcjax.dglm.sampler import Cubs, cubs
from smcjax.dglm.system import Components

__all__ = [
    "Adaptive",
    "Binomial",
    "Components",
    "Cubs",
    "Family",
    "Forecast",
    "ForwardFilter",
    "ForwardResult",
    "Gamma",
    "GammaPrior",
    "InverseGamma",
    "LogNormal",
    "Model",
    "Normal",
    "NormalPrior",
    "Poisson",
    "Prior",
    "Scheme",
    "Smoothed",
    "UniformPrior",
    "Update",
    "autoregression",
    "backward_sample",
    "cubs",
    "custom",
    "forecast",
    "forward_filter",
    "intercept",
    "level",
    "regression",
    "seasonal",
    "smooth",
    "transfer",
    "trend",
]

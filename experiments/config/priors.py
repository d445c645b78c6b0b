"""Priors in a config: a table with one key, as `{ normal = { mean = 0, sd = 3 } }`."""

from typing import Annotated, Any

import pydantic

from smcjax import priors
from smcjax.experiments.options import Positive, Section

_FAMILIES: dict[str, type[priors.Prior]] = {
    "normal": priors.Normal,
    "log_normal": priors.LogNormal,
    "gamma": priors.Gamma,
    "inverse_gamma": priors.InverseGamma,
    "beta": priors.Beta,
    "uniform": priors.Uniform,
    "student_t": priors.StudentT,
    "exponential": priors.Exponential,
    "half_normal": priors.HalfNormal,
    "half_cauchy": priors.HalfCauchy,
}

OneNumber = Annotated[
    Positive,
    pydantic.BeforeValidator(lambda v: v[0] if isinstance(v, list) and len(v) == 1 else v),
]


def _in_order(given: Any) -> Any:
    """The mean and the variance, from a table that names the mean and either spread."""
    if not isinstance(given, dict):
        return given
    if set(given) == {"mean", "variance"}:
        return given["mean"], given["variance"]
    if set(given) != {"mean", "sd"}:
        raise ValueError("should have the key mean, and either sd or variance")
    if isinstance(sd := given["sd"], bool) or not isinstance(sd, int | float) or not sd > 0:
        raise ValueError("should have an sd that is a number above 0")
    return given["mean"], sd * sd


MeanAndVariance = Annotated[tuple[float, Positive], pydantic.BeforeValidator(_in_order)]


class Prior(Section):
    """One of `smcjax.priors` with its arguments in order. `sd` holds a prior for `Squared`."""

    normal: MeanAndVariance | None = None
    log_normal: MeanAndVariance | None = None
    gamma: tuple[Positive, Positive] | None = None
    inverse_gamma: tuple[Positive, Positive] | None = None
    beta: tuple[Positive, Positive] | tuple[Positive, Positive, float, float] | None = None
    uniform: tuple[float, float] | None = None
    student_t: tuple[Positive, float, Positive] | None = None
    exponential: OneNumber | None = None
    half_normal: OneNumber | None = None
    half_cauchy: OneNumber | None = None
    sd: "Prior | None" = None

    @pydantic.model_validator(mode="before")
    @classmethod
    def _require_one(cls, value: Any) -> Any:
        if not isinstance(value, dict) or len(value) != 1:
            keys = ", ".join(cls.model_fields)
            raise ValueError(f"should name one prior, as a table with one key of {keys}")
        return value

    @property
    def takes_bounds(self) -> bool:
        """Whether this is a beta that does not say on which interval it lies."""
        return self.beta is not None and len(self.beta) == 2

    def build(self, bounds: tuple[float, float] = (0.0, 1.0)) -> priors.Prior:
        """The library's prior. A beta with no interval of its own is stretched over `bounds`."""
        if self.sd is not None:
            return priors.Squared(self.sd.build())
        name, given = next((name, given) for name, given in self if given is not None)
        arguments = given if isinstance(given, tuple) else (given,)
        return _FAMILIES[name](*arguments, *(bounds if self.takes_bounds else ()))


NumberOrPrior = Annotated[
    Annotated[float, pydantic.Tag("number")] | Annotated[Prior, pydantic.Tag("prior")],
    pydantic.Discriminator(lambda value: "prior" if isinstance(value, dict | Prior) else "number"),
]
